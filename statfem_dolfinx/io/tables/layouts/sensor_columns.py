"""Reading a logger's table, which has a column for each sensor and a row for each time.

The rows become a time series if `times` is given, and otherwise repeated readings in the table's
order. Either way, the columns of the time are never taken for sensors.
"""

import re
from collections import defaultdict

import numpy as np

from statfem_dolfinx.errors import InputError, listing
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables import titles
from statfem_dolfinx.io.tables.grid import TEXT, Grid
from statfem_dolfinx.io.tables.layouts.arrays import (
    TableArrays,
    noise_columns,
    read_tables,
    scaled_arrays,
    select_rows,
    spread_noise,
)
from statfem_dolfinx.io.tables.layouts.columns import (
    check_units,
    column_groups,
    data_columns,
    free_columns,
)
from statfem_dolfinx.io.tables.layouts.positions import Positions
from statfem_dolfinx.io.tables.numbers import is_words, starts_as_number
from statfem_dolfinx.io.tables.request import Request, as_list
from statfem_dolfinx.io.tables.times.axis import require_order
from statfem_dolfinx.io.tables.times.columns import time_columns
from statfem_dolfinx.io.tables.times.read import TimeReader
from statfem_dolfinx.linalg.layout import Indices

# A logger adds the component or the kind of sample to a sensor's name, as in G1_x or T3_Avg.
_SUFFIX = re.compile(r"[-_ .](?:[xyz]|avg|smp)$", re.IGNORECASE)


def read_sensor_columns(
    grid: Grid, request: Request, positions: Positions, notes: Notes
) -> TableArrays:
    """Return the points, values, noise, names and times, with a reading for each row."""
    noise, times = noise_columns(grid, request), _unread_columns(grid, request)
    if times:
        grid = _without_settings(grid, times[0], notes)
    clock = None if request.times is None else TimeReader(grid, request)
    timing = [] if clock is None else clock.columns
    free = free_columns(grid, {*noise, *times})
    named = _named_columns(grid, positions.names)
    if request.values is not None:
        values = column_groups(grid, as_list(request.values), "sensor")
        sensors = _sensors_of(grid, values, named, positions)
    elif positions.names and any(grid.titles):
        values, sensors = _by_name(grid, free, named, positions, request, notes)
    else:
        is_logged = [column for column in free if grid.titles[column] or not is_words(grid, column)]
        values = np.array(data_columns(grid, is_logged, request, notes), int)[:, None]
        sensors = _sensors_of(grid, values, {}, positions)
    if len({*values.flat, *noise, *timing}) < values.size + len(set(noise)) + len(timing):
        raise InputError(
            f"A column of {grid.source} would be used twice. Choose values=[...] in the order of "
            f"positions, among {grid.choices}."
        )
    for alike in values.T.tolist():
        check_units(grid, alike + noise, notes)
    grid, numbers = select_rows(grid, [*values.flat, *noise, *timing], request)
    tables = read_tables(grid, values, spread_noise(values, noise), numbers)
    instants = None
    if clock is not None:
        is_timed = clock.timed_rows(grid, ~np.isnan(tables[0]).all(axis=(0, 2)))
        grid, one_sensor = grid.keeping(is_timed), np.zeros(is_timed.sum(), int)
        instants = clock.read(grid, numbers, one_sensor, notes)
        require_order(clock.text(grid), instants, one_sensor)
        order = np.argsort(instants.values)
        instants, tables = instants.taking(order), [x[:, is_timed][:, order] for x in tables]
    if positions.names:
        names = [positions.names[sensor] for sensor in sensors]
    else:
        names = [titles.bare(grid.titles[i]) or grid.titles[i] for i in values[:, 0]]
        names = names if len(set(names)) == len(names) else [grid.titles[i] for i in values[:, 0]]
    return scaled_arrays(
        positions.points[sensors],
        [table.transpose(1, 0, 2) for table in tables],
        np.array(names, TEXT) if any(names) else None,
        request,
        instants,
    )


def _unread_columns(grid: Grid, request: Request) -> list[int]:
    """Return the columns that say when a row was logged, starting with any that were named."""
    given = [] if request.reading is None else grid.columns([request.reading])
    given += time_columns(grid, request)
    return given + [i for i, x in enumerate(grid.titles) if titles.is_time(x) and i not in given]


def _without_settings(grid: Grid, time: int, notes: Notes) -> Grid:
    """Drop the rows above the first time, in which a logger lists gauge factors and the like."""
    labels = grid.cells[:100, time].tolist()
    first = next((row for row, label in enumerate(labels) if _could_be_time(label)), 0)
    if not any(labels[:first]):
        return grid
    notes.append(
        f"Left out the rows {labels[:first]} of {grid.source}, which come before the first time."
    )
    return grid.keeping(np.arange(len(grid.lines)) >= first)


def _could_be_time(label: str) -> bool:
    """Return whether a cell starts as a number does, or as a date such as March 1, 2026."""
    return starts_as_number(label) or re.search(r"\d,? \d{4}|\d:\d\d", label) is not None


def _named_columns(grid: Grid, names: tuple[str, ...]) -> dict[int, list[int]]:
    """Return the columns of each sensor that has any, by the sensor's place in `names`."""
    stems = [_SUFFIX.sub("", titles.bare(title)) for title in grid.titles]
    found = zip(titles.matching(names, grid.titles), titles.matching(names, stems), strict=True)
    return {
        sensor: exact or titles.in_component_order(suffixed, grid.titles)
        for sensor, (exact, suffixed) in enumerate(found)
        if names[sensor] and (exact or suffixed)
    }


def _by_name(
    grid: Grid, free: list[int], named: dict[int, list[int]], positions: Positions,
    request: Request, notes: Notes,
) -> tuple[Indices, list[int]]:  # fmt: skip
    """Return the columns of the sensors in `positions`, and those sensors, in the table's order."""
    sensors = sorted(named, key=lambda sensor: min(named[sensor]))
    if not sensors:
        raise InputError(
            f"No column of {grid.source} has the name of a sensor in positions, such as "
            f"{positions.names[0]!r}. Choose values=[...] in the order of positions, among "
            f"{grid.choices}. If each row is a sensor, choose sensor_names= among them instead."
        )
    components = defaultdict(list)
    for sensor in sensors:
        suffixes = (_SUFFIX.search(titles.bare(grid.titles[i])) for i in named[sensor])
        letters = "".join(x[0][1:].lower() if x else "?" for x in suffixes)
        components[letters if len(named[sensor]) > 1 else "x"].append(positions.names[sensor])
    if len(components) > 1 or not re.fullmatch("x?y?z?", next(iter(components))):
        raise InputError(
            f"The sensors {[names[0] for names in components.values()]} have several columns in "
            f"{grid.source} that are not the same components. Choose values=[...], with an entry "
            f"for each sensor, among {grid.choices}."
        )
    values = np.array([named[sensor] for sensor in sensors])
    used = set(values.flat)
    others = data_columns(grid, free, request, [])
    if unplaced := [i for i in others if i not in used and not is_words(grid, i)]:
        keys = listing(np.array([grid.titles[i] or str(i) for i in unplaced]))
        notes.append(
            f"Left out the columns {keys} of {grid.source}, which have no position. "
            "Add them to positions, or choose the sensors with values=[...]."
        )
    if unread := [name for sensor, name in enumerate(positions.names) if sensor not in named]:
        notes.append(
            f"Left out the sensors {listing(np.array(unread))}, which have no column in "
            f"{grid.source}. Check their names, or choose the sensors with values=[...]."
        )
    return values, sensors


def _sensors_of(
    grid: Grid, values: Indices, named: dict[int, list[int]], positions: Positions
) -> list[int]:
    """Return the sensor of each row of `values`: by name if any name fits, and else by order."""
    owner = {column: sensor for sensor, columns in named.items() for column in columns}
    sensors = [owner.get(column, -1) for column in values[:, 0].tolist()]
    if max(sensors, default=-1) >= 0:
        if -1 in sensors:
            key = grid.keys[values[sensors.index(-1), 0]]
            raise InputError(
                f"positions has no sensor for the column {key!r} of {grid.source}. Add it, or "
                "leave the column out of values."
            )
        return sensors
    if len(values) != len(positions.points):
        raise InputError(
            f"positions has {len(positions.points)} points, but {grid.source} has {len(values)} "
            f"columns for sensors. Choose values=[...], with an entry for each point, among "
            f"{grid.choices}."
        )
    return list(range(len(values)))
