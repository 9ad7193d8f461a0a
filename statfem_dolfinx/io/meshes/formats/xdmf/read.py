"""A mesh and its tags from the grids of an XDMF file."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import SHAPES, Elements, Malformed, polygons
from statfem_dolfinx.io.meshes.formats.scanning import run_of_records, whole
from statfem_dolfinx.io.meshes.formats.tag_arrays import groups_from_arrays, likely_tags
from statfem_dolfinx.io.meshes.formats.xdmf.document import XdmfDocument
from statfem_dolfinx.io.meshes.raw import RawMesh

_SHAPES = {
    "polyvertex": "point", "polyline": "interval", "edge": "interval", "tri": "triangle",
    "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron", "wedge": "prism",
}  # fmt: skip
# In a mixed topology each element starts with its type; the first three then give their length.
_MIXED = {
    4: ("triangle", 3), 5: ("quadrilateral", 4), 6: ("tetrahedron", 4), 7: ("pyramid", 5),
    8: ("prism", 6), 9: ("hexahedron", 8), 34: ("interval", 3), 35: ("quadrilateral", 9),
    36: ("triangle", 6), 37: ("quadrilateral", 8), 38: ("tetrahedron", 10),
    48: ("hexahedron", 20), 50: ("hexahedron", 27),
}  # fmt: skip


class _XdmfGrid(NamedTuple):
    """The elements of one grid, and the arrays on them by name."""

    elements: list[Elements]
    arrays: dict[str, np.ndarray]

    def likely(self) -> list[str]:
        return likely_tags(self.arrays, sum(len(block.nodes) for block in self.elements))


def read_xdmf(path: Path, notes: Notes, tag_array: str | None) -> RawMesh:
    """Return the mesh at the first time, with groups from all the grids that share its points."""
    file = XdmfDocument(path)
    series = [x for x in file.root.iter("Grid") if x.get("CollectionType") == "Temporal"]
    later = {x for steps in series for step in steps.findall("Grid")[1:] for x in step.iter("Grid")}
    grids = [x for x in file.root.iter("Grid") if x not in later]
    geometries = [x for grid in grids if (x := file.child(grid, "Geometry")) is not None]
    if not geometries or all(grid.find("Topology") is None for grid in grids):
        raise Malformed("it has no grid with both a topology and a geometry")
    mesh = RawMesh(file.points(geometries[0]), [])
    if not all(_has_points(file, x, mesh) for x in geometries[1:]):
        raise InputError(f"{path} holds several meshes. Write the one you want to its own file.")
    ends = (file.child(step, "Geometry") for x in series for step in x.findall("Grid")[-1:])
    if not all(x is None or _has_points(file, x, mesh) for x in ends):
        notes.append(f"The mesh in {path} changes with time. That of the first step is read.")
    offered = _offered(file, grids, tag_array)
    mesh.elements = [block for grid in offered for block in grid.elements]
    if tag_array is not None and not any(tag_array in grid.arrays for grid in offered):
        found = [name for grid in offered for name in grid.arrays]
        raise InputError(f"{path} has no array {tag_array!r}. Choose tag_array= among {found}.")
    for dim in range(4):
        alike = [x for x in offered if max((block.dim for block in x.elements), default=-1) == dim]
        chosen = [x for x in alike if tag_array in x.arrays] or [x for x in alike if x.likely()]
        if len(chosen) > 1:
            found = [name for grid in chosen for name in grid.arrays]
            notes.append(f"No {dim}D tags were read from {path}. Choose tag_array= among {found}.")
        elif chosen:
            wanted = tag_array if tag_array in chosen[0].arrays else None
            mesh.groups += groups_from_arrays(path, *chosen[0], _names(grids), wanted, notes)
    return mesh


def _has_points(file: XdmfDocument, geometry: Element, mesh: RawMesh) -> bool:
    """Compare by value, as old FEniCS writes the points anew for each function and time."""
    return np.array_equal(file.points(geometry), mesh.points, equal_nan=True)


def _offered(file: XdmfDocument, grids: list[Element], tag_array: str | None) -> list[_XdmfGrid]:
    """Return the grids with their arrays on cells. Those with the same cells become one."""
    offered: list[_XdmfGrid] = []
    for grid in sorted(grids, key=lambda x: x.find("Topology") is None):
        attributes = [x for x in grid.findall("Attribute") if x.get("Center") == "Cell"]
        if (topology := file.child(grid, "Topology")) is not None:
            elements = list(_elements(file, topology))
            same = next((x for x in offered if _are_equal(x.elements, elements)), None)
            if same is None:
                offered.append(same := _XdmfGrid(elements, {}))
        else:  # a step of a time series, which includes the first grid and adds results
            same, attributes = offered[0], [x for x in attributes if x.get("Name") == tag_array]
        for attribute in attributes:
            name, values = attribute.get("Name", ""), file.array(attribute)
            # Old FEniCS calls every array "f" unless it is told otherwise.
            while not np.array_equal(same.arrays.setdefault(name, values), values, equal_nan=True):
                name += "'"
    return offered


def _are_equal(first: list[Elements], second: list[Elements]) -> bool:
    return len(first) == len(second) and all(
        x.shape == y.shape and np.array_equal(x.nodes, y.nodes)
        for x, y in zip(first, second, strict=True)
    )


def _elements(file: XdmfDocument, topology: Element) -> Iterator[Elements]:
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    nodes = whole(file.array(topology)) - int(topology.get("BaseOffset", 0))
    if kind == "mixed":
        yield from _mixed(nodes.ravel())
        return
    word, count = re.findall(r"([a-z]*)_?(\d*)", kind)[0]
    shape = _SHAPES.get(word, word)
    if shape not in SHAPES:
        raise Malformed(f"its topology is {kind!r}, not a list of cells")
    if nodes.ndim != 2:
        width = count or topology.get("NodesPerElement") or SHAPES[shape][1]
        nodes = nodes.reshape(-1, int(width))
    yield polygons(nodes) if shape == "polygon" else Elements.from_vtk(shape, nodes)


def _mixed(stream: np.ndarray) -> Iterator[Elements]:
    start = 0
    while start < len(stream):
        kind = int(stream[start])
        if kind not in (1, 2, 3, *_MIXED):
            raise Malformed(f"its element type {kind} is not supported")
        shape, count = _MIXED.get(kind) or (None, int(stream[start + 1]))
        lead = 1 if shape else 2
        records = run_of_records(stream, start, lead + count, slice(lead), len(stream))
        yield Elements.from_vtk(shape, records[:, 1:]) if shape else polygons(records[:, 2:])
        start += records.size


def _names(grids: list[Element]) -> dict[tuple[int, int], str]:
    """Return the names of Gmsh's groups by dimension and tag, where meshio has kept them."""
    notes = [x.text or "" for grid in grids for x in grid.findall("Information")]
    maps = [x for note in notes if note.startswith("<main") for x in ElementTree.fromstring(note)]
    return {(int(x.attrib["dim"]), int(x.text or 0)): x.attrib["key"] for x in maps}
