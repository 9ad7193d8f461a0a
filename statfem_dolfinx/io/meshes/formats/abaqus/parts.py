"""The nodes and elements of one Abaqus part, by the file's own numbers."""

import re
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import Malformed
from statfem_dolfinx.io.meshes.formats.abaqus.cards import AbaqusCard, element_type
from statfem_dolfinx.io.meshes.formats.scanning import by_line, whole
from statfem_dolfinx.linalg.layout import Array, Indices

# The columns of a row that give VTK's order, where it differs. Column 0 is the element's number.
_TO_VTK = {
    ("interval", 3): [0, 1, 3, 2],
    ("hexahedron", 27): [*range(21), 27, 25, 24, 26, 22, 23, 21],
}


@dataclass(eq=False)
class AbaqusPart:
    """A part, an instance of one, or what a file defines outside of any.

    Attributes:
        nodes: Blocks of rows that hold a number and three coordinates.
        elements: Blocks of rows that hold a number and the nodes in VTK's order, each with its
            shape. Elements that are no part of a mesh have the shape `None` and no nodes.
        placement: An instance's lines of data: a shift, and a turn about an axis.
    """

    nodes: list[Array] = field(default_factory=list)
    elements: list[tuple[str | None, Indices]] = field(default_factory=list)
    placement: list[list[float]] = field(default_factory=list)

    def add_nodes(self, card: AbaqusCard) -> Indices:
        """Take a *NODE card, and return its nodes' numbers."""
        data = card.data.replace(b" ", b"").replace(b"\t", b"") if b"," in card.data else card.data
        # A blank field and a field that is left out are zero.
        data = data.replace(b",,", b",0,").replace(b",,", b",0,")
        values, starts, counts = by_line(AbaqusCard("", {}, data).blank_separated)
        columns = np.arange(4)
        given = columns < counts[:, None]
        rows = np.where(given, values[(starts[:, None] + columns) * given], 0.0)
        if (system := card.options.get("SYSTEM", "R").upper()) == "C":
            radii, angles = rows[:, 1], np.radians(rows[:, 2])
            rows[:, 1:3] = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
        elif system != "R":
            raise Malformed("its nodes are not in rectangular or cylindrical coordinates")
        self.nodes.append(rows)
        return whole(rows[:, 0])

    def add_elements(self, card: AbaqusCard, notes: Notes) -> Indices:
        """Take an *ELEMENT card, and return its elements' numbers."""
        if (kind := element_type(card["TYPE"])) is None:
            # Their nodes may carry the name of an instance, and are not needed.
            numbers = re.findall(rb"(?m)^[ \t]*(\d+)", _joined_lines(card.data))
            self.elements.append((None, np.unique(np.array(numbers, dtype=np.int64))[:, None]))
        else:
            rows = _element_rows(card, *kind, notes)
            self.elements.append((kind[0], rows[:, _TO_VTK.get(kind, slice(None))]))
        return self.elements[-1][1][:, 0]

    def placed_nodes(self, notes: Notes) -> tuple[Indices, Array]:
        """Return the numbers and the points, after an instance's shift and then its turn."""
        rows = np.concatenate([np.empty((0, 4)), *self.nodes])
        _, last, which = np.unique(rows[::-1, 0], return_index=True, return_inverse=True)
        if len(last) < len(rows):
            if len(moved := rows[::-1][(rows[::-1] != rows[::-1][last[which]]).any(axis=1)]):
                notes.append(
                    f"Nodes such as {moved[0, 0]:.0f} are defined again at another place. The last "
                    "definition is used."
                )
            rows = rows[::-1][last]
        points = rows[:, 1:]
        for line in self.placement:
            if len(line) <= 3:
                points = points + np.pad(line, (0, 3 - len(line)))
            elif line[6]:
                start, end, (degrees,) = np.split(np.array(line), [3, 6])
                turn = degrees * (end - start) / np.linalg.norm(end - start)
                points = start + Rotation.from_rotvec(turn, degrees=True).apply(points - start)
        return whole(rows[:, 0]), points


def _joined_lines(data: bytes) -> bytes:
    """Return the data with each line that ends in a comma joined to the next."""
    return re.sub(rb",[ \t]*\n", b",", data)


def _element_rows(card: AbaqusCard, shape: str, count: int, notes: Notes) -> Indices:
    """Return a row of 1 + `count` numbers for each element, however it is spread over lines."""
    width = 1 + count
    values, starts, counts = by_line(card.blank_separated)
    if (counts < width).any():
        if len(values) % width == 0 and np.isin(np.arange(0, len(values), width), starts).all():
            return whole(values).reshape(-1, width)
        values, starts, counts = by_line(
            AbaqusCard("", {}, _joined_lines(card.data)).blank_separated
        )
    # A line with twice the numbers may be two elements, of which the second must not be lost.
    if ((counts < width) | (counts % width == 0) & (counts > width)).any():
        raise Malformed(f"an element of type {card['TYPE']} does not have {count} nodes")
    if shape != "interval" and (counts > width).any():  # a beam's further node orients it
        notes.append(
            f"{(counts > width).sum()} element(s) of type {card['TYPE']} list more than {count} "
            "nodes. The further ones are ignored; check that the type is the one you meant."
        )
    return whole(values[starts[:, None] + np.arange(width)])
