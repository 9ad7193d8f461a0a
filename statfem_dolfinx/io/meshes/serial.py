"""The whole mesh on one rank, checked so that DOLFINx cannot fail on it while others wait."""

from dataclasses import dataclass

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes import topology
from statfem_dolfinx.io.meshes.cells import (
    completed,
    distinct,
    place,
    require_sound,
    top_elements,
)
from statfem_dolfinx.io.meshes.elements import Elements, RawMesh
from statfem_dolfinx.io.meshes.groups import Label, tag_entities
from statfem_dolfinx.io.meshes.nodes import in_dimension, renumbered
from statfem_dolfinx.linalg.layout import Array, Indices


@dataclass(frozen=True)
class SerialMesh:
    """Arrays for DOLFINx. `links` is the most cells that meet in a facet."""

    points: Array
    cells: Elements
    links: int
    tagged: dict[int, tuple[Indices, Indices]]
    labels: dict[str, Label]

    def emptied(self) -> "SerialMesh":
        """The same shapes and names without any rows, for the other ranks."""
        tagged = {dim: (corners[:0], tags[:0]) for dim, (corners, tags) in self.tagged.items()}
        cells = Elements(self.cells.shape, self.cells.nodes[:0])
        return SerialMesh(self.points[:0], cells, self.links, tagged, self.labels)


def serial_mesh(
    raw: RawMesh, gdim: int | None, scale: float, merge: bool | None, notes: Notes
) -> SerialMesh:
    """Take the cells and the nodes that they use, and tag the groups."""
    source, cells = raw.source, top_elements(raw)
    points, index = renumbered(source, raw.points, cells.nodes, merge, notes)
    cells = distinct(source, Elements(cells.shape, index[cells.nodes]), points, notes)
    # Dropping cells can leave more nodes unused.
    points, again = renumbered(source, points, cells.nodes, False, notes)
    cells, index = Elements(cells.shape, again[cells.nodes]), np.append(again, -1)[index]
    cells, points = completed(cells, in_dimension(source, points, cells.dim, gdim))
    require_sound(source, cells, points)
    boundary, busiest, links = topology.boundary(cells.shape, cells.corners, cells.dim)
    if links > 2 and cells.dim == points.shape[1]:
        raise InputError(
            f"{source} has overlapping cells: {links} share a facet near {place(points[busiest])}. "
            "Repair the mesh there, or mesh it again."
        )
    _note_loose_elements(raw, index, cells, notes)
    tagged, labels = tag_entities(raw, index, cells, boundary, notes)
    return SerialMesh(scale * points, cells, max(2, int(links)), tagged, labels)


def _note_loose_elements(raw: RawMesh, index: Indices, cells: Elements, notes: Notes) -> None:
    """Beams beside shells, or shells beside solids, cannot be part of the mesh."""
    for shape in sorted({x.shape for x in raw.elements if 0 < x.dim < cells.dim}):
        blocks = [x for x in raw.elements if x.shape == shape]
        corners = index[np.concatenate([x.corners for x in blocks])]
        dim, loose = blocks[0].dim, len(corners)
        if topology.corners_of(cells.shape, cells.nodes[:0], dim).shape[1] == corners.shape[1]:
            loose -= topology.is_entity(cells.shape, cells.corners, dim, corners).sum()
        if loose:
            notes.append(
                f"{raw.source} has {loose} element(s) of type {shape} that are no part of any "
                f"{cells.shape}. They are left out, as a mesh has cells of one type."
            )
