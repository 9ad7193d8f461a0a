"""A Metropolis-Hastings sampler for a few unknowns whose density is costly and has no gradient."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.linalg.layout import Array

_TUNING_ROUNDS = 5
# Of the Student's t from which independent proposals come: tails heavier than any posterior's.
FREEDOM = 4


def metropolis(
    comm: MPI.Comm,
    log_density: Callable[[Array], float],
    mode: Array,
    chains: int,
    draws: int,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> tuple[Array, Array]:
    """Points of shape (chains, draws, unknowns) and their log densities. Collective.

    Random-walk steps alternate with independent ones, which cross the whole posterior at once.
    Both are tuned during as many draws again, and are then fixed.
    """
    centre, root = mode, np.diag(_widths(log_density, mode))
    height = log_density(mode)
    states = [(mode, height)] * chains

    def advance(steps: int) -> tuple[Array, Array]:
        points, heights = np.empty((chains, steps, len(mode))), np.empty((chains, steps))
        for chain, step in np.ndindex(chains, steps):
            point, height = states[chain]
            trial, correction = comm.bcast(propose(point, centre, root, rng, step % 2 == 1))
            new = log_density(trial)
            if math.log(1 - rng.random()) < new - height + correction:
                states[chain] = (trial, new)
            points[chain, step], heights[chain, step] = states[chain]
            tick()
        return points, heights

    history = np.empty((chains, 0, len(mode)))
    for _ in range(_TUNING_ROUNDS):
        history = np.concatenate([history, advance(draws // _TUNING_ROUNDS)[0]], axis=1)
        centre, root = retuned(history, root)
    return advance(draws)


def retuned(history: Array, root: Array) -> tuple[Array, Array]:
    """The mean and a root of the covariance of the later draws, shape (chains, draws, unknowns)."""
    recent = history[:, history.shape[1] // 3 :].reshape(-1, len(root))
    # The old covariance counts as a few draws, in case the chains have hardly moved.
    spread = np.atleast_2d(np.cov(recent.T)) + 5 / len(recent) * root @ root.T
    return recent.mean(axis=0), np.linalg.cholesky(spread)


def propose(
    point: Array, centre: Array, root: Array, rng: np.random.Generator, independent: bool
) -> tuple[Array, float]:
    """A trial point, and the log of the proposal's density backwards over forwards."""
    size, step = len(point), root @ rng.normal(size=len(point))
    if not independent:
        return point + 2.4 / math.sqrt(size) * step, 0.0
    trial = centre + step / math.sqrt(rng.chisquare(FREEDOM) / FREEDOM)
    here, there = ((np.linalg.solve(root, x - centre) ** 2).sum() for x in (point, trial))
    return trial, (FREEDOM + size) / 2 * math.log((FREEDOM + there) / (FREEDOM + here))


def _widths(log_density: Callable[[Array], float], mode: Array) -> Array:
    """Roughly how far along each axis the density falls by a factor e."""
    peak, widths = log_density(mode), np.ones(len(mode))
    for axis, unit in enumerate(np.eye(len(mode))):
        while widths[axis] > 1e-12 and all(
            log_density(mode + sign * widths[axis] * unit) < peak - 1 for sign in (1, -1)
        ):
            widths[axis] /= 3
    return widths
