"""The temperature inside a wall, from one logger, and a forecast.

The temperature solves ∂u/∂t = k u″ on (0, 1), by implicit Euler steps. The face x = 0 takes a heat
flux q that fluctuates about 1, and the face x = 1 is held at zero. A sensor at x = 0.3 reads
y = u + e until t = 1.5. The readings are synthetic, of a wall whose flux is 1 + 0.6 sin 6t.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 30), ("Lagrange", 1))
u, v, u_old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
q, k, dt = fem.Constant(V.mesh, default_scalar_type(1)), 0.5, 0.01
a = ufl.inner(u, v) * ufl.dx + dt * k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = ufl.inner(u_old, v) * ufl.dx + dt * ufl.inner(q, v) * ufl.ds
cold = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1))
loop = {
    "bcs": [fem.dirichletbc(default_scalar_type(0), cold, V)],
    "times": np.linspace(0, 2, 201),
    "state": {u_old: lambda u: u},
}


def true_flux(t, dt):
    q.value[...] = 1 + 0.6 * np.sin(6 * t)


truth = sf.transient_prior(a, L, uncertain={}, before_step=true_flux, **loop)
logged, noise = slice(5, 151, 5), 0.01
readings = np.random.default_rng(0).normal(truth.at([0.3]).mean[logged], noise)
data = sf.Observations([0.3], readings, noise, times=loop["times"][logged])

q.value[...] = 1
prior = sf.transient_prior(a, L, uncertain={q: sf.InTime(sf.Normal(0.4), 0.3)}, **loop)
post = sf.condition(prior, data)

face = post.response.at_time(1.0).at([0.0])
if MPI.COMM_WORLD.rank == 0:
    print(f"At t = 1 the heated face is at {face.mean[0]:.2f} ± {1.96 * face.std[0]:.2f}")

histories = {"model": prior, "with the readings": post.response, "synthetic truth": truth}
sf.plot(histories, "wall.png", observations=data, overwrite=True)
