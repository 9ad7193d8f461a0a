"""Readings from a table."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

from statfem_dolfinx.errors import failing_together
from statfem_dolfinx.io.inputs import Notes, read_on_root
from statfem_dolfinx.io.tables.extract import Readings, extract
from statfem_dolfinx.io.tables.request import Column, Columns, Request, Where
from statfem_dolfinx.observations.readings import Observations


def read_observations(
    path: str | os.PathLike,
    *,
    noise: Any,
    coordinates: Columns | None = None,
    values: Columns | Sequence[Columns] | None = None,
    sensor_names: Column | None = None,
    where: Where | None = None,
    missing: str | float | Sequence[str | float] = (),
    repeated: Literal[False, "long", "wide"] = False,
    reading: Column | None = None,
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
    """Read a CSV, TSV, whitespace or xlsx table with one sensor a row. Collective.

    The layout is found from the file; where that is ambiguous, the error names the line and the
    argument that settles it. A column is given by its header, with or without the unit, or by its
    index from 0. A table may have up to 500 MB and 50 million cells.

    Args:
        path: The file. Rank 0 reads it.
        noise: As for `Observations`, or the header of a column of standard deviations, or a list
            of headers, one for each column or component of the values.
        coordinates: The columns of the position. By default x, y and z are found by header.
        values: The columns of the reading's components. By default, all that have no other use.
        sensor_names: The column of names. By default, one headed "name", "id" or the like.
        where: Which rows to keep, by column: a function of its numbers, as in
            `{"sigma": lambda s: s >= 0}`, or the number, text or list of them that it must hold.
        missing: What marks a missing value, besides an empty cell, NaN, NA, N/A, #N/A and null.
        repeated: "long" if a sensor has a row for each reading. "wide" if each column of `values`
            is a reading; for vectors, `values` is then a list of each reading's columns.
        reading: In long form, the column that says which reading a row belongs to.
        coordinate_scale: A factor on the coordinates, such as 1e-3 from mm to m.
        value_scale: A factor on the values and on a column of noise.
        sheet: The workbook's sheet, by name or index, if it has several.
        lines: The first and last line of the table, header included, counted from 1.
        delimiter: What separates cells; " " is any run of blanks.
        decimal: The decimal mark. If it is given, the other mark may separate thousands.
        encoding: That of a text file, such as "cp1251".
        comments: The characters that start a comment line; "" for none. By default # and %.
        comm: The ranks that call this.
        options: `quantity`, `component`, `direction` and `name`, as for `Observations`.
    """
    with failing_together(comm):
        request = Request(
            noise=noise, coordinates=coordinates, values=values, sensor_names=sensor_names,
            where=where, missing=missing, repeated=repeated, reading=reading,
            coordinate_scale=coordinate_scale, value_scale=value_scale, sheet=sheet, lines=lines,
            delimiter=delimiter, decimal=decimal, encoding=encoding, comments=comments,
        )  # fmt: skip
        if unknown := sorted(options.keys() - {"quantity", "component", "direction", "name"}):
            raise TypeError(f"read_observations() has no argument {unknown[0]!r}.")

    def reader(file: Path, notes: Notes) -> Readings:
        return extract(file, request, notes)

    found: Readings = comm.bcast(read_on_root(comm, path, reader))
    return Observations(
        found.points,
        found.values,
        noise if found.noise is None else found.noise,
        repeated=bool(repeated),
        sensor_names=found.names,
        **options,
    )
