"""Repeated readings as one reading for each channel, on the sensor route.

If the readings differ by their noise alone, that is their weighted mean. If each also has its own
discrepancy, reading j has the errors N_j = H C_d Hᵀ + R_j, and it is the generalised least-squares
mean (Σ N_j⁻¹)⁻¹ Σ N_j⁻¹ y_j, where each sum runs over the channels that were read.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from statfem_dolfinx.inference.gaussian.sensor.covariance import SensorCovariance
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.observations.likelihood import Likelihood
from statfem_dolfinx.observations.repeats import LOG_2PI
from statfem_dolfinx.parameters import Values


class Means(ABC):
    """One reading for each channel that stands for all of them.

    Attributes:
        mean: Shape (channels,).
        varying: With `noise`, the covariance of its errors. This part may be singular.
        noise: The other part, which is a matrix or the diagonal of one.
        scatter_misfit: The χ² of the readings about the means.
        log_scatter: The log density of the readings, less that of the means.
        is_plain: Whether no covariance needed contrasts.
    """

    mean: Array
    varying: Array | float = 0.0
    noise: Array
    scatter_misfit: float
    log_scatter: float
    is_plain = True

    def draw_errors(self, stream: RandomStream) -> Array:
        """Return samples of the means' errors as columns, on every rank."""
        white = stream.normal(np.arange(len(self.mean)))
        if self.noise.ndim == 1 and np.ndim(self.varying) == 0:
            return np.sqrt(self.noise)[:, None] * white
        return self._error_root @ white

    @cached_property
    def _error_root(self) -> Array:
        total = self.varying + (self.noise if self.noise.ndim == 2 else np.diag(self.noise))
        scale = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), 1.0))
        squares, axes = np.linalg.eigh(total / np.outer(scale, scale))
        # The symmetric root is unique, so samples do not hang on the signs of eigenvectors.
        return scale[:, None] * (axes * np.sqrt(np.maximum(squares, 0.0))) @ axes.T

    @abstractmethod
    def derivatives(self, weights: Array, sensitivity: Array) -> tuple[Array, Array]:
        """Carry the derivatives of the log evidence from the means back to the readings.

        Args:
            weights: Its derivative by the means' expected value.
            sensitivity: Twice its derivative by their covariance.

        Returns:
            Twice its derivative by the covariance of what each reading draws anew, and its
            derivative by the logarithm of each reading's noise.
        """

    @abstractmethod
    def by_reading(self, weights: Array, precision: Array) -> tuple[Array, Array]:
        """Return what `Conditioning.by_reading` does, given P r and the matrix P of the means."""


class SharedMeans(Means):
    """The means of readings that differ by their noise alone."""

    def __init__(self, likelihood: Likelihood, values: Values):
        self._pooled = pooled = likelihood.pooled(values)
        self.mean, self.noise, self.log_scatter = pooled.mean, pooled.variance, pooled.log_scatter
        self.scatter_misfit = pooled.scatter_misfit

    def derivatives(self, weights: Array, sensitivity: Array) -> tuple[Array, Array]:
        precision = weights**2 - sensitivity.diagonal()
        return sensitivity, self._pooled.noise_gradient(weights, precision)

    def by_reading(self, weights: Array, precision: Array) -> tuple[Array, Array]:
        return self._pooled.by_reading(weights, precision.diagonal())


class VaryingMeans(Means):
    """The means of readings that each have their own discrepancy, whose covariance is given."""

    def __init__(self, likelihood: Likelihood, values: Values, discrepancy: Array):
        self._shape, self._groups = likelihood.channels.values.shape, likelihood.grouped(values)
        self._covariances = [
            SensorCovariance(discrepancy[np.ix_(group.channels, group.channels)], group.variance)
            for group in self._groups
        ]
        self._pairs = list(zip(self._groups, self._covariances, strict=True))
        self._scatters = [own.whiten(group.scatter) for group, own in self._pairs]
        self.is_plain = all(own.is_plain for own in self._covariances)
        self.scatter_misfit = sum(float((white**2).sum()) for white in self._scatters)
        self.log_scatter = sum(
            group.log_scatter(own.logdet, (white**2).sum())
            for (group, own), white in zip(self._pairs, self._scatters, strict=True)
        )
        if len(self._groups) == 1:
            (group,) = self._groups
            self.mean = group.mean
            self.varying, self.noise = discrepancy / group.count, group.variance / group.count
        else:
            self._combine(len(discrepancy))

    def _combine(self, size: int) -> None:
        information, pull = np.zeros((size, size)), np.zeros(size)
        for group, own in self._pairs:
            precision = group.count * own.inverse()
            information[np.ix_(group.channels, group.channels)] += precision
            pull[group.channels] += precision @ group.mean
        pooled = SensorCovariance(information, np.zeros(size))
        self.noise = pooled.inverse()
        self.mean = self.noise @ pull
        self.log_scatter += 0.5 * (size * LOG_2PI - pooled.logdet)
        for group, own in self._pairs:
            white = own.whiten((group.mean - self.mean[group.channels])[:, None])
            constants = len(group.channels) * (LOG_2PI - math.log(group.count))
            misfit = group.count * float((white**2).sum())
            self.scatter_misfit += misfit
            self.log_scatter -= 0.5 * (misfit + own.logdet + constants)

    def derivatives(self, weights: Array, sensitivity: Array) -> tuple[Array, Array]:
        total, by_reading = np.zeros(sensitivity.shape), np.zeros(self._shape)
        if len(self._groups) > 1:
            signal, spread = self._signal(weights, np.outer(weights, weights) - sensitivity)
        for (group, own), white in zip(self._pairs, self._scatters, strict=True):
            block, precision = np.ix_(group.channels, group.channels), own.inverse()
            scatter = own.weights(white, on_signal=False)
            derivative = scatter @ scatter.T - group.count * precision
            if len(self._groups) == 1:
                derivative += precision + sensitivity / group.count
            else:
                miss = group.mean - signal[group.channels]
                derivative += (
                    group.count * precision @ (np.outer(miss, miss) + spread[block]) @ precision
                )
            total[block] += derivative
            by_reading[group.first, group.channels] = derivative.diagonal() * group.variance
        return total, by_reading

    def _signal(self, weights: Array, precision: Array) -> tuple[Array, Array]:
        """Return the posterior mean and covariance of what several groups share."""
        return self.mean - self.noise @ weights, self.noise - self.noise @ precision @ self.noise

    def by_reading(self, weights: Array, precision: Array) -> tuple[Array, Array]:
        assert all(group.count == 1 for group in self._groups)
        pulls, precisions = np.zeros(self._shape), np.zeros(self._shape)
        if len(self._groups) == 1:
            first = self._groups[0].first
            pulls[first], precisions[first] = weights, precision.diagonal()
            return pulls, precisions
        signal, spread = self._signal(weights, precision)
        for group, own in self._pairs:
            inverse, at = own.inverse(), (group.first, group.channels)
            shared = inverse @ spread[np.ix_(group.channels, group.channels)]
            pulls[at] = inverse @ (group.mean - signal[group.channels])
            precisions[at] = inverse.diagonal() - (shared * inverse).sum(axis=1)
        return pulls, precisions


class BiasedMeans(Means):
    """Means whose errors also hold the sensors' bias, which no repeat averages out.

    Args:
        means: The means without it.
        offsets: The variance of each channel's independent offset.
        correlated: The covariance of the rest of the bias, or zero.
    """

    def __init__(self, means: Means, offsets: Array, correlated: Array | float):
        self._means, self.mean, self.is_plain = means, means.mean, means.is_plain
        self.scatter_misfit, self.log_scatter = means.scatter_misfit, means.log_scatter
        self.varying = means.varying + correlated
        self.noise = means.noise + (offsets if means.noise.ndim == 1 else np.diag(offsets))

    def derivatives(self, weights: Array, sensitivity: Array) -> tuple[Array, Array]:
        return self._means.derivatives(weights, sensitivity)

    def by_reading(self, weights: Array, precision: Array) -> tuple[Array, Array]:
        return self._means.by_reading(weights, precision)
