"""The steel plate with a log-normal field for its modulus: polynomial chaos beside first order.

Both priors come from one declaration, and both meet the same 20 sensors of steel_plate.py.
"""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (it has to load MPI before DOLFINx does)

import numpy as np
import steel_plate
import ufl
from dolfinx import fem

import statfem_dolfinx as sf

import common
from common import say


def plates(around, terms=5):
    """The plate with each kind of prior, and the logarithm of its modulus."""
    plate = steel_plate.plate_model(around)
    Q = fem.functionspace(plate.V.mesh, ("DG", 0))
    kappa, (mean, sigma) = fem.Function(Q, name="log E"), sf.log_normal(steel_plate.STEEL_E, 21e3)
    kappa.x.array[:] = mean
    modes = sf.karhunen_loeve(Q, sf.MaternKernel(sigma, steel_plate.WIDTH, 2.5), terms=terms)
    uncertain = {kappa: modes} | {x: y for x, y in plate.uncertain.items() if x is not plate.E}
    linear = replace(plate, a=ufl.replace(plate.a, {plate.E: ufl.exp(kappa)}), uncertain=uncertain)
    chaos = replace(linear)
    chaos.prior = sf.chaos_prior(chaos.a, chaos.L, bcs=chaos.bcs, uncertain=uncertain, order=2)
    return {"first order": linear, "chaos": chaos}, kappa


def compare(models, kappa, points, values, seed):
    """For each prior: the posterior, RMSE, coverage, log evidence and mean modulus."""
    used = np.isin(
        np.arange(len(points)), np.random.default_rng(seed).choice(len(points), 20, replace=False)
    )
    for name, plate in models.items():
        posterior = steel_plate.fuse(plate, points[used], values[used])
        modulus = np.exp(posterior.input(kappa).average(ufl.dx(plate.V.mesh)).mean) / 1e3
        scores = steel_plate.score(posterior, points[~used], values[~used])
        yield name, posterior, (*scores, posterior.log_evidence, float(modulus))


def main(arguments=None):
    parser = common.parser(__doc__, "steel_plate_chaos")
    parser.add_argument("--data", type=Path, help="a CSV file of x, y, ux, uy (default: synthetic)")
    parser.add_argument("--draws", type=common.positive, default=1, help="choices of sensors")
    options = parser.parse_args(arguments)

    say(
        f"Measurements by {steel_plate.CREDIT}" if options.data else "These readings are SYNTHETIC."
    )
    data = steel_plate.measured(options.data) if options.data else steel_plate.synthetic()
    models, kappa = plates(32)
    say(models["chaos"].prior)
    end = [[steel_plate.WIDTH, steel_plate.HEIGHT / 2]]
    shares = models["chaos"].prior.at(end).sobol_indices().total
    say(
        "Shares in the variance of the stretch:",
        *(f"{x} {shares[x][0, 0]:.1%}" for x in ("log E", "poisson", "traction")),
    )
    results = [x for seed in range(options.draws) for x in compare(models, kappa, *data, seed + 1)]
    say("median       skewness  RMSE, µm  in 95% band  log evidence  E, GPa")
    for name, plate in models.items():
        scores = np.median([row for own, _, row in results if own == name], axis=0)
        skewness = plate.prior.at(end).skewness()[0, 0]
        say("{:12}{:9.3f}{:10.3f}{:13.1%}{:14.2f}{:8.1f}".format(name, skewness, *scores))
    path = common.fresh_folder(options.output) / "modulus.png"
    common.picture({"log E": results[-1][1].input(kappa)}, path)
    say(f"The picture is {path}")


if __name__ == "__main__":
    common.run(main)
