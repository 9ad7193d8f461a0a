"""Fractional powers of an operator as sums of shifted inverses."""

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
        fractions = np.array(self.residues) / (eigenvalues[:, None] + np.array(self.shifts))
        return self.constant + fractions.sum(axis=1)


@lru_cache(maxsize=1024)
def inverse_power(exponent: float, top: float, degree: int) -> PartialFractions:
    """The best approximation of λ^-exponent on [1, top], for an exponent between 0 and 1.

    BRASIL (Hofreither, An algorithm for best rational approximation based on barycentric
    rational interpolation) places the poles. Those that round-off makes useless are left out, so
    the result may have a lower degree than asked.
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
