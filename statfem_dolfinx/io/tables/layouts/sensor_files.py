"""Reading a time series from a file for each sensor, as single-channel loggers write them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.grid import TEXT, Grid, require_rows, require_small
from statfem_dolfinx.io.tables.layouts.arrays import TableArrays
from statfem_dolfinx.io.tables.layouts.positions import Positions
from statfem_dolfinx.io.tables.layouts.sensor_columns import read_sensor_columns
from statfem_dolfinx.io.tables.request import Request, as_list
from statfem_dolfinx.io.tables.sources import is_table, load_grid, on_root
from statfem_dolfinx.io.tables.times.axis import joined
from statfem_dolfinx.linalg.layout import Array


def read_sensor_files(
    comm: MPI.Comm, files: Mapping[Any, Any], request: Request, positions: Positions | None
) -> TableArrays | None:
    """Return the readings at all the files' times on rank 0, and `None` elsewhere. Collective.

    Args:
        comm: The ranks.
        files: A path or a DataFrame for each sensor's name.
        request: The user's arguments, which apply to each file.
        positions: The sensors' positions, by name or in the order of `files`.
    """
    if positions is None or not request.is_logger or not all(map(is_table, files.values())):
        raise InputError(
            "With times=, a dict as the path gives a file or a DataFrame for each sensor's name. "
            "Pass positions= with it, and neither sensor_names= nor repeated=."
        )
    names = list(map(str, files))
    points = _points_of(names, positions)
    values = None if request.values is None else [as_list(request.values)]
    request = replace(request, values=values, position_names=())

    def read(grid: Grid | None, point: Array, notes: Notes) -> TableArrays:
        return read_sensor_columns(require_rows(grid), request, Positions(point[None], ()), notes)

    parts: list[Any] = [
        on_root(comm, partial(read, load_grid(comm, source, request), point))
        for source, point in zip(files.values(), points, strict=True)
    ]
    return on_root(comm, lambda _: _side_by_side(parts, names))


def _points_of(names: list[str], positions: Positions) -> Array:
    if not positions.names and len(positions.points) != len(names):
        raise InputError(
            f"positions has {len(positions.points)} points for {len(names)} files. Give one each."
        )
    if not positions.names:
        return positions.points
    if not names or (lacking := [name for name in names if name not in positions.names]):
        raise InputError(
            f"positions has no sensor {lacking[0]!r}. Add it, or leave its file out."
            if names
            else "The dict of files is empty. Give it a file for each sensor."
        )
    return positions.points[[positions.names.index(name) for name in names]]


def _side_by_side(parts: list[TableArrays], names: list[str]) -> TableArrays:
    """Join single sensors, with NaN at the times at which only others were read."""
    times, places = joined([part.times for part in parts if part.times], names)
    require_small("The table of all files", cells=len(times.values) * len(parts))

    def table(columns: list[Any]) -> Array:
        whole = np.full((len(times.values), len(parts), *columns[0].shape[2:]), np.nan)
        for sensor, (rows, column) in enumerate(zip(places, columns, strict=True)):
            whole[rows, sensor] = column[:, 0]
        return whole

    return TableArrays(
        np.vstack([part.points for part in parts]),
        table([part.values for part in parts]),
        None if parts[0].noise is None else table([part.noise for part in parts]),
        np.array(names, TEXT),
        times,
    )
