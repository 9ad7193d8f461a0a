"""A nested-dissection ordering whose lower subtrees are the ranks' own rows.

Nested dissection cuts a mesh in two by a separator, orders the halves first and the separator last,
and does the same in each half (George, Nested dissection of a regular finite element mesh).

Here the cuts are geometric. Every node gets a *path* in a binary tree: first the bits of its rank,
then the branches of a k-d tree. Where an edge of the matrix's graph joins two branches, one of its
ends moves up to the fork between them. The nodes at a fork then separate its two branches, and are
eliminated together as one *front*. The *height* of a fork counts the levels of the tree below it.
Between ranks, `separators` chooses the ends that move.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from statfem_dolfinx.linalg.factors.cost import DENSE_FLOPS
from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.selected.separators import separating_stages

_PATH_BITS = 52  # a float holds this many bits exactly
_HEIGHT_BITS = 6
_LEAF_ROWS = 96


@dataclass(frozen=True)
class Dissection:
    """An elimination order, cut into fronts. A row's index in that order is its *place*.

    Fronts are eliminated in stages. Stage 0 holds those inside one rank's rows. In stage s, the
    first of each 2^s ranks hosts the front that separates the two halves of those ranks.

    Attributes:
        position: The place of each owned row, shape (owned,).
        fronts: For each stage, the first place and the end of each front that this rank hosts, in
            shape (fronts, 2).
        starts: The first place of each rank's rows in each stage, shape (stages, ranks).
    """

    position: Indices
    fronts: list[Indices]
    starts: Indices

    @property
    def bytes(self) -> float:
        """The memory of this rank's fronts, if each has a border of a few times its own size."""
        squares = np.diff(np.concatenate(self.fronts)).astype(float) ** 2
        return 8 * (4 * squares.sum() + 12 * squares.max(initial=0.0))

    @property
    def work(self) -> Array:
        """The rough time in seconds that each of this rank's fronts takes, over both sweeps."""
        pivots = np.diff(np.concatenate(self.fronts))[:, 0].astype(float)
        return 2e-4 + 1e-7 * pivots**2 + 30 * pivots**3 / DENSE_FLOPS

    def host(self, places: Indices) -> Indices:
        """Return the rank that eliminates each place, in the shape of `places`."""
        ranks = self.starts.shape[1]
        stage, rank = np.divmod(np.searchsorted(self.starts.ravel(), places, "right") - 1, ranks)
        return rank >> stage << stage


def dissect(
    layout: Layout,
    nodes: Indices,
    points: Array,
    is_wide: Array,
    i: Indices,
    j: Indices,
    is_late: Array | None = None,
) -> Dissection:
    """Order the rows of a symmetric matrix. Collective.

    Args:
        layout: The rows.
        nodes: The node of each owned row, shape (owned,). A row with node -1 is eliminated in the
            first front that comes after all its neighbours.
        points: The positions of the nodes, shape (nodes, 3).
        is_wide: Whether each node has many neighbours, shape (nodes,). Such a node moves up to the
            fork itself, which spares all its neighbours from moving.
        i: The local row of each edge, shape (edges,). Both directions of every edge are given.
        j: The global column of each edge, shape (edges,).
        is_late: Whether each node is eliminated like a row with node -1, but before those.

    Returns:
        The order, with the fronts that this rank hosts.
    """
    comm = layout.comm
    stages = (comm.size - 1).bit_length() + 1
    local_bits = _PATH_BITS - stages + 1
    is_late = np.append(np.zeros(len(points), bool) if is_late is None else is_late, False)[nodes]
    placed = (nodes >= 0) & ~is_late
    leaf_nodes = max(1, _LEAF_ROWS * len(points) // max(int((nodes >= 0).sum()), 1))
    paths = comm.rank << local_bits | _kd_paths(points, leaf_nodes, local_bits)
    row_path = np.where(placed, np.append(paths, -1)[nodes], -1)

    # For each edge between two branches, choose the end that moves up.
    other = layout.fetch(row_path, j)
    upward, wide = (row_path[i] < other) & placed[i], np.append(is_wide, False)
    if has_wide := comm.allreduce(int(is_wide.sum())):
        own, others = wide[nodes[i]], layout.fetch(wide[nodes], j)
        upward = np.where(own == others, upward, own & (row_path[i] != other) & (other >= 0))
    near, far, fork = nodes[i[upward]], j[upward] - layout.start, other[upward]
    # Two paths fork at the highest bit in which they differ.
    fork = np.frexp((paths[near] ^ fork).astype(float))[1]
    heights = np.zeros(len(points) + 1, dtype=np.int64)
    crossing = fork > local_bits
    if has_wide:
        np.maximum.at(heights, near[crossing], fork[crossing])
    elif comm.size > 1:
        shared = Layout(comm, len(points))
        beyond = layout.fetch(nodes + shared.start, far[crossing] + layout.start)
        found = separating_stages(shared, near[crossing] + shared.start, beyond)
        heights[:-1] = np.where(found > 0, local_bits + found, 0)
    near, far, fork = near[~crossing], nodes[far[~crossing]], fork[~crossing]
    # From the top down, an edge needs no cut if one of its ends has already moved as high.
    for height in np.flatnonzero(np.bincount(fork))[::-1]:
        ends, others = near[fork == height], far[fork == height]
        if not is_wide.any():
            ends, others = _thinner_side(ends, others, heights < height, paths >> height)
        for turn in (~wide[ends], wide[ends]):
            heights[ends[turn & (heights[ends] < height) & (heights[others] < height)]] = height

    # Sorting by this key puts every front after all those below it.
    height = heights[nodes]
    front = (row_path | (1 << height) - 1) << _HEIGHT_BITS | height
    front[~placed] = -1
    # A constraint on the mean pressure has only other constraints for neighbours, so it waits.
    is_first = np.zeros(len(points) + 1, bool)
    is_first[nodes[i[is_late[i] & (other >= 0)]]] = True
    homes, rows = np.append(paths, comm.rank << local_bits)[nodes], np.arange(len(nodes))
    rounds = ((is_first[nodes], nodes), (is_late & ~is_first[nodes], nodes), (nodes < 0, rows))
    for waiting, groups in rounds:
        if comm.allreduce(int(waiting.any())):
            edges = i[waiting[i]], j[waiting[i]]
            found = _after_neighbours(
                layout, front, np.where(waiting, groups, -1), edges, homes, local_bits
            )
            front[waiting] = found[waiting]
    stage = np.maximum((front & (1 << _HEIGHT_BITS) - 1) - local_bits, 0)
    order = np.lexsort((row_path, front))

    # Number the rows stage by stage, and rank by rank within a stage.
    counts = np.array(comm.allgather(np.bincount(stage, minlength=stages))).T
    stops = np.cumsum(counts).reshape(counts.shape)
    starts = stops - counts
    own = starts[:, comm.rank]
    position = np.empty_like(order)
    before = np.cumsum(counts[:, comm.rank]) - counts[:, comm.rank]
    position[order] = np.arange(len(order)) + (own - before)[stage[order]]
    inner = front[order][: counts[0, comm.rank]]
    cuts = own[0] + np.flatnonzero(np.diff(inner, prepend=-1, append=-1))
    fronts = [np.column_stack([cuts[:-1], cuts[1:]])]
    for s in range(1, stages):
        start, stop = own[s], stops[s, min(comm.rank + 2**s, comm.size) - 1]
        hosted = comm.rank % 2**s == 0 and stop > start
        fronts.append(np.array([[start, stop]])[: int(hosted)])
    return Dissection(position, fronts, starts)


def _after_neighbours(
    layout: Layout,
    front: Indices,
    groups: Indices,
    edges: tuple[Indices, Indices],
    homes: Indices,
    local_bits: int,
) -> Indices:
    """Find, for some groups of rows, the lowest front that is above all their neighbours.

    A front stands for the range of the paths below it, which must meet this rank's own paths.

    Args:
        layout: The rows.
        front: The front of each owned row, or -1 if it has none yet.
        groups: The group of each owned row, or -1 if it is in none.
        edges: The local rows and global columns of the groups' edges.
        homes: For each owned row, a path on this rank that serves if it has no neighbour.
        local_bits: The bits of a path that follow those of its rank.

    Returns:
        The front of each owned row that is in a group, and -1 for the others.
    """
    low, high = np.full(len(groups), 1 << _PATH_BITS), np.zeros(len(groups), dtype=np.int64)
    own_first = layout.comm.rank << local_bits

    def fronts_above(rows: Indices, others: Indices) -> Indices:
        first, last = _path_range(others[others >= 0])
        np.minimum.at(low, groups[rows[others >= 0]], first)
        np.maximum.at(high, groups[rows[others >= 0]], last)
        first, last = low[groups], high[groups]
        own = np.where(first > last, homes, first.clip(own_first, own_first + 2**local_bits - 1))
        first, last = np.minimum(first, own), np.maximum(last, own)
        height = np.frexp((first ^ last).astype(float))[1].astype(np.int64)
        return np.where(groups >= 0, (last | (1 << height) - 1) << _HEIGHT_BITS | height, -1)

    i, j = edges
    found = fronts_above(i, layout.fetch(front, j))
    # Of two such neighbours in different branches, one moves up to the fork between them.
    others = layout.fetch(found, j)
    is_apart = (others >= 0) & (_path_range(found[i])[1] < _path_range(others)[0])
    return fronts_above(np.tile(i[is_apart], 2), np.append(others[is_apart], found[i[is_apart]]))


def _path_range(front: Indices) -> tuple[Indices, Indices]:
    """Return the first and the last path below each front."""
    last, height = front >> _HEIGHT_BITS, front & (1 << _HEIGHT_BITS) - 1
    return last >> height << height, last


def _thinner_side(
    lower: Indices, upper: Indices, is_below: Array, forks: Indices
) -> tuple[Indices, Indices]:
    """Swap the ends of the edges at each fork where the upper ends are the fewer nodes.

    A cut through quadratic cells has one layer of nodes on one side and two on the other, and the
    work grows as the cube of a separator's size.
    """
    uncut = is_below[lower] & is_below[upper]
    lower, upper = lower[uncut], upper[uncut]
    names, fork = np.unique(forks[lower], return_inverse=True)
    lower_size, upper_size = (
        np.bincount(fork[np.unique(side, return_index=True)[1]], minlength=len(names))
        for side in (lower, upper)
    )
    swap = (upper_size < lower_size)[fork]
    return np.where(swap, upper, lower), np.where(swap, lower, upper)


def _kd_paths(points: Array, leaf_size: int, bits: int) -> Indices:
    """The branches that lead to each point's leaf, as the leading bits of an integer."""
    paths = np.zeros(len(points), dtype=np.int64)
    if len(points) <= leaf_size:
        return paths
    # Rounding keeps the nodes of one grid line together, which makes straight separators.
    centred = points - points.min(axis=0)
    tree = cKDTree(np.round(centred * (2**30 / centred.max())), leafsize=leaf_size)
    order = tree.indices
    pending = [(tree.tree, 0, bits)]
    while pending:
        branch, path, left = pending.pop()
        if branch.split_dim < 0 or left == 0:
            paths[order[branch.start_idx : branch.end_idx]] = path
        else:
            pending.append((branch.lesser, path, left - 1))
            pending.append((branch.greater, path | 1 << left - 1, left - 1))
    return paths
