"""What a source that is not Gaussian must supply, so that the evidence can be right for it.

Let ψ be a short source of zero mean and unit covariance. Conditioning treats it as standard normal,
which gives it posterior moments μ and Σ. The true evidence is then the Gaussian one times

    E[N(ψ; μ, Σ) / N(ψ; 0, I)],

with the mean taken over the true distribution of ψ. So both routes serve as they are, and the prior
that owns the source computes this one factor. Nothing here communicates.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from statfem_dolfinx.linalg.layout import Array

# A posterior variance is a difference from one, so below this it is round-off.
_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class Shrinkage:
    """The Gaussian posterior of ψ, along the orthonormal directions that the readings inform.

    Attributes:
        directions: Shape (directions, entries of ψ). Along all others ψ is as in the prior.
        variances: The posterior variance along each direction, where the prior's is one.
        surprises: The posterior mean along each, over the root of the variance that was explained.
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
    """The logarithm of the factor, with the weighted samples from which its gradient follows.

    Attributes:
        log: What the log evidence gains over the Gaussian one.
        error: The standard error of `log`.
        samples: Values of ψ from its posterior, as columns. It is `None` if the factor is one.
        misfits: The samples' whitened misfits along the directions of the shrinkage.
        weights: The samples' weights, which add up to one.
    """

    log: float = 0.0
    error: float = 0.0
    samples: Array | None = None
    misfits: Array | None = None
    weights: Array | None = None


class EvidenceCorrection(ABC):
    """The means to compute the factor for one source, which holds it as its `correction`."""

    @abstractmethod
    def rough(self, shrinkage: Shrinkage) -> Correction:
        """Return a quick estimate that changes smoothly with the shrinkage, for `fit` to climb."""

    @abstractmethod
    def accurate(self, shrinkage: Shrinkage) -> Correction:
        """Return the estimate that is reported to the user, and warn if it is poor."""
