"""OFF and OBJ surfaces.

meshio takes neither quadrilaterals nor colours in OFF, and misreads OBJ's negative indices.
"""

import re
from pathlib import Path

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import Malformed, polygons
from statfem_dolfinx.io.meshes.formats.scanning import (
    as_word,
    by_line,
    plain_text,
    rows_by_length,
    whole,
)
from statfem_dolfinx.io.meshes.raw import RawGroup, RawMesh
from statfem_dolfinx.linalg.layout import Array, Indices


def read_off(path: Path, notes: Notes) -> RawMesh:
    """Return the vertices and faces, without the colours or normals that follow them on a line."""
    text = re.sub(rb"#.*", b"", plain_text(path))
    header = re.match(rb"\s*(?:ST)?C?N?OFF\s*(\d+)[ \t]+(\d+).*", text)
    if not header:
        raise Malformed("it does not start with OFF and the counts of vertices and faces")
    vertices, faces = int(header[1]), int(header[2])
    values, starts, counts = by_line(text[header.end() :])
    if len(starts) != vertices + faces:
        raise Malformed(f"it has {len(starts)} lines for {vertices} vertices and {faces} faces")
    points = _points(values, starts[:vertices], counts[:vertices])
    corners = whole(values[starts[vertices:]])
    if ((corners < 1) | (corners >= counts[vertices:])).any():
        raise Malformed("a face has fewer corners than it states")
    rows = rows_by_length(values, starts[vertices:] + 1, corners)
    return RawMesh(points, [polygons(whole(nodes)) for nodes in rows])


def read_obj(path: Path, notes: Notes) -> RawMesh:
    """Return the vertices and faces, with a group of cells for each name after g or o."""
    text = re.sub(rb"#.*", b"", plain_text(path)).replace(b"\\\n", b" ")
    points, elements, defined = [np.empty((0, 3))], [], 0
    groups: dict[str, RawGroup] = {}
    names = {b"o": "", b"g": ""}
    _, *parts = re.split(rb"(?m)^[ \t]*([go])(?:[ \t]+(.*)|$)", b"g\n" + text)
    for kind, name, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        names |= {b"g": "", kind: as_word(name or b"").strip()}
        points.append(_points(*by_line(b"\n".join(re.findall(rb"(?m)^[ \t]*v[ \t](.*)", body)))))
        lines = b"\n".join(re.findall(rb"(?m)^[ \t]*f[ \t](.*)", body))
        values, starts, counts = by_line(re.sub(rb"/\S*", b"", lines))
        nodes = whole(values)
        if (nodes < 0).any():  # counted back from the last vertex above the face
            is_vertex = np.array(re.findall(rb"(?m)^[ \t]*([vf])[ \t]", body)) == b"v"
            above = defined + np.cumsum(is_vertex)[~is_vertex]
            nodes = np.where(nodes < 0, nodes + np.repeat(above, counts) + 1, nodes)
        faces = [polygons(rows - 1) for rows in rows_by_length(nodes, starts, counts)]
        for word in dict.fromkeys(filter(None, names.values())) if faces else ():
            groups.setdefault(word, RawGroup(word, None, [])).members += faces
        elements += faces
        defined += len(points[-1])
    return RawMesh(np.concatenate(points), elements, list(groups.values()))


def _points(values: Array, starts: Indices, counts: Indices) -> Array:
    if (counts < 3).any():
        raise Malformed("a vertex has fewer than three coordinates")
    return values[starts[:, None] + np.arange(3)]
