"""Curves with bands, for fields on a line."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import AccuracyWarning
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.operator import values_at
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.plotting.channel import Channel
from statfem_dolfinx.spaces.placement import place
from statfem_dolfinx.spaces.space import Space

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 1001


def draw_bands(
    figure: "Figure",
    panels: list[tuple[str, Field | fem.Function, Channel]],
    observations: list[Observations],
) -> None:
    """One set of axes for each component, with every field's curve on it. Collective."""
    components = sorted({component for _, _, component in panels})
    figure.set_size_inches(7, 1 + 3.2 * len(components))
    for index, component in enumerate(components):
        axes = figure.add_subplot(len(components), 1, index + 1, xlabel="x")
        for name, drawable in ((name, x) for name, x, c in panels if c == component):
            x, mean, std = _trace(drawable, component)
            if std is None:
                axes.plot(x, mean, "--", label=name or drawable.name)  # type: ignore[union-attr]
                continue
            (line,) = axes.plot(x, mean, label=f"{name or 'mean'}, 95% band")
            band = (mean - 1.96 * std, mean + 1.96 * std)
            axes.fill_between(x, *band, color=line.get_color(), alpha=0.22, linewidth=0)
        axes.set_ylabel(component.label)
        for data in observations:
            values = data.as_table(data.values)
            if (
                data.quantity is None
                and data.direction is None
                and data.component in (None, component.entry)
            ):
                shown = component.part_of(
                    values[:, :, component.entry if data.component is None else 0]
                )
                places = np.broadcast_to(data.points[:, 0], shown.shape)
                axes.plot(places.ravel(), shown.ravel(), "k.", markersize=4, label="readings")
        axes.legend()


def _trace(drawable: Field | fem.Function, channel: Channel) -> tuple[Array, Array, Array | None]:
    space = Space(drawable.function_space)
    x = np.linspace(space.cells.box[0, 0], space.cells.box[1, 0], _POINTS)
    # A mesh with gaps gives a curve with gaps.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        if isinstance(drawable, Field):
            prediction = drawable.at(x, outside="drop")
            return x, channel.of(prediction.mean.ravel()), channel.of(prediction.std.ravel())
        placement = place(space.cells, x, "drop", "point")
    H = values_at(space, placement)
    values = channel.of(H.rows.gather(H @ drawable.x.array[: space.dofs.owned, None])[:, 0])
    values[placement.dropped] = np.nan
    return x, values, None
