"""The dense algebra of conditioning on one batch of readings after another.

Let a base law have the covariance C, let G map it to all readings so far, and let E pick out the
coefficients of all trends. Every posterior is then a low-rank change along the columns of the
*representers* F = [C Gᵀ, E]:

    mean = base mean + F a,    covariance = C − F L Lᵀ Fᵀ + F Z Zᵀ Fᵀ.

L holds what the readings explain, and Z what the trends' uncertainty adds. A batch appends columns
to F, L and Z, which is Kálmán's update written in the coefficients of F. It costs as much as that
batch's share of one Cholesky factorisation of all readings. Nothing here communicates.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from statfem_dolfinx.inference.gaussian.sensor.means import Means
from statfem_dolfinx.inference.gaussian.sensor.system import SensorSystem
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.streams import RandomStream


@dataclass(frozen=True, eq=False)
class ReadingBatch:
    """One batch, whose representers are its k readings and then its trend's coefficients.

    Attributes:
        system: The covariance of its readings given the earlier ones.
        means: Its mean readings, which can draw their errors.
        cross: What it reads of the n earlier representers, shape (k, n).
        feedback: Its covariance with the variables, given the earlier readings, is its own
            representers plus the earlier ones times this, shape (n, k).
    """

    system: SensorSystem
    means: Means
    cross: Array
    feedback: Array

    @property
    def rows(self) -> slice:
        """Where its readings are among all representers."""
        count, start = self.cross.shape
        return slice(start, start + count)

    def explained(self, white: Array, trend: Array | None = None) -> Array:
        """Return its columns of L times `white`, with given rows for the trend's coefficients."""
        weights = self.system.covariance.weights(white)
        trend = np.zeros((len(self.system.trend_root), white.shape[1])) if trend is None else trend
        return np.vstack([self.feedback @ weights, weights, trend])

    def whitened(self, seen: Array) -> Array:
        """Return the transpose of its columns of L times `seen`."""
        own = seen[self.rows] + self.feedback.T @ seen[: self.rows.start]
        return self.system.covariance.whiten_signal(own)

    def change(self, residuals: Array, trend: Array) -> Array:
        """Return the coefficients that explain residuals, given those of its trend."""
        rest = residuals - self.system.trend @ trend
        return self.explained(self.system.covariance.whiten(rest), trend)

    def gain(self, residuals: Array) -> Array:
        """Return the change of the mean's coefficients for each column of residuals."""
        return self.change(residuals, self.system.trend_mean(residuals))


@dataclass(frozen=True, eq=False)
class History:
    """The coefficients a, L and Z after some batches.

    Attributes:
        batches: The batches in their order.
        mean: a, as a column.
        added: Z.
        earlier: The columns of L for all but the last batch, in a few blocks that each end with
            their last row that is not zero. The last batch keeps its own as a triangular factor.
    """

    batches: tuple[ReadingBatch, ...] = ()
    mean: Array = field(default_factory=lambda: np.empty((0, 1)))
    added: Array = field(default_factory=lambda: np.empty((0, 0)))
    earlier: tuple[Array, ...] = ()

    @property
    def size(self) -> int:
        """The number of representers."""
        return len(self.mean)

    def then(self, system: SensorSystem, means: Means, cross: Array, residual: Array) -> "History":
        """Return the history after one more batch, whose residual is from this one's mean."""
        batch = ReadingBatch(system, means, cross, self.change_of_covariance(cross.T))
        gain = batch.gain(residual[:, None])
        by_trend = batch.change(np.zeros_like(system.trend), system.trend_root)
        added = np.hstack([padded(self.added, len(gain)), by_trend])
        return History(
            (*self.batches, batch), padded(self.mean, len(gain)) + gain, added, self._blocks
        )

    @cached_property
    def _blocks(self) -> tuple[Array, ...]:
        """All of L. Blocks of like width are merged, so there are about log(batches) of them."""
        blocks = [*self.earlier]
        blocks += [last.explained(np.eye(len(last.cross))) for last in self.batches[-1:]]
        while len(blocks) > 1 and 2 * blocks[-1].shape[1] > blocks[-2].shape[1]:
            blocks[-2:] = [np.hstack([padded(blocks[-2], len(blocks[-1])), blocks[-1]])]
        return tuple(blocks)

    def change_of_covariance(self, seen: Array) -> Array:
        """Return (Z Zᵀ − L Lᵀ) times columns."""
        change = self.added @ (self.added.T @ seen)
        for block in self.earlier:
            change[: len(block)] -= block @ (block.T @ seen[: len(block)])
        for last in self.batches[-1:]:
            change -= last.explained(last.whitened(seen))
        return change

    def correction(self, seen: Array, stream: RandomStream) -> Array:
        """Return the coefficients that condition samples of the base law, which read `seen`."""
        coefficients = np.empty((0, seen.shape[1]))
        for number, batch in enumerate(self.batches, start=1):
            signal = seen[batch.rows] + batch.cross @ coefficients
            gain = batch.gain(signal + batch.means.draw_errors(stream.child(number)))
            coefficients = padded(coefficients, len(gain)) - gain
        return coefficients

    def explained(self, columns: slice) -> Array:
        """Return some columns of L, which has one for each reading."""
        parts, first = [], 0
        for block in self.earlier:
            own = slice(max(columns.start - first, 0), max(columns.stop - first, 0))
            parts.append(padded(block[:, own], self.size))
            first += block.shape[1]
        last, wanted = self.batches[-1], np.arange(max(columns.start, first), columns.stop) - first
        units = np.arange(len(last.cross))[:, None] == wanted
        return np.hstack([*parts, last.explained(units.astype(float))])


def padded(coefficients: Array, rows: int) -> Array:
    """Return coefficients with zeros for the representers of later batches."""
    return np.vstack([coefficients, np.zeros((rows - len(coefficients), coefficients.shape[1]))])
