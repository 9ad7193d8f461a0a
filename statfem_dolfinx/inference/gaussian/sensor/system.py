"""The sensors' covariance with a trend integrated out."""

from functools import cached_property

import numpy as np
import scipy.linalg

from statfem_dolfinx.inference.gaussian.chaos_evidence import Correction, Shrinkage
from statfem_dolfinx.inference.gaussian.sensor.covariance import SensorCovariance
from statfem_dolfinx.linalg.layout import Array


class SensorSystem:
    """The sensors' covariance S with a trend T integrated out."""

    def __init__(self, covariance: SensorCovariance, trend: Array):
        self.covariance = covariance
        self._basis, triangle = np.linalg.qr(covariance.whiten(trend, exact=True))
        self.trend_root = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)))
        self.logdet = covariance.logdet + 2 * np.log(np.abs(triangle.diagonal())).sum()

    def trend_mean(self, residuals: Array) -> Array:
        return self.trend_root @ (self._basis.T @ self.covariance.whiten(residuals))

    def unexplained(self, columns: Array) -> Array:
        """Columns whitened, less what the trend can explain."""
        white = self.covariance.whiten(columns)
        return white - self._basis @ (self._basis.T @ white)

    def misfit(self, residual: Array) -> float:
        """rᵀ P r."""
        return float((self.unexplained(residual[:, None]) ** 2).sum())

    def weights(self, residual: Array) -> Array:
        """P r."""
        return self.covariance.weights(self.unexplained(residual[:, None]), on_signal=False)[:, 0]

    @cached_property
    def precision(self) -> Array:
        """P = S⁻¹ − S⁻¹T (TᵀS⁻¹T)⁻¹ TᵀS⁻¹."""
        explained = self.covariance.weights(self._basis, on_signal=False)
        inverse = self.covariance.inverse()
        precision = inverse - explained @ explained.T
        # A channel that alone fixes part of the trend has none left but round-off.
        alone = np.flatnonzero(precision.diagonal() < 1e-12 * inverse.diagonal())
        precision[alone, alone] = 0.0
        return precision


class ChaosView:
    """A polynomial chaos as the sensors see it.

    Args:
        system: The sensors' covariance, the chaos included.
        effect: The readings of each polynomial, as columns.
        residual: The readings less their mean.
    """

    def __init__(self, system: SensorSystem, effect: Array, residual: Array):
        self._system = system
        self._left, self._sizes, directions = np.linalg.svd(
            system.unexplained(effect), full_matrices=False
        )
        surprises = self._left.T @ system.unexplained(residual[:, None])[:, 0]
        self.shrinkage = Shrinkage(directions, 1 - self._sizes**2, surprises)

    def corrected(
        self, weights: Array, sensitivity: Array, correction: Correction
    ) -> tuple[Array, Array, Array]:
        """The Gaussian derivatives by the mean and the covariance, made those of the chaos.

        Given the germ the readings are Gaussian, so each is a mean over the germ's posterior. The
        last result has the derivative by the mean for each sample.
        """
        assert correction.misfits is not None and correction.weights is not None
        variances, surprises = self.shrinkage.floored, self.shrinkage.surprises
        axes = self._system.covariance.weights(self._left, on_signal=False)
        shifts = -correction.misfits / np.sqrt(variances)[:, None] - surprises[:, None]
        each = weights[:, None] + axes @ shifts
        held = (axes * (1 / variances - 1)) @ axes.T
        moment = (each * correction.weights) @ each.T
        return (
            each @ correction.weights,
            sensitivity - np.outer(weights, weights) + moment - held,
            each,
        )
