"""A covariance between sensors, interpolated in t = log(length).

A Matérn field has the spectrum ℓ^d/(1 + ℓ²ω²/2ν)^(ν + d/2). That changes by many decades, but its
logarithm only bends gently from one straight line in t to another. So the spline goes through the
matrix logarithms (Arsigny, Fillard, Pennec and Ayache, Geometric means in a novel vector space
structure on symmetric positive-definite matrices). The result is never indefinite, and its small
eigenvalues, on which precise readings depend, keep their relative accuracy. Nothing here
communicates.
"""

import math

import numpy as np
from scipy.interpolate import make_interp_spline

from statfem_dolfinx.linalg.layout import Array

# In t: the widest gap that is interpolated, and how far a new knot lies beyond the last.
_WIDEST_GAP, _STRIDE = 1.25, 0.8
# With this many knots the spline is continued in a straight line, and takes none beyond its ends.
_ENOUGH = 5
# In t: knots closer than this would make a derivative out of round-off.
_CLOSEST = 1e-4
# Eigenvalues below this share of the largest are round-off, as for two sensors at one place.
_ROUND_OFF = 1e-14


class LengthSpline:
    """A spline through covariance matrices, to which knots can be added."""

    def __init__(self) -> None:
        self._knots = np.empty(0)
        self._logarithms: list[Array] = []

    def distance(self, length: float) -> float:
        """Return how far the nearest knot is, in t, or the least distance between two knots."""
        return max(float(np.abs(self._knots - math.log(length)).min(initial=np.inf)), _CLOSEST)

    def missing(self, length: float) -> float | None:
        """Return the length at which a knot must be added before interpolating here, if any."""
        offsets = self._knots - math.log(length)
        if np.abs(offsets).min(initial=np.inf) < 1e-12:
            return None
        below = -offsets[offsets < 0].max(initial=-np.inf)
        above = offsets[offsets > 0].min(initial=np.inf)
        if below + above <= _WIDEST_GAP or (below + above == np.inf and len(offsets) >= _ENOUGH):
            return None
        if min(below, above) > _STRIDE / 2:
            return length
        return length * math.exp(_STRIDE - below if below < above else above - _STRIDE)

    def add(self, length: float, matrix: Array) -> None:
        """Add a knot, given its matrix of shape (m, m), unless there is one at that length."""
        if self.distance(length) <= _CLOSEST:
            return
        if not self._logarithms:  # sensors may differ in their units, and some may read nothing
            self._read = np.flatnonzero(matrix.diagonal() > 0)
            self._size, self._std = len(matrix), np.sqrt(matrix.diagonal()[self._read])
        scaled = matrix[np.ix_(self._read, self._read)] / np.outer(self._std, self._std)
        values, vectors = np.linalg.eigh(scaled)
        logs = np.log(np.maximum(values, _ROUND_OFF * values.max(initial=0.0)))
        place = int(self._knots.searchsorted(math.log(length)))
        self._knots = np.insert(self._knots, place, math.log(length))
        self._logarithms.insert(place, (vectors * logs) @ vectors.T)
        count = len(self._knots)
        degree = min(count - 1, 5 if count > 5 else 3)
        self._weights = make_interp_spline(self._knots, np.eye(count), degree)

    def __call__(self, length: float) -> Array:
        """Return the matrix at a length for which no knot is missing."""
        t = math.log(length)
        inside = np.clip(t, self._knots[0], self._knots[-1])
        weights = self._weights(inside) + (t - inside) * self._weights(inside, nu=1)
        logarithm = sum(x * matrix for x, matrix in zip(weights, self._logarithms, strict=True))
        logs, vectors = np.linalg.eigh(logarithm)
        values = np.exp(logs)
        kept = values > 2 * _ROUND_OFF * values.max(initial=0.0)
        root = np.zeros((self._size, kept.sum()))
        root[self._read] = self._std[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        return root @ root.T
