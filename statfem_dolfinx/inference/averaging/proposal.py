"""The distribution from which importance sampling draws: a mixture with heavy tails.

Each component is a Gaussian's mean plus its root times independent Student variables. The first
coordinates may be shapes, of which each new value costs PDE solves. Those are rounded to a lattice
before the others are drawn, so that many points share them. Along them the integral is then the
trapezoidal rule, which is very accurate for a smooth density. Nothing here communicates.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from statfem_dolfinx.inference.averaging.laplace import Gaussian
from statfem_dolfinx.linalg.layout import Array

_FREEDOM = 6
# The share of points that come from the prior. They bound the weights, and find broad peaks.
_PRIOR_SHARE = 0.12
_MOST_COMPONENTS, _FITTING_STEPS = 4, 20


class Lattice(NamedTuple):
    """Evenly spaced values of the first few coordinates, given by one node and the spacings."""

    origin: Array
    spacing: Array


class Proposal:
    """A mixture of some Gaussians with heavier tails, and of the prior."""

    def __init__(self, gaussians: Sequence[Gaussian], lattice: Lattice):
        size = len(gaussians[0].mean)
        # A light component gets more than its share, so that its mass can be measured.
        shares = scipy.special.softmax([0.7 * x.log_mass for x in gaussians])
        self._shares = np.append((1 - _PRIOR_SHARE) * shares, _PRIOR_SHARE)
        self._parts = [*gaussians, Gaussian(np.zeros(size), np.eye(size), 0.0)]
        self._lattice = lattice

    def points(self, uniform: Array) -> Array:
        """Return a point for each row of uniform numbers, whose first picks the component."""
        chosen = np.searchsorted(np.cumsum(self._shares)[:-1], uniform[:, 0])
        points = scipy.special.stdtrit(_FREEDOM, uniform[:, 1:])
        for index, part in enumerate(self._parts):
            points[chosen == index] = placed(part, points[chosen == index], self._lattice)
        return points

    def log_density(self, points: Array) -> Array:
        """Return the log density at rows of points, with a node's mass spread over its cell."""
        spacing, logs = self._lattice.spacing, []
        for share, part in zip(self._shares, self._parts, strict=True):
            white, widths = np.abs(part.whitened(points)), part.root.diagonal()
            each = scipy.stats.t.logpdf(white, _FREEDOM) - np.log(widths)
            near, half = -white[:, : len(spacing)], spacing / widths[: len(spacing)] / 2
            inner, outer = (scipy.special.stdtr(_FREEDOM, near + x) for x in (half, -half))
            each[:, : len(spacing)] = np.log(np.maximum(inner - outer, 1e-300) / spacing)
            logs.append(math.log(share) + each.sum(axis=1))
        return scipy.special.logsumexp(logs, axis=0)


def placed(gaussian: Gaussian, white: Array, lattice: Lattice) -> Array:
    """Return mean + root · white for each row, with the first coordinates on a lattice."""
    white, root, nodes = white.copy(), gaussian.root, []
    for j, (origin, spacing) in enumerate(zip(*lattice, strict=True)):
        exact = gaussian.mean[j] + white[:, : j + 1] @ root[j, : j + 1]
        nodes.append(origin + spacing * np.round((exact - origin) / spacing))
        white[:, j] += (nodes[-1] - exact) / root[j, j]
    points = gaussian.mean + white @ root.T
    points[:, : len(nodes)] = np.reshape(nodes, (len(nodes), len(white))).T
    return points


def refitted(
    gaussians: Sequence[Gaussian], points: Array, weights: Array, lattice: Lattice
) -> list[Gaussian]:
    """Fit a mixture to weighted points by expectation maximisation, starting from some Gaussians.

    The heaviest is split in two if there are points enough. Each component's earlier shape counts
    as a few points, so that one with little support stays much as it was.
    """
    size = points.shape[1]
    # Clipping keeps a few outstanding points from collapsing the fit onto themselves.
    weights = np.minimum(weights, np.sort(weights)[-min(2 * size + 4, len(weights) // 4)] + 1e-300)
    weights = weights / weights.sum()
    counts = weights / (weights @ weights)
    earlier = list(gaussians)
    if len(earlier) < min(_MOST_COMPONENTS, counts.sum() / (5 + 3 * size + size**2) - 0.5):
        heaviest = earlier.pop(int(np.argmax([x.log_mass for x in earlier])))
        earlier += _halves(heaviest, points, weights)
    floor = np.diag(np.pad(lattice.spacing, (0, size - len(lattice.spacing))) ** 2 / 12)
    fitted, inertia = earlier, 2.0 + size
    for _ in range(_FITTING_STEPS if len(earlier) > 1 else 1):
        shares = scipy.special.softmax([x.log_density(points) for x in fitted], axis=0) * counts
        fitted = []
        for own, old in zip(shares, earlier, strict=True):
            mean = (own @ points + old.mean) / (own.sum() + 1)
            moment = (points - mean).T * own @ (points - mean) + inertia * old.root @ old.root.T
            root = np.linalg.cholesky(moment / (own.sum() + inertia) + floor)
            fitted.append(Gaussian(mean, root, math.log(own.sum() + 1)))
    return fitted


def _halves(gaussian: Gaussian, points: Array, weights: Array) -> list[Gaussian]:
    """Split a Gaussian along the direction in which the points are most skewed about it."""
    white = gaussian.whitened(points)
    squares = (white**2).sum(axis=1)
    direction = (weights * np.minimum(squares, 20.0)) @ white
    shift = 0.6 * gaussian.root @ direction / (np.linalg.norm(direction) or 1.0)
    root = np.linalg.cholesky(gaussian.root @ gaussian.root.T - np.outer(shift, shift))
    log_mass = gaussian.log_mass - math.log(2)
    return [Gaussian(gaussian.mean + sign * shift, root, log_mass) for sign in (-1, 1)]
