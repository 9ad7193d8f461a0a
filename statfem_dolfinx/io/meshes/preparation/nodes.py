"""A mesh's nodes: which are used, which coincide, and how many coordinates they need."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import ABSENT, Elements
from statfem_dolfinx.io.meshes.geometry import place
from statfem_dolfinx.io.meshes.raw import RawMesh
from statfem_dolfinx.linalg.layout import Array, Indices

# Distances below these parts of the mesh's extent are round-off, in double and single precision.
_ROUND_OFF, _SINGLE_ROUND_OFF = 1e-12, 1e-6
# The square of a volume overflows with a larger coordinate.
_ABSURD = 1e50


def in_use(points: Array, blocks: list[Elements]) -> tuple[Array, Indices]:
    """Drop the points that no cell uses.

    Returns:
        The other points, and each old node's index among them or `ABSENT`. The indices have one
        more entry at the end, so that looking up `ABSENT` gives `ABSENT`.
    """
    is_used = np.zeros(len(points) + 1, dtype=bool)
    for block in blocks:
        is_used[block.nodes] = True
    is_used[ABSENT] = False
    return points[is_used[:-1]], np.where(is_used, np.cumsum(is_used) - 1, ABSENT)


def merged(
    raw: RawMesh, blocks: list[Elements], merge: bool | None, notes: Notes
) -> tuple[Array, Indices]:
    """Join the nodes at one place, or point them out, as `read_mesh` describes for `merge_nodes`.

    Returns:
        The points in use, of shape (nodes, 3), and indices as from `in_use`.
    """
    points, index = in_use(raw.points, blocks)
    with np.errstate(invalid="ignore", over="ignore"):
        points = np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))
    if not (np.abs(points) < _ABSURD).all():
        raise InputError(
            f"{raw.source} has a coordinate that is NaN or huge. Export the mesh again."
        )
    if merge is False:
        return points, index
    # Exact copies go first, as a thousand nodes at one place would make half a million pairs.
    rows = np.ascontiguousarray(points + 0.0).view("V24")[:, 0]
    _, first, which = np.unique(rows, return_index=True, return_inverse=True)
    tree = cKDTree(points[first], balanced_tree=False, compact_nodes=False)
    pairs = tree.query_pairs(_ROUND_OFF * _extent(points), output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(first),) * 2)
    count, labels = connected_components(graph, directed=False)
    if count == len(points):
        return points, index
    _, first, which = np.unique(labels[which], return_index=True, return_inverse=True)
    if merge is None:
        outcome = "so the mesh is cut there"
        if raw.is_in_pieces:
            outcome = "which were joined because it was written in pieces"
        notes.append(
            f"{raw.source} has {len(points) - count} node(s) at the place of another, such as "
            f"{place(points[first[np.bincount(which).argmax()], None])}, {outcome}. Pass "
            "merge_nodes=True to join them, or merge_nodes=False if they are meant to be apart."
        )
    if merge or raw.is_in_pieces:
        return points[first], np.append(which, ABSENT)[index]
    return points, index


def in_dimension(source: str, points: Array, tdim: int, gdim: int | None, notes: Notes) -> Array:
    """Return the points with `gdim` coordinates, or else without the last ones that are zero."""
    extent = _extent(points)
    if gdim is None:
        sizes = np.abs(points).max(axis=0)
        gdim, least = (
            max(tdim, 1 + int(np.flatnonzero(sizes > x * extent).max(initial=0)))
            for x in (_ROUND_OFF, _SINGLE_ROUND_OFF)
        )
        if least < gdim:
            notes.append(
                f"{source} has {gdim} coordinates only because {'xyz'[gdim - 1]} reaches "
                f"{sizes[gdim - 1]:.2g}. Pass gdim={least} if that is round-off, or gdim={gdim}."
            )
    elif gdim < tdim or (np.ptp(points[:, gdim:], axis=0) > _SINGLE_ROUND_OFF * extent).any():
        raise InputError(
            f"{source} has {tdim}D cells that span {place(points.min(axis=0)[None])} to "
            f"{place(points.max(axis=0)[None])}, which gdim={gdim} would flatten. Leave gdim out."
        )
    return points[:, :gdim]


def _extent(points: Array) -> float:
    return float(np.ptp(points, axis=0).max())
