"""The elements of a Nastran file, with a group for each property and each SET3."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import ABSENT, SHAPES, Elements, Malformed
from statfem_dolfinx.io.meshes.formats.nastran.bulk import BulkFields, deck, entries, integers
from statfem_dolfinx.io.meshes.formats.nastran.grids import grid_points
from statfem_dolfinx.io.meshes.formats.scanning import as_word
from statfem_dolfinx.io.meshes.raw import FileNumbers, RawGroup, RawMesh, groups_by_tag
from statfem_dolfinx.linalg.layout import Indices

# For each shape and largest number of nodes, the entries that give a number, a property and nodes.
_ENTRIES = {
    ("interval", 2): "CROD CBAR CBEAM CTUBE CONROD",
    ("triangle", 3): "CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3",
    ("triangle", 6): "CTRIA6 CTRIAX CTRIAX6 CTRAX6 CPLSTN6 CPLSTS6",
    ("quadrilateral", 4): "CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4",
    ("quadrilateral", 8): "CQUAD8 CQUADX8 CPLSTN8 CPLSTS8",
    ("quadrilateral", 9): "CQUAD CQUAD9 CQUADX",
    ("tetrahedron", 10): "CTETRA",
    ("pyramid", 13): "CPYRAM CPYRA CPYR",
    ("prism", 15): "CPENTA",
    ("hexahedron", 20): "CHEXA",
}
_TYPES = {name: kind for kind, names in _ENTRIES.items() for name in names.split()}
# The columns that give VTK's order, where it differs.
_TO_VTK = {
    "CHEXA": [*range(12), 16, 17, 18, 19, 12, 13, 14, 15],
    "CPENTA": [*range(9), 12, 13, 14, 9, 10, 11],
    "CTRIAX6": [0, 2, 4, 1, 3, 5],
}
# Entries that would add or move cells, so that the mesh is incomplete without them.
_UNREAD = re.compile(r"C(I?HEX|TET|PEN|PYR|WEDGE|QU|QD|TR|BEND|BEAM).*|EGRID|GRIDG|CGEN|SELOC")
# The comments in which ANSA, HyperMesh, Femap, Patran and Simcenter give a property's name.
_NAMES = (
    rb"\$ANSA_NAME_COMMENT;(?P<id>\d+);P\w+;(?P<name>[^;\n]+)",
    rb'\$HMNAME +PROP +(?P<id>\d+) *"(?P<name>[^"\n]+)"',
    rb"\$ Femap[^\n:]* Property (?P<id>\d+) : (?P<name>.+)",
    rb'\$ Pset: "(?P<name>[^"\n]+)" will be imported as: "\w+\.(?P<id>\d+)"',
    rb"\$(?:\* +Property| Elements and Element Properties for region) ?: (?P<name>.+)\n"
    rb"(?:\$.*\n)*P[A-Z]+\*?[ ,]+(?P<id>\d{1,8})[ ,]",
)


def read_nastran(path: Path, notes: Notes) -> RawMesh:
    """Return the rods, beams, shells and solids, grouped by property and by SET3."""
    text = deck(path)
    found = entries(text)
    if "GRID" not in found:
        raise Malformed("it has no GRID entry, so it is not a mesh in Nastran's bulk data")
    if any(name.startswith("=") for name in found):
        raise Malformed("it replicates entries with =, which is not supported")
    if re.match(rb"(?i)\s*BEGIN", text) and not re.search(rb"(?im)^[ \t]*ENDDATA", text):
        notes.append(f"{path} has no ENDDATA. Check that it is not cut short.")
    if unread := [name for name in found if name not in _TYPES and _UNREAD.fullmatch(name)]:
        notes.append(f"The entries {unread} of {path} are not supported, and are left out.")
    grids, points = grid_points(found)
    blocks = [_block(name, rows, grids) for name, rows in found.items() if name in _TYPES]
    names = {
        (dim, int(match["id"])): as_word(match["name"]).strip()
        for pattern in _NAMES
        for match in re.finditer(pattern, text)
        for dim in (1, 2, 3)
    }
    groups = groups_by_tag([(block[tags > 0], tags[tags > 0]) for block, _, tags in blocks], names)
    groups += _sets(found.get("SET3", []), grids, blocks)
    return RawMesh(points, [block for block, _, _ in blocks], groups)


def _block(
    name: str, rows: list[BulkFields], grids: FileNumbers
) -> tuple[Elements, Indices, Indices]:
    """Return the elements of one kind of entry, their numbers and their properties."""
    if name == "CONROD":  # it has no property
        rows = [[row[0], b"", *row[1:]] for row in rows]
    (shape, width), corners = _TYPES[name], SHAPES[_TYPES[name][0]][1]
    table = integers(rows, 0, 2 + width)
    nodes = grids.positions(table[:, 2:][:, _TO_VTK.get(name, slice(None))], optional=corners)
    if (nodes[:, corners:] == ABSENT).all():
        nodes = nodes[:, :corners]
    return Elements.from_vtk(shape, nodes), table[:, 0], table[:, 1]


def _sets(
    rows: list[BulkFields], grids: FileNumbers, blocks: list[tuple[Elements, Indices, Indices]]
) -> Iterator[RawGroup]:
    """Yield the sets of grid points and of elements. They may also list springs and their like."""
    listed = np.concatenate([np.empty(0, np.int64), *(own for _, own, _ in blocks)])
    elements = FileNumbers(np.unique(listed), "element")
    for row in rows:
        number, kind, *words = (as_word(x.strip()) for x in row if x.strip())
        if (numbering := {"GRID": grids, "ELEM": elements}.get(kind)) is None:
            continue
        ranges = re.findall(r"(\d+)(?: THRU (\d+))?", " ".join(words))
        numbers = np.concatenate(
            [listed[:0], *(numbering.between(int(a), int(b or a)) for a, b in ranges)]
        )
        if kind == "GRID":
            yield RawGroup.of_nodes(f"SET3 {number}", grids.positions(numbers))
        else:
            yield RawGroup(
                f"SET3 {number}", None, [x[np.isin(own, numbers)] for x, own, _ in blocks]
            )
