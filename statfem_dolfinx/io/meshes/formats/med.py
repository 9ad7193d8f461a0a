"""MED, the HDF5 format of Salome and code_aster.

Each node and element has one family, and a family lists the groups that its members are in. meshio
lacks the types with 9, 18 and 27 nodes, and fails on a family without groups.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import Elements, Malformed, polygons
from statfem_dolfinx.io.meshes.formats.polyhedra import cones
from statfem_dolfinx.io.meshes.formats.scanning import lists_by_length, padded_name, whole
from statfem_dolfinx.io.meshes.raw import RawGroup, RawMesh
from statfem_dolfinx.linalg.layout import Array, Indices

_TYPES = {
    "point": {"PO1": 1},
    "interval": {"SE2": 2, "SE3": 3, "SE4": 4},
    "triangle": {"TR3": 3, "TR6": 6, "TR7": 7},
    "quadrilateral": {"QU4": 4, "QU8": 8, "QU9": 9},
    "tetrahedron": {"TE4": 4, "T10": 10},
    "hexahedron": {"HE8": 8, "H20": 20, "H27": 27},
    "prism": {"PE6": 6, "P15": 15, "P18": 18},
    "pyramid": {"PY5": 5, "P13": 13},
}
_SHAPES = {kind: (shape, n) for shape, kinds in _TYPES.items() for kind, n in kinds.items()}
# MED's solids are mirror images of VTK's, which does no harm. Only these face nodes differ too.
_H27_TO_VTK = [*range(20), 24, 22, 21, 23, 20, 25, 26]


def read_med(path: Path, notes: Notes) -> RawMesh:
    """Return the mesh, with its groups of elements and of nodes."""
    import h5py

    with h5py.File(path, "r") as file:
        if len(names := list(file.get("ENS_MAA", ()))) != 1:
            raise InputError(f"{path} holds the meshes {names}. Export exactly one to a file.")
        mesh = step = file["ENS_MAA"][names[0]]
        if "NOE" not in mesh:  # from version 3 on, a mesh has time steps
            if len(steps := sorted(x for x in mesh if "NOE" in mesh[x])) > 1:
                notes.append(
                    f"The mesh in {path} changes with time. That of the first step is read."
                )
            step = mesh[steps[0]]
        if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
            raise Malformed("it is a structured grid, or its coordinates are not Cartesian")
        coordinates = step["NOE"]["COO"]
        points = coordinates[()].reshape(-1, int(coordinates.attrs["NBR"])).T
        nodes, blocks = Elements("point", np.arange(len(points))[:, None]), []
        for kind, data in step.get("MAI", {}).items():
            if kind == "POE":
                points, solids = _polyhedra(points, data)
                blocks += solids
            else:
                blocks += _blocks(kind, data)
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
        groups = [
            RawGroup(name, tag, members)
            for name, tag, members in _groups(blocks, families.get("ELEME", {}))
        ]
        listed = [(nodes, _families(step["NOE"], len(nodes.nodes)))]
        for name, _, members in _groups(listed, families.get("NOEUD", {})):
            groups.append(RawGroup.of_nodes(name, np.concatenate([x.nodes for x in members])))
    return RawMesh(points, [block for block, _ in blocks], groups)


def _families(data: Any, count: int) -> Indices:
    return whole(data["FAM"][()]).reshape(count) if "FAM" in data else np.zeros(count, np.int64)


def _blocks(kind: str, data: Any) -> Iterator[tuple[Elements, Indices]]:
    """Yield the elements of one type, with the family of each."""
    if kind not in _SHAPES and kind != "POG":
        raise Malformed(f"its element type {kind} is not supported")
    if kind == "POG":
        families = _families(data, len(data["INN"]) - 1)
        yield from ((polygons(rings), families[rows]) for rings, rows in _faces(data))
        return
    shape, width = _SHAPES[kind]
    nodes = whole(data["NOD"][()]).reshape(width, -1).T - 1
    nodes = nodes[:, _H27_TO_VTK] if kind == "H27" else nodes
    yield Elements.from_vtk(shape, nodes), _families(data, len(nodes))


def _faces(data: Any) -> Iterator[tuple[Indices, Indices]]:
    """Yield the polygons of each number of corners, with their positions in the file."""
    return lists_by_length(whole(data["NOD"][()]) - 1, whole(data["INN"][()]) - 1)


def _polyhedra(points: Array, data: Any) -> tuple[Array, list[tuple[Elements, Indices]]]:
    """Return the points with new ones, and the polyhedra's pieces with the family of each."""
    starts = whole(data["IFN"][()]) - 1
    faces = [(rings, np.searchsorted(starts, rows, "right") - 1) for rings, rows in _faces(data)]
    points, solids = cones(points, faces)
    families = _families(data, len(starts) - 1)
    return points, [(block, families[owners]) for block, owners in solids]


def _groups(
    blocks: list[tuple[Elements, Indices]], declared: Any
) -> Iterator[tuple[str, int | None, list[Elements]]]:
    """Yield each group's name, number and members. Without any names, families are the groups."""
    families = defaultdict(list)
    for family in declared.values():
        if "GRO" in family:
            characters = np.frombuffer(family["GRO"]["NOM"][()].tobytes(), np.uint8)
            for name in map(padded_name, characters.reshape(-1, 80)):
                families[name].append(int(family.attrs["NUM"]))
    numbers: dict[str, int] = {}
    if not families:
        numbers = {str(x): x for _, own in blocks for x in np.unique(own).tolist() if x}
        families.update({name: [number] for name, number in numbers.items()})
    for name, wanted in families.items():
        members = [block[is_in] for block, own in blocks if (is_in := np.isin(own, wanted)).any()]
        if members:
            yield name, numbers[name] if numbers.get(name, 0) > 0 else None, members
