"""Writing results at sensors or points as CSV."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.io.tables.formats.writing import write_csv
from statfem_dolfinx.io.tables.layouts.results import Rows, columns_of, statistics_of
from statfem_dolfinx.observations.readings import Observations, checked_names
from statfem_dolfinx.parameters import checked_probability
from statfem_dolfinx.spaces.placement import Outside
from statfem_dolfinx.spaces.points import checked_points
from statfem_dolfinx.storage.access import file_errors
from statfem_dolfinx.storage.staging import staged
from statfem_dolfinx.storage.vtk.components import ComponentNames
from statfem_dolfinx.storage.vtk.results import is_displayable
from statfem_dolfinx.storage.vtk.timeline import chosen_times, is_history, is_series


def write_table(
    path: str | os.PathLike,
    columns: Mapping[str, Any],
    *,
    at: Observations | ArrayLike | None = None,
    times: ArrayLike | None = None,
    quantiles: Sequence[float] = (),
    component_names: ComponentNames | None = None,
    sensor_names: ArrayLike | None = None,
    outside: Outside = "error",
    decimal: Literal[".", ","] = ".",
    spreadsheet: bool = True,
    overwrite: bool = False,
    comm: MPI.Comm | None = None,
) -> None:
    """Write a CSV file with a row for each sensor: its name, position and results. Collective.

    If anything changes in time, there is a row for each time and sensor, and a first column `t`.

    Args:
        path: The file.
        columns: What to write, by name. A `Field` or a history is evaluated at the points. These,
            the result of `.at`, and a posterior's `at_sensors()`, `bias()` and `trend()` give
            `name_mean` and `name_std`. A `Function`, such as an exceedance map, gives its values
            there. An array has shape (n, ...) or (times, n, ...).
            Components are numbered, as in `name_mean_0`. NaN becomes an empty cell.
        at: The sensors, or points of shape (n, gdim). By default, those of a result of `.at`.
        times: The increasing times of the rows. By default those of a history's `.at`, or else of
            the sensors' readings, or else the history's steps.
        quantiles: Probabilities at which to write each result's quantile too, as `name_q0.975`.
        component_names: Names in place of the components' numbers, or a dict of lists by column.
        sensor_names: A name for each row, of shape (n,). By default, those of the sensors.
        outside: As for `Field.at`.
        decimal: With ",", cells are separated by semicolons, as spreadsheets then expect.
        spreadsheet: Whether to write a name such as 007 as ="007", which a spreadsheet shows as
            text, and to start with the byte-order mark that Excel needs. `False` gives plain CSV.
        overwrite: Whether an earlier file of this name may be replaced.
        comm: The ranks that call this. By default those of the fields, or else all.

    Example:
        >>> from mpi4py import MPI
        >>> import pathlib, tempfile
        >>> import statfem_dolfinx as sf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "results.csv")
        ...     sf.write_table(path, {"T": [20.5, 21.0]}, at=[0, 0.5], spreadsheet=False)
        ...     print(path.read_text(), end="")
        x,T
        0.0,20.5
        0.5,21.0
    """
    if not isinstance(columns, Mapping) or not columns:
        raise InputError("columns must be a dict, such as {'response': posterior.response}.")
    fields = [x for x in columns.values() if is_displayable(x) or is_history(x)]
    if comm is None:
        comm = fields[0].function_space.mesh.comm if fields else MPI.COMM_WORLD
    with failing_together(comm):
        if decimal not in (".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
        if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods", ".tsv"):
            raise InputError(f"{path} would hold CSV. End its name in .csv.")
        probabilities = [checked_probability(p) for p in np.atleast_1d(quantiles).tolist()]
        if isinstance(at, Observations):
            _require_own_values(at, fields)
        rows = _rows(list(columns.values()), at, sensor_names)
        if fields and rows.points is None:
            raise InputError("Say where to evaluate the fields: pass at=points.")
        rows = rows._replace(times=_times(list(columns.values()), at, times))
    with staged(comm, path, overwrite) as scratch:
        results = {
            str(name): statistics_of(name, entry, rows, outside, probabilities)
            for name, entry in columns.items()
        }
        with failing_together(comm):
            table = columns_of(results, rows, component_names)
            if comm.rank == 0:
                with file_errors("write", path):
                    write_csv(scratch, table, decimal, spreadsheet)


def _rows(entries: list[Any], at: Any, names: ArrayLike | None) -> Rows:
    """Return the places of the rows: those given, or else those of the first result with any."""
    if isinstance(at, Observations):
        names = at.sensor_names if names is None else names
        return Rows(len(at), None if at.regions else at.points, checked_names(names, len(at)))
    if at is None:
        placed = [x for x in entries if hasattr(x, "points") and hasattr(x, "quantile")]
        if not placed and hasattr(entries[0], "names"):  # the coefficients of a trend
            return Rows(len(entries[0].names), None, np.array(entries[0].names))
        if not placed:
            raise InputError("Say what the rows are: pass at=sensors or at=points.")
        if not all(np.array_equal(x.points, placed[0].points) for x in placed):
            raise InputError("These results are at different points. Write them to two files.")
        if (at := placed[0].points) is None:
            return Rows(1, None, checked_names(names, 1), is_one_region=True)
    points = checked_points(at)
    return Rows(len(points), points, checked_names(names, len(points)))


def _times(entries: list[Any], at: Any, given: ArrayLike | None) -> np.ndarray | None:
    """Return the times of the rows, or `None` if nothing changes in time."""
    if given is not None:
        return chosen_times(given)
    if series := [x for x in entries if is_series(x)]:
        return series[0].times
    steps = [x.times for x in entries if is_history(x)]
    if isinstance(at, Observations) and at.times is not None:
        shapes = (getattr(x, "shape", ())[:2] for x in entries)
        return at.times if steps or at.values.shape[:2] in shapes else None
    if not all(np.array_equal(steps[0], other) for other in steps):
        raise InputError("These histories differ in their steps. Choose times= for all.")
    return steps[0] if steps else None


def _require_own_values(sensors: Observations, fields: list[Any]) -> None:
    """Refuse a field beside sensors such as strain gauges: it would pass for what they read."""
    kinds = (sensors.quantity, sensors.component, sensors.direction)
    if fields and (sensors.regions or any(kind is not None for kind in kinds)):
        raise InputError(
            "These sensors do not read a field's own value at a point. For what they read, write "
            "the arrays of posterior.at_sensors(); for the field, pass at=points and sensor_names=."
        )
