"""VTK's XML formats: a .vtu piece for each rank, a .pvtu that joins them, and a .pvd on top.

The numbers follow the XML part of a piece in base64, so they keep every bit. Nothing here
communicates.
"""

import base64
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, SubElement, indent, parse, tostring

import numpy as np
from numpy.typing import NDArray

from statfem_dolfinx.storage.vtk.grid import VtkGrid

_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_ACTIVE = {1: "Scalars", 3: "Vectors", 9: "Tensors"}
# A multiple of 3, so that base64 pads only the end of an array.
_BYTES_AT_ONCE = 3 * 2**20


class DataArray(NamedTuple):
    """Real values of shape (points or cells, components), and what ParaView calls them."""

    name: str
    values: NDArray
    components: Sequence[str] = ()
    is_on_cells: bool = False


def write_piece(path: Path, grid: VtkGrid, arrays: Sequence[DataArray]) -> None:
    """Write a .vtu file."""
    root, body = _document("UnstructuredGrid")
    count, width = grid.cells.shape
    piece = SubElement(
        body, "Piece", NumberOfPoints=str(len(grid.points)), NumberOfCells=str(count)
    )
    cells = [
        DataArray("connectivity", grid.cells.reshape(-1, 1)),
        DataArray("offsets", width * np.arange(1, count + 1)[:, None]),
        DataArray("types", np.full((count, 1), grid.cell_type, np.uint8)),
    ]
    blocks, offset = [], 0
    for element, array in _declare(piece, "", _sections(grid, arrays) | {"Cells": cells}):
        element.attrib |= {"format": "appended", "offset": str(offset)}
        content = np.ascontiguousarray(array.values).reshape(-1).view(np.uint8)
        # Each array is preceded by its length in bytes, which is encoded apart.
        blocks += [np.array([content.size], np.uint64).view(np.uint8), content]
        offset += sum(4 * -(-block.size // 3) for block in blocks[-2:])
    with path.open("wb") as file:
        file.write(_text(root).removesuffix(b"</VTKFile>"))
        file.write(b'  <AppendedData encoding="base64">_')
        for block in blocks:
            for start in range(0, block.size, _BYTES_AT_ONCE):
                file.write(base64.b64encode(block[start : start + _BYTES_AT_ONCE].data))
        file.write(b"</AppendedData>\n</VTKFile>\n")


def write_index(
    path: Path, grid: VtkGrid, arrays: Sequence[DataArray], pieces: Sequence[str]
) -> None:
    """Write a .pvtu file that joins the named pieces, whose arrays are like these."""
    root, body = _document("PUnstructuredGrid")
    body.set("GhostLevel", "0")
    _declare(body, "P", _sections(grid, arrays))
    for piece in pieces:
        SubElement(body, "Piece", Source=piece)
    path.write_bytes(_text(root))


def write_collection(path: Path, indices: Sequence[tuple[float, int, str]]) -> None:
    """Write a .pvd file that refers to .pvtu files, each given by its time, mesh and name."""
    root, body = _document("Collection")
    for time, part, index in indices:
        SubElement(body, "DataSet", timestep=repr(time), part=str(part), file=index)
    path.write_bytes(_text(root))


def references_of(path: Path) -> list[str]:
    """Return the files that a .pvd or .pvtu file refers to; none if it cannot be read."""
    try:
        elements = parse(path).iter()
    except (OSError, ParseError, LookupError, ValueError):  # the last two for unknown encodings
        return []
    return [name for x in elements if (name := x.get("file") or x.get("Source"))]


def _document(kind: str) -> tuple[Element, Element]:
    # VTK numbers the nodes of a Lagrange hexahedron otherwise in files older than version 2.1.
    order = f"{sys.byteorder.title()}Endian"
    root = Element("VTKFile", type=kind, version="2.2", byte_order=order, header_type="UInt64")
    return root, SubElement(root, kind)


def _sections(grid: VtkGrid, arrays: Sequence[DataArray]) -> dict[str, list[DataArray]]:
    return {
        "PointData": [array for array in arrays if not array.is_on_cells],
        "CellData": [array for array in arrays if array.is_on_cells],
        "Points": [DataArray("Points", grid.points)],
    }


def _declare(
    parent: Element, prefix: str, sections: dict[str, list[DataArray]]
) -> list[tuple[Element, DataArray]]:
    """Add the elements that describe the arrays. In a .pvtu file their tags have the prefix P."""
    declared = []
    for tag, arrays in sections.items():
        section = SubElement(parent, prefix + tag)
        for array in arrays:
            dtype, width = array.values.dtype, array.values.shape[1]
            element = SubElement(section, f"{prefix}DataArray", Name=array.name)
            element.set("type", f"{_TYPES[dtype.kind]}{8 * dtype.itemsize}")
            if width > 1:
                element.set("NumberOfComponents", str(width))
                element.attrib |= {f"ComponentName{i}": x for i, x in enumerate(array.components)}
            if tag.endswith("Data") and width in _ACTIVE:
                # ParaView starts by colouring or warping with the first array of each kind.
                section.attrib.setdefault(_ACTIVE[width], array.name)
            declared.append((element, array))
    return declared


def _text(root: Element) -> bytes:
    indent(root)
    return tostring(root, encoding="utf-8", xml_declaration=True)
