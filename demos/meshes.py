"""Meshes for the demos, built without a mesher."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh as dmesh
from scipy.spatial import Delaunay

import statfem_dolfinx as sf


def distributed(comm, build, gdim, cell="triangle"):
    """A mesh from the points and cells that `build` returns on rank 0."""
    nothing = (np.empty((0, gdim)), np.empty((0, 3 if cell == "triangle" else 4)))
    points, cells = build() if comm.rank == 0 else nothing
    element = basix.ufl.element("Lagrange", cell, 1, shape=(gdim,))
    return dmesh.create_mesh(comm, cells.astype(np.int64), element, points.astype(float))


def plate_with_hole(half_width, half_height, radius, around, rings, centre=(0, 0)):
    """Points and triangles of a rectangle with a central hole.

    Rings of `around` nodes, a multiple of 8, lead from the hole to a square, and grids fill the
    rest of the width.
    """
    side, square = around // 4, half_height
    along = np.linspace(-1, 1, side, endpoint=False)
    edge = np.concatenate([(1 + 1j * along) * 1j**k for k in range(4)]) * square
    hole = radius * np.exp(1j * np.pi * (2 * np.arange(around) / around - 0.25))
    ratio = square / radius
    blend = (ratio ** np.linspace(0, 1, rings + 1) - 1) / (ratio - 1)
    ring = hole + blend[:, None] * (edge - hole)
    patches = [np.column_stack([ring, ring[:, 0]])]
    if columns := round(side * (half_width - square) / (2 * square)):
        x, y = np.linspace(square, half_width, columns + 1), np.linspace(-square, square, side + 1)
        patches += [sign * (x[:, None] + 1j * y) for sign in (1, -1)]
    nodes, triangles = np.empty(0, complex), []
    for patch in patches:
        index = len(nodes) + np.arange(patch.size).reshape(patch.shape)
        a, b, c, d = (
            x.ravel() for x in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
        )
        falling = np.indices(np.subtract(patch.shape, 1)).sum(axis=0).ravel() % 2 == 1
        triangles.append(np.where(falling, [a, b, d], [a, b, c]).T)
        triangles.append(np.where(falling, [b, c, d], [a, c, d]).T)
        nodes = np.concatenate([nodes, patch.ravel()])
    _, first, merged = np.unique(
        np.round(nodes / square, 9), return_index=True, return_inverse=True
    )
    points = np.column_stack([nodes.real, nodes.imag])[first] + centre
    return points, merged[np.concatenate(triangles)]


def l_shape(cells):
    """Points and quadrilaterals of the square (0, 2)² less its upper right quarter."""
    i, j = np.indices((2 * cells, 2 * cells)).reshape(2, -1)
    first, side = (i * (2 * cells + 1) + j)[(i < cells) | (j < cells)], 2 * cells + 1
    used, quads = np.unique(first[:, None] + [0, side, 1, side + 1], return_inverse=True)
    return np.column_stack(np.divmod(used, side)) / cells, quads.reshape(-1, 4)


def porous(cells, voids=7, seed=3):
    """Points and triangles of the unit square with round voids at random."""
    rng, holes = np.random.default_rng(seed), []
    while len(holes) < voids:
        centre, radius = rng.uniform(0.17, 0.83, 2) @ [1, 1j], rng.uniform(0.06, 0.11)
        if all(abs(centre - c) > radius + r + 0.07 for c, r in holes):
            holes.append((centre, radius))
    centres, radii = np.array(holes).T
    grid = np.indices((cells + 1, cells + 1)).reshape(2, -1).T @ [1, 1j] / cells
    is_edge = np.maximum(abs(grid.real - 0.5), abs(grid.imag - 0.5)) == 0.5
    is_clear = (abs(grid[:, None] - centres) > radii.real + 0.6 / cells).all(axis=1)
    counts = np.maximum(np.round(2 * np.pi * radii.real * cells), 8)
    rims = [
        c + r * np.exp(2j * np.pi * np.arange(n) / n)
        for (c, r), n in zip(holes, counts, strict=True)
    ]
    nodes = np.concatenate([grid[is_edge | is_clear], *rims])
    points = np.column_stack([nodes.real, nodes.imag])
    triangles = Delaunay(points).simplices
    is_solid = (abs(nodes[triangles, None] - centres) > radii.real + 1e-9).any(axis=1).all(axis=1)
    return points, triangles[is_solid]


def subdivided(points, triangles):
    """Each triangle split in four. The old points keep their indices."""
    ends = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]], axis=2).astype(np.int64)
    edges, middle = np.unique(ends[..., 0] * len(points) + ends[..., 1], return_inverse=True)
    (a, b, c), (ab, bc, ca) = triangles.T, len(points) + middle.reshape(-1, 3).T
    finer = np.hstack([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]]).T
    first, second = np.divmod(edges, len(points))
    return np.vstack([points, (points[first] + points[second]) / 2]), finer


def trisected(points, triangles):
    """A closed, oriented surface with three times the triangles, by √3 subdivision."""
    tails, heads = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
    forward, backward = tails * len(points) + heads, heads * len(points) + tails
    order = np.argsort(forward)
    twins = order[np.searchsorted(forward, backward, sorter=order) % len(order)]
    if (forward[twins] != backward).any():
        return points, triangles
    centres = len(points) + np.array([twins, np.arange(len(twins))]) // 3
    return np.vstack([points, points[triangles].mean(axis=1)]), np.column_stack([tails, *centres])


def pebble(levels):
    """A closed surface with a few lobes."""
    points, triangles = sphere(levels)
    x, y, z = points.T
    radii = 1 + 0.25 * np.sin(3 * x + 1) * np.cos(2 * y) + 0.15 * np.sin(4 * z)
    return points * radii[:, None], triangles


def standing(points, up):
    """Points turned so that the axis `up` is z, on z = 0, and 15.5 wide like the paper's bunny."""
    points = (
        points
        @ {
            "x": [[0, 0, 1], [0, 1, 0], [-1, 0, 0]],
            "y": [[1, 0, 0], [0, 0, 1], [0, -1, 0]],
            "z": np.eye(3),
        }[up]
    )
    points = points - points.min(axis=0)
    return points * 15.5 / points.max()


def sphere(levels, half=False):
    """Points and triangles of the unit sphere or its upper half: an octahedron, subdivided."""
    points = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1.0]])
    triangles = np.array([[k, (k + 1) % 4, pole] for pole in (4, 5) for k in range(4)])
    if half:
        points, triangles = points[:5], triangles[:4]
    for _ in range(levels):
        points, triangles = subdivided(points, triangles)
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points, triangles


def read_surface(path):
    """Points and triangles of a surface in a file, in the file's order, the same on every rank."""
    domain = sf.read_mesh(path, comm=MPI.COMM_SELF, gdim=3).mesh
    geometry = domain.geometry
    if domain.topology.cell_name() != "triangle" or geometry.cmaps[0].degree != 1:
        raise sf.InputError(f"{path} must hold a surface of straight triangles.")
    nodes = np.array(geometry.input_global_indices)
    triangles = nodes[geometry.dofmaps[0]][np.argsort(domain.topology.original_cell_index)]
    return geometry.x[np.argsort(nodes)], triangles
