"""A permeability and its length from 49 pressures: example 5.3 of Latz, Eisenberger and Ullmann.

Nine wells pump into a square whose boundary is at zero pressure. The readings are synthetic, of a
field drawn from a full Karhunen-Loève expansion.

As in the paper, the likelihood assumes a noise of variance 1e-3, while the readings get one of
1e-6. The wider likelihood keeps the posterior close enough to the prior for the chains to mix. It
also makes the error bars wider than these readings would warrant.
"""

from pathlib import Path

from mpi4py import MPI  # noqa: F401  (it has to load MPI before DOLFINx does)

import numpy as np
import ufl
from dolfinx import fem

import statfem_dolfinx as sf

import common
import darcy
from common import say

SHORTEST, SIGMA = 0.3, 0.5**0.5
SIMULATED_NOISE, ASSUMED_NOISE = 1e-6**0.5, 1e-3**0.5
SENSORS = (np.indices((7, 7)).reshape(2, -1).T + 1) / 8


def wells(x):
    along = (
        np.exp(-((axis[:, None] - [0.25, 0.5, 0.75]) ** 2) / 2e-3).sum(axis=1) for axis in x[:2]
    )
    return next(along) * next(along) / (2e-3 * np.pi)


def study(cells, terms, length, **options):
    """The inversion, the permeability given the readings, and the true one."""
    Q = darcy.cellwise(cells)
    rock, source = darcy.Darcy(Q), fem.Function(fem.functionspace(Q.mesh, ("Lagrange", 3)))
    source.interpolate(wells)
    L = ufl.inner(source, rock.v) * ufl.dx
    bcs = [rock.held(0, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))]
    covariance = darcy.basis_for(Q, SHORTEST, terms).covariance(SIGMA, darcy.length_prior(SHORTEST))
    prior = sf.pde_prior(rock.a, L, bcs=bcs, uncertain={rock.theta: covariance})

    modes = sf.karhunen_loeve(Q, darcy.exponential(length, SIGMA), terms=terms)
    truth = sf.random_field(Q, modes).sample(seed=1)[0]
    rock.theta.x.array[:] = truth.x.array
    pressures = sf.pde_prior(rock.a, L, bcs=bcs, uncertain={}).at(SENSORS).mean
    errors = np.random.default_rng(0).normal(0, SIMULATED_NOISE, len(SENSORS))
    data = sf.Observations(SENSORS, pressures + errors, ASSUMED_NOISE)

    result = sf.invert(prior, data, **options)
    return result, result.input(rock.theta), truth


def scores(field, truth):
    """The RMS error over that of the prior's mean, and the share of the truth in the 95% band."""
    mean, std, true = (common.gathered(x) for x in (field.mean, field.std(), truth))
    return np.linalg.norm(mean - true) / np.linalg.norm(true), np.mean(
        np.abs(mean - true) < 1.96 * std
    )


def report(result, field, truth, folder):
    say(result)
    say(
        "The error is {:.0%} of the prior's, and {:.0%} of the truth is in the 95% band".format(
            *scores(field, truth)
        )
    )
    fields = {"given the readings": field, "synthetic truth": truth}
    common.picture(fields, folder / "field.png")
    sf.save(folder / "inversion.npz", result)
    say(f"The results are in {folder}")


def main(arguments=None):
    parser = common.parser(__doc__, "pressure_inversion")
    parser.add_argument("--cells", type=common.positive, default=16, help="the paper has 128")
    parser.add_argument("--terms", type=common.positive, default=30, help="the paper has 100")
    parser.add_argument("--length", type=float, default=0.5, help="of the truth (default: 0.5)")
    parser.add_argument("--draws", type=common.positive, default=400)
    parser.add_argument("--checkpoint", type=Path, help="a file from which a killed run resumes")
    options = parser.parse_args(arguments)
    say(f"As in the paper, the noise is {SIMULATED_NOISE:.2g} and taken as {ASSUMED_NOISE:.2g}.")
    results = study(
        options.cells,
        options.terms,
        options.length,
        draws=options.draws,
        checkpoint=options.checkpoint,
    )
    report(*results, common.fresh_folder(options.output))


if __name__ == "__main__":
    common.run(main)
