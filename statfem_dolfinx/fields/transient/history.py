"""`History`: a random field in time."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.derived import derived, part_of
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.fields.reading import FieldValues, at_points, over_region
from statfem_dolfinx.fields.samples import shared_seed
from statfem_dolfinx.fields.transient.estimate import Component, Estimate, Instant
from statfem_dolfinx.fields.transient.evolution import Evolution
from statfem_dolfinx.fields.transient.experiment import Experiment
from statfem_dolfinx.fields.transient.parts import Frozen, Part, Readout, StandIn
from statfem_dolfinx.fields.transient.paths import Paths
from statfem_dolfinx.fields.transient.readings import instants
from statfem_dolfinx.fields.transient.reduced.sweep import swept, warn_if_lost
from statfem_dolfinx.fields.transient.series import Series, marginals
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.times import checked_times
from statfem_dolfinx.runtime import Last, single_threaded
from statfem_dolfinx.spaces.placement import Outside, Placement, place, require_same
from statfem_dolfinx.spaces.quantity import QuantityFunction
from statfem_dolfinx.spaces.space import Space

type Operation = Callable[[DiscreteField], DiscreteField]


class History:
    """A random function of space and time: a `transient_prior`, or a part of its posterior.

    Between steps the solution is linear in time. Like a `Field` it never changes, and everything
    here is collective.

    Attributes:
        times: The times of the run, shape (steps + 1,).
    """

    def __init__(
        self,
        experiment: Experiment,
        part: Part,
        estimate: Callable[[], Estimate],
        *,
        is_filtered: bool = False,
    ):
        self.experiment, self._part, self._estimate = experiment, part, estimate
        self._grid = np.array([x.time for x in experiment.evolution.settings])
        self.times, self.space, self._is_filtered = self._grid.copy(), part.space, is_filtered
        self._operations: tuple[Operation, ...] = ()
        self._nonlinear: list[Any] = []

    @classmethod
    def of(cls, evolution: Evolution) -> "History":
        """Return the prior of a time loop. It is run when it is first asked for anything."""
        experiment, last = Experiment.unread(evolution), Last[Estimate]()
        return cls(
            experiment, experiment.solution, lambda: last.get(None, partial(_prior, experiment))
        )

    @property
    def is_prior(self) -> bool:
        """Whether it is the very history that `transient_prior` returned."""
        return self.experiment.instruments is None and not self._operations

    @cached_property
    def estimate(self) -> Estimate:
        """The run behind it. This is internal."""
        return self._estimate()

    def __repr__(self) -> str:
        space, grid = self.space, self._grid
        return (
            f"History(shape={space.shape}, unknowns={space.layout.size}, "
            f"{len(grid) - 1} steps from {grid[0]:g} to {grid[-1]:g})"
        )

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the field at any time."""
        return self.space.V

    @single_threaded
    def at_time(self, time: float) -> Field:
        """Take the field at one time. For many times, increasing ones are the quickest.

        Args:
            time: Any time within the run, on a step or between two.

        Returns:
            An ordinary `Field`, which stays correlated with the uncertain coefficients. In its
            quantities, a key of `state` stands for its value at this time.
        """
        return Field(self._operated(self.estimate.field(self._part, self.instant(time))))

    @single_threaded
    def at(
        self, points: ArrayLike, *, times: ArrayLike | None = None, outside: Outside = "error"
    ) -> Series:
        """Evaluate the history at points.

        Args:
            points: As for `Field.at`.
            times: Increasing times within the run. By default they are those of its steps.
            outside: As for `Field.at`.

        Returns:
            A `Series`, whose `mean` and `std` have the shape (times, n, *shape of a value).
        """
        given, when = self.instants(times)
        placement, readout_at = self.at_points(points, when, outside)
        found = marginals(self.estimate, when, readout_at, is_local=True)
        means, stds = (x.reshape(*x.shape[:2], placement.count, *self.space.shape) for x in found)
        means[:, :, placement.dropped] = stds[:, :, placement.dropped] = np.nan
        components = self.estimate.weights, means, stds
        return Series(given, placement.points, components, placement.dropped, placement.snapped)

    def integral(
        self,
        region: ufl.Measure,
        quantity: QuantityFunction | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> Series:
        """Integrate over a region at each time, as `Field.integral` does at one.

        Returns:
            A `Series`, whose `mean` and `std` have the shape (times, *shape of a value).
        """
        return self._over(region, quantity, times, average=False)

    def average(
        self,
        region: ufl.Measure,
        quantity: QuantityFunction | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> Series:
        """Average over a region at each time.

        Returns:
            The `integral` divided by the region's length, area or volume.
        """
        return self._over(region, quantity, times, average=True)

    @single_threaded
    def derive(
        self, quantity: QuantityFunction, space: fem.FunctionSpace | None = None
    ) -> "History":
        """Make the history of a quantity such as a flux, as `Field.derive` does at one time.

        The quantity may hold uncertain coefficients, and keys of `state`: `lambda u: v_old` is the
        velocity of Newmark's scheme. Other Functions and Constants count with their present values.

        Returns:
            A `History`. A quantity that is not linear is of first order about each time's mean.
        """
        frozen = Frozen(quantity, self.space, self.experiment.parts)
        return self._then(partial(derived, quantity=frozen, V=space), frozen)

    def sub(self, index: int) -> "History":
        """Take one part of a history on a mixed space, or one entry of a vector or tensor.

        Returns:
            A `History` on that part's own space.
        """
        return self._then(partial(part_of, index=index), None)

    @single_threaded
    def sample(self, n: int = 1, seed: int | None = None) -> Paths:
        """Draw independent samples of the whole history.

        Args:
            n: How many.
            seed: With one seed and one n, the histories of one posterior give joint samples.

        Returns:
            The `Paths`, whose `at(points)` has the shape (n, times, points, *shape of a value).
        """
        if self._is_filtered:
            raise InputError(
                "A filtered history rests on other readings at each time, so it has no joint "
                "samples. Sample the smoothed one, or filtered.at_time(t)."
            )
        return Paths(self, n, shared_seed(self.space.comm, n, seed))

    def instant(self, time: float) -> Instant:
        """Find one time in the run. This is internal, like the methods that follow."""
        if np.ndim(time):
            raise InputError(f"Give one time, not {time!r:.60}.")
        return self.instants([time])[1][0]

    def instants(self, times: ArrayLike | None) -> tuple[Array, list[Instant]]:
        """Return some times, by default those of the steps, and where they are in the run."""
        given = self._grid.copy() if times is None else checked_times(times).copy()
        require_same(self.space.comm, "The times", given)
        steps, shares = instants(self._grid, given, "The time")
        return given, list(map(Instant, steps.tolist(), shares.tolist()))

    def at_points(
        self, points: ArrayLike, when: Sequence[Instant], outside: Outside
    ) -> tuple[Placement, Callable[[int], Readout]]:
        """Place points, and return what gives their readout at each of some instants."""
        placement = place(self.space.cells, points, outside, "point")
        return placement, self._readouts(when, partial(at_points, placement=placement))

    def linearised(
        self, when: Sequence[Instant], further: Sequence[Any] = ()
    ) -> tuple[StandIn, Callable[[int], DiscreteField]]:
        """Return a stand-in, and what gives this history of it at each of some instants."""
        stand_in = StandIn(self._part, self.experiment.parts)
        keys, last = dict.fromkeys([*self._nonlinear, *further]), Last[DiscreteField]()
        means = self.estimate.means(when) if keys else []

        def field(index: int) -> DiscreteField:
            own = [x[index] for x in means]
            points = {x: self.estimate.rows_of(stand_in.parts[x], when[index], own) for x in keys}
            return self._operated(stand_in.field(points))

        return stand_in, lambda index: last.get(index if keys else 0, partial(field, index))

    def _readouts(
        self,
        when: Sequence[Instant],
        read: Callable[[DiscreteField], FieldValues],
        further: Sequence[Any] = (),
    ) -> Callable[[int], Readout]:
        (stand_in, field_at), last = self.linearised(when, further), Last[Readout]()

        def readout(index: int) -> Readout:
            field = field_at(index)
            return last.get(field, lambda: stand_in.readout(*read(field)[:2]))

        return readout

    @single_threaded
    def _over(
        self, region: Any, quantity: QuantityFunction | None, times: Any, *, average: bool
    ) -> Series:
        frozen = None if quantity is None else Frozen(quantity, self.space, self.experiment.parts)
        read = partial(over_region, region=region, quantity=frozen, average=average)
        given, when = self.instants(times)
        readout_at = self._readouts(when, read, _held_by(frozen, self._held))
        found = marginals(self.estimate, when, readout_at, is_local=False)
        shape = self.space.shape if frozen is None else frozen.shape
        means, stds = (x.reshape(*x.shape[:2], *shape) for x in found)
        return Series(given, None, (self.estimate.weights, means, stds))

    _held: tuple[Any, ...] = (None,)

    def _operated(self, field: DiscreteField) -> DiscreteField:
        for operation in self._operations:
            field = operation(field)
        return field

    def _then(self, operation: Operation, frozen: Frozen | None) -> "History":
        other = History(self.experiment, self._part, self._estimate, is_filtered=self._is_filtered)
        other._operations = (*self._operations, operation)
        other._nonlinear = [*self._nonlinear, *_held_by(frozen, self._held)]
        other._held = (*self._held, *(frozen.held if frozen else ()))
        other.space = other._space()
        return other

    def _space(self) -> Space:
        """Apply the operations once, which also checks them."""
        when = [Instant(len(self._grid) - 1, 1.0)]
        return self.linearised(when)[1](0).space


def _held_by(frozen: Frozen | None, earlier: Sequence[Any]) -> list[Any]:
    """Return the parts at whose means a quantity is linearised, given those of its field."""
    return [] if frozen is None or frozen.is_linear else [*earlier, *frozen.held]


def _prior(experiment: Experiment) -> Estimate:
    (course,) = swept([experiment], {}).courses
    warn_if_lost(course.lost, experiment)
    fixed = partial(course.coordinates.unknowns.prior, {})
    return Estimate([Component(course, {}, partial(course.system, {}), fixed)])
