"""One mesh from the parts and sets of an Abaqus file."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.abaqus_part import Part
from statfem_dolfinx.io.meshes.elements import (
    Elements,
    Numbering,
    RawGroup,
    RawMesh,
    polygons,
)
from statfem_dolfinx.linalg.layout import Indices

# The corners of the faces S1, S2 and so on, or of a shell's edges E1, E2.
_FACES = {
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "quadrilateral": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "tetrahedron": ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    "hexahedron": (
        (0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0),
    ),
}  # fmt: skip


class Entry(NamedTuple):
    """Numbers in a part, or in the set's own if that is `None`. A range may run over gaps."""

    part: Part | None
    numbers: Indices
    face: str = ""
    is_range: bool = False


@dataclass
class Set:
    """An NSET, ELSET or SURFACE. A helper is one that Abaqus/CAE made to define a surface."""

    kind: str
    name: str
    entries: list[Entry] = field(default_factory=list)
    is_helper: bool = False


class _Placed:
    """A part whose nodes have their positions in the whole mesh."""

    def __init__(self, part: Part, first: int):
        self.numbers, self.points = part.placed_nodes()
        self._first, self._numbering = first, Numbering(self.numbers, "node")
        self.blocks = [
            (shape, rows[:, 0], self.nodes(rows[:, 1:])) for shape, rows in part.elements if shape
        ]
        listed = [np.empty(0, int), *(rows[:, 0] for _, rows in part.elements)]
        self.elements = Numbering(np.concatenate(listed), "element")

    def nodes(self, numbers: Indices) -> Indices:
        return self._first + self._numbering[numbers]


def assemble(parts: list[Part], sets: list[tuple[str, Part, Set]], notes: Notes) -> RawMesh:
    """Join the parts. Each set comes with its full name and the part that it is defined in."""
    placed: dict[Part, _Placed] = {}
    for part in parts:
        placed[part] = _Placed(part, sum(len(x.points) for x in placed.values()))
    groups = []
    for name, home, found in sets:
        # A surface may list its faces one a line.
        batches = defaultdict(list)
        for entry in () if found.is_helper else found.entries:
            batches[entry.part or home, entry.face, entry.is_range].append(entry.numbers)
        members = [
            member
            for (part, face, is_range), lists in batches.items()
            for member in _members(found.kind, placed[part], np.concatenate(lists), face, is_range)
        ]
        if None in members:
            notes.append(f"The surface {name} does not name its faces, and is left out.")
        elif members:
            groups.append(RawGroup(name, None, [x for x in members if x], found.kind == "NSET"))
    elements = [
        Elements.from_vtk(shape, nodes) for x in placed.values() for shape, _, nodes in x.blocks
    ]
    return RawMesh(np.concatenate([x.points for x in placed.values()]), elements, groups)


def _members(
    kind: str, part: _Placed, numbers: Indices, face: str, is_range: bool
) -> Iterator[Elements | None]:
    if kind == "NSET" and face != "NODES":
        numbers = np.intersect1d(numbers, part.numbers) if is_range else numbers
        yield Elements("point", part.nodes(numbers)[:, None])
        return
    if not is_range:
        part.elements[numbers]  # refuses those that are not defined
    for shape, own, all_nodes in part.blocks:
        if not len(nodes := all_nodes[np.isin(own, numbers)]):
            continue
        faces = _FACES.get(shape, ())
        if face == "NODES":
            yield Elements("point", nodes.reshape(-1, 1))
        elif face in ("", "SPOS", "SNEG"):
            yield Elements.from_vtk(shape, nodes)
        elif face[1:].isdigit() and 1 <= int(face[1:]) <= len(faces):
            yield polygons(nodes[:, faces[int(face[1:]) - 1]])
        else:
            yield None
