"""The mean of exp(−|r(ξ)|²/2) over standard normal ξ, for a vector r of polynomials.

The integrand can be a thin, curved ridge with several peaks, which a grid fixed on the origin
misses. So it is sampled from a mixture: a Gaussian at each peak, a distribution that follows the
ridge from there (Bardsley, Solonen, Haario and Laine, Randomize-then-optimize), and the standard
normal one. Nothing here communicates.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.streams import SobolNormals
from statfem_dolfinx.quadrature.hermite import Expansion

_STARTS, _MOST_PEAKS, _DESCENT_STEPS, _NEWTON_STEPS = 8, 4, 60, 15
# In logarithms, how much less mass a peak may have than the highest.
_MINOR = 12.0
_LEAST_CURVATURE, _GOOD_ERROR = 0.25, 0.01


class Integral(NamedTuple):
    """The mean's logarithm, its standard error, and samples of the integrand with their weights."""

    log: float
    error: float
    germs: Array
    weights: Array


@np.errstate(all="ignore")
def integrate(misfit: Expansion, samples: int, refinements: int) -> Integral:
    """The mean, from about this many samples a peak.

    Refinements lower a large error, but make the result jump when the polynomials change.
    """
    basis = misfit.basis
    germ = np.eye(basis.dimension, basis.size, 1)
    residual = Expansion(basis, np.vstack([misfit.coefficients, germ]))
    normals = _normals(basis.dimension, samples)
    origin = (np.zeros(basis.dimension), np.eye(basis.dimension))
    parts: list[_Gaussian | _Ridge] = [_Gaussian(*origin, normals[:, : samples // 8])]
    for peak, root in _peaks(residual):
        parts += [
            _Gaussian(peak, root, normals[:, : samples // 2]),
            _Ridge(residual, peak, normals),
        ]
    log, error, germs, weights = _sample(residual, parts)
    for _ in range(refinements):
        if error > _GOOD_ERROR:  # the ridge has turned too far for the tangent spaces so far
            parts.append(_Ridge(residual, germs[:, weights.argmax()], normals))
            log, error, germs, weights = _sample(residual, parts)
    # The scores have mean zero. On a thin ridge, any error in that would swamp other means.
    batches = map(residual.with_jacobians, np.array_split(germs, 1 + len(weights) // 256, axis=1))
    scores = np.hstack([np.einsum("nri,rn->in", slopes, values) for values, slopes in batches])
    return Integral(log, error, germs, _balanced(weights, scores))


def _sample(residual: Expansion, parts: Sequence["_Gaussian | _Ridge"]) -> Integral:
    germs = np.hstack([part.germs for part in parts])
    origins = np.repeat(range(len(parts)), [part.germs.shape[1] for part in parts])
    logs = np.array([x.log_density(germs, origins == i) for i, x in enumerate(parts)])
    logs += np.log([[part.tries / len(origins)] for part in parts])
    mixture = logsumexp(logs, axis=0)
    ratios = -0.5 * (residual(germs) ** 2).sum(axis=0) - mixture
    # Each part's integral is known, and regressing on the parts cancels most of the error.
    controls = np.exp(logs - mixture) - np.bincount(origins, None, len(parts))[:, None] / len(
        origins
    )
    values, design = np.exp(ratios - ratios.max()), np.column_stack([origins**0, controls[1:].T])
    fitted = np.linalg.lstsq(design, values, rcond=1e-8)[0]
    mean, rest = fitted[0], values - design @ fitted
    if not 0.5 < mean / values.mean() < 2:
        mean, rest = values.mean(), values - values.mean()
    error = float(np.linalg.norm(rest) / (len(values) * mean))
    return Integral(math.log(mean) + float(ratios.max()), error, germs, values / values.sum())


def _balanced(weights: Array, scores: Array) -> Array:
    mean = scores @ weights
    centred = scores - mean[:, None]
    slope = np.linalg.lstsq((centred * weights) @ centred.T, mean, rcond=1e-14)[0]
    return weights * (1 - slope @ centred)


@cache
def _normals(dimension: int, count: int) -> Array:
    return SobolNormals(dimension, 0).next(count)


def _peaks(residual: Expansion) -> list[tuple[Array, Array]]:
    """The distinct minima of |residual| that matter, with a root of the Hessian at each."""
    germs = np.pad(1.5 * _normals(residual.basis.dimension, _STARTS), ((0, 0), (1, 0)))
    lengths = np.array([1, 0.5, 0.2, 0.05, 0.01, 0.001])
    for _ in range(_DESCENT_STEPS):
        values, slopes = residual.with_jacobians(germs)
        outer, pull = slopes.mT @ slopes, slopes.mT @ values.T[..., None]
        curvatures, axes = np.linalg.eigh(outer + residual.hessians(germs, values))
        curvatures = np.maximum(np.abs(curvatures), _LEAST_CURVATURE)[:, None]
        # Gauss and Newton's step keeps to a ridge, and Newton's own copes with a large residual.
        inverses = (np.linalg.inv(outer), (axes / curvatures) @ axes.mT)
        steps = np.concatenate([x @ pull for x in inverses], axis=2)
        if (moving := np.flatnonzero((pull.mT @ steps)[:, 0, 1] > 1e-6)).size == 0:
            break
        moves = (steps[moving, ..., None] * lengths).reshape(len(moving), len(germs), -1)
        trials = germs[:, moving, None] - moves.swapaxes(0, 1)
        sizes = (residual(trials.reshape(len(germs), -1)) ** 2).sum(axis=0)
        best = sizes.reshape(len(moving), -1).argmin(axis=1)
        germs[:, moving] = trials[:, np.arange(len(moving)), best]
        # Starts that have come within a peak's width of an earlier one need not go on.
        offsets = germs.T[:, None] - germs.T
        is_repeat = np.triu(((offsets @ outer) * offsets).sum(axis=2) < 1, 1).any(axis=0)
        germs, values, axes, curvatures = (
            germs[:, ~is_repeat],
            values[:, ~is_repeat],
            axes[~is_repeat],
            curvatures[~is_repeat],
        )
    roots = (axes * np.sqrt(curvatures)) @ axes.mT
    masses = -0.5 * ((values**2).sum(axis=0) + np.log(curvatures).sum(axis=(1, 2)))
    kept: list[int] = []
    for index in np.argsort(-masses).tolist():
        gaps = (np.linalg.norm(roots[i] @ (germs[:, index] - germs[:, i])) for i in kept)
        if masses[index] >= masses.max() - _MINOR and all(gap > 1 for gap in gaps):
            kept.append(index)
    return [(germs[:, index], roots[index]) for index in kept[:_MOST_PEAKS]]


class _Gaussian:
    """The germs for which root · (germ − centre) is white noise."""

    def __init__(self, centre: Array, root: Array, normals: Array):
        self._centre, self._root = centre[:, None], root
        self.germs, self.tries = self._centre + np.linalg.solve(root, normals), normals.shape[1]

    def log_density(self, germs: Array, is_own: Array) -> Array:
        """Less the normal density's constant."""
        white = self._root @ (germs - self._centre)
        return np.linalg.slogdet(self._root)[1] - 0.5 * (white**2).sum(axis=0)


class _Ridge:
    """The germs for which the residual, projected on a tangent space, is white noise."""

    def __init__(self, residual: Expansion, peak: Array, normals: Array):
        turn, triangle = np.linalg.qr(residual.with_jacobians(peak[:, None])[1][0])
        signs = np.copysign(1.0, triangle.diagonal())  # so that it is smooth in the parameters
        self._projected = Expansion(residual.basis, (turn * signs).T @ residual.coefficients)
        self._inverse = np.linalg.inv(signs[:, None] * triangle)
        self._peak = peak[:, None] - self._inverse @ self._projected(peak[:, None])
        self._tolerance = 1e-6 + 1e-12 * np.abs(residual.coefficients).max()
        germs, solved = self.solve(normals)
        self.germs, self.tries = germs[:, solved], len(solved)

    def solve(self, normals: Array) -> tuple[Array, Array]:
        """The germ for each column of white noise by Newton's method, and whether it was found."""
        germs = self._peak + self._inverse @ normals
        active, solved = np.arange(normals.shape[1]), np.zeros(normals.shape[1], dtype=bool)
        for _ in range(_NEWTON_STEPS):
            values, slopes = self._projected.with_jacobians(germs[:, active])
            misses = values - normals[:, active]
            solved[active] = np.abs(misses).max(axis=0) < self._tolerance
            going = ~solved[active] & (np.abs(germs[:, active]).max(axis=0) < 1e3)
            if len(active := active[going]) == 0:
                break
            germs[:, active] -= np.linalg.solve(slopes[going], misses.T[going, :, None])[..., 0].T
        return germs, solved

    def log_density(self, germs: Array, is_own: Array) -> Array:
        """That of `solve`'s results, less the normal density's constant."""
        values, slopes = self._projected.with_jacobians(germs)
        logs = np.linalg.slogdet(slopes)[1] - 0.5 * (values**2).sum(axis=0)
        # Another germ counts only if `solve` leads back to it. Beyond 40 its density underflows.
        others = np.flatnonzero(~is_own & (np.abs(values).max(axis=0) < 40))
        back, solved = self.solve(values[:, others])
        reached = is_own.copy()
        reached[others] = solved & (np.abs(back - germs[:, others]).max(axis=0) < 1e-4)
        return np.where(reached, logs, -np.inf)
