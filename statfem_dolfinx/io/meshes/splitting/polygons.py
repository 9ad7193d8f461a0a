"""Quadrilaterals and polygons as triangles, by ear clipping.

An ear is a convex corner whose triangle with its two neighbours holds no other corner. Every simple
polygon has one (Meisters, "Polygons have ears"), so cutting off ears one by one triangulates it,
convex or not. No edge is divided, so neighbouring cells stay conforming.
"""

import numpy as np

from statfem_dolfinx.io.meshes.elements import Elements
from statfem_dolfinx.io.meshes.geometry import batches
from statfem_dolfinx.io.meshes.topology import has_repeats
from statfem_dolfinx.linalg.layout import Array, Indices

# Corners are in line if the sine of the angle between their sides is below this.
_IN_LINE = 1e-9


def triangles(cells: Elements, points: Array) -> tuple[Indices, Indices, np.ndarray]:
    """Cut 2D cells into triangles that keep their orientation.

    Returns:
        The triangles, of shape (triangles, 3); the cell of each, in rising order; and for each
        cell whether it could not be cut because it is flat or crosses itself.
    """
    rings = cells.corners[:, [0, 1, 3, 2]] if cells.shape == "quadrilateral" else cells.corners
    count, width = rings.shape
    found, is_bad = np.empty((count, width - 2, 3), np.int64), np.empty(count, dtype=bool)
    for rows in batches(count, 1 + 500_000 // width**2):
        found[rows], is_bad[rows] = _clipped(rings[rows], _in_plane(points[rings[rows]]))
    is_kept = ~has_repeats(found)
    return found[is_kept], np.nonzero(is_kept)[0], is_bad


def _in_plane(corners: Array) -> np.ndarray:
    """Return the corners as complex numbers in each polygon's plane, running anticlockwise."""
    corners = corners - corners[:, :1]
    corners /= np.abs(corners).max(axis=(1, 2), keepdims=True) + np.finfo(float).tiny
    normal = np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1)
    normal /= np.linalg.norm(normal, axis=1, keepdims=True) + np.finfo(float).tiny
    across = np.cross(normal, np.eye(3)[np.abs(normal).argmin(axis=1)])
    return np.einsum("pcx,px->pc", corners, across + 1j * np.cross(normal, across))


def _turn(first: np.ndarray, second: np.ndarray) -> Array:
    """Return the sine of the angle from one vector in the plane to another."""
    product = first.conj() * second
    return product.imag / (np.abs(product) + np.finfo(float).tiny)


def _clipped(rings: Indices, at: np.ndarray) -> tuple[Indices, np.ndarray]:
    rows, ears, is_bad = np.arange(len(rings)), [], np.zeros(len(rings), dtype=bool)
    while (width := rings.shape[1]) >= 3:
        before, after = np.roll(at, 1, axis=1), np.roll(at, -1, axis=1)
        nodes = np.stack([np.roll(rings, 1, axis=1), rings, np.roll(rings, -1, axis=1)], axis=-1)
        is_convex = _turn(at - before, after - at) > _IN_LINE
        # Only a corner that is not convex can spoil an ear.
        suspects = np.flatnonzero(~is_convex.all(axis=0))
        is_inside = (nodes[..., None] != rings[:, None, None, suspects]).all(axis=2)
        for start, end in ((before, at), (at, after), (after, before)):
            towards = at[:, None, suspects] - start[..., None]
            is_inside &= _turn((end - start)[..., None], towards) >= -_IN_LINE
        # The shortest cut gives the best triangles, but a repeated corner has to go first.
        cost = np.where(is_convex & ~is_inside.any(axis=2), np.abs(after - before), np.inf)
        cost[rings == nodes[..., 2]] = -1.0
        best = cost.argmin(axis=1)
        is_bad |= np.isinf(cost[rows, best])
        ears.append(nodes[rows, best])
        is_left = np.arange(width) != best[:, None]
        rings, at = (x[is_left].reshape(-1, width - 1) for x in (rings, at))
    return np.stack(ears, axis=1), is_bad
