"""Blocks of elements of one type, with their nodes in DOLFINx's order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
from dolfinx import cpp
from dolfinx.mesh import CellType

from statfem_dolfinx.linalg.layout import Indices

# Each shape's dimension and number of corners. A polygon has five corners or more.
SHAPES = {
    "point": (0, 1), "interval": (1, 2), "triangle": (2, 3), "quadrilateral": (2, 4),
    "polygon": (2, 5), "tetrahedron": (3, 4), "hexahedron": (3, 8), "prism": (3, 6),
    "pyramid": (3, 5),
}  # fmt: skip
# The number of nodes of each Lagrange cell of second order.
SECOND_ORDER = {
    "interval": 3, "triangle": 6, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 27,
    "prism": 18, "pyramid": 14,
}  # fmt: skip
# The number of nodes of the second-order cells that have none inside their faces.
SERENDIPITY = {"quadrilateral": 8, "hexahedron": 20, "prism": 15, "pyramid": 13}
# Second-order cells with further nodes for bubble functions, and how many nodes come before those.
_ENRICHED = {
    ("triangle", 7): 6, ("tetrahedron", 11): 10, ("tetrahedron", 14): 10, ("tetrahedron", 15): 10,
    ("prism", 16): 15, ("prism", 20): 15, ("prism", 21): 15, ("pyramid", 18): 13,
    ("pyramid", 19): 13,
}  # fmt: skip
# Stands for a mid-side node that an element leaves out, or for a node that is in no cell.
ABSENT = -1


class Malformed(ValueError):
    """A file breaks its format. The message is a clause, to which the file's name is added."""


@dataclass(frozen=True, eq=False)
class Elements:
    """Elements of one shape and one number of nodes.

    Attributes:
        shape: A key of `SHAPES`.
        nodes: Indices of points, of shape (elements, nodes of each), with the corners first.
        is_simplified: Whether the file has further nodes for which DOLFINx has no place.
    """

    shape: str
    nodes: Indices
    is_simplified: bool = False

    @classmethod
    def from_vtk(cls, shape: str, nodes: Indices) -> "Elements":
        """Return the elements whose nodes are given in VTK's order."""
        return cls._permuted(shape, nodes, cpp.io.perm_vtk)

    @classmethod
    def from_gmsh(cls, shape: str, nodes: Indices) -> "Elements":
        """Return the elements whose nodes are given in Gmsh's order."""
        return cls._permuted(shape, nodes, cpp.io.perm_gmsh)

    @classmethod
    def _permuted(cls, shape: str, nodes: Indices, permutation: Callable) -> "Elements":
        nodes, count, corners = np.asarray(nodes, dtype=np.int64), nodes.shape[1], SHAPES[shape][1]
        if count < corners:
            raise Malformed(f"it has a {shape} with only {count} node(s)")
        if shape in ("point", "polygon"):
            return cls(shape, nodes)
        kept = _ENRICHED.get((shape, count), count)
        full = SECOND_ORDER[shape] if kept == SERENDIPITY.get(shape) else kept
        try:
            order = permutation(CellType[shape], full)[:kept] if degree_of(shape, full) else None
        except RuntimeError:  # DOLFINx does not know this format's order for such a degree
            order = None
        if order is None:
            order = permutation(CellType[shape], corners)
        return cls(shape, nodes[:, order], len(order) < count)

    @property
    def dim(self) -> int:
        """The dimension of the shape."""
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> Indices:
        """The nodes at the corners, of shape (elements, corners of each)."""
        return self.nodes if self.shape == "polygon" else self.nodes[:, : SHAPES[self.shape][1]]

    @property
    def degree(self) -> int:
        """The degree of the map from the reference cell, which is 1 for straight sides."""
        return 1 if self.shape == "polygon" else degree_of(self.shape, self.nodes.shape[1]) or 2

    @property
    def is_simplex(self) -> bool:
        """Whether the shape is a point, an interval, a triangle or a tetrahedron."""
        return SHAPES[self.shape][1] == self.dim + 1

    def __getitem__(self, rows: np.ndarray | slice) -> "Elements":
        return Elements(self.shape, self.nodes[rows], self.is_simplified)


@cache
def degree_of(shape: str, nodes: int) -> int | None:
    """Return the degree of the Lagrange cell with so many nodes, or `None` if there is none."""
    if shape in ("prism", "pyramid"):
        return {SHAPES[shape][1]: 1, SECOND_ORDER[shape]: 2}.get(nodes)
    cell, kind = basix.CellType[shape], basix.PolynomialType.legendre
    return next((p for p in range(1, 11) if basix.polynomials.dim(kind, cell, p) == nodes), None)


def polygons(nodes: Indices) -> Elements:
    """Return points, lines or faces, from rows of corners that run round each."""
    shapes = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}
    return Elements.from_vtk(shapes.get(nodes.shape[1], "polygon"), nodes)


def by_type(blocks: list[Elements]) -> list[list[int]]:
    """Return the positions in the list of the blocks of each shape and number of corners."""
    positions: dict[tuple[str, int], list[int]] = {}
    for position, block in enumerate(blocks):
        positions.setdefault((block.shape, block.corners.shape[1]), []).append(position)
    return list(positions.values())
