"""A Metropolis-Hastings sampler for a few unknowns whose density is costly and has no gradient.

Random-walk steps alternate with independent ones, which come from a mixture with a Student's t
distribution at each peak, and so cross the whole posterior at once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.linalg.layout import Array

_TUNING_ROUNDS = 5
# The degrees of freedom of the Student's t distributions: tails heavier than any posterior's.
FREEDOM = 4
# A peak is left out if it is within so many widths of a higher one, or has this much less log mass.
_SAME_PEAK, _MINOR = 2.0, 10.0
# Every peak keeps about this share of the proposals, however seldom the chains were there.
_LEAST_SHARE = 0.05


@dataclass(frozen=True)
class StudentMixture:
    """The proposals' shape.

    Attributes:
        centres: The centre of each part, shape (parts, unknowns).
        roots: A lower triangular root of each part's scale matrix.
        shares: The parts' probabilities.
    """

    centres: Array
    roots: Array
    shares: Array

    def log_parts(self, points: Array) -> Array:
        """Return each part's log share of the density at rows of points, less a constant."""
        offsets = (points - self.centres[:, None]).mT
        squares = (np.linalg.solve(self.roots, offsets) ** 2).sum(axis=1)
        logdets = np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        tails = (FREEDOM + points.shape[1]) / 2 * np.log(FREEDOM + squares)
        return (np.log(self.shares) - logdets)[:, None] - tails

    def propose(
        self, point: Array, rng: np.random.Generator, independent: bool
    ) -> tuple[Array, float]:
        """Return a trial point, and the log of the proposal's density backwards over forwards."""
        part = rng.choice(len(self.shares), p=self.shares) if len(self.shares) > 1 else 0
        step = self.roots[part] @ rng.normal(size=len(point))
        if not independent:
            return point + 2.4 / math.sqrt(len(point)) * step, 0.0
        trial = self.centres[part] + step / math.sqrt(rng.chisquare(FREEDOM) / FREEDOM)
        here, there = np.logaddexp.reduce(self.log_parts(np.array([point, trial])))
        return trial, here - there

    def fitted(self, draws: Array) -> "StudentMixture":
        """Return the mixture with each part fitted to the rows of draws that it explains best."""
        owners = self.log_parts(draws).argmax(axis=0)
        counts, centres, roots = np.bincount(owners, None, len(self.shares)), [], []
        for part, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            if counts[part] > 2 * len(centre):
                centre, root = retuned(draws[owners == part], root)
            centres.append(centre)
            roots.append(root)
        shares = counts / counts.sum() + _LEAST_SHARE
        return StudentMixture(np.array(centres), np.array(roots), shares / shares.sum())


def metropolis(
    comm: MPI.Comm,
    log_density: Callable[[Array], float],
    peaks: Sequence[Array],
    chains: int,
    draws: int,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> tuple[Array, Array]:
    """Run chains from starts that are dispersed about the peaks. Collective.

    The proposals are tuned during as many draws again, and are then fixed.

    Returns:
        The points, shape (chains, draws, unknowns), and their log densities.
    """
    proposal = comm.bcast(_about_peaks(log_density, peaks))
    states = []
    for chain in range(chains):
        part = chain % len(proposal.shares)
        step = comm.bcast(2 * proposal.roots[part] @ rng.normal(size=len(peaks[0])))
        for sign in (1, -1, 0):  # a peak may be on a bound
            if (log := log_density(start := proposal.centres[part] + sign * step)) > -math.inf:
                break
        states.append((start, log))

    def advance(steps: int) -> tuple[Array, Array]:
        points, logs = np.empty((chains, steps, len(peaks[0]))), np.empty((chains, steps))
        for chain, step in np.ndindex(chains, steps):
            point, log = states[chain]
            trial, correction = comm.bcast(proposal.propose(point, rng, step % 2 == 1))
            new = log_density(trial)
            if math.log(1 - rng.random()) < new - log + correction:
                states[chain] = (trial, new)
            points[chain, step], logs[chain, step] = states[chain]
            tick()
        return points, logs

    history = np.empty((chains, 0, len(peaks[0])))
    for _ in range(_TUNING_ROUNDS):
        history = np.concatenate([history, advance(draws // _TUNING_ROUNDS)[0]], axis=1)
        proposal = comm.bcast(proposal.fitted(later(history)))
    return advance(draws)


def later(history: Array) -> Array:
    """Return the last two thirds of draws of shape (chains, draws, unknowns), one a row."""
    return history[:, history.shape[1] // 3 :].reshape(-1, history.shape[2])


def retuned(draws: Array, root: Array) -> tuple[Array, Array]:
    """Return the mean of rows of draws and a root of their covariance, given the root so far."""
    # The old covariance counts as a few draws, in case the chains have hardly moved.
    spread = np.atleast_2d(np.cov(draws.T)) + 5 / len(draws) * root @ root.T
    return draws.mean(axis=0), np.linalg.cholesky(spread)


def _about_peaks(log_density: Callable[[Array], float], peaks: Sequence[Array]) -> StudentMixture:
    """Return a mixture with a part at each distinct peak that has any mass."""
    kept: list[tuple[Array, Array, float]] = []
    for log, peak in sorted(((log_density(x), x) for x in peaks), key=lambda pair: -pair[0]):
        gaps = (np.abs((peak - centre) / widths).max() for centre, widths, _ in kept)
        if not kept or (log > -math.inf and min(gaps) > _SAME_PEAK):
            widths = _widths(log_density, peak, log)
            kept.append((peak, widths, log + np.log(widths).sum()))
    centres, widths, masses = (np.array(x) for x in zip(*kept, strict=True))
    major = masses >= masses.max() - _MINOR
    roots = widths[major, :, None] * np.eye(widths.shape[1])
    return StudentMixture(centres[major], roots, np.full(len(roots), 1 / len(roots)))


def _widths(log_density: Callable[[Array], float], peak: Array, log: float) -> Array:
    """Return roughly how far along each axis the density falls by a factor e."""
    widths = np.ones(len(peak))
    for axis, unit in enumerate(np.eye(len(peak))):
        while widths[axis] > 1e-12 and all(
            log_density(peak + sign * widths[axis] * unit) < log - 1 for sign in (1, -1)
        ):
            widths[axis] /= 3
    return widths
