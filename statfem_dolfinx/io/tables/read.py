"""Reading sensors' positions and values from a table."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, tzinfo
from typing import TYPE_CHECKING, Any, Literal

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.grid import require_rows
from statfem_dolfinx.io.tables.layouts.arrays import TableArrays
from statfem_dolfinx.io.tables.layouts.positions import Positions, load_positions
from statfem_dolfinx.io.tables.layouts.sensor_columns import read_sensor_columns
from statfem_dolfinx.io.tables.layouts.sensor_files import read_sensor_files
from statfem_dolfinx.io.tables.layouts.sensor_rows import read_sensor_rows
from statfem_dolfinx.io.tables.request import ColumnKey, ColumnKeys, Request, Where
from statfem_dolfinx.io.tables.sources import (
    is_table,
    load_grid,
    on_root,
    require_same_on_all_ranks,
)
from statfem_dolfinx.io.tables.times.axis import model_times
from statfem_dolfinx.observations.readings import Observations

if TYPE_CHECKING:
    from pandas import DataFrame

type TableSource = str | os.PathLike | DataFrame

_OPTIONS = {"quantity", "component", "direction", "bias", "block", "name"}


def read_observations(
    path: TableSource | Mapping[str, str | os.PathLike | ArrayLike],
    *,
    noise: Any,
    coordinates: ColumnKeys | None = None,
    values: ColumnKeys | Sequence[ColumnKeys] | None = None,
    positions: TableSource | Mapping[Any, ArrayLike] | ArrayLike | None = None,
    sensor_names: ColumnKey | None = None,
    where: Where | None = None,
    missing: str | float | Sequence[str | float] = (),
    repeated: Literal[False, "long", "wide"] = False,
    reading: ColumnKey | None = None,
    times: ColumnKeys | ArrayLike | Literal[True] | None = None,
    time_format: str | None = None,
    time_zone: str | tzinfo | None = None,
    time_origin: float | str | date | np.datetime64 | None = None,
    time_scale: float = 1.0,
    coordinate_scale: float = 1.0,
    value_scale: float = 1.0,
    sheet: str | int | None = None,
    lines: tuple[int, int | None] | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    comments: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    **options: Any,
) -> Observations:
    """Read sensors' positions and values from a table. Collective.

    The table is CSV, TSV, blank-separated text, xlsx or a DataFrame, or an export of LabVIEW, a
    Campbell logger, Tecplot, COMSOL or a test machine. It has a row for each sensor, unless
    `positions` is given. Its form is found from its content; where that is ambiguous, the error
    names the line and the argument that settles it. A column is given by its header, with or
    without the unit, or by its index from 0. A table may have up to 500 MB and 50 million cells.

    Args:
        path: The file, which rank 0 reads, or a pandas DataFrame. For the matrix exports of image
            correlation, a dict that gives a file or an array of shape (rows, columns) for each
            header, such as `{"x": "X.csv", "y": "Y.csv", "u": "U.csv"}`. With `times`, a dict
            that gives a file for each sensor's name.
        noise: As for `Observations`, or the header of a column of standard deviations, or a list
            of headers, one for each column or component of the values.
        coordinates: The columns of the position, in `positions` if that is a table. By default x,
            y and z are found by header.
        values: The columns of the reading's components. By default, all that have no other use.
            In a logger's table, each sensor's column, or the list of its components' columns.
        positions: The sensors' positions, if the table lacks them: a second table with names and
            coordinates, a dict from name to point, or an array of shape (sensors, gdim) in the
            order of the columns. The table is then a logger's, with a column for each sensor, and
            its rows are repeated readings. With `sensor_names` or `repeated`, it keeps a row for
            each sensor instead, and the row's name selects its position.
        sensor_names: The column of names. By default, one headed "name", "id" or the like.
        where: Which rows to keep, by column: a function of its numbers, as in
            `{"sigma": lambda s: s >= 0}`, or the number, text or list of them that it must hold.
            For a column of `times`, a function gets the timestamps as `datetime64`.
        missing: What marks a missing value, besides an empty cell, NaN, NA, N/A, #N/A and null.
        repeated: "long" if a sensor has a row for each reading. "wide" if each column of `values`
            is a reading; for vectors, `values` is then a list of each reading's columns.
        reading: In long form or a logger's table, the column that says which reading a row
            belongs to.
        times: For a time series, the column of numbers or timestamps, the pair of columns of a
            date and a time of day, `True` to find them, or an array with a time for each row.
            Unless the table is a logger's, a sensor has a row for each of its own times.
        time_format: How times are written, where that is ambiguous: "dmy", "mdy" or "ymd" for the
            order in a date, "excel" for a spreadsheet's day numbers, "unix" for seconds since
            1970, "number" for none of these, or a pattern for `datetime.strptime`.
        time_zone: That of timestamps that state none, such as "Europe/Berlin" or "+01:00". By
            default the logger's clock never changes.
        time_origin: The time that is zero in the model, such as "2026-03-01 10:00". By default it
            is the earliest timestamp that is read, and numbers stay as they are.
        time_scale: A factor on the times from that origin. Timestamps count in seconds, so
            1 / 86400 gives days.
        coordinate_scale: A factor on the coordinates, such as 1e-3 from mm to m.
        value_scale: A factor on the values and on a column of noise.
        sheet: The workbook's sheet, by name or index, if it has several.
        lines: The first and last line of the table, header included, counted from 1. For a
            DataFrame, its first and last row.
        delimiter: What separates cells; " " is any run of blanks.
        decimal: The decimal mark. If it is given, the other mark may separate thousands.
        encoding: That of a text file, such as "cp1251".
        comments: The characters that start a comment line; "" for none. By default # and %.
        comm: The ranks that call this.
        options: `quantity`, `component`, `direction`, `block`, `bias` and `name`, as for
            `Observations`.

    Returns:
        The same `Observations` on every rank. Its `points` have shape (sensors, gdim). Its `values`
        have shape (sensors,) or (sensors, components), after a leading axis of readings if the
        table holds repeated ones, or of `times`. A sensor's value is NaN at a time at which only
        others were read.

    Example:
        >>> from mpi4py import MPI
        >>> import pathlib, tempfile
        >>> import statfem_dolfinx as sf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "logger.csv")
        ...     _ = path.write_text("Time;A;B\\n10:00;1,5;2,5\\n10:01;1,6;2,4\\n")
        ...     data = sf.read_observations(path, noise=0.1, positions={"A": 0.2, "B": 0.7})
        ...     series = sf.read_observations(
        ...         path, noise=0.1, positions=[0.2, 0.7], times="Time", time_origin="10:00"
        ...     )
        >>> data.points.tolist(), data.values.tolist()
        ([[0.2], [0.7]], [[1.5, 2.5], [1.6, 2.4]])
        >>> series.times.tolist()
        [0.0, 60.0]
    """
    with failing_together(comm):
        request = Request(
            noise=noise, coordinates=coordinates, values=values, sensor_names=sensor_names,
            where=where, missing=missing, repeated=repeated, reading=reading,
            coordinate_scale=coordinate_scale, value_scale=value_scale, sheet=sheet, lines=lines,
            delimiter=delimiter, decimal=decimal, encoding=encoding, comments=comments,
            times=times, time_format=time_format, time_zone=time_zone, time_origin=time_origin,
            time_scale=time_scale, has_positions=positions is not None,
        )  # fmt: skip
        if unknown := sorted(options.keys() - _OPTIONS):
            raise TypeError(f"read_observations() has no argument {unknown[0]!r}.")
        if not is_table(path) and not isinstance(path, Mapping):
            raise InputError(
                "path must be the name of a file, a pandas DataFrame or a dict of matrices, not "
                f"{path!r:.60}."
            )
    require_same_on_all_ranks(comm, path, "path")
    require_same_on_all_ranks(comm, positions, "positions")
    require_same_on_all_ranks(comm, times, "times")
    known: Positions | None = None
    if positions is not None:
        known = load_positions(comm, positions, coordinates)
        request = replace(request, coordinates=None, position_names=known.names)
    found: TableArrays = comm.bcast(_arrays_on_root(comm, path, request, known))
    if found.times is not None:
        options["times"] = model_times(found.times, request)
    return Observations(
        found.points,
        found.values,
        noise if found.noise is None else found.noise,
        repeated=times is None and (bool(repeated) or request.is_logger),
        sensor_names=found.names,
        **options,
    )


def _arrays_on_root(
    comm: MPI.Comm, path: Any, request: Request, positions: Positions | None
) -> TableArrays | None:
    """Read the table in the layout that the arguments imply. Collective."""
    if isinstance(path, Mapping) and request.times is not None:
        return read_sensor_files(comm, path, request, positions)
    grid = load_grid(comm, path, request)

    def interpret(notes: Notes) -> TableArrays:
        if positions is not None and request.is_logger:
            return read_sensor_columns(require_rows(grid), request, positions, notes)
        return read_sensor_rows(require_rows(grid), request, positions, notes)

    return on_root(comm, interpret)
