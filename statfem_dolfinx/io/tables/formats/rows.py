"""Telling rows of readings from blank lines, comments and rows of the wrong length."""

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables.formats.lines import DELIMITERS, Header, required_cells
from statfem_dolfinx.io.tables.grid import TEXT, Grid
from statfem_dolfinx.io.tables.numbers import looks_failed, looks_numeric
from statfem_dolfinx.io.tables.request import Request


def data_rows(
    source: str, flat: np.ndarray, counts: np.ndarray, lines: np.ndarray, header: Header,
    request: Request,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Arrange rows of cells as a rectangle, without the blank rows.

    Comments that have the shape of a row stay, for `without_comments` to judge.

    Args:
        source: What messages call the table.
        flat: The cells of all rows, one row after the other.
        counts: The number of cells in each row, of shape (rows,).
        lines: Each row's line in the file, of shape (rows,).
        header: The header that the rows must fit.
        request: The user's arguments.

    Returns:
        The cells, of shape (rows kept, columns), and the lines of the rows that were kept.
    """
    width, starts = len(header.titles), np.cumsum(counts) - counts
    filled = np.concatenate([[0], np.cumsum(flat != "")])
    total = filled[starts + counts] - filled[starts]
    inside = filled[starts + np.minimum(counts, width)] - filled[starts]
    fits = (counts >= required_cells(header.titles)) & (inside == total)
    kept = fits & (total > 0)
    misfits = np.flatnonzero(~fits & (total > 0))
    misfits = misfits[~_is_marked(flat[starts[misfits]], request)]
    if len(misfits):
        row = misfits[0]
        is_first = not kept[:row].any() and lines[0] == header.last_line + 1
        cells = flat[starts[row] : starts[row] + counts[row]].tolist()
        raise _misfit(f"{source}, line {lines[row]}", cells, lines[row], is_first, header, request)
    if kept.all() and (counts == width).all():
        return flat.reshape(-1, width), lines
    cells = flat[np.minimum(starts[kept, None] + np.arange(width), len(flat) - 1)]
    cells[np.arange(width) >= counts[kept, None]] = ""
    return cells, lines[kept]


def _misfit(
    place: str, cells: list[str], line: int, is_first: bool, header: Header, request: Request
) -> InputError:
    """Return the error for a row of the wrong length, with the advice that suits its place."""
    delimiter, advice = header.delimiter or ",", ""
    if not is_first:
        advice += f" If the table ends above, pass {request.ending_above(line)}."
    if not any(map(looks_numeric, cells)):
        advice += f" If the table to read comes below, pass {request.starting_at(line)}."
    elif is_first and delimiter == " " and any(header.titles):
        advice += (
            f" If it is the header that cannot be split, give the columns by index and pass "
            f"{request.starting_at(line)}."
        )
    if delimiter == "\t" and sum(map(bool, cells)) <= len(header.titles):
        advice += " If the tabs only align the columns, pass delimiter=' '."
    return InputError(
        f"{place}: {len(cells)} cells in a table of {len(header.titles)} columns, split at "
        f"{DELIMITERS.get(delimiter, repr(delimiter))}. Give each row a cell for each column, with "
        f"NaN for a missing value and no delimiter inside a number.{advice}"
    )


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
        failed = np.vectorize(looks_failed, otypes=[bool])(first[rows].astype(object))
        marked[rows[failed]] = False
    elif len(rows):
        raise grid.error(
            rows[0],
            f"{grid.cell(rows[0], 0)} could start a comment or a name. Pass "
            f"comments={''.join(request.comment_marks)!r} to skip such rows, or "
            f"comments={''.join(request.comment_marks).replace(first[rows[0]][0], '')!r} to read "
            "them.",
        )
    return grid.keeping(~marked)


def _is_marked(first_cells: np.ndarray, request: Request) -> np.ndarray:
    """Return a mask of the rows whose first cell starts with a comment mark."""
    marks = np.array(request.comment_marks, TEXT)
    return np.strings.startswith(first_cells[:, None], marks).any(axis=1)
