"""Selecting a table's rows and converting its columns to arrays, which both layouts do alike."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables.grid import TEXT, Grid
from statfem_dolfinx.io.tables.numbers import NumberReader, looks_like_stamp, looks_numeric
from statfem_dolfinx.io.tables.request import NUMBER_FORMATS, Request, as_list
from statfem_dolfinx.io.tables.times.columns import time_columns
from statfem_dolfinx.io.tables.times.read import Instants
from statfem_dolfinx.io.tables.times.stamps import read_stamps
from statfem_dolfinx.linalg.layout import Array, Indices

_SUMMARY = re.compile(
    r"(?:(?:grand |sub)?totals?|summe|sum|gesamt|mean|average|avg|median|std\.? ?dev\.?|m(?:in|ax)"
    r"(?:imum)?)\W*",
    re.IGNORECASE,
)


class TableArrays(NamedTuple):
    """The arguments of `Observations` that come from the table.

    Attributes:
        points: Shape (sensors, gdim).
        values: Shape (sensors,) or (sensors, components), after an axis of readings if repeated.
        noise: The shape of `values`, or `None` if no column holds the noise.
        names: Shape (sensors,), or `None`.
        times: When each reading was taken, earliest first, if `times` was given.
    """

    points: Array
    values: Array
    noise: Array | None
    names: np.ndarray | None
    times: Instants | None = None


def scaled_arrays(
    points: Array,
    tables: list[Array],
    names: np.ndarray | None,
    request: Request,
    times: Instants | None = None,
) -> TableArrays:
    """Apply the scales, and drop the axes that `Observations` does not expect.

    Args:
        points: Shape (sensors, gdim).
        tables: The values and perhaps the noise, of shape (readings, sensors, components).
        names: Shape (sensors,), or `None`.
        request: The user's arguments.
        times: When each reading was taken.
    """
    is_repeated = request.repeated or request.is_long or request.is_logger
    is_scalar = tables[0].shape[2] == 1
    shape = tables[0].shape[(0 if is_repeated else 1) : (2 if is_scalar else 3)]
    with np.errstate(over="ignore"):  # `Observations` refuses an infinity
        values, *rest = (request.value_scale * table.reshape(shape) for table in tables)
        points = request.coordinate_scale * points
    return TableArrays(points, values, rest[0] if rest else None, names, times)


def where_columns(grid: Grid, request: Request) -> list[int]:
    """Return the columns that `where` tests, in its order."""
    return grid.columns(list(request.where)) if request.where else []


def select_rows(grid: Grid, columns: list[int], request: Request) -> tuple[Grid, NumberReader]:
    """Return the rows that `where` keeps, and a reader for the numbers in the given columns."""
    conditions = list(
        zip(where_columns(grid, request), (request.where or {}).values(), strict=True)
    )
    tested = [column for column, condition in conditions if _is_numeric(condition)]
    numbers = NumberReader(grid, columns + tested, request)
    for column, condition in conditions:
        grid = _filtered(grid, column, condition, numbers, request)
    _refuse_totals(grid, request)
    return grid, numbers


def read_points(grid: Grid, columns: list[int], numbers: NumberReader) -> Array:
    """Return the coordinates in these columns, of shape (rows, gdim). None may be missing."""
    points = np.column_stack([numbers.read(grid, column) for column in columns])
    if np.isnan(points).any():
        row, axis = np.argwhere(np.isnan(points))[0]
        raise grid.error(
            row,
            f"a coordinate is missing: {grid.cell(row, columns[axis])}. Fill it in. To leave such "
            f"rows out, pass where={{{grid.keys[columns[axis]]!r}: np.isfinite}}.",
        )
    return points


def read_tables(
    grid: Grid, values: Indices, noise: Indices | None, numbers: NumberReader
) -> list[Array]:
    """Return the values and, if columns hold it, the noise.

    `values` and `noise` are indices of columns, of shape (groups, components), where a group is a
    reading or a sensor. Each result has shape (groups, rows, components).
    """

    def read(columns: Indices) -> Array:
        distinct, which = np.unique(columns, return_inverse=True)
        read = np.array([numbers.read(grid, column, is_reading=True) for column in distinct])
        return read[which.reshape(columns.shape)].transpose(0, 2, 1)

    if noise is None:
        return [read(values)]
    tables = [read(values), read(noise)]
    bad = ~(tables[1] >= 0) & ~np.isnan(tables[0])
    if bad.any():
        row, group, component = np.argwhere(bad.transpose(1, 0, 2))[0]
        column = noise[group, component]
        raise grid.error(
            row,
            f"{grid.cell(row, column)} is no standard deviation. Correct it, or leave such rows "
            f"out with where={{{grid.keys[column]!r}: lambda s: s >= 0}}.",
        )
    return tables


def noise_columns(grid: Grid, request: Request) -> list[int]:
    """Return the columns that `noise` names, which are none if it is given as numbers."""
    return grid.columns(request.noise_columns) if request.noise_columns else []


def spread_noise(values: Indices, noise: list[int]) -> Indices | None:
    """Return the column of noise that belongs to each column of values, or `None` without any."""
    if not noise:
        return None
    if len(noise) == values.size:
        return np.reshape(noise, values.shape)
    if len(noise) not in (1, values.shape[1]):
        raise InputError(
            f"noise names {len(noise)} columns and values {values.size}. Name one, or one for each "
            "component, or one for each column of values."
        )
    return np.broadcast_to(noise, values.shape)


def _is_numeric(condition: Any) -> bool:
    return not all(isinstance(x, str) for x in as_list(condition))


def _filtered(
    grid: Grid, column: int, condition: Any, numbers: NumberReader, request: Request
) -> Grid:
    """Return the rows that meet one condition of `where`."""
    title, cells = grid.titles[column] or column, grid.cells[:, column]
    if callable(condition):
        keep = np.asarray(condition(_tested(grid, column, numbers, request)))
        if keep.dtype != bool or keep.shape != grid.lines.shape:
            raise InputError(
                f"where's function for {title!r} gets the whole column, and must give True or "
                "False for each row, as lambda s: s >= 0 does."
            )
    elif isinstance(condition, bool) and cells[0].lower() in ("true", "false"):
        keep = np.strings.lower(cells) == str(condition).lower()
    elif not _is_numeric(condition):
        keep = (cells[:, None] == np.array(as_list(condition), TEXT)).any(axis=1)
    elif all(isinstance(x, int | float | np.number) for x in as_list(condition)):
        keep = np.isin(numbers.read(grid, column), as_list(condition))
    else:
        raise InputError(f"where needs a function, numbers or words for {title!r}, and no mix.")
    if not keep.any():
        raise grid.error(0, f"where= leaves no row; this one has {grid.cell(0, column)}. Check it.")
    return grid.keeping(keep)


def _tested(grid: Grid, column: int, numbers: NumberReader, request: Request) -> np.ndarray:
    """Return a column for a function of `where`: its numbers, or its timestamps as written."""
    form, first = request.time_format, grid.cells[0, column]
    is_time = column in time_columns(grid, request) and form not in NUMBER_FORMATS
    if not is_time or (form is None and looks_numeric(first) and not looks_like_stamp(first)):
        return numbers.read(grid, column)
    text = replace(grid, titles=[grid.titles[column]], cells=grid.cells[:, [column]])
    stamps = read_stamps(text, form, has_zone=True)
    return stamps.clock.astype("datetime64[ns]" if stamps.has_date else "timedelta64[ns]")


def _refuse_totals(grid: Grid, request: Request) -> None:
    """Refuse a row of sums or means at the foot of the table, which would pass for a sensor."""
    if request.line_range[1] is not None:
        return
    for row in range(max(1, len(grid.lines) - 5), len(grid.lines)):
        for column, cell in enumerate(grid.cells[row].tolist()):
            # A word that other rows hold too is a category, such as a gauge's "max" setting.
            if _SUMMARY.fullmatch(cell) and (grid.cells[:, column] == cell).sum() == 1:
                raise grid.error(
                    row,
                    f"{grid.cell(row, column)} looks like a row of totals. Pass "
                    f"{request.ending_above(grid.lines[row])} to stop above it, or "
                    f"{request.ending_above(grid.lines[-1] + 1)} if it is a sensor.",
                )
