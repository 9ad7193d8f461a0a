"""A bar whose load is not quite what the model says.

The model is −u″ = f on (0, 1) with u(0) = u(1) = 0, where the load f is a Matérn field about 1.
The readings are y = u + d + e at six points, with a discrepancy d of unknown size and length, and
noise e. They are synthetic, of a bar whose load is larger, and wavy.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 100), ("Lagrange", 1))
u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="load")
f.x.array[:] = 1.0
a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(f, v) * ufl.dx
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
bcs = [fem.dirichletbc(fem.Function(V), ends)]
prior = sf.pde_prior(a, L, bcs=bcs, uncertain={f: sf.Matern(sigma=0.2, length=0.3, nu=1.5)})


def true_displacement(x):
    return x * (1 - x) / 2 + 0.03 * np.sin(np.pi * x) - 0.01 * np.sin(2 * np.pi * x)


points, noise = np.array([0.1, 0.25, 0.4, 0.55, 0.75, 0.9]), 0.002
readings = np.random.default_rng(0).normal(true_displacement(points), noise)
data = sf.Observations(points, readings, noise)

post = sf.infer(prior, data, discrepancy=sf.Matern(sf.Free(), sf.Free(), nu=1.5))
there = post.response.at([0.65])
if MPI.COMM_WORLD.rank == 0:
    print(post, f"\nu(0.65) = {there.mean[0]:.4f} ± {1.96 * there.std[0]:.4f}")

truth = fem.Function(V)
truth.interpolate(lambda x: true_displacement(x[0]))
fields = {"model": prior, "with the readings": post.response, "synthetic truth": truth}
sf.plot(fields, "bar.png", observations=data, overwrite=True)
