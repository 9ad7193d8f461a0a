"""The whole mesh on one rank, checked so that DOLFINx cannot fail on it while the others wait."""

from dataclasses import dataclass

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes import topology
from statfem_dolfinx.io.meshes.elements import Elements
from statfem_dolfinx.io.meshes.geometry import is_unsound, place, refuse_unsound
from statfem_dolfinx.io.meshes.preparation.cells import distinct, top_elements
from statfem_dolfinx.io.meshes.preparation.groups import tag_entities
from statfem_dolfinx.io.meshes.preparation.inner_nodes import completed, consistent, in_order
from statfem_dolfinx.io.meshes.preparation.members import EntityFinder
from statfem_dolfinx.io.meshes.preparation.names import GroupLabel
from statfem_dolfinx.io.meshes.preparation.nodes import in_dimension, in_use, merged
from statfem_dolfinx.io.meshes.raw import RawMesh
from statfem_dolfinx.io.meshes.splitting.split import Split, needs_splitting
from statfem_dolfinx.linalg.layout import Array, Indices


@dataclass(frozen=True)
class SerialMesh:
    """The arrays from which DOLFINx builds a mesh and its tags.

    Attributes:
        points: The coordinates, of shape (nodes, gdim).
        cells: The cells, all of one type.
        links: The largest number of cells that meet in a facet, and at least 2.
        tagged: By dimension, the corners of the tagged entities and their tags.
        labels: The groups by name.
    """

    points: Array
    cells: Elements
    links: int
    tagged: dict[int, tuple[Indices, Indices]]
    labels: dict[str, GroupLabel]

    def emptied(self) -> "SerialMesh":
        """Return the same shapes and names without any rows, for the other ranks."""
        tagged = {dim: (corners[:0], tags[:0]) for dim, (corners, tags) in self.tagged.items()}
        return SerialMesh(self.points[:0], self.cells[:0], self.links, tagged, self.labels)


def serial_mesh(
    raw: RawMesh, gdim: int | None, scale: float, merge: bool | None, notes: Notes
) -> SerialMesh:
    """Return the file's cells, the nodes that they use, and its groups as tags.

    The options are those of `read_mesh`. Warnings for the user are added to `notes`.
    """
    source, blocks = raw.source, top_elements(raw, notes)
    points, index = merged(raw, blocks, merge, notes)
    blocks, points = _full_cells(source, blocks, points, index, notes)
    split = None
    if needs_splitting(blocks):
        groups = [[Elements(x.shape, index[x.corners]) for x in y.members] for y in raw.groups]
        split = Split(source, blocks, points, groups, notes)
        cells, points = split.cells, split.points
    else:
        cells, points = consistent(source, blocks[0], points, notes)
    used, final = in_use(points, [cells])
    used = in_dimension(source, used, cells.dim, gdim, notes)
    points = points[:, : used.shape[1]]
    refuse_unsound(source, cells, points, is_unsound(cells, points))
    boundary, busiest, links = topology.boundary(cells.shape, cells.corners, cells.dim)
    if links > 2 and cells.dim == points.shape[1]:
        raise InputError(
            f"{source} has overlapping cells: {links} share a facet near {place(points[busiest])}. "
            "Repair the mesh there, or mesh it again."
        )
    finder = EntityFinder(raw, index, cells, boundary, split, notes)
    finder.note_loose_elements()
    tagged, labels = tag_entities(source, finder.groups(), cells.dim, boundary, notes)
    tagged = {dim: (final[corners], tags) for dim, (corners, tags) in tagged.items()}
    cells = Elements(cells.shape, final[cells.nodes])
    return SerialMesh(scale * used, cells, max(2, int(links)), tagged, labels)


def _full_cells(
    source: str, blocks: list[Elements], points: Array, index: Indices, notes: Notes
) -> tuple[list[Elements], Array]:
    """Return the distinct cells on the merged nodes, and the points with any that they lacked."""
    full = []
    for block in blocks:
        block = distinct(source, Elements(block.shape, index[block.nodes]), points, notes)
        if len(block.nodes):
            block, points = completed(in_order(source, block, points, notes), points)
            full.append(block)
    if not full:
        raise InputError(f"All the cells of {source} have a repeated corner. Mesh it again.")
    return full, points
