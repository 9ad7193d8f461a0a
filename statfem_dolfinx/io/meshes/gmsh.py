"""Gmsh's formats 2.2 and 4.1, as text or binary.

Gmsh itself needs OpenGL. meshio keeps only one group of an element, and fails where some elements
have none.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import (
    Elements,
    Malformed,
    Numbering,
    RawMesh,
    groups_by_tag,
)
from statfem_dolfinx.io.meshes.gmsh_sections import Section, Sections
from statfem_dolfinx.io.meshes.scanning import as_word, run_of_records
from statfem_dolfinx.linalg.layout import Array, Indices

# For each shape, Gmsh's numbers of its types and their counts of nodes.
_NODE_COUNTS = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 25: 21},
    "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "prism": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_TYPES = {kind: (shape, n) for shape, kinds in _NODE_COUNTS.items() for kind, n in kinds.items()}

# A shape, its elements' nodes, and their tags once for each group that they are in.
type Block = tuple[str, Indices, list[Indices]]


def read_gmsh(path: Path, notes: Notes) -> RawMesh:
    """The elements and physical groups."""
    file = Sections(path)
    if file.version.startswith("2"):
        numbers, points = _nodes_2(file)
        blocks = list(_elements_2(file))
    elif file.version == "4.1":
        physical = _physical_tags(file)
        numbers, points = _nodes_4(file["Nodes"])
        blocks = list(_elements_4(file["Elements"], physical))
        _note_unsaved(path, physical, blocks, notes)
    else:
        raise InputError(f"{path} is in Gmsh's format {file.version}. Save it as 4.1 or 2.2.")
    numbering = Numbering(numbers, "node")
    elements, tagged = [], []
    for shape, nodes, tag_sets in blocks:
        elements.append(Elements.from_gmsh(shape, numbering[nodes]))
        # A sign gives the orientation, and zero is no group.
        tagged += [(elements[-1][tags != 0], np.abs(tags[tags != 0])) for tags in tag_sets]
    listed = re.findall(rb'(?m)^\s*(\d)\s+(\d+)\s+"(.*)"', file.body("PhysicalNames") or b"")
    names = {(int(dim), int(tag)): as_word(name) for dim, tag, name in listed}
    return RawMesh(points, elements, groups_by_tag(tagged, names))


def _type(kind: int) -> tuple[str, int]:
    if kind not in _TYPES:
        raise Malformed(f"Gmsh's element type {kind} is not supported; use order 1 or 2")
    return _TYPES[kind]


def _nodes_2(file: Sections) -> tuple[Indices, Array]:
    count, section = file.counted("Nodes")
    if file.is_binary:
        records = section.take(count, [("number", file.integer), ("x", file.real, 3)])
        return records["number"].astype(np.int64), records["x"]
    rows = section.reals(4 * count).reshape(-1, 4)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _elements_2(file: Sections) -> Iterator[Block]:
    left, section = file.counted("Elements")
    stream, start = section.remaining_integers(), 0
    while left > 0:
        if file.is_binary:  # a header of type, count and tags, then so many elements
            kind, count, tags = stream[start : start + 3].tolist()
            shape, nodes = _type(kind)
            width = 3 + count * (1 + tags + nodes)
            records = run_of_records(stream, start, width, slice(3), left // max(count, 1))
            rows = records[:, 3:].reshape(-1, 1 + tags + nodes)[:, 1:]
        else:  # an element's number, type and count of tags
            _, kind, tags = stream[start : start + 3].tolist()
            shape, nodes = _type(kind)
            records = run_of_records(stream, start, 3 + tags + nodes, slice(1, 3), left)
            rows = records[:, 3:]
        yield shape, rows[:, tags:], [rows[:, 0]] if tags else []
        start, left = start + records.size, left - len(rows)
    if not file.is_binary and start < len(stream):
        raise Malformed("it has more elements than it states")


def _physical_tags(file: Sections) -> dict[tuple[int, int], list[int]]:
    """The groups of each part of the geometry, by its dimension and number."""
    physical: dict[tuple[int, int], list[int]] = {}
    for name in ("Entities", "PartitionedEntities"):
        if file.body(name) is None:
            continue
        section, is_partitioned = file[name], name != "Entities"
        if is_partitioned:
            section.integers(2 * section.sizes(2)[1])  # the ghosts
        for dim, count in enumerate(section.sizes(4).tolist()):
            for _ in range(count):
                key, parent_dim = (dim, int(section.integers(1)[0])), dim
                if is_partitioned:
                    parent_dim = section.integers(2)[0]
                    section.counted_integers()
                section.reals(6 if dim else 3)
                tags = section.counted_integers().tolist()
                # A cut between partitions inherits the groups of what it cuts through.
                physical[key] = tags if parent_dim == dim else []
                if dim:
                    section.counted_integers()
    return physical


def _nodes_4(section: Section) -> tuple[Indices, Array]:
    numbers: list[Indices] = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    for _ in range(section.sizes(4)[0]):
        (dim, _, is_parametric), count = section.integers(3), section.sizes(1)[0]
        width = 3 + dim * is_parametric
        numbers.append(section.sizes(count))
        points.append(section.reals(count * width).reshape(-1, width)[:, :3])
    section.require_end()
    return np.concatenate(numbers), np.concatenate(points)


def _elements_4(section: Section, physical: dict[tuple[int, int], list[int]]) -> Iterator[Block]:
    for _ in range(section.sizes(4)[0]):
        (dim, entity, kind), count = section.integers(3).tolist(), section.sizes(1)[0]
        shape, nodes = _type(kind)
        rows = section.sizes(count * (1 + nodes)).reshape(-1, 1 + nodes)
        yield shape, rows[:, 1:], [np.full(count, tag) for tag in physical.get((dim, entity), [])]
    section.require_end()


def _note_unsaved(
    path: Path, physical: dict[tuple[int, int], list[int]], blocks: list[Block], notes: Notes
) -> None:
    """Once there is any physical group, Gmsh saves only the elements that are in one."""
    if blocks and any(physical.values()):
        saved = max(Elements(shape, nodes).dim for shape, nodes, _ in blocks)
        modelled = max(dim for dim, _ in physical)
        if saved < modelled:
            notes.append(
                f"{path} has a geometry in {modelled}D, but elements only up to {saved}D. Unless "
                "that is meant, put the body in a physical group too, and save it again."
            )
