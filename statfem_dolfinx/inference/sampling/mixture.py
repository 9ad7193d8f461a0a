"""A prediction that is averaged over draws of the hyperparameters.

Its distribution function is the mean of Φ((x − mean_i)/std_i) over the draws.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import checked_probability


@dataclass(frozen=True, repr=False)
class Mixture:
    """Gaussian predictions of equal weight, one for each draw.

    Attributes:
        means: The mean for each draw, shape (draws, points) or (draws, points, components).
        stds: The standard deviation for each draw, in the same shape.
    """

    means: Array
    stds: Array

    @property
    def mean(self) -> Array:
        """The mixture's mean."""
        return self.means.mean(axis=0)

    @property
    def std(self) -> Array:
        """The mixture's standard deviation, which holds the spread between the means."""
        means, stds = self._real()
        return np.sqrt(means.var(axis=0) + (stds**2).mean(axis=0)).view(self.means.dtype)

    def quantile(self, probability: float) -> Array:
        """Find the value that the mixture stays below with this probability.

        Returns:
            An array shaped like `mean`.
        """
        probability = checked_probability(probability)
        means, stds = self._real()
        own = means + scipy.special.ndtri(probability) * stds
        low, high = own.min(axis=0), own.max(axis=0)
        for _ in range(40):
            middle = (low + high) / 2
            with np.errstate(divide="ignore", invalid="ignore"):
                below = scipy.special.ndtr((middle - means) / stds).mean(axis=0) < probability
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return high.view(self.means.dtype)

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=12):
            return f"Mixture({len(self.means)} draws, mean={self.mean}, std={self.std})"

    def _real(self) -> tuple[Array, Array]:
        return self.means.view(float), self.stds.view(float)
