"""VTK's cell types as elements."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from statfem_dolfinx.io.meshes.elements import ABSENT, SHAPES, Elements, Malformed, polygons
from statfem_dolfinx.io.meshes.formats.polyhedra import cones
from statfem_dolfinx.io.meshes.formats.scanning import lists_by_length
from statfem_dolfinx.linalg.layout import Array, Indices

# For each shape, the types whose nodes are in VTK's usual order.
_TYPES = {
    "point": (1,),
    "interval": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 25, 29, 72),
    "prism": (13, 26, 32, 73),
    "pyramid": (14, 27, 37, 74),
}
_SHAPE_OF = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
# Bézier cells, whose control points are not on the cell. Only their corners are read.
_BEZIER = dict(enumerate(list(_TYPES)[1:], start=75))
# Pixels and voxels have DOLFINx's order already.
_ALIGNED = {8: "quadrilateral", 11: "hexahedron"}
# Cells that lack nodes of a second-order cell: its shape, and their column for each node, or -1.
_PARTLY_QUADRATIC = {
    30: ("quadrilateral", [0, 1, 2, 3, 4, -1, 5, -1]),
    31: ("prism", [*range(12), -1, -1, -1]),
    33: ("hexahedron", [*range(24), -1, -1, -1]),
}
_EMPTY, _POLY_VERTEX, _POLY_LINE, _STRIP, _POLYGON, _QUADRATIC_POLYGON = 0, 2, 4, 6, 7, 36
_PENTAGONAL_PRISM, _HEXAGONAL_PRISM, _POLYHEDRON = 15, 16, 42


def vtk_elements(found: Mapping[str, np.ndarray]) -> tuple[Array, list[Elements], list[Indices]]:
    """Turn the arrays that the worker saves into elements.

    Returns:
        The points, with any new ones that polyhedra need; the blocks of elements; and for each
        block the positions in the file of the cells that its elements are from.
    """
    points, types, offsets = found["points"], found["types"], found["cells offsets"]
    if len(offsets) != len(types) + 1 or offsets[-1] != len(found["cells"]):
        raise Malformed("its lists of cells and of their types do not agree")
    blocks: list[tuple[Elements, Indices]] = []
    faces: list[tuple[Indices, Indices]] = []
    for kind in np.unique(types[types != _EMPTY]).tolist():
        of_kind = np.flatnonzero(types == kind)
        if kind == _POLYHEDRON:
            for listed, places in _lists(found, "polyhedra", of_kind):
                owners = np.repeat(of_kind[places], listed.shape[1])
                faces += [(x, owners[y]) for x, y in _lists(found, "faces", listed.ravel())]
            continue
        for nodes, places in _lists(found, "cells", of_kind):
            rows = of_kind[places]
            if kind in (_PENTAGONAL_PRISM, _HEXAGONAL_PRISM):
                faces += _prism_faces(nodes, rows)
            else:
                block = _block(kind, nodes)
                blocks.append((block, np.repeat(rows, len(block.nodes) // len(rows))))
    if faces:
        points, solids = cones(points, faces)
        blocks += solids
    return points, [block for block, _ in blocks], [rows for _, rows in blocks]


def _lists(
    found: Mapping[str, np.ndarray], name: str, rows: Indices
) -> Iterator[tuple[Indices, Indices]]:
    values, offsets = (found[x].astype(np.int64, copy=False) for x in (name, f"{name} offsets"))
    return lists_by_length(values, offsets, rows)


def _block(kind: int, nodes: Indices) -> Elements:
    """Return the elements of cells of one type and length. Each cell gives equally many."""
    if kind in _SHAPE_OF:
        return Elements.from_vtk(_SHAPE_OF[kind], nodes)
    if kind in _ALIGNED and nodes.shape[1] == SHAPES[_ALIGNED[kind]][1]:
        return Elements(_ALIGNED[kind], nodes)
    if kind in _PARTLY_QUADRATIC:
        shape, columns = _PARTLY_QUADRATIC[kind]
        return Elements.from_vtk(shape, np.where(np.array(columns) < 0, ABSENT, nodes[:, columns]))
    if kind in _BEZIER:
        straight = Elements.from_vtk(_BEZIER[kind], nodes[:, : SHAPES[_BEZIER[kind]][1]])
        return Elements(straight.shape, straight.nodes, straight.nodes.shape != nodes.shape)
    if kind == _POLYGON:
        return polygons(nodes)
    if kind == _QUADRATIC_POLYGON:  # it becomes the polygon through all its nodes
        return polygons(nodes.reshape(len(nodes), 2, -1).transpose(0, 2, 1).reshape(nodes.shape))
    if width := {_POLY_VERTEX: 1, _POLY_LINE: 2, _STRIP: 3}.get(kind):
        parts = sliding_window_view(nodes, width, axis=1).copy()
        if kind == _STRIP:  # every second triangle runs the other way round
            parts[:, 1::2] = parts[:, 1::2, ::-1].copy()
        return polygons(parts.reshape(-1, width))
    raise Malformed(f"VTK's cell type {kind} with {nodes.shape[1]} nodes is not supported")


def _prism_faces(nodes: Indices, rows: Indices) -> list[tuple[Indices, Indices]]:
    low, high = np.split(nodes, 2, axis=1)
    sides = np.stack([low, np.roll(low, -1, 1), np.roll(high, -1, 1), high], axis=-1)
    return [(low, rows), (high, rows), (sides.reshape(-1, 4), np.repeat(rows, low.shape[1]))]
