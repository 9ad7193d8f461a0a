"""Random fields on a torus.

A Matérn field s of length ℓ and smoothness ν solves (κ² − Δ)^((ν + 1)/2) s ∝ white noise, with
κ = √(2ν)/ℓ. With the surface's own Laplacian Δ, distances run along the surface and not through
the air. The length may vary from place to place: here it grows along x.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

around, across = 160, 64
i, j = np.indices((around, across)).reshape(2, -1)
phi, theta = 2 * np.pi * i / around, 2 * np.pi * j / across
radius = 1 + 0.4 * np.cos(theta)
points = np.column_stack([radius * np.cos(phi), radius * np.sin(phi), 0.4 * np.sin(theta)])
a, b, c, d = ((i + m) % around * across + (j + n) % across for m in (0, 1) for n in (0, 1))
triangles = np.concatenate([np.column_stack([a, c, d]), np.column_stack([a, d, b])])
own = slice(None if MPI.COMM_WORLD.rank == 0 else 0)  # rank 0 hands the mesh to the others
geometry = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
torus = mesh.create_mesh(MPI.COMM_WORLD, triangles[own], geometry, points[own])

V = fem.functionspace(torus, ("Lagrange", 1))
uniform = sf.random_field(V, sf.Matern(sigma=1.0, length=0.25))
varying = sf.random_field(V, sf.Matern(1.0, 0.25 * ufl.exp(0.6 * ufl.SpatialCoordinate(torus)[0])))

spread = uniform.at(points[:3]).std
if MPI.COMM_WORLD.rank == 0:
    print("The standard deviation at three nodes:", spread.round(2))

pictures = {
    "a sample": uniform.sample(seed=0)[0],
    "with a varying length": varying.sample(seed=0)[0],
    "covariance with one point": uniform.covariance_with([0, -1, 0.4]),
}
sf.plot(pictures, "surface.png", overwrite=True)
