"""The likelihood of what a model predicts, as a sum of squares. Nothing here communicates.

For fixed hyperparameters of the errors, the log likelihood of predictions g at the channels is a
constant less half the squares of some *misfits*. The Gauss-Newton method needs nothing more.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.repeats import LOG_2PI


class Tangent(NamedTuple):
    """The model's predictions near a point x: `predicted` + `jacobian` (x − `point`)."""

    point: Array
    predicted: Array
    jacobian: Array


class Misfits(ABC):
    """The readings against any predictions.

    Attributes:
        constant: The log likelihood if all misfits were zero.
    """

    constant: float

    @abstractmethod
    def of(self, predicted: Array) -> Array:
        """Return the misfits for columns of predictions, shape (channels, columns)."""

    @abstractmethod
    def _fall(self, tangent: Tangent) -> Array:
        """Return minus the derivative of the misfits by x."""

    def linear(self, tangent: Tangent) -> tuple[Array, Array]:
        """Return J and b, for misfits of b − J x near a tangent's point."""
        jacobian = self._fall(tangent)
        return jacobian, self.of(tangent.predicted[:, None])[:, 0] + jacobian @ tangent.point


class GaussianMisfits(Misfits):
    """The misfits W (ȳ − g) of mean readings ȳ, whose errors have the precision Wᵀ W.

    Args:
        mean: ȳ.
        whiten: Multiplies columns by W.
        constant: As for `Misfits`.
    """

    def __init__(self, mean: Array, whiten: Callable[[Array], Array], constant: float):
        self._mean, self._whiten, self.constant = mean[:, None], whiten, constant

    @classmethod
    def independent(
        cls, mean: Array, variance: Array, trend: Array, log_scatter: float
    ) -> "GaussianMisfits":
        """Return the misfits for independent errors, with a trend integrated out."""
        std = np.sqrt(variance)[:, None]
        basis, triangle = np.linalg.qr(trend / std)
        logdet = np.log(variance).sum() + 2 * np.log(np.abs(triangle.diagonal())).sum()

        def whiten(columns: Array) -> Array:
            white = columns / std
            return white - basis @ (basis.T @ white)

        return cls(
            mean, whiten, log_scatter - 0.5 * (logdet + (len(mean) - len(triangle)) * LOG_2PI)
        )

    def of(self, predicted: Array) -> Array:
        return self._whiten(self._mean - predicted)

    def _fall(self, tangent: Tangent) -> Array:
        return self._whiten(tangent.jacobian)


class StudentMisfits(Misfits):
    """The misfits ±√((ν + 1) log(1 + e²/ν)) of independent errors e, in units of their scales.

    Args:
        readings: Shape (readings, channels), with NaN where one is missing.
        scale: The scale of each.
        dof: The ν of each channel, which is infinite for Gaussian noise.
    """

    def __init__(self, readings: Array, scale: Array, dof: Array):
        is_read = ~np.isnan(readings)
        self._channels = is_read.nonzero()[1]
        self._readings, self._scale = readings[is_read][:, None], scale[is_read][:, None]
        self._tail = 1 / dof[self._channels, None]
        peaks = scipy.stats.t.logpdf(0.0, dof)[self._channels]
        self.constant = float(peaks.sum() - np.log(self._scale).sum())

    def _errors(self, predicted: Array) -> tuple[Array, Array]:
        """Return each e, and the factor that makes it a misfit."""
        errors = (self._readings - predicted[self._channels]) / self._scale
        ratio = self._tail * errors**2
        damping = np.divide(np.log1p(ratio), ratio, out=np.ones(ratio.shape), where=ratio > 0)
        return errors, np.sqrt((1 + self._tail) * damping)

    def of(self, predicted: Array) -> Array:
        return np.multiply(*self._errors(predicted))

    def _fall(self, tangent: Tangent) -> Array:
        errors, factors = self._errors(tangent.predicted[:, None])
        weights = (1 + self._tail) / (1 + self._tail * errors**2)
        return weights / factors / self._scale * tangent.jacobian[self._channels]
