"""Writing results at sensors or points as CSV."""

import csv
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.fields.prediction import Prediction
from statfem_dolfinx.observations.readings import Observations, checked_names
from statfem_dolfinx.spaces.placement import Outside
from statfem_dolfinx.spaces.points import checked_points
from statfem_dolfinx.storage.access import file_errors
from statfem_dolfinx.storage.staging import staged

type TitledColumn = tuple[str, np.ndarray]

# A spreadsheet leaves a word alone, unless it is a truth value or could start a date, as MAR1 does.
_TRUTHS = "true|false|wahr|falsch|vrai|faux|verdadero|vero|falso"
_MONTHS = (
    "jan|ene|gen|fe[bv]|ma[rgiy]|mrz|a[pbv]r|ju[nil]|giu|lug|aug|ago|se[pt]|o[ckt]t|nov|d[eií][cz]"
)
_NOT_A_PLAIN_WORD = re.compile(
    rf"^(?!(?!(?:{_TRUTHS})$|(?:{_MONTHS})[a-z]*[ _]?\d)[a-z](?:[a-z0-9_ ]*[a-z0-9_])?$).+",
    re.IGNORECASE | re.MULTILINE,
)
# This is Excel's limit for text in a formula.
_LONGEST_NAME = 255
_ROWS_AT_ONCE = 10_000


def write_table(
    path: str | os.PathLike,
    columns: Mapping[str, Field | Prediction | ArrayLike],
    *,
    at: Observations | ArrayLike,
    sensor_names: ArrayLike | None = None,
    outside: Outside = "error",
    decimal: Literal[".", ","] = ".",
    spreadsheet: bool = True,
    overwrite: bool = False,
    comm: MPI.Comm | None = None,
) -> None:
    """Write a CSV file with a row for each sensor: its name, position and results. Collective.

    Args:
        path: The file.
        columns: What to write, by name. A `Field` is evaluated at the points; it and the result of
            `.at` give `name_mean` and `name_std`. An array has shape (n,) or (n, ...).
            Components are numbered, as in `name_mean_0`. NaN becomes an empty cell.
        at: The sensors, or points of shape (n, gdim).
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
    fields = [entry for entry in columns.values() if isinstance(entry, Field)]
    if comm is None:
        comm = fields[0].function_space.mesh.comm if fields else MPI.COMM_WORLD
    with failing_together(comm):
        if decimal not in (".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
        if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods", ".tsv"):
            raise InputError(f"{path} would hold CSV. End its name in .csv.")
        if isinstance(at, Observations):
            _require_own_values(at, fields)
            points, has_points = at.points, not at.regions
            sensor_names = at.sensor_names if sensor_names is None else sensor_names
        else:
            points, has_points = checked_points(at), True
        names = checked_names(sensor_names, len(points))
    with staged(comm, path, overwrite) as scratch:
        results = {
            name: entry.at(points, outside=outside) if isinstance(entry, Field) else entry
            for name, entry in columns.items()
        }
        with failing_together(comm):
            table = [] if names is None else [("name", names)]
            table += list(zip("xyz", points.T, strict=False)) if has_points else []
            for name, entry in results.items():
                table += _columns_of(str(name), entry, len(points))
            if comm.rank == 0:
                with file_errors("write", path):
                    _write(scratch, table, decimal, spreadsheet)


def _require_own_values(sensors: Observations, fields: list[Field]) -> None:
    """Refuse a field beside sensors such as strain gauges: it would pass for what they read."""
    kinds = (sensors.quantity, sensors.component, sensors.direction)
    if fields and (sensors.regions or any(kind is not None for kind in kinds)):
        raise InputError(
            "These sensors do not read a field's own value at a point. For what they read, write "
            "the arrays of posterior.at_sensors(); for the field, pass at=points and sensor_names=."
        )


def _columns_of(name: str, entry: Prediction | ArrayLike, rows: int) -> list[TitledColumn]:
    """Return one entry of `columns` as titled arrays of shape (rows,), real or text."""
    if isinstance(entry, Prediction):
        parts = entry.moments()
        return [
            x for part, data in parts.items() for x in _columns_of(f"{name}_{part}", data, rows)
        ]
    try:
        array = np.asarray(entry)
    except ValueError:
        array = np.array(None)
    if array.shape[:1] != (rows,) or array.dtype.kind not in "biufcUT":
        raise InputError(
            f"Column {name!r} must be a Field, the result of .at, or an array of numbers or text "
            f"with {rows} rows, one for each point; it has shape {array.shape}."
        )
    if array.ndim > 1:
        flat = array.reshape(rows, -1).T
        return [x for i, data in enumerate(flat) for x in _columns_of(f"{name}_{i}", data, rows)]
    if array.dtype.kind == "c":
        return [(f"{name}_real", array.real), (f"{name}_imag", array.imag)]
    return [(name, array)]


def _write(path: Path, table: list[TitledColumn], decimal: str, spreadsheet: bool) -> None:
    """Write the rows in batches, so that the text of a large table is never all in memory."""
    titles = [title for title, _ in table]
    if twice := [title for title in titles if titles.count(title) > 1]:
        raise InputError(f"Two columns would be called {twice[0]!r}. Give one another name.")
    with path.open("w", newline="", encoding="utf-8-sig" if spreadsheet else "utf-8") as file:
        writer = csv.writer(file, delimiter=";" if decimal == "," else ",")
        writer.writerow(_cells(np.array(titles), decimal, spreadsheet))
        for start in range(0, len(table[0][1]), _ROWS_AT_ONCE):
            parts = (data[start : start + _ROWS_AT_ONCE] for _, data in table)
            writer.writerows(zip(*(_cells(x, decimal, spreadsheet) for x in parts), strict=True))


def _cells(data: np.ndarray, decimal: str, spreadsheet: bool) -> list[str]:
    """Return a column's cells: numbers with all their digits, and text guarded if need be."""
    if data.dtype.kind not in "UT":
        text = "\n".join(map(repr, data.tolist()))
        return text.replace("nan", "").replace(".", decimal).split("\n")
    if not spreadsheet:
        return data.tolist()
    text = "\n".join(data.tolist())
    is_long = np.strings.str_len(data).max() > _LONGEST_NAME
    if is_long or "\r" in text or text.count("\n") >= len(data):
        raise InputError(
            f"A spreadsheet needs each name on one line of up to {_LONGEST_NAME} characters. "
            "Shorten the names, or pass spreadsheet=False."
        )
    return _NOT_A_PLAIN_WORD.sub(lambda x: '="' + x[0].replace('"', '""') + '"', text).split("\n")
