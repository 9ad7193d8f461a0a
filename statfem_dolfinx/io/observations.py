"""Readings from a CSV file."""

import csv
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.readings import Observations

type Columns = Sequence[str | int] | str | int | None

# "x", "X [mm]", "x-coordinate (m)", "pos_x" and "x_km", but not "x-displacement".
_PLACE = r"(?:coord(?:inate)?|pos(?:ition)?)"
_UNIT = r"(?:\s*\[.*\]|\s*\(.*\)|[-_ /](?:[kcmuµn]?m|in|ft))"
_COORDINATE = re.compile(rf"(?:{_PLACE}[-_ ]?)?([xyz])(?:[-_ ]?{_PLACE})?{_UNIT}?", re.IGNORECASE)


def read_observations(
    path: str | os.PathLike, *, noise: Any, coordinates: Columns = None, values: Columns = None
) -> Observations:
    """Read a comma-separated UTF-8 table with a header and one sensor a row.

    An empty cell or NaN is a missing value. Every rank that calls this reads the file.

    Args:
        path: The file.
        noise: As for `Observations`.
        coordinates: The columns of the position, by name or index. By default x, y and z are
            found by their headers.
        values: The columns of the reading's components. By default, all the others.
    """
    header, rows, lines = _read_table(Path(path))
    places = (
        _find_coordinates(header, path) if coordinates is None else _select(coordinates, header)
    )
    # A comma at the end of every line makes a column with neither a name nor a value.
    used = (
        column for column, name in enumerate(header) if name or "".join(rows[:, column]).strip()
    )
    others = [column for column in used if column not in places]
    readings = others if values is None else _select(values, header)
    if not readings or len({*places, *readings}) < len(places) + len(readings):
        raise InputError(
            f"{path} needs at least one column of values, and no column may be used twice. "
            f"Choose coordinates=[...] and values=[...] among {header}."
        )
    points, table = (
        np.column_stack([_numbers(rows[:, c], header[c], lines, path) for c in columns])
        for columns in (places, readings)
    )
    if len(blank := np.flatnonzero(np.isnan(points).any(axis=1))):
        raise InputError(f"{path}, line {lines[blank[0]]}: a coordinate is missing. Fill it in.")
    return Observations(points, table[:, 0] if len(readings) == 1 else table, noise)


def _read_table(path: Path) -> tuple[list[str], np.ndarray, list[int]]:
    """The header, the cells below it, and each row's line in the file."""
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            reader = csv.reader(file, skipinitialspace=True)
            numbered = [(reader.line_num, row) for row in reader if "".join(row).strip()]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (UnicodeDecodeError, csv.Error):
        raise InputError(f"{path} is not UTF-8 text. Save it as CSV in UTF-8.") from None
    if len(numbered) < 2:
        raise InputError(f"{path} has no readings. It needs a header and a row for each sensor.")
    (_, header), *body = numbered
    header = [name.strip() for name in header]
    if len(header) == 1:
        raise InputError(f"{path} has one column, {header[0]!r}. Separate columns with commas.")
    if all(_is_number(name) for name in header):
        raise InputError(f"{path} starts with numbers. Add a header line, such as x,y,value.")
    for line, row in body:
        if len(row) != len(header):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under {len(header)} headers. "
                "Separate cells with commas and write decimals with a point."
            )
    return header, np.array([row for _, row in body], dtype=object), [line for line, _ in body]


def _find_coordinates(header: list[str], path: str | os.PathLike) -> list[int]:
    matches = ((_COORDINATE.fullmatch(name), column) for column, name in enumerate(header))
    found = sorted((match[1].lower(), column) for match, column in matches if match)
    if "".join(axis for axis, _ in found) not in ("x", "xy", "xyz"):
        raise InputError(
            f"Cannot tell which columns of {path} are x, y and z. "
            f"Choose coordinates=[...] among {header}."
        )
    return [column for _, column in found]


def _select(wanted: Columns, header: list[str]) -> list[int]:
    columns = []
    for key in [wanted] if isinstance(wanted, str | int) else wanted or ():
        if isinstance(key, int | np.integer) and -len(header) <= key < len(header):
            columns.append(int(key) % len(header))
        elif isinstance(key, str) and header.count(key.strip()) == 1:
            columns.append(header.index(key.strip()))
        else:
            raise InputError(
                f"{key!r} names no single column. Give an index from 0, or one of {header}."
            )
    if not columns:
        raise InputError(f"No columns were chosen. Choose among {header}.")
    return columns


def _numbers(cells: np.ndarray, name: str, lines: list[int], path: str | os.PathLike) -> Array:
    text = np.strings.strip(cells.astype(str))
    text = np.where(text == "", "nan", text)
    try:
        if (np.strings.find(text, "_") < 0).all():  # Python would read 1_000 as a number
            return text.astype(float)
    except ValueError:
        pass
    line, cell = next((n, x) for n, x in zip(lines, text, strict=True) if not _is_number(x))
    raise InputError(
        f"{path}, line {line}: '{cell}' in column {name!r} is not a number. Leave a missing "
        "value empty, or choose the columns to read with values=[...]."
    )


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return "_" not in text
