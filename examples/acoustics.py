"""The sound in a duct whose end is not as absorbent as the model says.

The pressure solves Helmholtz's equation −Δp − k²p = 0, with a piston ∂p/∂n = 1 on half of the left
end, and ∂p/∂n = ikβp at the right end. The admittance β is uncertain. The real and imaginary parts
of p are the two components of a real field, so this runs on either build of PETSc. The readings of
four microphones are synthetic, for β = 0.3 in place of the model's 0.5.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.4]], [30, 12])
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
p, q, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
k = 2 * np.pi * 600 / 343  # 600 Hz in air
beta = fem.Constant(domain, default_scalar_type(0.3))

is_piston = ufl.conditional(ufl.And(x[0] < 1e-9, x[1] < 0.2), 1, 0)
is_end = ufl.conditional(x[0] > 1 - 1e-9, 1, 0)
i_times_p = ufl.as_vector([-p[1], p[0]])
a = (ufl.inner(ufl.grad(p), ufl.grad(q)) - k**2 * ufl.inner(p, q)) * ufl.dx
a -= is_end * k * beta * ufl.inner(i_times_p, q) * ufl.ds
L = ufl.inner(is_piston, q[0]) * ufl.ds

microphones, noise = np.array([[0.2, 0.05], [0.45, 0.35], [0.6, 0.1], [0.85, 0.3]]), 2e-3
true_pressures = sf.pde_prior(a, L, uncertain={}).at(microphones).mean
data = sf.Observations(microphones, np.random.default_rng(0).normal(true_pressures, noise), noise)

beta.value[...] = 0.5
prior = sf.pde_prior(a, L, uncertain={beta: sf.Normal(0.15)})
post = sf.infer(prior, data)  # the pressure is not linear in β, so this linearises again
admittance, spread = float(post.input(beta).mean), float(post.input(beta).std())
if MPI.COMM_WORLD.rank == 0:
    print(f"β = {admittance:.3f} ± {1.96 * spread:.3f}")

amplitude = post.response.derive(lambda p: ufl.sqrt(ufl.inner(p, p)), samples=500)
sf.plot(
    {"amplitude of the pressure": amplitude}, "acoustics.png", observations=data, overwrite=True
)
