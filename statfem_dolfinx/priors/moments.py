"""Statistics of samples that pass by in blocks, in memory that does not grow with their number.

For n independent samples with central moments m₂ and m₄, the mean has the squared standard error
m₂/(n − 1) and the variance (m₄ − m₂²)/(n − 1). The covariance is kept to a low rank, by a principal
component analysis that is updated with each block.
"""

from typing import NamedTuple

import numpy as np

from statfem_dolfinx.linalg.layout import Array, inner, summed
from statfem_dolfinx.linalg.spectral.eigen import descending, settled
from statfem_dolfinx.spaces.identity import node_keys
from statfem_dolfinx.spaces.space import Space


class RowStatistics(NamedTuple):
    """The samples' mean and standard deviation and the standard error of each, shape (rows,)."""

    mean: Array
    std: Array
    mean_error: Array
    std_error: Array


class Moments:
    """Running sums of the first four powers of each row. It does not need other ranks.

    Args:
        rows: The number of rows.
        replicates: For quasi-random samples, the number of independent sequences that take turns.
            The errors then come from their spread.
    """

    def __init__(self, rows: int, replicates: int = 1):
        self.count = 0
        self._sums = np.zeros((replicates, 4, rows))
        self._shift, self._unit = np.zeros(rows), np.ones(rows)

    def add(self, block: Array) -> None:
        """Add samples, shape (rows, n), where n is a multiple of the number of replicates."""
        if self.count == 0:
            # Centred powers do not cancel, and scaled ones do not overflow.
            self._shift, spread = block.mean(axis=1), np.ptp(block, axis=1)
            self._unit = np.where(spread > 0, spread, 1.0)
        self.count += block.shape[1]
        for replicate, sums in enumerate(self._sums):
            own = block[:, replicate :: len(self._sums)]
            first = (own - self._shift[:, None]) / self._unit[:, None]
            second = first * first
            sums[0] += first.sum(axis=1)
            for power, (left, right) in enumerate(((first, first), (first, second), (second,) * 2)):
                sums[power + 1] += np.einsum("ij,ij->i", left, right)

    def result(self) -> RowStatistics:
        """Return the statistics of all samples so far."""
        count, replicates = self.count, len(self._sums)
        m1, m2, m3, m4 = self._sums.sum(axis=0) / count
        variance = np.maximum(m2 - m1**2, 0.0)
        if replicates == 1:
            fourth = m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4
            spreads = np.array([variance, np.maximum(fourth - variance**2, 0.0)]) / (count - 1)
        else:
            first, second = self._sums[:, :2].transpose(1, 0, 2) * (replicates / count)
            spreads = np.var([first, second - 2 * m1 * first], axis=1, ddof=1) / replicates
        # Adding the variance of the mean removes the bias of the samples' variance.
        std, (mean_error, variance_error) = np.sqrt(variance + spreads[0]), np.sqrt(spreads)
        std_error = np.divide(variance_error, 2 * std, out=np.zeros_like(std), where=std > 0)
        unit = self._unit
        return RowStatistics(
            self._shift + unit * m1, unit * std, unit * mean_error, unit * std_error
        )


class Sketch:
    """The leading principal components of the samples. Every method is collective.

    Args:
        space: The samples' space.
        rank: How many components to keep.
    """

    def __init__(self, space: Space, rank: int):
        self._space, self._rank, self._count = space, rank, 0
        self._root, self._mean = np.empty((space.layout.owned, 0)), np.zeros(space.layout.owned)
        self._units, self._total = np.ones((space.layout.owned, 1)), 0.0
        self._squares = np.empty(0)

    def add(self, block: Array) -> None:
        """Add samples, shape (owned rows, n)."""
        comm, old, new = self._space.comm, self._count, block.shape[1]
        mean = block.mean(axis=1)
        columns = np.column_stack(
            [block - mean[:, None], np.sqrt(old * new / (old + new)) * (mean - self._mean)]
        )
        if old == 0:  # components may be in different units
            components, squares = self._space.row_groups, (columns**2).sum(axis=1)
            sizes = summed(comm, np.bincount(components, squares, self._space.groups) + 0.0)
            self._units = np.sqrt(np.where(sizes > 0, sizes, 1.0))[components, None]
        self._count, self._mean = old + new, self._mean + new / (old + new) * (mean - self._mean)
        columns /= self._units
        self._total += comm.allreduce(float(np.vdot(columns, columns)))
        self._root = np.hstack([self._root, columns])
        if self._root.shape[1] > 2 * self._rank:
            self._compress()

    def _compress(self) -> None:
        comm = self._space.comm
        squares, axes = descending(comm, inner(comm, self._root, self._root))
        kept = min(int((squares > 1e-14 * squares[0]).sum()), self._rank)
        self._root, self._squares = self._root @ axes[:, :kept], squares[:kept]

    def result(self, std: Array) -> tuple[Array, float]:
        """Return a square root R of the covariance, which is R Rᵀ.

        Args:
            std: The standard deviations that the rows of R are scaled to, shape (owned rows,).

        Returns:
            R, shape (owned rows, at most rank), and the share of the variance that the components
            left out had.
        """
        self._compress()
        if len(self._squares) == 0:
            return np.zeros((len(std), 1)), 0.0
        space, count = self._space, len(self._squares)
        root = settled(space.comm, self._squares, self._root, node_keys(space), count)
        sizes = np.linalg.norm(root, axis=1)
        factors = np.divide(std, sizes, out=np.zeros_like(std), where=sizes > 0)
        return factors[:, None] * root, max(1 - float(self._squares.sum()) / self._total, 0.0)
