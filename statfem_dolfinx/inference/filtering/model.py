"""One or several time loops with their readings, as `condition`, `fit` and `infer` see them."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.transient.reduced.coordinates import identity_of
from statfem_dolfinx.fields.transient.reduced.course import Course
from statfem_dolfinx.fields.transient.reduced.sweep import Sweep, swept, warn_if_lost
from statfem_dolfinx.inference.filtering.declaration import Declared, declared_all, joint_parameters
from statfem_dolfinx.inference.filtering.evidence import Memory, TimeConditioning
from statfem_dolfinx.inference.filtering.posterior import HistoryPosterior, JointHistoryPosterior
from statfem_dolfinx.inference.filtering.relinearise import error_of, loads_of, most_probable
from statfem_dolfinx.inference.fitting.search import first_guess
from statfem_dolfinx.inference.interfaces import (
    BaseRoute,
    EvidenceError,
    NotSettled,
    Outcome,
    ReadingScales,
    StatisticalModel,
)
from statfem_dolfinx.inference.model.declaration import Arguments
from statfem_dolfinx.inference.result import BasePosterior
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.state_space.kalman import Fluctuation, System, unread

# Two runs whose log evidence differs by less than this lead to the same hyperparameters.
_SAME_EVIDENCE = 0.3
# The gain in log evidence for which a loop is linearised with its loads at their prior mean.
_FAR_MORE_PROBABLE = 2.0


class TimeRoute(BaseRoute):
    """Conditions the recorded runs. Any that depend on the free numbers are redone at a peak."""

    scales_are_cheap = False

    def __init__(self, model: "TransientModel", sweep: Sweep):
        self.comm, self.sweep, self._declared = model.comm, sweep, list(model.experiments.values())
        self._memory = Memory()

    @property
    def name(self) -> str:  # type: ignore[override]
        return "exact filter" if self.sweep.is_exact else "low-rank filter"

    def condition(self, values: Values) -> TimeConditioning:
        return TimeConditioning(self, self.sweep, values, self._memory)

    def variances(self, part: Single, values: Values) -> Array:
        key, by_channel = identity_of(part.source), []
        for course, own in zip(self.sweep.courses, self._declared, strict=True):
            coordinates, variances = course.coordinates, np.zeros(len(own.readings.values))
            for source in (x for x in coordinates.bases if identity_of(x) == key):
                unit = coordinates.bases[source].unit_covariance(values)
                if source in coordinates.rows:
                    covariance, rows = np.zeros((coordinates.size,) * 2), coordinates.rows[source]
                    covariance[rows, rows] = unit
                    fluctuation = Fluctuation(covariance, coordinates.rates(values))
                    variances = unread(_plain_system(course)._replace(fluctuation=fluctuation))[1]
                else:
                    design = unread(_plain_system(course))[0][:, coordinates.columns[source]]
                    variances = ((design @ unit) * design).sum(axis=1)
            by_channel.append(_averages(own.readings.channel, variances))
        return self.comm.bcast(np.concatenate(by_channel))

    @property
    def is_approximate(self) -> bool:
        follows = any(x.experiment.follows_filter for x in self._declared)
        return not self.sweep.is_exact or (follows and self.sweep.trajectories is None)

    def approximation_error(self, values: Values) -> EvidenceError:
        """Run the loops again at these values, keep those runs, and compare their evidence."""
        if self.sweep.values == values:
            return EvidenceError()
        before = self.condition(values).log_evidence
        self.sweep = self.sweep.again(values)
        gap = abs(self.condition(values).log_evidence - before)
        return EvidenceError(gap, gap) if gap > _SAME_EVIDENCE else EvidenceError()

    def tidy(self) -> None:
        self._memory.solved = Memory().solved


class TransientModel(StatisticalModel):
    """Time loops, their readings and their errors. Construction is collective.

    Attributes:
        experiments: Each one by its name, which is empty if no dict of them was given.
    """

    def __init__(self, arguments: Arguments):
        self.experiments = declared_all(arguments)
        self._declared = list(self.experiments.values())
        self.comm = self._declared[0].experiment.evolution.layout.comm
        self._inputs, self.parameters = joint_parameters(self.experiments)
        self._law = Product([self._inputs, *(x.errors for x in self._declared)])
        self._route: TimeRoute | None = None
        # With fluctuating loads, the first relinearisation decides whether they move.
        self._moves_loads = None if any(loads_of(x.experiment) for x in self._declared) else True

    @property
    def free_sources(self) -> Sequence[Single]:
        return [x for x in self._law.parts if isinstance(x, Single) and x.has_free]

    def is_scaled_by_rho(self, part: Single) -> bool:
        return part in self._inputs.parts

    def time_range(self) -> tuple[float, float]:
        runs = [x.experiment.evolution.settings for x in self._declared]
        step = min(float(np.median([x.duration for x in run[1:]])) for run in runs)
        return step, max(run[-1].time - run[0].time for run in runs)

    def noise_effect(self, free: Free) -> Array:
        return np.concatenate([x.instruments.likelihood.unit_effect(free) for x in self._declared])

    def reading_scales(self) -> ReadingScales:
        assert self._route is not None
        pairs = zip(self._declared, self._route.sweep.courses, strict=True)
        rhos, scatters, sizes = zip(*(_scales(*x, self.frees) for x in pairs), strict=True)
        scales = ReadingScales(float(np.median(rhos)), *map(np.concatenate, (scatters, sizes)))
        return self.comm.bcast(scales)

    def route(self, method: str, values: Values) -> TimeRoute:
        if method != "auto":
            raise InputError(
                f"A transient prior is always filtered, so leave out method={method!r}. Its "
                "tolerance chooses between the exact filter and the one of low rank."
            )
        if self._route is None:
            experiments = [x.experiment for x in self._declared]
            self._route = route = TimeRoute(
                self, swept(experiments, values, blind=bool(self.frees))
            )
            if self.frees and route.is_approximate:
                route.sweep = route.sweep.again(first_guess(self, method, lambda axes, _: axes)[1])
        return self._route

    def is_linear(self) -> bool:
        return all(
            x.experiment.evolution.is_affine and not x.instruments.held for x in self._declared
        )

    def relinearised(self, method: str, values: Values, tolerance: float) -> "TransientModel":
        route = self.route(method, values)
        found = partial(most_probable, route, values=values, tolerance=tolerance)
        if self._moves_loads is None:
            # The joint peak stands, unless the readings are far more probable without it.
            plain = found(route.sweep, moves_loads=False)
            joint = found(route.sweep, moves_loads=True)
            logs = [TimeRoute(self, x[0]).condition(values).log_evidence for x in (plain, joint)]
            self._moves_loads = logs[1] > logs[0] - _FAR_MORE_PROBABLE
            sweep, is_settled = joint if self._moves_loads else plain
        else:
            sweep, is_settled = found(route.sweep, moves_loads=self._moves_loads)
        if sweep is route.sweep and is_settled:
            return self
        other = copy.copy(self)
        other._route = TimeRoute(self, sweep)  # noqa: SLF001
        if not is_settled:
            raise NotSettled(other)
        return other

    def linearisation_error(self, conditioning: TimeConditioning) -> float:
        return max(error_of(conditioning.component(x)) for x in range(len(self._declared)))

    def posterior(self, outcome: Outcome[TimeConditioning]) -> BasePosterior:
        outcome.central.route.tidy()
        if self.frees:
            self._law.review(outcome.values)
        for course in outcome.central.sweep.courses:
            warn_if_lost(course.lost, course.experiment)
        if list(self.experiments) == [""]:
            result: HistoryPosterior | JointHistoryPosterior
            result = HistoryPosterior(self._declared[0], 0, outcome)
        else:
            result = JointHistoryPosterior(self.experiments, self.parameters, outcome)
        result.misfit.warn()
        return result


def _plain_system(course: Course) -> System:
    """Return an experiment's model with ρ = 1 where that is free, no noise and no fluctuation."""
    readings, size = course.experiment.readings, course.coordinates.size
    assert readings is not None
    frees = [x.number for x in course.experiment.rhos if isinstance(x.number, Free)]
    designs, columns = course.rows(dict.fromkeys(frees, 1.0))
    still = Fluctuation(np.zeros((size, size)), np.ones(size))
    return System(course.transitions, readings.starts, designs, -columns, np.empty(0), still)


def _averages(groups: np.ndarray, values: Array) -> Array:
    return np.bincount(groups, values) / np.bincount(groups)


def _scales(own: Declared, course: Course, frees: Sequence[Free]) -> tuple[float, Array, Array]:
    """Return a least-squares ρ, and each channel's set's scatter about that fit and about ρ = 0."""
    readings, sets = (
        own.readings,
        np.unique(own.instruments.channels.set_index, return_inverse=True)[1],
    )

    def by_set(squares: Array) -> Array:
        return np.sqrt(_averages(sets[readings.channel], squares))[sets]

    expected, noise = (
        -unread(_plain_system(course))[0][:, 0],
        readings.std(dict.fromkeys(frees, 0.0)),
    )
    if not (level := by_set(readings.values**2 + expected**2 + noise**2)).all():
        raise InputError(
            "The readings and the prior's mean are all zero, so there is no scale to fit. "
            "Give the noise as a number."
        )
    each = level[readings.channel]
    trend = np.linalg.qr(own.trend_at_sensors[readings.channel] / each[:, None])[0]
    data, prior = (x / each - trend @ (trend.T @ (x / each)) for x in (readings.values, expected))
    rho, factor = float(np.abs(own.experiment.rho(dict.fromkeys(frees, 1.0))).mean()), 1.0
    is_free = any(isinstance(x.number, Free) for x in own.experiment.rhos)
    if is_free and prior @ prior > 1e-20 * ((expected / each) ** 2).sum():
        rho = factor = float(data @ prior / (prior @ prior))
    floor = np.maximum(1e-7 * level, 0.1 * by_set(noise**2))
    scatter = np.maximum(level * by_set((data - factor * prior) ** 2), floor)
    size = np.maximum(scatter, level * by_set(np.maximum(data**2, (factor * prior) ** 2)))
    return rho or 1.0, scatter, size
