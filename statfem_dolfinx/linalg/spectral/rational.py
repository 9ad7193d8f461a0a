"""Fractional powers of an operator as sums of shifted inverses.

For 0 < s < 1 and eigenvalues λ in [1, top],

    λ^(−s) ≈ c + Σᵢ rᵢ / (λ + pᵢ)    with c, rᵢ, pᵢ ≥ 0.

Each term costs one sparse solve, and is the covariance of a Markov field. The poles come from
BRASIL (Hofreither, An algorithm for best rational approximation based on barycentric rational
interpolation). The same function as a product of factors loses all its digits on a fine mesh.
"""

import contextlib
import io
import warnings
from dataclasses import dataclass
from functools import lru_cache

import baryrat
import numpy as np
from scipy.optimize import nnls

from statfem_dolfinx.linalg.layout import Array

MAX_DEGREE = 24


@dataclass(frozen=True)
class PartialFractions:
    """The function constant + Σ residue / (λ + shift), with no negative coefficient."""

    constant: float = 1.0
    residues: tuple[float, ...] = ()
    shifts: tuple[float, ...] = ()

    def __call__(self, eigenvalues: Array) -> Array:
        """Return the function's values at eigenvalues of shape (n,), in the same shape."""
        fractions = np.array(self.residues) / (eigenvalues[:, None] + np.array(self.shifts))
        return self.constant + fractions.sum(axis=1)

    def stretched(self, factor: float, exponent: float) -> "PartialFractions":
        """Move an approximation of λ^(−exponent) from [1, top] to [factor, factor · top]."""
        scale = factor**-exponent
        return PartialFractions(
            scale * self.constant,
            tuple(scale * factor * x for x in self.residues),
            tuple(factor * x for x in self.shifts),
        )


@lru_cache(maxsize=1024)
def inverse_power(exponent: float, top: float, degree: int) -> PartialFractions:
    """Approximate λ^(−exponent) on [1, top] with the least maximum error.

    Args:
        exponent: A number between 0 and 1.
        top: An upper bound on the eigenvalues.
        degree: The number of poles.

    Returns:
        The approximation. Poles that round-off makes useless are left out, so it may have fewer.

    Example:
        >>> import numpy as np
        >>> from statfem_dolfinx.linalg.spectral.rational import inverse_power
        >>> inverse_power(0.5, 100.0, 4)(np.array([4.0, 25.0])).round(3).tolist()
        [0.5, 0.2]
    """
    # baryrat prints when round-off stops its last refinements; callers measure the error instead.
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        best = baryrat.brasil(
            lambda x: x**exponent, (1 / top, 1), degree, tol=1e-3, maxiter=300, npi=-14,
            init_steps=20,
        )  # fmt: skip
        poles = best.poles()
    shifts = np.sort(-1 / poles.real[(poles.imag == 0) & (poles.real < 0)])
    # Residues taken from the barycentric form lose digits over a wide spectrum, so fit them.
    eigenvalues = np.geomspace(1, top, 20 * (degree + 1))
    basis = np.column_stack(
        [np.ones_like(eigenvalues), (1 + shifts) / (eigenvalues[:, None] + shifts)]
    )
    weights, _ = nnls(basis, eigenvalues**-exponent, maxiter=100 * (degree + 1))
    used = weights[1:] > 0
    residues = weights[1:] * (1 + shifts)
    return PartialFractions(float(weights[0]), tuple(residues[used]), tuple(shifts[used]))
