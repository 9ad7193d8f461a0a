"""A pumping test in a leaky aquifer at Dalem: three parameters with their error bars.

A well draws 761 m³ a day, and four wells at 30 to 120 m record the drawdown s, which follows

    S ∂s/∂t = T (r s′)′ / r − s / c,

with the transmissivity T, the storativity S and the resistance c of the cover. Their logarithms are
uncertain. The mesh is in x = ln r. The first model is a uniform aquifer, as in TTim's least
squares. The second lets T vary with the distance, and the evidence says which the readings favour.

The measured drawdowns are from Kruseman and de Ridder (1970), as distributed with TTim
(github.com/mbakker7/ttim, MIT licence). Without --data the readings are synthetic.
Units are m and days.
"""

from pathlib import Path

from mpi4py import MPI  # noqa: F401  (it has to load MPI before DOLFINx does)

import numpy as np
import pumping
import scipy.integrate
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

import common
from common import COMM, say

RATE, FAR = 761.0, 1e4
WELLS = {"p30": 30.0, "p60": 60.0, "p90": 90.0, "p120": 120.0}
POINTS = np.log([*WELLS.values()])
# What one would guess for a sandy aquifer under clay and peat, to within a factor of e².
GUESS = {"T": 1000.0, "S": 1e-3, "c": 500.0}
# TTim's least squares, for 37 m of aquifer.
TTIM = {"T": 45.33 * 37, "S": 4.76e-5 * 37, "c": 331.0}


def aquifer(cells, steps, *, is_uniform):
    """The drawdown's prior, and the logarithm of each parameter by name."""
    domain = mesh.create_interval(COMM, cells, np.log([1.0, FAR]))
    V, (x,) = fem.functionspace(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)
    logs = {name: pumping.constant(domain, np.log(value)) for name, value in GUESS.items()}
    uncertain = {log: sf.Normal(1.0) for log in logs.values()}
    T, S, c = map(ufl.exp, logs.values())
    if not is_uniform:  # correlated over a doubling of the distance, as the wells are spaced
        variation = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="variation")
        T, uncertain[variation] = T * ufl.exp(variation), sf.Matern(sf.Free(), 0.7, nu=0.5)

    s, v, time = ufl.TrialFunction(V), ufl.TestFunction(V), pumping.Steps(V, 1e-4, 0.34, steps)
    F = ufl.exp(2 * x) * ufl.inner(S * time.rate + s / c, v) * ufl.dx
    F += T * ufl.inner(s.dx(0), v.dx(0)) * ufl.dx - ufl.inner(RATE / (2 * np.pi), v) * ufl.ds
    far = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], np.log(FAR)))
    bcs = [fem.dirichletbc(default_scalar_type(0), far, V)]
    return sf.transient_prior(*ufl.system(F), bcs=bcs, uncertain=uncertain, **time.loop), logs


def hantush(r, t, T, S, c):
    """The drawdown in closed form, by Hantush and Jacob's well function."""
    leak, start = r**2 / (4 * T * c), r**2 * S / (4 * T * t)
    well = scipy.integrate.quad(lambda y: np.exp(-y - leak / y) / y, start, np.inf)[0]
    return RATE / (4 * np.pi * T) * well


def measured(folder):
    files = {name: Path(folder, f"dalem_{name}.txt") for name in WELLS}
    heads = sf.read_observations(files, noise=sf.Free(), positions=WELLS, times=0)
    return readings(heads.times, -heads.values)


def synthetic():
    """TTim's uniform aquifer, read with 2 mm of noise."""
    times = np.geomspace(0.02, 0.33, 13)
    values = np.array([[hantush(r, t, **TTIM) for r in WELLS.values()] for t in times])
    return readings(times, values + np.random.default_rng(0).normal(0, 0.002, values.shape))


def readings(times, drawdowns):
    return sf.Observations(POINTS, drawdowns, sf.Free(), times=times, sensor_names=[*WELLS])


def left_out(prior, data):
    """Each well as the other three predict it."""
    posteriors = (sf.infer(prior, pumping.without(data, x), progress=False) for x in WELLS)
    return {
        well: pumping.predicted(x, data, well) for well, x in zip(WELLS, posteriors, strict=True)
    }


def parameters(posterior, logs):
    """The 2.5%, 50% and 97.5% quantiles of each parameter."""
    return {
        name: np.exp([float(posterior.input(x).quantile(p)) for p in (0.025, 0.5, 0.975)])
        for name, x in logs.items()
    }


def main(arguments=None):
    parser = common.parser(__doc__, "dalem")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="with dalem_p30.txt and so on")
    parser.add_argument("--cells", type=common.positive, default=40, help="along the radius")
    parser.add_argument("--steps", type=common.positive, default=30, help="in time")
    options = parser.parse_args(arguments)
    data = measured(options.data) if options.data else synthetic()
    if options.data:
        say("Measured drawdowns: Kruseman and de Ridder (1970), from TTim.")
    else:
        say("SYNTHETIC drawdowns. Pass --data for the measured ones.")

    posteriors, curves = {}, {}
    for model in ("uniform", "varying T"):
        prior, logs = aquifer(options.cells, options.steps, is_uniform=model == "uniform")
        posteriors[model] = posterior = sf.infer(prior, data, progress=False)
        say(f"\n{model:10}{'median':>10}{'95% interval':>24}{'TTim':>10}")
        for name, (low, median, high) in parameters(posterior, logs).items():
            say(f"  {name:8}{median:10.4g}{low:10.4g} to {high:<10.4g}{TTIM[name]:10.4g}")
        rmse = pumping.score(pumping.predicted(posterior, data, well) for well in WELLS)[0]
        say(f"  RMSE of the fit: {1e3 * rmse:.1f} mm")
        curves[model] = own = left_out(prior, data)
        for well, scored in (*((x, [own[x]]) for x in own), ("each", own.values())):
            rmse, inside = pumping.score(scored)
            say(f"  {well:4} left out: {1e3 * rmse:4.1f} mm, {inside:4.0%} in the 95% band")
    ranking = sf.compare(posteriors)
    say(f"\n{ranking}")

    path = common.fresh_folder(options.output) / "dalem.png"
    common.chart(lambda axes: pumping.draw(axes, curves[ranking.best], "days"), path)
    say(f"The picture is {path}")


if __name__ == "__main__":
    common.run(main)
