"""`Paths`: joint samples of a whole history."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from statfem_dolfinx.fields.samples import Samples
from statfem_dolfinx.fields.transient.estimate import Component, Estimate, Instant
from statfem_dolfinx.fields.transient.parts import Readout
from statfem_dolfinx.fields.transient.series import variables_of
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.sources import Blocks, Variable
from statfem_dolfinx.random.state_space.smoother import drawn
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.placement import Outside

if TYPE_CHECKING:
    from statfem_dolfinx.fields.transient.history import History


class Drawn:
    """Samples of one component's coordinates at all steps. Construction is collective.

    Attributes:
        columns: The weights [1, θ], shape (columns, samples).
        states: The small state at each step, shape (its size, samples).
    """

    def __init__(self, estimate: Estimate, component: Component, stream: RandomStream):
        self.component, self._stream, fixed = component, stream, component.fixed
        normals = stream.child(0).normal(np.arange(len(fixed.root)))
        self.columns = fixed.mean[:, None] + fixed.spread @ normals
        # Experiments share θ, and nothing else.
        self._own = stream.child(1).child(component.course.number)
        deviations = drawn(component.system(), self._own.child(0))
        moments = estimate.walk(component, [Instant(k, 1.0) for k in range(len(deviations))])
        pairs = zip(moments, deviations, strict=True)
        self.states = [x.belief.columns @ self.columns + deviation for x, deviation in pairs]
        self._remainders: dict[Variable, tuple[int, Array]] = {}

    def weights(self, instant: Instant) -> Array:
        """Return the samples of what `Moments.mean` is the mean of."""
        step = instant.step
        return np.vstack([self.columns, *self.states[step - (instant.share < 1) : step + 1][::-1]])

    def sources(self, variables: Sequence[Variable], step: int) -> Blocks:
        """Return the samples of some variables at a step."""
        own, weights = self.component, self.weights(Instant(step, 1.0))
        values = {x: own.block(x) @ weights[own.entries(x, len(self.columns))] for x in variables}
        return {x: block + self.remainder(x, step) for x, block in values.items()}

    def remainder(self, variable: Variable, step: int) -> Array:
        """Return the samples of what a source's coordinates leave out."""
        own, coordinates = self.component, self.component.coordinates
        if variable not in own.splits or (split := own.splits[variable]).basis.is_complete:
            return np.zeros((variable.layout.owned, self.columns.shape[1]))
        if variable in coordinates.columns:
            stream, step = self._stream.child(2).child(coordinates.columns[variable].start), 0
        else:
            stream = self._own.child(1).child(coordinates.rows[variable].start)
        if variable not in self._remainders or self._remainders[variable][0] > step:
            self._remainders[variable] = 0, split.remainders(stream.child(0))
        at, block = self._remainders[variable]
        for later in range(at + 1, step + 1):
            log = -own.course.transitions[later].duration / coordinates.times[variable].value(
                own.values
            )
            fresh = np.sqrt(-np.expm1(2 * log)) * split.remainders(stream.child(later))
            block = np.exp(log) * block + fresh
        self._remainders[variable] = step, block
        return block


class _Group(NamedTuple):
    """The samples that come from one component, and their places among all."""

    drawn: Drawn
    places: Indices


class Paths:
    """Joint samples of a history at all its times, from `History.sample`. All is collective.

    Use them for what depends on many times at once, such as a peak or the time of a first crossing.
    """

    def __init__(self, history: "History", count: int, seed: int):
        self._history, self._count, estimate = history, count, history.estimate
        depth = int(estimate.experiment.readings is not None)
        uniforms = ndtr(RandomStream(seed, range(count), (depth, 0)).normal(np.arange(1))[0])
        picks = np.searchsorted(np.cumsum(estimate.weights)[:-1], uniforms)
        self._groups = []
        for number in np.unique(picks).tolist():
            places = np.flatnonzero(picks == number)
            stream = RandomStream(seed, range(len(places)), (depth, 1, number))
            self._groups.append(
                _Group(Drawn(estimate, estimate.components[number], stream), places)
            )

    def __repr__(self) -> str:
        return f"Paths({self._count} of {self._history!r})"

    def __len__(self) -> int:
        return self._count

    @single_threaded
    def at(
        self, points: ArrayLike, *, times: ArrayLike | None = None, outside: Outside = "error"
    ) -> Array:
        """Evaluate all samples at points, with the arguments of `History.at`.

        Returns:
            Shape (samples, times, n, *shape of a value), the same on every rank.
        """
        history = self._history
        _, instants = history.instants(times)
        placement, readout_at = history.at_points(points, instants, outside)
        readouts = map(readout_at, range(len(instants)))
        rows = [x.layout.gather(y) for x, y in self._read(readouts, instants)]
        shape = (self._count, len(instants), placement.count, *history.space.shape)
        values = np.transpose(rows, (2, 0, 1)).reshape(shape)
        values[:, :, placement.dropped] = np.nan
        return values

    @single_threaded
    def at_time(self, time: float) -> Samples:
        """Take all samples at one time.

        Returns:
            A sequence of `Function`s, as from `Field.sample`.
        """
        history, instant = self._history, self._history.instant(time)
        stand_in, field = history.linearised([instant])
        value = field(0).value
        readout = stand_in.readout(value.offset, value.map)
        ((_, rows),) = self._read(iter([readout]), [instant])
        return Samples(value, rows)

    def _read(
        self, readouts: Iterator[Readout], instants: Sequence[Instant]
    ) -> Iterator[tuple[Readout, Array]]:
        """Yield each instant's readout, with the owned rows of its samples."""
        estimate = self._history.estimate
        evolution = estimate.experiment.evolution
        for readout, instant in zip(readouts, instants, strict=True):
            view, rows = estimate.view(instant), np.empty((readout.layout.owned, self._count))
            known = readout.of_means(evolution, estimate.setting(instant))
            for own, places in self._groups:
                state = view.block @ own.weights(instant)[view.entries]
                for key in (
                    x for x in evolution.carried if x in evolution.inputs and not instant.step
                ):
                    given = evolution.inputs[key]
                    rest: Blocks = {x: own.remainder(x, 0) for x in given.sources}
                    state[evolution.carried[key].rows] += given.value.map.forward(rest, len(places))
                values = own.sources(variables_of(readout), instant.step)
                direct = readout.map.forward(values, len(places))
                rows[:, places] = (
                    known[:, None] + readout.of_state(state, own.component.rho) + direct
                )
            yield readout, rows
