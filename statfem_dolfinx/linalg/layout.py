"""How the rows of vectors and matrices are shared among ranks.

A *block* is an array of shape (rows owned by this rank, columns): several distributed vectors.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from statfem_dolfinx.linalg.messages import allgather, alltoall

type Array = NDArray[Any]  # of floats
type Indices = NDArray[np.integer]

# Block solves gain little beyond this many columns, and memory grows with them.
CHUNK_COLUMNS = 32
CHUNK_ENTRIES = 2**20
# The most groups of ranks that share out the columns of a solve.
MAX_GROUPS = 16
# PETSc indexes all rows times all columns of a block solve with one 32-bit integer.
_MOST_BLOCK_ENTRIES = 2**31 - 1


class Layout:
    """Consecutive ranges of rows, one for each rank. Construction and methods are collective.

    Args:
        comm: The ranks.
        owned: The number of rows on this rank.
        locate: Returns a position in space for each owned row, shape (owned, 3).
    """

    def __init__(self, comm: MPI.Comm, owned: int, locate: Callable[[], Array] | None = None):
        self.comm = comm
        self.owned = owned
        self.counts = np.array(comm.allgather(owned))
        self.offsets = np.concatenate([[0], np.cumsum(self.counts)])
        self.start = int(self.offsets[comm.rank])
        self.size = int(self.offsets[-1])
        self.mine = slice(self.start, self.start + owned)
        self._locate = locate

    @classmethod
    def even(cls, comm: MPI.Comm, size: int) -> "Layout":
        """`size` rows in nearly equal shares."""
        return cls(comm, size // comm.size + (comm.rank < size % comm.size))

    @cached_property
    def points(self) -> Array | None:
        """Where the owned rows lie, if they lie anywhere."""
        return None if self._locate is None else self._locate()

    @property
    def indices(self) -> Indices:
        """The global indices of the owned rows."""
        return np.arange(self.start, self.start + self.owned)

    def owner(self, rows: Indices) -> Indices:
        """The rank that owns each global row."""
        return np.searchsorted(self.offsets, rows, side="right") - 1

    def gather[T: np.generic](self, block: NDArray[T]) -> NDArray[T]:
        """All rows, on every rank. For sensors and constants, never for nodes."""
        return block if self.comm.size == 1 else np.concatenate(allgather(self.comm, block))

    def fetch[T: np.generic](self, values: NDArray[T], rows: Indices) -> NDArray[T]:
        """The entries of a distributed array at any global rows."""
        if self.comm.size == 1:
            return values[rows]
        halo = Halo(self, rows)
        return np.concatenate([values, *halo.exchange(values)])[halo.places]

    def unit_columns(self, columns: slice) -> Array:
        """Some columns of the identity, as a block."""
        return (self.indices[:, None] == np.arange(self.size)[columns]).astype(float)


class Halo:
    """A plan to fetch, again and again, those of some global rows that other ranks own.

    Attributes:
        places: Where each of those rows is among the owned rows followed by the fetched ones.
        size: The number of owned and fetched rows.
    """

    def __init__(self, layout: Layout, rows: Indices):
        self._comm = layout.comm
        self.places = rows - layout.start
        remote = (self.places < 0) | (self.places >= layout.owned)
        wanted, back = np.unique(rows[remote], return_inverse=True)
        self.places[remote] = layout.owned + back
        self.size = layout.owned + len(wanted)
        asked = alltoall(self._comm, np.split(wanted, wanted.searchsorted(layout.offsets[1:-1])))
        self._asked = [request - layout.start for request in asked]

    def exchange(self, owned: Any) -> list[Any]:
        """The fetched rows of a dense or sparse array, from each rank that has any."""
        parcels = [owned[request] if len(request) else None for request in self._asked]
        return [parcel for parcel in alltoall(self._comm, parcels) if parcel is not None]


def inner(comm: MPI.Comm, left: Array, right: Array) -> Array:
    """leftᵀ right for two blocks, on every rank."""
    return summed(comm, left.T @ right)


def summed(comm: MPI.Comm, array: Array) -> Array:
    """The sum of an array over the ranks, on every rank."""
    total = np.array(array, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def largest(comm: MPI.Comm, array: Array) -> float:
    """The largest magnitude in a distributed array."""
    return comm.allreduce(float(np.abs(array).max(initial=0.0)), op=MPI.MAX)


def send(comm: MPI.Comm, ranks: Indices, *arrays: NDArray) -> list[NDArray]:
    """Send row i of each array to `ranks[i]`, and return the rows that arrive."""
    if comm.size == 1:
        return list(arrays)
    stays = ranks == comm.rank
    leaving = np.flatnonzero(~stays)
    leaving = leaving[np.argsort(ranks[leaving], kind="stable")]
    parcels = np.split(leaving, np.searchsorted(ranks[leaving], np.arange(1, comm.size)))
    arrived = alltoall(comm, [[array[parcel] for array in arrays] for parcel in parcels])
    return [
        np.concatenate([array[stays], *(parcel[i] for parcel in arrived)])
        for i, array in enumerate(arrays)
    ]


def most_columns(rows: int) -> int:
    """Return the most columns that PETSc can solve for at once, with this many global rows."""
    return max(_MOST_BLOCK_ENTRIES // max(rows, 1), 1)


def chunks(columns: int, rows: int, comm: MPI.Comm) -> Iterator[slice]:
    """Split columns so that a block of `rows` global rows stays small on each rank."""
    width = max(CHUNK_COLUMNS, CHUNK_ENTRIES // max(rows, 1)) * min(comm.size, MAX_GROUPS)
    width = min(width, most_columns(rows))
    for start in range(0, columns, width):
        yield slice(start, min(start + width, columns))
