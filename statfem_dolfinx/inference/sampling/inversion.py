"""The result of `invert`: the posterior as draws."""

from functools import cached_property
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field, input_among
from statfem_dolfinx.fields.forward_model import LinearModel
from statfem_dolfinx.inference.diagnostics import estimates
from statfem_dolfinx.inference.gaussian.route import Conditioning
from statfem_dolfinx.inference.interfaces import Outcome
from statfem_dolfinx.inference.result import Record, Result
from statfem_dolfinx.inference.sampling.chains import Chains
from statfem_dolfinx.inference.sampling.pcn import Sampler
from statfem_dolfinx.observations.readings import Data
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.draws import Draws
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks, Variable
from statfem_dolfinx.runtime import single_threaded

_KEPT_SOLUTIONS = 500


class Inversion(Chains, Result):
    """The posterior as draws. It comes from `invert`; print it for a summary.

    Beside any random σ and length and every `Free`, `draws` has the `log_likelihood` and the
    `distance`, which is the sum of the squares of the standard normal variables. They show whether
    the fields converge.

    `converged` is also false if the search for the posterior's modes may have missed some. The
    `relative_standard_error` of each standard deviation allows for the correlation between draws.

    Attributes:
        acceptance: The share of steps that were taken, for the "field" and the "hyperparameters".
        weights: How much each reading counts, as in a `Posterior`.
        outliers: The sensors that have an outlying reading, as in a `Posterior`.
        observations: The readings.
        dropped: The indices of sensors outside the mesh that were left out.
        snapped: The indices of sensors outside the mesh that were moved onto it.
    """

    def __init__(
        self,
        prior: DiscreteField,
        observations: Data | None,
        sampler: Sampler,
        draws: int,
        evidence: tuple[float, float],
    ):
        problem, state = sampler.problem, sampler.state
        *z, likelihood, distance, _ = np.moveaxis(state.history[:, -draws:], 2, 0)
        values = problem.hyperparameters(np.reshape(z, (len(z), distance.size)))
        named = dict(zip(problem.names, values.reshape(-1, *distance.shape), strict=True))
        named |= {"log_likelihood": likelihood} if problem.channels else {}
        log_densities = likelihood - (distance + sum(np.square(z))) / 2
        Chains.__init__(self, problem.comm, named | {"distance": distance}, log_densities)
        self.converged = self.converged and not state.may_miss_modes
        rates = state.accepted.mean(axis=0)[: 1 + bool(z)] / draws
        self.acceptance = dict(zip(("field", "hyperparameters"), rates.tolist(), strict=False))

        self._prior, self._evidence, self._problem = prior, evidence, problem
        points, scores = sampler.kept()
        picks = np.unique(np.linspace(0, points.shape[1] - 1, _KEPT_SOLUTIONS).astype(int))
        self._picked = points[:, picks], problem.of_errors(scores)[:, picks]
        self._law = Draws(problem.sources(points), prior.law.error)
        inputs = {
            key: Field(DiscreteField(x, self._law, prior.inputs))
            for key, x in prior.inputs.items()
            if x
        }
        nobody = np.empty(0, dtype=int)
        record = Record(problem.comm, (), inputs, nobody, nobody, None)
        self.weights, self.outliers, self._findings = None, nobody, []
        if problem.errors is not None:
            model = problem.errors.model
            placed = (model.sensors.dropped, model.sensors.snapped)
            record = Record(
                problem.comm, model.declared.sets, inputs, *placed, model.trend_at_sensors
            )
            weighing = estimates.Weighing(self._errors if model.likelihood.is_robust else model)
            self.weights, self.outliers = weighing.weights, weighing.outliers.copy()
            self._findings = weighing.findings()
        Result.__init__(self, record, observations)

    @property
    def log_evidence(self) -> float:
        """The log density of the readings, by bridge sampling."""
        return self._evidence[0]

    @property
    def evidence_error(self) -> float:
        """The standard error of `log_evidence`."""
        return self._evidence[1]

    def input(self, coefficient: Any) -> Field:
        """Look up an uncertain coefficient given the readings.

        Returns:
            Its field, from up to 2,000 evenly spaced draws.
        """
        return input_among(self.record.inputs, coefficient)

    @property
    def solution(self) -> Field:
        """The prior's field given the readings. For a PDE it takes 500 solves. Collective."""
        return self._solution

    @cached_property
    @single_threaded
    def _solution(self) -> Field:
        if isinstance(self._prior.forward_model, LinearModel):
            return Field(self._prior.under(self._law))
        return self._field(self._solved, self._solutions)

    @cached_property
    def _solutions(self) -> Blocks:
        """The sources and the solution for some of the draws."""
        points, model = self._picked[0], self._prior.forward_model
        assert model is not None
        sources = self._problem.sources(points)
        return sources | {self._solved: model.values(sources, points.shape[1])}

    @cached_property
    def _solved(self) -> Variable:
        return Variable(self._prior.space.layout)

    def _field(self, variable: Variable, columns: Blocks) -> Field:
        prior = self._prior
        value = Affine(prior.space, np.zeros(prior.space.layout.owned), LinearMap.of(variable))
        return Field(DiscreteField(value, Draws(columns, prior.law.error), prior.inputs))

    @cached_property
    def _errors(self) -> Outcome[Conditioning]:
        """The errors given the readings, for each of those draws."""
        if (errors := self._problem.errors) is None:
            raise InputError("This inversion had no readings, so it has no bias and no trend.")
        points, scores = self._picked
        return errors.given(self._problem.predicted(points), scores)

    @cached_property
    @single_threaded
    def _response_and_discrepancy(self) -> tuple[Field, Field]:
        layout, errors = self._prior.space.layout, self._problem.errors
        response, discrepancy = Variable(layout), Variable(layout)
        if errors is None or not (errors.model.discrepancy.terms or errors.model.trend.names):
            return self.solution, self._field(
                discrepancy, {discrepancy: np.zeros((layout.owned, 2))}
            )
        d, trend = errors.drawn(self._errors)
        sources, total = (
            self._problem.sources(self._picked[0]),
            self._solutions[self._solved] + d + trend,
        )
        return self._field(response, sources | {response: total}), self._field(
            discrepancy, sources | {discrepancy: d}
        )

    @property
    def response(self) -> Field:
        """The true response u + d + Tβ given the readings, from 500 draws. Collective."""
        return self._response_and_discrepancy[0]

    @property
    def discrepancy(self) -> Field:
        """The discrepancy d given the readings, from the same draws. Collective."""
        return self._response_and_discrepancy[1]

    @single_threaded
    def bias(self) -> estimates.Bias:
        """Estimate the `bias` of each sensor. Collective.

        Returns:
            Its mean and standard deviation given all readings, each shaped like one reading.
        """
        return estimates.bias(self._errors)

    @single_threaded
    def trend(self) -> estimates.TrendCoefficients:
        """Estimate the coefficients β of the trend. Collective.

        Returns:
            Their names, means, standard deviations and covariance given all readings.
        """
        return estimates.trend(self._errors)

    def __repr__(self) -> str:
        rates = ", ".join(f"{name} {rate:.0%}" for name, rate in self.acceptance.items())
        evidence = f"log evidence {self.log_evidence:.3f} ± {self.evidence_error:.3f}"
        return "\n".join([super().__repr__(), f"{evidence}; steps taken: {rates}", *self._findings])
