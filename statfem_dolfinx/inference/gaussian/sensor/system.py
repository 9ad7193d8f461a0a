"""The covariance between the sensors, factorised, with a trend integrated out.

With a whitening W of S, and Q R the QR factorisation of W T, the precision of the residuals is
P = Wᵀ (I − Q Qᵀ) W and the trend's coefficients have the covariance R⁻¹ R⁻ᵀ (Rasmussen and
Williams, Gaussian processes for machine learning, section 2.7). Nothing here communicates.
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from statfem_dolfinx.inference.gaussian.sensor.covariance import SensorCovariance
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.random.correction import Correction, Shrinkage


class SensorSystem:
    """The covariance S = signal + varying + noise of the mean readings, and a trend T.

    Args:
        signal: K, shape (m, m).
        varying: The part of the errors that may be singular, or zero.
        noise: The rest of the errors, shape (m, m), or (m,) for its diagonal.
        trend: T, shape (m, p).

    Attributes:
        covariance: The factorised S.
        trend_root: A root of the posterior covariance of the trend's coefficients.
        logdet: log det S + log det TᵀS⁻¹T.
    """

    def __init__(self, signal: Array, varying: Array | float, noise: Array, trend: Array):
        self._signal, self.trend = signal, trend
        self._noise = noise if noise.ndim == 1 and np.ndim(varying) == 0 else None
        self.covariance = SensorCovariance(signal + varying if np.ndim(varying) else signal, noise)
        self._basis, triangle = np.linalg.qr(self.covariance.whiten(trend, exact=True))
        self.trend_root = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)))
        self.logdet = self.covariance.logdet + 2 * np.log(np.abs(triangle.diagonal())).sum()

    def trend_mean(self, residuals: Array) -> Array:
        """Return the mean of the trend's coefficients for each column of residuals."""
        if not len(self.trend_root):
            return residuals[:0]
        return self.trend_root @ (self._basis.T @ self.covariance.whiten(residuals))

    def unexplained(self, columns: Array) -> Array:
        """Return whitened columns, less the part that the trend can explain."""
        white = self.covariance.whiten(columns)
        return white - self._basis @ (self._basis.T @ white)

    def misfit(self, residual: Array) -> float:
        """Return rᵀ P r."""
        return float((self.unexplained(residual[:, None]) ** 2).sum())

    def weights(self, residual: Array) -> Array:
        """Return P r."""
        return self.covariance.weights(self.unexplained(residual[:, None]), on_signal=False)[:, 0]

    @cached_property
    def precision(self) -> Array:
        """The matrix P."""
        explained = self.covariance.weights(self._basis, on_signal=False)
        return self.covariance.inverse() - explained @ explained.T

    def signal_mean(self, residual: Array) -> Array:
        """Return the change that a residual brings to the mean of signal plus trend."""
        white = self.unexplained(residual[:, None])
        mean = self._signal @ self.covariance.weights(white)
        mean += self.trend @ self.trend_mean(residual[:, None])
        if self._noise is None:
            return mean[:, 0]
        return np.where(
            self._is_precise, residual - self._noise * self.weights(residual), mean[:, 0]
        )

    @cached_property
    def signal_variance(self) -> Array:
        """The posterior variance of signal plus trend at each channel.

        It is a difference, either from the noise or from the prior variance. Each channel starts
        from the smaller of the two, so that it keeps its digits.
        """
        variance, rest = np.zeros(len(self._signal)), ~self._is_precise
        if self._noise is not None:
            variance = self._noise * (1 - self._noise * self.precision.diagonal())
        white = self.covariance.whiten_signal(self._signal[:, rest])
        by_trend = self.trend[rest] @ self.trend_root - white.T @ self._basis
        explained = (white**2).sum(axis=0) - (by_trend**2).sum(axis=1)
        variance[rest] = self._signal.diagonal()[rest] - explained
        return variance

    @property
    def _is_precise(self) -> Array:
        if self._noise is None:
            return np.zeros(len(self._signal), dtype=bool)
        return self._noise < self._signal.diagonal()


class SourceView:
    """A source that is not Gaussian, as the sensors see it.

    Args:
        system: The covariance between the sensors, that source's included.
        effect: The readings of each of the source's entries, as columns.
        residual: The readings less their prior mean.
    """

    def __init__(self, system: SensorSystem, effect: Array, residual: Array):
        self._system = system
        self._left, sizes, directions = np.linalg.svd(
            system.unexplained(effect), full_matrices=False
        )
        surprises = self._left.T @ system.unexplained(residual[:, None])[:, 0]
        self.shrinkage = Shrinkage(directions, 1 - sizes**2, surprises)

    def corrected(
        self, weights: Array, sensitivity: Array, correction: Correction
    ) -> tuple[Array, Array, Array]:
        """Turn the derivatives of the Gaussian log evidence into those of the true one.

        Given the source the readings are Gaussian, so each derivative is a mean over its posterior.

        Returns:
            The derivative by the channels' mean, twice that by the covariance of all else, and
            that by `effect`.
        """
        samples, shares = correction.samples, correction.weights
        assert samples is not None and shares is not None and correction.misfits is not None
        variances, surprises = self.shrinkage.floored, self.shrinkage.surprises
        axes = self._system.covariance.weights(self._left, on_signal=False)
        shifts = -correction.misfits / np.sqrt(variances)[:, None] - surprises[:, None]
        each = weights[:, None] + axes @ shifts
        held = (axes * (1 / variances - 1)) @ axes.T
        moment = (each * shares) @ each.T
        sensitivity = sensitivity - np.outer(weights, weights) + moment - held
        return each @ shares, sensitivity, (each * shares) @ samples.T
