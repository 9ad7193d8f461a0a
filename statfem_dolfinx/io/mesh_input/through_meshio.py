"""The formats that meshio reads: VTU, STL and PLY."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.mesh_input.elements import Elements, Malformed, RawMesh
from statfem_dolfinx.io.mesh_input.tag_arrays import groups_from_arrays

_SHAPES = {
    "vertex": "point", "line": "interval", "curve": "interval", "quad": "quadrilateral",
    "tetra": "tetrahedron", "wedge": "prism",
}  # fmt: skip


def read_through_meshio(path: Path, notes: Notes, tag_array: str | None) -> RawMesh:
    """The elements, and groups from an array on them."""
    data, ending = path.read_bytes(), path.suffix.lower()
    if ending == ".vtu":
        mesh = _read_vtu(path, data)
        stated = sum(map(int, re.findall(rb"NumberOfCells=.\s*(\d+)", data)))
    elif ending == ".ply":
        if b"end_header" not in data:  # meshio would wait for it for ever
            raise Malformed("its header does not end")
        mesh = _read("ply", path)
        stated = sum(map(int, re.findall(rb"element\s+face\s+(\d+)", data)[:1]))
    else:
        is_binary = 84 + 50 * int.from_bytes(data[80:84], "little") == len(data)
        if not is_binary and b"endsolid" not in data[-1000:]:
            raise Malformed(
                "it is neither text that ends in endsolid nor binary of the stated size"
            )
        mesh, stated = _read("stl", path), None
    elements = [_elements(block.type, block.data) for block in mesh.cells]
    count = sum(len(block.nodes) for block in elements)
    if stated not in (None, count):
        raise Malformed(
            f"only {count} of its {stated} cells can be read; voxels, strips and several pieces "
            "in one file are not supported"
        )
    arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if len(parts)}
    groups = groups_from_arrays(path, elements, arrays, {}, tag_array, notes)
    return RawMesh(mesh.points, elements, groups)


def _read(module: str, path: Path) -> Any:
    import meshio

    # meshio.read prints its errors and exits. These readers raise them, of any class.
    with contextlib.redirect_stderr(io.StringIO()), np.errstate(over="ignore"):
        try:
            return getattr(meshio, module).read(str(path))
        except Exception as error:
            raise Malformed(f"it is no valid {module.upper()} ({error!r:.100})") from None


def _read_vtu(path: Path, data: bytes) -> Any:
    """meshio refuses versions above 1.0. They differ only in the order of curved hexahedra."""
    newer = re.search(rb'<VTKFile[^>]* version="(2\.\d)"', data[:1000])
    if newer is None:
        mesh = _read("vtu", path)
    else:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, path.name)
            copy.write_bytes(data[: newer.start(1)] + b"1.0" + data[newer.end(1) :])
            mesh = _read("vtu", copy)
    is_older = newer is None or newer[1] == b"2.0"
    for block in mesh.cells:
        if is_older and block.type == "VTK_LAGRANGE_HEXAHEDRON" and block.data.shape[1] > 8:
            raise Malformed("its Lagrange hexahedra have the order of nodes from before VTK 9")
    return mesh


def _elements(kind: str, nodes: np.ndarray) -> Elements:
    word = kind.removeprefix("VTK_LAGRANGE_").rstrip("0123456789").lower()
    return Elements.from_vtk(_SHAPES.get(word, word), nodes)
