"""One PETSc solver for one matrix: MUMPS, unless the user's options say otherwise."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.options import temporary_options
from statfem_dolfinx.linalg.sparse import Sparse

# Values of INFOG(1). The first are a workspace that pivoting outgrew: ICNTL(14) mends them.
_WORKSPACE_ERRORS = {-8, -9, -11, -14, -15, -17, -20}
_SINGULAR_ERRORS = {-6, -10}
_MEMORY_ERRORS = {-5, -7, -13, -19}
_EXTRA_WORKSPACE_PERCENT = (100, 400, 1600, 6400, 25600, 102400)


class SingularMatrix(ArithmeticError):
    """The matrix has no inverse."""


@dataclass(frozen=True)
class Settings:
    """How to solve with a matrix.

    Attributes:
        structure: What is known of it.
        prefix: The PETSc options prefix.
        options: The user's PETSc options, without the prefix.
        block_size: How many consecutive rows belong to one node.
        dimension: That of the mesh, for estimates of cost.
        near_kernel: For multigrid, a block of vectors that the matrix nearly annihilates.
    """

    structure: Literal["definite", "symmetric", "general"]
    prefix: str
    options: Mapping[str, Any] = field(default_factory=dict)
    block_size: int = 1
    dimension: int = 2
    near_kernel: Array | None = None

    def option(self, name: str, default: str) -> str:
        """The user's choice, from `options` or else from PETSc's database."""
        return str(self.options.get(name, PETSc.Options(self.prefix).getString(name, default)))

    @property
    def is_direct(self) -> bool:
        """Whether the matrix is to be factorised."""
        return self.option("pc_type", "lu") in ("lu", "cholesky")


class Solver:
    """Call `set_up` before anything else. Everything is collective."""

    def __init__(self) -> None:
        self._ksp: PETSc.KSP | None = None
        self._pattern: tuple[np.ndarray, ...] = ()

    def set_up(self, matrix: Sparse, settings: Settings) -> None:
        """Factorise a matrix. If its pattern is the last one's, the analysis is reused."""
        self.set_up_rows(matrix.rows, *matrix.petsc_arrays(), settings)

    def set_up_rows(
        self, layout: Layout, pointers: Indices, indices: Indices, values: Array, settings: Settings
    ) -> None:
        """The same for a matrix as `Sparse.petsc_arrays` gives it."""
        self._layout = layout
        self._settings, self._is_direct = settings, settings.is_direct
        # In parallel, petsc4py frees dropped objects only when all ranks ask together.
        PETSc.garbage_cleanup(layout.comm)
        same = bool(self._pattern) and all(map(np.array_equal, self._pattern, (pointers, indices)))
        if layout.comm.allreduce(same, op=MPI.LAND) and self._ksp is not None:
            mat = self._ksp.getOperators()[0]
            mat.setValuesCSR(pointers, indices, values)
            mat.assemble()
            self._ksp.getPC().setUp()  # the KSP's own would put it off until the first solve
            if self._status() >= 0:
                return
        self._pattern = ()
        size = ((layout.owned, layout.size),) * 2
        mat = PETSc.Mat().createAIJ(size, csr=(pointers, indices, values), comm=layout.comm)
        for extra in _EXTRA_WORKSPACE_PERCENT:
            if self._ksp is not None:
                self._ksp.destroy()
            self._ksp = _new_ksp(mat, layout, self._settings, extra)
            if (status := self._status()) not in _WORKSPACE_ERRORS:
                break
        if status in _SINGULAR_ERRORS:
            raise SingularMatrix
        if status in _MEMORY_ERRORS | _WORKSPACE_ERRORS:
            raise MemoryError(
                f"MUMPS ran out of memory on a matrix of {layout.size} rows. "
                "Use more machines, a coarser mesh, or an iterative solver."
            )
        if status < 0:
            raise RuntimeError(f"MUMPS failed with INFOG(1) = {status}.")
        self._pattern = (pointers, indices)

    def _mumps(self) -> PETSc.Mat | None:
        assert self._ksp is not None
        pc = self._ksp.getPC()
        is_mumps = self._is_direct and pc.getFactorSolverType() == "mumps"
        return pc.getFactorMatrix() if is_mumps else None

    def _status(self) -> int:
        return 0 if (mumps := self._mumps()) is None else mumps.getMumpsInfog(1)

    @property
    def negative_pivots(self) -> int:
        """A symmetric matrix's negative eigenvalues, as far as MUMPS counts them.

        It counts none in complex arithmetic, and on several ranks none in the last front.
        """
        mumps = None if self._settings.structure == "general" else self._mumps()
        return 0 if mumps is None else mumps.getMumpsInfog(12)

    @property
    def logdet(self) -> float:
        """log |det|."""
        if (mumps := self._mumps()) is None:
            raise InputError(
                "method='sparse' needs determinants, which only MUMPS gives. "
                "Use method='sensor', or leave out the PETSc options."
            )
        return math.log(abs(mumps.getMumpsRinfog(12))) + mumps.getMumpsInfog(34) * math.log(2)

    def solve(self, block: Array, transpose: bool) -> Array:
        """The inverse, or its transpose, times a block."""
        ksp, result = self._ksp, np.zeros(block.shape, PETSc.ScalarType, order="F")
        assert ksp is not None
        transpose = transpose and self._settings.structure == "general"
        # An iterative solver reports on its last column alone, so it gets one at a time.
        width = max(block.shape[1], 1) if self._is_direct else 1
        for start in range(0, block.shape[1], width):
            with (
                _as_dense(block[:, start : start + width], self._layout) as given,
                _as_dense(result[:, start : start + width], self._layout) as found,
            ):
                (ksp.matSolveTranspose if transpose else ksp.matSolve)(given, found)
            if ksp.getConvergedReason() < 0:
                raise InputError(
                    f"The solver {self._settings.prefix} failed after {ksp.getIterationNumber()} "
                    f"iterations (KSPConvergedReason {ksp.getConvergedReason()}). Check that the "
                    "operator is not singular and suits the solver, or leave out the PETSc options."
                )
        return np.asfortranarray(result.real)


@contextmanager
def _as_dense(block: Array, layout: Layout) -> Iterator[PETSc.Mat]:
    """A block as a PETSc matrix, which shares its memory if that is in Fortran order."""
    size = ((layout.owned, layout.size), (PETSc.DECIDE, block.shape[1]))
    entries = np.asfortranarray(block, dtype=PETSc.ScalarType).ravel(order="F")
    mat = PETSc.Mat().createDense(size, array=entries, comm=layout.comm)
    try:
        yield mat
    finally:
        mat.destroy()


def _new_ksp(mat: PETSc.Mat, layout: Layout, settings: Settings, extra: int) -> PETSc.KSP:
    is_general = settings.structure == "general"
    if not is_general:
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        mat.setOption(PETSc.Mat.Option.SPD, settings.structure == "definite")
    if settings.is_direct:
        controls = {
            # AMF's analysis is far quicker than METIS's; only in 3D does its extra fill tell.
            7: 5 if settings.dimension == 3 else 2,
            8: 0,  # our matrices come scaled
            14: extra,
            33: 1,  # keep the determinant
        }
        if settings.block_size > 1:  # order the blocks as they are, with no matching
            controls |= {6: 0, 12: 1, 15: -settings.block_size}
        defaults: dict[str, Any] = {f"mat_mumps_icntl_{i}": x for i, x in controls.items()}
        defaults["ksp_type"], defaults["pc_type"] = "preonly", "lu" if is_general else "cholesky"
        defaults["pc_factor_mat_solver_type"] = "mumps"
    else:
        defaults = {"ksp_type": "gmres" if is_general else "cg", "ksp_rtol": 1e-10, "ksp_atol": 0.0}
        mat.setBlockSize(settings.block_size)
        if settings.near_kernel is not None:
            vectors = [
                PETSc.Vec().createWithArray(
                    x.astype(PETSc.ScalarType), (layout.owned, layout.size), comm=layout.comm
                )
                for x in settings.near_kernel.T
            ]
            mat.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=layout.comm))
    ksp = PETSc.KSP().create(layout.comm)
    ksp.setOptionsPrefix(settings.prefix)
    ksp.setOperators(mat)
    with temporary_options(settings.prefix, defaults, settings.options):
        ksp.setFromOptions()
        ksp.setUp()
        ksp.getPC().setUpOnBlocks()
    return ksp
