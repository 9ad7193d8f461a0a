"""The nodes, elements and physical groups of a Gmsh file."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import Elements, Malformed
from statfem_dolfinx.io.meshes.formats.gmsh.sections import GmshFile, GmshSection
from statfem_dolfinx.io.meshes.formats.scanning import as_word, run_of_records
from statfem_dolfinx.io.meshes.raw import FileNumbers, RawMesh, groups_by_tag
from statfem_dolfinx.linalg.layout import Array, Indices

# For each shape, Gmsh's numbers of its types and their counts of nodes.
_NODE_COUNTS = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 25: 21},
    "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "prism": {6: 6, 13: 18, 18: 15, 90: 40},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30},
}
_TYPES = {kind: (shape, n) for shape, kinds in _NODE_COUNTS.items() for kind, n in kinds.items()}

# A shape, its elements' nodes, and their tags once for each group that they are in.
type GmshBlock = tuple[str, Indices, list[Indices]]


def read_gmsh(path: Path, notes: Notes) -> RawMesh:
    """Return the elements and the physical groups."""
    file = GmshFile(path)
    if file.version.startswith("2"):
        numbers, points = _nodes_2(file)
        blocks = list(_elements_2(file))
    elif file.version in ("4", "4.0", "4.1"):
        is_4_0 = file.version != "4.1"
        physical = _physical_tags(file, is_4_0)
        numbers, points = _nodes_4(file["Nodes"], is_4_0)
        blocks = list(_elements_4(file["Elements"], physical, is_4_0))
        _note_unsaved(path, physical, blocks, notes)
    else:
        raise InputError(f"{path} is in Gmsh's format {file.version}. Save it as 4.1 or 2.2.")
    numbering = FileNumbers(numbers, "node")
    elements, tagged = [], []
    for shape, nodes, tag_sets in blocks:
        elements.append(Elements.from_gmsh(shape, numbering.positions(nodes)))
        # A sign gives the orientation, and zero is no group.
        tagged += [(elements[-1][tags != 0], np.abs(tags[tags != 0])) for tags in tag_sets]
    listed = re.findall(rb'(?m)^\s*(\d)\s+(\d+)\s+"(.*)"', file.body("PhysicalNames") or b"")
    names = {(int(dim), int(tag)): as_word(name) for dim, tag, name in listed}
    return RawMesh(points, elements, groups_by_tag(tagged, names))


def _type(kind: int) -> tuple[str, int]:
    if kind not in _TYPES:
        raise Malformed(f"Gmsh's element type {kind} is not supported; use order 1 or 2")
    return _TYPES[kind]


def _nodes_2(file: GmshFile) -> tuple[Indices, Array]:
    if file.body("Nodes") is None and file.body("ParametricNodes") is not None:
        return file.parametric_nodes()
    count, section = file.counted("Nodes")
    return section.numbered_rows(count, 3)


def _elements_2(file: GmshFile) -> Iterator[GmshBlock]:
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
        if tags < 0:
            raise Malformed("an element has a negative number of tags")
        yield shape, rows[:, tags:], [rows[:, 0]] if tags else []
        start, left = start + records.size, left - len(rows)
    if not file.is_binary and start < len(stream):
        raise Malformed("it has more elements than it states")


def _physical_tags(file: GmshFile, is_4_0: bool) -> dict[tuple[int, int], list[int]]:
    """Return the groups of each entity of the geometry, by its dimension and number."""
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
                section.reals(6 if dim or is_4_0 else 3)
                tags = section.counted_integers().tolist()
                # A cut between partitions inherits the groups of what it cuts through.
                physical[key] = tags if parent_dim == dim else []
                if dim:
                    section.counted_integers()
    return physical


def _entity_blocks(section: GmshSection, is_4_0: bool) -> Iterator[tuple[int, int, int, int]]:
    """Yield each block's dimension, entity, kind and length. The caller takes its rows."""
    for _ in range(section.sizes(2 if is_4_0 else 4)[0]):
        first, second, kind = section.integers(3).tolist()
        dim, entity = (second, first) if is_4_0 else (first, second)
        yield dim, entity, kind, int(section.sizes(1)[0])
    section.require_end()


def _nodes_4(section: GmshSection, is_4_0: bool) -> tuple[Indices, Array]:
    numbers: list[Indices] = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    for dim, _, is_parametric, count in _entity_blocks(section, is_4_0):
        width = 3 + dim * is_parametric
        if is_4_0:
            own, rows = section.numbered_rows(count, width)
        else:
            own, rows = section.sizes(count), section.reals(count * width).reshape(-1, width)
        numbers.append(own)
        points.append(rows[:, :3])
    return np.concatenate(numbers), np.concatenate(points)


def _elements_4(
    section: GmshSection, physical: dict[tuple[int, int], list[int]], is_4_0: bool
) -> Iterator[GmshBlock]:
    take = section.integers if is_4_0 else section.sizes
    for dim, entity, kind, count in _entity_blocks(section, is_4_0):
        shape, nodes = _type(kind)
        rows = take(count * (1 + nodes)).reshape(-1, 1 + nodes)
        yield shape, rows[:, 1:], [np.full(count, tag) for tag in physical.get((dim, entity), [])]


def _note_unsaved(
    path: Path, physical: dict[tuple[int, int], list[int]], blocks: list[GmshBlock], notes: Notes
) -> None:
    """Point out a missing body: once there is a group, Gmsh saves only elements that are in one."""
    if blocks and any(physical.values()):
        saved = max(Elements(shape, nodes).dim for shape, nodes, _ in blocks)
        modelled = max(dim for dim, _ in physical)
        if saved < modelled:
            notes.append(
                f"{path} has a geometry in {modelled}D, but elements only up to {saved}D. Unless "
                "that is meant, put the body in a physical group too, and save it again."
            )
