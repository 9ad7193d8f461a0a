"""The result of `invert`: the posterior as draws."""

from functools import cached_property
from typing import Any

import numpy as np

from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field, input_among
from statfem_dolfinx.fields.forward_model import LinearModel
from statfem_dolfinx.inference.result import Record, Result
from statfem_dolfinx.inference.sampling.chains import Chains
from statfem_dolfinx.inference.sampling.pcn import Sampler
from statfem_dolfinx.observations.readings import Data
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.draws import Draws
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Variable
from statfem_dolfinx.runtime import single_threaded

_KEPT_SOLUTIONS = 500


class Inversion(Chains, Result):
    """The posterior as draws. It comes from `invert`; print it for a summary.

    Beside any random σ and length, `draws` has the `log_likelihood` and the `distance`, which is
    the sum of the squares of the standard normal variables. They show whether the fields converge.
    `converged` is also false if the search for the posterior's modes may have missed some. The
    `relative_standard_error` of each standard deviation allows for the correlation between draws.

    Attributes:
        acceptance: The share of steps that were taken, for the "field" and the "hyperparameters".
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
        problem, state, channels = sampler.problem, sampler.state, sampler.problem.channels
        *z, likelihood, distance, _ = np.moveaxis(state.history[:, -draws:], 2, 0)
        values = problem.hyperparameters(np.reshape(z, (len(z), distance.size)))
        named = dict(zip(problem.names, values.reshape(-1, *distance.shape), strict=True))
        named |= {"log_likelihood": likelihood} if channels else {}
        log_densities = likelihood - (distance + sum(np.square(z))) / 2
        Chains.__init__(self, problem.comm, named | {"distance": distance}, log_densities)
        self.converged = self.converged and not state.may_miss_modes
        rates = state.accepted.mean(axis=0)[: 1 + bool(z)] / draws
        self.acceptance = dict(zip(("field", "hyperparameters"), rates.tolist(), strict=False))

        self._prior, self._evidence = prior, evidence
        self._sources = problem.sources(np.concatenate(state.points).T)
        self._law = Draws(self._sources, prior.law.error)
        inputs = {
            key: Field(DiscreteField(x, self._law, prior.inputs))
            for key, x in prior.inputs.items()
            if x
        }
        nobody = np.empty(0, dtype=int)
        record = Record(problem.comm, (), inputs, nobody, nobody, None)
        if channels:
            placed, no_trend = channels.sensors, np.empty((len(channels), 0))
            record = Record(
                problem.comm, tuple(channels.sets), inputs, placed.dropped, placed.snapped, no_trend
            )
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
        prior, model = self._prior, self._prior.forward_model
        if model is None or isinstance(model, LinearModel):
            return Field(prior.under(self._law))
        count = next(iter(self._sources.values())).shape[1]
        picks = np.unique(np.linspace(0, count - 1, _KEPT_SOLUTIONS).astype(int))
        columns = {x: block[:, picks] for x, block in self._sources.items()}
        solved = Variable(prior.space.layout)
        columns[solved] = model.values(columns, len(picks))
        value = Affine(prior.space, np.zeros(prior.space.layout.owned), LinearMap.of(solved))
        return Field(DiscreteField(value, Draws(columns, prior.law.error), prior.inputs))

    def __repr__(self) -> str:
        rates = ", ".join(f"{name} {rate:.0%}" for name, rate in self.acceptance.items())
        evidence = f"log evidence {self.log_evidence:.3f} ± {self.evidence_error:.3f}"
        return f"{super().__repr__()}\n{evidence}; steps taken: {rates}"
