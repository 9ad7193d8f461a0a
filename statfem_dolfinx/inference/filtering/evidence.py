"""The evidence of recorded runs at any hyperparameters, and its gradient.

Each experiment's filter whitens its readings, and one regression on all of them finds the unknowns
θ that they share. The gradient takes one pass back through each run, whatever the number of free
numbers. With `StudentT` noise a search climbs the variational bound on the evidence, and the result
reports the evidence itself.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.fields.transient.estimate import Component, FilteredComponent
from statfem_dolfinx.fields.transient.reduced.coordinates import Basis
from statfem_dolfinx.fields.transient.reduced.course import Course
from statfem_dolfinx.fields.transient.reduced.sweep import Sweep
from statfem_dolfinx.inference.interfaces import BaseConditioning, BaseRoute
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.robust import Residuals, matched, reweighted
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.correction import Correction
from statfem_dolfinx.random.sources import Source
from statfem_dolfinx.random.state_space.kalman import Pass, System, filtered
from statfem_dolfinx.random.state_space.regression import Regression
from statfem_dolfinx.random.state_space.smoother import Scores, scores
from statfem_dolfinx.runtime import Last

# In a number's logarithm. Only the small matrices that go into the filter are differenced.
_STEP = 3e-4
# The relative change at which the weights of `StudentT` noise count as settled.
_WEIGHT_TOLERANCE = 1e-3
# Up to this many entries, a filter keeps its steps in case the gradient is asked for.
_KEPT_ENTRIES = 2**24


class Solved(NamedTuple):
    """The filters of all experiments for Gaussian readings, and the belief about θ."""

    systems: list[System]
    runs: list[Pass]
    fixed: Regression

    @classmethod
    def of(cls, systems: list[System], prior: Regression, *, keep: bool) -> "Solved":
        """Filter some systems. The scores need every step to be kept."""
        runs = [filtered(x, keep=keep and len(x.fluctuation.rates) > 0) for x in systems]
        return cls(systems, runs, prior.given(np.vstack([x.residuals for x in runs])))

    @property
    def log_evidence(self) -> float:
        """The log density of all readings."""
        readings = sum(len(x.data) for x in self.systems)
        return self.fixed.log_evidence(readings, sum(x.logdet for x in self.runs))

    def scores(self) -> list[Scores]:
        """Return those of each experiment."""
        return [scores(x, y, self.fixed) for x, y in zip(self.systems, self.runs, strict=True)]


class Memory:
    """What a route keeps from one conditioning for the next: its filters, and its weights."""

    def __init__(self) -> None:
        self.solved = Last[Solved]()
        self.weights: Array | None = None


class TimeConditioning(BaseConditioning):
    """Recorded runs given their readings. Everything is collective.

    Attributes:
        sweep: The runs.
        weights: The weight of each reading, through all experiments.
    """

    def __init__(self, route: BaseRoute, sweep: Sweep, values: Values, memory: Memory):
        self.route, self.sweep, self.values, self._memory = route, sweep, values, memory
        self._prior = sweep.courses[0].coordinates.unknowns.prior(values)
        self._readings = [x for own in sweep.courses if (x := own.experiment.readings)]
        self._scale = np.concatenate([x.std(values) for x in self._readings])
        self._dof = np.concatenate([x.dof for x in self._readings])
        self._ends = np.cumsum([len(x.dof) for x in self._readings])[:-1]
        self.weights, self._gap = np.ones(len(self._dof)), 0.0
        self._std, self._shift = self._scale, np.zeros(len(self._dof))
        self._fixed: Regression | None = None
        self._token = object()
        if np.isfinite(self._dof).any():
            self._log_evidence = self._weigh()
        else:
            sizes = [
                0 if x.matrix is None else x.matrix.size
                for own in sweep.courses
                for x in own.transitions
            ]
            solved = self._solved(keep=sum(sizes) < _KEPT_ENTRIES)
            self._log_evidence, self._fixed = solved.log_evidence, solved.fixed
        self._log_evidence = route.comm.bcast(self._log_evidence)

    def _systems(self, std: Array, shift: Array | None = None) -> list[System]:
        return [self._system(index, std, shift) for index in range(len(self.sweep.courses))]

    def _system(self, index: int, std: Array, shift: Array | None) -> System:
        system = self.sweep.courses[index].system(self.values)
        if shift is not None:
            system.data[:, 0] += np.split(shift, self._ends)[index]
        return system._replace(variances=np.split(std, self._ends)[index] ** 2)

    def _solved(self, *, keep: bool) -> Solved:
        """Return the filters for the readings at their weights."""
        std = self._scale / np.sqrt(self.weights)
        build = partial(Solved.of, self._systems(std), self._prior, keep=keep)
        return self._memory.solved.get((self._token, keep), build)

    def _weigh(self) -> float:
        """Find the weights and the Gaussian readings that stand in, and return the log bound."""
        heavy, comm = np.isfinite(self._dof), self.route.comm
        scale, dof = self._scale[heavy], self._dof[heavy]

        def solve(weights: Array) -> Residuals:
            self.weights[heavy], self._token = weights, object()
            found, noise = (solved := self._solved(keep=True)).scores(), scale**2 / weights
            error = noise * np.concatenate([x.weights for x in found])[heavy]
            freedom = noise * np.concatenate([x.precisions for x in found])[heavy]
            freedom = np.clip(freedom, np.finfo(float).eps, 1.0)
            return comm.bcast(Residuals(solved.log_evidence, error, noise * (1 - freedom), freedom))

        weighting = reweighted(solve, scale, dof, self._memory.weights, _WEIGHT_TOLERANCE)
        self._memory.weights, self._std = weighting.weights, self._scale.copy()
        self._shift[heavy], self._std[heavy], log = matched(weighting, scale, dof)
        self._gap = log - weighting.log_bound
        return weighting.log_bound

    @property
    def log_evidence(self) -> float:
        return self._log_evidence

    def correction(self, *, rough: bool) -> Correction:
        return Correction() if rough else Correction(self._gap)

    def system(self, index: int) -> System:
        """Return one experiment's small model, with Gaussian readings."""
        return self._system(index, self._std, self._shift)

    def given(self, indices: Sequence[int]) -> Regression:
        """Return the belief about θ given the readings of some experiments."""
        if not indices:
            return self._prior
        return Solved.of(list(map(self.system, indices)), self._prior, keep=False).fixed

    def fixed(self) -> Regression:
        """Return the belief about θ given all readings."""
        if self._fixed is None:
            self._fixed = self.given(range(len(self.sweep.courses)))
        return self._fixed

    def component(self, index: int, *, is_filtered: bool = False) -> Component:
        """Return one experiment, given all readings or its own up to each time."""
        course, system = self.sweep.courses[index], partial(self.system, index)
        if not is_filtered:
            return Component(course, self.values, system, self.fixed)
        others = [x for x in range(len(self.sweep.courses)) if x != index]
        return FilteredComponent(course, self.values, system, partial(self.given, others))

    def gradient(self, correction: Correction) -> dict[Free, float]:
        solved, courses = self._solved(keep=True), self.sweep.courses
        found, unknowns = solved.scores(), courses[0].coordinates.unknowns
        gradient = dict.fromkeys(self.values, 0.0)

        def add(frees: Sequence[object], function: Callable[[Values], Array], by: Array) -> None:
            for free in (x for x in dict.fromkeys(frees) if isinstance(x, Free)):
                value = self.values[free]
                low, high = ({**self.values, free: value * np.exp(x)} for x in (-_STEP, _STEP))
                change = float(np.vdot(by, function(high) - function(low)))
                gradient[free] += change / (2 * _STEP * value)

        def add_source(basis: Basis, by_covariance: Array) -> None:
            if isinstance(source := basis.variable, Source):
                add([x.number for x in source.parameters], basis.covariance, by_covariance)

        by_prior = solved.fixed.by_prior_covariance(np.vstack([x.residuals for x in solved.runs]))
        by_prior = np.pad(by_prior, [(1, 0), (1, 0)])
        for key, columns in unknowns.columns.items():
            add_source(unknowns.bases[key], by_prior[columns, columns])
        each = zip(courses, self._readings, found, np.split(self.weights, self._ends), strict=True)
        for course, readings, own, weights in each:
            coordinates = course.coordinates
            for source, rows in coordinates.rows.items():
                add_source(coordinates.bases[source], own.by_covariance[rows, rows])
            add([x.number for x in coordinates.times.values()], coordinates.rates, own.by_rates)
            add(_noises(course), readings.variances, own.by_variances / weights)
        rhos = {x.number for course in courses for x in course.experiment.rhos}
        return {free: value for free, value in gradient.items() if free not in rhos}


def _noises(course: Course) -> list[object]:
    assert course.experiment.instruments is not None
    return [x.number for x in course.experiment.instruments.likelihood.parameters]
