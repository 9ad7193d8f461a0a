"""SLEPc's Krylov-Schur method for a matrix that is known only by its products."""

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
from petsc4py import PETSc

from statfem_dolfinx.linalg.groups import RankGroups
from statfem_dolfinx.linalg.layout import Array, Layout

type MatrixProduct = Callable[[Array], Array]


def has_slepc() -> bool:
    """Return whether SLEPc is installed. Some builds of DOLFINx come without it."""
    return find_spec("slepc4py") is not None


class _Shell:
    """Our product as a PETSc matrix. A complex vector goes through it as two real columns."""

    def __init__(self, product: MatrixProduct):
        self._product = product
        self.failure: Exception | None = None

    def mult(self, _: PETSc.Mat, given: PETSc.Vec, result: PETSc.Vec) -> None:
        parts = np.array(given.array_r).view(float).reshape(-1, given.array_r.itemsize // 8)
        try:
            found = parts if self.failure else self._product(parts)
        except Exception as error:  # PETSc would bury it under an error of its own
            self.failure, found = error, parts
        result.array[:] = np.ascontiguousarray(found).view(PETSc.ScalarType).ravel()


def krylov_schur(
    product: MatrixProduct,
    own: Layout,
    start: Array,
    count: int,
    residual: float,
    *,
    is_symmetric: bool = True,
) -> tuple[Array, Array]:
    """Find the dominant eigenvalues of a matrix with a real spectrum. Collective.

    One run can miss copies of a repeated eigenvalue.

    Args:
        product: Multiplies a block by the matrix.
        own: The matrix's rows.
        start: The first vector, shape (owned,).
        count: The number of eigenvalues.
        residual: The norm of the residual at which an eigenpair counts as converged.
        is_symmetric: If so, the highest eigenvalues are found. Otherwise those of the largest size
            are, and the residual is relative to each.

    Returns:
        The eigenvalues, shape (count,), and vectors that span their eigenspace, shape (owned, n).
        On a complex build these are the real and the imaginary parts, so they may be dependent.
    """
    from slepc4py import SLEPc

    kinds, which = SLEPc.EPS.ProblemType, SLEPc.EPS.Which
    layout, shell = RankGroups(own, 1).layout, _Shell(product)
    matrix = PETSc.Mat().createPython(((layout.owned, layout.size),) * 2, shell, comm=layout.comm)
    matrix.setUp()
    vector, solver = matrix.createVecRight(), SLEPc.EPS().create(layout.comm)
    imaginary = vector.duplicate()
    try:
        vector.array[:] = start
        solver.setOptionsPrefix("statfem_eigen_")
        solver.setOperators(matrix)
        solver.setProblemType(kinds.HEP if is_symmetric else kinds.NHEP)
        solver.setWhichEigenpairs(which.LARGEST_REAL if is_symmetric else which.LARGEST_MAGNITUDE)
        solver.setDimensions(count, min(2 * count + (30 if is_symmetric else 10), layout.size))
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS if is_symmetric else SLEPc.EPS.Conv.REL)
        solver.setTolerances(residual, 1000)
        solver.setInitialSpace(vector)
        solver.setFromOptions()
        solver.solve()
        if shell.failure:
            raise shell.failure
        if solver.getConverged() < count:
            raise RuntimeError(f"SLEPc found {solver.getConverged()} of {count} eigenvalues.")
        values, vectors = np.empty(count), np.empty((count, layout.owned), PETSc.ScalarType)
        for index in range(count):
            values[index] = solver.getEigenpair(index, vector, imaginary).real
            # Round-off can turn a repeated eigenvalue into a conjugate pair, x + iy and x − iy.
            vectors[index] = vector.array_r + imaginary.array_r
    finally:
        for thing in (solver, vector, imaginary, matrix):
            thing.destroy()
    return values, np.hstack([vectors.real.T, vectors.imag.T][: vectors.itemsize // 8])
