"""The cells among a file's elements, made fit for DOLFINx."""

from collections import Counter

import basix
import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import SERENDIPITY, Elements, RawMesh, degree_of
from statfem_dolfinx.io.meshes.topology import keys
from statfem_dolfinx.linalg.layout import Array, Indices

# A cell is flat if its measure is below this part of the product of its sides.
_FLAT = 1e-13


def top_elements(raw: RawMesh) -> Elements:
    """The elements of the highest dimension, which must be of one type."""
    blocks = [block for block in raw.elements if len(block.nodes)]
    tdim = max((block.dim for block in blocks), default=0)
    if tdim == 0:
        raise InputError(f"{raw.source} has no cells. Mesh the geometry, and export it again.")
    for block in blocks:
        if len(bad := block.nodes[(block.nodes < 0) | (block.nodes >= len(raw.points))]):
            raise InputError(
                f"{raw.source} has {len(raw.points)} nodes, but an element uses index {bad[0]}, "
                "counted from 0. Export the mesh again."
            )
    blocks = [block for block in blocks if block.dim == tdim]
    counts: Counter[str] = Counter()
    for block in blocks:
        counts[f"{block.shape} with {block.nodes.shape[1]} nodes"] += len(block.nodes)
    found = ", ".join(f"{count} of type {kind}" for kind, count in counts.items())
    if len(counts) > 1:
        raise InputError(
            f"{raw.source} has mixed cell types: {found}. A field needs cells of one type. Mesh it "
            "again with only triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    if not all(block.is_ordered for block in blocks):
        raise InputError(
            f"{raw.source} has cells that are not supported: {found}. Mesh it again with "
            "triangles, quadrilaterals, tetrahedra or hexahedra of order 1 or 2."
        )
    return Elements(blocks[0].shape, np.concatenate([block.nodes for block in blocks]))


def distinct(source: str, cells: Elements, points: Array, notes: Notes) -> Elements:
    """Each cell once, though a file may list it for each group, and none that has collapsed."""
    ordered = np.sort(cells.corners, axis=1)
    collapsed = (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)
    if collapsed.any():
        near = place(points[cells.corners[collapsed.argmax()]])
        what = (
            f"{source} has {collapsed.sum()} cell(s) with a repeated corner, the first near {near}"
        )
        if cells.corners.shape[1] > cells.dim + 1 or collapsed.all():
            raise InputError(f"{what}: these are mixed cell types in disguise. Mesh it again.")
        notes.append(f"{what}. They have no extent, and are left out.")
        cells = cells[~collapsed]
    return cells[np.sort(np.unique(keys(cells.corners)[0], return_index=True)[1])]


def completed(cells: Elements, points: Array) -> tuple[Elements, Array]:
    """Serendipity cells as Lagrange cells of the same shape, with nodes in faces and centres."""
    if (cells.shape, cells.nodes.shape[1]) not in SERENDIPITY:
        return cells, points
    topology = basix.topology(basix.CellType[cells.shape])
    columns = [cells.nodes]
    for dim in range(2, cells.dim + 1):
        corners = np.array(topology[dim])
        middles = len(topology[0]) + np.array(
            [[i for i, edge in enumerate(topology[1]) if set(edge) <= set(x)] for x in corners]
        )
        at_corners, at_middles = (
            cells.nodes[:, x].reshape(-1, x.shape[1]) for x in (corners, middles)
        )
        _, first, which = np.unique(keys(at_corners)[0], return_index=True, return_inverse=True)
        # The serendipity shape functions at the centre of a square and of a cube.
        centres = points[at_middles[first]].sum(axis=1) / (2 if dim == 2 else 4)
        centres -= points[at_corners[first]].sum(axis=1) / 4
        columns.append(len(points) + which.reshape(len(cells.nodes), -1))
        points = np.concatenate([points, centres])
    return Elements(cells.shape, np.hstack(columns)), points


def require_sound(source: str, cells: Elements, points: Array) -> None:
    """Refuse cells that are flat or folded over, on which assembly gives NaN or nonsense."""
    cell, degree = basix.CellType[cells.shape], degree_of(cells.shape, cells.nodes.shape[1]) or 1
    element = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )
    is_affine = cells.nodes.shape[1] == cells.dim + 1
    samples = basix.make_quadrature(cell, 0 if is_affine else 2)[0]
    slopes = element.tabulate(1, samples)[1:, :, :, 0].transpose(1, 0, 2)
    bad = np.concatenate(
        [
            _is_unsound(slopes, points, part)
            for part in np.array_split(cells.nodes, 1 + len(cells.nodes) // 20_000)
        ]
    )
    if bad.any():
        raise InputError(
            f"{source} has {bad.sum()} cell(s) that are flat or folded over, the first near "
            f"{place(points[cells.corners[bad.argmax()]])}. Repair it there, or mesh it again."
        )


def _is_unsound(slopes: Array, points: Array, nodes: Indices) -> np.ndarray:
    relative = points[nodes] - points[nodes[:, :1]]
    relative /= np.abs(relative).max(axis=(1, 2), keepdims=True) + np.finfo(float).tiny
    sides = np.pad(slopes[:, None] @ relative, ((0, 0),) * 3 + ((0, 3 - points.shape[1]),))
    # The tangent, the normal or the volume, with axes (sample, cell, entry).
    spanned = sides[:, :, 0] if sides.shape[2] == 1 else np.cross(sides[:, :, 0], sides[:, :, 1])
    if sides.shape[2] == 3:
        spanned = (spanned * sides[:, :, 2]).sum(axis=-1, keepdims=True)
    is_flat = np.linalg.norm(spanned, axis=-1) <= _FLAT * np.linalg.norm(sides, axis=-1).prod(
        axis=-1
    )
    return (is_flat | ((spanned * spanned.mean(axis=0)).sum(axis=-1) <= 0)).any(axis=0)


def place(corners: Array) -> str:
    """The middle of some points, for a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in corners.mean(axis=0)) + ")"
