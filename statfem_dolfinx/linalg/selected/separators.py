"""The smallest separators between the ranks' nodes.

A node on the face between two ranks' cells may belong to either. So the nodes that one rank has
next to the other's are several layers deep, where that face alone would do, and the work grows as
the cube of a separator's size. The fewest nodes that meet every edge between two sides follow from
a maximum matching (König's theorem; see Pothen and Fan, Computing the block triangular form of a
sparse matrix).
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from statfem_dolfinx.linalg.layout import Indices, Layout, send


def separating_stages(nodes: Layout, near: Indices, far: Indices) -> Indices:
    """Choose the nodes that separate the halves of each 2, 4, 8, ... ranks. Collective.

    Args:
        nodes: How the ranks share the nodes.
        near: The global node on this rank of each edge to a higher rank, shape (edges,).
        far: The global node at its other end.

    Returns:
        For each owned node, s if it separates the halves of 2^s ranks, and otherwise zero.
    """
    comm, stages = nodes.comm, np.zeros(nodes.owned, dtype=np.int64)
    forks = np.frexp((nodes.owner(far) ^ comm.rank).astype(float))[1]
    for stage in range((comm.size - 1).bit_length(), 0, -1):
        is_open = forks == stage
        is_open &= (stages[near - nodes.start] == 0) & (nodes.fetch(stages, far) == 0)
        # The rank that will hold the separator as a dense front has room for its edges.
        hosts = np.full(is_open.sum(), comm.rank >> stage << stage)
        cover = vertex_cover(*send(comm, hosts, near[is_open], far[is_open]))
        (own,) = send(comm, nodes.owner(cover), cover)
        stages[own - nodes.start] = stage
    return stages


def vertex_cover(left: Indices, right: Indices) -> Indices:
    """Return the fewest nodes that meet every edge, given each edge's end on either side."""
    if not len(left):
        return left
    (lefts, i), (rights, j) = (np.unique(x, return_inverse=True) for x in (left, right))
    count = len(lefts)
    graph = csr_array((np.ones(len(i), bool), (i.astype(np.int32), j.astype(np.int32))))
    partners = maximum_bipartite_matching(graph, perm_type="column")
    matched, single = np.flatnonzero(partners >= 0), np.flatnonzero(partners < 0)
    # Search from the unmatched nodes on the left: rightwards by any edge, and back by matched ones.
    root = count + len(rights)
    tails = np.concatenate([np.full(len(single), root), i, count + partners[matched]])
    heads = np.concatenate([single, count + j, matched])
    places = tails.astype(np.int32), heads.astype(np.int32)
    paths = csr_array((np.ones(len(tails), bool), places), (root + 1, root + 1))
    is_reached = np.zeros(root + 1, bool)
    is_reached[breadth_first_order(paths, root, return_predecessors=False)] = True
    return np.concatenate([lefts[~is_reached[:count]], rights[is_reached[count:root]]])
