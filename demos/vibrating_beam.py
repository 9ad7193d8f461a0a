"""A vibrating footbridge under a load that nobody measured, from three sensors. All is synthetic.

The simply supported beam obeys m ü + c u̇ + EI u'''' = q(x, t), and is stepped by Newmark's method.
The load q is unknown in space and time. Three displacement sensors give it back, and with it the
displacement where there is no sensor. The readings come from the beam's exact modes, under a crowd
that crosses it. Units are m, s and kN.
"""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import scipy.signal
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

import common
from common import say

SPAN, MASS, DAMPING = 30.0, 1.0, 0.6  # m, t/m, and kN s/m²
STIFFNESS = 1.4e6  # kN m², for a first frequency of about 2 Hz
SENSORS, UNSEEN, NOISE = np.array([6.0, 13.0, 24.0]), np.array([3.0, 9.5, 18.0, 27.0]), 5e-5
STEP = 0.02  # s


def true_load(x, t):
    """The load in kN/m: a crowd that walks across in step, 1.8 times a second."""
    centre, rise = 10.0 + 1.5 * t, 1 - np.exp(-((t / 0.5) ** 2))
    return rise * (1.5 + 0.6 * np.sin(2 * np.pi * 1.8 * t)) * np.exp(-(((x - centre) / 7.0) ** 2))


def true_displacement(x, times, modes=12):
    """The sum of the beam's modes, shape (times, points), on a much finer grid of times."""
    fine, along = np.linspace(0, times[-1], 8 * len(times) - 7), np.linspace(0, SPAN, 601)
    loads, total = true_load(along, fine[:, None]), 0.0
    for k in np.arange(1, modes + 1) * np.pi / SPAN:
        force = 2 / SPAN * np.trapezoid(loads * np.sin(k * along), along)
        oscillator = ([1.0], [MASS, DAMPING, STIFFNESS * k**4])
        total = total + np.outer(scipy.signal.lsim(oscillator, force, fine)[1][::8], np.sin(k * x))
    return total


def beam(times, cells=12):
    """The prior of the beam, which starts at rest. The moment M = −EI u'' is a second unknown."""
    domain = mesh.create_interval(MPI.COMM_WORLD, cells, [0, SPAN])
    elements = (("Lagrange", 2, (2,)), ("Lagrange", 2), ("Lagrange", 1))
    W, V, Q = (fem.functionspace(domain, element) for element in elements)
    (u, M), (v, N) = ufl.TrialFunction(W), ufl.TestFunction(W)
    old, load = fem.Function(W, name="old"), fem.Function(Q, name="load")
    speed, acceleration = fem.Function(V), fem.Function(V)
    EI, dt = (fem.Constant(domain, default_scalar_type(x)) for x in (STIFFNESS, STEP))

    def new_speed(u):
        return 2 * (u - old[0]) / dt - speed

    def new_acceleration(u):
        return 2 * (new_speed(u) - speed) / dt - acceleration

    forces = MASS * new_acceleration(u) + DAMPING * new_speed(u) - load
    F = ufl.inner(forces, v) + ufl.inner(M.dx(0), v.dx(0))
    F += ufl.inner(u.dx(0), N.dx(0)) - ufl.inner(M / EI, N)
    ends = fem.locate_dofs_geometrical(W, lambda x: np.isclose(x[0] % SPAN, 0))
    prior = sf.transient_prior(
        *ufl.system(F * ufl.dx),
        bcs=[fem.dirichletbc(np.zeros(2, default_scalar_type), ends, W)],
        times=times,
        state={
            old: lambda w: w,
            speed: lambda w: new_speed(w[0]),
            acceleration: lambda w: new_acceleration(w[0]),
        },
        uncertain={load: sf.InTime(sf.SquaredExponential(sf.Free(), SPAN / 4), sf.Free())},
    )
    return SimpleNamespace(prior=prior, load=load)


def study(steps, seed=1):
    """The posterior, with its bands and the truth where there is no sensor."""
    model = beam(times := STEP * np.arange(steps + 1))
    values = true_displacement(SENSORS, times)
    values += np.random.default_rng(seed).normal(0, NOISE, values.shape)
    data = sf.Observations(SENSORS, values, NOISE, times=times, component=0)
    posterior, later = sf.fit(model.prior, data), times[1:]  # at the start it is known exactly
    load = posterior.input(model.load).at(UNSEEN, times=later)
    displacement = posterior.solution.sub(0).at(UNSEEN, times=later)
    unseen = {
        "load": (load, true_load(UNSEEN, later[:, None])),
        "displacement": (displacement, true_displacement(UNSEEN, times)[1:]),
    }
    return SimpleNamespace(posterior=posterior, unseen=unseen)


def score(series, truth):
    """The RMS error over the RMS of the truth, and the share of the truth in the 95% band."""
    misses = series.mean - truth
    return np.linalg.norm(misses) / np.linalg.norm(truth), np.mean(abs(misses) <= 1.96 * series.std)


def draw(series, truth, label, path, point=2):
    """One point's band against time, beside the truth."""
    mean, band = series.mean[:, point], 1.96 * series.std[:, point]

    def against_time(axes):
        axes.fill_between(series.times, mean - band, mean + band, alpha=0.3, label="95% band")
        axes.plot(series.times, mean, label="posterior mean")
        axes.plot(series.times, truth[:, point], "k:", label="synthetic truth")
        axes.set(xlabel="time, s", ylabel=label, title=f"At {UNSEEN[point]:g} m, with no sensor")
        axes.legend()

    common.chart(against_time, path)


def main(arguments=None):
    parser = common.parser(__doc__, "vibrating_beam")
    parser.add_argument("--steps", type=common.positive, default=200, help="of 0.02 s each")
    parser.add_argument("--seed", type=common.positive, default=1, help="of the noise")
    options = parser.parse_args(arguments)

    say("These readings are SYNTHETIC.")
    result, folder = study(options.steps, options.seed), common.fresh_folder(options.output)
    say(result.posterior)
    say()
    for (name, pair), unit in zip(result.unseen.items(), ("kN/m", "m"), strict=True):
        error, coverage = score(*pair)
        say(f"The unseen {name} is off by {error:.1%}, with {coverage:.0%} in the 95% band.")
        draw(*pair, f"{name}, {unit}", folder / f"{name}.png")
    say(f"\nThe pictures are in {folder}")


if __name__ == "__main__":
    common.run(main)
