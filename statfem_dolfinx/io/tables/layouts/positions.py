"""The sensors' positions for a table that lacks them, from a second table, a dict or an array."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.grid import Grid
from statfem_dolfinx.io.tables.layouts.arrays import read_points
from statfem_dolfinx.io.tables.layouts.columns import check_units, coordinate_columns, free_columns
from statfem_dolfinx.io.tables.layouts.names import read_names
from statfem_dolfinx.io.tables.layouts.numbering import names_column
from statfem_dolfinx.io.tables.numbers import NumberReader, is_words
from statfem_dolfinx.io.tables.request import ColumnKeys, Request
from statfem_dolfinx.io.tables.sources import is_table, load_grid, on_root
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.spaces.points import checked_points

# These arguments describe the table of readings, so advice that names one would not help here.
_OTHER_ARGUMENT = re.compile(
    r"\b(?:values|positions|where|missing|repeated|sheet|lines|delimiter|decimal|encoding|comments)="
    r"|as the path"
)


class Positions(NamedTuple):
    """Where the sensors are.

    Attributes:
        points: Shape (sensors, gdim).
        names: The name of each, or nothing if they are known only by their order.
    """

    points: Array
    names: tuple[str, ...]


def load_positions(comm: MPI.Comm, given: Any, coordinates: ColumnKeys | None) -> Positions:
    """Return the argument `positions` of `read_observations`, on every rank. Collective."""
    if not is_table(given):
        if coordinates is not None:
            raise InputError("positions holds the coordinates already. Leave coordinates= out.")
        return _from_arrays(given)
    try:
        grid = load_grid(comm, given, Request(coordinates=coordinates))
        return comm.bcast(on_root(comm, lambda notes: _from_grid(grid, coordinates, notes)))
    except InputError as error:
        cause, *advice = re.split(r"(?<=\.) (?=[A-Z])", str(error))
        advice = [sentence for sentence in advice if not _OTHER_ARGUMENT.search(sentence)]
        raise InputError(
            " ".join([f"In positions: {cause}", *advice, "A dict from name to point will do too."])
        ) from None


def _from_arrays(given: Any) -> Positions:
    """Return the positions in a dict by name, or in an array in the order of the columns."""
    is_named = isinstance(given, Mapping)
    try:
        points = checked_points(list(given.values()) if is_named else given)
    except InputError as error:
        raise InputError(f"In positions: {error}") from None
    return Positions(points, tuple(map(str, given)) if is_named else ())


def _from_grid(grid: Grid | None, coordinates: ColumnKeys | None, notes: Notes) -> Positions:
    """Return the positions in a table, named by its column of names or else its first of words."""
    if grid is None or not len(grid.lines):
        raise InputError("the table has no rows. Give it one for each sensor.")
    columns = coordinate_columns(grid, coordinates)
    check_units(grid, columns, notes)
    points = read_points(grid, columns, NumberReader(grid, columns, Request()))
    free = free_columns(grid, {*columns})
    column = names_column(grid, free, needs_values=False)
    if column is None:
        column = next((column for column in free if is_words(grid, column)), None)
    names = () if column is None else tuple(read_names(grid, column, notes).tolist())
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        row = int(np.flatnonzero(np.array(names) == twice[0])[1])
        raise grid.error(row, f"{twice[0]!r} names a second sensor. Give each a name of its own.")
    return Positions(points, names)
