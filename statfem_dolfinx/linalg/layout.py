"""How the rows of vectors and matrices are shared among ranks.

Each rank *owns* a range of consecutive rows. A *block* is an array of shape (owned rows, columns),
which holds this rank's part of several distributed vectors. A *collective* call is one that all
ranks must make together.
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
    """Consecutive ranges of rows, one for each rank. Creating one is collective.

    Args:
        comm: The ranks.
        owned: The number of rows on this rank.
        locate: A function that returns the position of each owned row, in shape (owned, 3).

    Attributes:
        size: The number of rows on all ranks together.
        counts: The number of rows on each rank, shape (ranks,).
        offsets: The first row of each rank and then `size`, shape (ranks + 1,).
        start: The first row of this rank.
        mine: The slice that takes this rank's rows from an array of all rows.

    Example:
        >>> from mpi4py import MPI
        >>> from statfem_dolfinx.linalg.layout import Layout
        >>> Layout.even(MPI.COMM_SELF, 3).unit_columns(slice(1, 3)).tolist()
        [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]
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
        """Return a layout of `size` rows in nearly equal shares. Collective."""
        return cls(comm, size // comm.size + (comm.rank < size % comm.size))

    @cached_property
    def points(self) -> Array | None:
        """The positions of the owned rows, shape (owned, 3), or `None` if the rows have none."""
        return None if self._locate is None else self._locate()

    @property
    def indices(self) -> Indices:
        """The global indices of the owned rows, shape (owned,)."""
        return np.arange(self.start, self.start + self.owned)

    def owner(self, rows: Indices) -> Indices:
        """Return the rank that owns each of some global rows, in the shape of `rows`."""
        return np.searchsorted(self.offsets, rows, side="right") - 1

    def gather[T: np.generic](self, block: NDArray[T]) -> NDArray[T]:
        """Collect a block on every rank. It is for sensors and constants, not nodes. Collective.

        Returns:
            All rows, in shape (size, ...) for a block of shape (owned, ...).
        """
        return block if self.comm.size == 1 else np.concatenate(allgather(self.comm, block))

    def fetch[T: np.generic](self, values: NDArray[T], rows: Indices) -> NDArray[T]:
        """Read any rows of a distributed array. Collective.

        Args:
            values: This rank's part of the array, shape (owned, ...).
            rows: The global rows that this rank wants, shape (n,).

        Returns:
            Those rows, shape (n, ...).
        """
        if self.comm.size == 1:
            return values[rows]
        halo = Halo(self, rows)
        return np.concatenate([values, *halo.exchange(values)])[halo.places]

    def unit_columns(self, columns: slice) -> Array:
        """Return some columns of the identity matrix, as a block of shape (owned, columns)."""
        return (self.indices[:, None] == np.arange(self.size)[columns]).astype(float)


class Halo:
    """A plan to fetch the same rows of other ranks again and again. Creating one is collective.

    Args:
        layout: The rows.
        rows: The global rows that this rank needs, shape (n,). They may include its own.

    Attributes:
        places: The index of each of `rows` in an array of the owned rows followed by the fetched
            ones, shape (n,).
        size: The length of that array.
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
        """Fetch the planned rows of a dense or sparse array of shape (owned, ...). Collective.

        Returns:
            One array from each rank that has any of the rows, in the order of the ranks.
        """
        parcels = [owned[request] if len(request) else None for request in self._asked]
        return [parcel for parcel in alltoall(self._comm, parcels) if parcel is not None]


def inner(comm: MPI.Comm, left: Array, right: Array) -> Array:
    """Multiply blocks of shapes (owned, m) and (owned, n). Collective.

    Returns:
        The product leftᵀ right, of shape (m, n), on every rank.
    """
    return summed(comm, left.T @ right)


def summed(comm: MPI.Comm, array: Array) -> Array:
    """Return the sum of an array over the ranks, in the same shape, on every rank. Collective."""
    total = np.array(array, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def largest(comm: MPI.Comm, array: Array) -> float:
    """Return the largest absolute value in a distributed array, on every rank. Collective."""
    return comm.allreduce(float(np.abs(array).max(initial=0.0)), op=MPI.MAX)


def send(comm: MPI.Comm, ranks: Indices, *arrays: NDArray) -> list[NDArray]:
    """Send row i of each array to the rank `ranks[i]`. Collective.

    Returns:
        For each array, the rows that stay on this rank followed by those that arrive.
    """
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
    """Split columns so that a block of `rows` global rows stays small on each rank.

    Yields:
        Slices that cover the columns in order. They are the same on every rank, and none is too
        wide for one block solve.
    """
    width = max(CHUNK_COLUMNS, CHUNK_ENTRIES // max(rows, 1)) * min(comm.size, MAX_GROUPS)
    width = min(width, most_columns(rows))
    for start in range(0, columns, width):
        yield slice(start, min(start + width, columns))
