"""Telling rows of readings from blank lines, comments and totals."""

import re

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables.grid import TEXT, Grid
from statfem_dolfinx.io.tables.numbers import looks_numeric
from statfem_dolfinx.io.tables.request import Request

BLANKS = " \t\n\xa0"
_SUMMARY = re.compile(
    r"(?:(?:grand |sub)?totals?|summe|sum|gesamt|mean|average|avg|median|std\.? ?dev\.?|m(?:in|ax)"
    r"(?:imum)?)\W*",
    re.IGNORECASE,
)
# What a spreadsheet puts in place of a number: #N/A, #DIV/0!, #NAME? or a row of hashes.
_FAILED_CELL = re.compile(r"#N/?[AV]|#[A-Z/0]+[!?]|#{3,}")


def data_rows(
    source: str, flat: np.ndarray, counts: np.ndarray, lines: np.ndarray, width: int,
    between: str, request: Request,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Rows of `counts` cells each, as a rectangle without blank rows, and their lines.

    Comments that have the shape of a row stay, for `without_comments` to judge.
    """
    starts = np.cumsum(counts) - counts
    filled = np.concatenate([[0], np.cumsum(flat != "")])
    total = filled[starts + counts] - filled[starts]
    fits = (counts >= width) & (
        filled[starts + np.minimum(counts, width)] - filled[starts] == total
    )
    misfits = np.flatnonzero(~fits & (total > 0))
    misfits = misfits[~_is_marked(flat[starts[misfits]], request)]
    if len(misfits):
        line = lines[misfits[0]]
        raise InputError(
            f"{source}, line {line}: {counts[misfits[0]]} cells under {width} headers, split at "
            f"{between}. Give each row a cell for each header, with NaN for a missing value and no "
            f"delimiter inside a number. If the table ends above, pass {_ending(line, request)}."
        )
    kept = fits & (total > 0)
    if kept.all() and len(flat) == width * len(counts):
        return flat.reshape(-1, width), lines
    return flat[starts[kept, None] + np.arange(width)], lines[kept]


def without_comments(grid: Grid, request: Request) -> Grid:
    """Drop the comments, unless the mark could be the start of a name or a spreadsheet's error."""
    first = grid.cells[:, 0]
    marked = _is_marked(first, request)
    if request.comments is not None or not marked.any():
        return grid.keeping(~marked)
    rows = np.flatnonzero(marked)
    numbers = np.vectorize(looks_numeric, otypes=[bool])(grid.cells[rows, 1:].astype(object))
    rows = rows[numbers.any(axis=1)]
    others = first[~marked]
    if not len(others):
        marked[rows] = False
    elif looks_numeric(others[0]):
        failed = np.vectorize(_FAILED_CELL.fullmatch, otypes=[bool])(first[rows].astype(object))
        marked[rows[failed]] = False
    elif len(rows):
        raise grid.error(
            rows[0],
            f"{grid.cell(rows[0], 0)} could start a comment or a name. Pass "
            f"comments={first[rows[0]][0]!r} to skip such rows, or comments='' to read them.",
        )
    return grid.keeping(~marked)


def refuse_totals(grid: Grid, request: Request) -> None:
    """A row of sums or means at the foot of the table would pass for a sensor."""
    if request.line_range[1] is not None:
        return
    for row in range(max(1, len(grid.lines) - 5), len(grid.lines)):
        for column, cell in enumerate(grid.cells[row].tolist()):
            # A word that other rows hold too is a category, such as a gauge's "max" setting.
            if _SUMMARY.fullmatch(cell) and (grid.cells[:, column] == cell).sum() == 1:
                line = grid.lines[row]
                raise grid.error(
                    row,
                    f"{grid.cell(row, column)} looks like a row of totals. Pass "
                    f"{_ending(line, request)} to stop above it, or "
                    f"{_ending(grid.lines[-1] + 1, request)} if it is a sensor.",
                )


def _is_marked(first_cells: np.ndarray, request: Request) -> np.ndarray:
    marks = np.array(request.comment_marks, TEXT)
    return np.strings.startswith(first_cells[:, None], marks).any(axis=1)


def _ending(line: int, request: Request) -> str:
    return f"lines=({request.line_range[0]}, {line - 1})"
