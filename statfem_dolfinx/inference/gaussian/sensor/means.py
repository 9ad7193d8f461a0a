"""Repeated readings as one reading a channel, for the sensor route."""

import math
from abc import ABC, abstractmethod

import numpy as np

from statfem_dolfinx.inference.gaussian.sensor.covariance import SensorCovariance
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.channels import Channels
from statfem_dolfinx.observations.repeats import LOG_2PI, Pooled, grouped
from statfem_dolfinx.parameters import Values


class Means(ABC):
    """One reading a channel that stands for all: its errors have covariance `varying + noise`.

    Attributes:
        log_scatter: The readings' log density less that of the means.
        is_plain: Whether no covariance needed contrasts.
    """

    mean: Array
    varying: Array | float = 0.0
    noise: Array
    log_scatter: float
    is_plain = True

    @property
    def errors(self) -> Array:
        """Their covariance as a matrix."""
        return self.varying + (self.noise if self.noise.ndim == 2 else np.diag(self.noise))

    @abstractmethod
    def slopes(self, weights: Array, sensitivity: Array) -> tuple[Array, Array]:
        """Twice the log evidence's derivative by the discrepancy's covariance, and its derivative
        by the logarithm of each reading's noise.

        Args:
            weights: Its derivative by the means' expected value.
            sensitivity: Twice its derivative by their covariance.
        """


class SharedMeans(Means):
    """Of readings that share one discrepancy."""

    def __init__(self, channels: Channels, values: Values):
        self._pooled = pooled = Pooled(channels, values)
        self.mean, self.noise, self.log_scatter = pooled.mean, pooled.variance, pooled.log_scatter

    def slopes(self, weights: Array, sensitivity: Array) -> tuple[Array, Array]:
        precision = weights**2 - sensitivity.diagonal()
        return sensitivity, self._pooled.noise_gradient(weights, precision)


class VaryingMeans(Means):
    """Of readings that each have their own discrepancy, by generalised least squares."""

    def __init__(self, channels: Channels, values: Values, discrepancy: Array):
        self._shape, self._groups = channels.values.shape, grouped(channels, values)
        self._covariances = [
            SensorCovariance(discrepancy[np.ix_(group.channels, group.channels)], group.variance)
            for group in self._groups
        ]
        self._pairs = list(zip(self._groups, self._covariances, strict=True))
        self._scatters = [own.whiten(group.scatter) for group, own in self._pairs]
        self.is_plain = all(own.is_plain for own in self._covariances)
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
            self.log_scatter -= 0.5 * (group.count * (white**2).sum() + own.logdet + constants)

    def slopes(self, weights: Array, sensitivity: Array) -> tuple[Array, Array]:
        total, by_reading = np.zeros(sensitivity.shape), np.zeros(self._shape)
        if len(self._groups) > 1:  # the shared signal's mean and covariance given the readings
            signal = self.mean - self.noise @ weights
            spread = (
                self.noise + self.noise @ (sensitivity - np.outer(weights, weights)) @ self.noise
            )
        for (group, own), white in zip(self._pairs, self._scatters, strict=True):
            block, precision = np.ix_(group.channels, group.channels), own.inverse()
            scatter = own.weights(white, on_signal=False)
            slope = scatter @ scatter.T - group.count * precision
            if len(self._groups) == 1:
                slope += precision + sensitivity / group.count
            else:
                miss = group.mean - signal[group.channels]
                slope += (
                    group.count * precision @ (np.outer(miss, miss) + spread[block]) @ precision
                )
            total[block] += slope
            by_reading[group.first, group.channels] = slope.diagonal() * group.variance
        return total, by_reading
