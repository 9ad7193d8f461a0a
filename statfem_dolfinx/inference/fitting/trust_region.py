"""Maximising a quadratic model gᵀs − ½ sᵀHs in a box, and adapting that box and H.

See Nocedal and Wright, Numerical optimization, on trust-region methods and on the symmetric
rank-one update. Lengths are in the coordinates of `axes`, and nothing here communicates.
"""

import numpy as np
import scipy.linalg
import scipy.optimize

from statfem_dolfinx.linalg.layout import Array

# Half widths of the box.
FIRST_RADIUS, _LARGEST_RADIUS, _LEAST_RADIUS = 1.0, 2.0, 1e-10
# The furthest that a step may lie from a point, for its change of gradient to tell of H there.
_NEAR = 0.5
# The least and the most by which those changes may multiply the information, in any direction.
_FACTORS = (0.2, 100.0)


def best_step(gradient: Array, hessian: Array, low: Array, high: Array) -> tuple[Array, float]:
    """Return the best step between two corners for a positive definite H, and its gain."""
    root = np.linalg.cholesky(hessian)
    target = scipy.linalg.solve_triangular(root, gradient, lower=True)
    step = scipy.optimize.lsq_linear(root.T, target, (low, high), method="bvls", tol=1e-14).x
    return step, float(step @ (gradient - hessian @ step / 2))


def definite(hessian: Array, least: float) -> Array:
    """Make a semidefinite H definite in spite of round-off, and add `least` to its diagonal."""
    # Scaled first, so that a very large curvature does not swamp that along other axes.
    sizes = np.sqrt(np.abs(hessian.diagonal()) + least)
    curvatures, axes = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    axes = sizes[:, None] * axes
    return (axes * (np.abs(curvatures) + 1e-10)) @ axes.T + least * np.eye(len(sizes))


def next_radius(radius: float, step: Array, share: float) -> float:
    """Return the trust radius after a step that brought this share of the gain expected."""
    length = max(float(np.abs(step).max()), _LEAST_RADIUS)
    if share > 0.25:
        return min(max(radius, 2 * length), _LARGEST_RADIUS)
    return length / (2 if share > 0 else 4)


class Secants:
    """The changes of the gradient over a climb's steps, by which the information is corrected.

    The information differs from the curvature when readings are few or the model is wrong. Without
    the correction, the steps would then converge only linearly.
    """

    def __init__(self) -> None:
        self._last: dict[bool, tuple[Array, Array, Array]] = {}
        self._steps: list[tuple[Array, Array, Array]] = []

    def add(self, point: Array, gradient: Array, information: Array, *, is_estimate: bool) -> None:
        """Record a gradient. An estimate's error cancels only against another estimate's.

        Of each change only the part is kept that the information along the step does not foresee.
        """
        if is_estimate in self._last:
            start, earlier, curvature = self._last[is_estimate]
            foreseen = (curvature + information) @ (point - start) / 2
            self._steps.append((start, point, earlier - gradient - foreseen))
        self._last[is_estimate] = point, gradient, information

    def corrected(self, information: Array, point: Array) -> Array:
        """Return the information, updated to fit each of the last steps that lies near a point."""
        # In these coordinates the information is the identity.
        root, hessian = np.linalg.cholesky(information), np.eye(len(point))
        for start, end, excess in self._steps[-len(point) :]:
            if np.abs(np.array([start, end]) - point).max() < _NEAR and (start != end).any():
                step = root.T @ (end - start)
                fall = step + scipy.linalg.solve_triangular(root, excess, lower=True)
                miss = fall - hessian @ step
                # Weighting by the miss gives the rank-one update, which keeps earlier steps' fit.
                # Where that would be unstable, weighting by the step gives Powell's.
                is_stable = abs(miss @ step) > 0.2 * np.linalg.norm(miss) * np.linalg.norm(step)
                weight = miss / (miss @ step) if is_stable else step / (step @ step)
                hessian += np.outer(miss, weight) + np.outer(weight, miss)
                hessian -= (miss @ step) * np.outer(weight, weight)
        factors, axes = np.linalg.eigh(hessian)
        hessian = (root @ axes * np.clip(factors, *_FACTORS)) @ (root @ axes).T
        return hessian + np.diag(1e-10 * hessian.diagonal())
