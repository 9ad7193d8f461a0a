"""Curves with bands, for fields on a line."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import AccuracyWarning
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.operator import point_operator
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.spaces.space import Space

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 1001


def draw_bands(
    figure: "Figure",
    panels: list[tuple[str, Field | fem.Function, int]],
    observations: Observations | None,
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
        if observations is not None:
            table = observations._table(observations.values)[:, :, component]
            places = np.broadcast_to(observations.points[:, 0], table.shape)
            axes.plot(places.ravel(), table.ravel(), "k.", markersize=4, label="readings")
        axes.legend()


def _trace(drawable: Field | fem.Function, component: int) -> tuple[Array, Array, Array | None]:
    space = Space(drawable.function_space)
    x = np.linspace(space.cells.box[0, 0], space.cells.box[1, 0], _POINTS)
    take = slice(component, None, space.components)
    # A mesh with gaps gives a curve with gaps.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        if isinstance(drawable, Field):
            prediction = drawable.at(x, outside="drop")
            return x, prediction.mean.ravel()[take], prediction.std.ravel()[take]
        operator = point_operator(space, x, "drop", "point")
    own = drawable.x.array.real[: space.layout.owned, None]
    values = operator.matrix.rows.gather(operator.matrix @ own)[take, 0]
    values[operator.dropped] = np.nan
    return x, values, None
