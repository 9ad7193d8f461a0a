"""STL and PLY surfaces, read by meshio once the text is in the form that it expects."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import Malformed, polygons
from statfem_dolfinx.io.meshes.formats.scanning import plain_text
from statfem_dolfinx.io.meshes.formats.tag_arrays import groups_from_arrays
from statfem_dolfinx.io.meshes.raw import RawMesh


def read_stl(path: Path, notes: Notes, tag_array: str | None) -> RawMesh:
    """Return the triangles, with the nodes at one place joined."""
    data = path.read_bytes()
    stated = int.from_bytes(data[80:84], "little")
    if 84 + 50 * stated != len(data):
        text = _without_blank_lines(plain_text(path).lower())
        if b"endsolid" not in text[-1000:]:
            raise Malformed(
                "it is neither text that ends in endsolid nor binary of the stated size"
            )
        data, stated = re.sub(rb"solid.*", b"solid", text), text.count(b"endfacet")
    return _through_meshio(path, data, stated, tag_array, notes)


def read_ply(path: Path, notes: Notes, tag_array: str | None) -> RawMesh:
    """Return the faces, with groups from an array on them."""
    data = path.read_bytes()
    if not re.search(rb"format\s+binary", data[:10_000]):
        data = _without_blank_lines(plain_text(path))
    end = re.search(rb"\nend_header[ \r]*\n", data)
    if end is None:  # meshio would wait for it for ever
        raise Malformed("its header does not end")
    header = re.sub(rb"\n(?:comment|obj_info).*", b"", data[: end.end()])
    if any(int(count) > len(data) for count in re.findall(rb"element\s+\w+\s+(\d+)", header)):
        raise Malformed("it is shorter than its header states")
    faces = re.search(rb"element\s+face\s+(\d+)", header)
    stated = int(faces[1]) if faces else 0
    return _through_meshio(path, header + data[end.end() :], stated, tag_array, notes)


def _without_blank_lines(text: bytes) -> bytes:
    return re.sub(rb"\n\s+", b"\n", text.lstrip())


def _through_meshio(
    path: Path, data: bytes, stated: int, tag_array: str | None, notes: Notes
) -> RawMesh:
    """Read the data that stand for the file, which states that it has so many faces."""
    import meshio

    # meshio.read prints its errors and exits. The readers of single formats raise them.
    kind = path.suffix[1:].lower()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        (copy := Path(folder, "mesh")).write_bytes(data)
        try:
            mesh = getattr(meshio, kind).read(str(copy))
        except Exception as error:
            raise Malformed(f"it is no valid {kind.upper()} ({error!r:.100})") from None
    elements = [polygons(block.data) for block in mesh.cells]
    if (count := sum(len(block.nodes) for block in elements)) != stated:
        raise Malformed(f"only {count} of its {stated} faces can be read")
    arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if len(parts)}
    groups = groups_from_arrays(path, elements, arrays, {}, tag_array, notes)
    return RawMesh(mesh.points, elements, groups)
