"""Distributed sparse matrices that act on NumPy blocks.

For Y = A X, each rank fetches the rows of X that its rows of A touch, and multiplies with SciPy.
PETSc only assembles and factorises: its product with a dense matrix crashes when a rank owns no
rows, as is usual for sensors and Constants.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import overload

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, vstack

from statfem_dolfinx.linalg.layout import Array, Halo, Indices, Layout, send

# From this many rows on, changing a block's memory order costs as much as the product.
_LONG = 20_000


class Sparse:
    """A distributed sparse matrix, which is never changed once it is made.

    Treat every method as collective. `A @ B` is a `Sparse` if B is one. For a block B of shape
    (A.columns.owned, k) it is a block of shape (A.rows.owned, k).

    Attributes:
        csr: This rank's rows, shape (rows.owned, columns.size). The column indices are global and
            sorted, and no zeros are stored.
        rows: The layout of the rows.
        columns: The layout of the vectors that the matrix multiplies.

    Example:
        >>> from mpi4py import MPI
        >>> import numpy as np
        >>> from statfem_dolfinx.linalg.layout import Layout
        >>> from statfem_dolfinx.linalg.sparse import Sparse
        >>> rows = Layout(MPI.COMM_SELF, 2)
        >>> A = Sparse.from_block(np.array([[1.0, 2.0], [0.0, 3.0]]), rows, rows)
        >>> (A.T @ np.ones((2, 1))).tolist()
        [[1.0], [5.0]]
    """

    def __init__(self, csr: csr_array, rows: Layout, columns: Layout):
        # SciPy would otherwise sort in place when it likes, under the plans that are cached here.
        csr.sum_duplicates()
        csr.eliminate_zeros()
        self.csr = csr
        self.rows = rows
        self.columns = columns

    @classmethod
    def from_petsc(cls, mat: PETSc.Mat, rows: Layout, columns: Layout) -> "Sparse":
        """Return a copy of an assembled PETSc matrix."""
        pointers, indices, values = mat.getValuesCSR()
        return cls(
            csr_array((values, indices, pointers), (rows.owned, columns.size)), rows, columns
        )

    @classmethod
    def from_entries(
        cls, i: Indices, j: Indices, values: Array, rows: Layout, columns: Layout
    ) -> "Sparse":
        """Build a matrix from entries at global rows `i` and columns `j`, all of shape (n,).

        Returns:
            The sum of the entries of all ranks. Any rank may give any entry, and repeats add up.
        """
        if rows.comm.size > 1:
            is_elsewhere = (i < rows.start) | (i >= rows.mine.stop)
            if rows.comm.allreduce(int(is_elsewhere.any())):
                i, j, values = send(rows.comm, rows.owner(i), i, j, values)
        small = np.int32 if max(rows.size, columns.size) < 2**31 else np.int64
        places = ((i - rows.start).astype(small, copy=False), j.astype(small, copy=False))
        return cls(csr_array((values, places), (rows.owned, columns.size)), rows, columns)

    @classmethod
    def from_broadcast(
        cls, i: Indices, j: Indices, values: Array, rows: Layout, columns: Layout
    ) -> "Sparse":
        """Return the matrix of `from_entries`, for arrays that broadcast against each other."""
        i, j, values = np.broadcast_arrays(i, j, values)
        used = values != 0
        return cls.from_entries(i[used], j[used], values[used], rows, columns)

    @classmethod
    def from_block(cls, block: Array, rows: Layout, columns: Layout) -> "Sparse":
        """Return the matrix of a few dense columns, given in shape (rows.owned, columns.size)."""
        return cls(csr_array(block), rows, columns)

    @classmethod
    def zero(cls, rows: Layout, columns: Layout) -> "Sparse":
        """Return the matrix with no entries."""
        return cls(csr_array((rows.owned, columns.size)), rows, columns)

    @classmethod
    def diagonal_of(cls, values: Array, layout: Layout) -> "Sparse":
        """Return the diagonal matrix whose owned entries are `values`, of shape (owned,)."""
        return cls._one_a_row(values, layout.indices, layout, layout)

    @classmethod
    def selection(cls, picks: Indices, columns: Layout) -> "Sparse":
        """Build the matrix that brings the global entries `picks` of a vector to this rank.

        Returns:
            Rows of the identity, of which this rank owns one for each of its picks.
        """
        return cls._one_a_row(np.ones(len(picks)), picks, Layout(columns.comm, len(picks)), columns)

    @classmethod
    def _one_a_row(cls, values: Array, j: Indices, rows: Layout, columns: Layout) -> "Sparse":
        small = np.int32 if max(rows.size, columns.size) < 2**31 else np.int64
        parts = (values.copy(), j.astype(small), np.arange(rows.owned + 1, dtype=small))
        return cls(csr_array(parts, (rows.owned, columns.size)), rows, columns)

    @staticmethod
    def sum(terms: Sequence[tuple[float, "Sparse"]]) -> "Sparse":
        """Return Σ weight · matrix, for pairs whose matrices have the same layouts."""
        first, *others = (x.csr if weight == 1 else weight * x.csr for weight, x in terms)
        return Sparse(sum(others, first), terms[0][1].rows, terms[0][1].columns)

    def petsc_arrays(self) -> tuple[Indices, Indices, Array]:
        """Give a square matrix in the form that PETSc takes, with every diagonal entry stored.

        In parallel, PETSc hands MUMPS no part of a symmetric row that lacks its diagonal.

        Returns:
            The CSR row pointers, column indices and values of the owned rows, in PETSc's types.
        """
        csr, rows = self.csr, self.rows
        if (missing := self.diagonal() == 0).any():
            csr = csr + Sparse.diagonal_of(np.where(missing, np.inf, 0.0), rows).csr
            csr.data[csr.data == np.inf] = 0.0
        pointers, indices = (x.astype(PETSc.IntType, copy=False) for x in (csr.indptr, csr.indices))
        return pointers, indices, csr.data.astype(PETSc.ScalarType, copy=False)

    def padded_rows(self) -> tuple[Indices, Array]:
        """Give the owned rows as dense arrays, padded with zeros to the longest on any rank.

        Returns:
            The global columns and the values, both of shape (owned, longest row).
        """
        counts = np.diff(self.csr.indptr)
        slots = np.arange(self.rows.comm.allreduce(int(counts.max(initial=1)), op=MPI.MAX))
        used = slots < counts[:, None]
        # The padding repeats a row's first column, so that it touches nothing new.
        taken = self.csr.indptr[:-1, None] + slots * used
        return np.append(self.csr.indices, 0)[taken], np.append(self.csr.data, 0.0)[taken] * used

    def owned_rows(self, rows: Indices) -> "Sparse":
        """Return the matrix of some rows, given by local index and stay on their ranks."""
        return Sparse(self.csr[rows], Layout(self.rows.comm, len(rows)), self.columns)

    def diagonal(self) -> Array:
        """Return the owned part of the diagonal, of shape (owned,)."""
        return self.csr.diagonal(self.rows.start)

    def scaled(self, left: Array | None = None, right: Array | None = None) -> "Sparse":
        """Return diag(left) · matrix · diag(right), given the owned parts of the two vectors."""
        csr = self.csr.copy()
        if left is not None:
            csr.data = csr.data * np.repeat(left, np.diff(csr.indptr))
        if right is not None:
            csr.data = csr.data * self.columns.fetch(right, csr.indices)
        return Sparse(csr, self.rows, self.columns)

    def decoupled(self, free: Array) -> "Sparse":
        """Cut some unknowns loose from the rest, as a Dirichlet condition does.

        Args:
            free: One for each owned row that is kept and zero for the others, shape (owned,).

        Returns:
            The matrix with the identity in the rows and columns that are not kept.
        """
        identity = Sparse.diagonal_of(1.0 - free, self.rows)
        return Sparse.sum([(1.0, self.scaled(free, free)), (1.0, identity)])

    def __abs__(self) -> "Sparse":
        return Sparse(abs(self.csr), self.rows, self.columns)

    @cached_property
    def T(self) -> "Sparse":
        """The transpose."""
        if self.rows.comm.size == 1:
            return Sparse(self.csr.T.tocsr(), self.columns, self.rows)
        entries = self.csr.tocoo()
        i = entries.row.astype(np.int64) + self.rows.start
        return Sparse.from_entries(entries.col, i, entries.data, self.columns, self.rows)

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self.columns, self.csr.indices)

    @cached_property
    def _local(self) -> csr_array:
        """This rank's rows, with its own columns first and then those that it must fetch.

        It shares the entries of `csr`, so it is only for products, which never sort them.
        """
        parts = (self.csr.data, self._halo.places, self.csr.indptr)
        return csr_array(parts, (self.rows.owned, self._halo.size))

    def local_factors(self, block: Array) -> tuple[csr_array, Array]:
        """Return two local matrices whose product is this rank's rows of the one with a block."""
        if self.rows.comm.size == 1:
            return self.csr, block
        return self._local, np.concatenate([block, *self._halo.exchange(block)])

    @overload
    def __matmul__(self, other: "Sparse") -> "Sparse": ...
    @overload
    def __matmul__(self, other: Array) -> Array: ...
    def __matmul__(self, other: "Sparse | Array") -> "Sparse | Array":
        if self.rows.comm.size == 1:
            if isinstance(other, Sparse):
                return Sparse(self.csr @ other.csr, self.rows, other.columns)
            return _times(self.csr, other, other[:0])
        if isinstance(other, Sparse):
            right = vstack([other.csr, *self._halo.exchange(other.csr)], format="csr")
            return Sparse(self._local @ right, self.rows, other.columns)
        fetched = np.concatenate([other[:0], *self._halo.exchange(other)])
        return _times(self._local, other, fetched)


def _times(csr: csr_array, block: Array, below: Array) -> Array:
    """Multiply by two blocks, one below the other.

    Long columns stay in the Fortran order that the solver needs. SciPy's own product with a block
    would transpose them.
    """
    if max(csr.shape) < _LONG:
        return csr @ (np.concatenate([block, below]) if len(below) else block)
    product = np.empty((csr.shape[0], block.shape[1]), np.result_type(csr.dtype, block), order="F")
    for index in range(block.shape[1]):
        column = block[:, index]
        product[:, index] = csr @ (np.append(column, below[:, index]) if len(below) else column)
    return product
