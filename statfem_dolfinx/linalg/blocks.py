"""Symmetric saddle-point systems, built from blocks.

With a stiffness matrix A, a mass matrix M and an SPDE operator L, the statFEM prior has a precision
such as Q = Aᵀ M⁻¹ L M⁻¹ L M⁻¹ A (Koh and Cirak, Stochastic PDE representation of random fields for
large-scale Gaussian process regression and statistical finite element analysis). Multiplied out, Q
loses all its digits on a fine mesh. So each intermediate field is kept as an unknown. For a product
Bᵀ C⁻¹ B, for example,

    [0   Bᵀ] [x]   [b]
    [B  −C ] [λ] = [0]    is the same as    Bᵀ C⁻¹ B x = b,

and λ is called the multiplier of x. Such a system loses no digits, and fills in no more than Q.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse

from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.mumps import dense_length
from statfem_dolfinx.linalg.sparse import Sparse


@dataclass(frozen=True, eq=False)
class Unknown:
    """One distributed vector among the unknowns of a system. It is equal only to itself.

    Attributes:
        layout: Its rows.
        constraints: What `constraint_rows` gives for the matrix that it solves, if there is one.
    """

    layout: Layout
    constraints: np.ndarray | None = None


def constraint_rows(matrix: Sparse) -> np.ndarray:
    """Mark the owned rows that cannot be pivots before their neighbours are, or are dense."""
    return (matrix.diagonal() == 0) | (np.diff(matrix.csr.indptr) > dense_length(matrix.rows))


type Combination = list[tuple[float, Sparse | None, Unknown]]
"""The sum of weight · matrix · unknown, where no matrix means the identity."""


def times(weight: float, matrix: Sparse | None, combination: Combination) -> Combination:
    """Return the combination weight · matrix · combination, where `None` is the identity."""
    products = {right: compose(matrix, right) for right in dict.fromkeys(t[1] for t in combination)}
    return [(weight * own, products[right], unknown) for own, right, unknown in combination]


def compose(left: Sparse | None, right: Sparse | None) -> Sparse | None:
    """Return the product of two matrices, where `None` is the identity."""
    if left is None or right is None:
        return left or right
    return left @ right


class BlockSystem:
    """A symmetric system under construction, as a list of its unknowns and its blocks.

    Attributes:
        unknowns: The vectors of unknowns, in the order in which they were added.
        blocks: The (row, column, weight, matrix) of each block, without its mirror image.
        condensable: The multipliers that `CondensedFactor` may eliminate first. Each has a diagonal
            matrix as its own block and is coupled to one other unknown, whose block then becomes
            definite. That must cost so few digits that iterative refinement restores them.
    """

    def __init__(self, comm: MPI.Comm):
        self.comm = comm
        self.unknowns: list[Unknown] = []
        self.condensable: list[Unknown] = []
        self.blocks: list[tuple[Unknown, Unknown, float, Sparse | None]] = []

    def unknown(self, layout: Layout, constraints: np.ndarray | None = None) -> Unknown:
        """Add a vector of unknowns, which the caller scales to have entries of order one.

        Returns:
            The handle by which combinations refer to it.
        """
        self.unknowns.append(Unknown(layout, constraints))
        return self.unknowns[-1]

    def add(self, row: Unknown, combination: Combination) -> None:
        """Add a combination to the equations of `row`, and its transpose to keep the symmetry."""
        self.blocks += [(row, column, weight, matrix) for weight, matrix, column in combination]


class Numbering:
    """The rows of a system, ordered so that the unknowns at one node are adjacent. Collective.

    An unknown and its multiplier then meet in one pivot block, which makes the zeros on the
    diagonal harmless. MUMPS is given blocks of one size, because PETSc 3.25 garbles variable sizes
    on more than one rank. Nodes with fewer unknowns are padded with rows of the identity.

    Args:
        comm: The ranks.
        unknowns: The system's unknowns.
        wide: An unknown whose entries are each coupled to many nodes. A system that has one is for
            selected inversion alone, and is not padded.

    Attributes:
        layout: The rows of the whole system.
        block_size: The size of the blocks.
        rows: For each unknown, the local rows of the system that hold its owned entries.
        nodes: The local node of each owned row, or -1 if the row has no position, shape (owned,).
        points: The positions of the nodes, shape (nodes, 3).
        is_wide: Whether each node belongs to `wide`, shape (nodes,).
        is_late: Whether each node holds constraints, shape (nodes,). Selected inversion takes them
            after all that they constrain, or else they could depend on each other.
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
        self._part_constraints(unknowns)
        self._padding = np.delete(self.layout.indices, position).astype(position.dtype)

    def _part_constraints(self, unknowns: list[Unknown]) -> None:
        """Move the constraints of each node to a late node at the same point."""
        marked = (self.rows[x][x.constraints] for x in unknowns if x.constraints is not None)
        rows = np.concatenate([np.empty(0, int), *marked])
        rows = rows[self.nodes[rows] >= 0]
        former, numbers = np.unique(self.nodes[rows], return_inverse=True)
        self.nodes[rows] = len(self.points) + numbers
        self.is_late = np.arange(len(self.points) + len(former)) >= len(self.points)
        self.points = np.concatenate([self.points, self.points[former]])
        self.is_wide = np.pad(self.is_wide, (0, len(former)))

    def assemble(self, system: BlockSystem) -> Sparse:
        """Return the system's symmetric matrix in this numbering. Collective."""
        parts = [(self._padding, self._padding, np.ones(len(self._padding)))]
        for row, column, weight, matrix in system.blocks:
            i, j, values = self._entries(weight, matrix, column)
            i = self.rows[row][i] + self.layout.start
            parts += [(i, j, values)] if row is column else [(i, j, values), (j, i, values)]
        i, j, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return Sparse.from_entries(i, j, values, self.layout, self.layout)

    def matrix_of(self, combination: Combination, rows: Layout) -> Sparse:
        """Write a combination as one matrix. Collective.

        Returns:
            The matrix of shape (rows.size, layout.size) that maps the unknowns to the combination.
        """
        total = scipy.sparse.csr_array((rows.owned, self.layout.size))
        for term in combination:
            i, j, values = self._entries(*term)
            total = total + scipy.sparse.csr_array((values, (i, j)), total.shape)
        return Sparse(total, rows, self.layout)

    def evaluate(self, combination: Combination, values: Array) -> Array:
        """Evaluate a combination, which must have at least one term. Collective.

        Args:
            combination: The terms.
            values: A block of all unknowns in this numbering, shape (layout.owned, k).

        Returns:
            A block of shape (owned rows of the combination, k).
        """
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
    """The largest block size for which padding the nodes adds at most a fifth to the rows."""
    widest = comm.allreduce(int(sizes.max(initial=1)), op=MPI.MAX)
    counts = comm.allreduce(np.bincount(sizes, minlength=widest + 1))
    trials = np.arange(1, widest + 1)[:, None]
    rows = (-(-np.arange(widest + 1) // trials) * trials) @ counts
    return int(np.flatnonzero(rows <= 1.2 * rows[0])[-1]) + 1


def _merge_nodes(layouts: list[Layout]) -> tuple[dict[Layout, Indices], Array]:
    """Give rows at the same position the same node, also across different spaces.

    Returns:
        The node of each owned row of each layout, and the nodes' positions in shape (nodes, 3).
    """
    placed = {layout: layout.points for layout in layouts if layout.points is not None}
    points = np.concatenate([np.empty((0, 3)), *placed.values()])
    nodes = {layout: np.full(layout.owned, -1) for layout in layouts}
    if len(points) == 0:
        return nodes, points
    lowest = np.array([axis.min() for axis in points.T])  # far quicker than along axis 0
    extent = (points - lowest).max() or 1.0
    # Rows that are merged wrongly, or not at all, cost a little time and no accuracy.
    cells = ((points - lowest) * (2**20 / extent) + 0.318).astype(np.int64)
    _, first, merged = np.unique(cells @ [2**42, 2**21, 1], return_index=True, return_inverse=True)
    # Back in the mesh's own order, in which neighbours are near each other in memory.
    is_first = np.bincount(first, minlength=len(points)).astype(bool)
    merged = (np.cumsum(is_first) - 1)[first[merged]]
    ends = np.cumsum([layout.owned for layout in placed])
    return nodes | dict(zip(placed, np.split(merged, ends[:-1]), strict=True)), points[is_first]
