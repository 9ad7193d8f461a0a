"""The cells among a file's elements, each listed once and with all the nodes that DOLFINx needs."""

import basix
import numpy as np
from scipy.optimize import linear_sum_assignment

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import (
    ABSENT,
    SECOND_ORDER,
    SERENDIPITY,
    Elements,
    by_type,
)
from statfem_dolfinx.io.meshes.geometry import basis, lagrange_element, place
from statfem_dolfinx.io.meshes.raw import RawMesh
from statfem_dolfinx.io.meshes.topology import distinct_rows, has_repeats
from statfem_dolfinx.linalg.layout import Array

# Another order of nodes is taken only if it cuts their squared distances to their places so much.
_FAR_BETTER = 0.05


def top_elements(raw: RawMesh, notes: Notes) -> list[Elements]:
    """Return the elements of the highest dimension, in one block for each shape.

    Serendipity cells, and straight cells beside curved ones, get `ABSENT` for the nodes they lack.
    """
    blocks = [block for block in raw.elements if len(block.nodes)]
    tdim = max((block.dim for block in blocks), default=0)
    if tdim == 0:
        raise InputError(f"{raw.source} has no cells. Mesh the geometry, and export it again.")
    for block in blocks + [x for group in raw.groups for x in group.members]:
        lowest = np.where(np.arange(block.nodes.shape[1]) < block.corners.shape[1], 0, ABSENT)
        if len(bad := block.nodes[(block.nodes < lowest) | (block.nodes >= len(raw.points))]):
            raise InputError(
                f"{raw.source} has {len(raw.points)} nodes, but an element or a set uses index "
                f"{bad[0]}, counted from 0. Export the mesh again."
            )
    blocks = [block for block in blocks if block.dim == tdim]
    if simplified := [block for block in blocks if block.is_simplified]:
        notes.append(
            f"{raw.source} has {sum(len(x.nodes) for x in simplified)} cell(s) of a high order "
            f"that DOLFINx lacks. They are read as cells of order {simplified[0].degree}, which "
            "changes their shape if they are curved. Export Lagrange cells of order 2 to keep it."
        )
    return [_joined(raw.source, [blocks[i] for i in alike]) for alike in by_type(blocks)]


def in_order(source: str, cells: Elements, points: Array, notes: Notes) -> Elements:
    """Return second-order cells with each node in the column for the place where it lies.

    Several programs write VTK's order of mid-side nodes into formats that have another one.
    """
    if cells.degree != 2:
        return cells
    sample, count = cells[:: 1 + len(cells.nodes) // 1000], cells.corners.shape[1]
    columns = count + np.flatnonzero((sample.nodes[:, count:] != ABSENT).all(axis=0))
    places = lagrange_element(cells).points[columns]
    expected = basis(Elements(cells.shape, cells.corners), places)[0] @ points[sample.corners]
    costs = ((expected[:, :, None] - points[sample.nodes[:, None, columns]]) ** 2).sum(axis=(0, 3))
    best = linear_sum_assignment(costs)
    if costs[best].sum() >= _FAR_BETTER * np.trace(costs):
        return cells
    notes.append(
        f"The cells of type {cells.shape} in {source} do not have their mid-side nodes in the "
        "format's order. The nodes were sorted by where they lie."
    )
    nodes = cells.nodes.copy()
    nodes[:, columns] = nodes[:, columns[best[1]]]
    return Elements(cells.shape, nodes)


def _joined(source: str, blocks: list[Elements]) -> Elements:
    shape, widths = blocks[0].shape, {block.nodes.shape[1] for block in blocks}
    if len(widths) == 1 and SERENDIPITY.get(shape) not in widths:
        return Elements(shape, np.concatenate([block.nodes for block in blocks]))
    if max(widths) > SECOND_ORDER[shape]:
        raise InputError(
            f"{source} has cells of type {shape} with {sorted(widths)} nodes. Only the orders 1 "
            "and 2 can be mixed. Mesh it again with one order."
        )
    lacking = [((0, 0), (0, SECOND_ORDER[shape] - x.nodes.shape[1])) for x in blocks]
    padded = [
        np.pad(x.nodes, y, constant_values=ABSENT) for x, y in zip(blocks, lacking, strict=True)
    ]
    return Elements(shape, np.concatenate(padded))


def distinct(source: str, cells: Elements, points: Array, notes: Notes) -> Elements:
    """Return each cell once, though a file may list it for each group, and none without extent."""
    ordered = np.sort(cells.corners, axis=1)
    is_empty = has_repeats(ordered) & (np.count_nonzero(np.diff(ordered), axis=1) < cells.dim)
    if is_empty.any():
        notes.append(
            f"{source} has {is_empty.sum()} cell(s) with a repeated corner, the first near "
            f"{place(points[cells.corners[is_empty.argmax()]])}. They have no extent, and are left "
            "out."
        )
        cells = cells[~is_empty]
    return cells[np.sort(distinct_rows(cells.corners)[0])]


def completed(cells: Elements, points: Array) -> tuple[Elements, Array]:
    """Fill in the nodes that second-order cells lack, without changing the cells' shape.

    A node that a neighbour has is shared with it. Otherwise a mid-side node lies half way, and one
    in a face or in the centre lies where the serendipity functions put that point.

    Returns:
        The Lagrange cells, and the points with the new nodes after them.
    """
    if not (cells.nodes == ABSENT).any():
        return cells, points
    if cells.degree != 2:
        raise InputError("Some cells of order 3 or more lack nodes. Export the mesh again.")
    topology, nodes = basix.topology(basix.CellType[cells.shape]), cells.nodes.copy()
    start = len(topology[0])
    for dim in range(1, cells.dim + 1):
        # Edges, quadrilaterals and hexahedra have a node in their centre.
        if not (entities := [x for x in topology[dim] if len(x) == 2**dim]):
            continue
        columns, start = slice(start, start + len(entities)), start + len(entities)
        corners, own = nodes[:, entities].reshape(-1, 2**dim), nodes[:, columns].ravel()
        first, which = distinct_rows(corners)
        shared = np.full(len(first), ABSENT)
        shared[which[own != ABSENT]] = own[own != ABSENT]
        new = first[shared == ABSENT]
        centres = points[corners[new]].mean(axis=1)
        if dim > 1:
            edges = [[i for i, x in enumerate(topology[1]) if {*x} <= {*y}] for y in entities]
            middles = nodes[:, len(topology[0]) + np.array(edges)].reshape(len(corners), -1)
            centres += dim * (points[middles[new]].mean(axis=1) - centres)
        shared[shared == ABSENT] = len(points) + np.arange(len(new))
        nodes[:, columns] = np.where(own == ABSENT, shared[which], own).reshape(len(nodes), -1)
        points = np.concatenate([points, centres])
    return Elements(cells.shape, nodes), points
