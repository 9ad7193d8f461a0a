"""`invert`: sampling the uncertain coefficients themselves, through the full model."""

import os

import numpy as np

from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.model.declaration import Arguments
from statfem_dolfinx.inference.model.trend import Trend
from statfem_dolfinx.inference.sampling.bridge import log_evidence
from statfem_dolfinx.inference.sampling.inverse_problem import InverseProblem
from statfem_dolfinx.inference.sampling.inversion import Inversion
from statfem_dolfinx.inference.sampling.pcn import Sampler
from statfem_dolfinx.observations.readings import Data
from statfem_dolfinx.parameters import checked_count
from statfem_dolfinx.runtime import progress_bar, single_threaded
from statfem_dolfinx.spaces.placement import Outside
from statfem_dolfinx.storage.access import checked_path
from statfem_dolfinx.storage.archive import reading, writing

_AT_ONCE = 48
_DOUBTFUL_EVIDENCE = 0.3


@single_threaded
def invert(
    prior: Field,
    observations: Data | None,
    *,
    discrepancy: Covariance | None = None,
    trend: Trend = None,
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

    It first looks for the posterior's modes, from 8 to 32 dispersed starts. The chains begin in
    different ones, and jump between them. Every `Free` is sampled too, under its own prior or
    else the default of `infer`.

    Args:
        prior: From `pde_prior` or `random_field`. Its fields must be Karhunen-Loève expansions or
            from a reduced basis, whose σ and length may then be random.
        observations: The readings; `None` samples the prior. Their noise and bias may be `Free`.
            `StudentT` noise is taken if there is no discrepancy, trend or bias.
        discrepancy: The covariance of the model's error, as for `condition`. It may be any
            covariance, and its numbers may be `Free`.
        trend: As for `condition`.
        draws: How many each chain keeps.
        chains: How many. The ranks share them out.
        burn_in: The steps before that, which tune the proposals. By default, half of `draws`.
        seed: The same seed gives the same chains.
        outside: As for `condition`.
        checkpoint: A file that keeps the run's state. If it exists, the run resumes from it, on any
            number of ranks, and gives the chains that it would have given.
        checkpoint_every: The steps between two writes.
        progress: Whether rank 0 shows a progress bar.

    Returns:
        The draws with their diagnostics, the fields that they give, and the evidence.
    """
    draws = checked_count(draws, "draws", 10)
    plan = {
        "chains": checked_count(chains, "chains", 2),
        "draws": draws,
        "burn_in": draws // 2 if burn_in is None else checked_count(burn_in, "burn_in", 0),
        "seed": checked_count(seed, "seed", 0),
    }
    every = checked_count(checkpoint_every, "checkpoint_every")
    problem = InverseProblem(
        Arguments(prior, observations, discrepancy, 1.0, trend, False, outside)
    )
    sampler, comm = Sampler(problem, **plan), problem.comm

    def keep() -> None:
        if checkpoint is not None:
            with writing(comm, checkpoint, "checkpoint", overwrite=True) as file:
                file.facts, file.arrays = plan, sampler.arrays()

    if checkpoint is not None and comm.bcast(checked_path(checkpoint).exists()):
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
            weights.append(sampler.proposal_weights(start, _AT_ONCE))
            bar.update()

    evidence = comm.bcast(log_evidence(sampler.chain_weights(), np.concatenate(weights)))
    result = Inversion(prior.discrete, observations, sampler, draws, evidence)
    if problem.failures:
        warn(f"The solve failed for {problem.failures} trial values, which count as impossible.")
    if sampler.state.may_miss_modes:
        warn(
            f"The posterior has {len(sampler.state.pull)} or more modes, and some may be missing "
            "from the draws and the evidence. Narrow the prior, or add other readings."
        )
    elif not result.converged:
        warn(f"The chains have not converged. Take more draws.\n{result}")
    elif not result.evidence_error < _DOUBTFUL_EVIDENCE:
        warn("A few samples carry the log evidence, which may be far off. The draws are sound.")
    return result
