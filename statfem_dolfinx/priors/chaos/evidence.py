"""The evidence under a polynomial chaos prior, which is not Gaussian. Nothing here communicates.

The source is ψ(ξ), the Hermite polynomials of a standard normal germ ξ. The evidence is the
Gaussian one times the mean over ξ of N(ψ(ξ); μ, Σ) / N(ψ(ξ); 0, I); see `random.correction`.
Narouie, Wessels, Cirak and Römer (Mechanical state estimation with a polynomial-chaos-based
statistical finite element method, equation 52) integrate over ξ on a Smolyak grid. Its weights can
be negative and the integrand is sharply peaked, so importance sampling takes its place here.
"""

from dataclasses import dataclass

import numpy as np

from statfem_dolfinx.errors import warn
from statfem_dolfinx.quadrature.hermite import Expansion, Hermite
from statfem_dolfinx.quadrature.importance import integrate
from statfem_dolfinx.random.correction import Correction, EvidenceCorrection, Shrinkage

# In standard deviations of the readings, nonlinear terms that are round-off.
_LINEAR = 1e-7
_ROUGH_SAMPLES, _SAMPLES, _REFINEMENTS = 256, 8192, 4
_DOUBTFUL_ERROR = 0.3


@dataclass(frozen=True)
class ChaosCorrection(EvidenceCorrection):
    """The correction for the polynomials of one basis."""

    basis: Hermite

    def rough(self, shrinkage: Shrinkage) -> Correction:
        return self._sampled(shrinkage, _ROUGH_SAMPLES, 0)

    def accurate(self, shrinkage: Shrinkage) -> Correction:
        result = self._sampled(shrinkage, _SAMPLES, _REFINEMENTS)
        if not result.error < _DOUBTFUL_ERROR:
            warn(
                "A few samples carry the log evidence, which may be far off: the readings are far "
                "from all that the expansion can give. Add a discrepancy, or widen the prior."
            )
        return Correction(result.log, result.error)

    def _sampled(self, shrinkage: Shrinkage, samples: int, refinements: int) -> Correction:
        basis, variances, surprises = self.basis, shrinkage.floored, shrinkage.surprises
        # The ratio of the two densities is exp(−|r|²/2) times a constant, with r affine in ψ.
        terms = np.sqrt(1 / variances - 1)[:, None] * shrinkage.directions
        if np.linalg.norm(terms[:, basis.dimension :]) < _LINEAR:
            return Correction()
        misfit = Expansion(basis, np.column_stack([-surprises / np.sqrt(variances), terms]))
        log, error, germs, weights = integrate(misfit, samples, refinements)
        log += 0.5 * float((surprises**2 - np.log(variances)).sum())
        return Correction(log, error, basis(germs)[1:], misfit(germs), weights)
