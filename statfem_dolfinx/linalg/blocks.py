"""Symmetric systems built from blocks.

Products such as Aᵀ M⁻¹ L M⁻¹ L M⁻¹ A lose all their digits on a fine mesh. Keeping every
intermediate field as an unknown of one indefinite system loses none and fills in no more.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse

from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.sparse import Sparse


@dataclass(frozen=True, eq=False)
class Unknown:
    """One vector among the unknowns of a system."""

    layout: Layout


type Combination = list[tuple[float, Sparse | None, Unknown]]
"""The sum of weight · matrix · unknown, where no matrix means the identity."""


def times(weight: float, matrix: Sparse | None, combination: Combination) -> Combination:
    """weight · matrix · combination."""
    products = {right: compose(matrix, right) for right in dict.fromkeys(t[1] for t in combination)}
    return [(weight * own, products[right], unknown) for own, right, unknown in combination]


def compose(left: Sparse | None, right: Sparse | None) -> Sparse | None:
    """The product of two matrices, where `None` is the identity."""
    if left is None or right is None:
        return left or right
    return left @ right


class BlockSystem:
    """A symmetric system under construction.

    Attributes:
        condensable: Multipliers with a diagonal block of their own, whose elimination turns their
            one partner's block into a definite one and costs few enough digits to refine away.
    """

    def __init__(self, comm: MPI.Comm):
        self.comm = comm
        self.unknowns: list[Unknown] = []
        self.condensable: list[Unknown] = []
        self.blocks: list[tuple[Unknown, Unknown, float, Sparse | None]] = []

    def unknown(self, layout: Layout) -> Unknown:
        """Add a vector of unknowns. Scale it so that its entries are of order one."""
        self.unknowns.append(Unknown(layout))
        return self.unknowns[-1]

    def add(self, row: Unknown, combination: Combination) -> None:
        """Add a combination to the equations of `row`, and its mirror image to the others."""
        self.blocks += [(row, column, weight, matrix) for weight, matrix, column in combination]


class Numbering:
    """The rows of a system, ordered so that the unknowns at one node are adjacent. Collective.

    An unknown and its multiplier then meet in one pivot block, which is what makes the zero
    diagonal harmless. MUMPS is told of blocks of one size, to which nodes are padded with rows of
    the identity: PETSc 3.25 garbles variable sizes on more than one rank.

    Attributes:
        layout: The rows.
        block_size: The size of the blocks.
        nodes: The node of each owned row, counted from 0 on each rank; -1 if it lies nowhere.
        points: Where the nodes lie, shape (nodes, 3).
        rows: The owned rows of each unknown.
        is_wide: Whether each node belongs to the unknown `wide`, which is coupled to many others.
            Such a system is for selected inversion alone, and is not padded.
    """

    def __init__(self, comm: MPI.Comm, unknowns: list[Unknown], wide: Unknown | None = None):
        layouts = dict.fromkeys(x.layout for x in unknowns if x is not wide)
        node_of, self.points = _merge_nodes(list(layouts))
        narrow = len(self.points)
        if wide is not None:
            own, points = _merge_nodes([wide.layout])
            node_of[wide.layout] = narrow + own[wide.layout]
            self.points = np.concatenate([self.points, points])
        self.is_wide = np.arange(len(self.points)) >= narrow
        groups = np.concatenate([node_of[unknown.layout] for unknown in unknowns])
        nowhere = np.flatnonzero(groups < 0)
        groups[nowhere] = len(self.points) + np.arange(len(nowhere))
        sizes = np.bincount(groups)
        self.block_size = _block_size(comm, sizes) if wide is None else 1
        padded = -(-sizes // self.block_size) * self.block_size
        self.layout = Layout(comm, int(padded.sum()))
        order = np.argsort(groups, kind="stable")
        skipped = np.cumsum(padded - sizes) - (padded - sizes)
        position: Indices = np.empty(len(order), np.int32 if self.layout.size < 2**31 else np.int64)
        position[order] = np.arange(len(order)) + np.repeat(skipped, sizes)
        ends = np.cumsum([unknown.layout.owned for unknown in unknowns])
        self.rows = dict(zip(unknowns, np.split(position, ends[:-1]), strict=True))
        self.nodes = np.repeat(np.arange(len(sizes)), padded)
        self.nodes[self.nodes >= len(self.points)] = -1
        self._padding = np.delete(self.layout.indices, position).astype(position.dtype)

    def assemble(self, system: BlockSystem) -> Sparse:
        """The system's matrix."""
        parts = [(self._padding, self._padding, np.ones(len(self._padding)))]
        for row, column, weight, matrix in system.blocks:
            i, j, values = self._entries(weight, matrix, column)
            i = self.rows[row][i] + self.layout.start
            parts += [(i, j, values)] if row is column else [(i, j, values), (j, i, values)]
        i, j, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return Sparse.from_entries(i, j, values, self.layout, self.layout)

    def matrix_of(self, combination: Combination, rows: Layout) -> Sparse:
        """A combination as one matrix that acts on all unknowns."""
        total = scipy.sparse.csr_array((rows.owned, self.layout.size))
        for term in combination:
            i, j, values = self._entries(*term)
            total = total + scipy.sparse.csr_array((values, (i, j)), total.shape)
        return Sparse(total, rows, self.layout)

    def evaluate(self, combination: Combination, values: Array) -> Array:
        """A combination, which must have a term, for a block of all unknowns."""
        blocks = ((w, matrix, values[self.rows[unknown]]) for w, matrix, unknown in combination)
        return np.sum(
            [w * (x if matrix is None else matrix @ x) for w, matrix, x in blocks], axis=0
        )

    def _entries(
        self, weight: float, matrix: Sparse | None, unknown: Unknown
    ) -> tuple[Indices, Indices, Array]:
        """A term's entries, by local row of the term and global row of the system."""
        columns = self.rows[unknown] + self.layout.start
        if matrix is None:
            return np.arange(len(columns)), columns, np.full(len(columns), weight)
        entries = matrix.csr.tocoo()
        return entries.row, unknown.layout.fetch(columns, entries.col), weight * entries.data


def _block_size(comm: MPI.Comm, sizes: Indices) -> int:
    """The largest size to which groups of rows can be padded with little waste."""
    widest = comm.allreduce(int(sizes.max(initial=1)), op=MPI.MAX)
    counts = comm.allreduce(np.bincount(sizes, minlength=widest + 1))
    trials = np.arange(1, widest + 1)[:, None]
    rows = (-(-np.arange(widest + 1) // trials) * trials) @ counts
    return int(np.flatnonzero(rows <= 1.2 * rows[0])[-1]) + 1


def _merge_nodes(layouts: list[Layout]) -> tuple[dict[Layout, Indices], Array]:
    """Give rows at the same position the same node, also across different spaces."""
    placed = {layout: layout.points for layout in layouts if layout.points is not None}
    points = np.concatenate([np.empty((0, 3)), *placed.values()])
    nodes = {layout: np.full(layout.owned, -1) for layout in layouts}
    if len(points) == 0:
        return nodes, points
    lowest = points.min(axis=0)
    extent = (points - lowest).max() or 1.0
    # Rows that are merged wrongly, or not at all, cost a little time and no accuracy.
    cells = ((points - lowest) * (2**20 / extent) + 0.318).astype(np.int64)
    _, first, merged = np.unique(cells @ [2**42, 2**21, 1], return_index=True, return_inverse=True)
    # Back in the mesh's own order, in which neighbours are near each other in memory.
    merged, first = np.argsort(np.argsort(first))[merged], np.sort(first)
    ends = np.cumsum([layout.owned for layout in placed])
    return nodes | dict(zip(placed, np.split(merged, ends[:-1]), strict=True)), points[first]
