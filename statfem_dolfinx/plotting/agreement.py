"""Charts of how a posterior agrees with its sensors.

Each set of observations has its own row of panels, because its units may differ from the others'.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.inference.diagnostics.leave_one_out import LeaveOneOut
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.plotting.channel import label_of
from statfem_dolfinx.plotting.chart import OUTLIER, Z_95, Page, Panel
from statfem_dolfinx.plotting.tracks import as_list, outlying
from statfem_dolfinx.storage.vtk.components import ComponentNames, component_names, given_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL_SIZE = (5.8, 4.3)
_PLAIN_POWERS = (-3, 4)
# With more sensors than these, their names or their error bars would hide each other.
_MOST_NAMES, _MOST_BARS = 30, 2000


class SensorRow(NamedTuple):
    """The sensors of one set of observations.

    Attributes:
        name: What starts its panels' titles, if anything.
        numbers: The sensors' numbers, counted through all sets.
        names: Their names, if they have any.
        gdim: The number of coordinates, by which components are named; 0 if it is not known.
        components: The user's names for the components, or `None`.
    """

    name: str
    numbers: Indices
    names: Any
    gdim: int
    components: list[str] | None = None

    def series(self, *arrays: Array) -> Iterator[tuple[Any, ...]]:
        """Take arrays shaped like one reading apart into real components.

        Yields:
            For each component that was read: a style with its colour and label, its places along
            the axis of sensors, and its values in each array, shape (sensors,).
        """
        kinds = ("real", "imaginary") if np.iscomplexobj(arrays[0]) else ("",)
        tables = [np.reshape(array, (len(self.numbers), -1)) for array in arrays]
        names = self.components or component_names(arrays[0].shape[1:], self.gdim)
        label = partial(label_of, is_named=bool(self.components))
        chosen = [
            (label(name, kind), column, np.imag if kind == "imaginary" else np.real)
            for column, name in enumerate(names)
            for kind in kinds
            if not np.isnan(tables[0][:, column]).all()
        ]
        size = float(np.clip(60 / np.sqrt(len(self.numbers)), 1, 4.5))
        for index, (words, column, part) in enumerate(chosen):
            style = {"color": f"C{index}", "label": words, "markersize": size}
            places = self.numbers + 0.6 * ((index + 0.5) / len(chosen) - 0.5)
            unread = np.isnan(tables[0][:, column])
            yield style, places, *(np.where(unread, np.nan, part(x[:, column])) for x in tables)

    def finish(self, axes: "Axes", title: str) -> None:
        """Give a panel its title, and a legend if there is something to tell apart."""
        # The title stands above the exponent of the vertical axis.
        axes.set_title(": ".join(filter(None, (self.name, title))), fontsize="medium", y=1, pad=18)
        axes.ticklabel_format(axis="y", scilimits=_PLAIN_POWERS, useMathText=True)
        if axes.get_legend_handles_labels()[0]:
            # Inside the panel, it could hide the very outlier that the user is looking for.
            axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    def circle(
        self, axes: "Axes", outliers: list[tuple[Any, float, float]], label: str = "outliers"
    ) -> None:
        """Circle and name some sensors, each given by its index in this row and its point."""
        if outliers:
            axes.plot(*np.array(outliers).T[1:], **OUTLIER, label=label)
        for index, x, y in outliers if len(outliers) <= _MOST_NAMES else ():
            name = self.numbers[index] if self.names is None else self.names[index]
            axes.annotate(
                f"{name}", (x, y), (8, 0), textcoords="offset points", color="red", va="center"
            )

    def label_sensors(self, axes: "Axes") -> None:
        """Make the horizontal axis one of sensors, with a line at zero."""
        axes.axhline(0, color="0.3", linewidth=0.8)
        axes.set_xlabel("sensor")
        if self.names is not None and len(self.names) <= _MOST_NAMES:
            axes.set_xticks(self.numbers, self.names.tolist(), rotation=90, fontsize="small")
        else:
            axes.locator_params(axis="x", integer=True, min_n_ticks=1)


class _Agreement(NamedTuple):
    """One set of sensors beside a posterior. Each array is shaped like one reading.

    Attributes:
        mean: The response that the sensors would read. `std` is its standard deviation.
        measured: The mean reading. `noise` is its standard deviation.
        is_outlier: One where a value of the sensor was given little weight, and else zero.
        bias: The estimated bias, or NaN if the set has none.
    """

    mean: Array
    std: Array
    measured: Array
    noise: Array
    is_outlier: Array
    bias: Array


class PredictedAgainstMeasured:
    """A `Chart` of the response at the sensors against their mean readings.

    It takes a posterior of one experiment or of several, or such a one from `load`.
    """

    def __init__(self, posterior: Any, names: ComponentNames | None):
        self._experiments, self._names = getattr(posterior, "experiments", {"": posterior}), names
        if not (count := len(posterior.record.sets)):
            raise InputError("This posterior has no sensors. Draw its fields, such as .solution.")
        self.main_panels, self.all_panels = count, 2 * count

    def compute(self, with_companions: bool) -> Page:
        rows, agreements = [], []
        for experiment, posterior in self._experiments.items():
            agreements += (own := _agreements(posterior))
            rows += _rows_of(
                [x.mean for x in own], posterior.record.sets, _gdim_of(posterior), experiment
            )
        rows = _with_components(rows, [x.mean for x in agreements], self._names)
        kinds = (_draw_parity, _draw_differences)[: 1 + with_companions]
        panels: list[Panel] = [
            partial(draw, *each) for each in zip(rows, agreements, strict=True) for draw in kinds
        ]
        return Page(panels, len(kinds), _PANEL_SIZE)


def _gdim_of(posterior: Any) -> int:
    """Return the number of coordinates. A loaded posterior may have only its sensors' points."""
    if isinstance(posterior, Posterior):
        return posterior.solution.function_space.mesh.geometry.dim
    return posterior.record.sets[0].points.shape[1]


def _agreements(posterior: Any) -> list[_Agreement]:
    """Return how each set of sensors agrees with a posterior of one experiment. Collective."""
    at, sets, found = posterior.at_sensors(), posterior.record.sets, []
    arrays = zip(*map(as_list, (at.mean, at.std, at.measured, at.noise)), strict=True)
    for index, (data, own) in enumerate(zip(sets, arrays, strict=True)):
        flags, bias = np.zeros(own[0].shape), np.full_like(own[0], np.nan)
        if np.isfinite(data.noise_model.dof):
            weights = as_list(posterior.weights)[index]
            is_named = np.isin(
                sum(map(len, sets[:index])) + np.arange(len(data)), posterior.outliers
            )
            flags = (outlying(data, weights) & is_named[:, None]).any(axis=0).reshape(flags.shape)
        if data.bias is not None:
            bias = as_list(posterior.bias().mean)[index]
        flags = flags * (1 + 1j if np.iscomplexobj(bias) else 1.0)
        found.append(_Agreement._make((*own, flags, bias)))
    return found


class LeftOutResiduals:
    """A `Chart` of leave-one-out residuals. Observations, if given, lend their names."""

    def __init__(
        self, check: LeaveOneOut, observations: list[Observations], names: ComponentNames | None
    ):
        self._check, sizes = check, [len(z) for z in as_list(check.z)]
        if observations and [len(data) for data in observations] != sizes:
            raise InputError(
                "These observations are not those that were left out. Pass posterior.observations."
            )
        # Points may have been padded to three coordinates, and then components go by number.
        gdim = observations[0].points.shape[1] if observations else 0
        rows = _rows_of(scores := as_list(check.z), observations, gdim)
        self._rows = _with_components(rows, scores, names)
        self.main_panels, self.all_panels = len(sizes), 2 * len(sizes)

    def compute(self, with_companions: bool) -> Page:
        check = self._check
        arrays = map(as_list, (check.z, check.residuals, check.std))
        panels: list[Panel] = []
        for row, z, residuals, std in zip(self._rows, *arrays, strict=True):
            panels.append(partial(_draw_scores, row, z, check.suspects))
            if with_companions:
                panels.append(partial(_draw_residuals, row, residuals, std))
        return Page(panels, 1 + with_companions, _PANEL_SIZE)


def _rows_of(
    readings: list[Array], sets: Sequence[Observations], gdim: int, experiment: str = ""
) -> list[SensorRow]:
    """Return a row for each set, of which `readings` holds an array shaped like one reading."""
    sizes, rows = list(map(len, readings)), []
    for index, numbers in enumerate(np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])):
        name, names = (sets[index].name, sets[index].sensor_names) if sets else (None, None)
        name = name or (f"observations{index}" if len(sizes) > 1 else "")
        rows.append(SensorRow(".".join(filter(None, (experiment, name))), numbers, names, gdim))
    return rows


def _with_components(
    rows: list[SensorRow], readings: list[Array], names: ComponentNames | None
) -> list[SensorRow]:
    named = given_names(names, {x.name: y[0].size for x, y in zip(rows, readings, strict=True)})
    return [row._replace(components=named.get(row.name)) for row in rows]


def _draw_parity(row: SensorRow, agreement: _Agreement, axes: "Axes") -> None:
    has_bars, outliers = len(row.numbers) <= _MOST_BARS, []
    for style, _, y, y_std, x, x_std, flags, _ in row.series(*agreement):
        bars = (Z_95 * y_std, Z_95 * x_std) if has_bars else (None, None)
        axes.errorbar(x, y, yerr=bars[0], xerr=bars[1], fmt="o", elinewidth=0.8, **style)
        outliers += [(index, x[index], y[index]) for index in np.flatnonzero(flags == 1)]
    row.circle(axes, outliers)
    limits = (*axes.get_xlim(), *axes.get_ylim())
    low, high = min(limits), max(limits)
    axes.axline((low, low), (high, high), color="0.3", linewidth=0.8, zorder=1)
    axes.set(xlim=(low, high), ylim=(low, high), xlabel="measured", ylabel="predicted")
    axes.ticklabel_format(axis="x", scilimits=_PLAIN_POWERS, useMathText=True)
    row.finish(axes, "predicted against measured" + ", 95% bands" * has_bars)


def _draw_differences(row: SensorRow, agreement: _Agreement, axes: "Axes") -> None:
    # Good sensors have bands too narrow to see beside the range of their readings. Here they show.
    has_bars, outliers, offsets = len(row.numbers) <= _MOST_BARS, [], []
    for style, places, y, y_std, x, x_std, flags, bias in row.series(*agreement):
        _draw_band(axes, places, y_std if has_bars else x_std, style["color"])
        bars = Z_95 * x_std if has_bars else None
        axes.errorbar(places, x - y, bars, fmt="o", elinewidth=0.8, **style)
        outliers += [(i, places[i], x[i] - y[i]) for i in np.flatnonzero(flags == 1)]
        offsets.append([places, bias])
    if np.isfinite(agreement.bias).any():
        size = 2 * style["markersize"]
        axes.plot(*np.hstack(offsets), "k_", markersize=size, label="estimated bias", zorder=3)
    row.circle(axes, outliers)
    row.label_sensors(axes)
    axes.set_ylabel("measured − predicted")
    shown = "prediction shaded, noise as bars" if has_bars else "noise shaded"
    row.finish(axes, f"95% bands: {shown}")


def _draw_scores(row: SensorRow, z: Array, suspects: Indices, axes: "Axes") -> None:
    series = list(row.series(z))
    for style, places, scores in series:
        axes.plot(places, scores, "o", **style)
    axes.axhspan(-Z_95, Z_95, color="black", alpha=0.1, linewidth=0, zorder=3)
    scores = np.reshape([scores for *_, scores in series], (len(series), len(z)))
    for index in np.flatnonzero(np.isin(row.numbers, suspects)):
        worst = np.nanargmax(np.abs(scores[:, index]))
        row.circle(axes, [(index, series[worst][1][index], scores[worst, index])], label="")
    row.label_sensors(axes)
    axes.margins(y=0.1)
    axes.set_ylabel("residual / its standard deviation")
    inside, count = (np.abs(scores) <= Z_95).sum(), np.isfinite(scores).sum()
    row.finish(axes, f"left out in turn, {inside} of {count} in the 95% band")


def _draw_residuals(row: SensorRow, residuals: Array, std: Array, axes: "Axes") -> None:
    for style, places, values, deviations in row.series(residuals, std):
        _draw_band(axes, places, deviations, style["color"])
        axes.plot(places, values, "o", **style)
    row.label_sensors(axes)
    axes.set_ylabel("measured − predicted by the others")
    row.finish(axes, "residuals, 95% bands shaded")


def _draw_band(axes: "Axes", places: Array, std: Array, colour: str) -> None:
    """Shade a 95% band about zero at each sensor."""
    half = Z_95 * std
    if len(places) <= _MOST_BARS:
        width = float(np.clip(100 / len(places), 0.3, 7))
        axes.vlines(places, -half, half, colour, linewidth=width, alpha=0.25)
    else:  # in front of the dots, which would cover it
        axes.fill_between(places, -half, half, color="black", alpha=0.15, linewidth=0, zorder=3)
