"""Static condensation: solving a symmetric system through a Schur complement.

If D is diagonal, the Schur complement S = K − Bᵀ D⁻¹ B is sparse, and

    [K  Bᵀ] [x]   [f]
    [B  D ] [y] = [g]    gives    x = S⁻¹ (f − Bᵀ D⁻¹ g),    y = D⁻¹ (g − B x).

The determinant is det D · det S (Golub and Van Loan, Matrix computations, on block LU).
"""

import numpy as np

from statfem_dolfinx.linalg.factors.factor import Analysis, Factor
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse


class CondensedFactor:
    """A stand-in for the `Factor` of the whole matrix, which factorises only S. Collective.

    If S is definite, that takes two thirds of the time. But forming S squares the condition number
    of B, so solutions need iterative refinement against `matrix`.

    Args:
        matrix: The whole matrix.
        diagonal_rows: The local indices of the owned rows of D.
        settings: How to solve with S.
        analysis: The series of factors that S belongs to.
    """

    def __init__(
        self, matrix: Sparse, diagonal_rows: Indices, settings: Settings, analysis: Analysis
    ):
        self.matrix, layout = matrix, matrix.rows
        self._condensed = diagonal_rows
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
        """The logarithm of the magnitude of the whole matrix's determinant."""
        own = float(np.log(np.abs(self._pivots)).sum())
        return self._factor.logdet + self.matrix.rows.comm.allreduce(own)

    def solve(self, block: Array) -> Array:
        """Solve with the whole matrix, for right-hand sides of shape (owned, k).

        Returns:
            The solutions, in the same shape.
        """
        result, scaled = np.empty(block.shape), block[self._condensed] / self._pivots
        result[self._kept] = kept = self._factor.solve(
            block[self._kept] - self._coupling.T @ scaled
        )
        result[self._condensed] = scaled - (self._coupling @ kept) / self._pivots
        return result
