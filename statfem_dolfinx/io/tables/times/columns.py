"""Finding the cells that say when each row was logged."""

from dataclasses import replace

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables import titles
from statfem_dolfinx.io.tables.grid import Grid, as_text
from statfem_dolfinx.io.tables.numbers import looks_like_stamp
from statfem_dolfinx.io.tables.request import Request


def time_columns(grid: Grid, request: Request) -> list[int]:
    """Return the column of the times, or those of the date and the time of day in that order.

    There is none if `times` was left out or holds the times themselves.
    """
    if request.times is not True:
        return _date_first(grid, grid.columns(request.time_keys)) if request.time_keys else []
    found = [i for i, title in enumerate(grid.titles) if titles.is_time(title)]
    row = _typical_row(grid)
    stamped = [i for i, cell in enumerate(row) if looks_like_stamp(cell)]
    found = _date_first(grid, found or stamped)
    dated = [*stamped, *(i for i in found if titles.is_date(grid.titles[i]))]
    if len(found) == 1 or ([":" in row[i] for i in found] == [False, True] and found[0] in dated):
        return found
    raise InputError(
        f"Cannot tell which column of {grid.source} holds the times. Choose times= among "
        f"{[grid.keys[i] for i in found] if found else grid.choices}, or give a date's and a "
        "time's column as a pair. If it has none, give an array with a time for each row."
    )


def _date_first(grid: Grid, columns: list[int]) -> list[int]:
    return sorted(columns, key=lambda column: ":" in _typical_row(grid)[column])


def _typical_row(grid: Grid) -> list[str]:
    """Return the middle row, since the first may hold settings and the last totals."""
    return grid.cells[len(grid.lines) // 2].tolist()


def given_times(grid: Grid, request: Request) -> Grid | None:
    """Return the times that were given as an array as a table of one column, with the same rows."""
    if request.times is None or request.times is True or request.time_keys:
        return None
    times = np.asarray(request.times)
    if times.shape != grid.lines.shape:
        raise InputError(
            f"times has shape {times.shape}, but {grid.source} has {len(grid.lines)} rows. Give a "
            "time for each row, or name the column that holds them."
        )
    if times.dtype.kind == "m":
        times = times / np.timedelta64(1, "s")
    cells = as_text(times.astype(str) if times.dtype.kind == "M" else times, None)
    return replace(grid, titles=["times"], cells=cells[:, None], delimiter=None)
