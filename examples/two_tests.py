"""A rod's modulus and density, from a tension test and its natural frequencies.

In tension the rod solves −(E u′)′ = 0 with E u′ = p at its free end. Its modes solve
−(E φ′)′ = ω² ρ φ. Frequencies alone give only E/ρ, and the tension test gives E alone, so the two
experiments share the field E. The readings are synthetic, of a rod with a soft stretch.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 80), ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
E, density = fem.Function(V, name="E"), fem.Constant(V.mesh, default_scalar_type(7600))
k, m = 1e9 * E * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, density * ufl.inner(u, v) * ufl.dx
L = 100e6 * ufl.conj(v) * ufl.ds
clamp = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(default_scalar_type(0), clamp, V)]


def experiments(of_modulus, of_density):
    """Priors that declare a coefficient with the same distribution object share it."""
    return {
        "pull": sf.pde_prior(k, L, bcs=bcs, uncertain=of_modulus),
        "strike": sf.frequency_prior(k, m, modes=4, bcs=bcs, uncertain=of_modulus | of_density),
    }


E.interpolate(lambda x: 210 - 22 * np.exp(-((x[0] - 0.3) ** 2) / 0.02))  # GPa
truth, real, rng = E.copy(), experiments({}, {}), np.random.default_rng(0)
sensors = {"pull": ([0.5, 1.0], 1e-6), "strike": ([1, 2, 3, 4], 6.0)}  # m, and Hz for each mode
data = {
    name: sf.Observations(where, rng.normal(real[name].at(where).mean, noise), noise)
    for name, (where, noise) in sensors.items()
}

E.x.array[:], density.value[...] = 210, 7850
priors = experiments({E: sf.Matern(8.0, 0.2, nu=2.5)}, {density: sf.Normal(300.0)})
pulled, both = sf.infer(priors["pull"], data["pull"]), sf.infer(priors, data)
found, spread = float(both.input(density).mean), float(both.input(density).std())
if MPI.COMM_WORLD.rank == 0:
    print(f"The density is {found:.0f} ± {1.96 * spread:.0f} kg/m³")

moduli = {
    "E in GPa, pulled": pulled.input(E),
    "and struck": both.input(E),
    "synthetic truth": truth,
}
sf.plot(moduli, "two_tests.png", overwrite=True)
