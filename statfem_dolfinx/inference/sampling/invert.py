"""Sampling the uncertain coefficients themselves, through the full model."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field, input_among
from statfem_dolfinx.fields.forward_model import LinearModel
from statfem_dolfinx.inference.sampling.chains import Chains
from statfem_dolfinx.inference.sampling.inverse_problem import InverseProblem
from statfem_dolfinx.inference.sampling.pcn import Sampler, log_mean
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.channels import Data
from statfem_dolfinx.parameters import checked_count
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.draws import Draws
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Variable
from statfem_dolfinx.runtime import progress_bar, single_threaded
from statfem_dolfinx.spaces.placement import Outside
from statfem_dolfinx.storage.archive import reading, writing

_AT_ONCE, _KEPT_SOLUTIONS = 48, 500
_DOUBTFUL_EVIDENCE = 0.3


class Inversion(Chains):
    """The posterior as draws. It comes from `invert`; print it for a summary.

    Beside any random σ and length, `draws` has the `log_likelihood` and the `distance`, which is
    the sum of the squares of the standard normal variables. They show whether the fields converge.

    Attributes:
        log_evidence: The log density of the readings, by importance sampling.
        evidence_error: Its standard error.
        acceptance: The share of steps that were taken, for the "field" and the "hyperparameters".
        observations: The readings.
        dropped: The indices of sensors outside the mesh that were left out.
        snapped: The indices of sensors outside the mesh that were moved onto it.
    """

    def __init__(self, prior: Field, sampler: Sampler, draws: int, weights: Array):
        problem, state = sampler.problem, sampler.state
        *z, likelihood, distance, _ = np.moveaxis(state.history[:, -draws:], 2, 0)
        values = problem.hyperparameters(np.reshape(z, (len(z), distance.size)))
        named = dict(zip(problem.names, values.reshape(-1, *distance.shape), strict=True))
        named |= {"log_likelihood": likelihood} if problem.channels else {}
        super().__init__(
            problem.comm,
            named | {"distance": distance},
            likelihood - (distance + sum(np.square(z))) / 2,
        )
        self.log_evidence, self.evidence_error = log_mean(weights)
        rates = state.accepted.mean(axis=0)[: 1 + bool(z)] / draws
        self.acceptance = dict(zip(("field", "hyperparameters"), rates.tolist(), strict=False))
        channels, nobody = problem.channels, np.empty(0, dtype=int)
        self.observations = channels and channels.data
        self.dropped = channels.dropped if channels else nobody
        self.snapped = channels.snapped if channels else nobody

        self._prior, self._sources = prior, problem.sources(np.concatenate(state.points).T)
        self._law, inputs = Draws(self._sources, prior.discrete.law.error), prior.discrete.inputs
        self._input_fields = {
            key: Field(DiscreteField(x, self._law, inputs)) for key, x in inputs.items() if x
        }

    def input(self, coefficient: Any) -> Field:
        """An uncertain coefficient given the readings, from up to 2,000 evenly spaced draws."""
        return input_among(self._input_fields, coefficient)

    @cached_property
    @single_threaded
    def solution(self) -> Field:
        """The prior's field given the readings. For a PDE it takes 500 solves. Collective."""
        prior, simulator = self._prior, self._prior.discrete.forward_model
        if simulator is None or isinstance(simulator, LinearModel):
            return Field(DiscreteField(prior.discrete.value, self._law, {}))
        count = next(iter(self._sources.values())).shape[1]
        picks = np.unique(np.linspace(0, count - 1, _KEPT_SOLUTIONS).astype(int))
        columns = {x: block[:, picks] for x, block in self._sources.items()}
        space = prior.discrete.value.space
        columns[(solved := Variable(space.layout))] = simulator.values(columns, len(picks))
        value = Affine(space, np.zeros(space.layout.owned), LinearMap.of(solved))
        return Field(
            DiscreteField(value, Draws(columns, prior.discrete.law.error), prior.discrete.inputs)
        )

    def __repr__(self) -> str:
        rates = ", ".join(f"{name} {rate:.0%}" for name, rate in self.acceptance.items())
        evidence = f"log evidence {self.log_evidence:.3f} ± {self.evidence_error:.3f}"
        return f"{super().__repr__()}\n{evidence}; steps taken: {rates}"


@single_threaded
def invert(
    prior: Field,
    observations: Data | None,
    *,
    draws: int = 1000,
    chains: int = 4,
    burn_in: int | None = None,
    seed: int = 0,
    outside: Outside = "error",
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: int = 100,
    progress: bool = True,
) -> Inversion:
    """Sample the uncertain coefficients given readings, with no linearisation. Collective.

    Args:
        prior: From `pde_prior` or `random_field`. Its fields must be Karhunen-Loève expansions or
            from a reduced basis, whose σ and length may then be random.
        observations: Readings with known noise; `None` samples the prior.
        draws: How many each chain keeps.
        chains: How many. The ranks share them out.
        burn_in: The steps before that, which tune the proposals. By default, half of `draws`.
        seed: The same seed gives the same chains.
        outside: As for `condition`.
        checkpoint: A file that keeps the run's state. If it exists, the run resumes from it, on any
            number of ranks, and gives the chains that it would have given.
        checkpoint_every: The steps between two writes.
        progress: Whether rank 0 shows a progress bar.
    """
    draws = checked_count(draws, "draws", 10)
    plan = {
        "chains": checked_count(chains, "chains", 2),
        "draws": draws,
        "burn_in": draws // 2 if burn_in is None else checked_count(burn_in, "burn_in", 0),
        "seed": checked_count(seed, "seed", 0),
    }
    every = checked_count(checkpoint_every, "checkpoint_every")
    problem = InverseProblem(prior, observations, outside)
    sampler, comm = Sampler(problem, **plan), problem.comm

    def keep() -> None:
        if checkpoint is not None:
            with writing(comm, checkpoint, "checkpoint", overwrite=True) as file:
                file.facts, file.arrays = plan, sampler.arrays()

    if checkpoint is not None and comm.bcast(Path(checkpoint).exists()):
        with reading(comm, checkpoint) as file:
            if file.kind != "checkpoint" or file.facts != plan or not sampler.resume(file.arrays):
                raise InputError(
                    f"{checkpoint} is not a checkpoint of this run: its model, readings, seed or "
                    "counts differ. Call invert as before, or choose another file."
                )
    else:
        sampler.start()
        keep()

    starts = range(0, max(draws, 10 * _AT_ONCE), _AT_ONCE)
    with progress_bar(comm, "invert", sampler.steps + len(starts), progress) as bar:
        bar.update(int(sampler.state.step))
        while sampler.state.step < sampler.steps:
            sampler.advance()
            if sampler.state.step % every == 0 or sampler.state.step == sampler.steps:
                keep()
            bar.update()
        weights = []
        for start in starts:
            weights.append(sampler.importance_weights(start, _AT_ONCE))
            bar.update()

    result = Inversion(prior, sampler, draws, np.concatenate(weights))
    if problem.failures:
        warn(f"The solve failed for {problem.failures} trial values, which count as impossible.")
    if not result.converged:
        warn(f"The chains have not converged. Take more draws.\n{result}")
    elif not result.evidence_error < _DOUBTFUL_EVIDENCE:
        warn("A few samples carry the log evidence, which may be far off. The draws are sound.")
    return result
