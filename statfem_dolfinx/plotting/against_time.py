"""Curves with 95% bands against time, in a panel for each place and component."""

from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.plotting.bands import Curve
from statfem_dolfinx.plotting.channel import label_of
from statfem_dolfinx.plotting.chart import OUTLIER, Page, Panel
from statfem_dolfinx.plotting.tracks import Tracks
from statfem_dolfinx.storage.vtk.components import ComponentNames, component_names, given_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 24


class AgainstTime:
    """A `Chart` of tracks. If there are too many places, it shows some and says so."""

    def __init__(
        self, groups: list[Tracks], component: int | str | None, names: ComponentNames | None
    ):
        shapes = [next(iter(x.results.values())).mean.shape[2:] for x in groups]
        sizes = {x.name: int(np.prod(shape)) for x, shape in zip(groups, shapes, strict=True)}
        named = given_names(names, sizes)
        entries = [
            _chosen(named.get(x.name) or component_names(shape, x.gdim), component)
            for x, shape in zip(groups, shapes, strict=True)
        ]
        room = max(_MOST_PANELS // sum(map(len, entries)), 1)
        self._panels: list[Panel] = []
        for tracks, chosen in zip(groups, entries, strict=True):
            count, is_named = len(tracks.places), tracks.name in named
            is_complex = any(np.iscomplexobj(x.mean) for x in tracks.results.values())
            note = f" ({room} of {count} shown)" if count > room else ""
            for place in _shown_places(tracks, room):
                title = ": ".join(filter(None, (tracks.name, tracks.places[place] + note)))
                self._panels += [
                    partial(
                        _draw, tracks, place, entry, kind, title, label_of(name, kind, (), is_named)
                    )
                    for entry, name in chosen
                    for kind in (("real", "imaginary") if is_complex else ("",))
                ]
        self.main_panels = self.all_panels = len(self._panels)

    def compute(self, with_companions: bool) -> Page:
        def with_legend(axes: "Axes") -> None:
            self._panels[0](axes)
            axes.legend(fontsize="small")

        columns = 1 + (self.all_panels > 3) + (self.all_panels > 8)
        return Page([with_legend, *self._panels[1:]], columns, (7 if columns == 1 else 5, 2.8))


def _chosen(names: list[str], component: int | str | None) -> list[tuple[int, str]]:
    """Return the number and the name of each component to draw."""
    if component is None:
        return list(enumerate(names))
    if not isinstance(component, str | Integral) or not (
        chosen := [pair for pair in enumerate(names) if component in pair]
    ):
        raise InputError(
            f"component must be a number from 0, or one of {names}, not {component!r}."
        )
    return chosen


def _shown_places(tracks: Tracks, room: int) -> list[int]:
    """Return the places that fit: those with outliers first, and then an even spread."""
    count = len(tracks.places)
    spread = np.linspace(0, count - 1, min(count, room)).round().astype(int).tolist()
    flags = np.zeros((1, count)) if tracks.outliers is None else tracks.outliers
    faulty = np.flatnonzero(np.moveaxis(flags, 1, 0).reshape(count, -1).any(axis=1)).tolist()
    return sorted(list(dict.fromkeys(faulty + spread))[:room])


def _draw(
    tracks: Tracks, place: int, entry: int, kind: str, title: str, label: str, axes: "Axes"
) -> None:
    def own(table: Array) -> Array:
        values = table[:, place].reshape(len(table), -1)[:, entry]
        return np.where(
            np.isnan(values), np.nan, values.imag if kind == "imaginary" else values.real
        )

    for name, (times, mean, band) in tracks.results.items():
        Curve(name, times, own(mean), list(map(own, band))).draw(axes)
    if (data := tracks.readings) is not None and data.times is not None:
        values, size = own(data.values), float(np.clip(40 / np.sqrt(len(data.times)), 1, 4))
        axes.plot(data.times, values, "k.", markersize=size, label="readings", zorder=1.5)
        if tracks.outliers is not None and tracks.outliers.any():
            is_bad = tracks.outliers[:, place].reshape(len(values), -1)[:, entry]
            axes.plot(data.times[is_bad], values[is_bad], **OUTLIER, label="outliers")
    axes.set_title(title, fontsize="medium")
    axes.set_xlabel(axes.get_xlabel() or "t")
    axes.set_ylabel(axes.get_ylabel() or label)
