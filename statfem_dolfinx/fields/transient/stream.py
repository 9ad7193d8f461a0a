"""One experiment, one step at a time: linearise, reduce, and filter. Everything is collective.

The small state is [a, s, ℓ]: the coordinates that fluctuate, the weights of the basis, and what the
channels read of the basis one step ago. The last serves readings between two steps.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.fields.transient.coordinates import Coordinates
from statfem_dolfinx.fields.transient.evolution import Setting
from statfem_dolfinx.fields.transient.experiment import Experiment
from statfem_dolfinx.fields.transient.parts import Readout
from statfem_dolfinx.fields.transient.reduction import (
    PROBES,
    STATE,
    Advance,
    Frame,
    Point,
    Reducer,
    probe_stream,
)
from statfem_dolfinx.fields.transient.truncation import Truncator, lost_shares
from statfem_dolfinx.linalg.layout import Array, Indices, inner
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.random.state_space.kalman import Belief, Decay, Fluctuation, Transition, moved
from statfem_dolfinx.random.state_space.regression import Regression


class Seen(NamedTuple):
    """What each channel reads at the end of a step, with ρ = 1.

    Attributes:
        basis: Its row on s.
        columns: Its row on [1, θ, probes], by way of the state and the inputs' means.
        direct: Its row on those columns by way of the sources alone, followed by its row on a.
    """

    basis: Array
    columns: Array
    direct: Array


class Position(NamedTuple):
    """All that a filter knows at the end of a step.

    Attributes:
        step: The number of the step, which is zero at the start.
        setting: Its time and the user's values.
        state: The state that the step from its point gave.
        frame: The state in terms of the coordinates.
        belief: The belief about the small state given θ, unless nothing is filtered.
        fixed: The belief about θ.
        seen: What the channels read now, and what they read a step ago.
        mixing: The weights of the samples behind the probes that fluctuate.
    """

    step: int
    setting: Setting
    state: Array
    frame: Frame
    belief: Belief | None
    fixed: Regression
    seen: tuple[Seen, Seen] | None
    mixing: Array


class Stream:
    """Takes one experiment from position to position.

    Args:
        experiment: The experiment.
        coordinates: Its coordinates.
        threshold: The share of the variance that one step may lose.
        values: The values of the free numbers. If it is `blind`, only the shapes are needed.
        lagged: Whether there may be readings between steps.
        blind: Whether to weigh all sources alike, for want of their scales.
        filters: Whether to keep a belief even where the steps do not depend on it.
    """

    def __init__(
        self,
        experiment: Experiment,
        coordinates: Coordinates,
        threshold: float,
        values: Values,
        *,
        lagged: bool,
        blind: bool = False,
        filters: bool = False,
    ):
        self.experiment, self.coordinates, self.values = experiment, coordinates, values
        evolution, unknowns = experiment.evolution, coordinates.unknowns
        self._comm, self._is_blind = evolution.layout.comm, blind
        self.reducer = Reducer(
            evolution, coordinates, None if blind else values, experiment.is_small
        )
        reducer, probes = self.reducer, self.reducer.width - unknowns.width
        self.most = max(evolution.rank - (len(reducer.places) - 1 - probes), 1)
        self.truncator = Truncator(reducer, threshold, self.most)
        self.filters = filters or reducer.is_truncated or bool(reducer.probes)
        is_lagged = lagged and reducer.driven and experiment.instruments is not None
        self._lags = experiment.readout.layout.size if is_lagged else 0

        certain = np.zeros(unknowns.width - 1, bool)
        root = np.zeros((len(certain),) * 2) if blind else unknowns.prior(values).prior_root
        self._prior = Regression.prior(root, certain if blind else unknowns.is_flat, reducer.width)
        self._fallback = Regression.prior(root * ~unknowns.is_flat, certain, reducer.width)
        self._decay = Decay(self._unit_fluctuation() if blind else coordinates.fluctuation(values))
        self._kept: dict[str, tuple[tuple[Any, ...], Any]] = {}

    def _unit_fluctuation(self, gram: Array | None = None) -> Fluctuation:
        """Return one in which all sources have the scale one, or an equal effect given its Gram."""
        coordinates = self.coordinates
        covariance = np.zeros((coordinates.size,) * 2)
        for source, rows in coordinates.rows.items():
            own = coordinates.bases[source].unit_covariance(self.values)
            is_weighed = gram is not None and source in self.experiment.inputs
            effect = np.vdot(gram[rows, rows], own) if gram is not None and is_weighed else 1.0
            covariance[rows, rows] = own / (effect or 1.0)
        return Fluctuation(covariance, coordinates.rates(self.values))

    def _reused(self, name: str, parts: tuple[Any, ...], build: Any) -> Any:
        """Return what was built from these very objects the last time, or else build it."""
        last = self._kept.get(name)
        if last is None or any(x is not y for x, y in zip(last[0], parts, strict=True)):
            last = self._kept[name] = parts, build()
        return last[1]

    def known(self, position: Position) -> Regression:
        """Return the belief about θ, or its prior while a trend is not determined."""
        return position.fixed if position.fixed.is_determined else self._fallback

    def weights(self, position: Position) -> Belief:
        """Return the belief about s alone."""
        assert position.belief is not None
        first = self.coordinates.size
        rows = slice(first, first + position.frame.basis.shape[1])
        return Belief(position.belief.columns[rows], position.belief.covariance[rows, rows])

    def estimate(self, position: Position, duration: float) -> Point:
        """Return the filter's mean of the state, and of the sources a step later."""
        assert position.belief is not None
        mean, frame, coordinates = self.known(position).mean, position.frame, self.coordinates
        state = frame.columns @ mean[frame.places]
        state += frame.basis @ (self.weights(position).columns @ mean)
        kept = np.exp(-duration * self._decay.fluctuation.rates)
        fluctuating, sources = kept * (position.belief.columns[: coordinates.size] @ mean), {}
        for x in self.experiment.inputs:
            own = fluctuating[coordinates.rows[x]] if x in coordinates.rows else None
            own = mean[coordinates.columns[x]] if own is None else own
            sources[x] = coordinates.bases[x].vectors @ own[:, None]
        return Point(state, sources)

    def start(self, sources: Blocks) -> tuple[Position, Transition]:
        """Return the position at the first time, linearised at some values of the sources."""
        reducer, setting = self.reducer, self.experiment.evolution.settings[0]
        advance, count = reducer.first(sources), self.coordinates.size
        frame = reducer.frame(advance, None)
        size = count + frame.basis.shape[1] + self._lags
        matrix = np.eye(size, count) if size > count else None
        transition = Transition(setting.time, setting.duration, matrix, self._forcing(advance))
        belief = None
        if self.filters:
            belief = Belief.before_start(self._decay.fluctuation, reducer.width)
            belief = moved(self._decay.applied(belief, setting.duration), transition)
        seen = self.seen(frame, setting, advance.state, sources)
        mixing = self._mixing(np.zeros((PROBES * len(reducer.pools), PROBES)), 0, setting)
        pair = None if seen is None else (seen, seen)
        return Position(
            0, setting, advance.state, frame, belief, self._prior, pair, mixing
        ), transition

    def advance(
        self, position: Position, setting: Setting, point: Point
    ) -> tuple[Position, Transition, Array | None]:
        """Take a step. Also return its transition, and the rotation that `Reducer.frame` took."""
        reducer, step, first = self.reducer, position.step + 1, self.coordinates.size
        advance = reducer.advanced(position.frame, setting, point)
        mixing, belief = self._mixing(position.mixing, step, setting), position.belief
        if self._is_blind and reducer.is_truncated and step == 1:
            self._decay = Decay(self._unit_fluctuation(self.truncator.grams(advance)[0]))
            belief = self.start({})[0].belief
        belief = None if belief is None else self._decay.applied(belief, setting.duration)
        injected, rotation, matrix = self._injection(mixing), None, None
        lag = position.seen[0].basis if position.seen and self._lags else None
        if reducer.identity is not None:
            parts = (advance.spanning, advance.response, lag)
            matrix = self._reused("matrix", parts, lambda: self._matrix(self._whole(advance), lag))
            if reducer.pools:
                columns = advance.columns.copy()
                columns[:, -injected.shape[1] :] += advance.response[:, reducer.driven :] @ injected
                advance = advance._replace(columns=columns)
        elif reducer.is_truncated:
            assert belief is not None
            rows = np.r_[first : first + advance.spanning.shape[1], : reducer.driven]
            own = Belief(belief.columns[rows], belief.covariance[np.ix_(rows, rows)])
            kept, coefficients, dropped = self.truncator.truncation(
                advance, own, self.known(position)
            )
            lost = np.zeros((len(kept), injected.shape[1]))
            if STATE in reducer.probes:
                lost[:, -PROBES:] = dropped @ probe_stream(step, 0).normal(np.arange(len(kept)))
            rotation = np.block(
                [[kept, lost], [np.zeros((len(injected), kept.shape[1])), injected]]
            )
            matrix = self._matrix(coefficients, lag)
        frame = reducer.frame(advance, rotation)
        transition = Transition(setting.time, setting.duration, matrix, self._forcing(advance))
        belief = None if belief is None else moved(belief, transition)
        seen = self.seen(frame, setting, advance.state, point.sources)
        pair = None if seen is None or position.seen is None else (seen, position.seen[0])
        after = Position(step, setting, advance.state, frame, belief, position.fixed, pair, mixing)
        return after, transition, rotation

    def _whole(self, advance: Advance) -> Array:
        """Return [F, G] for a state that is kept whole."""
        assert self.reducer.identity is not None
        block = np.hstack([advance.spanning, advance.response[:, : self.reducer.driven]])
        return inner(self._comm, self.reducer.identity, block)

    def _matrix(self, coefficients: Array, lag: Array | None) -> Array:
        """Return S, given [F, G] and what the channels read of the old basis."""
        first, (new, old) = self.coordinates.size, coefficients.shape
        old -= self.reducer.driven
        matrix = np.zeros((first + new + self._lags, first + old + self._lags))
        matrix[:first, :first] = np.eye(first)
        matrix[first : first + new, first : first + old] = coefficients[:, :old]
        matrix[first : first + new, : self.reducer.driven] = coefficients[:, old:]
        if lag is not None:
            matrix[first + new :, first : first + old] = lag
        return matrix

    def _forcing(self, advance: Advance) -> Array | None:
        """Return K, for a state that is kept whole."""
        if (identity := self.reducer.identity) is None:
            return None

        def build() -> Array | None:
            first, count = self.coordinates.size, identity.shape[1]
            forcing = np.zeros((first + count + self._lags, self.reducer.width))
            own = inner(self._comm, identity, advance.columns)
            forcing[first : first + count, self.reducer.places] = own
            return forcing if own.any() else None

        return self._reused("forcing", (advance.columns,), build)

    def _mixing(self, earlier: Array, step: int, setting: Setting) -> Array:
        """Let the weights of the probes' samples fluctuate as their sources do."""
        if not (pools := self.reducer.pools):
            return earlier
        times = [self.coordinates.times[x].value(self.values) for x in pools]
        logs = np.repeat(-setting.duration / np.array(times), PROBES)[:, None]
        fresh = probe_stream(step, 1).normal(np.arange(len(logs)))
        return np.exp(logs) * earlier + np.sqrt(-np.expm1(2 * logs) / PROBES) * fresh

    def _injection(self, mixing: Array) -> Array:
        """Return the matrix from the responses to the probes' samples to all probes."""
        first, pools = self.coordinates.unknowns.width, self.reducer.pools.values()
        injected = np.zeros((len(mixing), self.reducer.width - first))
        for index, columns in enumerate(pools):
            rows = slice(PROBES * index, PROBES * (index + 1))
            injected[rows, columns.start - first : columns.stop - first] = mixing[rows]
        return injected

    def seen(self, frame: Frame, setting: Setting, state: Array, sources: Blocks) -> Seen | None:
        """Return what the channels read, linearised at a state and at values of the sources."""
        experiment = self.experiment
        if (instruments := experiment.instruments) is None:
            return None
        readout, evolution = experiment.readout, experiment.evolution
        if instruments.held:
            deviations, points = self.reducer.deviations(sources), {}
            for key in instruments.held:
                if (rows := experiment.parts.get(key, experiment.solution).rows) is not None:
                    points[key] = state[rows]
                else:
                    points[key] = evolution.mean_of(key, setting) + deviations.get(key, 0.0)
            readout = instruments.readout(instruments.placed(points), experiment.response)
        columns = np.zeros((readout.layout.size, self.reducer.width))
        own, gather = readout.of_state(frame.columns), readout.layout.gather
        own[:, 0] += readout.of_means(evolution, setting)
        columns[:, frame.places] = gather(own)
        basis = self._reused(
            "basis", (readout, frame.basis), lambda: gather(readout.of_state(frame.basis))
        )
        return Seen(
            basis, columns, self._reused("direct", (readout,), lambda: self._direct(readout))
        )

    def _direct(self, readout: Readout) -> Array:
        coordinates, width = self.coordinates, self.reducer.width
        direct, used = np.zeros((readout.layout.size, width + coordinates.size)), readout.map
        for variable in dict.fromkeys(used.operands()):
            if variable in coordinates.bases:
                rows = readout.of_source(variable, coordinates.bases[variable].vectors)
                if variable in coordinates.columns:
                    direct[:, coordinates.columns[variable]] = rows
                else:
                    direct[:, width:][:, coordinates.rows[variable]] = rows
        return direct

    def rows(self, position: Position, channel: Indices, shares: Array) -> tuple[Array, Array]:
        """Return H and Y for readings of some channels, at some shares of the last step."""
        assert position.seen is not None
        (now, earlier), share, width = position.seen, shares[:, None], self.reducer.width
        direct, lag = now.direct[channel], np.zeros((len(channel), self._lags))
        if self._lags:
            lag[np.arange(len(channel)), channel] = 1 - shares
        columns = share * now.columns[channel] + (1 - share) * earlier.columns[channel]
        design = np.hstack([direct[:, width:], share * now.basis[channel], lag])
        return design, columns + direct[:, :width]

    def lost(self, position: Position) -> dict[Hashable, float]:
        """Return the share of the solution's variance that each truncation has lost by now."""
        if not self.reducer.probes:
            return {}
        return lost_shares(
            self.reducer, position.frame, self.weights(position), self.known(position)
        )
