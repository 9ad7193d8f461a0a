"""The cells of a table as text, which is what every format is turned into."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables.titles import matching
from statfem_dolfinx.linalg.layout import Indices

TEXT = np.dtypes.StringDType()
MOST_BYTES = 500_000_000
MOST_CELLS = 50_000_000


def require_small(source: object, *, size: int = 0, cells: int = 0) -> None:
    """Refuse a table whose size in bytes or number of cells is beyond the limits."""
    if size > MOST_BYTES or cells > MOST_CELLS:
        extent = f"{size / 1e6:,.0f} MB" if size > MOST_BYTES else f"{cells:,} cells or more"
        raise InputError(
            f"{source} has {extent}; the limit is {MOST_BYTES // 10**6} MB and {MOST_CELLS:,} "
            "cells. Delete unused rows and columns, or load it yourself and call Observations."
        )


@dataclass(frozen=True)
class Conventions:
    """What a format states about its table, so that it need not be guessed from the cells.

    Attributes:
        decimal: The decimal mark.
        coordinates: The columns of the position, in case their titles are not x, y and z.
        auxiliary: Columns that are read as values only on request, such as a record number.
        is_matrix: Whether each row is one cell of a matrix, which may lie beside the specimen.
        row_word: What messages call a row.
    """

    decimal: str | None = None
    coordinates: tuple[int, ...] = ()
    auxiliary: tuple[int, ...] = ()
    is_matrix: bool = False
    row_word: str = "line"


@dataclass(frozen=True)
class Grid:
    """The rows of a table below its header.

    Attributes:
        source: What messages call the table, such as the name of its file.
        titles: Each column's header with its unit, or an empty string if it has none.
        cells: The text of the cells without padding, of shape (rows, columns).
        lines: Each row's line in the file, counted from 1, of shape (rows,).
        delimiter: What separated the cells, if they come from delimited text.
        is_encoding_guessed: Whether letters beyond ASCII may be the wrong ones.
        conventions: What the format states about the table.
    """

    source: str
    titles: list[str]
    cells: np.ndarray
    lines: Indices
    delimiter: str | None = None
    is_encoding_guessed: bool = False
    conventions: Conventions = Conventions()

    def keeping(self, rows: np.ndarray) -> "Grid":
        """Return the grid of the rows that a boolean mask of shape (rows,) selects."""
        return self if rows.all() else replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def columns(self, keys: list) -> list[int]:
        """Return the column of each header or index, and refuse one that fits none or several."""
        if not keys:
            raise InputError(f"No columns were chosen. Choose among {self.choices}.")
        found = matching(keys, self.titles)
        for key, columns in zip(keys, found, strict=True):
            if len(columns) != 1:
                hint = " If its letters are wrong, pass encoding=." * self.is_encoding_guessed
                raise InputError(
                    f"{key!r} names {len(columns) or 'no'} columns of {self.source}. Give an index "
                    f"from 0, or one of {self.choices}.{hint}"
                )
        return [columns[0] for columns in found]

    @cached_property
    def keys(self) -> list[str | int]:
        """What selects each column in an argument: its title if that is unique, else its index."""
        found = enumerate(zip(self.titles, matching(self.titles, self.titles), strict=True))
        return [title if title and columns == [i] else i for i, (title, columns) in found]

    @property
    def choices(self) -> str:
        """The keys of the columns, for a message. A long list is cut short."""
        surplus = len(self.keys) - 40
        return f"{self.keys[:40]} and {surplus} more" if surplus > 0 else str(self.keys)

    def place(self, row: int) -> str:
        """Return where a row is in its source, such as "line 7"."""
        return f"{self.conventions.row_word} {self.lines[row]}"

    def error(self, row: int, message: str) -> InputError:
        """Return an error whose message starts with the source and the row's place in it."""
        return InputError(f"{self.source}, {self.place(row)}: {message}")

    def cell(self, row: int, column: int) -> str:
        """Return a cell's content and column, for a message."""
        return f"{self.cells[row, column][:40]!r} in column {self.titles[column] or int(column)!r}"


def require_rows(grid: Grid | None) -> Grid:
    """Return a grid, unless it has only a header."""
    assert grid is not None
    if not len(grid.lines):
        raise InputError(f"{grid.source} has no readings. It needs rows below its header.")
    return grid


def as_text(array: np.ndarray, decimal: str | None) -> np.ndarray:
    """Return the cells of a workbook or an array as a text file would hold them.

    Numbers keep all their digits. They go through text because a column may hold numbers that are
    stored as text among the others, and both kinds must be read by the same rules.
    """
    if array.dtype.kind == "f":
        array, is_number = array.astype(float), np.ones(array.shape, bool)
    else:
        array = array.astype(object, copy=False)
        is_number = np.fromiter(map(float.__instancecheck__, array.flat), bool).reshape(array.shape)
    try:
        cells = np.array(list(map(str.strip, map(str, array.ravel().tolist()))), TEXT)
    except UnicodeEncodeError as error:
        raise InputError(f"{error.object!r:.60} is no valid text. Check its encoding.") from None
    cells = cells.reshape(array.shape)
    whole = is_number & np.strings.endswith(cells, ".0")
    cells[whole] = np.strings.replace(cells[whole], ".0", "")
    if decimal == ",":
        cells[is_number] = np.strings.replace(cells[is_number], ".", ",")
    return cells
