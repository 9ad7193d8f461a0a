"""Figures of fields and functions."""

import os
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.plotting.bands import draw_bands
from statfem_dolfinx.plotting.channel import Channel, channels_of
from statfem_dolfinx.plotting.render import Camera, render
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.storage.staging import staged

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Drawable = Field | fem.Function


def plot(
    fields: Drawable | Mapping[str, Drawable],
    path: str | os.PathLike | None = None,
    *,
    observations: Observations | Sequence[Observations] | None = None,
    component: int | None = None,
    view: ArrayLike | None = None,
    overwrite: bool = False,
) -> "Figure | None":
    """Draw the mean and standard deviation of fields, without a display. Collective.

    On a line they are curves with 95% bands; otherwise they are maps.

    Args:
        fields: A `Field` or `Function`, or several on one mesh by name.
        path: Where to save the picture, in any format of Matplotlib's.
        observations: Sensors to mark.
        component: The one component to draw, counted row by row in a tensor. By default, all.
        view: For a mesh in space, the direction towards the camera.
        overwrite: Whether an earlier file may be replaced.

    Returns:
        The Matplotlib figure on rank 0, and `None` on the others.
    """
    named = dict(fields) if isinstance(fields, Mapping) else {"": fields}
    if not named or not all(isinstance(x, Field | fem.Function) for x in named.values()):
        raise InputError("plot takes a Field, a Function, or a dict of them.")
    mesh = next(iter(named.values())).function_space.mesh
    needed = ["matplotlib"] if mesh.geometry.dim == 1 else ["matplotlib", "pyvista"]
    if not all(find_spec(module) for module in needed):
        raise ImportError(f'plot needs {" and ".join(needed)}: pip install "statfem-dolfinx[plot]"')
    from matplotlib.figure import Figure

    panels = [(name, x, c) for name, x in named.items() for c in channels_of(x, component)]
    sets = [observations] if isinstance(observations, Observations) else list(observations or ())
    observations = [data for data in sets if not data.regions]
    figure, cells = Figure(layout="constrained", dpi=130), Cells(mesh)
    if mesh.geometry.dim == 1:
        draw_bands(figure, panels, observations)
    else:
        _draw_maps(figure, panels, observations, Camera(cells, view))
    if path is not None:
        with staged(mesh.comm, path, overwrite) as scratch, failing_together(mesh.comm):
            if mesh.comm.rank == 0:
                if scratch.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
                    raise InputError(f"{path} needs a picture's ending, such as .png or .pdf.")
                figure.savefig(scratch)
    return figure if mesh.comm.rank == 0 else None


def _draw_maps(
    figure: "Figure",
    panels: list[tuple[str, Drawable, Channel]],
    observations: list[Observations],
    camera: Camera,
) -> None:
    maps = []
    for name, drawable, component in panels:
        name = f"{name} {component.label}".strip()
        if isinstance(drawable, Field):
            maps.append((f"{name} mean", drawable.mean, component, "viridis"))
            maps.append((f"{name} standard deviation", drawable.std(), component, "magma"))
        else:
            maps.append((name or drawable.name, drawable, component, "viridis"))
    columns = 3 if len(maps) % 6 == 3 else min(len(maps), 2)
    rows = -(-len(maps) // columns)
    aspect = float(np.clip(camera.half[1] / camera.half[0], 0.2, 1.3))
    figure.set_size_inches(5.6 * columns, (4.6 * aspect + 0.5) * rows)
    for index, (title, function, component, colours) in enumerate(maps):
        axes = figure.add_subplot(rows, columns, index + 1)
        axes.set_title(title.strip(), fontsize="medium")
        _draw_map(axes, function, component, colours, observations, camera)


def _draw_map(
    axes: "Axes",
    function: fem.Function,
    component: Channel,
    colours: str,
    observations: list[Observations],
    camera: Camera,
) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    V = function.function_space
    values = component.of(function.x.array)
    low = V.mesh.comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)
    high = V.mesh.comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX)
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        low, high = low - (abs(low) or 1.0) / 10, high + (abs(high) or 1.0) / 10
    image, nearness = render(function, component, camera, colours, (low, high))
    width, height = camera.half
    axes.imshow(image, extent=(-width, width, -height, height))
    axes.set_axis_off()
    bar = axes.inset_axes((1.02, 0.05, 0.025, 0.9))
    axes.figure.colorbar(ScalarMappable(Normalize(low, high), colours), cax=bar)
    if not observations:
        return
    x, y, z = np.vstack([camera.project(data.points) for data in observations]).T
    column = np.clip((x / width + 1) / 2 * image.shape[1], 0, image.shape[1] - 1).astype(int)
    row = np.clip((1 - y / height) / 2 * image.shape[0], 0, image.shape[0] - 1).astype(int)
    hidden = z < nearness[row, column] - 0.02
    size = float(np.clip(2000 / len(x), 0.3, 24))
    for chosen, opacity in ((~hidden, 1.0), (hidden, 0.2)):
        axes.scatter(
            x[chosen], y[chosen], size, "white", edgecolors="black", lw=size / 30, alpha=opacity
        )
