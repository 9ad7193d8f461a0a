"""Repeated readings, reduced to means that carry all their information about the field.

The joint density of all readings (Koh and Cirak, Stochastic PDE representation of random fields for
large-scale Gaussian process regression and statistical finite element analysis, equation C.22) is
that of their means times that of their scatter about the means. The second factor does not depend
on the prior, so conditioning needs one number for each channel, however often it was read.
"""

import math
from dataclasses import dataclass

import numpy as np

from statfem_dolfinx.linalg.layout import Array, Indices

LOG_2PI = math.log(2 * math.pi)


class Pooled:
    """One weighted mean for each channel, for readings that differ by their noise alone.

    The mean is ȳ = Σ (y_j/σ_j²) / Σ (1/σ_j²), and its noise has the variance 1 / Σ (1/σ_j²).

    Args:
        readings: Shape (readings, channels).
        std: The noise of each, which is infinite where the reading is missing.

    Attributes:
        mean: The mean of each channel.
        variance: The variance of each mean's noise.
        scatter_misfit: The χ² of the readings about their means.
        log_scatter: The log density of the readings, less that of their means.
    """

    def __init__(self, readings: Array, std: Array):
        read, best = np.isfinite(std), std.min(axis=0)
        # Relative to each channel's best reading, so that an exact one needs no special case.
        self._inexact = inexact = read & (std > 0)
        self._noise = np.where(inexact, std, 1.0)
        weights = np.where(inexact, best / self._noise, read) ** 2
        total = weights.sum(axis=0)
        anchor = readings[std.argmin(axis=0), np.arange(len(best))]
        offsets = np.where(read, readings - anchor, 0.0)
        self._shares = weights / total
        shift = (self._shares * offsets).sum(axis=0)
        self.mean, self.variance = anchor + shift, best**2 / total
        self._misfit = np.where(inexact, (offsets - shift) / self._noise, 0.0)
        self.scatter_misfit = float((self._misfit**2).sum())
        self.log_scatter = -0.5 * float(
            self.scatter_misfit
            + (read.sum() - len(best)) * LOG_2PI
            + 2 * np.log(self._noise).sum()
            - 2 * np.log(best[best > 0]).sum()
            + np.log(total).sum()
        )

    def by_reading(self, weights: Array, precision: Array) -> tuple[Array, Array]:
        """Carry P r and the diagonal of P from the means over to the readings that have noise.

        Args:
            weights: P times the means' residual, with P the inverse of their covariance.
            precision: The diagonal of P.

        Returns:
            The same for all readings taken one by one, each of shape (readings, channels).
        """
        return (
            self._misfit / self._noise + self._shares * weights,
            (1 - self._shares) / self._noise**2 + self._shares**2 * precision,
        )

    def noise_gradient(self, weights: Array, precision: Array) -> Array:
        """Return the derivative of the log evidence by the logarithm of each reading's noise.

        Args:
            weights: P times the means' residual, with P the inverse of their covariance.
            precision: The diagonal of P.
        """
        pulls, precisions = self.by_reading(weights, precision)
        return np.where(self._inexact, self._noise**2 * (pulls**2 - precisions), 0.0)


@dataclass(frozen=True)
class ReadingGroup:
    """Readings with the same channels and the same noise, each with a discrepancy of its own.

    Attributes:
        channels: The channels that were read.
        variance: The noise's variance in one reading.
        first: The index of one of the readings.
        count: The number of readings.
        mean: The mean of the readings, for each of those channels.
        scatter: Columns whose outer products add up to those of the deviations from the mean.
    """

    channels: Indices
    variance: Array
    first: int
    count: int
    mean: Array
    scatter: Array

    def log_scatter(self, logdet: float, misfit: float) -> float:
        """Return the log density of the readings, less that of their mean.

        Args:
            logdet: The log determinant of one reading's covariance N.
            misfit: The trace of scatterᵀ N⁻¹ scatter.
        """
        size = len(self.channels)
        return -0.5 * (
            misfit + (self.count - 1) * (logdet + size * LOG_2PI) + size * math.log(self.count)
        )


def grouped(readings: Array, std: Array, pattern: Array) -> list[ReadingGroup]:
    """Group the readings that have equal rows in `pattern`. All have a row for each reading."""
    members: dict[bytes, list[int]] = {}
    for reading, row in enumerate(pattern):
        members.setdefault(row.tobytes(), []).append(reading)
    groups = []
    for own in members.values():
        read = np.flatnonzero(np.isfinite(std[own[0]]))
        if len(read):
            table = readings[np.ix_(own, read)]
            mean = table.mean(axis=0)
            scatter = np.linalg.qr(table - mean, mode="r").T
            groups.append(
                ReadingGroup(read, std[own[0], read] ** 2, own[0], len(own), mean, scatter)
            )
    return groups
