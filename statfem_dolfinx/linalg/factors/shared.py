"""One factorisation for equal matrices, as in several load cases of one structure."""

from dataclasses import replace
from hashlib import blake2b
from weakref import WeakValueDictionary

from mpi4py import MPI

from petsc4py import PETSc

from statfem_dolfinx.linalg.factors.factor import Factor
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse

# The references are weak, so a factor lives no longer than the results that use it.
_IN_USE = WeakValueDictionary[tuple[bytes, ...], Factor]()


def shared_factor(matrix: Sparse, settings: Settings) -> Factor:
    """Return the factor of this very matrix if one is in use, and else a new one. Collective."""
    comm, csr = matrix.rows.comm, matrix.csr
    choices = (replace(settings, near_kernel=None), PETSc.Options(settings.prefix).getAll())
    digest = blake2b(repr((comm.py2f(), choices)).encode(), digest_size=32)
    for array in (csr.indptr, csr.indices, csr.data, settings.near_kernel):
        digest.update(b"" if array is None else array.tobytes())
    key = tuple(comm.allgather(digest.digest()))
    factor = _IN_USE.get(key)
    # The garbage collector may have freed it on some ranks only.
    if not comm.allreduce(factor is not None, op=MPI.LAND) or factor is None:
        factor = _IN_USE[key] = Factor(matrix, settings)
    return factor
