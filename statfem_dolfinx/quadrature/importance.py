"""The integral Z = E[exp(−|r(ξ)|²/2)] over standard normal ξ, for a vector r of polynomials.

This is the evidence of a polynomial chaos prior, with r the whitened *misfit* of the readings. With
the *residual* R(ξ) = (r(ξ), ξ), and samples ξₙ from a density q, importance sampling gives

    Z ≈ mean of (2π)^(−d/2) exp(−|R(ξₙ)|²/2) / q(ξₙ).

The integrand can be a thin, curved ridge with several peaks, which a grid fixed on the origin
misses. So q is a mixture of the standard normal density, a Gaussian at each peak, and a density
that follows the ridge from each peak (Bardsley, Solonen, Haario and Laine,
Randomize-then-optimize). The components also serve as control variates (Owen and Zhou, Safe and
effective importance sampling).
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
# A peak is dropped if its log mass is more than this below the largest.
_MINOR = 12.0
_LEAST_CURVATURE, _GOOD_ERROR = 0.25, 0.01


class Integral(NamedTuple):
    """An estimate of Z, with weighted samples of the posterior of ξ.

    Attributes:
        log: The logarithm of Z.
        error: The standard error of that logarithm.
        germs: The samples, shape (dimension, n).
        weights: Their weights, which sum to one and may be negative, shape (n,).
    """

    log: float
    error: float
    germs: Array
    weights: Array


@np.errstate(all="ignore")
def integrate(misfit: Expansion, samples: int, refinements: int) -> Integral:
    """Estimate Z by importance sampling.

    Args:
        misfit: The polynomials r.
        samples: The number of samples along each peak's ridge. The Gaussians add fewer.
        refinements: The most components to add while the error is large. They lower it, but make
            the result jump when the polynomials change.

    Returns:
        The estimate, its error and the weighted samples.

    Example:
        >>> import numpy as np
        >>> from statfem_dolfinx.quadrature.hermite import Expansion, Hermite
        >>> from statfem_dolfinx.quadrature.importance import integrate
        >>> r = Expansion(Hermite(1, 1), np.array([[0.0, 1.0]]))  # r = ξ, so that Z = 1/√2
        >>> round(integrate(r, 256, 0).log, 4)
        -0.3466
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
    # The scores, which are the gradients of |R|²/2, have a posterior mean of zero. On a thin ridge
    # any error in that mean would swamp the other means that callers take with these weights.
    batches = map(residual.with_jacobians, np.array_split(germs, 1 + len(weights) // 256, axis=1))
    scores = np.hstack(
        [np.einsum("nri,rn->in", jacobians, values) for values, jacobians in batches]
    )
    return Integral(log, error, germs, _balanced(weights, scores))


def _sample(residual: Expansion, parts: Sequence["_Gaussian | _Ridge"]) -> Integral:
    """The estimate from the samples of all the mixture's components."""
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
    """Adjust weights as little as possible, so that the scores' weighted mean is zero."""
    mean = scores @ weights
    centred = scores - mean[:, None]
    regression = np.linalg.lstsq((centred * weights) @ centred.T, mean, rcond=1e-14)[0]
    return weights * (1 - regression @ centred)


@cache
def _normals(dimension: int, count: int) -> Array:
    return SobolNormals(dimension, 0).next(count)


def _peaks(residual: Expansion) -> list[tuple[Array, Array]]:
    """The distinct minima of |R| that carry weight, each with a square root of its Hessian."""
    germs = np.pad(1.5 * _normals(residual.basis.dimension, _STARTS), ((0, 0), (1, 0)))
    lengths = np.array([1, 0.5, 0.2, 0.05, 0.01, 0.001])
    for _ in range(_DESCENT_STEPS):
        values, jacobians = residual.with_jacobians(germs)
        outer, gradient = jacobians.mT @ jacobians, jacobians.mT @ values.T[..., None]
        curvatures, axes = np.linalg.eigh(outer + residual.hessians(germs, values))
        curvatures = np.maximum(np.abs(curvatures), _LEAST_CURVATURE)[:, None]
        # The Gauss-Newton step keeps to a ridge, and Newton's step copes with a large residual.
        inverses = (np.linalg.inv(outer), (axes / curvatures) @ axes.mT)
        steps = np.concatenate([x @ gradient for x in inverses], axis=2)
        if (moving := np.flatnonzero((gradient.mT @ steps)[:, 0, 1] > 1e-6)).size == 0:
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
    """A normal component: the distribution of ξ for which root · (ξ − centre) is white noise."""

    def __init__(self, centre: Array, root: Array, normals: Array):
        self._centre, self._root = centre[:, None], root
        self.germs, self.tries = self._centre + np.linalg.solve(root, normals), normals.shape[1]

    def log_density(self, germs: Array, is_own: Array) -> Array:
        """The log density at points of shape (dimension, n), without the factor (2π)^(−d/2)."""
        white = self._root @ (germs - self._centre)
        return np.linalg.slogdet(self._root)[1] - 0.5 * (white**2).sum(axis=0)


class _Ridge:
    """A component that follows a ridge: the distribution of ξ for which Qᵀ R(ξ) is white noise.

    The columns of Q are an orthonormal basis for the range of R's Jacobian at the peak.

    Attributes:
        germs: The samples for which Newton's method converged, shape (dimension, n).
        tries: The number of samples that were attempted.
    """

    def __init__(self, residual: Expansion, peak: Array, normals: Array):
        turn, triangle = np.linalg.qr(residual.with_jacobians(peak[:, None])[1][0])
        signs = np.copysign(1.0, triangle.diagonal())  # makes Q smooth in the parameters
        self._projected = Expansion(residual.basis, (turn * signs).T @ residual.coefficients)
        self._inverse = np.linalg.inv(signs[:, None] * triangle)
        self._peak = peak[:, None] - self._inverse @ self._projected(peak[:, None])
        self._tolerance = 1e-6 + 1e-12 * np.abs(residual.coefficients).max()
        germs, solved = self.solve(normals)
        self.germs, self.tries = germs[:, solved], len(solved)

    def solve(self, normals: Array) -> tuple[Array, Array]:
        """Solve Qᵀ R(ξ) = z by Newton's method, for white noise z of shape (dimension, n).

        Returns:
            The solutions in the same shape, and whether each one converged, shape (n,).
        """
        germs = self._peak + self._inverse @ normals
        active, solved = np.arange(normals.shape[1]), np.zeros(normals.shape[1], dtype=bool)
        for _ in range(_NEWTON_STEPS):
            values, jacobians = self._projected.with_jacobians(germs[:, active])
            misses = values - normals[:, active]
            solved[active] = np.abs(misses).max(axis=0) < self._tolerance
            going = ~solved[active] & (np.abs(germs[:, active]).max(axis=0) < 1e3)
            if len(active := active[going]) == 0:
                break
            germs[:, active] -= np.linalg.solve(jacobians[going], misses.T[going, :, None])[
                ..., 0
            ].T
        return germs, solved

    def log_density(self, germs: Array, is_own: Array) -> Array:
        """The log density of `solve`'s results, without the factor (2π)^(−d/2).

        Args:
            germs: The points, shape (dimension, n).
            is_own: Whether each point is one of this component's samples, shape (n,).
        """
        values, jacobians = self._projected.with_jacobians(germs)
        logs = np.linalg.slogdet(jacobians)[1] - 0.5 * (values**2).sum(axis=0)
        # Another germ counts only if `solve` leads back to it. Beyond 40 its density underflows.
        others = np.flatnonzero(~is_own & (np.abs(values).max(axis=0) < 40))
        back, solved = self.solve(values[:, others])
        reached = is_own.copy()
        reached[others] = solved & (np.abs(back - germs[:, others]).max(axis=0) < 1e-4)
        return np.where(reached, logs, -np.inf)
