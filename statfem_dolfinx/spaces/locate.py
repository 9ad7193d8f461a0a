"""Finding the cell that holds each point, with tolerances relative to the cell.

A tree of balls around the cells gives candidates. In each, the Gauss-Newton method minimises
|x(X) − point| over the reference coordinates X. DOLFINx's own search uses an absolute distance,
which on a very small mesh accepts points that are well outside.
"""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np

from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.spaces.cells import Cells

# A point this far from a cell, in cell radii, still counts as inside.
_TOLERANCE = 1e-6
# The same for a point off a surface or a curve, whose cells cut the corners of the true shape.
_SURFACE_TOLERANCE = 0.25
_NEWTON_STEPS = 30
_PAIRS_AT_ONCE = 2**17


@dataclass(frozen=True)
class Location:
    """Where points lie. Each point that was found is held by exactly one rank.

    Attributes:
        held: The indices of the points that this rank holds.
        cells: Their cells.
        reference: Their coordinates in the reference cell.
        found: Whether any rank holds each point.
    """

    held: Indices
    cells: Indices
    reference: Array
    found: np.ndarray


def locate(cells: Cells, points: Array) -> Location:
    """Find the points, shape (n, 3), that are in the mesh. Collective."""
    cells.require_unmoved()
    radii = cells.balls[1]
    point, cell = _candidates(cells, points, np.zeros(len(points)))
    reference, distance = _project(cells, points[point], cell, [cells.vertices])
    inside = distance <= _TOLERANCE * radii[cell] + cells.resolution
    return _elect(cells, len(points), point[inside], cell[inside], reference[inside])


def locate_quickly(cells: Cells, points: Array) -> Location:
    """Locate very many points, where any cell will do for a point on a facet. Collective."""
    point, cell = np.empty((2, 0), dtype=int)
    if cells.count:  # mostly, the cell with the nearest centre holds the point
        point, cell = np.arange(len(points)), cells.tree.query(points)[1]
    reference, distance = _project(cells, points[point], cell, [cells.vertices])
    inside = distance <= _TOLERANCE * cells.balls[1][cell]
    first = _elect(cells, len(points), point[inside], cell[inside], reference[inside])
    rest = np.flatnonzero(~first.found)
    second, found = locate(cells, points[rest]), first.found.copy()
    found[rest] = second.found
    pairs = zip(
        (first.held, first.cells, first.reference),
        (rest[second.held], second.cells, second.reference),
        strict=True,
    )
    held, own, references = (np.concatenate(pair) for pair in pairs)
    return Location(held, own, references, found)


def nearest(cells: Cells, points: Array) -> tuple[Location, Array]:
    """Find the point of the mesh nearest to each point, and its distance. Collective."""
    reach = np.full(len(points), np.inf)
    for members, tree, _ in cells.size_classes:
        vertex = cells.x[cells.nodes[members[tree.query(points)[1]], 0]]
        reach = np.minimum(reach, np.linalg.norm(vertex - points, axis=1))
    cells.comm.Allreduce(MPI.IN_PLACE, reach, op=MPI.MIN)
    point, cell = _candidates(cells, points, reach)
    reference, distance = _project(cells, points[point], cell, _all_faces(cells))
    return _closest(cells, len(points), point, cell, reference, distance)


def near_surface(cells: Cells, points: Array) -> tuple[Location, Array]:
    """Project the points that lie just off a surface or curve, as `nearest` does. Collective."""
    point, cell = _candidates(cells, points, np.zeros(len(points)), _SURFACE_TOLERANCE)
    reference, distance = _project(cells, points[point], cell, _all_faces(cells))
    height = _project(cells, points[point], cell, [cells.vertices], clamp=False)[1]
    # Above a fold a point is beyond both cells' edges; in the plane, beyond an edge is outside.
    near = (distance <= _SURFACE_TOLERANCE * cells.balls[1][cell]) & (distance <= 2 * height)
    return _closest(cells, len(points), point[near], cell[near], reference[near], distance[near])


def _all_faces(cells: Cells) -> list[Array]:
    """Return the corners of the reference cell's vertices, edges, faces and interior."""
    return [cells.vertices[face] for faces in basix.topology(cells.type) for face in faces]


def _closest(
    cells: Cells, count: int, point: Indices, cell: Indices, reference: Array, distance: Array
) -> tuple[Location, Array]:
    """Give each point to the closest of its candidate cells, and return its distance too."""
    least = _least(cells.comm, np.full(count, np.inf), point, distance)
    best = distance <= least[point] + cells.resolution
    return _elect(cells, count, point[best], cell[best], reference[best]), least


def _candidates(
    cells: Cells, points: Array, reach: Array, margin: float = 2 * _TOLERANCE
) -> tuple[Indices, Indices]:
    """Pair each point with the cells whose ball, widened by a margin, is within its reach."""
    centres, radii = cells.balls
    reach = reach + cells.resolution
    slack = 1 + margin
    pairs = [np.empty((2, 0), dtype=int)]
    for members, tree, radius in cells.size_classes if len(points) else ():
        hits = tree.query_ball_point(points, reach + slack * radius, return_sorted=False)
        point = np.repeat(np.arange(len(points)), np.fromiter(map(len, hits), int))
        pairs.append(np.array([point, members[np.concatenate(hits).astype(int)]]))
    point, cell = np.concatenate(pairs, axis=1)
    gap = np.linalg.norm(points[point] - centres[cell], axis=1)
    near = gap <= reach[point] + slack * radii[cell]
    return point[near], cell[near]


def _project(
    cells: Cells, points: Array, cell: Indices, faces: list[Array], clamp: bool = True
) -> tuple[Array, Array]:
    """Return each point's closest reference point on some faces of its cell, and the distance."""
    reference = np.zeros((len(cell), cells.tdim))
    distance = np.full(len(cell), np.inf)
    for start in range(0, len(cell), _PAIRS_AT_ONCE):
        batch = slice(start, start + _PAIRS_AT_ONCE)
        nodes = cells.x[cells.nodes[cell[batch]]]
        # Relative to the cell, so that large coordinates cost no digits.
        targets, nodes = points[batch] - nodes[:, 0], nodes - nodes[:, :1]
        for face in faces:
            found = _gauss_newton(cells, nodes, targets, face)
            found = _clamp(cells, found) if clamp else found
            weights = cells.shape_functions.tabulate(0, found)[0, :, :, 0]
            gap = np.linalg.norm(np.einsum("pn,pnx->px", weights, nodes) - targets, axis=1)
            closer = gap < distance[batch]
            reference[batch][closer], distance[batch][closer] = found[closer], gap[closer]
    return reference, distance


def _gauss_newton(cells: Cells, nodes: Array, targets: Array, face: Array) -> Array:
    """Return the reference point in the plane of a face whose image is closest to each target."""
    reference = np.tile(face.mean(axis=0), (len(nodes), 1))
    _, lengths, axes = np.linalg.svd(face - face[0])
    axes = axes[: (lengths > 0.1).sum()]
    active = np.arange(len(nodes) if len(axes) else 0)
    for _ in range(1 if cells.is_affine else _NEWTON_STEPS):
        if len(active) == 0:
            break
        table = cells.shape_functions.tabulate(1, reference[active])[..., 0]
        mapped = table.transpose(1, 0, 2) @ nodes[active]
        tangents, miss = axes @ mapped[:, 1:], targets[active] - mapped[:, 0]
        metric = tangents @ tangents.transpose(0, 2, 1)
        # Outside a curved cell the map can fold; the nudge keeps the step finite there.
        nudge = np.finfo(float).eps * np.trace(metric, axis1=1, axis2=2) + np.finfo(float).tiny
        metric += (not cells.is_affine) * nudge[:, None, None] * np.eye(len(axes))
        step = np.linalg.solve(metric, tangents @ miss[:, :, None])[:, :, 0] @ axes
        moved = np.clip(reference[active] + step, -0.5, 1.5)
        moving = np.abs(moved - reference[active]).max(axis=1) > 1e-13
        reference[active] = moved
        active = active[moving]
    return reference


def _clamp(cells: Cells, reference: Array) -> Array:
    """Move points into the reference cell."""
    reference = np.clip(reference, 0.0, 1.0)
    if len(cells.vertices) == cells.tdim + 1:
        reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1.0)
    return reference


def _elect(cells: Cells, count: int, point: Indices, cell: Indices, reference: Array) -> Location:
    """Give each point to one of the cells that claim it, the same on any number of ranks."""
    comm = cells.comm
    key = (cells.vertex_keys(cell).sum(axis=1) >> np.uint64(2)).astype(np.int64)
    nobody = np.iinfo(np.int64).max
    won = np.flatnonzero(key == _least(comm, np.full(count, nobody), point, key)[point])
    holder = _least(comm, np.full(count, nobody), point[won], np.full(len(won), comm.rank))
    won = won[holder[point[won]] == comm.rank]
    held, first = np.unique(point[won], return_index=True)
    return Location(held, cell[won[first]], reference[won[first]], holder != nobody)


def _least(comm: MPI.Comm, start: np.ndarray, point: Indices, values: np.ndarray) -> np.ndarray:
    """Return for each point the least of the values that any rank has for it."""
    np.minimum.at(start, point, values)
    comm.Allreduce(MPI.IN_PLACE, start, op=MPI.MIN)
    return start
