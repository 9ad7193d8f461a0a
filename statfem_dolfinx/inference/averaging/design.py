"""A few sets of values that stand for the posterior of the free numbers.

A prediction is a smooth function of those numbers. So a few points with positive weights give
nearly its true average, if they have the posterior's low moments. Each distinct shape costs PDE
solves whenever a field is evaluated, and so the shapes are chosen first and kept very few: for one
they are the nodes of Gauss's rule. Nothing here communicates.
"""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
import scipy.optimize
import scipy.special
from numpy.polynomial.hermite_e import hermevander

from statfem_dolfinx.inference.averaging.cloud import Cloud
from statfem_dolfinx.linalg.layout import Array, Indices

_MOST_SHAPES = 15
# How much the moments of each degree count.
_IMPORTANCE = (10.0, 3.0, 1.0, 0.3, 0.1)
# In standard deviations of each moment, the mismatch at which no further point is added.
_MISMATCH = 2e-3
# A point with less than this share of the mean weight is no candidate.
_LIGHT = 0.02
# With more coordinates than this, products of two are not matched.
_MOST_PAIRED = 12


def design(
    cloud: Cloud, shapes: int, most: int, sizes: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return a few points and their weights, with the one nearest to the mean first.

    Args:
        cloud: The posterior.
        shapes: How many of the first coordinates are shapes.
        most: How many points there may be.
        sizes: Gives, for rows of points, further columns whose means matter.
    """
    is_kept = cloud.weights > _LIGHT / cloud.effective
    points, weights = cloud.points, cloud.weights
    mean = weights @ points
    covariance = (points - mean).T * weights @ (points - mean)
    root = np.linalg.cholesky(covariance + 1e-9 * np.diag(covariance.diagonal() + 1e-9))

    def whitened(rows: Array) -> Array:
        return np.linalg.solve(root, (rows - mean).T).T

    white = whitened(points)
    candidates = white[is_kept]
    if shapes:
        own = white[:, :shapes]
        nodes = _gauss_nodes(own[:, 0], weights) if shapes == 1 else _nodes(own, weights, is_kept)
        # In whitened coordinates, moving a point to the nearest shape takes its scales along.
        nearest = np.linalg.norm(candidates[:, None, :shapes] - nodes, axis=2).argmin(axis=1)
        candidates[:, :shapes] = nodes[nearest]
    moved = mean + candidates @ root.T
    if shapes:  # to the last digit, since equal shapes share their solves
        moved[:, :shapes] = (mean[:shapes] + nodes @ root[:shapes, :shapes].T)[nearest]

    extra = sizes(points)
    centre = weights @ extra
    spread = np.sqrt(weights @ (extra - centre) ** 2) + 1e-12 * np.abs(centre)
    wanted = weights @ np.hstack([_moments(white, most), (extra - centre) / spread])
    offered = np.hstack([_moments(candidates, most), (sizes(moved) - centre) / spread])
    chosen, shares = _matching(offered, wanted, most)
    order = np.linalg.norm(candidates[chosen], axis=1).argsort()
    return moved[chosen[order]], shares[order]


def _gauss_nodes(x: Array, weights: Array) -> Array:
    """Return the nodes of Gauss's rule as a column, with more if x is far from Gaussian."""
    skewness, kurtosis = weights @ x**3, weights @ x**4
    count = 3 if kurtosis - skewness**2 > 2.2 and abs(skewness) < 1 else 5
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * np.vander(x, count, increasing=True))[0]
    return np.linalg.eigvalsh(basis.T * x @ basis)[:, None]


def _nodes(white: Array, weights: Array, is_kept: Array) -> Array:
    """Return a few of the points of several shapes, which can have their mean and covariance."""
    size, candidates = white.shape[1], np.unique(white[is_kept].round(9), axis=0)
    most = min(3 * size + 2, _MOST_SHAPES)
    return candidates[
        _matching(_moments(candidates, most), weights @ _moments(white, most), most)[0]
    ]


def _moments(white: Array, most: int) -> Array:
    """Return products of Hermite polynomials of whitened points, scaled by how much they matter.

    They are the powers of each coordinate, and their products up to the highest degree that
    `most` points could match.
    """
    size, degrees = white.shape[1], range(len(_IMPORTANCE))
    hermite = hermevander(white, degrees[-1]) / np.sqrt(scipy.special.factorial(degrees))
    full = max(k for k in degrees if k < 2 or math.comb(size + k, k) <= most)
    full = max(full, 2) if size <= _MOST_PAIRED else full
    columns = []
    for degree, importance in enumerate(_IMPORTANCE):
        pure = [(j,) * degree for j in range(size)]
        for term in combinations_with_replacement(range(size), degree) if degree <= full else pure:
            factors = [hermite[:, j, term.count(j)] for j in set(term)]
            columns.append(importance * math.prod(factors, start=np.ones(len(white))))
    return np.transpose(columns)


def _matching(offered: Array, wanted: Array, most: int) -> tuple[Indices, Array]:
    """Pick rows one by one, until a positive combination of them is near the wanted row."""
    lengths = np.linalg.norm(offered, axis=1)
    chosen, shares, residual = np.empty(0, dtype=int), np.empty(0), wanted
    for _ in range(3 * most):
        gains = offered @ residual / lengths
        if len(chosen) == most or np.linalg.norm(residual) < _MISMATCH or gains.max() < 1e-9:
            break
        chosen = np.append(chosen, gains.argmax())
        shares = scipy.optimize.nnls(offered[chosen].T, wanted, maxiter=100 * len(chosen))[0]
        chosen, shares = chosen[shares > 0], shares[shares > 0]
        residual = wanted - shares @ offered[chosen]
    return chosen, shares / shares.sum()
