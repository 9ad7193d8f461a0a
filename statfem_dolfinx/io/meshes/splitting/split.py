"""A mesh of several cell types as one of simplices, and the way from its entities to theirs."""

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import ABSENT, Elements, polygons
from statfem_dolfinx.io.meshes.geometry import refuse_unsound, total_measure
from statfem_dolfinx.io.meshes.splitting.curved import second_order
from statfem_dolfinx.io.meshes.splitting.polygons import triangles
from statfem_dolfinx.io.meshes.splitting.solids import SolidCutter
from statfem_dolfinx.io.meshes.topology import find_rows, has_repeats, is_among
from statfem_dolfinx.linalg.layout import Array, Indices

# A smaller relative change of the volume is round-off.
_SAME_VOLUME = 1e-10


def needs_splitting(blocks: list[Elements]) -> bool:
    """Return whether the cells are of several shapes, of one that fields lack, or collapsed."""
    first = blocks[0]
    if len(blocks) > 1 or first.shape in ("polygon", "prism", "pyramid"):
        return True
    return not first.is_simplex and bool(has_repeats(first.corners).any())


def _regions(block: Elements, groups: list[list[Elements]]) -> Array:
    """Return a number for each cell that tells apart the combinations of groups it may be in."""
    listed = [
        (k, x.corners) for k, group in enumerate(groups) for x in group if x.shape == block.shape
    ]
    if not listed:
        return np.zeros(len(block.nodes))
    # No two different sums of sin 1, sin 2, sin 3 and so on are equal.
    marks = np.concatenate([np.full(len(corners), np.sin(k + 1)) for k, corners in listed])
    found = find_rows(np.vstack([corners for _, corners in listed]), block.corners)
    return np.bincount(found[found != ABSENT], marks[found != ABSENT], len(block.nodes))


class Split:
    """Cells cut into simplices, with a note that says so and gives any change of volume.

    Args:
        source: The file's name, for messages.
        blocks: The cells, in one block for each shape.
        points: The coordinates, of shape (nodes, 3).
        groups: The members of each group, on the same nodes as the cells.
        notes: The warnings for the user, to which this adds.

    Attributes:
        cells: The triangles or tetrahedra, of second order if any block is curved.
        points: The given points, followed by new ones of which not all are used.
    """

    def __init__(
        self,
        source: str,
        blocks: list[Elements],
        points: Array,
        groups: list[list[Elements]],
        notes: Notes,
    ):
        self._blocks = blocks
        if blocks[0].dim == 3:
            self._cutter = SolidCutter(blocks, points, [_regions(x, groups) for x in blocks])
            cuts, points, sites = self._cutter.tetrahedra(), self._cutter.points, self._cutter.sites
        else:
            cuts, sites = [triangles(x, points) for x in blocks], [x.corners for x in blocks]
        for block, (_, _, is_bad) in zip(blocks, cuts, strict=True):
            refuse_unsound(source, block, points, is_bad)
        self._cuts = [(simplices, parents) for simplices, parents, _ in cuts]
        shape = "tetrahedron" if blocks[0].dim == 3 else "triangle"
        self.cells, self.points = Elements(shape, np.concatenate([x[0] for x in cuts])), points
        if not len(self.cells.nodes):
            raise InputError(f"All the cells of {source} have collapsed. Mesh it again.")
        if curved := [x for x in zip(blocks, sites, strict=True) if x[0].degree > 1]:
            self.cells, self.points = second_order(self.cells, points, curved)
        notes.append(self._note(source))

    def pieces(self, entities: Elements) -> tuple[Indices, Indices]:
        """Find what cells, facets, edges or vertices of the file have become.

        Returns:
            The corners of the simplices, and the entity that each is part of, in rising order.
        """
        corners, count = entities.corners, len(entities.nodes)
        if entities.is_simplex:
            return corners, np.arange(count)
        if entities.shape == "quadrilateral" and self.cells.dim == 3:
            return self._cutter.triangles(corners[:, [0, 1, 3, 2]])
        for block, (simplices, parents) in zip(self._blocks, self._cuts, strict=True):
            if (block.shape, block.corners.shape[1]) == (entities.shape, corners.shape[1]):
                found = find_rows(corners, block.corners)
                starts, stops = (np.searchsorted(parents, found, x) for x in ("left", "right"))
                rows = np.repeat(np.arange(count), stops - starts)
                return simplices[
                    np.arange(len(rows)) + (stops - np.cumsum(stops - starts))[rows]
                ], rows
        return np.full((count, entities.dim + 1), ABSENT), np.arange(count)

    def whole_facets(self, boundary: Indices) -> list[Elements]:
        """Return the boundary as the file has it, with its quadrilaterals in one piece."""
        if self.cells.dim == 2:
            return [polygons(boundary)]
        rings = self._cutter.quadrilaterals
        parts, rows = self._cutter.triangles(rings)
        outer = np.unique(rows[is_among(parts, boundary)])
        return [polygons(boundary[~is_among(boundary, parts)]), polygons(rings[outer])]

    def _note(self, source: str) -> str:
        counts = ", ".join(f"{len(x.nodes)} of type {x.shape}" for x in self._blocks)
        kind, size = ("tetrahedra", "volume") if self.cells.dim == 3 else ("triangles", "area")
        before = sum(
            total_measure(Elements("triangle", cut) if x.shape == "polygon" else x, self.points)
            for x, (cut, _) in zip(self._blocks, self._cuts, strict=True)
        )
        change = total_measure(self.cells, self.points) / before - 1 if before else 0.0
        effect = f"The {size} is unchanged."
        if abs(change) > _SAME_VOLUME:
            effect = f"Warped or curved faces change the {size} by {100 * change:+.2g}%."
        return (
            f"{source} has mixed, collapsed or unsupported cells: {counts}. A field needs one "
            f"type, so they were split into {len(self.cells.nodes)} {kind} of order "
            f"{self.cells.degree}, which keep their groups. {effect}"
        )
