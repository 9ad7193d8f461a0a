"""Laplace's approximation: a Gaussian at each peak of a log density, from finite differences.

The coordinates are normal scores, so the prior is standard normal and sets the scale of all steps.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.linalg.layout import Array

type LogDensity = Callable[[Array], Array]
"""Gives the log density of each row of points."""

# A difference spans about this many standard deviations.
_STEP = 0.2
# No direction is taken as much wider than the prior.
_LEAST_CURVATURE = 0.5
_MOST_STEPS = 8
_CROSSING = np.linspace(-2.75, 2.75, 12)
# With more numbers than this, the Hessian is taken as diagonal.
MOST_CORRELATED = 32
# A peak that holds less than this share of the highest one's mass is left out.
_LEAST_SHARE = 1e-3


class Gaussian(NamedTuple):
    """A Gaussian with the covariance root rootᵀ for a lower triangular root, and its log mass."""

    mean: Array
    root: Array
    log_mass: float

    def whitened(self, points: Array) -> Array:
        """Return rows of points in coordinates in which the Gaussian is standard normal."""
        return np.linalg.solve(self.root, (points - self.mean).T).T

    def log_density(self, points: Array) -> Array:
        """Return the logarithm of mass times density at rows of points."""
        squares = (self.whitened(points) ** 2).sum(axis=1)
        return self.log_mass - _log_volume(self.root) - squares / 2


def laplace(log_density: LogDensity, starts: Sequence[Array]) -> list[Gaussian]:
    """Return a Gaussian for each distinct peak near the starts, the heaviest first."""
    peaks: list[Gaussian] = []

    def is_new(point: Array) -> bool:
        return all(np.linalg.norm(peak.whitened(point[None])) > 1 for peak in peaks)

    for start in filter(is_new, starts):
        if (peak := _peak_near(log_density, start)) is not None and is_new(peak.mean):
            peaks.append(peak)
    peaks.sort(key=lambda peak: -peak.log_mass)
    return [x for x in peaks if x.log_mass > peaks[0].log_mass + math.log(_LEAST_SHARE)]


def other_hills(log_density: LogDensity, peak: Array, axes: Sequence[int]) -> list[Array]:
    """Return the other local maxima on lines through a peak that cross the prior along some axes.

    A search can miss those, as when the readings tell the size of ρ but not its sign.
    """
    hills = []
    for axis in axes:
        line = np.tile(peak, (len(_CROSSING) + 1, 1))
        line[:, axis] = np.sort(np.append(_CROSSING, peak[axis]))
        logs = np.pad(log_density(line), 1, constant_values=-np.inf)
        is_top = (logs[1:-1] > logs[:-2]) & (logs[1:-1] > logs[2:])
        is_top[np.abs(line[:, axis] - peak[axis]) < 0.6] = False
        hills += list(line[is_top])
    return hills


def _peak_near(log_density: LogDensity, point: Array) -> Gaussian | None:
    """Take damped Newton steps until the peak is within half a standard deviation."""
    log, steps = log_density(point[None])[0], np.full(len(point), _STEP / 2)
    if not math.isfinite(log):
        return None
    for _ in range(_MOST_STEPS):
        steps, gradient, covariance = _quadratic(log_density, point, log, steps)
        step = covariance @ gradient
        distance = math.sqrt(gradient @ step)
        for share in (1.0, 0.4, 0.1, 0.02):
            if (there := log_density((point + share * step)[None])[0]) > log:
                point, log = point + share * step, there
                break
        else:
            break
        if distance < 0.5:
            break
    root = np.linalg.cholesky(covariance)
    return Gaussian(point, root, log + _log_volume(root))


def _quadratic(
    log_density: LogDensity, point: Array, log: float, steps: Array
) -> tuple[Array, Array, Array]:
    """Return steps that suit the curvature, the gradient, and the inverse of minus the Hessian."""

    def rises(moves: Array) -> Array:
        # A point where the model is singular counts as a steep fall.
        both = log_density(point + np.vstack([moves, -moves])).reshape(2, -1) - log
        return np.where(np.isfinite(both), both, -10.0)

    size = len(point)
    sides = rises(np.diag(steps))
    for _ in range(4):
        spans = np.sqrt(np.abs(sides.sum(axis=0)) + 1e-12)
        better = np.minimum(steps * _STEP / spans, _STEP)
        if not (is_off := np.abs(np.log(better / steps)) > math.log(2.5)).any():
            break
        steps = np.where(is_off, better, steps)
        sides[:, is_off] = rises(np.diag(steps)[is_off])

    falls = -sides.sum(axis=0)
    curvature = np.diag(falls)
    if 1 < size <= MOST_CORRELATED:
        i, j = np.transpose(list(combinations(range(size), 2)))
        together = -rises(np.diag(steps)[i] + np.diag(steps)[j]).sum(axis=0)
        curvature[i, j] = curvature[j, i] = (together - falls[i] - falls[j]) / 2
    values, axes = np.linalg.eigh(curvature / np.outer(steps, steps))
    covariance = axes / np.maximum(np.abs(values), _LEAST_CURVATURE) @ axes.T
    return steps, (sides[0] - sides[1]) / (2 * steps), covariance


def _log_volume(root: Array) -> float:
    return float(np.log(root.diagonal()).sum() + len(root) / 2 * math.log(2 * math.pi))
