"""XDMF, with its data in the XML or in HDF5.

meshio cannot read the grids in which DOLFINx writes tags, and DOLFINx has to be told their names.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import SHAPES, Elements, Malformed, RawMesh, polygons
from statfem_dolfinx.io.meshes.scanning import numbers, run_of_records, whole
from statfem_dolfinx.io.meshes.tag_arrays import groups_from_arrays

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


def read_xdmf(path: Path, notes: Notes, tag_array: str | None) -> RawMesh:
    """The first grid with points, and groups from it and from the grids that share its points."""
    grids = [x for x in ElementTree.parse(path).iter("Grid") if x.find("Topology") is not None]
    geometries = [x.find("Geometry") for x in grids]
    main = next((x for x in geometries if x is not None), None)
    if main is None:
        raise Malformed("it has no grid with both a topology and a geometry")
    if len({_place(x) for x in geometries if x is not None}) > 1:
        raise InputError(f"{path} holds several meshes. Write the one you want to its own file.")
    layout = (main.get("GeometryType") or main.get("Type") or "XYZ").upper()
    if layout not in ("X", "XY", "XYZ"):
        raise Malformed(f"its geometry is {layout}, and only XY and XYZ are supported")
    mesh = RawMesh(_data(path, main).reshape(-1, len(layout)), [])
    seen, offered = set(), []
    for grid in grids:
        (topology,) = grid.findall("Topology")
        if (place := _place(topology)) in seen:  # a later step of a time series
            continue
        seen.add(place)
        elements = list(_elements(path, topology))
        arrays = {
            x.get("Name", ""): _data(path, x)
            for x in grid.findall("Attribute")
            if x.get("Center") == "Cell"
        }
        mesh.elements += elements
        offered.append((elements, arrays))
    if tag_array is not None and not any(tag_array in arrays for _, arrays in offered):
        found = [name for _, arrays in offered for name in arrays]
        raise InputError(f"{path} has no array {tag_array!r}. Choose tag_array= among {found}.")
    for dim in range(4):
        alike = [x for x in offered if x[0] and max(block.dim for block in x[0]) == dim and x[1]]
        chosen = [x for x in alike if tag_array in x[1]] or alike
        if len(chosen) > 1:
            found = [name for _, arrays in chosen for name in arrays]
            notes.append(f"No {dim}D tags were read from {path}. Choose tag_array= among {found}.")
        elif chosen:
            wanted = tag_array if tag_array in chosen[0][1] else None
            mesh.groups += groups_from_arrays(path, *chosen[0], _names(grids), wanted, notes)
    return mesh


def _place(holder: Element) -> str:
    """What tells one array from another: its numbers, or its place in HDF5."""
    return "".join(holder.itertext()).strip()


def _data(path: Path, holder: Element) -> np.ndarray:
    item = holder.find("DataItem")
    if item is None or item.get("Reference") or len(item):
        raise Malformed(f"its {holder.tag} is not one plain DataItem")
    text, form = (item.text or "").strip(), item.get("Format", "XML")
    if form == "XML":
        values = numbers(text)
        if values.size != np.prod(numbers(item.get("Dimensions", ""))):
            raise Malformed(f"its {holder.tag} has other dimensions than it states")
        kind = item.get("DataType") or item.get("NumberType")
        # DOLFINx states no type for its tags.
        is_whole = kind != "Float" if kind else re.search("[.a-zA-Z]", text) is None
        values = values.reshape(numbers(item.get("Dimensions", ""), int))
        return whole(values) if is_whole else values
    if form != "HDF":
        raise Malformed(f"its data are in the format {form}, not XML or HDF")
    import h5py

    name, _, dataset = text.rpartition(":")
    if not (heavy := path.parent / name).is_file():
        raise InputError(f"{path} keeps its data in {heavy}, which is missing. Copy that too.")
    try:
        with h5py.File(heavy, "r") as file:
            return file[dataset][()]
    except (OSError, KeyError) as error:
        raise Malformed(f"{heavy.name} does not give {dataset} ({error})") from None


def _elements(path: Path, topology: Element) -> Iterator[Elements]:
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    nodes = whole(_data(path, topology)) - int(topology.get("BaseOffset", 0))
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
    """The names of Gmsh's groups, where meshio has kept them."""
    notes = [x.text or "" for grid in grids for x in grid.findall("Information")]
    maps = [x for note in notes if note.startswith("<main") for x in ElementTree.fromstring(note)]
    return {(int(x.attrib["dim"]), int(x.text or 0)): x.attrib["key"] for x in maps}
