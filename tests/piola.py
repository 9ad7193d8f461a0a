"""Meshes on which dof transformations matter, and Functions evaluated by DOLFINx alone."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import geometry, mesh

from support import COMM


def shuffled_mesh(cell, comm=COMM, cells=2, scale=1.0):
    """The unit square or cube, with its inner nodes moved and all nodes and cells renumbered.

    A "surface" is triangles on a tilted plane in space, and "curved" ones are of second order.
    """
    kind = {"surface": "triangle", "curved": "triangle"}.get(cell, cell)
    tdim, random = len(basix.topology(basix.CellType[kind])) - 1, np.random.default_rng(1)
    create = mesh.create_unit_square if tdim == 2 else mesh.create_unit_cube
    plain = create(MPI.COMM_SELF, *[cells + (tdim == 2)] * tdim, mesh.CellType[kind])
    x, nodes = plain.geometry.x[:, :tdim].copy(), plain.geometry.dofmaps[0]
    x += 0.1 / cells * random.uniform(-1, 1, x.shape) * ((x > 0) & (x < 1))
    if cell in ("triangle", "tetrahedron", "curved"):
        nodes = random.permuted(nodes, axis=1)
    if cell == "surface":
        x = np.c_[x, x @ [0.5, -0.3]]
    if cell == "curved":
        ends = np.sort(nodes[:, basix.topology(basix.CellType.triangle)[1]].reshape(-1, 2))
        edges, numbers = np.unique(ends, axis=0, return_inverse=True)
        nodes, x = np.c_[nodes, len(x) + numbers.reshape(-1, 3)], np.r_[x, x[edges].mean(axis=1)]
        x += 0.2 * x[:, ::-1] ** 2
    order = random.permutation(len(x))
    element = basix.ufl.element("P", kind, 1 + (cell == "curved"), shape=x.shape[1:])
    count = None if comm.rank == 0 else 0
    nodes = np.argsort(order)[random.permutation(nodes)][:count].astype(np.int64)
    return mesh.create_mesh(comm, nodes, ufl.Mesh(element), scale * x[order][:count])


def values_at(function, points):
    """A Function's values at points inside cells, on every rank, shape (points, entries)."""
    domain, points = function.function_space.mesh, np.pad(points, ((0, 0), (0, 3 - len(points[0]))))
    tdim = domain.topology.dim
    owned = np.arange(domain.topology.index_map(tdim).size_local, dtype=np.int32)
    near = geometry.compute_collisions_points(
        geometry.bb_tree(domain, tdim, entities=owned, padding=1e-9), points
    )
    cells = geometry.compute_colliding_cells(domain, near, points)
    values = np.zeros((len(points), function.function_space.value_size), function.x.array.dtype)
    for index, point in enumerate(points):
        if len(found := cells.links(index)):
            values[index] = function.eval(point, found[0])
    return np.real_if_close(domain.comm.allreduce(values))
