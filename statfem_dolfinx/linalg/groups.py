"""Groups of ranks that each hold a copy of a matrix and solve for some of the columns.

A distributed triangular solve is slower on two ranks than on one. But the columns of
A⁻¹ [B₁ B₂ ...] = [A⁻¹ B₁  A⁻¹ B₂ ...] are independent, so group g can solve for B_g alone.
"""

from mpi4py import MPI

import numpy as np
from scipy.sparse import vstack

from statfem_dolfinx.linalg.layout import MAX_GROUPS, Array, Layout
from statfem_dolfinx.linalg.messages import allgather, alltoall
from statfem_dolfinx.linalg.sparse import Sparse

# PETSc frees a parallel object only in a later collective call on its communicator. So our objects
# use communicators that outlast any mesh: one pair for each set of ranks and number of groups.
_COMMUNICATORS: dict[tuple, tuple[MPI.Comm, MPI.Comm]] = {}


def group_count(ranks: int, copy_bytes: float, bytes_per_rank: float) -> int:
    """Return the most equal groups that the ranks can form if each holds a copy, or else 1."""
    counts = (count for count in range(1, min(ranks, MAX_GROUPS) + 1) if ranks % count == 0)
    return max((n for n in counts if copy_bytes <= bytes_per_rank * (ranks // n)), default=1)


class RankGroups:
    """A layout's ranks, divided into `count` groups of equal size. Every call is collective.

    The ranks are cut into *runs* of `count` consecutive ones. A run has one member in every group,
    and each member holds the rows of the whole run. With four ranks and two groups, the groups are
    {0, 2} and {1, 3}, and ranks 0 and 1 both hold the rows that either of them owned. So data moves
    only within a run.

    Attributes:
        layout: The rows, as the ranks of this rank's group share them.
        index: The number of this rank's group.
    """

    def __init__(self, layout: Layout, count: int):
        comm = layout.comm
        if (key := (count, *_world_ranks(comm))) not in _COMMUNICATORS:
            run, group = comm.Split(comm.rank // count), comm.Split(comm.rank % count)
            # A group that works by itself keeps its communicator, and so can reuse its solvers.
            group = _COMMUNICATORS.setdefault((1, *_world_ranks(group)), (MPI.COMM_SELF, group))[1]
            _COMMUNICATORS[key] = run, group
        self._run, group = _COMMUNICATORS[key]
        self.index, first = self._run.rank, comm.rank - self._run.rank
        self._rows = layout.counts[first : first + count]
        self.layout = Layout(group, int(self._rows.sum()))

    def copy(self, matrix: Sparse) -> Sparse:
        """Return this group's copy of a square matrix."""
        rows = (
            matrix.csr if self._run.size == 1 else vstack(allgather(self._run, matrix.csr), "csr")
        )
        return Sparse(rows, self.layout, self.layout)

    def joined(self, array: Array) -> Array:
        """Give every group a copy of a distributed array of shape (owned, ...).

        Returns:
            This rank's part of its group's copy, shape (layout.owned, ...).
        """
        return np.concatenate(allgather(self._run, array))

    def from_each(self, block: Array) -> list[Array]:
        """Hand out a block that each group has made by itself, of shape (layout.owned, any).

        Returns:
            This rank's own rows of every group's block, in the order of the groups.
        """
        return alltoall(self._run, np.split(block, np.cumsum(self._rows)[:-1]))

    def _widths(self, columns: int) -> np.ndarray:
        """The number of columns that each group takes."""
        return columns // self._run.size + (np.arange(self._run.size) < columns % self._run.size)

    def share(self, block: Array) -> Array:
        """Share out the columns of a block of shape (owned, k) among the groups.

        Returns:
            This group's columns, in shape (layout.owned, about k / count) and in Fortran order.
        """
        if self._run.size == 1:
            return np.asfortranarray(block)
        widths = self._widths(block.shape[1])
        shared = np.empty((self.layout.owned, widths[self._run.rank]), order="F")
        self._exchange(np.asfortranarray(block), shared, widths, towards_group=True)
        return shared

    def collect(self, shared: Array, columns: int) -> Array:
        """Undo `share`, for a block that had this many columns.

        Returns:
            The block, shape (owned, columns).
        """
        if self._run.size == 1:
            return shared
        block = np.empty((self._rows[self._run.rank], columns), order="F")
        self._exchange(block, shared, self._widths(columns), towards_group=False)
        return block

    def _exchange(
        self, block: Array, shared: Array, widths: np.ndarray, towards_group: bool
    ) -> None:
        """Copy between some columns of this rank's rows and some rows of its group's columns."""
        height, run = len(block), self._run
        own = [
            _window(height, width, height, height * first)
            for width, first in zip(widths, np.cumsum(widths) - widths, strict=True)
        ]
        group = [
            _window(rows, shared.shape[1], len(shared), first)
            for rows, first in zip(self._rows, np.cumsum(self._rows) - self._rows, strict=True)
        ]
        places = ([1] * run.size, [0] * run.size)
        ends = ([block.T, places, own], [shared.T, places, group])
        run.Alltoallw(*(ends if towards_group else ends[::-1]))
        for window in (*own, *group):
            window.Free()


def _world_ranks(comm: MPI.Comm) -> list[int]:
    members, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = members.Translate_ranks(None, world)
    members.Free()
    world.Free()
    return ranks


def _window(rows: int, columns: int, height: int, first: int) -> MPI.Datatype:
    """The MPI type of a submatrix that begins at entry `first` of an array in Fortran order.

    The offset is part of the type because Alltoallw's own offsets, in bytes, end at 2 GiB.
    """
    strips = MPI.DOUBLE.Create_vector(columns, rows, height)
    window = strips.Create_hindexed([1], [MPI.DOUBLE.size * int(first)]).Commit()
    strips.Free()
    return window
