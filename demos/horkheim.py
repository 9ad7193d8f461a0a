"""Four pumping tests on the Horkheimer Insel that share one transmissivity field.

Four of eight wells are pumped in turn, and the other seven record the drawdown s, which follows

    S ∂s/∂t = div(T grad s) + Q δ.

The tests are several experiments that share S and the field T, to first order in their logarithms.
What this model lacks, such as the delayed drainage of the water table, is each test's discrepancy,
which drifts in time. Each well is left out in turn and predicted from the others. So it is by
Theis's solution for a uniform aquifer, fitted to the same wells.

The measured drawdowns are from Schad (thesis, Tübingen 1997), as published by Müller and Zech
(doi:10.5281/zenodo.4139373, MIT licence). Without --data the readings are synthetic.
Units are m and s, and all drawdowns are scaled to a rate of 0.1 m³/s.
"""

from pathlib import Path

from mpi4py import MPI  # noqa: F401  (it has to load MPI before DOLFINx does)

import numpy as np
import pumping
import scipy.optimize
import scipy.special
import ufl
from dolfinx import default_scalar_type, fem
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import statfem_dolfinx as sf

import common
import meshes
from common import COMM, say

RATE, PUMPED = 0.1, {"p05": 0.3, "p40": 0.1, "p42": 0.1, "p44": 0.1}  # each test's own rate
GUESS = {"T": 0.03, "S": 0.02}  # the point of linearisation
FAR, END = 1000.0, 7400.0


def graded(wells, size):
    """Points and triangles of a disc, whose cells grow with the distance from the wells."""
    points, angles = list(wells), np.linspace(0, 2 * np.pi, 120, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    candidates = np.vstack([wells.mean(axis=0) + r * circle for r in np.geomspace(FAR, 1.0, 150)])
    spacings = size * (5 + cdist(candidates, wells).min(axis=1))
    for point, spacing in zip(candidates, spacings, strict=True):
        if np.linalg.norm(point - np.array(points), axis=1).min() > spacing:
            points.append(point)
    return np.array(points), Delaunay(points).simplices


class Aquifer:
    """The uncertain coefficients, and a prior for each test.

    Args:
        wells: The position of each well by name.
        size: A cell's size, as a share of its distance from the wells.
        steps: The number of time steps.
        variation: The mean of log T about its average, as a function of x.
    """

    def __init__(self, wells, size, steps, variation=lambda x: 0 * x[0]):
        domain = meshes.distributed(COMM, lambda: graded(np.array([*wells.values()]), size), 2)
        V = fem.functionspace(domain, ("Lagrange", 1))
        self.logs = {name: pumping.constant(domain, np.log(x)) for name, x in GUESS.items()}
        self.variation, source = fem.Function(V, name="variation"), fem.Function(V)
        self.variation.interpolate(variation)
        T, S = ufl.exp(self.logs["T"] + self.variation), ufl.exp(self.logs["S"])
        s, v, time = ufl.TrialFunction(V), ufl.TestFunction(V), pumping.Steps(V, 1.0, END, steps)
        flow = T * ufl.inner(ufl.grad(s), ufl.grad(v))
        F = (ufl.inner(S * time.rate - source, v) + flow) * ufl.dx
        rim = fem.locate_dofs_geometrical(V, lambda x: np.hypot(*x[:2]) > 0.9 * FAR)
        bcs = [fem.dirichletbc(default_scalar_type(0), rim, V)]

        # T varies by a factor of about two, over the spacing of the wells. That is given, as a
        # first-order model would stretch it without bound to mimic what the physics lacks.
        uncertain = {log: sf.Normal(1.0) for log in self.logs.values()}
        uncertain[self.variation] = sf.MaternKernel(0.7, 10.0, nu=1.5)
        self.priors, total = {}, fem.form(source * ufl.dx)
        for name in PUMPED:
            source.interpolate(lambda x, at=wells[name]: 1.0 * (cdist(x[:2].T, [at])[:, 0] < 1e-6))
            source.x.array[:] *= RATE / COMM.allreduce(fem.assemble_scalar(total))
            self.priors[name] = sf.transient_prior(
                *ufl.system(F), bcs=bcs, uncertain=uncertain, **time.loop
            )

    def fuse(self, tests):
        discrepancy = sf.InTime(sf.SquaredExponential(sf.Free(), 2.0), sf.Free())
        return sf.fit(self.priors, tests, discrepancy=discrepancy, progress=False)


def measured(folder):
    """The wells' positions, and the readings of each test but for those in its pumped well."""
    tests, noise = {}, sf.Free()
    for name, rate in PUMPED.items():
        data = sf.read_observations(
            Path(folder, "series.csv"), noise=noise, times="t_s", values="value_m",
            value_scale=RATE / rate, sensor_names="obs_well", where={"pumped_well": name},
            positions=Path(folder, "wells.csv"), coordinates=["x_m", "y_m"],
        )  # fmt: skip
        tests[name] = pumping.without(data, name)
    return dict(zip(data.sensor_names, data.points[:, :2], strict=True)), tests


def synthetic(size, steps):
    """Six wells in an aquifer with a lens of gravel, read with 2 cm of noise."""
    names = [*PUMPED, "east", "west"]
    points = np.array(
        [[0.0, 0.0], [6.0, 5.0], [-7.0, 2.0], [-4.0, -8.0], [9.0, -5.0], [-13.0, -5.0]]
    )
    wells = dict(zip(names, points, strict=True))
    truth = Aquifer(wells, size, steps, lambda x: np.exp(-((x[0] - 5) ** 2 + x[1] ** 2) / 80))
    times, rng, noise, tests = np.geomspace(4, 7000, 15), np.random.default_rng(0), sf.Free(), {}
    for name, history in truth.priors.items():
        values = history.at(points, times=times).mean + rng.normal(
            0, 0.02, (len(times), len(names))
        )
        data = sf.Observations(points, values, noise, times=times, sensor_names=names)
        tests[name] = pumping.without(data, name)
    return wells, tests


def theis(radii, times, T, S):
    return RATE / (4 * np.pi * T) * scipy.special.exp1(radii**2 * S / (4 * T * times))


def theis_errors(wells, tests, well):
    """The misses at one well, of Theis's solution fitted to the other wells of each test."""

    def misses(logs, data, pumped):
        radii = np.linalg.norm(data.points[:, :2] - wells[pumped], axis=1)
        return theis(radii, data.times[:, None], *np.exp(logs)) - data.values

    errors = []
    for name, data in ((x, data) for x, data in tests.items() if x != well):
        used = (pumping.without(data, well), name)
        logs = scipy.optimize.least_squares(
            lambda *x: np.nan_to_num(misses(*x)).ravel(), np.log([*GUESS.values()]), args=used
        ).x
        errors.append(misses(logs, data, name)[:, data.sensor_names == well].ravel())
    errors = np.concatenate(errors)
    return errors[~np.isnan(errors)]


def left_out(aquifer, tests, well):
    """A well's curve in each test, as the other wells predict it."""
    posterior = aquifer.fuse({name: pumping.without(data, well) for name, data in tests.items()})
    return {x: pumping.predicted(posterior[x], tests[x], well) for x in tests if x != well}


def scores(curves, errors):
    """The RMSE of some predicted curves and their share in the band, and Theis's RMSE."""
    rmse, inside = pumping.score(curve for by_test in curves for curve in by_test.values())
    return rmse, inside, np.sqrt(np.mean(np.concatenate(list(errors)) ** 2))


def main(arguments=None):
    parser = common.parser(__doc__, "horkheim")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="with series.csv and wells.csv")
    parser.add_argument("--size", type=float, default=0.4, help="of a cell, over its distance")
    parser.add_argument("--steps", type=common.positive, default=14, help="in time")
    options = parser.parse_args(arguments)
    if options.data:
        say("Measured drawdowns: Schad (1997); Müller and Zech, doi:10.5281/zenodo.4139373.")
    else:
        say("SYNTHETIC drawdowns. Pass --data for the measured ones.")
    wells, tests = (
        measured(options.data) if options.data else synthetic(options.size, options.steps)
    )
    aquifer = Aquifer(wells, options.size, options.steps)

    posterior = aquifer.fuse(tests)
    for name, log in aquifer.logs.items():
        low, high = np.exp([float(posterior.input(log).quantile(p)) for p in (0.025, 0.975)])
        say(f"{name}: 95% in {low:.3g} to {high:.3g}")

    say(f"\n{'Left out':10}{'RMSE, m':>10}{'in the 95% band':>18}{'RMSE of Theis':>16}")
    row, curves, errors = "{:10}{:10.3f}{:18.0%}{:16.3f}", {}, {}
    for well in wells:
        curves[well], errors[well] = (
            left_out(aquifer, tests, well),
            theis_errors(wells, tests, well),
        )
        say(row.format(well, *scores([curves[well]], [errors[well]])))
    say(row.format("each", *scores(curves.values(), errors.values())))

    folder, first = common.fresh_folder(options.output), next(iter(wells))
    shown = {f"{first}, with {pumped} pumped": x for pumped, x in curves[first].items()}
    common.chart(lambda axes: pumping.draw(axes, shown, "s"), folder / "wells.png")
    draw_field(posterior.input(aquifer.variation), wells, folder / "transmissivity.png")
    say(f"The pictures are in {folder}")


def draw_field(variation, wells, path):
    """The posterior mean of log T about its average, among the wells."""
    points = np.array([*wells.values()])
    x, y = np.meshgrid(*np.linspace(points.min(axis=0) - 8, points.max(axis=0) + 8, 40).T)
    mean = variation.at(np.column_stack([x.ravel(), y.ravel()])).mean.reshape(x.shape)

    def draw(axes):
        reach = np.abs(mean).max()
        filled = axes.contourf(x, y, mean, np.linspace(-reach, reach, 21), cmap="RdBu")
        axes.figure.colorbar(filled, label="log T about its average", format="%.1f")
        axes.plot(*points.T, "ko", markerfacecolor="white")
        for name, point in wells.items():
            axes.annotate(name, point, xytext=(5, 5), textcoords="offset points")
        axes.set(xlabel="x, m", ylabel="y, m", aspect="equal")

    common.chart(draw, path)


if __name__ == "__main__":
    common.run(main)
