"""The posterior of the free numbers as weighted points, whichever rule gave them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.special

from statfem_dolfinx.linalg.layout import Array


@dataclass(frozen=True)
class Cloud:
    """A posterior as weighted points.

    Attributes:
        points: Shape (points, free numbers).
        weights: They add up to one.
        spacing: That of the lattice on which the first coordinates lie.
        log_mass: The logarithm of the density's integral.
        error: An estimate of its error.
        rule: How the points were found.
    """

    points: Array
    weights: Array
    spacing: Array
    log_mass: float
    error: float
    rule: Literal["laplace", "lattice", "sampling"]

    @property
    def effective(self) -> float:
        """The number of equally weighted points that would be as good."""
        return float(1 / (self.weights @ self.weights))

    def quantiles(self, index: int, chances: Sequence[float]) -> Array:
        """Return quantiles of one coordinate."""
        nodes, which = np.unique(self.points[:, index], return_inverse=True)
        masses = np.bincount(which, self.weights)
        if index >= len(self.spacing):
            return np.interp(chances, np.cumsum(masses) - masses / 2, nodes)
        # Between a lattice's nodes the distribution is taken as Gaussian. Reading the nodes' masses
        # as those of their cells takes spacing²/12 off the variance, which is put back.
        spacing, mean = self.spacing[index], masses @ nodes
        scores = scipy.special.ndtri(np.clip(np.append(0.0, np.cumsum(masses)), 1e-5, 1 - 1e-5))
        edges = np.append(nodes[0] - spacing / 2, nodes + spacing / 2)
        widening = math.sqrt(1 + spacing**2 / 12 / max(masses @ (nodes - mean) ** 2, spacing**2))
        return mean + widening * (np.interp(scipy.special.ndtri(chances), scores, edges) - mean)
