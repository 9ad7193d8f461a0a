"""`Filter`: a time loop that takes its readings as they come."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from dolfinx import fem

from statfem_dolfinx.errors import InputError, failing_together, listing
from statfem_dolfinx.fields.field import Field, input_among
from statfem_dolfinx.fields.transient.history import History
from statfem_dolfinx.inference.filtering.declaration import Declared, declared
from statfem_dolfinx.inference.filtering.posterior import HistoryPosterior
from statfem_dolfinx.inference.filtering.run import Run
from statfem_dolfinx.inference.model.declaration import Arguments, Discrepancy
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.observations.readings import Data, Observations, copied_sets
from statfem_dolfinx.parameters import Free, real_number
from statfem_dolfinx.runtime import progress_bar, single_threaded
from statfem_dolfinx.spaces.placement import Outside, require_same
from statfem_dolfinx.spaces.points import real_array


class Innovation(NamedTuple):
    """How the readings of one time differ from what the filter expected.

    The arrays are shaped like one reading, with NaN where there was none. With a list of sets, each
    is a list. One sensor whose score stays large is failing; many together show a change.

    Attributes:
        time: The time of the readings.
        residual: Each reading less its prediction.
        std: The standard deviation of that difference, with the noise.
        score: Their ratio, which is standard normal if the model is right.
        weights: The weight that each reading got under `StudentT` noise, and otherwise one.
        p_value: The chance of readings at least this far from the prediction, all taken together
            and with their noise taken as Gaussian.
    """

    time: float
    residual: Any
    std: Any
    score: Any
    weights: Any
    p_value: float


class Filter:
    """A time loop that takes readings as they come, at a constant cost and memory for each step.

    It steps through the prior's `times`, and then on with steps as long as the last. It calls
    `before_step` as it takes each one, so that function may look up loads that were just measured.
    What you set by hand in the forms' Constants and Functions between updates counts too.

    `save(path, filter, overwrite=True)` keeps it. After a kill, make the same filter again, on any
    number of ranks, and call `load(path, into=filter)`. Everything here is collective.

    Args:
        prior: A `transient_prior` in which nothing is `Free`. Or else its posterior, with no
            further arguments: the filter then goes on from that one's last reading, with its
            hyperparameters and its point of linearisation.
        observations: The sensors, with their noise and bias. If they have `times`, those readings
            are taken in at once. Otherwise give NaN for the values of one reading.
        discrepancy: This and the remaining arguments are as for `condition`.

    Attributes:
        hyperparameters: The model's numbers by name.

    Example:
        A body at 1 ± 0.1 halves its temperature in each step, and is then read as 0.6 ± 0.05.

        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
        >>> u, v, u_old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        >>> u_old.x.array[:] = 1.0
        >>> history = sf.transient_prior(
        ...     2 * ufl.inner(u, v) * ufl.dx, ufl.inner(u_old, v) * ufl.dx, times=[0, 1],
        ...     state={u_old: lambda u: u}, uncertain={u_old: sf.SquaredExponential(0.1, 1.0)},
        ... )
        >>> twin = sf.Filter(history, sf.Observations([0.5], [float("nan")], noise=0.05))
        >>> twin.update(1.0, [0.6]).score.round(3)
        array([1.414])
        >>> twin.response.at([0.5]).mean.round(3), twin.forecast(2.0).at([0.5]).mean.round(3)
        (array([0.55]), array([0.275]))
    """

    @single_threaded
    def __init__(
        self,
        prior: History | HistoryPosterior,
        observations: Data | None = None,
        *,
        discrepancy: Discrepancy = None,
        rho: float | Sequence[float] = 1.0,
        outside: Outside = "error",
    ):
        if isinstance(prior, HistoryPosterior):
            _require_usable(
                prior, observations is None and discrepancy is None and np.all(rho == 1)
            )
            own, values, sets = prior.declared, prior.outcome.values, prior.record.sets
            experiment, course = own.experiment, prior.outcome.central.sweep.courses[0]
            last = {} if experiment.follows_filter else course.points[-1].sources
            sources = {x: block for x, block in last.items() if experiment.inputs[x] is None}
        else:
            arguments = Arguments(prior, observations, discrepancy, rho, None, False, outside)
            sets, values, sources = copied_sets(arguments.observations), {}, {}
            own = declared(arguments, list(map(_with_one_reading, sets)))
            if names := [x.name for x in own.parameters if isinstance(x.number, Free)]:
                raise InputError(
                    f"Filter needs numbers, but these are Free: {', '.join(names)}. Learn them "
                    "from a first stretch of readings with infer, and pass that posterior."
                )
        if any(data.noise_model.differs_between_readings for data in sets):
            raise InputError("Filter needs a noise for each sensor that holds at all times.")
        self._declared: Declared = own
        self.hyperparameters = {x.name: float(x.value(values)) for x in own.parameters}
        self.run = Run(replace(own.experiment, readings=None), values, sources)
        self._shapes = [data.values.shape[data.repeated :] for data in sets]
        self._catch_up(sets)

    def _catch_up(self, sets: Sequence[Observations]) -> None:
        rows = [
            {} if x.times is None else dict(zip(x.times.tolist(), x.values, strict=True))
            for x in sets
        ]
        times = sorted({time for own in rows for time, x in own.items() if not np.isnan(x).all()})
        with progress_bar(self.run.comm, "readings so far", len(times), True) as bar:
            for time in times:
                self.run.update(time, *self._channels([own.get(time) for own in rows]))
                bar.update()

    def __repr__(self) -> str:
        return f"Filter(t={self.time:g}, steps={self.run.position.step}, rank={self.rank})"

    @property
    def time(self) -> float:
        """The end of the step that holds the last readings."""
        return self.run.position.setting.time

    @property
    def last_reading(self) -> float:
        """The time of the last update, after which the next must come. At first it is −∞."""
        return self.run.tally.time

    @property
    def log_evidence(self) -> float:
        """The log density of all readings so far."""
        return self.run.tally.log_evidence

    @property
    def rank(self) -> int:
        """The number of columns that it now carries."""
        return self.run.position.frame.rank(self.run.stream.coordinates.unknowns.width)

    @property
    def lost_variance(self) -> float:
        """The largest share of the solution's variance that truncation was found to have lost."""
        return self.run.tally.lost

    @property
    @single_threaded
    def response(self) -> Field:
        """The true response ρu + d at `time`, given the readings so far."""
        return Field(self.run.field(self.run.experiment.response))

    @property
    @single_threaded
    def solution(self) -> Field:
        """The prior's field u at `time`, given the readings so far."""
        return Field(self.run.field(self.run.experiment.solution))

    @single_threaded
    def input(self, coefficient: fem.Function | fem.Constant) -> Field:
        """Look up an uncertain coefficient, or a key of `state`, at `time`.

        Returns:
            Its field, given the readings so far.
        """
        return Field(self.run.field(input_among(self.run.experiment.parts, coefficient)))

    @single_threaded
    def forecast(self, time: float) -> Field:
        """Predict the response at a time from `time` on. The filter stays where it is.

        Returns:
            Its field, given the readings so far.
        """
        return Field(self.run.field(self.run.experiment.response, self._checked(time)))

    @single_threaded
    def update(self, time: float, values: Any = None) -> Innovation:
        """Step on to a time, and take in what the sensors read then.

        Args:
            time: Later than that of the last update. It may be between steps.
            values: Shaped like one reading, with NaN where a sensor gave nothing. For a list of
                sets, a list of those, with `None` for a set that was not read. By default nothing
                was read.

        Returns:
            How the readings differ from their prediction.
        """
        time, is_one = self._checked(time), isinstance(self._declared.observations, Observations)
        by_set = [values] * len(self._shapes) if is_one or values is None else values
        channels, read = self._channels(by_set)
        found, table = (
            self.run.update(time, channels, read),
            np.full((4, len(self.run.std)), np.nan),
        )
        chance = 1.0
        if found is not None:
            residual, std = found.residual, np.sqrt(found.covariance.diagonal())
            table[:, channels] = residual, std, residual / std, found.weights
            squares = residual @ np.linalg.solve(found.covariance, residual)
            chance = float(scipy.special.chdtrc(len(residual), squares))
        shaped = (self._declared.instruments.channels.shaped(row) for row in table)
        residual, std, score, weights = map(self._declared.as_given, shaped)
        return Innovation(time, residual, std, score, weights, chance)

    def _checked(self, time: Any) -> float:
        with failing_together(self.run.comm):
            if isinstance(time, Free):
                raise InputError("The time must be a number.")
            time = real_number(time, "The time")
        require_same(self.run.comm, "The times", np.array([time]))
        return time

    def _channels(self, by_set: Any) -> tuple[Indices, Array]:
        """Return the channels that one reading of each set has values for, and those values."""
        instruments, parts = self._declared.instruments, []
        with failing_together(self.run.comm):
            if not isinstance(by_set, list | tuple) or len(by_set) != len(self._shapes):
                raise InputError(f"Give a list of values for the {len(self._shapes)} sets.")
            for given, shape in zip(by_set, self._shapes, strict=True):
                array = np.full(shape, np.nan) if given is None else real_array(given, "values")
                if array.shape != shape or np.isinf(array).any():
                    raise InputError(
                        f"The values have the shape {array.shape}, or hold an infinity. Give one "
                        f"reading of the shape {shape}, with NaN where a sensor failed."
                    )
                parts.append(array.ravel())
        require_same(self.run.comm, "The readings", rows := np.concatenate(parts))
        sensors, used = instruments.sensors, instruments.channels.rows
        unknown = np.setdiff1d(
            sensors.sensor[np.setdiff1d(np.flatnonzero(~np.isnan(rows)), used)], sensors.dropped
        )
        if len(unknown):
            raise InputError(
                f"Sensor {listing(unknown)} has a value where the posterior never had one. Make "
                "the filter from the prior, with the posterior's hyperparameters as numbers."
            )
        channels = np.flatnonzero(~np.isnan(rows[used]))
        return channels, rows[used][channels]


def _with_one_reading(data: Observations) -> Observations:
    """Return the same sensors, each of which has been read."""
    if data.times is None and not np.isnan(data.values).all():
        raise InputError(
            "These readings have no times. Give them times=..., or give NaN for the values and "
            "pass the readings to update."
        )
    other = copy.copy(data)
    other.values = np.ones_like(data.values[:1] if data.repeated else data.values)
    return other


def _require_usable(posterior: HistoryPosterior, is_alone: Any) -> None:
    if not is_alone:
        raise InputError("A posterior brings its own sensors and discrepancy. Pass it alone.")
    if posterior.record.experiment is not None or posterior.declared.trend.names:
        raise InputError(
            "Filter cannot go on from a posterior with a trend, or from one of several "
            "experiments. Make it from a prior, with the hyperparameters as numbers."
        )
