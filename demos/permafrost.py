"""Two winters of ground temperatures in permafrost, from three or four of a probe's twelve sensors.

Heat is conducted through frozen layers, C ∂T/∂t = ∂/∂z (k ∂T/∂z) + C f. The top and the bottom
sensor give the boundary values, and one or two between them teach the conductivity k and the heat
capacity C, which are uncertain about the layers' values. A source f that fluctuates stands for all
that the model leaves out. The other sensors only score the result. Units are m, days and °C.
"""

from itertools import product
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

import common
from common import say

CREDIT = "Jafarov, Marchenko and Romanovsky, The Cryosphere 6, 613-624 (2012); GitHub Elchin/GIPL"
DEPTHS = np.array([0, 0.087, 0.137, 0.213, 0.289, 0.363, 0.44, 0.517, 0.594, 0.745, 0.89, 1.11])
DAYS, DAY = 757, 86400.0
WINTERS = {"first": np.arange(102, 335), "second": np.arange(456, 689)}  # frozen throughout
CHOICES = ([0, 6, 11], [0, 3, 8, 11])
# The site's frozen layers, from the same source: where each ends, and its heat capacity in J/m³K
# and conductivity in W/mK.
BOTTOMS = np.array([0.21, 0.36, 0.96, 8.0])
CAPACITY, CONDUCTIVITY = np.array([[1.6e6, 2.4e6, 2.4e6, 2.0e6], [2.05, 2.03, 2.13, 2.52]])
OFFSET = 0.1  # K, assumed for the calibration of each sensor
SPREAD = 0.1  # of log k: the layers' conductivities differ by about this much
ROW = "{:9.3f}{:13.1%}{:16.3f}"


def measured(folder):
    """The daily readings, shape (days, sensors)."""
    path = Path(folder, "mesres.txt")
    return sf.read_observations(path, noise=OFFSET, positions=DEPTHS, times=np.arange(DAYS)).values


def synthetic(seed=1):
    """Such readings of a uniform ground, into which waves of the surface's temperature decay."""
    random, periods = np.random.default_rng(seed), np.array([365.0, 61, 23, 11, 6])
    amplitudes = np.array([-12.0, 2.5, 2.0, 1.2, 0.8]) * np.exp(-2j * np.pi * 215 / periods)
    rates = 2j * np.pi / periods
    decay = np.exp(-np.outer(np.sqrt(rates / (0.8e-6 * DAY)), DEPTHS))
    exact = (amplitudes * np.exp(np.outer(np.arange(DAYS), rates)) @ decay).real - 12
    return exact + random.normal(0, OFFSET, len(DEPTHS)) + random.normal(0, 0.03, exact.shape)


def ground(table, days, used, spread):
    """The prior for some days, with the first and the last used sensor as boundary values."""
    nodes = np.r_[np.linspace(0, 0.36, 13), np.linspace(0.41, 1.11, 15)]  # layers end at nodes
    domain = mesh.create_interval(MPI.COMM_WORLD, len(nodes) - 1, [0, len(nodes) - 1])
    domain.geometry.x[:, 0] = nodes[domain.geometry.x[:, 0].round().astype(int)]
    V, Q = (fem.functionspace(domain, element) for element in (("Lagrange", 1), ("DG", 0)))
    T, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    last, before, source = (fem.Function(V, name=name) for name in ("start", "before", "source"))
    log_k, log_C = (fem.Function(Q, name=name) for name in ("log k", "log C"))
    top, bottom = (fem.Constant(domain, default_scalar_type(0)) for _ in range(2))

    def layer(x):
        return np.searchsorted(BOTTOMS, x[0])

    def before_step(day, _):
        top.value, bottom.value = table[round(day), [used[0], used[-1]]]

    log_k.interpolate(lambda x: np.log(CONDUCTIVITY[layer(x)]))
    log_C.interpolate(lambda x: np.log(CAPACITY[layer(x)]))
    for start in (last, before):
        start.interpolate(lambda x: np.interp(x[0], DEPTHS[used], table[days[0], used]))
    before_step(days[0], 1.0)

    # BDF2. Heat crosses the probe in about two days, so daily steps of first order lag visibly.
    rate = 1.5 * T - 2 * last + 0.5 * before
    F = ufl.exp(log_C) * ufl.inner(rate - source, v)
    F += DAY * ufl.exp(log_k) * ufl.inner(T.dx(0), v.dx(0))

    def held(value, depth):
        node = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], depth))
        return fem.dirichletbc(value, node, V)

    prior = sf.transient_prior(
        *ufl.system(F * ufl.dx),
        bcs=[held(top, nodes[0]), held(bottom, nodes[-1])],
        times=days,
        state={last: lambda T: T, before: lambda T: last},
        before_step=before_step,
        uncertain={
            last: sf.Matern(0.5, 0.3, 1.5),
            top: sf.Normal(OFFSET),
            bottom: sf.Normal(OFFSET),
            log_k: sf.Matern(spread, 0.2, 0.5),  # the length is a layer's thickness
            log_C: sf.Matern(0.3, 0.2, 0.5),
            source: sf.InTime(sf.Matern(sf.Free(), 0.3, 1.5), sf.Free()),
        },
    )
    return SimpleNamespace(prior=prior, log_k=log_k)


def readings(table, days, sensors, noise):
    """The observations of some sensors on some days."""
    return sf.Observations(DEPTHS[sensors], table[days][:, sensors], noise, times=days, bias=OFFSET)


def study(table, days, used, spread=SPREAD, method=sf.fit):
    """The posterior given some sensors, and its scores on the others."""
    model, unused = ground(table, days, used, spread), np.setdiff1d(range(len(DEPTHS)), used)
    posterior = method(model.prior, readings(table, days, used[1:-1], sf.Free()))
    there, truth = posterior.response.at(DEPTHS[unused]), table[days][:, unused]
    # A sensor that was not used has a noise and an offset of its own.
    std = np.sqrt(there.std**2 + posterior.hyperparameters["noise"] ** 2 + OFFSET**2)
    lines = np.array([np.interp(DEPTHS[unused], DEPTHS[used], row) for row in table[days][:, used]])
    return SimpleNamespace(
        posterior=posterior,
        log_k=model.log_k,
        unused=unused,
        error=np.sqrt(np.mean((truth - there.mean) ** 2)),
        coverage=np.mean(np.abs(truth - there.mean) <= 1.96 * std),
        lines_error=np.sqrt(np.mean((truth - lines) ** 2)),
    )


def draw(table, days, used, result, folder):
    """The profile on the coldest day, the unused sensors against time, and the conductivity."""
    day, z = days[table[days, 0].argmin()], np.linspace(0, DEPTHS[-1], 112)
    profile = result.posterior.response.at(z, times=[day])
    mean, band = profile.mean[0], 1.96 * profile.std[0]

    def coldest(axes):
        axes.fill_betweenx(z, mean - band, mean + band, alpha=0.3, label="95% band")
        axes.plot(mean, z, label="posterior mean")
        axes.plot(table[day, used], DEPTHS[used], "ko:", label="used, and straight lines")
        axes.plot(table[day, result.unused], DEPTHS[result.unused], "C3x", label="not used")
        axes.set(xlabel=f"temperature on day {day}, °C", ylabel="depth, m", ylim=(1.15, -0.04))
        axes.legend()

    common.chart(coldest, folder / "profile.png")
    unseen = readings(table, days, result.unused[::3], result.posterior.hyperparameters["noise"])
    history = {"temperature": result.posterior.response}
    common.picture(history, folder / "unused.png", observations=unseen)
    conductivity = {"log conductivity": result.posterior.input(result.log_k)}
    common.picture(conductivity, folder / "conductivity.png")


def main(arguments=None):
    parser = common.parser(__doc__, "permafrost")
    parser.add_argument(
        "--data", type=Path, metavar="FOLDER", help="that holds mesres.txt (default: synthetic)"
    )
    parser.add_argument("--days", type=common.positive, help="of each winter (default: all 233)")
    parser.add_argument(
        "--spread", type=float, default=SPREAD, help="of log conductivity (default: %(default)s)"
    )
    parser.add_argument("--infer", action="store_true", help="in place of fit; it takes minutes")
    options = parser.parse_args(arguments)
    method = sf.infer if options.infer else sf.fit

    if options.data is None:
        say(f"These readings are SYNTHETIC. For measured ones, get mesres.txt ({CREDIT})")
        say("and name its folder with --data.")
        table = synthetic()
    else:
        say(f"The published measurements: {CREDIT}")
        table = measured(options.data)
    say("\nOn the sensors that were not used:")
    say(f"{'winter':8}{'sensors used':16}{'RMSE, K':>9}{'in the band':>13}{'straight lines':>16}")
    scores = []
    for (name, winter), used in product(WINTERS.items(), CHOICES):
        result = study(table, days := winter[: options.days], used, options.spread, method)
        scores.append((result.error, result.coverage, result.lines_error))
        say(f"{name:8}{used!s:16}" + ROW.format(*scores[-1]))
    say(f"{'average':24}" + ROW.format(*np.mean(scores, axis=0)))
    say(f"\nThe last case: {result.posterior}")
    draw(table, days, used, result, folder := common.fresh_folder(options.output))
    say(f"\nThe pictures are in {folder}")


if __name__ == "__main__":
    common.run(main)
