"""One factorisation for equal matrices, as in several load cases of one structure.

The matrices come scaled. So a new value of a uniform modulus, which `infer` tries again and again,
gives the same matrix to round-off.
"""

from dataclasses import replace
from weakref import WeakValueDictionary

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from statfem_dolfinx.linalg.factors.factor import Factor
from statfem_dolfinx.linalg.layout import largest
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import scramble, uniform

# The references are weak, so a factor lives no longer than the results that use it.
_IN_USE = WeakValueDictionary[tuple[str, ...], Factor]()
# Of the largest entry, the most by which assembly alone makes two equal matrices differ.
ROUND_OFF = 1e-14


def shared_factor(matrix: Sparse, settings: Settings) -> Factor:
    """Return the factor of an equal matrix if one is in use, and else a new one. Collective."""
    comm = matrix.rows.comm
    choices = (replace(settings, near_kernel=None), PETSc.Options(settings.prefix).getAll())
    # A weighted sum of the entries, to fewer digits than round-off reaches, finds the candidate.
    weights = uniform(scramble(matrix.rows.indices))[:, None]
    total = float(np.vdot(weights, matrix @ weights))
    key = tuple(comm.allgather(f"{comm.py2f()} {choices} {matrix.rows.owned} {total:.6e}"))
    factor = _IN_USE.get(key)
    # The garbage collector may have freed it on some ranks only.
    is_alive = comm.allreduce(factor is not None, op=MPI.LAND)
    if not is_alive or factor is None or not _is_equal(factor, matrix):
        factor = _IN_USE[key] = Factor(matrix, settings)
    return factor


def _is_equal(factor: Factor, matrix: Sparse) -> bool:
    """Say whether a factor's matrix is this one: to round-off if symmetric, and else exactly.

    Scaling does not remove the units from a coupling that goes one way, so a tiny one may matter.
    """
    comm, share = matrix.rows.comm, ROUND_OFF * (factor.settings.structure != "general")
    difference = largest(comm, (factor.matrix.csr - matrix.csr).data)
    return difference <= share * largest(comm, matrix.csr.data)
