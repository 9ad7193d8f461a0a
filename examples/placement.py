"""Where to put six sensors on a membrane.

The model is −Δu = f on the unit square, with u = 0 on its edge and a Matérn load f. A reading at x
with noise σ removes Cov(u(z), u(x))² / (Var u(x) + σ²) from the variance at z, whatever its value.
So sensors can be placed before there are readings: each in turn goes where it removes the most.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 40, 40), ("Lagrange", 1))
u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(f, v) * ufl.dx
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))
bcs = [fem.dirichletbc(fem.Function(V), edge)]
prior = sf.pde_prior(a, L, bcs=bcs, uncertain={f: sf.Matern(sigma=10.0, length=0.15)})

candidates, noise = (np.indices((19, 19)).reshape(2, -1).T + 1) / 20, 0.005
design = sf.place_sensors(prior, candidates, 6, noise=noise)
if MPI.COMM_WORLD.rank == 0:
    print("The sensors, the most useful first:", design.points.tolist())

# Any values will do, as the standard deviation does not depend on them.
data = sf.Observations(design.points, np.zeros(6), noise)
stds = {"std before": prior.std(), "std after": sf.condition(prior, data).response.std()}
sf.plot(stds, "placement.png", observations=data, overwrite=True)
