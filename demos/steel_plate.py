"""A steel plate with a hole, in tension: a handbook model meets a few measured displacements.

The model is plane stress with uncertain E, Poisson's ratio and end traction. A Matérn discrepancy
takes up what it gets wrong, and a rigid trend takes up the specimen's motion in the machine. The
points that were not used test the result. Units are mm and MPa.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx import mesh as dmesh

import statfem_dolfinx as sf

import common
import meshes
from common import say
from elastic import strain

WIDTH, HEIGHT, RADIUS = 80.0, 20.0, 4.0
CENTRE = np.array([WIDTH, HEIGHT]) / 2
STEEL_E, STEEL_NU, TRACTION = 210e3, 0.3, 106.2629
MICRONS = 1e3
CREDIT = "Tröger, Hartmann, Anton and Wessels, doi:10.5281/zenodo.11257192, CC BY 4.0"


@dataclass
class Plate:
    V: fem.FunctionSpace
    E: fem.Constant
    nu: fem.Constant
    a: ufl.Form
    L: ufl.Form
    bcs: list
    uncertain: dict

    @cached_property
    def prior(self):
        return sf.pde_prior(self.a, self.L, bcs=self.bcs, uncertain=self.uncertain)


def plate_model(around=64, young=STEEL_E, poisson=STEEL_NU):
    """The plate's forms, and what is uncertain in them."""
    geometry = (WIDTH / 2, HEIGHT / 2, RADIUS, around, around // 5, CENTRE)
    mesh = meshes.distributed(MPI.COMM_WORLD, lambda: meshes.plate_with_hole(*geometry), gdim=2)
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    E, nu, traction = (
        fem.Constant(mesh, default_scalar_type(x)) for x in (young, poisson, TRACTION)
    )

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = E / (1 - nu**2) * ((1 - nu) * strain(u) + nu * ufl.div(u) * ufl.Identity(2))
    a = ufl.inner(stress, strain(v)) * ufl.dx
    right = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], WIDTH))
    ds = ufl.Measure("ds", mesh, subdomain_data=dmesh.meshtags(mesh, 1, right, 1))
    L = ufl.inner(traction, v[0]) * ds(1)

    # The left edge slides along y, and its middle is pinned.
    left = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
    pin = dmesh.locate_entities_boundary(mesh, 0, lambda x: np.hypot(x[0], x[1] - CENTRE[1]) < 1e-6)
    mesh.topology.create_connectivity(0, 2)
    bcs = [
        fem.dirichletbc(
            default_scalar_type(0), fem.locate_dofs_topological(V.sub(i), dim, held), V.sub(i)
        )
        for i, dim, held in ((0, 1, left), (1, 0, pin))
    ]

    E.name, nu.name, traction.name = "E", "poisson", "traction"
    uncertain = {
        E: sf.Normal(0.1 * young),
        nu: sf.Normal(0.03),
        traction: sf.Normal(0.01 * TRACTION),
    }
    return Plate(V, E, nu, a, L, bcs, uncertain)


def is_interior(points):
    """More than 1 mm from every edge, where image correlation is reliable."""
    inside = (np.abs(points - CENTRE) < CENTRE - 1).all(axis=1)
    return inside & (np.linalg.norm(points - CENTRE, axis=1) > RADIUS + 1)


def rigid_motions(points):
    """Two shifts and a rotation at the points, shape (points, 2, 3)."""
    x, y = (points - CENTRE).T
    return np.array([[x**0, 0 * x, -y], [0 * x, x**0, x]]).transpose(2, 0, 1)


def measured(path):
    """The interior points of a file with columns x, y, ux, uy, and their displacements."""
    data = sf.read_observations(path, noise=0.0)
    if data.points.shape[1] != 2 or data.values.shape[1:] != (2,):
        raise sf.InputError(f"{path} must have the four columns x, y, ux and uy, in mm.")
    keep = is_interior(data.points) & np.isfinite(data.values).all(axis=1)
    say(
        f"{keep.sum()} of the {len(keep)} rows of {path} are complete and over 1 mm from the edges."
    )
    return data.points[keep], data.values[keep]


def synthetic():
    """Readings of a stiffer plate, with a smooth error, a rigid motion and noise."""
    rng = np.random.default_rng(1)
    points = rng.uniform((0, 0), (WIDTH, HEIGHT), (5400, 2))
    points = points[is_interior(points)]
    truth = plate_model(young=221e3)
    error = sf.random_field(truth.V, sf.Matern(2e-4, 15.0), mean=truth.prior.mean)
    values = error.sample(1, seed=1).at(points)[0] + rigid_motions(points) @ (0.01, 0.004, 1e-4)
    return points, values + rng.normal(0, 3e-4, values.shape)


def fuse(plate, points, values, learn=sf.infer, robust=False):
    """statFEM: the model, its discrepancy and a rigid motion, given the readings."""
    data = sf.Observations(points, values, noise=sf.StudentT(sf.Free()) if robust else sf.Free())
    # With nu above 1 the discrepancy has a strain, and so the strain has error bars.
    discrepancy = sf.Matern(sf.Free(), sf.Free(), nu=2.0)
    return learn(plate.prior, data, discrepancy=discrepancy, trend="rigid")


def regress(plate, points, values):
    """A Gaussian process with a linear trend that knows no physics."""
    prior = sf.random_field(plate.V, sf.Matern(sf.Free(), sf.Free()))
    return sf.infer(prior, sf.Observations(points, values, noise=sf.Free()), trend="linear")


def score(posterior, points, values):
    """The RMSE in µm, and the share of readings inside the 95% predictive band."""
    return score_prediction(posterior.response.at(points), values, posterior.at_sensors().noise)


def score_prediction(prediction, values, noise):
    error = prediction.mean - values
    band = 1.96 * np.hypot(prediction.std, np.median(noise))
    return MICRONS * np.sqrt(np.mean(error**2)), np.mean(np.abs(error) <= band)


def score_model_alone(plate, points, values):
    """The handbook model's RMSE in µm, granted the best rigid motion for these very points."""
    error = (values - plate.prior.at(points).mean).ravel()
    motions = rigid_motions(points).reshape(-1, 3)
    error -= motions @ np.linalg.lstsq(motions, error)[0]
    return MICRONS * np.sqrt(np.mean(error**2))


def compare(plate, points, values, sensors, seed, robust=False):
    """Fit to randomly chosen sensors, and score each method on the other points."""
    used = np.zeros(len(points), dtype=bool)
    used[np.random.default_rng(seed).choice(len(points), sensors, replace=False)] = True
    train, test = (points[used], values[used]), (points[~used], values[~used])
    posterior = fuse(plate, *train, robust=robust)
    return posterior, {
        "statFEM": score(posterior, *test),
        "FE model alone": (score_model_alone(plate, *test), np.nan),
        "GP without physics": score(regress(plate, *train), *test),
    }


def report_scores(scores, tested):
    draws = f", median of {len(scores)} draws" if len(scores) > 1 else ""
    say(f"\nOn the {tested} points not used{draws}:")
    say(f"  {'':20}{'RMSE, µm':>10}{'in 95% band':>14}")
    for method in scores[0]:
        error, coverage = np.median([draw[method] for draw in scores], axis=0)
        say(f"  {method:20}{error:10.3f}" + ("" if np.isnan(coverage) else f"{coverage:14.1%}"))


def report(plate, posterior, folder):
    say(f"\n{posterior}\n")
    for name, constant, unit in (("E, GPa", plate.E, 1e-3), ("Poisson's ratio", plate.nu, 1)):
        inferred = posterior.input(constant)
        mean, half = unit * float(inferred.mean), unit * 1.96 * float(inferred.std())
        say(f"{name}: {mean:.4g}, 95% interval {mean - half:.4g} to {mean + half:.4g}")

    nodal = fem.functionspace(plate.V.mesh, ("Lagrange", 1, (3,)))
    strains = posterior.response.derive(
        lambda u: ufl.as_vector([strain(u)[0, 0], strain(u)[1, 1], strain(u)[0, 1]]), nodal
    )
    spot = CENTRE + np.array([0, RADIUS + 1])
    there = strains.at([spot])
    say(f"Strain xx, 1 mm above the hole: {there.mean[0, 0]:.3e} ± {1.96 * there.std[0, 0]:.1e}")

    names = ["xx", "yy", "xy"]
    sf.write_paraview(
        folder / "displacement.pvd", {"prior": plate.prior, "true": posterior.response}
    )
    sf.write_paraview(folder / "strain.pvd", {"strain": strains}, component_names=names)
    sensors = posterior.observations if len(posterior.observations) < 1000 else None
    common.picture(
        {"displacement, mm": posterior.response}, folder / "displacement.png", observations=sensors
    )
    common.picture(
        {"strain": strains}, folder / "strain.png", observations=sensors, component_names=names
    )
    say(f"\nThe results are in {folder}")


def main(arguments=None):
    parser = common.parser(__doc__, "steel_plate")
    parser.add_argument("--data", type=Path, help="a CSV file of x, y, ux, uy (default: synthetic)")
    parser.add_argument(
        "--sensors", type=lambda text: text if text == "all" else common.positive(text), default=20,
        help="how many points to use, or 'all' (default: 20)",
    )  # fmt: skip
    parser.add_argument("--draws", type=common.positive, default=1, help="choices of sensors")
    parser.add_argument("--seed", type=common.positive, default=1, help="of the first choice")
    parser.add_argument("--robust", action="store_true", help="allow for outliers, by StudentT")
    options = parser.parse_args(arguments)

    if options.data is None:
        say("These readings are SYNTHETIC, of a plate with E = 221 GPa. For measured ones, get")
        say(f"20231116_displacements_raw.csv ({CREDIT})")
        say("and run: make demo DATA=20231116_displacements_raw.csv")
        points, values = synthetic()
    else:
        say(f"The published measurements of this plate: {CREDIT}")
        points, values = measured(options.data)
    sensors = len(points) if options.sensors == "all" else options.sensors
    if not 4 <= sensors <= len(points):
        raise sf.InputError(f"--sensors must be from 4 to the {len(points)} interior points.")

    plate = plate_model()
    if sensors == len(points):
        # So many readings fix the hyperparameters, and averaging over them would only cost time.
        posterior = fuse(plate, points, values, sf.fit, options.robust)
        seen = posterior.at_sensors()
        error, coverage = score_prediction(seen, values, seen.noise)
        say(f"\nOn the points used: RMSE {error:.3f} µm, {coverage:.1%} in the 95% band")
    else:
        posterior, first = compare(plate, points, values, sensors, options.seed, options.robust)
        seeds = range(options.seed + 1, options.seed + options.draws)
        others = [
            compare(plate, points, values, sensors, seed, options.robust)[1] for seed in seeds
        ]
        report_scores([first, *others], len(points) - sensors)
    report(plate, posterior, common.fresh_folder(options.output))


if __name__ == "__main__":
    common.run(main)
