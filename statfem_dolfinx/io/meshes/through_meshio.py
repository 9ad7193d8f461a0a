"""The formats that meshio reads: VTU, STL and PLY."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import Elements, Malformed, RawMesh
from statfem_dolfinx.io.meshes.scanning import plain_text
from statfem_dolfinx.io.meshes.tag_arrays import groups_from_arrays

_SHAPES = {
    "vertex": "point", "line": "interval", "curve": "interval", "quad": "quadrilateral",
    "tetra": "tetrahedron", "wedge": "prism",
}  # fmt: skip


def read_through_meshio(path: Path, notes: Notes, tag_array: str | None) -> RawMesh:
    """The elements, and groups from an array on them."""
    mesh, stated = {".vtu": _read_vtu, ".stl": _read_stl, ".ply": _read_ply}[path.suffix.lower()](
        path
    )
    elements = [_elements(block.type, block.data) for block in mesh.cells]
    count = sum(len(block.nodes) for block in elements)
    if count != stated:
        raise Malformed(
            f"{count} of its {stated} cells can be read; it is cut short, or has voxels, strips or "
            "several pieces, which are not supported"
        )
    arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if len(parts)}
    groups = groups_from_arrays(path, elements, arrays, {}, tag_array, notes)
    return RawMesh(mesh.points, elements, groups)


def _read_vtu(path: Path) -> tuple[Any, int]:
    """The mesh, and the number of cells that the file states, as for the other formats."""
    data = path.read_bytes()
    data = data if b"NumberOfCells" in data else plain_text(path).replace(b"UTF-16", b"UTF-8", 1)
    # meshio refuses versions above 1.0, which differ only in the order of curved hexahedra.
    newer = re.search(rb'<VTKFile[^>]* version="(2\.\d)"', data[:1000])
    mesh = _read("vtu", data[: newer.start(1)] + b"1.0" + data[newer.end(1) :] if newer else data)
    is_older = newer is None or newer[1] == b"2.0"
    for block in mesh.cells:
        if is_older and block.type == "VTK_LAGRANGE_HEXAHEDRON" and block.data.shape[1] > 8:
            raise Malformed("its Lagrange hexahedra have the order of nodes from before VTK 9")
    return mesh, sum(map(int, re.findall(rb"NumberOfCells=.\s*(\d+)", data)))


def _read_stl(path: Path) -> tuple[Any, int]:
    data = path.read_bytes()
    stated = int.from_bytes(data[80:84], "little")
    if 84 + 50 * stated == len(data):
        return _read("stl", data), stated
    text = _without_blank_lines(plain_text(path).lower())
    if b"endsolid" not in text[-1000:]:
        raise Malformed("it is neither text that ends in endsolid nor binary of the stated size")
    return _read("stl", re.sub(rb"solid.*", b"solid", text)), text.count(b"endfacet")


def _read_ply(path: Path) -> tuple[Any, int]:
    data = path.read_bytes()
    if not re.search(rb"format\s+binary", data[:10_000]):
        data = _without_blank_lines(plain_text(path))
    end = re.search(rb"\nend_header[ \r]*\n", data)
    if end is None:  # meshio would wait for it for ever
        raise Malformed("its header does not end")
    header = re.sub(rb"\n(?:comment|obj_info).*", b"", data[: end.end()])
    faces = re.search(rb"element\s+face\s+(\d+)", header)
    return _read("ply", header + data[end.end() :]), int(faces[1]) if faces else 0


def _without_blank_lines(text: bytes) -> bytes:
    return re.sub(rb"\n\s+", b"\n", text.lstrip())


def _read(module: str, data: bytes) -> Any:
    import meshio

    # meshio.read prints its errors and exits. These readers raise them, of any class.
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stderr(io.StringIO()),
        np.errstate(over="ignore"),
    ):
        (copy := Path(folder, "mesh")).write_bytes(data)
        try:
            return getattr(meshio, module).read(str(copy))
        except Exception as error:
            raise Malformed(f"it is no valid {module.upper()} ({error!r:.100})") from None


def _elements(kind: str, nodes: np.ndarray) -> Elements:
    word = kind.removeprefix("VTK_LAGRANGE_").rstrip("0123456789").lower()
    return Elements.from_vtk(_SHAPES.get(word, word), nodes)
