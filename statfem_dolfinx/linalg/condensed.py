"""Solving with a symmetric matrix through the Schur complement of a diagonal block."""

import numpy as np

from statfem_dolfinx.linalg.factor import Analysis, Factor
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse


class CondensedFactor:
    """Like a `Factor` of [[K, Bᵀ], [B, D]] with D diagonal, through K − Bᵀ D⁻¹ B. Collective.

    If that is definite, it factorises in two thirds of the time. It also squares the condition
    number of B, so solutions need refining against `matrix`.

    Args:
        matrix: The whole matrix.
        diagonal_rows: The owned rows of D.
        settings: For the Schur complement.
        analysis: The series that it belongs to.
    """

    def __init__(
        self, matrix: Sparse, diagonal_rows: Indices, settings: Settings, analysis: Analysis
    ):
        self.matrix, layout = matrix, matrix.rows
        self._gone = diagonal_rows
        self._kept = np.delete(np.arange(layout.owned), diagonal_rows)
        keep = Sparse.selection(self._kept + layout.start, layout)
        columns = matrix @ keep.T
        self._pivots = matrix.diagonal()[diagonal_rows, None]
        self._coupling = columns.owned_rows(diagonal_rows)
        update = self._coupling.T @ self._coupling.scaled(left=1 / self._pivots[:, 0])
        schur = Sparse(columns.csr[self._kept] - update.csr, keep.rows, keep.rows)
        self._factor = Factor(schur, settings, analysis, many_columns=False)

    @property
    def logdet(self) -> float:
        """log |det|."""
        own = float(np.log(np.abs(self._pivots)).sum())
        return self._factor.logdet + self.matrix.rows.comm.allreduce(own)

    def solve(self, block: Array) -> Array:
        """The inverse times a block."""
        result, scaled = np.empty(block.shape), block[self._gone] / self._pivots
        result[self._kept] = kept = self._factor.solve(
            block[self._kept] - self._coupling.T @ scaled
        )
        result[self._gone] = scaled - (self._coupling @ kept) / self._pivots
        return result
