"""The nodes, elements and sets of one Abaqus part, by the file's own numbers."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from statfem_dolfinx.io.meshes.abaqus_cards import Card, element_type
from statfem_dolfinx.io.meshes.elements import Malformed
from statfem_dolfinx.io.meshes.scanning import by_line, whole
from statfem_dolfinx.linalg.layout import Array, Indices


@dataclass(eq=False)
class Part:
    """Rows of nodes are a number and three coordinates; rows of elements a number and nodes."""

    nodes: list[Array] = field(default_factory=list)
    elements: list[tuple[str | None, Indices]] = field(default_factory=list)
    placement: list[list[float]] = field(default_factory=list)

    def add_nodes(self, card: Card) -> Indices:
        """Take a *NODE card, and return its numbers."""
        if card.options.get("SYSTEM", "R").upper() != "R":
            raise Malformed("its nodes are not in rectangular coordinates")
        data = card.data.replace(b" ", b"").replace(b"\t", b"") if b"," in card.data else card.data
        # A blank field and a field that is left out are zero.
        data = data.replace(b",,", b",0,").replace(b",,", b",0,")
        values, starts, counts = by_line(Card("", {}, data).blank_separated)
        columns = np.arange(4)
        given = columns < counts[:, None]
        self.nodes.append(np.where(given, values[(starts[:, None] + columns) * given], 0.0))
        return whole(self.nodes[-1][:, 0])

    def add_elements(self, card: Card) -> Indices:
        """Take an *ELEMENT card, and return its numbers."""
        values, starts, counts = by_line(card.blank_separated)
        if (kind := element_type(card["TYPE"])) is None:
            self.elements.append((None, whole(values[starts, None])))
            return self.elements[-1][1][:, 0]
        shape, width = kind[0], 1 + kind[1]
        if shape == "interval" and (counts >= width).all():  # a further node orients a beam
            values = values[starts[:, None] + np.arange(width)]
        elif len(values) % width or not np.isin(np.arange(0, len(values), width), starts).all():
            raise Malformed(f"an element of type {card['TYPE']} does not have {kind[1]} nodes")
        rows = whole(values).reshape(-1, width)
        self.elements.append((shape, rows[:, [0, 1, 3, 2]] if kind == ("interval", 3) else rows))
        return rows[:, 0]

    def placed_nodes(self) -> tuple[Indices, Array]:
        """Numbers and points, after an instance's shift and then its turn about an axis."""
        rows = np.concatenate([np.empty((0, 4)), *self.nodes])
        points = rows[:, 1:]
        for line in self.placement:
            if len(line) <= 3:
                points = points + np.pad(line, (0, 3 - len(line)))
            else:
                start, end, (degrees,) = np.split(np.array(line), [3, 6])
                turn = degrees * (end - start) / np.linalg.norm(end - start)
                points = start + Rotation.from_rotvec(turn, degrees=True).apply(points - start)
        return whole(rows[:, 0]), points
