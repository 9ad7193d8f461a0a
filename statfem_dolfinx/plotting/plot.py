"""`plot`: choosing the chart for a result, and getting it onto a figure and into a file."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.inference.diagnostics.leave_one_out import LeaveOneOut
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.plotting.agreement import LeftOutResiduals, PredictedAgainstMeasured
from statfem_dolfinx.plotting.bands import Bands
from statfem_dolfinx.plotting.chart import Chart
from statfem_dolfinx.plotting.maps.interactive import interactive_view
from statfem_dolfinx.plotting.maps.panels import Maps
from statfem_dolfinx.plotting.maps.scene import Scene
from statfem_dolfinx.storage.access import file_errors
from statfem_dolfinx.storage.staging import staged
from statfem_dolfinx.storage.vtk.results import Displayable, Displayed, is_displayable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pyvista import Plotter


def plot(
    fields: Displayable | Mapping[str, Displayable] | Posterior | LeaveOneOut,
    path: str | os.PathLike | None = None,
    *,
    observations: Observations | Sequence[Observations] | None = None,
    component: int | str | None = None,
    view: ArrayLike | None = None,
    deform: bool | Displayable = False,
    deform_scale: float | None = None,
    slice: str | tuple[str, float] | tuple[ArrayLike, ArrayLike] | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
    interactive: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> "Figure | Plotter | None":
    """Draw fields, or a posterior against its sensors, without a display. Collective.

    Fields on a line are curves with 95% bands. On other meshes each component has a map of its mean
    and one of its standard deviation.

    Args:
        fields: A `Field`, a loaded one or a `Function`, or several on one mesh by name. A
            `Posterior` gives predicted against measured values, and its `leave_one_out()` gives
            the residuals.
        path: Where to save the picture, in any format of Matplotlib's.
        observations: Sensors to mark. For leave-one-out residuals, they supply the names.
        component: The one component to draw: a name such as "y" or "xy", or a number, counted row
            by row in a tensor. By default, all.
        view: For a mesh in space, the direction towards the camera.
        deform: A displacement by whose mean to move the mesh, or `True` for each field's own. On a
            plane mesh, a scalar is a height.
        deform_scale: The factor on the displacement. By default, a round one that makes it visible.
        slice: Where to cut a solid: "x", "y" or "z" for the middle plane across that axis, a pair
            such as `("z", 0.5)`, or a point and a normal.
        ax: Matplotlib axes to draw on, which only rank 0 needs: one for each panel. With one for
            each mean, the standard deviations are left out; so are a sensor chart's second panels.
        interactive: Whether to return the maps as a PyVista plotter, to `show()`. On one rank only.
        overwrite: Whether an earlier file may be replaced.
        comm: The ranks, for leave-one-out residuals, which have no mesh.

    Returns:
        The Matplotlib figure on rank 0, and `None` on the others. A notebook shows it. With
        `interactive`, a `pyvista.Plotter`.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), ("P", 1, (2,)))
        >>> figure = sf.plot({"u": sf.random_field(V, sf.Matern(1.0, 0.5))}, component="y")
        >>> [axes.get_title() for axes in figure.axes]
        ['u: y, mean', 'u: y, standard deviation']
    """
    sets = _checked_observations(observations)
    is_deformed = not (deform is None or deform is False or deform is np.False_)
    options: dict[str, Any] = {
        "deform": deform if is_deformed else None,
        "deform_scale": deform_scale,
        "slice": slice,
    }
    for_maps = options | {"interactive": interactive or None}
    _require("matplotlib")
    chart: Chart
    if isinstance(fields, Posterior):
        _refuse("a posterior", **for_maps, component=component, view=view)
        comm = fields.solution.function_space.mesh.comm
        chart = PredictedAgainstMeasured(fields, sets)
    elif isinstance(fields, LeaveOneOut):
        _refuse("residuals", **for_maps, component=component, view=view)
        chart = LeftOutResiduals(fields, sets)
    else:
        results = _results_of(fields)
        mesh = next(iter(results.values())).mesh
        comm, at_points = mesh.comm, [data for data in sets if not data.regions]
        if mesh.geometry.dim == 1:
            _refuse("fields on a line", **for_maps)
            chart = Bands(results, component, at_points)
        else:
            _require("pyvista")
            if not is_deformed:
                _refuse("a picture without deform=...", deform_scale=deform_scale)
            scene = Scene(results, at_points, component=component, view=view, **options)
            if interactive:
                _refuse("an interactive view", path=path, ax=ax)
                return interactive_view(scene)
            chart = Maps(scene)
    return _show(comm, chart, path, ax, overwrite)


def _show(
    comm: MPI.Comm, chart: Chart, path: str | os.PathLike | None, ax: object, overwrite: bool
) -> "Figure | None":
    from statfem_dolfinx.plotting.figure import checked_axes, draw, require_picture_format

    axes = figure = None
    with nullcontext() if path is None else staged(comm, path, overwrite) as scratch:
        with failing_together(comm):
            if scratch is not None:
                require_picture_format(scratch)
            if comm.rank == 0 and ax is not None:
                axes = checked_axes(ax, chart)
        page = chart.compute(comm.bcast(axes is None or len(axes) == chart.all_panels))
        with failing_together(comm):
            if comm.rank == 0:
                figure = draw(page, axes)
                if path is not None and scratch is not None:
                    with file_errors("write", path):
                        figure.savefig(scratch)
    return figure


def _results_of(fields: Any) -> dict[str, Displayed]:
    """Return what is to be drawn, by name. A lone `Function` goes by its own. Collective."""
    named = dict(fields) if isinstance(fields, Mapping) else {getattr(fields, "name", ""): fields}
    if not named or not all(map(is_displayable, named.values())):
        raise InputError(
            "plot takes a Field, a Function or a dict of them, a Posterior, or its "
            "leave_one_out(). Of any other result, pass a field, such as result.solution."
        )
    if len({field.function_space.mesh.geometry.dim for field in named.values()}) > 1:
        raise InputError("The meshes of these fields differ in dimension. Draw them one by one.")
    return {str(name): Displayed(field) for name, field in named.items()}


def _checked_observations(observations: Any) -> list[Observations]:
    given = [] if observations is None else observations
    sets = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(data, Observations) for data in sets):
        raise InputError("observations must be Observations or a list of them.")
    return sets


def _refuse(subject: str, **options: object) -> None:
    """Raise if an option was given that would be ignored."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name}= does not apply to {subject}. Leave it out.")


def _require(module: str) -> None:
    if not find_spec(module):
        raise ImportError(f'plot needs {module}: pip install "statfem-dolfinx[plot]"')
