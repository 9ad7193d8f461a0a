"""What the two pumping tests share: time steps that grow, and the score of a well left out."""

from mpi4py import MPI  # noqa: F401  (it has to load MPI before DOLFINx does)

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

import statfem_dolfinx as sf


def constant(domain, value=0.0):
    return fem.Constant(domain, default_scalar_type(value))


class Steps:
    """Second-order backward differences (BDF2) for a drawdown that starts from zero.

    A drawdown grows with the logarithm of time, so the steps grow by a fixed factor.

    Attributes:
        rate: The drawdown's derivative by time, as an expression of the trial function.
        loop: The arguments of `transient_prior` that describe the time loop.
    """

    def __init__(self, V, first, last, count):
        self._times = np.append(0.0, np.geomspace(first, last, count))
        self._dt, self._growth = dt, w = constant(V.mesh, 1.0), constant(V.mesh)
        s, old, older = ufl.TrialFunction(V), fem.Function(V, name="drawdown"), fem.Function(V)
        self.rate = ((1 + 2 * w) * (s - old) - w**2 * (old - older)) / ((1 + w) * dt)
        state = {old: lambda new: new, older: lambda new: old}
        self.loop = {"times": self._times, "state": state, "before_step": self._before_step}

    def _before_step(self, t, dt):
        before = np.diff(self._times[self._times < t - dt / 2])
        self._dt.value, self._growth.value = dt, dt / before[-1] if len(before) else 0.0


def without(data, well):
    """The readings of all wells but one."""
    used = data.sensor_names != well
    rows = ~np.isnan(data.values[:, used]).all(axis=1)
    return sf.Observations(
        data.points[used], data.values[np.ix_(rows, used)], data.noise, times=data.times[rows],
        sensor_names=data.sensor_names[used],
    )  # fmt: skip


def predicted(posterior, data, well):
    """A well's times and readings, and their predicted mean and std, with the noise."""
    (column,) = np.flatnonzero(data.sensor_names == well)
    read = ~np.isnan(data.values[:, column])
    series = posterior.response.at(data.points[[column]], times=data.times[read])
    std = np.hypot(series.std[:, 0], posterior.hyperparameters["noise"])
    return np.array([data.times[read], data.values[read, column], series.mean[:, 0], std])


def score(curves):
    """The RMS error of some results of `predicted`, and the share of them in the 95% band."""
    _, read, mean, std = np.hstack(list(curves))
    return np.sqrt(np.mean((read - mean) ** 2)), np.mean(np.abs(read - mean) < 1.96 * std)


def draw(axes, curves, unit):
    """Named results of `predicted`: the readings, and the band that was found without them."""
    for name, (times, read, mean, std) in curves.items():
        (line,) = axes.semilogx(times, mean, label=name)
        band = (mean - 1.96 * std, mean + 1.96 * std)
        axes.fill_between(times, *band, color=line.get_color(), alpha=0.15, linewidth=0)
        axes.plot(times, read, ".", color=line.get_color())
    axes.set(xlabel=f"time, {unit}", ylabel="drawdown, m")
    axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] == "3" else "")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(title="95% band, with the well left out", loc="upper left")
