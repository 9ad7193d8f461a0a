"""Reading a table that has a row for each sensor, or for each reading of a sensor."""

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.grid import Grid
from statfem_dolfinx.io.tables.layouts.arrays import (
    TableArrays,
    read_points,
    read_tables,
    scaled_arrays,
    select_rows,
)
from statfem_dolfinx.io.tables.layouts.columns import assign_roles
from statfem_dolfinx.io.tables.layouts.names import read_names
from statfem_dolfinx.io.tables.layouts.positions import Positions
from statfem_dolfinx.io.tables.layouts.repeats import arrange, readings_of_rows, sensors_of_rows
from statfem_dolfinx.io.tables.request import Request
from statfem_dolfinx.io.tables.times.axis import joined, require_order
from statfem_dolfinx.io.tables.times.read import TimeReader
from statfem_dolfinx.linalg.layout import Array


def read_sensor_rows(
    grid: Grid, request: Request, positions: Positions | None, notes: Notes
) -> TableArrays:
    """Return the points, values, noise, names and times.

    Args:
        grid: The table.
        request: The user's arguments.
        positions: The sensors' positions by name, or `None` if the table holds them.
        notes: The list that collects warnings.
    """
    roles = assign_roles(grid, request, notes)
    noise = [] if roles.noise is None else [*roles.noise.flat]
    clock = None if request.times is None else TimeReader(grid, request)
    used = [*roles.coordinates, *roles.values.flat, *noise, *(clock.columns if clock else ())]
    grid, numbers = select_rows(grid, used, request)
    if grid.conventions.is_matrix:
        # A cell without any reading lies beside the specimen or in a hole, and is no sensor.
        is_read = ~np.isnan(read_tables(grid, roles.values, None, numbers)[0]).all(axis=(0, 2))
        if not is_read.any():
            raise InputError(f"{grid.source} has no readings: every value is missing. Check it.")
        grid = grid.keeping(is_read)
    names = None if roles.names is None else read_names(grid, roles.names, notes)
    if positions is None:
        points = read_points(grid, roles.coordinates, numbers)
    else:
        points = _looked_up(grid, names, positions)
    tables = read_tables(grid, roles.values, roles.noise, numbers)
    instants = None
    if request.is_long:
        labelled = names if names is not None and (names != "").all() else None
        sensor, firsts = sensors_of_rows(grid, points, labelled)
        if clock is None:
            reading = readings_of_rows(grid, sensor, roles.reading, notes)
        else:
            clock.timed_rows(grid, np.ones(len(sensor), bool))
            instants = clock.read(grid, numbers, sensor, notes)
            require_order(clock.text(grid), instants, sensor, is_any_order=True)
            instants, (reading,) = joined([instants], [grid.source])
        rows = arrange(grid, sensor, reading)
        points, names = points[firsts], None if names is None else names[firsts]
        tables = [np.where(rows[..., None] < 0, np.nan, table[0, rows]) for table in tables]
    return scaled_arrays(points, tables, names, request, instants)


def _looked_up(grid: Grid, names: np.ndarray | None, positions: Positions) -> Array:
    """Return the position of each row's sensor, of shape (rows, gdim)."""
    if names is None or not positions.names:
        raise InputError(
            f"The rows of {grid.source} are matched to positions by name. Give positions with "
            f"names, and choose sensor_names= among {grid.choices}. If each column is a sensor, "
            "pass repeated=False instead."
        )
    distinct, which = np.unique(names, return_inverse=True)
    index = {name: i for i, name in enumerate(positions.names)}
    found = np.array([index.get(name, -1) for name in distinct.tolist()])[which]
    if (found < 0).any():
        row = int((found < 0).argmax())
        raise grid.error(
            row, f"positions has no sensor {names[row]!r}. Add it, or leave it out with where=."
        )
    return positions.points[found]
