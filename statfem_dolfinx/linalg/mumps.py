"""What is particular to the sparse direct solver MUMPS: its controls and its error codes.

MUMPS is steered by the integers ICNTL(i), and reports in INFOG(i) and RINFOG(i). The numbers are
those of the MUMPS Users' Guide.
"""

import math

from mpi4py import MPI  # noqa: F401  (MPI must start before PETSc)

from petsc4py import PETSc

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Layout

# Values of the status INFOG(1). Pivoting can outgrow the workspace that the analysis foresaw,
# which a larger ICNTL(14) mends.
WORKSPACE_ERRORS = {-8, -9, -11, -14, -15, -17, -20}
_SINGULAR_ERRORS = {-6, -10}
_MEMORY_ERRORS = {-5, -7, -13, -19}
# On several ranks ScaLAPACK factorises the last front. It gives up on a matrix that was declared
# definite if a pivot is not positive, where MUMPS on one rank goes on.
INDEFINITE_LAST_FRONT = -40


class SingularMatrix(ArithmeticError):
    """The matrix has no inverse."""


def is_available() -> bool:
    """Return whether PETSc was built with MUMPS."""
    return PETSc.Sys.hasExternalPackage("mumps")


def require() -> None:
    """Raise an `InputError` that says what to do if PETSc was built without MUMPS."""
    if not is_available():
        raise InputError(
            "This PETSc was built without MUMPS, which statfem_dolfinx factorises with. Use a "
            "PETSc that has it: that of the extra 'fenicsx', of conda-forge or of the "
            "dolfinx/dolfinx Docker image, Spack's petsc+mumps, or one configured with "
            "--download-mumps --download-scalapack. Without it, pass "
            "petsc_options={'pc_type': 'gamg'} to pde_prior and Matern, and use method='sensor'."
        )


def dense_length(rows: Layout) -> float:
    """Return the number of entries above which a row of a square matrix counts as dense."""
    return max(2000.0, 10 * math.sqrt(rows.size))


def options(
    dimension: int, block_size: int, extra: int, scalapack: bool, has_dense_rows: bool = False
) -> dict[str, int]:
    """Choose the controls for a factorisation.

    Args:
        dimension: The dimension of the mesh.
        block_size: The number of consecutive rows that belong to one node.
        extra: The workspace beyond the analysis's estimate, in percent.
        scalapack: Whether the ranks may share the last front. That is quicker, but the front's
            negative pivots are then not counted.
        has_dense_rows: Whether some rows are longer than `dense_length`, as a real space's are.

    Returns:
        The controls as PETSc options.
    """
    controls = {
        # The ordering AMF is found far quicker than METIS's. Only in 3D does its extra fill matter.
        # Dense rows make it quadratic, and QAMD sets them aside.
        7: 5 if dimension == 3 else 6 if has_dense_rows else 2,
        8: 0,  # no scaling, because our matrices come scaled
        13: 0 if scalapack else 1,
        14: extra,
        33: 1,  # keep the determinant
    }
    if block_size > 1:  # order whole blocks, and let no matching split them
        controls |= {6: 0, 12: 1, 15: -block_size}
    return {f"mat_mumps_icntl_{index}": value for index, value in controls.items()}


def status(factor: PETSc.Mat) -> int:
    """Return INFOG(1), or the error for a singular matrix if ICNTL(24) let null pivots pass."""
    code = factor.getMumpsInfog(1)
    has_null_pivots = code >= 0 and factor.getMumpsIcntl(24) and factor.getMumpsInfog(28) > 0
    return min(_SINGULAR_ERRORS) if has_null_pivots else code


def check(status: int, rows: int) -> None:
    """Raise the exception that stands for a factorisation's INFOG(1), if it is negative."""
    if status in _SINGULAR_ERRORS:
        raise SingularMatrix
    if status == INDEFINITE_LAST_FRONT:
        raise SingularMatrix("The matrix is not positive definite to working precision.")
    if status in _MEMORY_ERRORS | WORKSPACE_ERRORS:
        raise MemoryError(
            f"MUMPS ran out of memory on a matrix of {rows} rows. "
            "Use more machines, a coarser mesh, or an iterative solver."
        )
    if status < 0:
        raise RuntimeError(f"MUMPS failed with INFOG(1) = {status}.")


def logdet(factor: PETSc.Mat) -> float:
    """Return log |det| of a factorised matrix, whose determinant is RINFOG(12) · 2^INFOG(34)."""
    return math.log(abs(factor.getMumpsRinfog(12))) + factor.getMumpsInfog(34) * math.log(2)
