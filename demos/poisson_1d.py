"""A first tutorial: −u'' = f on (0, 1), after section 4.1 of Hermann's thesis.

The model's load is a constant that is somewhat uncertain. The synthetic truth has a second
harmonic that the model cannot produce, so the fit has to put it down to the discrepancy.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

import common
from common import say


def truth(x):
    return 0.2 * np.sin(np.pi * x) + 0.02 * np.sin(3 * np.pi * x)


def poisson_prior(cells=64):
    # The model is ordinary DOLFINx. The load's current value is its mean.
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    f.x.array[:] = np.pi**2 / 5
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(f, v) * ufl.dx
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
    bcs = [fem.dirichletbc(default_scalar_type(0), ends, V)]

    # One more line makes it a prior.
    return sf.pde_prior(a, L, bcs=bcs, uncertain={f: sf.Matern(0.1, 0.4, nu=2.5)})


def fuse(prior, sensors, readings, noise=0.005):
    # Every rank makes the same readings, because the generator is seeded.
    x = np.linspace(0, 1, sensors + 2)[1:-1]
    values = truth(x) + np.random.default_rng(0).normal(0, noise, (readings, sensors))
    data = sf.Observations(x, values, noise, repeated=True)

    # The ends are known to be fixed, so the discrepancy vanishes there too.
    discrepancy = sf.Matern(sf.Free(), sf.Free(), nu=2.5, boundary="dirichlet")
    return sf.fit(prior, data, discrepancy=discrepancy, rho=sf.Free())


def main(arguments=None):
    parser = common.parser(__doc__, "poisson_1d")
    parser.add_argument("--sensors", type=common.positive, default=8)
    parser.add_argument("--readings", type=common.positive, default=5, help="of each sensor")
    options = parser.parse_args(arguments)

    prior = poisson_prior()
    posterior = fuse(prior, options.sensors, options.readings)
    say(posterior)
    x = np.linspace(0.01, 0.99, 99)
    for name, field in (("model", prior), ("posterior", posterior.response)):
        prediction = field.at(x)
        error = prediction.mean - truth(x)
        inside = np.mean(np.abs(error) <= 1.96 * prediction.std)
        rms = np.sqrt(np.mean(error**2))
        say(f"{name:>10}: RMS error {rms:.4f}, {inside:.0%} of the truth in the 95% band")

    common.draw_bands(prior, posterior, truth, options.output)


if __name__ == "__main__":
    common.run(main)
