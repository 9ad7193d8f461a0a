"""The stress in a 3D cantilever, and the chance that it is too high.

The model is linear elasticity, div σ(u) = 0, clamped at x = 0 and with a traction at x = 200 mm.
The modulus and the traction are uncertain. Six targets read y = u + d + e in all three directions.
The readings are synthetic, of a part that carries 15% more load than the model says.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [200, 40, 40]], [12, 3, 3])
V = fem.functionspace(domain, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
E, traction = (fem.Constant(domain, default_scalar_type(x)) for x in (210e3, 5.0))  # MPa


def stress(u, nu=0.3):
    volume = nu / (1 - 2 * nu) * ufl.div(u) * ufl.Identity(3)
    return E / (1 + nu) * (ufl.sym(ufl.grad(u)) + volume)


def von_mises(sigma):
    return ufl.sqrt(1.5 * ufl.inner(ufl.dev(sigma), ufl.dev(sigma)))


tip = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[0], 200))
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, np.sort(tip), 1))
a, L = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, -ufl.inner(traction, v[2]) * ds(1)
root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(np.zeros(3, default_scalar_type), root, V)]
prior = sf.pde_prior(a, L, bcs=bcs, uncertain={E: sf.Normal(6e3), traction: sf.Normal(1.0)})

points, noise = np.array([[x, y, 40] for x in (70, 130, 190) for y in (0, 40)]), 1e-3
readings = np.random.default_rng(0).normal(1.15 * prior.at(points).mean, noise)
data = sf.Observations(points, readings, noise)

# In 3D, ν = 1.5 and 2.5 are the cheapest orders whose fields have a strain.
post = sf.infer(prior, data, discrepancy=sf.Matern(sf.Free(), sf.Free(), nu=2.5))
equivalent = post.response.derive(stress).derive(von_mises, samples=500)
there = equivalent.at([[20, 20, 40]])
chance = there.exceedance(160.0)[0]
if MPI.COMM_WORLD.rank == 0:
    print(f"Near the clamp: {there.mean[0]:.0f} ± {1.96 * there.std[0]:.0f} MPa")
    print(f"The chance that this exceeds 160 MPa is {chance:.0%}")

sf.plot({"von Mises stress, MPa": equivalent}, "solid.png", observations=data, overwrite=True)
