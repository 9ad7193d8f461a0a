"""One mesh from the parts and sets of an Abaqus file."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import ABSENT, SHAPES, Elements, polygons
from statfem_dolfinx.io.meshes.formats.abaqus.parts import AbaqusPart
from statfem_dolfinx.io.meshes.raw import FileNumbers, RawGroup, RawMesh
from statfem_dolfinx.linalg.layout import Indices

# The corners of the faces S1, S2 and so on, or of a shell's edges E1, E2.
_FACES = {
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "quadrilateral": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "tetrahedron": ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    "pyramid": ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)),
    "prism": ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)),
    "hexahedron": (
        (0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0),
    ),
}  # fmt: skip


class SetEntry(NamedTuple):
    """Some of the nodes or elements in a set.

    Attributes:
        part: Where they are, or `None` for the part in which the set is defined.
        numbers: Their numbers, or for a range the first, the last and the step.
        face: Which face of the elements is meant, "NODES" for their nodes, or "" for themselves.
        is_range: Whether it is a range, which may run over gaps in the numbers.
    """

    part: AbaqusPart | None
    numbers: Indices
    face: str = ""
    is_range: bool = False


@dataclass
class AbaqusSet:
    """An NSET, ELSET or SURFACE. A helper is one that Abaqus/CAE made to define a surface."""

    kind: str
    name: str
    entries: list[SetEntry] = field(default_factory=list)
    is_helper: bool = False


class _PlacedPart:
    """A part whose nodes have their positions in the whole mesh, from `first` on."""

    def __init__(self, part: AbaqusPart, first: int, notes: Notes):
        numbers, self.points = part.placed_nodes(notes)
        self.first, self.nodes, self.blocks = first, FileNumbers(numbers, "node"), []
        for shape, rows in part.elements:
            if shape:
                nodes = self.nodes.positions(rows[:, 1:], optional=SHAPES[shape][1])
                self.blocks.append(
                    (shape, rows[:, 0], np.where(nodes == ABSENT, ABSENT, first + nodes))
                )
        listed = np.concatenate([np.empty(0, int), *(own for _, own, _ in self.blocks)])
        lumped = [rows[:, 0] for shape, rows in part.elements if not shape]
        others = np.setdiff1d(np.concatenate([listed[:0], *lumped]), listed)
        self.elements = FileNumbers(np.concatenate([listed, others]), "element")

    def members(self, numbers: Indices, face: str) -> list[Elements] | None:
        """Return these elements, their faces or their nodes, or `None` for an unknown face."""
        found = []
        for shape, own, all_nodes in self.blocks:
            if not len(nodes := all_nodes[np.isin(own, numbers)]):
                continue
            faces = _FACES.get(shape, ())
            if face == "NODES":
                found.append(Elements("point", nodes[nodes != ABSENT, None]))
            elif face in ("", "SPOS", "SNEG"):
                found.append(Elements.from_vtk(shape, nodes))
            elif face[1:].isdigit() and 1 <= int(face[1:]) <= len(faces):
                found.append(polygons(nodes[:, faces[int(face[1:]) - 1]]))
            else:
                return None
        return found


def assemble(
    parts: list[AbaqusPart], sets: list[tuple[list[str], AbaqusPart, AbaqusSet]], notes: Notes
) -> RawMesh:
    """Join the parts. Each set comes with the names it may take and the part that defines it."""
    placed: dict[AbaqusPart, _PlacedPart] = {}
    for part in parts:
        placed[part] = _PlacedPart(part, sum(len(x.points) for x in placed.values()), notes)
    groups = [
        RawGroup(name, None, members, found.kind == "NSET", tuple(aliases))
        for (name, *aliases), home, found in sets
        if not found.is_helper and (members := _members(name, found, home, placed, notes))
    ]
    elements = [
        Elements.from_vtk(shape, nodes) for x in placed.values() for shape, _, nodes in x.blocks
    ]
    return RawMesh(np.concatenate([x.points for x in placed.values()]), elements, groups)


def _members(
    name: str,
    found: AbaqusSet,
    home: AbaqusPart,
    placed: dict[AbaqusPart, _PlacedPart],
    notes: Notes,
) -> list[Elements]:
    """Return what a set holds, and point out what it lists in vain."""
    batches = defaultdict(list)  # a surface may list its faces one a line
    for entry in found.entries:
        part = placed[entry.part or home]
        numbering = part.nodes if found.kind == "NSET" and entry.face != "NODES" else part.elements
        numbers = numbering.between(*entry.numbers.tolist()) if entry.is_range else entry.numbers
        batches[part, numbering, entry.face].append(numbers)
    members, undefined = [], []
    for (part, numbering, face), lists in batches.items():
        numbers = np.concatenate(lists)
        positions = numbering.find(numbers)
        undefined += numbers[positions == ABSENT].tolist()
        if numbering is part.nodes:
            members.append(Elements("point", part.first + positions[positions != ABSENT, None]))
        elif (own := part.members(numbers, face)) is not None:
            members += own
        else:
            notes.append(f"The surface {name} does not name its faces, and is left out.")
            return []
    if undefined:
        notes.append(
            f"The set {name} lists {len(undefined)} number(s) that the file does not define, such "
            f"as {undefined[0]}. They are left out."
        )
    return members
