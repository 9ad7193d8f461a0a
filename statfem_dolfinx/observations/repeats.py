"""Repeated readings, reduced to means that carry all their information about the field."""

import math
from dataclasses import dataclass

import numpy as np

from statfem_dolfinx.errors import InputError, listing
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.observations.channels import Channels
from statfem_dolfinx.parameters import Values

LOG_2PI = math.log(2 * math.pi)


class Pooled:
    """One weighted mean for each channel, for readings that differ by their noise alone.

    Attributes:
        mean: Shape (channels,).
        variance: That of each mean's noise.
        log_scatter: The readings' log density less that of the means.
    """

    def __init__(self, channels: Channels, values: Values):
        noise = channels.noise(values)
        read = np.isfinite(noise)
        best = noise.min(axis=0)
        if len(clashing := np.flatnonzero((noise == 0).sum(axis=0) > 1)):
            raise InputError(
                f"Sensor {listing(channels.sensor[clashing])} has repeated readings with zero "
                "noise. Give a positive noise, or noise=Free()."
            )
        # Relative to each channel's best reading, so that an exact one needs no special case.
        self._inexact = inexact = read & (noise > 0)
        self._noise = np.where(inexact, noise, 1.0)
        weights = np.where(inexact, best / self._noise, read) ** 2
        total = weights.sum(axis=0)
        anchor = channels.values[noise.argmin(axis=0), np.arange(len(channels))]
        offsets = np.where(read, channels.values - anchor, 0.0)
        self._shares = weights / total
        shift = (self._shares * offsets).sum(axis=0)
        self.mean, self.variance = anchor + shift, best**2 / total
        self._misfit = np.where(inexact, (offsets - shift) / self._noise, 0.0)
        self.log_scatter = -0.5 * float(
            (self._misfit**2).sum()
            + (read.sum() - len(channels)) * LOG_2PI
            + 2 * np.log(self._noise).sum()
            - 2 * np.log(best[best > 0]).sum()
            + np.log(total).sum()
        )

    def noise_gradient(self, weights: Array, precision: Array) -> Array:
        """The log evidence's derivative by the logarithm of each reading's noise.

        Args:
            weights: P times the means' residual, with P the inverse of their covariance.
            precision: The diagonal of P.
        """
        pull = self._noise * self._shares
        terms = (self._misfit + pull * weights) ** 2 - (1 - self._shares) - pull**2 * precision
        return np.where(self._inexact, terms, 0.0)


@dataclass(frozen=True)
class ReadingGroup:
    """Readings with the same channels and the same noise, each with a discrepancy of its own.

    Attributes:
        channels: The channels that were read.
        variance: The noise's variance in one reading.
        first: The index of one of the readings.
        count: Their number.
        mean: Their mean.
        scatter: Columns whose outer products add up to those of the deviations from the mean.
    """

    channels: Indices
    variance: Array
    first: int
    count: int
    mean: Array
    scatter: Array

    def log_scatter(self, logdet: float, misfit: float) -> float:
        """The readings' log density less that of their mean.

        Args:
            logdet: That of one reading's covariance N.
            misfit: The trace of scatterᵀ N⁻¹ scatter.
        """
        size = len(self.channels)
        return -0.5 * (
            misfit + (self.count - 1) * (logdet + size * LOG_2PI) + size * math.log(self.count)
        )


def grouped(channels: Channels, values: Values) -> list[ReadingGroup]:
    """The readings, sorted by what is missing from them and by their noise."""
    noise = channels.noise(values)
    members: dict[bytes, list[int]] = {}
    for reading, pattern in enumerate(noise):
        members.setdefault(pattern.tobytes() + channels.noise_index[reading].tobytes(), []).append(
            reading
        )
    groups = []
    for readings in members.values():
        read = np.flatnonzero(np.isfinite(noise[readings[0]]))
        if len(read):
            table = channels.values[np.ix_(readings, read)]
            mean = table.mean(axis=0)
            scatter = np.linalg.qr(table - mean, mode="r").T
            groups.append(
                ReadingGroup(
                    read, noise[readings[0], read] ** 2, readings[0], len(readings), mean, scatter
                )
            )
    return groups
