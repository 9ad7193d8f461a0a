"""Putting panels on a Matplotlib figure. Only rank 0 does this."""

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.plotting.chart import Chart, Page


class Picture(Figure):
    """A figure that shows itself in a notebook, although pyplot does not know of it.

    Going through pyplot would need a backend, and would keep every figure alive until it is closed.
    """

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def require_picture_format(path: Path) -> None:
    """Refuse a name whose ending Matplotlib does not know."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path.name} needs a picture's ending, such as .png or .pdf.")


def checked_axes(ax: object, chart: Chart) -> list[Axes]:
    """Return the user's axes as a list, if their number suits the chart."""
    axes = list(np.asarray(ax, dtype=object).ravel())
    if not all(isinstance(x, Axes) for x in axes):
        raise InputError(f"ax must be Matplotlib axes or a list of them, not {ax!r:.60}.")
    if len(axes) not in (chart.main_panels, chart.all_panels):
        fewer = f", or {chart.main_panels} for the main ones" * (
            chart.main_panels < chart.all_panels
        )
        raise InputError(
            f"ax holds {len(axes)} axes. Give {chart.all_panels} for all panels{fewer}. A field "
            "has fewer panels with component=..."
        )
    return axes


def draw(page: Page, axes: list[Axes] | None) -> Figure:
    """Draw the panels on these axes, or on a new figure, and return the figure."""
    if axes is None:
        count, (width, height) = len(page.panels), page.panel_size
        rows = -(-count // page.columns)
        picture = Picture((width * page.columns, height * rows), dpi=130, layout="constrained")
        axes = [picture.add_subplot(rows, page.columns, index + 1) for index in range(count)]
    for panel, own in zip(page.panels, axes, strict=True):
        panel(own)
    return axes[0].figure.figure  # the first may be a subfigure
