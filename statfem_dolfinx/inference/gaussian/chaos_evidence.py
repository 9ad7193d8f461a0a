"""The evidence under a polynomial chaos prior, which is not Gaussian. Nothing here communicates.

With ψ the polynomials, it is the evidence for a standard normal ψ times the mean over the germ ξ of
N(ψ(ξ); μ, Σ) / N(ψ(ξ); 0, I), where μ and Σ are ψ's posterior moments. So both routes serve as they
are, and a prior that is linear in ξ needs no correction.
"""

from dataclasses import dataclass

import numpy as np

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.quadrature.hermite import Expansion, Hermite
from statfem_dolfinx.quadrature.importance import integrate

# A posterior variance is a difference from one, so below this it is round-off.
_ROUND_OFF = 1e-14
# In standard deviations of the readings, nonlinear terms that are round-off.
_LINEAR = 1e-7


@dataclass(frozen=True)
class Shrinkage:
    """What the readings say of ψ, along orthonormal directions.

    Attributes:
        directions: As rows. Along all others ψ is as in the prior.
        variances: The posterior's along each; the prior's is one.
        surprises: Its means, divided by the roots of the variances that were explained.
    """

    directions: Array
    variances: Array
    surprises: Array

    @property
    def floored(self) -> Array:
        """The variances, kept above round-off."""
        return np.clip(self.variances, _ROUND_OFF, 1.0)


@dataclass(frozen=True)
class Correction:
    """What the log evidence gains over the Gaussian one, with its standard error.

    Attributes:
        polynomials: ψ for samples of the posterior. `None` if the readings are linear in ξ.
        misfits: Their whitened misfits along the directions.
        weights: Theirs, which add up to one.
    """

    log: float = 0.0
    error: float = 0.0
    polynomials: Array | None = None
    misfits: Array | None = None
    weights: Array | None = None


def correction(
    basis: Hermite, shrinkage: Shrinkage, samples: int, refinements: int = 0
) -> Correction:
    """The correction, by `integrate`."""
    variances, surprises = shrinkage.floored, shrinkage.surprises
    slopes = np.sqrt(1 / variances - 1)[:, None] * shrinkage.directions
    if np.linalg.norm(slopes[:, basis.dimension :]) < _LINEAR:
        return Correction()
    misfit = Expansion(basis, np.column_stack([-surprises / np.sqrt(variances), slopes]))
    log, error, germs, weights = integrate(misfit, samples, refinements)
    log += 0.5 * float((surprises**2 - np.log(variances)).sum())
    return Correction(log, error, basis(germs)[1:], misfit(germs), weights)
