"""The entities of the finished mesh that a file's groups stand for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import ABSENT, SHAPES, Elements, by_type
from statfem_dolfinx.io.meshes.raw import RawGroup, RawMesh
from statfem_dolfinx.io.meshes.splitting.split import Split
from statfem_dolfinx.io.meshes.topology import is_entity
from statfem_dolfinx.linalg.layout import Indices


@dataclass(eq=False)
class GroupMembers:
    """The part of a `RawGroup` that has one dimension, with a row of corners for each entity."""

    name: str
    aliases: tuple[str, ...]
    tag: int | None
    dim: int
    corners: Indices


@dataclass
class EntityFinder:
    """Finds a file's elements and node sets in the finished mesh.

    Attributes:
        raw: The file's content.
        index: For each of the file's nodes, its index among those of the cells, or `ABSENT`.
        cells: The finished cells.
        boundary: The corners of their facets on the boundary.
        split: How they were cut from the file's cells, if they were.
        notes: The warnings for the user, to which this adds.
    """

    raw: RawMesh
    index: Indices
    cells: Elements
    boundary: Indices
    split: Split | None
    notes: Notes

    def note_loose_elements(self) -> None:
        """Point out beams beside shells and shells beside solids, which a mesh cannot hold."""
        blocks = [self._renumbered(x) for x in self.raw.elements if 0 < x.dim < self.cells.dim]
        found = self._find(blocks)
        for shape in sorted({block.shape for block in blocks}):
            if loose := sum(y[1] for x, y in zip(blocks, found, strict=True) if x.shape == shape):
                self.notes.append(
                    f"{self.raw.source} has {loose} element(s) of type {shape} that are no part of "
                    f"any {self.cells.shape}. They are left out, as a mesh has cells of one type."
                )

    def groups(self) -> list[GroupMembers]:
        """Return each group's entities of each dimension, in the order of the file."""
        listed = [self._members(group) for group in self.raw.groups]
        found, groups = iter(self._find([x for blocks in listed for x in blocks])), []
        for group, blocks in zip(self.raw.groups, listed, strict=True):
            own, name = [(x, *next(found)) for x in blocks], group.name or str(group.tag)
            if lost := sum(count for _, _, count in own):
                self.notes.append(
                    f"{lost} of the {sum(len(x.nodes) for x in blocks)} members of group {name!r} "
                    f"in {self.raw.source} are no part of any cell, and are left out."
                )
            for dim in sorted({block.dim for block, corners, _ in own if len(corners)}):
                parts = [corners for block, corners, _ in own if block.dim == dim and len(corners)]
                groups.append(GroupMembers(name, group.aliases, group.tag, dim, np.vstack(parts)))
        return groups

    def _renumbered(self, block: Elements) -> Elements:
        return Elements(block.shape, self.index[block.corners])

    def _members(self, group: RawGroup) -> list[Elements]:
        if not group.is_node_set:
            return [self._renumbered(block) for block in group.members]
        nodes = _nodes(group)
        for other in self.raw.groups:
            is_twin = other.name == group.name and not other.is_node_set
            if is_twin and np.array_equal(_nodes(other), nodes):
                return []  # Abaqus/CAE writes a set of elements together with that of its nodes
        nodes = self.index[nodes]
        if (nodes == ABSENT).all():  # a reference point
            return []
        vertices = nodes[self._is_vertex[nodes]]
        if not len(vertices):
            self.notes.append(
                f"The node set {group.name!r} of {self.raw.source} has only mid-side nodes. It is "
                "left out, as DOLFINx can tag vertices but no other nodes."
            )
            return []
        is_member = np.zeros_like(self._is_vertex)
        is_member[vertices] = True
        facets = [x[is_member[x.nodes].all(axis=1)] for x in self._whole_facets]
        for block in facets:
            is_member[block.nodes] = False
        return [Elements("point", vertices[:, None])] if is_member.any() else facets

    @cached_property
    def _is_vertex(self) -> np.ndarray:
        is_vertex = np.zeros(max(self.index.max(), self.cells.corners.max()) + 2, dtype=bool)
        is_vertex[self.cells.corners] = True
        return is_vertex

    @cached_property
    def _whole_facets(self) -> list[Elements]:
        """The boundary before any split, as three corners of a quadrilateral do not cover it."""
        if self.split:
            return self.split.whole_facets(self.boundary)
        kind = (self.cells.dim - 1, self.boundary.shape[1])
        return [Elements(next(x for x in SHAPES if SHAPES[x] == kind), self.boundary)]

    def _find(self, blocks: list[Elements]) -> list[tuple[Indices, int]]:
        """Return for each block the entities that it has become, and how many of it are in none.

        All the blocks of one type are looked up together, as there may be thousands.
        """
        found = {}
        for alike in by_type(blocks):
            joined = Elements(blocks[alike[0]].shape, np.vstack([blocks[i].nodes for i in alike]))
            whole = (joined.nodes, np.arange(len(joined.nodes)))
            corners, rows = self.split.pieces(joined) if self.split else whole
            is_known = is_entity(self.cells.shape, self.cells.corners, joined.dim, corners)
            corners, rows = corners[is_known], rows[is_known]
            is_lost = np.bincount(rows, minlength=len(joined.nodes)) == 0
            stops = np.cumsum([len(blocks[i].nodes) for i in alike])[:-1]
            parts = np.split(corners, np.searchsorted(rows, stops))
            for i, part, lost in zip(alike, parts, np.split(is_lost, stops), strict=True):
                found[i] = (part, int(lost.sum()))
        return [found[i] for i in range(len(blocks))]


def _nodes(group: RawGroup) -> Indices:
    listed = [np.empty(0, np.int64), *(block.nodes.ravel() for block in group.members)]
    return np.setdiff1d(np.concatenate(listed), [ABSENT])
