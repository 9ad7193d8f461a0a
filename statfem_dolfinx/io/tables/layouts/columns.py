"""Deciding which column holds what, in a table with a row for each sensor."""

from dataclasses import dataclass

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables import titles
from statfem_dolfinx.io.tables.grid import Grid
from statfem_dolfinx.io.tables.layouts.arrays import noise_columns, spread_noise, where_columns
from statfem_dolfinx.io.tables.layouts.numbering import names_column, without_numbering
from statfem_dolfinx.io.tables.numbers import is_words
from statfem_dolfinx.io.tables.request import ColumnKeys, Request, as_list, is_list
from statfem_dolfinx.io.tables.times.columns import time_columns
from statfem_dolfinx.linalg.layout import Indices


@dataclass(frozen=True)
class Roles:
    """The indices of the columns that are read.

    Attributes:
        coordinates: The columns of the position, which are none if `positions` was given.
        values: The columns of the values, of shape (readings, components).
        noise: The column of each value's noise, of the same shape, or `None`.
        names: The column of the sensors' names, or `None`.
        reading: The column that labels the readings in long form, or `None`.
    """

    coordinates: list[int]
    values: Indices
    noise: Indices | None
    names: int | None
    reading: int | None


def assign_roles(grid: Grid, request: Request, notes: Notes) -> Roles:
    """Return the columns that were asked for, and the defaults for the rest."""
    coordinates = [] if request.has_positions else coordinate_columns(grid, request.coordinates)
    noise = noise_columns(grid, request)
    names, reading = (
        None if key is None else grid.columns([key])[0]
        for key in (request.sensor_names, request.reading)
    )
    values = None if request.values is None else _given_values(grid, request)
    timing = time_columns(grid, request)
    free = free_columns(grid, {*coordinates, *noise, names, reading, *timing})
    if values is not None:
        free = [column for column in free if column not in values]
    if names is None:
        names = names_column(grid, free, needs_values=values is None)
    if values is None:
        free = [column for column in free if column != names]
        if request.times is not None:  # such as the elapsed time beside a timestamp
            free = [column for column in free if not titles.is_time(grid.titles[column])]
        values = _default_values(grid, request, data_columns(grid, free, request, notes))
    used = [*coordinates, *values.ravel(), *set(noise), *timing]
    if values.size == 0 or len(set(used)) < len(used):
        raise InputError(
            f"{grid.source} needs at least one column of values, and no column may be used twice. "
            f"Choose coordinates=[...] and values=[...] among {grid.choices}."
        )
    spread = spread_noise(values, noise)
    pairs = [] if spread is None else np.column_stack([values.ravel(), spread.ravel()]).tolist()
    for alike in (coordinates, *pairs):
        check_units(grid, alike, notes)
    return Roles(coordinates, values, spread, names, reading)


def coordinate_columns(grid: Grid, given: ColumnKeys | None) -> list[int]:
    """Return the columns of the position: those given, or else those titled x, y and z."""
    if given is not None:
        columns = grid.columns(as_list(given))
        if len(columns) > 3:
            raise InputError(f"coordinates has {len(columns)} columns. Give one to three.")
        return columns
    found = titles.axes(grid.titles)
    is_complete = len(found) >= len(grid.conventions.coordinates)
    if is_complete and "".join(axis for axis, _ in found) in ("x", "xy", "xyz"):
        return [column for _, column in found]
    if grid.conventions.coordinates:
        return list(grid.conventions.coordinates)
    is_logged = not found and any(map(titles.is_time, grid.titles))
    raise InputError(
        f"Cannot tell which columns of {grid.source} are x, y and z. "
        f"Choose coordinates=[...] among {grid.choices}."
        + " If each column is a sensor, give their places with positions=."
        * is_logged
    )


def check_units(grid: Grid, columns: list[int], notes: Notes) -> None:
    """Warn if columns that must share a unit state different ones."""
    if len({titles.unit(grid.titles[column]) for column in columns} - {""}) > 1:
        notes.append(
            f"The columns {[grid.titles[column] for column in columns[:20]]} of {grid.source} "
            "state different units. They are read as they stand, so convert them to one."
        )


def free_columns(grid: Grid, taken: set[int | None]) -> list[int]:
    """Return the columns that are not taken, except for those with neither title nor content."""
    return [
        column
        for column, title in enumerate(grid.titles)
        if column not in taken and (title or (grid.cells[:, column] != "").any())
    ]


def data_columns(grid: Grid, free: list[int], request: Request, notes: Notes) -> list[int]:
    """Return the columns in `free` that hold readings, and not filters, remarks or numbering."""
    free = [
        column
        for column in free
        if column not in grid.conventions.auxiliary
        and not (titles.is_remark(grid.titles[column]) and (grid.cells[:, column] == "").all())
    ]
    # A column that only filters is no reading, unless it is the only one.
    tested = where_columns(grid, request)
    free = [column for column in free if column not in tested] or free
    remarks = [column for column in free if grid.titles[column] and is_words(grid, column)]
    if 0 < len(remarks) < len(free):
        notes.append(
            f"Left out {[grid.titles[column] for column in remarks]} of {grid.source}, which hold "
            "no numbers. Pass values=[...] to choose the columns."
        )
        free = [column for column in free if column not in remarks]
    return without_numbering(grid, free, notes)


def _given_values(grid: Grid, request: Request) -> Indices:
    """Return the columns that `values` names, of shape (readings, components)."""
    given = as_list(request.values)
    if request.repeated == "wide":
        return column_groups(grid, given, "reading")
    if any(map(is_list, given)):
        raise InputError("A list of lists in values is for repeated='wide'. Pass that too.")
    return np.array([grid.columns(given)])


def column_groups(grid: Grid, given: list, group: str) -> Indices:
    """Return the columns of each reading or sensor, of shape (groups, components)."""
    groups = [as_list(keys) for keys in given]
    if len(set(map(len, groups))) > 1:
        raise InputError(f"Each {group} in values needs the same number of columns.")
    return np.reshape(grid.columns([key for keys in groups for key in keys]), (len(groups), -1))


def _default_values(grid: Grid, request: Request, free: list[int]) -> Indices:
    """Arrange the columns that are left as values, of shape (readings, components)."""
    untitled = [column for column in free if not grid.titles[column]]
    if untitled and any(grid.titles):
        row = int((grid.cells[:, untitled[0]] != "").argmax())
        raise grid.error(
            row,
            f"{grid.cell(row, untitled[0])} has no header above it. Give it one, or choose "
            f"values=[...] among {grid.choices}.",
        )
    if request.repeated == "wide":
        return np.array(free, dtype=int)[:, None]
    return np.array([titles.in_component_order(free, grid.titles)], dtype=int)
