"""Exodus II, the netCDF format of Cubit, MOOSE and Sierra.

SciPy reads classic netCDF and h5py reads netCDF-4. meshio needs a further library, drops side sets
and the names of blocks, and does not reorder the nodes of curved cells. The numbers of the sides
are from "Exodus Element Types" in the SEACAS documentation.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.io import netcdf_file

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import Elements, Malformed, polygons
from statfem_dolfinx.io.meshes.formats.scanning import padded_name, whole
from statfem_dolfinx.io.meshes.raw import RawGroup, RawMesh
from statfem_dolfinx.linalg.layout import Array, Indices

# The shapes, by the first three letters of an element's type.
_SHAPES = {
    "SPH": "point", "CIR": "point", "BAR": "interval", "BEA": "interval", "TRU": "interval",
    "EDG": "interval", "ROD": "interval", "TRI": "triangle", "QUA": "quadrilateral",
    "SHE": "quadrilateral", "TET": "tetrahedron", "PYR": "pyramid", "WED": "prism",
    "HEX": "hexahedron",
}  # fmt: skip
_SHELLS = {2: "interval", 3: "triangle", 6: "triangle"}
# Exodus lists the upright edges before those of the top face, and VTK lists them after.
_HEX20 = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]
_WEDGE15 = [*range(9), 12, 13, 14, 9, 10, 11]
_TO_VTK = {
    ("hexahedron", 20): _HEX20,
    ("hexahedron", 27): [*_HEX20, 23, 24, 25, 26, 21, 22, 20],
    **{("prism", count): [*_WEDGE15, *range(15, count)] for count in (15, 16, 18, 20, 21)},
}
_SIDES = {
    "interval": ((0,), (1,)),
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "quadrilateral": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "tetrahedron": ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)),
    "pyramid": ((0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)),
    "prism": ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)),
    "hexahedron": (
        (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7),
    ),
}  # fmt: skip
# The variables that describe the mesh. The others hold results, and may be far larger.
_NEEDED = re.compile(r"coord[xyz]?|(connect|elem_ss|side_ss|node_ns)\d+|(eb|ss|ns)_(prop1|names)")

# A block's shape, the corners of its sides, and its elements' nodes in VTK's order.
type ExodusBlock = tuple[str, tuple[tuple[int, ...], ...], Indices]


def read_exodus(path: Path, notes: Notes) -> RawMesh:
    """Return the mesh, with a group for each element block, side set and node set."""
    arrays, types = _variables(path)
    axes = [arrays[name] for name in ("coordx", "coordy", "coordz") if name in arrays]
    if not axes and "coord" not in arrays:
        raise Malformed("it has no coordinates")
    points = np.column_stack(axes) if axes else arrays["coord"].T
    blocks, groups = [], []
    for position, name, number in _numbered(arrays, "eb", "connect"):
        kind, nodes = types[f"connect{position}"].upper(), whole(arrays[f"connect{position}"]) - 1
        if (shape := _SHAPES.get(kind[:3])) is None:
            raise Malformed(f"its element type {kind} is not supported")
        shape = _SHELLS.get(nodes.shape[1], shape) if kind.startswith("SHE") else shape
        nodes = nodes[:, _TO_VTK.get((shape, nodes.shape[1]), slice(None))]
        blocks.append((shape, _sides(shape, "SHELL" in kind), nodes))
        groups.append(RawGroup(name, number, [Elements.from_vtk(shape, nodes)]))
    elements = [group.members[0] for group in groups]
    if points.shape[1] == 3 and _has_shell_triangles(path, arrays, blocks, points, notes):
        blocks = [(x, _sides(x, True) if x == "triangle" else y, z) for x, y, z in blocks]
    for position, name, number in _numbered(arrays, "ss", "elem_ss"):
        listed = (whole(arrays[f"{x}_ss{position}"]) - 1 for x in ("elem", "side"))
        members = _side_set(blocks, *listed)
        groups.append(RawGroup(name, number, members, aliases=(f"{name or number}:surface",)))
    for position, name, number in _numbered(arrays, "ns", "node_ns"):
        nodes = whole(arrays[f"node_ns{position}"]) - 1
        groups.append(RawGroup.of_nodes(name or str(number), nodes))
    return RawMesh(points, elements, groups)


def _variables(path: Path) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Return the arrays of the mesh, and the element type of each block."""
    import h5py

    with path.open("rb") as stream:
        start = stream.read(4)
    if start == b"CDF\5":
        raise InputError(f"{path} is in netCDF's format CDF-5. Convert it: nccopy -k nc4 IN OUT")
    if start.startswith(b"CDF"):
        # Without a memory map SciPy would read all the results too.
        with netcdf_file(path, mmap=True) as file:
            names = list(filter(_NEEDED.fullmatch, file.variables))
            arrays = {name: file.variables[name].data.copy() for name in names}
            types = {name: getattr(file.variables[name], "elem_type", b"") for name in names}
    else:
        with h5py.File(path, "r") as file:
            arrays = {name: file[name][()] for name in filter(_NEEDED.fullmatch, file)}
            types = {name: file[name].attrs.get("elem_type", b"") for name in arrays}
    return arrays, {name: _text(kind) for name, kind in types.items()}


def _text(attribute: object) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def _numbered(
    arrays: dict[str, np.ndarray], kind: str, prefix: str
) -> Iterator[tuple[int, str | None, int]]:
    """Yield the position from 1, the name and the number of each block or set that is not empty."""
    numbers, names = arrays.get(f"{kind}_prop1"), arrays.get(f"{kind}_names")
    for position in sorted(int(x.removeprefix(prefix)) for x in arrays if x.startswith(prefix)):
        name = "" if names is None else padded_name(names[position - 1])
        yield position, name or None, position if numbers is None else int(numbers[position - 1])


def _sides(shape: str, is_shell: bool) -> tuple[tuple[int, ...], ...]:
    """Return the corners of a shape's sides. A shell's first two are its top and its bottom."""
    sides = _SIDES.get(shape, ())
    if is_shell and shape in ("interval", "triangle", "quadrilateral"):
        return (tuple(range(len(sides))),) * 2 + sides
    return sides


def _has_shell_triangles(
    path: Path,
    arrays: dict[str, np.ndarray],
    blocks: list[ExodusBlock],
    points: Array,
    notes: Notes,
) -> bool:
    """Return whether triangles with three coordinates have their sides numbered as shells do.

    The format says that they have, but some programs write a plane mesh so, with the sides 1 to 3.
    """
    of_block = [shape == "triangle" and len(sides) == 3 for shape, sides, _ in blocks]
    is_doubtful = np.repeat(of_block, [len(nodes) for _, _, nodes in blocks])
    highest = max(
        (
            arrays[f"side_ss{k}"][is_doubtful[whole(arrays[f"elem_ss{k}"]) - 1]].max(initial=0)
            for k, _, _ in _numbered(arrays, "ss", "elem_ss")
        ),
        default=0,
    )
    if not 0 < highest <= 3 or np.ptp(points[:, 2]):
        return True
    notes.append(
        f"{path} has plane triangles with three coordinates. The sides 1 to 3 in its side sets are "
        "taken as edges, not as a shell's faces. Export two coordinates or TRISHELL to be sure."
    )
    return False


def _side_set(blocks: list[ExodusBlock], elements: Indices, sides: Indices) -> list[Elements]:
    """Return the sides of elements that are numbered from 0 through all the blocks."""
    members, start = [], 0
    for shape, corners, nodes in blocks:
        is_inside = (elements >= start) & (elements < start + len(nodes))
        rows, own = elements[is_inside] - start, sides[is_inside]
        for side in np.unique(own).tolist():
            if not 0 <= side < len(corners):
                raise Malformed(f"a side set names side {side + 1} of a {shape}")
            members.append(polygons(nodes[rows[own == side]][:, corners[side]]))
        start += len(nodes)
    if ((elements < 0) | (elements >= start)).any():
        raise Malformed("a side set names an element that is not defined")
    return members
