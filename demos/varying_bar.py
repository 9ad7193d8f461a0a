"""A bar whose modulus varies more than its prior allows: section 4.2 of Narouie and others.

The synthetic truth has E = 200 (1 + 0.75 sin(x/10)) GPa and ρ = 1.3. The paper's amplitude of 1.5
would make the modulus negative. The discrepancy has to take up the waves.
"""

from mpi4py import MPI  # noqa: F401  (it has to load MPI before DOLFINx does)

import numpy as np
import scipy.integrate
import tension_bar
from tension_bar import AREA, FORCE, LENGTH, MODULUS

import statfem_dolfinx as sf

import common
from common import say

NOISE = 0.5


def truth(x):
    grid = np.linspace(0, LENGTH, 4001)
    strain = FORCE / (AREA * MODULUS * (1 + 0.75 * np.sin(grid / 10)))
    return 1.3 * np.interp(x, grid, scipy.integrate.cumulative_trapezoid(strain, grid, initial=0))


def fuse(prior, sensors, readings, terms):
    """The posterior, its RMS error, and the share of the truth in its 95% band."""
    x = np.linspace(0, LENGTH, sensors + 1)[1:]
    values = truth(x) + np.random.default_rng(0).normal(0, NOISE, (readings, sensors))
    modes = sf.karhunen_loeve(prior.function_space, sf.MaternKernel(1.0, 25.0, 2.5), terms=terms)
    data = sf.Observations(x, values, NOISE, repeated=True)
    posterior = sf.fit(prior, data, discrepancy=modes.per_mode(), rho=sf.Free())
    there = posterior.response.at(grid := np.linspace(x[0], LENGTH, 200))
    error = there.mean - truth(grid)
    return posterior, np.sqrt(np.mean(error**2)), np.mean(np.abs(error) < 1.96 * there.std)


def main(arguments=None):
    parser = common.parser(__doc__, "varying_bar")
    parser.add_argument("--sensors", type=common.positive, default=20)
    options = parser.parse_args(arguments)

    forms, declared = tension_bar.declaration()
    prior = sf.chaos_prior(*forms, **declared, order=3)
    say("modes  readings  RMS error, mm  in 95% band")
    for terms, readings in ((5, 1), (10, 1), (15, 1), (15, 10), (15, 100), (20, 1000)):
        posterior, error, inside = fuse(prior, options.sensors, readings, terms)
        say(f"{terms:5}{readings:10}{error:15.3f}{inside:13.0%}")

    common.draw_bands(prior, posterior, truth, options.output)


if __name__ == "__main__":
    common.run(main)
