"""Curves with 95% bands, for results on a line."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from statfem_dolfinx.errors import AccuracyWarning
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.plotting.channel import Channel, channels_of
from statfem_dolfinx.plotting.chart import Z_95, Page, Panel
from statfem_dolfinx.plotting.probe import probe
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.storage.vtk.results import Displayed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 1001


class Curve(NamedTuple):
    """One channel of a result along the line. A `Function` has no `std`."""

    name: str
    x: Array
    mean: Array
    std: Array | None


class Bands:
    """A `Chart` with a panel for each channel, which holds the curves of all results."""

    def __init__(
        self,
        results: Mapping[str, Displayed],
        component: int | str | None,
        observations: list[Observations],
    ):
        self._results, self._observations = results, observations
        self._channels = {name: channels_of(result, component) for name, result in results.items()}
        self._by_label = {x.label: x for channels in self._channels.values() for x in channels}
        self.main_panels = self.all_panels = len(self._by_label)

    def compute(self, with_companions: bool) -> Page:
        curves: dict[str, list[Curve]] = {label: [] for label in self._by_label}
        for name, result in self._results.items():
            x, *moments = _trace(result)
            for channel in self._channels[name]:
                mean, *std = (channel.real_numbers(values[:, channel.entry]) for values in moments)
                curves[channel.label].append(Curve(name, x, mean, std[0] if std else None))
        panels: list[Panel] = [
            partial(_draw, channel, curves[label], self._observations)
            for label, channel in self._by_label.items()
        ]
        return Page(panels, 1, (7, 3.2 + 1 / len(panels)))


def _trace(result: Displayed) -> list[Array]:
    """Return positions, and there the mean and any std, shape (points, entries). Collective."""
    cells = Cells(result.mesh)
    x = np.linspace(cells.box[0, 0], cells.box[1, 0], _POINTS)
    # Points outside are dropped, so that a mesh with gaps gives a curve with gaps.
    if isinstance(result.source, Field):
        # Between nodes, its standard deviation is not the interpolant of the nodal ones.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            prediction = result.source.at(x, outside="drop")
            return [x, prediction.mean.reshape(len(x), -1), prediction.std.reshape(len(x), -1)]
    moments = [result.means, result.stds] if result.is_uncertain else [result.means]
    return [x] + [np.hstack([probe(f, cells, x, "drop") for f in y.values()]) for y in moments]


def _draw(
    channel: Channel, curves: list[Curve], observations: list[Observations], axes: "Axes"
) -> None:
    for name, x, mean, std in curves:
        if std is None:
            axes.plot(x, mean, "--", label=name)
            continue
        (line,) = axes.plot(x, mean, label=f"{name or 'mean'}, 95% band")
        band = (mean - Z_95 * std, mean + Z_95 * std)
        axes.fill_between(x, *band, color=line.get_color(), alpha=0.22, linewidth=0)
    if readings := [y for data in observations if (y := _readings_of(channel, data)) is not None]:
        axes.plot(*np.hstack(readings), "k.", markersize=4, label="readings")
    axes.set_xlabel(axes.get_xlabel() or "x")
    axes.set_ylabel(axes.get_ylabel() or channel.label)
    axes.legend()


def _readings_of(channel: Channel, data: Observations) -> Array | None:
    """Return the positions and the values, shape (2, n), if these sensors read this channel."""
    table = data.as_table(data.values)
    column = channel.entry if data.component is None else 0
    reads_field = data.quantity is None and data.direction is None
    if not reads_field or data.component not in (None, channel.entry) or column >= table.shape[2]:
        return None
    values = np.where(np.isnan(table), np.nan, channel.real_numbers(table))[:, :, column]
    return np.array([np.broadcast_to(data.points[:, 0], values.shape).ravel(), values.ravel()])
