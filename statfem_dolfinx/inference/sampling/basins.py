"""The modes of an inverse problem's posterior, and coordinates in which each is nearly normal.

With the readings linearised at a mode, the log likelihood is pull·x − x·curvature·x/2, and ξ given
z is N(m, (L Lᵀ)⁻¹). So let ξ = m + L⁻ᵀ η. A pCN step in η is then as long as the model is linear,
however precise the readings are, and a step in z takes the field along. With several modes, a chain
jumps from one to another by keeping η. The linearisations only shape the steps; the posterior is
the full model's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.special import logsumexp

from statfem_dolfinx.inference.sampling.inverse_problem import InverseProblem
from statfem_dolfinx.inference.sampling.misfits import Misfits, Tangent
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.messages import bcast

_DESCENT_STEPS, _LENGTHS = 20, np.append(0.5 ** np.arange(6), 0.0)
# Starts come in rounds, while some mode has been reached only once. They are wider than the prior.
_STARTS, _MOST_ROUNDS, _DISPERSION = 8, 4, 1.5
# In the log posterior: a gain that ends a descent, and how much less mass a mode may have.
_SETTLED, _MINOR = 0.1, 12.0
# In posterior standard deviations, how near a known mode a descent has as good as reached it.
_SAME_MODE = 3.0


class Frames:
    """The coordinates η about each mode, for one z. Nothing here communicates.

    Args:
        root: T(z).
        curvature: That of each mode's log likelihood, shape (modes, size, size).
        pull: Its linear term, shape (modes, size).
    """

    def __init__(self, root: Array, curvature: Array, pull: Array):
        self._root = root
        self.lowers = np.linalg.cholesky(np.eye(len(root)) + root.T @ curvature @ root)
        pairs = zip(self.lowers, pull @ root, strict=True)
        self.centres = np.array([scipy.linalg.cho_solve((lower, True), x) for lower, x in pairs])
        self.logdets = np.log(self.lowers.diagonal(axis1=1, axis2=2)).sum(axis=1)

    def germ(self, basin: int, eta: Array) -> Array:
        """Return ξ for the coordinates η about one mode."""
        offset = scipy.linalg.solve_triangular(self.lowers[basin], eta, lower=True, trans=True)
        return self.centres[basin] + offset

    def coordinates(self, xi: Array) -> Array:
        """Return the coordinates η of ξ about each mode, as rows."""
        return np.einsum("kij,ki->kj", self.lowers, xi - self.centres)

    def place(self, basin: int, eta: Array) -> tuple[Array, float, float]:
        """Return x, |ξ|², and the log ratio of the prior to the sum of the modes' Gaussians."""
        xi = self.germ(basin, eta)
        squares, size = (self.coordinates(xi) ** 2).sum(axis=1), float(xi @ xi)
        squares[basin] = eta @ eta
        logs = self.logdets - squares / 2
        return (
            self._root @ xi,
            size,
            float(-size / 2 - (logs[0] if len(logs) == 1 else logsumexp(logs))),
        )


def quadratics(misfits: Misfits, tangents: Sequence[Tangent]) -> tuple[Array, Array]:
    """Return the curvature and the pull of the log likelihood along each tangent."""
    linear = [misfits.linear(tangent) for tangent in tangents]
    return np.array([J.T @ J for J, _ in linear]), np.array([J.T @ b for J, b in linear])


@dataclass
class _Mode:
    """Where a descent ended, with the linearisation there and how many starts led to it."""

    xi: Array
    tangent: Tangent
    jacobian: Array
    lower: Array
    log_mass: float
    is_stationary: bool
    hits: int = 1

    def holds(self, xi: Array) -> bool:
        return bool(np.linalg.norm(self.lower.T @ (xi - self.xi)) < _SAME_MODE)


def find_basins(problem: InverseProblem, seed: int) -> tuple[list[Tangent], bool]:
    """Find the modes for the median hyperparameters, by Gauss-Newton from dispersed starts.

    Returns:
        The model's tangent at each mode that has any mass, and whether there may be more:
        that is so if the last round of starts left a mode that only one of them had reached.
    """
    root, modes = problem.root(np.zeros(len(problem.names))), list[_Mode]()
    rng, size = np.random.default_rng([seed, 0, 0, 4]), problem.size
    _descend(problem, root, np.zeros(size), modes)
    for _ in range(_MOST_ROUNDS):
        half = _DISPERSION * rng.normal(size=(_STARTS // 2, size))
        for start in (*half, *-half):
            _descend(problem, root, _approach(problem, root, start, modes), modes)
        most = max((mode.log_mass for mode in modes), default=0.0)
        kept = [mode for mode in modes if mode.log_mass > most - _MINOR]
        if not (doubt := problem.comm.bcast(any(x.is_stationary and x.hits == 1 for x in kept))):
            break
    if not kept:  # every solve failed, so the prior has to shape the steps
        flat = np.zeros((problem.channels, size))
        return [Tangent(np.zeros(size), flat[:, 0], flat)], False
    return bcast(problem.comm, ([mode.tangent for mode in kept], doubt))


def _misfits(problem: InverseProblem) -> Misfits:
    """Return the likelihood at the median hyperparameters."""
    return problem.misfits(np.zeros(len(problem.names)))


def _line_search(
    problem: InverseProblem, root: Array, xi: Array, step: Array
) -> tuple[Array, Array, float, float]:
    """Return the best point along a step, its misfits, its log posterior, and what it gains."""
    trials = xi[:, None] + np.outer(step, _LENGTHS)
    predicted = problem.predicted(root @ trials)
    with np.errstate(over="ignore", invalid="ignore"):
        misfits = np.nan_to_num(_misfits(problem).of(predicted), nan=math.inf, posinf=math.inf)
        logs = -0.5 * ((misfits**2).sum(axis=0) + (trials**2).sum(axis=0))
        best = logs.argmax()
        return problem.comm.bcast(
            (trials[:, best], misfits[:, best], logs[best], logs[best] - logs[-1])
        )


def _approach(problem: InverseProblem, root: Array, xi: Array, modes: list[_Mode]) -> Array:
    """Descend with the best mode's Jacobian, which takes few solves, for as long as that helps."""
    if not modes:
        return xi
    mode = max(modes, key=lambda x: x.log_mass)
    misfits = _misfits(problem).of(problem.predicted(root @ xi[:, None]))[:, 0]
    for _ in range(_DESCENT_STEPS):
        if problem.comm.bcast(mode.holds(xi)) or not np.isfinite(misfits).all():
            break
        step = scipy.linalg.cho_solve((mode.lower, True), root.T @ (mode.jacobian.T @ misfits) - xi)
        xi, misfits, _, gain = _line_search(problem, root, xi, step)
        if not gain > _SETTLED:
            break
    return xi


def _descend(problem: InverseProblem, root: Array, xi: Array, modes: list[_Mode]) -> None:
    """Follow the Gauss-Newton method to a known mode, or to a new one that joins the list."""
    found = None
    for _ in range(_DESCENT_STEPS):
        if known := problem.comm.bcast([i for i, x in enumerate(modes) if x.holds(xi)]):
            modes[known[0]].hits += 1
            return
        if (tangent := problem.tangent(root @ xi, np.linalg.norm(root, axis=1))) is None:
            break
        jacobian, target = bcast(problem.comm, _misfits(problem).linear(tangent))
        frames = Frames(root, (jacobian.T @ jacobian)[None], (jacobian.T @ target)[None])
        is_stationary = (frames.coordinates(xi) ** 2).sum() < 1
        xi, _, log, gain = _line_search(problem, root, xi, frames.centres[0] - xi)
        found = _Mode(
            xi, tangent, jacobian, frames.lowers[0], log - frames.logdets[0], is_stationary
        )
        if not gain > _SETTLED:
            break
    if found is not None:
        modes.append(found)
