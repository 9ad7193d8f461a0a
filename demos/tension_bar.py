"""A bar with a log-normal modulus: section 4.1 of Narouie, Wessels, Cirak and Römer.

The prior is a polynomial chaos. Each synthetic reading is 1.5 times the displacement at the mean
modulus, plus a discrepancy of its own with a known deviation for each mode, and the fit has to find
those numbers. Units are mm, kN and GPa.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

import common
from common import say

LENGTH, AREA, FORCE, MODULUS, RHO, NOISE = 100.0, 20.0, 800.0, 200.0, 1.5, 0.1
# The paper states 20 GPa, but its parameters and its results are those of 40.
MEAN_LOG, STD_LOG = sf.log_normal(MODULUS, 40.0)
DEVIATIONS = np.array([3.0, 3.0, 2.5, 2.3, 2.2, 0.7, 0.4, 0.3, 0.2])
# The discrepancy's length and modes, and the paper's ρ and deviations from 100 readings.
TABLES = {
    "Table 3": (100.0, 2, [1.469, 3.378, 3.036]),
    "Table 4": (50.0, 3, [1.472, 3.380, 3.032, 2.500]),
    "Table 5": (25.0, 4, [1.473, 3.381, 3.028, 2.508, 2.194]),
    "Table 1": (10.0, 9, [1.467, 3.042, 3.020, 2.540, 2.346, 2.129, 0.638, 0.382, 0.304, 0.195]),
}


def declaration(cells=100):
    """The forms, and the options that every kind of prior takes."""
    domain = mesh.create_interval(MPI.COMM_WORLD, cells, [0, LENGTH])
    V, Q = (fem.functionspace(domain, element) for element in (("Lagrange", 1), ("DG", 0)))
    u, v, kappa = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(Q, name="log E")
    kappa.x.array[:] = MEAN_LOG
    a = AREA * ufl.exp(kappa) * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx
    L = ufl.inner(FORCE, v.dx(0)) * ufl.dx
    held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    modes = sf.karhunen_loeve(Q, sf.SquaredExponential(STD_LOG, LENGTH / 3), terms=4)
    bcs = [fem.dirichletbc(default_scalar_type(0), held, V)]
    return (a, L), {"bcs": bcs, "uncertain": {kappa: modes}}


def tip_moments(prior, forms, options, samples):
    """The tip's mean, std and skewness by the expansion, and Monte Carlo's estimate."""
    tip, quantities = prior.at([LENGTH]), {"tip": lambda u: u.dx(0) * ufl.dx}
    sampled = sf.monte_carlo(*forms, **options, samples=samples, quantities=quantities)
    return (tip.mean[0], tip.std[0], tip.skewness()[0]), sampled.quantities["tip"]


def identify(prior, length, terms, readings, seed=1):
    """The posterior, and its ρ and deviations."""
    V, x = prior.function_space, np.linspace(0, LENGTH, 10)[1:]
    modes = sf.karhunen_loeve(V, sf.SquaredExponential(1.0, length), terms=terms)
    errors = (
        sf.random_field(V, modes.per_mode(DEVIATIONS[:terms])).sample(readings, seed=seed).at(x)
    )
    noise = np.random.default_rng(seed).normal(0, NOISE, errors.shape)
    data = sf.Observations(
        x, RHO * FORCE / (AREA * MODULUS) * x + errors + noise, NOISE, repeated=True
    )
    posterior = sf.fit(
        prior, data, discrepancy=modes.per_mode(), rho=sf.Free(), discrepancy_varies=True
    )
    names = ["rho", *(f"discrepancy.sigma[{i}]" for i in range(terms))]
    return posterior, np.array([posterior.hyperparameters[name] for name in names])


def stretch(posterior):
    """ρu at the tip over the displacement at the mean modulus.

    A softer bar reads like a larger ρ, so the readings fix this product, and not ρ alone.
    """
    return posterior.response.at([LENGTH]).mean[0] * AREA * MODULUS / (FORCE * LENGTH)


def main(arguments=None):
    parser = common.parser(__doc__, "tension_bar")
    parser.add_argument("--samples", type=common.positive, default=4000, help="for Monte Carlo")
    parser.add_argument("--seed", type=common.positive, default=1, help="of the readings")
    options = parser.parse_args(arguments)

    forms, declared = declaration()
    say(prior := sf.chaos_prior(*forms, **declared, order=3))
    moments, sampled = tip_moments(prior, forms, declared, options.samples)
    skewness = np.mean(((sampled.values - sampled.mean) / sampled.std) ** 3)
    say("Tip by chaos:       mean {:.3f}, std {:.3f}, skewness {:.3f}".format(*moments))
    say(
        f"Tip by Monte Carlo: mean {sampled.mean:.3f} ± {sampled.mean_error:.3f}, "
        f"std {sampled.std:.3f} ± {sampled.std_error:.3f}, skewness {skewness:.2f}"
    )
    for table, (length, terms, published) in TABLES.items():
        say(f"\n{table}, length {length:g} mm: the tip's factor, ρ, and each mode's deviation")
        rows = {"truth": [RHO, RHO, *DEVIATIONS[:terms]]}
        for readings in (1, 10, 100, 1000):
            posterior, numbers = identify(prior, length, terms, readings, options.seed)
            rows[f"{readings} readings"] = [stretch(posterior), *numbers]
        for name, row in (rows | {"paper, 100": [np.nan, *published]}).items():
            say(f"{name:>14}" + "".join(f"{x:7.3f}" for x in row).replace("nan", "   "))

    grid = np.linspace(10, 35, 400)
    fields = {"prior": prior, "given 10 readings": identify(prior, 10.0, 9, 10)[0].solution}
    curves = {name: field.at([LENGTH]).density(grid)[:, 0] for name, field in fields.items()}

    def draw(axes):
        axes.hist(sampled.values, bins=60, density=True, color="0.8", label="Monte Carlo")
        for name, curve in curves.items():
            axes.plot(grid, curve, label=name)
        axes.set(xlabel="tip displacement, mm", ylabel="density")
        axes.legend()

    common.chart(draw, (folder := common.fresh_folder(options.output)) / "tip.png")
    say(f"\nThe results are in {folder}")


if __name__ == "__main__":
    common.run(main)
