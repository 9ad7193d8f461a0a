"""The source of a chaos prior, which owns the correction to the evidence."""

from statfem_dolfinx.priors.chaos.evidence import ChaosCorrection
from statfem_dolfinx.random.chaos import Chaos


class ChaosSource(Chaos):
    """Hermite polynomials whose evidence is that of their true distribution."""

    @property
    def correction(self) -> ChaosCorrection | None:
        # At order one the polynomials are the germ itself, which is Gaussian.
        return ChaosCorrection(self.basis) if self.basis.order > 1 else None
