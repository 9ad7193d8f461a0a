"""Hexahedra, prisms and pyramids as tetrahedra that match across every face.

Each quadrilateral face is cut into a fan of triangles from one node, its pivot. The pivot belongs
to the face, so both of its cells cut it alike. Each cell is then a cone of tetrahedra from one
node, its apex, over the triangles of its faces.

Pivot and apex are normally the corner with the lowest number, which needs no new node (Dompierre,
Labbé, Vallet and Camarero, "How to subdivide pyramids, prisms and hexahedra into tetrahedra").
Where that gives poor or inverted tetrahedra, the apex moves to the cell's centre. Where that fails
too, as in thin warped cells, the pivots move to the centres of the faces.

A warped face encloses the same volume as the fan from its centre, but not as two triangles. So
warped faces on the boundary and between groups always have their pivots in the centre.
"""

from functools import cache

import basix
import numpy as np

from statfem_dolfinx.io.meshes.elements import ABSENT, Elements
from statfem_dolfinx.io.meshes.geometry import FLAT, basis, batches
from statfem_dolfinx.io.meshes.topology import (
    corners_of,
    distinct_rows,
    find_rows,
    has_repeats,
    is_among,
)
from statfem_dolfinx.linalg.layout import Array, Indices

# A cone is poor if its smallest tetrahedron has less than this part of their mean volume.
_POOR = 0.1
# A face is warped if the distance between its diagonals is above this part of their length.
_WARPED = 1e-5
# A moved pivot can spoil the neighbour's cone. After so many rounds of that, all pivots move.
_ROUNDS = 4


@cache
def _faces(shape: str, corners: int) -> Indices:
    """Return a shape's faces with so many corners, which run anticlockwise seen from outside."""
    cell = basix.CellType[shape]
    at, rings = basix.geometry(cell), []
    for face in basix.topology(cell)[2]:
        if len(face) == corners:
            ring = np.array(face)[[0, 1, 3, 2] if corners == 4 else [0, 1, 2]]
            rings.append(ring if np.linalg.det(at[ring[:3]] - at.mean(axis=0)) > 0 else ring[::-1])
    return np.array(rings, dtype=np.int64).reshape(-1, corners)


def reference_sites(shape: str) -> Array:
    """Return the places in the reference cell where a simplex may have a vertex.

    They are the corners and, in 3D, the centres of the quadrilateral faces and of the cell.
    """
    at = basix.geometry(basix.CellType[shape])
    if at.shape[1] < 3:
        return at
    return np.vstack([at, at[_faces(shape, 4)].mean(axis=1), at.mean(axis=0)])


class SolidCutter:
    """Cuts blocks of 3D cells into tetrahedra.

    Args:
        blocks: The cells.
        points: The coordinates, of shape (nodes, 3).
        regions: For each block, a number for each cell that is equal for cells in the same groups.

    Attributes:
        points: The given points, then the centres of all quadrilateral faces and of all cells.
        sites: For each block, the indices of the points at its `reference_sites`.
        quadrilaterals: The distinct quadrilateral faces, with the corners running round each.
    """

    def __init__(self, blocks: list[Elements], points: Array, regions: list[Array]):
        self._blocks = blocks
        rings = [x.corners[:, _faces(x.shape, 4)] for x in blocks]
        listed = np.concatenate([x.reshape(-1, 4) for x in rings])
        first, which = distinct_rows(listed)
        self.quadrilaterals, self._first_centre = listed[first], len(points)
        stops = np.cumsum([x.size // 4 for x in rings])[:-1]
        self._faces_of: list[Indices] = [
            x.reshape(y.shape[:2]) for x, y in zip(np.split(which, stops), rings, strict=True)
        ]
        self.points, self.sites = self._with_centres(points)
        self._pivots, self._is_free = self._first_pivots()
        if all(block.degree == 1 for block in blocks):  # curved cuts follow a warped face anyway
            self._move_pivots(self._warped_borders(regions))

    def tetrahedra(self) -> list[tuple[Indices, Indices, np.ndarray]]:
        """Cut all the cells.

        Returns:
            For each block: the tetrahedra, of shape (tetrahedra, 4); the cell of each, in rising
            order; and for each cell whether it could not be cut because it is flat or folded.
        """
        rounds = 0
        while True:
            cuts = [self._cut(position) for position in range(len(self._blocks))]
            stuck = [x[cut[2]].ravel() for x, cut in zip(self._faces_of, cuts, strict=True)]
            moving = np.concatenate(stuck)[self._is_free[np.concatenate(stuck)]]
            if not len(moving):
                return cuts
            if (rounds := rounds + 1) == _ROUNDS:
                moving = np.flatnonzero(self._is_free)
            self._move_pivots(moving)

    def triangles(self, rings: Indices) -> tuple[Indices, Indices]:
        """Return the triangles that quadrilaterals were cut into, and the row that each is from."""
        found = find_rows(rings, self.quadrilaterals)
        fans = _fans(rings, np.where(found == ABSENT, rings.min(axis=1), self._pivots[found]))
        # One that is in no cell keeps its triangles, so that it can be counted as left out.
        is_kept = ~has_repeats(fans) | (rings == ABSENT).any(axis=1, keepdims=True)
        return fans[is_kept], np.nonzero(is_kept)[0]

    def _with_centres(self, points: Array) -> tuple[Array, list[Indices]]:
        start = len(points) + len(self.quadrilaterals)
        extended = np.zeros((start + sum(len(x.nodes) for x in self._blocks), 3))
        extended[: len(points)], sites = points, []
        for block, faces in zip(self._blocks, self._faces_of, strict=True):
            centres = np.column_stack([len(points) + faces, start + np.arange(len(faces))])
            weights = basis(block, reference_sites(block.shape)[block.corners.shape[1] :])[0]
            extended[centres] = weights @ points[block.nodes]
            sites.append(np.hstack([block.corners, centres]))
            start += len(faces)
        return extended, sites

    def _first_pivots(self) -> tuple[Indices, np.ndarray]:
        """Return each face's pivot, and whether it is free to move.

        It is not if a diagonal is already an edge, as where two tetrahedra meet one hexahedron.
        """
        rings, is_touched = self.quadrilaterals, np.zeros(len(self.points), dtype=bool)
        is_touched[rings] = True
        edges = np.concatenate([corners_of(x.shape, x.corners, 1) for x in self._blocks])
        diagonals = rings[:, [[0, 2], [1, 3]]]
        is_edge = is_among(diagonals.reshape(-1, 2), edges[is_touched[edges].all(axis=1)])
        is_edge, ends = is_edge.reshape(-1, 2), diagonals.min(axis=2)
        is_bound = is_edge[:, 0] != is_edge[:, 1]
        pivots = np.where(is_bound, np.where(is_edge[:, 0], *ends.T), ends.min(axis=1))
        return pivots, ~is_edge.any(axis=1)

    def _move_pivots(self, faces: Indices) -> None:
        self._pivots[faces], self._is_free[faces] = self._first_centre + faces, False

    def _warped_borders(self, regions: list[Array]) -> Indices:
        """Return the warped faces that are free, and not between two cells of one region."""
        faces = np.concatenate([x.ravel() for x in self._faces_of])
        own = np.concatenate(
            [y.repeat(x.shape[1]) for x, y in zip(self._faces_of, regions, strict=True)]
        )
        last = np.empty(len(self._pivots))
        last[faces] = own
        borders = np.flatnonzero((np.bincount(faces, own == last[faces]) < 2) & self._is_free)
        a, b, c, d = self.points[self.quadrilaterals[borders].T]
        normals = np.cross(c - a, d - b)
        sizes = np.linalg.norm(normals, axis=1) * np.linalg.norm(c - a, axis=1)
        return borders[np.abs((normals * (b - a)).sum(axis=1)) > _WARPED * sizes]

    def _cut(self, position: int) -> tuple[Indices, Indices, np.ndarray]:
        block = self._blocks[position]
        count = len(block.nodes)
        if block.is_simplex:
            return block.corners, np.arange(count), np.zeros(count, dtype=bool)
        found, cells, is_bad = [], [], np.empty(count, dtype=bool)
        for rows in batches(count):
            corners, centres = block.corners[rows], self.sites[position][rows, -1]
            rings = corners[:, _faces(block.shape, 4)]
            fans = _fans(rings, self._pivots[self._faces_of[position][rows]])
            shell = np.hstack([fans.reshape(len(fans), -1, 3), corners[:, _faces(block.shape, 3)]])
            apex = corners.min(axis=1)
            quality = _quality(self.points, apex, shell)
            # A tetrahedron with all its vertices in one face would overlap the neighbour.
            is_apex = rings == apex[:, None, None]
            avoids = (fans != apex[:, None, None, None]).all(axis=3) & ~has_repeats(fans)
            quality[(is_apex.any(axis=2) & avoids.any(axis=2)).any(axis=1)] = -np.inf
            poor = np.flatnonzero(quality < _POOR)
            other = _quality(self.points, centres[poor], shell[poor])
            apex[poor] = np.where(other > quality[poor], centres[poor], apex[poor])
            quality[poor] = np.maximum(other, quality[poor])
            cones = _cones(apex, shell)
            is_kept, is_bad[rows] = ~has_repeats(cones), quality <= FLAT
            found.append(cones[is_kept])
            cells.append(rows.start + np.nonzero(is_kept)[0])
        return np.concatenate(found), np.concatenate(cells), is_bad


def _fans(rings: Indices, pivots: Indices) -> Indices:
    """Return a triangle from the pivot to each side. Those at the pivot itself repeat a node."""
    return np.stack(np.broadcast_arrays(pivots[..., None], rings, np.roll(rings, -1, -1)), axis=-1)


def _cones(apex: Indices, shell: Indices) -> Indices:
    return np.dstack([np.broadcast_to(apex[:, None], shell.shape[:2]), shell])


def _quality(points: Array, apex: Indices, shell: Indices) -> Array:
    """Return each cone's smallest volume over its mean one, which is negative if it is folded."""
    is_real = ~has_repeats(_cones(apex, shell))
    sides = points[shell] - points[apex, None, None]
    sides /= np.abs(sides).max(axis=(1, 2, 3), keepdims=True) + np.finfo(float).tiny
    volumes = (np.cross(sides[:, :, 0], sides[:, :, 1]) * sides[:, :, 2]).sum(axis=-1) * is_real
    mean = volumes.sum(axis=1, keepdims=True) / np.maximum(is_real.sum(axis=1, keepdims=True), 1)
    shares = np.divide(volumes, mean, out=np.zeros_like(volumes), where=mean != 0)
    return shares.min(axis=1, where=is_real, initial=1.0)
