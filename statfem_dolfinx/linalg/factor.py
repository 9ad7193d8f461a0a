"""Factorisations by MUMPS."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Literal

import numpy as np
from petsc4py import PETSc

from statfem_dolfinx.linalg.layout import Array, Layout, chunks
from statfem_dolfinx.linalg.sparse import Sparse

type Structure = Literal["definite", "symmetric", "general"]

# INFOG(1) values for a workspace that pivoting outgrew; a larger ICNTL(14) mends them.
_WORKSPACE_ERRORS = {-8, -9, -11, -14, -15, -17, -20}
_SINGULAR_ERRORS = {-6, -10}
_MEMORY_ERRORS = {-5, -7, -13, -19}
_EXTRA_WORKSPACE_PERCENT = (50, 200, 800, 3200, 12800)


class SingularMatrix(ArithmeticError):
    """The matrix has no inverse."""


class Factor:
    """A matrix that is factorised when first needed. Everything here is collective.

    Args:
        matrix: A square matrix.
        structure: What is known of it.
        prefix: The PETSc options prefix.
        block_size: How many consecutive rows the ordering should keep together.
    """

    def __init__(self, matrix: Sparse, structure: Structure, prefix: str, block_size: int = 1):
        self.matrix = matrix
        self.layout = matrix.rows
        self.structure = structure
        self._prefix, self._block_size = prefix, block_size

    @cached_property
    def _ksp(self) -> PETSc.KSP:
        # In parallel, petsc4py frees dropped objects only when all ranks ask together.
        PETSc.garbage_cleanup(self.layout.comm)
        mat = self.matrix.to_petsc()
        for extra in _EXTRA_WORKSPACE_PERCENT:
            ksp = _factorise(mat, self.structure, self._prefix, self._block_size, extra)
            status = ksp.getPC().getFactorMatrix().getMumpsInfog(1)
            if status >= 0:
                return ksp
            ksp.destroy()
            if status not in _WORKSPACE_ERRORS:
                break
        if status in _SINGULAR_ERRORS:
            raise SingularMatrix
        if status in _MEMORY_ERRORS:
            raise MemoryError(
                f"MUMPS ran out of memory on a matrix of {self.layout.size} rows. "
                "Use more machines or a coarser mesh."
            )
        raise RuntimeError(f"MUMPS failed with INFOG(1) = {status}.")

    @property
    def logdet(self) -> float:
        """log |det|."""
        mumps = self._ksp.getPC().getFactorMatrix()
        mantissa, exponent = mumps.getMumpsRinfog(12), mumps.getMumpsInfog(34)
        return math.log(abs(mantissa)) + exponent * math.log(2)

    def solve(self, block: Array, *, transpose: bool = False) -> Array:
        """The inverse, or its transpose, times a block."""
        transpose = transpose and self.structure == "general"
        solve = self._ksp.matSolveTranspose if transpose else self._ksp.matSolve
        result = np.zeros(block.shape, order="F")
        for columns in chunks(block.shape[1], self.layout.size):
            with (
                _as_dense(block[:, columns], self.layout) as given,
                _as_dense(result[:, columns], self.layout) as found,
            ):
                solve(given, found)
        return result


@contextmanager
def _as_dense(block: Array, layout: Layout) -> Iterator[PETSc.Mat]:
    """A block as a PETSc matrix, which shares its memory if that is in Fortran order."""
    size = ((layout.owned, layout.size), (PETSc.DECIDE, block.shape[1]))
    entries = np.asfortranarray(block, dtype=float).ravel(order="F")
    mat = PETSc.Mat().createDense(size, array=entries, comm=layout.comm)
    try:
        yield mat
    finally:
        mat.destroy()


def _factorise(
    mat: PETSc.Mat, structure: Structure, prefix: str, block_size: int, extra: int
) -> PETSc.KSP:
    if structure != "general":
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        mat.setOption(PETSc.Mat.Option.SPD, structure == "definite")
    controls = {
        7: 2,  # AMF: its analysis is much quicker than METIS's, for a little more fill
        14: extra,
        33: 1,  # keep the determinant
    }
    if block_size > 1:
        controls |= {6: 0, 12: 1, 15: -block_size}  # order the blocks as they are, with no matching
    options = PETSc.Options(prefix)
    # Through the database, where the user's own choices take precedence.
    ours = {f"mat_mumps_icntl_{index}": value for index, value in controls.items()}
    ours = {name: value for name, value in ours.items() if not options.hasName(name)}
    ksp = PETSc.KSP().create(mat.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(mat)
    ksp.setType("preonly")
    ksp.getPC().setType("lu" if structure == "general" else "cholesky")
    ksp.getPC().setFactorSolverType("mumps")
    try:
        for name, value in ours.items():
            options[name] = value
        ksp.setUp()
    finally:
        for name in ours:
            del options[name]
    return ksp
