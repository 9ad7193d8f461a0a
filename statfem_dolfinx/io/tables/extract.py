"""From a file to points, values and noise."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.columns import assign_roles
from statfem_dolfinx.io.tables.grid import MOST_BYTES, TEXT, Grid, require_small
from statfem_dolfinx.io.tables.names import read_names
from statfem_dolfinx.io.tables.numbers import Numbers
from statfem_dolfinx.io.tables.repeats import arrange
from statfem_dolfinx.io.tables.request import Request, as_list
from statfem_dolfinx.io.tables.rows import refuse_totals, without_comments
from statfem_dolfinx.io.tables.text import read_text
from statfem_dolfinx.io.tables.workbook import read_workbook
from statfem_dolfinx.linalg.layout import Array, Indices


class Readings(NamedTuple):
    """The arguments of `Observations` that come from the file."""

    points: Array
    values: Array
    noise: Array | None
    names: np.ndarray | None


def extract(path: Path, request: Request, notes: Notes) -> Readings:
    """Read the file."""
    grid = without_comments(_grid(path, request), request)
    if not len(grid.lines):
        raise InputError(f"{grid.source} has no readings. It needs a row for each sensor.")
    roles = assign_roles(grid, request, notes)
    numeric = [
        *roles.coordinates,
        *roles.values.flat,
        *(c for c, x in roles.conditions if _is_numeric(x)),
    ]
    numbers = Numbers(grid, numeric + ([] if roles.noise is None else [*roles.noise.flat]), request)
    for column, condition in roles.conditions:
        grid = _filtered(grid, column, condition, numbers)
    refuse_totals(grid, request)

    points = np.column_stack([numbers.read(grid, column) for column in roles.coordinates])
    if np.isnan(points).any():
        row, axis = np.argwhere(np.isnan(points))[0]
        raise grid.error(
            row,
            f"a coordinate is missing: {grid.cell(row, roles.coordinates[axis])}. Fill it in, or "
            "leave the row out with where=.",
        )
    values = _table(grid, roles.values, numbers)
    noise = None if roles.noise is None else _noise(grid, roles.noise, values, numbers)
    names = None if roles.names is None else read_names(grid, roles.names, notes)
    tables = [table for table in (values, noise) if table is not None]
    if request.repeated == "long":
        labelled = names if names is not None and (names != "").all() else None
        firsts, rows = arrange(grid, points, labelled, roles.reading, notes)
        points, names = points[firsts], None if names is None else names[firsts]
        tables = [np.where(rows[..., None] < 0, np.nan, table[0, rows]) for table in tables]
    shape = tables[0].shape[(0 if request.repeated else 1) : (2 if values.shape[2] == 1 else 3)]
    values, *rest = (request.value_scale * table.reshape(shape) for table in tables)
    return Readings(request.coordinate_scale * points, values, rest[0] if rest else None, names)


def _grid(path: Path, request: Request) -> Grid:
    """The cells, by the file's content: instruments give text files any ending, even .xls."""
    require_small(path, size=path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)  # a pipe has no size beforehand
    require_small(path, size=len(data))
    if data.startswith(b"PK\3\4"):
        return read_workbook(path, data, request)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old xls workbook or has a password. Save it as xlsx or CSV."
        )
    if request.sheet is not None:
        raise InputError(f"{path} is text, which has no sheets. Leave sheet= out.")
    return read_text(path, data, request)


def _is_numeric(condition: Any) -> bool:
    return not all(isinstance(x, str) for x in as_list(condition))


def _filtered(grid: Grid, column: int, condition: Any, numbers: Numbers) -> Grid:
    """The rows that meet one condition of `where`."""
    title = grid.titles[column] or column
    if callable(condition):
        keep = np.asarray(condition(numbers.read(grid, column)))
        if keep.dtype != bool or keep.shape != grid.lines.shape:
            raise InputError(
                f"where's function for {title!r} gets the whole column, and must give True or "
                "False for each row, as lambda s: s >= 0 does."
            )
    elif not _is_numeric(condition):
        keep = (grid.cells[:, column, None] == np.array(as_list(condition), TEXT)).any(axis=1)
    elif all(isinstance(x, int | float | np.number) for x in as_list(condition)):
        keep = np.isin(numbers.read(grid, column), as_list(condition))
    else:
        raise InputError(f"where needs a function, numbers or words for {title!r}, and no mix.")
    if not keep.any():
        raise grid.error(0, f"where= leaves no row; this one has {grid.cell(0, column)}. Check it.")
    return grid.keeping(keep)


def _table(grid: Grid, columns: Indices, numbers: Numbers) -> Array:
    """The numbers in these columns, with axes (reading, row, component)."""
    distinct, which = np.unique(columns, return_inverse=True)
    read = np.array([numbers.read(grid, column, is_reading=True) for column in distinct])
    return read[which.reshape(columns.shape)].transpose(0, 2, 1)


def _noise(grid: Grid, columns: Indices, values: Array, numbers: Numbers) -> Array:
    noise = _table(grid, columns, numbers)
    bad = ~(noise >= 0) & ~np.isnan(values)
    if bad.any():
        row, reading, component = np.argwhere(bad.transpose(1, 0, 2))[0]
        column = columns[reading, component]
        raise grid.error(
            row,
            f"{grid.cell(row, column)} is no standard deviation. Correct it, or leave such rows "
            f"out with where={{{grid.titles[column]!r}: lambda s: s >= 0}}.",
        )
    return noise
