"""Which column holds what."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables import titles
from statfem_dolfinx.io.tables.grid import Grid
from statfem_dolfinx.io.tables.numbers import is_words, looks_numeric
from statfem_dolfinx.io.tables.request import Request, as_list, is_list
from statfem_dolfinx.linalg.layout import Indices

_THING = r"(?:sensor|gau?ge|point|node|station|well|channel)"
_NAMES = re.compile(rf"#|(?:{_THING}[-_ ]?)?(?:name|id|label)|{_THING}[-_ ]?(?:no\.?|number|#)")


@dataclass(frozen=True)
class Roles:
    """Indices of columns. `values` and `noise` have the shape (readings, components)."""

    coordinates: list[int]
    values: Indices
    noise: Indices | None
    names: int | None
    reading: int | None
    conditions: list[tuple[int, Any]]


def assign_roles(grid: Grid, request: Request, notes: Notes) -> Roles:
    """The columns that were asked for, and the defaults for the rest."""
    coordinates = (
        _found_coordinates(grid) if request.coordinates is None else _all(request.coordinates, grid)
    )
    if len(coordinates) > 3:
        raise InputError(f"coordinates has {len(coordinates)} columns. Give one to three.")
    noise = [_one(key, grid) for key in request.noise_columns]
    names, reading = (
        None if key is None else _one(key, grid) for key in (request.sensor_names, request.reading)
    )
    conditions = [(_one(key, grid), test) for key, test in (request.where or {}).items()]
    taken = {*coordinates, *noise, names, reading}
    free = [
        column
        for column, title in enumerate(grid.titles)
        if column not in taken and (title or (grid.cells[:, column] != "").any())
    ]
    values = None if request.values is None else _given_values(grid, request)
    if values is not None:
        free = [column for column in free if column not in values]
    if names is None and (values is not None or len(free) > 1):
        names = next((column for column in free if _holds_names(grid, column)), None)
    if values is None:
        free = [column for column in free if column != names]
        # A column that only filters is no reading, unless it is the only one.
        free = [column for column in free if column not in dict(conditions)] or free
        values = _default_values(grid, request, _without_remarks(grid, free, notes))
    used = [*coordinates, *values.ravel(), *set(noise)]
    if values.size == 0 or len(set(used)) < len(used):
        raise InputError(
            f"{grid.source} needs at least one column of values, and no column may be used twice. "
            f"Choose coordinates=[...] and values=[...] among {grid.titles}."
        )
    spread = _noise_like(values, noise) if noise else None
    pairs = [] if spread is None else np.column_stack([values.ravel(), spread.ravel()]).tolist()
    for alike in (coordinates, *pairs):
        if len({titles.unit(grid.titles[column]) for column in alike} - {""}) > 1:
            notes.append(
                f"The columns {[grid.titles[column] for column in alike]} of {grid.source} state "
                "different units. They are read as they stand, so convert them to one."
            )
    return Roles(coordinates, values, spread, names, reading, conditions)


def _one(key: Any, grid: Grid) -> int:
    found = titles.matching(key, grid.titles)
    if len(found) != 1:
        hint = " If its letters are wrong, pass encoding=." if grid.is_encoding_guessed else ""
        raise InputError(
            f"{key!r} names {len(found) or 'no'} columns of {grid.source}. Give an index from 0, "
            f"or one of {grid.titles}.{hint}"
        )
    return found[0]


def _all(keys: Any, grid: Grid) -> list[int]:
    if not as_list(keys):
        raise InputError(f"No columns were chosen. Choose among {grid.titles}.")
    return [_one(key, grid) for key in as_list(keys)]


def _found_coordinates(grid: Grid) -> list[int]:
    found = titles.axes(grid.titles)
    if "".join(axis for axis, _ in found) not in ("x", "xy", "xyz"):
        raise InputError(
            f"Cannot tell which columns of {grid.source} are x, y and z. "
            f"Choose coordinates=[...] among {grid.titles}."
        )
    return [column for _, column in found]


def _holds_names(grid: Grid, column: int) -> bool:
    title = grid.titles[column].casefold()
    if re.fullmatch(_THING, title):  # numbers under "gauge" could be what it reads
        cells = grid.cells[:100, column].tolist()
        return not any(map(looks_numeric, cells)) and any(cells)
    return _NAMES.fullmatch(title) is not None


def _given_values(grid: Grid, request: Request) -> Indices:
    given = as_list(request.values)
    if request.repeated != "wide":
        if any(map(is_list, given)):
            raise InputError("A list of lists in values is for repeated='wide'. Pass that too.")
        return np.array([_all(given, grid)])
    readings = [_all(keys, grid) for keys in given or [[]]]
    if len(set(map(len, readings))) > 1:
        raise InputError("Each reading in values needs the same number of columns.")
    return np.array(readings)


def _without_remarks(grid: Grid, free: list[int], notes: Notes) -> list[int]:
    """Leave out columns that hold words and not one number."""
    remarks = [column for column in free if grid.titles[column] and is_words(grid, column)]
    if not 0 < len(remarks) < len(free):
        return free
    notes.append(
        f"Left out {[grid.titles[column] for column in remarks]} of {grid.source}, which hold no "
        "numbers. Pass values=[...] to choose the columns, or sensor_names= to use one as names."
    )
    return [column for column in free if column not in remarks]


def _default_values(grid: Grid, request: Request, free: list[int]) -> Indices:
    untitled = [column for column in free if not grid.titles[column]]
    if untitled and any(grid.titles):
        row = int((grid.cells[:, untitled[0]] != "").argmax())
        raise grid.error(
            row,
            f"{grid.cell(row, untitled[0])} has no header above it. Give it one, or choose "
            f"values=[...] among {grid.titles}.",
        )
    if request.repeated == "wide":
        return np.array(free, dtype=int)[:, None]
    return np.array([titles.in_component_order(free, grid.titles)], dtype=int)


def _noise_like(values: Indices, noise: list[int]) -> Indices:
    if len(noise) == values.size:
        return np.reshape(noise, values.shape)
    if len(noise) not in (1, values.shape[1]):
        raise InputError(
            f"noise names {len(noise)} columns and values {values.size}. Name one, or one for each "
            "component, or one for each column of values."
        )
    return np.broadcast_to(noise, values.shape)
