"""What the sparse route needs of a system for the fields, while the border is held at zero."""

from dataclasses import dataclass, field
from typing import Protocol

from statfem_dolfinx.linalg.factors.factor import Analysis, Factor
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks


class HeldSystem(Protocol):
    """Sources z given rows G z + e, whose covariance is S. Every method is collective."""

    @property
    def logdet(self) -> float:
        """log det S."""

    def solve(self, residuals: Array) -> tuple[Array, Array]:
        """Return what `sources` takes, and S⁻¹ r on every rank, for columns r on every rank."""

    def sources(self, unknowns: Array) -> Blocks:
        """Return the sources' posterior mean, for a result of `solve`."""

    def covariance(self, adjoints: Blocks) -> Blocks:
        """Return the sources' posterior covariance times blocks."""

    def variance(self, output: LinearMap) -> Array:
        """Return the posterior variance of each owned row of a map of the sources."""


@dataclass
class FactorSeries:
    """What one system leaves to the next of the same pattern.

    Attributes:
        analysis: The ordering of the matrix.
        last: The last factor of a `LoadSystem`, which serves again if only a scale has changed.
    """

    analysis: Analysis = field(default_factory=Analysis)
    last: Factor | None = None
