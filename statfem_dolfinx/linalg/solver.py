"""One PETSc solver for one matrix at a time: MUMPS, unless the user's options say otherwise.

MUMPS computes A = L D Lᵀ for a symmetric matrix and A = L U for any other (Amestoy, Duff,
L'Excellent and Koster, A fully asynchronous multifrontal solver using distributed dynamic
scheduling). Its *analysis* orders the rows, and depends only on the pattern of nonzeros. That costs
about as much as the numerical work, so it is kept for the next matrix of the same pattern.
"""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg import mumps
from statfem_dolfinx.linalg.layout import Array, Indices, Layout, largest, most_columns
from statfem_dolfinx.linalg.mumps import SingularMatrix
from statfem_dolfinx.linalg.options import temporary_options
from statfem_dolfinx.linalg.sparse import Sparse

__all__ = ["Settings", "SingularMatrix", "Solver"]

_EXTRA_WORKSPACE_PERCENT = (100, 400, 1600, 6400, 25600, 102400)


@dataclass(frozen=True)
class Settings:
    """How to solve with a matrix.

    Attributes:
        structure: Whether it is symmetric positive definite, symmetric, or neither.
        prefix: The PETSc options prefix.
        options: A copy of the user's PETSc options, without the prefix.
        block_size: The number of consecutive rows that belong to one node.
        dimension: The dimension of the mesh, which decides the ordering and the cost.
        near_kernel: For multigrid, vectors that the matrix maps nearly to zero, such as rigid
            motions. The shape is (owned rows, vectors).
    """

    structure: Literal["definite", "symmetric", "general"]
    prefix: str
    options: Mapping[str, Any] = field(default_factory=dict)
    block_size: int = 1
    dimension: int = 2
    near_kernel: Array | None = None

    def __post_init__(self) -> None:
        # A matrix is factorised when first needed, and the user's dict may have changed by then.
        object.__setattr__(self, "options", dict(self.options))

    def option(self, name: str, default: str) -> str:
        """Return the user's choice, from `options` or else from PETSc's database."""
        return str(self.options.get(name, PETSc.Options(self.prefix).getString(name, default)))

    @property
    def is_direct(self) -> bool:
        """Whether the matrix is to be factorised, and not solved by iteration."""
        return self.option("pc_type", "lu") in ("lu", "cholesky")


class Solver:
    """A solver that is set up for one matrix after another. Every method is collective.

    Call `set_up`, or `load_rows` and then `set_up_rows`, before anything else.
    """

    def __init__(self) -> None:
        self._ksp: PETSc.KSP | None = None
        # What the KSP was built for. It serves the next matrix only if all of this is the same.
        self._choices: tuple[Any, ...] = ()
        self._arrays: tuple[Any, ...] = ()
        self._scalapack = True

    def set_up(self, matrix: Sparse, settings: Settings) -> None:
        """Load a square matrix, and factorise it or build its preconditioner."""
        self.load_rows(matrix.rows, *matrix.petsc_arrays(), settings)
        del matrix  # it may be a copy made for this call
        self.set_up_rows()

    def load_rows(
        self, layout: Layout, pointers: Indices, indices: Indices, values: Array, settings: Settings
    ) -> None:
        """Copy a matrix into PETSc, from the CSR arrays that `Sparse.petsc_arrays` gives.

        This is a step of its own so that the caller can free `values` before `set_up_rows`, which
        is when memory peaks.
        """
        self._layout, self._settings, self._is_direct = layout, settings, settings.is_direct
        # In parallel, petsc4py frees dropped objects only when all ranks ask together.
        PETSc.garbage_cleanup(layout.comm)
        options = PETSc.Options(settings.prefix).getAll()
        options |= {name: str(value) for name, value in settings.options.items()}
        shape = (settings.structure, settings.block_size, settings.dimension)
        choices = (settings.prefix, options, shape)
        arrays: tuple[Any, ...] = (pointers, indices, settings.near_kernel)
        same = choices == self._choices and all(map(np.array_equal, arrays, self._arrays))
        self._choices, self._arrays = choices, arrays
        if layout.comm.allreduce(same, op=MPI.LAND):
            self._mat.setValuesCSR(pointers, indices, values)
            self._mat.assemble()
        else:
            self._drop_ksp()
            self._is_dense = largest(layout.comm, np.diff(pointers)) > mumps.dense_length(layout)
            size, csr = ((layout.owned, layout.size),) * 2, (pointers, indices, values)
            self._mat: PETSc.Mat = PETSc.Mat().createAIJ(size, csr=csr, comm=layout.comm)

    def set_up_rows(self) -> None:
        """Factorise the loaded matrix, with the last analysis if that still applies.

        Raises:
            SingularMatrix: If a pivot is zero.
            MemoryError: If MUMPS runs out of memory.
        """
        if self._ksp is not None:
            with self._inner_options():
                self._ksp.getPC().setUp()  # KSP.setUp would put it off until the first solve
            if self._status() >= 0:
                return
        status = self._factorise_afresh()
        if status == mumps.INDEFINITE_LAST_FRONT and self._scalapack:
            self._scalapack = False
            status = self._factorise_afresh()
        if status < 0:
            self._drop_ksp()
        mumps.check(status, self._layout.size)

    def _factorise_afresh(self) -> int:
        """Analyse and factorise, with more workspace until it is enough. Return MUMPS's status."""
        for extra in _EXTRA_WORKSPACE_PERCENT:
            self._drop_ksp()
            shape = (self._settings.dimension, self._settings.block_size)
            controls = mumps.options(*shape, extra, self._scalapack, self._is_dense)
            self._ksp = _new_ksp(self._mat, self._layout, self._settings, controls)
            if (status := self._status()) not in mumps.WORKSPACE_ERRORS:
                break
        return status

    def _drop_ksp(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None

    def _inner_options(self) -> AbstractContextManager[None]:
        """The user's options again: a preconditioner may build its inner solvers at any time."""
        if self._is_direct:
            return nullcontext()
        return temporary_options(self._settings.prefix, {}, self._settings.options)

    def _mumps_factor(self) -> PETSc.Mat | None:
        assert self._ksp is not None
        pc = self._ksp.getPC()
        is_mumps = self._is_direct and pc.getFactorSolverType() == "mumps"
        return pc.getFactorMatrix() if is_mumps else None

    def _status(self) -> int:
        return 0 if (factor := self._mumps_factor()) is None else mumps.status(factor)

    @property
    def negative_pivots(self) -> int:
        """The number of negative eigenvalues, which is that of D in A = L D Lᵀ.

        Only MUMPS's symmetric factorisation in real arithmetic counts them; otherwise this is zero.
        On several ranks the count needs a slower factorisation, without ScaLAPACK. So the first
        use factorises again, and the solver keeps to that way for later matrices.
        """
        assert self._ksp is not None
        is_real = np.dtype(PETSc.ScalarType).kind == "f"
        if not is_real or self._mumps_factor() is None or self._ksp.getPC().getType() != "cholesky":
            return 0
        if self._scalapack and self._layout.comm.size > 1:
            self._scalapack = False
            self._drop_ksp()
            self.set_up_rows()
        return self._ksp.getPC().getFactorMatrix().getMumpsInfog(12)

    @property
    def logdet(self) -> float:
        """The logarithm of the determinant's magnitude."""
        if (factor := self._mumps_factor()) is None:
            raise InputError(
                "method='sparse' needs determinants, which only MUMPS gives. "
                "Use method='sensor', or leave out the PETSc options."
            )
        return mumps.logdet(factor)

    def solve(self, block: Array, transpose: bool) -> Array:
        """Solve A X = B, or Aᵀ X = B, for a block B of shape (owned rows, columns).

        Returns:
            X, in the shape of B and in Fortran order.
        """
        ksp, result = self._ksp, np.zeros(block.shape, PETSc.ScalarType, order="F")
        assert ksp is not None
        transpose = transpose and self._settings.structure == "general"
        # An iterative solver reports on its last column alone, so it gets one at a time.
        width = most_columns(self._layout.size) if self._is_direct else 1
        for start in range(0, block.shape[1], width):
            with (
                self._inner_options(),
                _as_dense(block[:, start : start + width], self._layout) as given,
                _as_dense(result[:, start : start + width], self._layout) as found,
            ):
                (ksp.matSolveTranspose if transpose else ksp.matSolve)(given, found)
            if ksp.getConvergedReason() < 0:
                raise InputError(
                    f"The solver {self._settings.prefix} failed after {ksp.getIterationNumber()} "
                    f"iterations (KSPConvergedReason {ksp.getConvergedReason()}). Check that the "
                    "operator suits the solver, or leave out the PETSc options. If it is singular, "
                    "add Dirichlet conditions or give its nullspace=."
                )
        return np.asfortranarray(result.real)


@contextmanager
def _as_dense(block: Array, layout: Layout) -> Iterator[PETSc.Mat]:
    """Wrap a block as a PETSc matrix, which shares its memory if that is in Fortran order."""
    size = ((layout.owned, layout.size), (PETSc.DECIDE, block.shape[1]))
    entries = np.asfortranarray(block, dtype=PETSc.ScalarType).ravel(order="F")
    mat = PETSc.Mat().createDense(size, array=entries, comm=layout.comm)
    try:
        yield mat
    finally:
        mat.destroy()


def _new_ksp(
    mat: PETSc.Mat, layout: Layout, settings: Settings, controls: Mapping[str, int]
) -> PETSc.KSP:
    """Create a solver and set it up. The controls are for MUMPS, if that is used."""
    is_general = settings.structure == "general"
    if not is_general:
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        mat.setOption(PETSc.Mat.Option.SPD, settings.structure == "definite")
    defaults: dict[str, Any]
    if settings.is_direct:
        if settings.option("pc_factor_mat_solver_type", "mumps") == "mumps":
            mumps.require()
        defaults = {
            "ksp_type": "preonly",
            "pc_type": "lu" if is_general else "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            **controls,
        }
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
        ksp.setErrorIfNotConverged(False)  # failures are reported here, with their likely cause
        ksp.setUp()
        ksp.getPC().setUpOnBlocks()
    return ksp
