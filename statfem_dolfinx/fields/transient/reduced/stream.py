"""One experiment, one step at a time: linearise, reduce, and filter. Everything is collective.

The small state is [a, s, ℓ]: the coordinates that fluctuate, the weights of the basis, and what the
channels read of the basis one step ago. The last serves readings between two steps.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.fields.transient.evolution import Setting
from statfem_dolfinx.fields.transient.experiment import Experiment
from statfem_dolfinx.fields.transient.reduced.coordinates import Coordinates
from statfem_dolfinx.fields.transient.reduced.reduction import (
    PROBES,
    STATE,
    Advance,
    Frame,
    Point,
    Reducer,
    Reused,
    Turn,
    probe_stream,
)
from statfem_dolfinx.fields.transient.reduced.sight import Seen, Sight
from statfem_dolfinx.fields.transient.reduced.truncation import Tenure, Truncator, lost_shares
from statfem_dolfinx.linalg.layout import Array, inner
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.random.state_space.kalman import Belief, Decay, Fluctuation, Transition, moved
from statfem_dolfinx.random.state_space.regression import Regression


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
        tenure: What decides whether a truncated basis may serve the next step too.
    """

    step: int
    setting: Setting
    state: Array
    frame: Frame
    belief: Belief | None
    fixed: Regression
    seen: tuple[Seen, Seen] | None
    mixing: Array
    tenure: Tenure | None = None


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
        self.sight = Sight(experiment, coordinates, reducer, lagged)
        self._lags = self.sight.lags

        certain = np.zeros(unknowns.width - 1, bool)
        root = np.zeros((len(certain),) * 2) if blind else unknowns.prior(values).prior_root
        self._prior = Regression.prior(root, certain if blind else unknowns.is_flat, reducer.width)
        self._fallback = Regression.prior(root * ~unknowns.is_flat, certain, reducer.width)
        self._decay = Decay(self._unit_fluctuation() if blind else coordinates.fluctuation(values))
        self._kept = defaultdict[str, Reused[Any]](Reused)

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
        frame = reducer.frame(None, advance, None)
        size = count + frame.basis.shape[1] + self._lags
        matrix = np.eye(size, count) if size > count else None
        forcing = self._forcing(advance)
        if len(reducer.folded):
            forcing = np.zeros((size, reducer.width))
            forcing[count + np.arange(len(reducer.folded)), reducer.folded] = 1.0
        transition, belief = Transition(setting.time, setting.duration, matrix, forcing), None
        if self.filters:
            belief = Belief.before_start(self._decay.fluctuation, reducer.width)
            belief = moved(self._decay.applied(belief, setting.duration), transition)
        seen = self.sight.seen(frame, setting, advance.state, sources)
        mixing = self._mixing(np.zeros((PROBES * len(reducer.pools), PROBES)), 0, setting)
        pair = None if seen is None else (seen, seen)
        return Position(
            0, setting, advance.state, frame, belief, self._prior, pair, mixing
        ), transition

    def advance(
        self, position: Position, setting: Setting, point: Point
    ) -> tuple[Position, Transition, Turn | None]:
        """Take a step. Also return its transition, and the turn that `Reducer.frame` took."""
        reducer, step, belief = self.reducer, position.step + 1, position.belief
        advance = reducer.advanced(position.frame, setting, point)
        if self._is_blind and reducer.is_truncated and step == 1:
            self._equalise(advance)
            belief = self.start({})[0].belief
        belief = None if belief is None else self._decay.applied(belief, setting.duration)
        mixing = self._mixing(position.mixing, step, setting)
        injected, turn, tenure, coefficients = self._injection(mixing), None, None, None
        if reducer.identity is not None:
            parts = advance.spanning, advance.response
            coefficients = self._kept["whole"].get(parts, lambda: self._whole(advance))
            if reducer.pools:
                columns = advance.columns.copy()
                columns[:, -injected.shape[1] :] += advance.response[:, reducer.driven :] @ injected
                advance = advance._replace(columns=columns)
        elif reducer.is_truncated:
            assert belief is not None
            first, basis = self.coordinates.size, position.frame.basis
            rows = np.r_[first : first + basis.shape[1], : reducer.driven]
            own = Belief(belief.columns[rows], belief.covariance[np.ix_(rows, rows)])
            rotation, coefficients, samples, tenure = self.truncator.truncation(
                step, basis, advance, own, self.known(position), position.tenure
            )
            probes, within = np.vstack([np.zeros((len(rows), injected.shape[1])), injected]), None
            if STATE in reducer.probes:
                probes[: len(rows), -PROBES:] = samples
                within = coefficients @ samples if rotation is None else None
            turn = Turn(rotation, probes, within)
        lag, matrix = position.seen[0].basis if position.seen and self._lags else None, None
        if (known := coefficients) is not None:
            matrix = self._kept["matrix"].get([known, lag], lambda: self._matrix(known, lag))
        frame = reducer.frame(position.frame, advance, turn)
        forcing, copied = self._forcing(advance), self.coordinates.size
        transition = Transition(setting.time, setting.duration, matrix, forcing, copied)
        belief = None if belief is None else moved(belief, transition)
        seen = self.sight.seen(frame, setting, advance.state, point.sources)
        pair = None if seen is None or position.seen is None else (seen, position.seen[0])
        fixed, state = position.fixed, advance.state
        return (
            Position(step, setting, state, frame, belief, fixed, pair, mixing, tenure),
            transition,
            turn,
        )

    def _equalise(self, advance: Advance) -> None:
        """Give all sources an equal effect on the solution, as the first step shows it."""
        old = advance.spanning.shape[1]
        self._decay = Decay(self._unit_fluctuation(self.truncator.grams(advance)[0, old:, old:]))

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

        return self._kept["forcing"].get((advance.columns,), build)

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

    def lost(self, position: Position) -> dict[Hashable, float]:
        """Return the share of the solution's variance that each truncation has lost by now."""
        if not self.reducer.probes:
            return {}
        return lost_shares(
            self.reducer, position.frame, self.weights(position), self.known(position)
        )
