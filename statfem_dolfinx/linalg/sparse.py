"""Distributed sparse matrices that act on NumPy blocks.

PETSc assembles and factorises, but products are SciPy's on each rank's rows: PETSc's product with
a dense matrix crashes when a rank owns no rows, as is usual for sensors and Constants.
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
    """A distributed sparse matrix that is never changed. Everything here is collective.

    Attributes:
        csr: This rank's rows, with sorted global column indices and no stored zeros.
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
        """A copy of an assembled matrix."""
        pointers, indices, values = mat.getValuesCSR()
        return cls(
            csr_array((values, indices, pointers), (rows.owned, columns.size)), rows, columns
        )

    @classmethod
    def from_entries(
        cls, i: Indices, j: Indices, values: Array, rows: Layout, columns: Layout
    ) -> "Sparse":
        """From entries at global indices, which any rank may give. Repeats add up."""
        if rows.comm.size > 1:
            i, j, values = send(rows.comm, rows.owner(i), i, j, values)
        small = np.int32 if max(rows.size, columns.size) < 2**31 else np.int64
        places = ((i - rows.start).astype(small, copy=False), j.astype(small, copy=False))
        return cls(csr_array((values, places), (rows.owned, columns.size)), rows, columns)

    @classmethod
    def from_broadcast(
        cls, i: Indices, j: Indices, values: Array, rows: Layout, columns: Layout
    ) -> "Sparse":
        """`from_entries` for arrays that broadcast against each other."""
        i, j, values = np.broadcast_arrays(i, j, values)
        used = values != 0
        return cls.from_entries(i[used], j[used], values[used], rows, columns)

    @classmethod
    def from_block(cls, block: Array, rows: Layout, columns: Layout) -> "Sparse":
        """From a few dense columns."""
        return cls(csr_array(block), rows, columns)

    @classmethod
    def zero(cls, rows: Layout, columns: Layout) -> "Sparse":
        """The matrix with no entries."""
        return cls(csr_array((rows.owned, columns.size)), rows, columns)

    @classmethod
    def diagonal_of(cls, values: Array, layout: Layout) -> "Sparse":
        """The diagonal matrix with these owned entries."""
        return cls._one_a_row(values, layout.indices, layout, layout)

    @classmethod
    def selection(cls, picks: Indices, columns: Layout) -> "Sparse":
        """The matrix that brings the global entries `picks` of a vector to this rank."""
        return cls._one_a_row(np.ones(len(picks)), picks, Layout(columns.comm, len(picks)), columns)

    @classmethod
    def _one_a_row(cls, values: Array, j: Indices, rows: Layout, columns: Layout) -> "Sparse":
        small = np.int32 if max(rows.size, columns.size) < 2**31 else np.int64
        parts = (values.copy(), j.astype(small), np.arange(rows.owned + 1, dtype=small))
        return cls(csr_array(parts, (rows.owned, columns.size)), rows, columns)

    @staticmethod
    def sum(terms: Sequence[tuple[float, "Sparse"]]) -> "Sparse":
        """The sum of weight times matrix."""
        first, *others = (x.csr if weight == 1 else weight * x.csr for weight, x in terms)
        return Sparse(sum(others, first), terms[0][1].rows, terms[0][1].columns)

    def petsc_arrays(self) -> tuple[Indices, Indices, Array]:
        """The CSR arrays of a square matrix for PETSc, with every diagonal entry stored.

        In parallel, PETSc hands MUMPS no part of a symmetric row that lacks its diagonal.
        """
        csr, rows = self.csr, self.rows
        if (missing := self.diagonal() == 0).any():
            csr = csr + Sparse.diagonal_of(np.where(missing, np.inf, 0.0), rows).csr
            csr.data[csr.data == np.inf] = 0.0
        pointers, indices = (x.astype(PETSc.IntType, copy=False) for x in (csr.indptr, csr.indices))
        return pointers, indices, csr.data.astype(PETSc.ScalarType, copy=False)

    def padded_rows(self) -> tuple[Indices, Array]:
        """The columns and values of each owned row, padded to one width with zeros."""
        counts = np.diff(self.csr.indptr)
        slots = np.arange(self.rows.comm.allreduce(int(counts.max(initial=1)), op=MPI.MAX))
        used = slots < counts[:, None]
        # The padding repeats a row's first column, so that it touches nothing new.
        taken = self.csr.indptr[:-1, None] + slots * used
        return np.append(self.csr.indices, 0)[taken], np.append(self.csr.data, 0.0)[taken] * used

    def owned_rows(self, rows: Indices) -> "Sparse":
        """The matrix of some rows, which stay on their ranks."""
        return Sparse(self.csr[rows], Layout(self.rows.comm, len(rows)), self.columns)

    def diagonal(self) -> Array:
        """The owned part of the diagonal."""
        return self.csr.diagonal(self.rows.start)

    def scaled(self, left: Array | None = None, right: Array | None = None) -> "Sparse":
        """diag(left) · matrix · diag(right)."""
        csr = self.csr.copy()
        if left is not None:
            csr.data = csr.data * np.repeat(left, np.diff(csr.indptr))
        if right is not None:
            csr.data = csr.data * self.columns.fetch(right, csr.indices)
        return Sparse(csr, self.rows, self.columns)

    def decoupled(self, free: Array) -> "Sparse":
        """The matrix with the identity in the rows and columns where `free` is zero."""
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

    def _local(self) -> csr_array:
        """This rank's rows, with its own columns first and then those that it must fetch."""
        parts = (self.csr.data, self._halo.places, self.csr.indptr)
        return csr_array(parts, (self.rows.owned, self._halo.size), copy=True)

    @cached_property
    def _split(self) -> tuple[csr_array, Indices, csr_array]:
        """The part on this rank's own columns, and the few rows and entries on the others'."""
        local, owned = self._local(), self.columns.owned
        outer = local[:, owned:]
        touched = np.flatnonzero(np.diff(outer.indptr))
        return local[:, :owned], touched, outer[touched]

    @overload
    def __matmul__(self, other: "Sparse") -> "Sparse": ...
    @overload
    def __matmul__(self, other: Array) -> Array: ...
    def __matmul__(self, other: "Sparse | Array") -> "Sparse | Array":
        if self.rows.comm.size == 1:
            if isinstance(other, Sparse):
                return Sparse(self.csr @ other.csr, self.rows, other.columns)
            return _times(self.csr, other)
        if isinstance(other, Sparse):
            right = vstack([other.csr, *self._halo.exchange(other.csr)], format="csr")
            return Sparse(self._local() @ right, self.rows, other.columns)
        own, touched, outer = self._split
        product = _times(own, other)
        product[touched] += outer @ np.concatenate([other[:0], *self._halo.exchange(other)])
        return product


def _times(csr: csr_array, block: Array) -> Array:
    """Long columns stay in the Fortran order that the solver needs; SciPy would transpose them."""
    if max(csr.shape) < _LONG:
        return csr @ block
    product = np.empty((csr.shape[0], block.shape[1]), np.result_type(csr.dtype, block), order="F")
    for index in range(block.shape[1]):
        product[:, index] = csr @ block[:, index]
    return product
