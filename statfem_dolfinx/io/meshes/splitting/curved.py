"""Mid-side nodes for simplices that were cut from curved cells.

An edge between the places ξₐ and ξᵦ of a cell gets its node at x((ξₐ + ξᵦ) / 2), where x is the
cell's own map. So the edges of a second-order cell keep their shape, and cuts lie in its faces.
"""

import basix
import numpy as np

from statfem_dolfinx.io.meshes.elements import ABSENT, Elements
from statfem_dolfinx.io.meshes.geometry import basis, is_unsound
from statfem_dolfinx.io.meshes.splitting.solids import reference_sites
from statfem_dolfinx.io.meshes.topology import corners_of, distinct_rows, find_rows, has_repeats
from statfem_dolfinx.linalg.layout import Array, Indices


def second_order(
    simplices: Elements, points: Array, parents: list[tuple[Elements, Indices]]
) -> tuple[Elements, Array]:
    """Give straight simplices a node on each edge.

    Args:
        simplices: The triangles or tetrahedra.
        points: The coordinates, of shape (nodes, 3).
        parents: The blocks of curved cells, each with the points at its `reference_sites`.

    Returns:
        The simplices of second order, and the points with the new nodes after them.
    """
    listed = corners_of(simplices.shape, simplices.nodes, 1)
    first, which = distinct_rows(listed)
    edges, of_cell = listed[first], which.reshape(len(simplices.nodes), -1)
    cells = Elements(simplices.shape, np.hstack([simplices.nodes, len(points) + of_cell]))
    is_used = np.bincount(edges.ravel(), minlength=len(points)) > 0
    straight = points[edges].mean(axis=1)
    middles, is_cut = straight.copy(), np.ones(len(edges), dtype=bool)
    for block, sites in parents:
        used = np.flatnonzero(is_used[sites].any(axis=0))
        pairs = used[np.transpose(np.triu_indices(len(used), 1))]
        # The map of a collapsed cell is singular, and would fold the simplices along a cut.
        is_whole = ~has_repeats(block.corners)
        _follow(block[is_whole], sites[is_whole], pairs, points, edges, middles)
    for block, sites in parents:
        pairs = np.array(basix.topology(basix.CellType[block.shape])[1])
        is_cut[_follow(block, sites, pairs, points, edges, middles)] = False
    # In a distorted cell a bent cut can fold a simplex that is sound with a straight one.
    while True:
        suspects = of_cell[is_unsound(cells, np.vstack([points, middles]))].ravel()
        if not len(cuts := suspects[is_cut[suspects]]):
            return cells, np.vstack([points, middles])
        middles[cuts], is_cut[cuts] = straight[cuts], False


def _follow(
    block: Elements, sites: Indices, pairs: Indices, points: Array, edges: Indices, middles: Array
) -> Indices:
    """Set the middles of the edges that join these pairs of sites, and return those edges."""
    found = find_rows(sites[:, pairs].reshape(-1, 2), edges)
    weights = basis(block, reference_sites(block.shape)[pairs].mean(axis=1))[0]
    is_edge = found != ABSENT
    middles[found[is_edge]] = (weights @ points[block.nodes]).reshape(-1, 3)[is_edge]
    return found[is_edge]
