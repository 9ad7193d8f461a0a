"""Dense matrices of a few columns, such as modes, that can stand in for sparse ones.

For a matrix Φ with few columns, Φ x needs all of the short vector x on each rank, and Φᵀ y is a sum
over the ranks. Both are dense products by BLAS, which are far quicker than sparse ones.
"""

from functools import cached_property
from typing import Any

from scipy.sparse import csr_array

from statfem_dolfinx.linalg.layout import Array, Layout, inner
from statfem_dolfinx.linalg.sparse import Sparse


class Tall(Sparse):
    """A dense matrix with the methods of a `Sparse`, all of which are collective.

    Attributes:
        block: This rank's rows, shape (rows.owned, columns.size).
    """

    def __init__(self, block: Array, rows: Layout, columns: Layout):
        self.block, self.rows, self.columns = block, rows, columns

    @cached_property
    def csr(self) -> csr_array:
        return csr_array(self.block)

    @cached_property
    def T(self) -> Sparse:
        return _Wide(self.block, self.columns, self.rows)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Sparse):
            return super().__matmul__(other)
        return self.block @ self.columns.gather(other)

    def __rmatmul__(self, other: Sparse) -> "Tall":
        return Tall(other @ self.block, other.rows, self.columns)


class _Wide(Sparse):
    """The transpose of a `Tall`, which shares its block."""

    def __init__(self, block: Array, rows: Layout, columns: Layout):
        self._block, self.rows, self.columns = block, rows, columns

    @cached_property
    def csr(self) -> csr_array:
        return Sparse.from_block(self._block, self.columns, self.rows).T.csr

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Sparse):
            return super().__matmul__(other)
        return inner(self.rows.comm, self._block, other)[self.rows.mine]
