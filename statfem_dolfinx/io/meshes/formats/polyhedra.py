"""Polyhedra as tetrahedra and pyramids, each a cone from the polyhedron's centre over a face."""

from collections.abc import Sequence

import numpy as np

from statfem_dolfinx.io.meshes.elements import Elements, Malformed
from statfem_dolfinx.io.meshes.topology import distinct_rows
from statfem_dolfinx.linalg.layout import Array, Indices

# The faces' area vectors add up to zero if the rest is below this part of the sum of their lengths.
_CLOSED = 1e-9


def cones(
    points: Array, faces: Sequence[tuple[Indices, Indices]]
) -> tuple[Array, list[tuple[Elements, Indices]]]:
    """Cut polyhedra whose centres see all their faces.

    A face with more than four corners is first cut into triangles round its own centre, which the
    polyhedra on both sides share.

    Args:
        points: The coordinates, of shape (nodes, 3).
        faces: Blocks of faces with the corners running round each, and each face's polyhedron.

    Returns:
        The points with the centres after them, and blocks with each element's polyhedron.
    """
    if any(
        (rings < 0).any() or (rings >= len(points)).any() or rings.shape[1] < 3
        for rings, _ in faces
    ):
        raise Malformed("a polyhedron has a face without three valid corners")
    points, bases = points.astype(float), []
    for width in sorted({rings.shape[1] for rings, _ in faces}):
        alike = [x for x in faces if x[0].shape[1] == width]
        rings, owners = (np.concatenate(x) for x in zip(*alike, strict=True))
        if width > 4:
            first, which = distinct_rows(rings)
            middles = np.broadcast_to(len(points) + which[:, None], rings.shape)
            points = np.vstack([points, points[rings[first]].mean(axis=1)])
            rings = np.stack([middles, rings, np.roll(rings, -1, axis=1)], axis=-1).reshape(-1, 3)
            owners = np.repeat(owners, width)
        bases.append((rings, owners))
    _, cell = np.unique(np.concatenate([owners for _, owners in bases]), return_inverse=True)
    middles = np.vstack([points[rings].mean(axis=1) for rings, _ in bases])
    areas = np.vstack([_area_vectors(points[rings]) for rings, _ in bases])
    centres = _sums(cell, middles) / np.bincount(cell)[:, None]
    # Turned away from the centre, the faces close up only if the centre sees each from inside.
    areas *= np.sign(((middles - centres[cell]) * areas).sum(axis=1, keepdims=True))
    rest, total = np.abs(_sums(cell, areas)).sum(axis=1), _sums(cell, np.abs(areas)).sum(axis=1)
    if (is_open := rest > _CLOSED * total).any():
        raise Malformed(f"{is_open.sum()} of its polyhedra are open, or too far from convex to cut")
    tips = np.split(len(points) + cell, np.cumsum([len(rings) for rings, _ in bases])[:-1])
    shapes = {3: "tetrahedron", 4: "pyramid"}
    return np.vstack([points, centres]), [
        (Elements.from_vtk(shapes[rings.shape[1]], np.column_stack([rings, tip])), owners)
        for (rings, owners), tip in zip(bases, tips, strict=True)
    ]


def _area_vectors(corners: Array) -> Array:
    corners = corners - corners[:, :1]
    return np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1) / 2


def _sums(cell: Indices, vectors: Array) -> Array:
    return np.column_stack([np.bincount(cell, column) for column in vectors.T])
