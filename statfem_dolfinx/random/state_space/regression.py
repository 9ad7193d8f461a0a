"""The unknowns θ that are fixed in time, given whitened residuals that are linear in them.

With θ = R ξ and a standard normal or flat ξ, the posterior is a least-squares problem. It is kept
as the triangular factor of a QR decomposition, to which further readings are added in O(p²) each.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtpqrt

from statfem_dolfinx.linalg.layout import Array

# A flat unknown is undetermined if the others explain all but this share of its column.
_UNDETERMINED = 1e-10


@dataclass(frozen=True, eq=False)
class Regression:
    """The posterior of p unknowns, for residuals with the columns [1, θ, further right-hand sides].

    Attributes:
        prior_root: R, shape (p, p).
        factor: The upper triangular factor for the columns [ξ, 1, further ones], shape (c, c).
        is_flat: Whether each unknown has a flat prior, shape (p,).
    """

    prior_root: Array
    factor: Array
    is_flat: np.ndarray

    @classmethod
    def prior(cls, root: Array, is_flat: np.ndarray, columns: int) -> "Regression":
        """Return the distribution before any readings, for residuals of this many columns."""
        return cls(root, np.diag(np.append(1.0 * ~is_flat, np.zeros(columns - len(root)))), is_flat)

    def given(self, residuals: Array) -> "Regression":
        """Return the posterior after further residuals, shape (m, c)."""
        if len(residuals) == 0:
            return self
        end = 1 + len(self.prior_root)
        parts = (residuals[:, 1:end] @ self.prior_root, residuals[:, :1], residuals[:, end:])
        factor = dtpqrt(0, min(32, len(self.factor)), self.factor, np.hstack(parts))[0]
        return Regression(self.prior_root, factor, self.is_flat)

    @cached_property
    def is_determined(self) -> bool:
        """Whether the readings determine all unknowns that have a flat prior."""
        flat = np.flatnonzero(self.is_flat)
        sizes = np.linalg.norm(self.factor[:, flat], axis=0)
        return bool((np.abs(self.factor[flat, flat]) > _UNDETERMINED * sizes).all())

    @cached_property
    def root(self) -> Array:
        """A root of the posterior covariance, shape (p, p). It is NaN if that is infinite."""
        count = len(self.prior_root)
        if count == 0 or not self.is_determined:
            return np.full((count, count), np.nan)
        upper = self.factor[:count, :count]
        return solve_triangular(upper, self.prior_root.T, trans="T", check_finite=False).T

    @cached_property
    def combinations(self) -> Array:
        """For each right-hand side, its weights on all columns: one on its own, and the mean of θ.

        The shape is (c, c − p).
        """
        count = len(self.prior_root)
        means, sides = -self.root @ self.factor[:count, count:], np.eye(len(self.factor) - count)
        return np.vstack([sides[:1], means, sides[1:]])

    @property
    def mean(self) -> Array:
        """The posterior mean of [1, θ], with zeros for the further columns, shape (c,)."""
        return self.combinations[:, 0]

    @cached_property
    def spread(self) -> Array:
        """`root` with rows of zeros for the other columns, shape (c, p)."""
        return np.pad(self.root, [(1, len(self.factor) - len(self.root) - 1), (0, 0)])

    def log_evidence(self, readings: int, logdet: float) -> float:
        """Return the readings' log density, given the log determinant that whitening took out."""
        count = len(self.prior_root)
        logdet += 2 * float(np.log(np.abs(self.factor.diagonal()[:count])).sum())
        constant = (readings - int(self.is_flat.sum())) * math.log(2 * math.pi)
        return -0.5 * (float(self.factor[count, count]) ** 2 + logdet + constant)

    def by_prior_covariance(self, residuals: Array) -> Array:
        """Return the log evidence's derivative by R Rᵀ, shape (p, p), given all the residuals."""
        design = residuals[:, 1 : 1 + len(self.prior_root)]
        pull, information = design.T @ (residuals @ self.mean), design.T @ design
        explained = information @ self.root
        return 0.5 * (np.outer(pull, pull) - information + explained @ explained.T)


def root_of(covariance: Array) -> Array:
    """Return a square root of a semidefinite matrix, whose rows may be in any units.

    It is the symmetric root of the correlations, so the eigenvectors' signs do not reach it.
    """
    scales = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    inverse = np.divide(1.0, scales, out=np.zeros_like(scales), where=scales > 0)
    values, vectors = np.linalg.eigh(inverse[:, None] * covariance * inverse)
    return scales[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
