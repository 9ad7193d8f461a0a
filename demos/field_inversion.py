"""A field, its σ and its length from direct readings: example 5.4 of Latz, Eisenberger and Ullmann.

The readings are synthetic, of a field drawn from a full Karhunen-Loève expansion.
"""

import numpy as np
import scipy.stats
from pressure_inversion import report

import statfem_dolfinx as sf

import common
import darcy

SHORTEST, SIGMA, NOISE = 0.1, 0.5**0.5, 0.01


def study(cells, terms, sensors, length, **options):
    """The inversion, the field given the readings, and the true one."""
    Q = darcy.cellwise(cells)
    modes = sf.karhunen_loeve(Q, darcy.exponential(length, SIGMA), terms=terms)
    truth, rng = sf.random_field(Q, modes).sample(seed=1), np.random.default_rng(0)
    points = rng.uniform(size=(sensors, 2))
    data = sf.Observations(points, truth.at(points)[0] + rng.normal(0, NOISE, sensors), NOISE)

    sigma, length = scipy.stats.uniform(0.1, 1.4), darcy.length_prior(SHORTEST)
    prior = sf.random_field(Q, darcy.basis_for(Q, SHORTEST, terms).covariance(sigma, length))
    result = sf.invert(prior, data, **options)
    return result, result.solution, truth[0]


def main(arguments=None):
    parser = common.parser(__doc__, "field_inversion")
    parser.add_argument("--cells", type=common.positive, default=32, help="the paper has 256")
    parser.add_argument("--terms", type=common.positive, default=60, help="the paper has 800")
    parser.add_argument("--sensors", type=common.positive, default=200, help="the paper has 2500")
    parser.add_argument("--length", type=float, default=0.2, help="of the truth (default: 0.2)")
    parser.add_argument("--draws", type=common.positive, default=500)
    options = parser.parse_args(arguments)
    results = study(
        options.cells, options.terms, options.sensors, options.length, draws=options.draws
    )
    report(*results, common.fresh_folder(options.output))


if __name__ == "__main__":
    common.run(main)
