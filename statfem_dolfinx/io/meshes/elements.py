"""What a file holds, in DOLFINx's order of nodes but otherwise as it was written."""

from collections.abc import Callable
from dataclasses import dataclass, field

import basix
import numpy as np
from dolfinx import cpp
from dolfinx.mesh import CellType

from statfem_dolfinx.linalg.layout import Array, Indices

# The dimension and the number of corners.
SHAPES = {
    "point": (0, 1), "interval": (1, 2), "triangle": (2, 3), "quadrilateral": (2, 4),
    "polygon": (2, 5), "tetrahedron": (3, 4), "hexahedron": (3, 8), "prism": (3, 6),
    "pyramid": (3, 5), "polyhedron": (3, 4),
}  # fmt: skip
# Second-order cells without nodes inside their faces, and the count with them.
SERENDIPITY = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}


class Malformed(ValueError):
    """A file breaks its format. The message is a clause, to which the file's name is added."""


@dataclass(frozen=True, eq=False)
class Elements:
    """Elements of one type: a row of nodes for each, corners first.

    `is_ordered` is false if the order of the nodes after the corners is not known.
    """

    shape: str
    nodes: Indices
    is_ordered: bool = True

    @classmethod
    def from_vtk(cls, shape: str, nodes: Indices) -> "Elements":
        return cls._permuted(shape, nodes, cpp.io.perm_vtk)

    @classmethod
    def from_gmsh(cls, shape: str, nodes: Indices) -> "Elements":
        return cls._permuted(shape, nodes, cpp.io.perm_gmsh)

    @classmethod
    def _permuted(cls, shape: str, nodes: Indices, permutation: Callable) -> "Elements":
        nodes, count = np.asarray(nodes, dtype=np.int64), nodes.shape[1]
        full = SERENDIPITY.get((shape, count)) or count
        if shape == "point" or degree_of(shape, full) is None:
            return cls(shape, nodes, shape == "point")
        try:
            return cls(shape, nodes[:, permutation(CellType[shape], full)[:count]])
        except RuntimeError:
            return cls(shape, nodes, is_ordered=False)

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> Indices:
        return self.nodes[:, : SHAPES[self.shape][1]]

    def __getitem__(self, rows: np.ndarray) -> "Elements":
        return Elements(self.shape, self.nodes[rows], self.is_ordered)


@dataclass
class RawGroup:
    """Elements that share a name or a number. A node set stands for the facets that it covers."""

    name: str | None
    tag: int | None
    members: list[Elements]
    is_node_set: bool = False


@dataclass
class RawMesh:
    """Points of shape (n, 1 to 3), and the elements and groups that index them."""

    points: Array
    elements: list[Elements]
    groups: list[RawGroup] = field(default_factory=list)
    source: str = ""


def degree_of(shape: str, nodes: int) -> int | None:
    """The degree of the Lagrange cell with so many nodes, if there is one that a field can use."""
    if shape not in ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"):
        return None
    cell, kind = basix.CellType[shape], basix.PolynomialType.legendre
    return next((p for p in range(1, 11) if basix.polynomials.dim(kind, cell, p) == nodes), None)


def polygons(nodes: Indices) -> Elements:
    """Faces whose corners run round them."""
    shapes = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}
    return Elements.from_vtk(shapes.get(nodes.shape[1], "polygon"), nodes)


def groups_by_tag(
    tagged: list[tuple[Elements, Indices]], names: dict[tuple[int, int], str]
) -> list[RawGroup]:
    """A group for each dimension and tag. `names` is by dimension and tag too."""
    groups: dict[tuple[int, int], RawGroup] = {}
    for elements, tags in tagged:
        if len(tags) != len(elements.nodes):
            raise Malformed(f"it has {len(tags)} tags for {len(elements.nodes)} elements")
        order = np.argsort(tags, kind="stable")
        distinct, starts = np.unique(tags[order], return_index=True)
        for tag, rows in zip(distinct.tolist(), np.split(order, starts[1:]), strict=False):
            key = (elements.dim, int(tag))
            group = groups.setdefault(key, RawGroup(names.get(key), int(tag), []))
            group.members.append(elements[rows])
    return [groups[key] for key in sorted(groups)]


class Numbering:
    """The position of each of a file's own numbers, which may have gaps and any order."""

    def __init__(self, numbers: Indices, noun: str):
        self._order, self._noun = np.argsort(numbers), noun
        self._sorted = numbers[self._order]
        if len(twice := self._sorted[1:][np.diff(self._sorted) == 0]):
            raise Malformed(f"{noun} {twice[0]} is defined twice")

    def __getitem__(self, numbers: Indices) -> Indices:
        places = np.searchsorted(self._sorted, numbers)
        known = places < len(self._sorted)
        known[known] = self._sorted[places[known]] == numbers[known]
        if not known.all():
            raise Malformed(f"{self._noun} {numbers[~known][0]} is used but not defined")
        return self._order[places]
