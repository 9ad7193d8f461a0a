"""The cells of a table, as text."""

from dataclasses import dataclass, replace

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Indices

TEXT = np.dtypes.StringDType()
MOST_BYTES = 500_000_000
MOST_CELLS = 50_000_000


def require_small(source: object, *, size: int = 0, cells: int = 0) -> None:
    """Refuse a table beyond the limits."""
    if size > MOST_BYTES or cells > MOST_CELLS:
        extent = f"{size / 1e6:,.0f} MB" if size > MOST_BYTES else f"{cells:,} cells or more"
        raise InputError(
            f"{source} has {extent}; the limit is {MOST_BYTES // 10**6} MB and {MOST_CELLS:,} "
            "cells. Delete unused rows and columns, or load it yourself and call Observations."
        )


@dataclass(frozen=True)
class Grid:
    """The rows below the header.

    Attributes:
        source: The file, for messages.
        titles: Each column's header, with its unit.
        cells: Shape (rows, columns), without padding.
        lines: Each row's line in the file.
        delimiter: `None` for a workbook.
        is_encoding_guessed: Whether letters beyond ASCII may be the wrong ones.
    """

    source: str
    titles: list[str]
    cells: np.ndarray
    lines: Indices
    delimiter: str | None = None
    is_encoding_guessed: bool = False

    def keeping(self, rows: np.ndarray) -> "Grid":
        """The rows that a mask selects."""
        return self if rows.all() else replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.source}, line {self.lines[row]}: {message}")

    def cell(self, row: int, column: int) -> str:
        """A cell's content and column, for a message."""
        return f"{self.cells[row, column][:40]!r} in column {self.titles[column] or column!r}"
