"""Curves with 95% bands, for results on a line."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import batched
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from statfem_dolfinx.errors import AccuracyWarning
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.plotting.channel import Channel, channels_of
from statfem_dolfinx.plotting.chart import BAND, Z_95, Page, Panel
from statfem_dolfinx.plotting.probe import probe
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.storage.vtk.nodal import parts_of
from statfem_dolfinx.storage.vtk.results import MODE_LINE, Displayed, Part

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 1001
# Enough for the edges of a band to the width of a line.
_SAMPLES = 4096


class Curve(NamedTuple):
    """One real quantity along an axis. `band` has its two edges, and is empty for a `Function`."""

    name: str
    x: Array
    mean: Array
    band: Sequence[Array] = ()
    is_by_mode: bool = False

    def draw(self, axes: "Axes", shift: float = 0.0) -> None:
        """Draw a line, with its band shaded or else dashed. Modes get bars, `shift` aside."""
        if self.is_by_mode:
            label = f"{self.name or 'mean'}, 95% band" if self.band else self.name
            (dots,) = axes.plot(self.x + shift, self.mean, "_", markersize=12, label=label)
            if self.band:
                low, high = self.band
                axes.vlines(self.x + shift, low, high, dots.get_color(), linewidth=6, alpha=0.35)
            axes.set_xlabel(axes.get_xlabel() or "mode")
            axes.set_ylabel(axes.get_ylabel() or "frequency")
            axes.locator_params(axis="x", integer=True, min_n_ticks=1)
            return
        if not self.band:
            axes.plot(self.x, self.mean, "--", label=self.name)
            return
        (line,) = axes.plot(self.x, self.mean, label=f"{self.name or 'mean'}, 95% band")
        low, high = self.band
        axes.fill_between(self.x, low, high, color=line.get_color(), alpha=0.22, linewidth=0)


class Bands:
    """A `Chart` with a panel for each channel, which holds the curves of all results."""

    def __init__(
        self,
        results: Sequence[Displayed],
        component: int | str | None,
        observations: list[Observations],
    ):
        self._results, self._observations = results, observations
        self._channels = [channels_of(result, component) for result in results]
        self._by_label = {x.label: x for channels in self._channels for x in channels}
        self.main_panels = self.all_panels = len(self._by_label)

    def compute(self, with_companions: bool) -> Page:
        return next(self.frames(1))

    def frames(self, count: int) -> Iterator[Page]:
        """Yield pages with equal shares of the results, and with the same limits. Collective."""
        traces = list(map(_curves, self._results, self._channels))
        limits = {label: self._limits(label, traces) for label in self._by_label if count > 1}
        for share in batched(range(len(traces)), len(traces) // count):
            times = {time for i in share if (time := self._results[i].time) is not None}
            panels: list[Panel] = [
                partial(
                    _draw, label, [traces[i][label] for i in share if label in traces[i]],
                    self._readings(channel, times), limits.get(label),
                )
                for label, channel in self._by_label.items()
            ]  # fmt: skip
            yield Page(panels, 1, (7, 3.2 + 1 / len(panels)))

    def _readings(self, channel: Channel, times: set[float]) -> list[Array]:
        found = (_readings_of(channel, data, times) for data in self._observations)
        return [x for x in found if x is not None]

    def _limits(self, label: str, traces: list[dict[str, Curve]]) -> Array:
        curves = [trace[label] for trace in traces if label in trace]
        values = [y for curve in curves for y in (curve.mean, *curve.band)]
        every = np.concatenate(
            values + [y for _, y in self._readings(self._by_label[label], set())]
        )
        every = every[np.isfinite(every)]
        return np.array([every.min(), every.max()]) if every.size else every


def _curves(result: Displayed, channels: list[Channel]) -> dict[str, Curve]:
    """Return a result's curves by the label of their channel. Collective."""
    cells = Cells(result.mesh)
    x = np.linspace(cells.box[0, 0], cells.box[1, 0], _POINTS)
    if is_by_mode := result.mesh.name == MODE_LINE:
        x = np.arange(round(x[0] + 0.5), x[-1], dtype=float)
    traces: dict[Part, list[Array]] = {}
    for prefix, source in result.sources.items():
        parts = [part for part in result.means if part[: len(prefix)] == prefix]
        ends = np.cumsum([len(result.entries[part]) for part in parts])[:-1]
        arrays = (np.hsplit(y.reshape(len(x), -1), ends) for y in _trace(source, cells, x))
        traces |= {part: own for part, *own in zip(parts, *arrays, strict=True)}
    curves = {}
    for channel in channels:
        mean, *band = (channel.real_numbers(y[:, channel.column]) for y in traces[channel.part])
        curves[channel.label] = Curve(result.title, x, mean, band, is_by_mode)
    return curves


def _trace(source: Any, cells: Cells, x: Array) -> list[Array]:
    """Return the mean at some positions, and the edges of any band. Collective."""
    # Points outside are dropped, so that a mesh with gaps gives a curve with gaps.
    if isinstance(source, Field):
        # Between nodes, its standard deviation is not the interpolant of the nodal ones.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            there = source.at(x, outside="drop")
        if not source.discrete.law.is_gaussian:
            return [there.mean, *(there.quantile(p, samples=_SAMPLES) for p in BAND)]
        mean, std = there.mean, there.std
    else:

        def along(function: Any) -> Array:
            return np.hstack([probe(f, cells, x, "drop") for f in parts_of(function).values()])

        if not hasattr(source, "std"):
            return [along(source)]
        if getattr(source, "has_quantiles", False):
            return [along(source.mean), *(along(source.quantile(p)) for p in BAND)]
        mean, std = along(source.mean), along(source.std())
    return [mean, mean - Z_95 * std, mean + Z_95 * std]


def _draw(
    label: str, curves: list[Curve], readings: list[Array], limits: Array | None, axes: "Axes"
) -> None:
    for index, curve in enumerate(curves):
        curve.draw(axes, 0.5 * ((index + 0.5) / len(curves) - 0.5))
    if readings:
        axes.plot(*np.hstack(readings), "k.", markersize=4, label="readings")
    axes.set_xlabel(axes.get_xlabel() or "x")
    axes.set_ylabel(axes.get_ylabel() or label)
    if limits is None:
        axes.legend()
    else:  # in an animation, nothing but the curves may move
        axes.update_datalim([(curves[0].x[0], y) for y in limits])
        axes.autoscale_view()
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)


def _readings_of(channel: Channel, data: Observations, times: set[float]) -> Array | None:
    """Return the positions and the values, shape (2, n), if these sensors read this channel.

    Of a time series, it takes the readings at any of these times, or all if there are none.
    """
    table = data.as_table(data.values)
    column = channel.entry if data.component is None else 0
    reads_field = data.quantity is None and data.direction is None
    if not reads_field or data.component not in (None, channel.entry) or column >= table.shape[2]:
        return None
    if data.times is not None and times:
        gaps = np.abs(data.times[:, None] - list(times)).min(axis=1)
        table = table[gaps <= 1e-9 * np.abs(data.times).max()]
    values = np.where(np.isnan(table), np.nan, channel.real_numbers(table))[:, :, column]
    return np.array([np.broadcast_to(data.points[:, 0], values.shape).ravel(), values.ravel()])
