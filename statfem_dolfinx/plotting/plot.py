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
from statfem_dolfinx.inference.result import Result
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.plotting.against_time import AgainstTime
from statfem_dolfinx.plotting.agreement import LeftOutResiduals, PredictedAgainstMeasured
from statfem_dolfinx.plotting.animation import animate, is_animation
from statfem_dolfinx.plotting.bands import Bands
from statfem_dolfinx.plotting.chart import Chart
from statfem_dolfinx.plotting.maps.interactive import interactive_view
from statfem_dolfinx.plotting.maps.panels import Maps
from statfem_dolfinx.plotting.maps.scene import Scene
from statfem_dolfinx.plotting.tracks import Series, is_against_time, tracks_of, tracks_of_posterior
from statfem_dolfinx.storage.access import file_errors
from statfem_dolfinx.storage.staging import staged
from statfem_dolfinx.storage.vtk.components import ComponentNames
from statfem_dolfinx.storage.vtk.results import Displayable, Displayed
from statfem_dolfinx.storage.vtk.timeline import (
    Changing,
    Showable,
    Timeline,
    is_history,
    is_series,
    is_showable,
    spaces_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pyvista import Plotter

_MOST_FRAMES, _SNAPSHOTS = 40, 3
_NO_PICTURE = (
    "plot takes a Field, a Function, a history, its .at(points) or a dict of them, a Posterior, or "
    "its leave_one_out(). Of any other result, pass a field, such as result.solution."
)


def plot(
    fields: Showable | Series | Mapping[str, Showable | Series] | Result | LeaveOneOut,
    path: str | os.PathLike | None = None,
    *,
    observations: Observations | Sequence[Observations] | None = None,
    times: ArrayLike | None = None,
    component: int | str | None = None,
    component_names: ComponentNames | None = None,
    view: ArrayLike | None = None,
    deform: bool | Displayable | Changing = False,
    deform_scale: float | None = None,
    slice: str | tuple[str, float] | tuple[ArrayLike, ArrayLike] | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
    interactive: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> "Figure | Plotter | None":
    """Draw fields, or a posterior against its sensors, without a display. Collective.

    Fields on a line are curves with 95% bands. On other meshes each component has a map of its mean
    and one of its standard deviation. A history is drawn at its first, middle and last step, or as
    an animation if `path` ends in .gif or .apng.

    Args:
        fields: A `Field`, a loaded one or a `Function`, or several on one mesh by name. A
            `Posterior` gives predicted against measured values, and its `leave_one_out()` gives
            the residuals. A history's `at(points)`, or its posterior, gives bands against time. A
            list of fields, one for each of `times`, counts as a history.
        path: Where to save the picture, in any format of Matplotlib's.
        observations: Sensors to mark. For leave-one-out residuals, they supply the names. With
            a history and no `times`, a still picture is of bands against time at these sensors.
        times: The times at which to draw a history. An animation has up to 40 steps by default.
        component: The one component to draw: a name such as "y" or "xy", or a number, counted row
            by row in a tensor. By default, all.
        component_names: A name for each component, such as `["xx", "yy", "xy"]` for three strains
            in a vector, or a dict of such lists by field or by set of observations.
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
    if not is_deformed:
        _refuse("a picture without deform=...", deform_scale=deform_scale)
    options: dict[str, Any] = {
        "deform": deform if is_deformed else None,
        "deform_scale": deform_scale,
        "slice": slice,
    }
    for_maps = options | {"interactive": interactive or None}
    _require("matplotlib")
    if isinstance(fields, Result | LeaveOneOut):
        subject = "a posterior" if isinstance(fields, Result) else "residuals"
        _refuse(subject, **for_maps, component=component, view=view, times=times)
        comm = fields.record.comm if isinstance(fields, Result) else comm
        return _show(comm, _sensor_chart(fields, sets, component_names), path, ax, overwrite)

    named = _named(fields)
    if is_against_time(named, sets, times is not None or is_animation(path)):
        _refuse("bands against time", **for_maps, view=view, times=times)
        comm = next(
            (V.mesh.comm for x in named.values() if is_history(x) for V in spaces_of(x)), comm
        )
        chart = AgainstTime(tracks_of(named, sets), component, component_names)
        return _show(comm, chart, path, ax, overwrite)

    timeline = _timeline(named, times)
    is_moving = is_animation(path) and timeline.times is not None
    steps = _steps(timeline, is_moving) if times is None else list(range(len(timeline)))
    results = _results(timeline, steps, component_names, is_moving)
    mesh, at_points = results[0].mesh, [data for data in sets if not data.regions]
    pictures: Bands | Maps
    if mesh.geometry.dim == 1:
        _refuse("fields on a line", **for_maps)
        pictures = Bands(results, component, at_points)
    else:
        _require("pyvista")
        scene = Scene(results, at_points, component=component, view=view, **options)
        if interactive:
            _refuse("an interactive view", path=path, ax=ax)
            return interactive_view(scene)
        pictures = Maps(scene)
    if is_moving and path is not None:
        _refuse("an animation", ax=ax)
        return animate(mesh.comm, pictures.frames(len(steps)), len(steps), path, overwrite)
    return _show(mesh.comm, pictures, path, ax, overwrite)


def _sensor_chart(result: Any, sets: list[Observations], names: ComponentNames | None) -> Chart:
    """Return the chart of a posterior or of its residuals against the sensors. Collective."""
    if isinstance(result, LeaveOneOut):
        return LeftOutResiduals(result, sets, names)
    for data in sets:
        own = result.record.sets
        if not any(np.array_equal(data.values, x.values, equal_nan=True) for x in own):
            raise InputError(
                "A posterior is drawn against its own readings, so leave out observations=. "
                "To mark other sensors, draw its .response."
            )
    if any(data.times is not None for data in result.record.sets):
        return AgainstTime(tracks_of_posterior(result), None, names)
    if not hasattr(result, "at_sensors"):
        raise InputError(_NO_PICTURE)
    return PredictedAgainstMeasured(result, names)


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


def _named(fields: Any) -> dict[str, Any]:
    """Return what is to be drawn, by name. A lone `Function` goes by its own."""
    named = dict(fields) if isinstance(fields, Mapping) else {getattr(fields, "name", ""): fields}
    if not named or not all(is_showable(x) or is_series(x) for x in named.values()):
        raise InputError(_NO_PICTURE)
    return named


def _timeline(named: Mapping[str, Showable], times: ArrayLike | None) -> Timeline:
    if len({V.mesh.geometry.dim for field in named.values() for V in spaces_of(field)}) > 1:
        raise InputError("The meshes of these fields differ in dimension. Draw them one by one.")
    return Timeline(named, times)


def _steps(timeline: Timeline, is_moving: bool) -> list[int]:
    """Return the indices of the times to draw if the user chose none, spread over the steps."""
    count = min(len(timeline), _MOST_FRAMES if is_moving else _SNAPSHOTS)
    return np.linspace(0, len(timeline) - 1, count).round().astype(int).tolist()


def _results(
    timeline: Timeline, steps: list[int], names: ComponentNames | None, is_moving: bool
) -> list[Displayed]:
    """Return the results at each step in turn. A still picture has steady ones once. Collective."""
    each = [timeline.at(step, names) for step in steps]
    return each[0] + [x for later in each[1:] for x in later if is_moving or x.time is not None]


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
