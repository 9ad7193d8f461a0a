"""Many systems of one sparsity pattern, as the samples of a random coefficient give.

Each solution is xₖ = D (D Aₖ D)⁻¹ D bₖ, with one diagonal scaling D for all k (see
`scaled_inverse`). Each group of ranks takes a matrix of its own, and orders the pattern only once.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from statfem_dolfinx.errors import failing_together
from statfem_dolfinx.linalg.factors.factor import group_count_for
from statfem_dolfinx.linalg.groups import RankGroups
from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.solver import Settings, SingularMatrix, Solver


class Batch:
    """Solves a few systems side by side, one in each group of ranks. Every call is collective.

    Args:
        layout: The rows.
        pointers: The CSR row pointers of the owned rows, shape (owned + 1,).
        indices: Their global column indices, which include the diagonal, shape (nonzeros,).
        scaling: The diagonal of D, shape (owned,). It is zero in rows that take no part.
        settings: How to solve.

    Attributes:
        width: The most systems that one call can solve.
        negative_pivots: The number of negative eigenvalues of each matrix of the last call, as
            `Solver.negative_pivots` counts them.
    """

    def __init__(
        self,
        layout: Layout,
        pointers: Indices,
        indices: Indices,
        scaling: Array,
        settings: Settings,
    ):
        self._comm, self._scaling = layout.comm, scaling[:, None]
        self.width = group_count_for(layout, settings)
        self._rows = RankGroups(layout, self.width)
        rows = np.repeat(np.arange(layout.owned), np.diff(pointers))
        weights = scaling[rows] * layout.fetch(scaling, indices)
        is_identity = (rows + layout.start == indices) & (weights == 0)
        self._kept = np.flatnonzero((weights != 0) | is_identity)
        self._weights, self._ones = weights[self._kept], np.flatnonzero(is_identity[self._kept])
        self._entries = RankGroups(Layout(layout.comm, len(self._kept)), self.width)
        counts = self._rows.joined(np.bincount(rows[self._kept], minlength=layout.owned))
        self._pointers, self._indices = [
            x.astype(PETSc.IntType)
            for x in (np.append(0, np.cumsum(counts)), self._entries.joined(indices[self._kept]))
        ]
        self._solver, self._settings = Solver(), settings
        self.negative_pivots = np.zeros(0, dtype=int)

    def _scaled(self, entries: Sequence[Array]) -> Array:
        """The entries of each D Aₖ D as a column, with the identity in rows that take no part."""
        values = np.empty((len(self._kept), len(entries)), order="F")
        for column, given in zip(values.T, entries, strict=True):
            np.multiply(given.take(self._kept), self._weights, out=column)
        values[self._ones] = 1.0
        return values

    def solve(self, entries: Sequence[Array], loads: Array) -> Array:
        """Solve up to `width` systems.

        Args:
            entries: For each matrix, its values in the order of `indices`, shape (nonzeros,).
            loads: The right-hand sides, shape (owned, matrices, columns for each).

        Returns:
            The solutions, in the shape of `loads`. They are NaN for a matrix that is singular or
            whose system is not finite.
        """
        count = loads.shape[1]
        values = self._entries.share(self._scaled(entries))
        own = np.hstack([self._rows.share(self._scaling * x) for x in loads.transpose(2, 0, 1)])
        layout = self._rows.layout
        solution, pivots = np.full(own.shape, np.nan, order="F"), np.zeros(count, dtype=int)
        is_finite = np.isfinite(values).all() and np.isfinite(own).all()
        with failing_together(self._comm):  # a group's ranks fail alike
            if own.shape[1] and all(layout.comm.allgather(is_finite)):
                try:
                    values = values[:, 0].astype(PETSc.ScalarType, copy=False)
                    self._solver.load_rows(
                        layout, self._pointers, self._indices, values, self._settings
                    )
                    del values
                    self._solver.set_up_rows()
                    solution = self._solver.solve(own, False)
                    pivots[self._comm.rank % self.width] = self._solver.negative_pivots
                except SingularMatrix:
                    pass
        self.negative_pivots = np.max(self._comm.allgather(pivots), axis=0)
        shares = (solution[:, k : k + 1] for k in range(loads.shape[2]))  # or none, if it is idle
        return np.dstack([self._scaling * self._rows.collect(x, count) for x in shares])
