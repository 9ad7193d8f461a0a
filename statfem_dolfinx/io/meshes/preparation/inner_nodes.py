"""The nodes of curved cells other than their corners, made complete and consistent."""

import basix
import numpy as np
from scipy.optimize import linear_sum_assignment

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import ABSENT, Elements
from statfem_dolfinx.io.meshes.geometry import basis, lagrange_element, place
from statfem_dolfinx.io.meshes.topology import corners_of, distinct_rows, has_repeats
from statfem_dolfinx.linalg.layout import Array, Indices

# Another order of nodes is taken only if it cuts their squared distances to their places so much.
_FAR_BETTER = 0.05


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


def consistent(source: str, cells: Elements, points: Array, notes: Notes) -> tuple[Elements, Array]:
    """Give each edge and face one set of nodes, which belongs to no other entity.

    DOLFINx relies on that, and corrupts its memory otherwise. A file breaks it where a mid-side
    node is the corner of smaller cells, or where neighbours disagree about the node between them.

    Returns:
        The cells, and the points with any copies after them.
    """
    if cells.degree == 1:
        return cells, points
    nodes, inner = cells.nodes.copy(), lagrange_element(cells).entity_dofs
    is_taken = np.bincount(cells.corners.ravel(), minlength=len(points)) > 0
    faulty: list[Indices] = []
    for dim in (x for x in range(1, cells.dim + 1) if inner[x][0]):
        first, which = distinct_rows(corners_of(cells.shape, cells.corners, dim))
        own = nodes[:, inner[dim]].reshape(len(which), -1)
        agreed = np.sort(own[first], axis=1)
        differs = (np.sort(own, axis=1) != agreed[which]).any(axis=1)
        if has_repeats(agreed).any() or (differs.any() and own.shape[1] > 1):
            raise InputError(
                f"Cells in {source} disagree about the nodes of a side. Mesh it again."
            )
        faulty.append(own[differs].ravel())
        own[differs] = agreed[which[differs]]
        uses = np.bincount(agreed.ravel(), minlength=len(is_taken))
        is_shared = (is_taken | (uses > 1))[agreed]
        is_taken |= uses > 0
        if is_shared.any():
            faulty.append(agreed[is_shared])
            copies = np.where(
                is_shared, len(points) + is_shared.cumsum().reshape(agreed.shape) - 1, agreed
            )
            own = np.take_along_axis(copies[which], own.argsort(axis=1).argsort(axis=1), axis=1)
            points = np.vstack([points, points[agreed[is_shared]]])
        nodes[:, inner[dim]] = own.reshape(len(nodes), len(inner[dim]), -1)
    if len(found := np.concatenate(faulty)):
        notes.append(
            f"{source} has {len(found)} mid-side node(s) on which the cells do not agree, such as "
            f"{place(points[found[:1]])}. Where one is also a corner, the mesh is cut there. Mesh "
            "it again without hanging nodes."
        )
    return Elements(cells.shape, nodes), points
