"""A mesh's nodes: which are used, which coincide, and how many coordinates they need."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.cells import place
from statfem_dolfinx.linalg.layout import Array, Indices

# Distances below this part of the mesh's extent are round-off.
_ROUND_OFF = 1e-12
# The cube of a larger coordinate overflows.
_ABSURD = 1e100


def renumbered(
    source: str, points: Array, cells: Indices, merge: bool | None, notes: Notes
) -> tuple[Array, Indices]:
    """The points that cells use, and each old node's index among them, or -1."""
    used = np.flatnonzero(np.bincount(cells.ravel(), minlength=len(points)))
    index, kept = np.full(len(points), -1), points[used].astype(float)
    index[used] = np.arange(len(used))
    if not (np.abs(kept) < _ABSURD).all():
        raise InputError(f"{source} has a coordinate that is NaN or huge. Export the mesh again.")
    if merge is False:
        return kept, index
    # Exact copies first: a thousand nodes at one place would make half a million pairs.
    rows = np.ascontiguousarray(kept + 0.0).view(f"V{8 * kept.shape[1]}")[:, 0]
    _, first, which = np.unique(rows, return_index=True, return_inverse=True)
    tree = cKDTree(kept[first], balanced_tree=False, compact_nodes=False)
    pairs = tree.query_pairs(_tolerance(kept), output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(first),) * 2)
    count, labels = connected_components(graph, directed=False)
    if count == len(kept):
        return kept, index
    _, first, which = np.unique(labels[which], return_index=True, return_inverse=True)
    if merge:
        index[used] = which
        return kept[first], index
    notes.append(
        f"{source} has {len(kept) - count} node(s) at the place of another, such as "
        f"{place(kept[first[np.bincount(which).argmax()], None])}, so the mesh is cut there. Pass "
        "merge_nodes=True to join them, or merge_nodes=False if that is meant."
    )
    return kept, index


def in_dimension(source: str, points: Array, tdim: int, gdim: int | None) -> Array:
    """The points with `gdim` coordinates, or without the last ones that are zero."""
    points, tolerance = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), _tolerance(points)
    if gdim is None:
        needed = np.flatnonzero(np.abs(points).max(axis=0) > tolerance)
        return points[:, : max(tdim, 1 + needed.max(initial=0))]
    if gdim < tdim or (np.ptp(points[:, gdim:], axis=0) > tolerance).any():
        raise InputError(
            f"{source} has {tdim}D cells that span {place(points.min(axis=0)[None])} to "
            f"{place(points.max(axis=0)[None])}, which gdim={gdim} would flatten. Leave gdim out."
        )
    return points[:, :gdim]


def _tolerance(points: Array) -> float:
    return _ROUND_OFF * float(np.ptp(points, axis=0).max())
