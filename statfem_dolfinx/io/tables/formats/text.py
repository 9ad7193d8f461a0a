"""Reading the cells of a delimited text file."""

import csv
import io
import re
from itertools import accumulate, chain, islice

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.formats.comsol import check_node_count
from statfem_dolfinx.io.tables.formats.header import find_header
from statfem_dolfinx.io.tables.formats.lines import (
    DELIMITERS,
    HEAD_LINES,
    Header,
    Splits,
    head_rows,
    is_one_row,
    unpadded,
)
from statfem_dolfinx.io.tables.formats.loggers import with_labview_axis, without_repeated_headers
from statfem_dolfinx.io.tables.formats.rows import data_rows, without_comments
from statfem_dolfinx.io.tables.grid import TEXT, Grid, require_small
from statfem_dolfinx.io.tables.request import Request

# A batch of rows is small enough to spare the garbage collector.
_ROWS_AT_ONCE = 5000
# In a very wide table, the search for the header stops after this many characters or 20 lines.
_HEAD_CHARACTERS = 500_000


def read_text(source: str, text: str, request: Request, notes: Notes) -> Grid:
    """Find the header and the delimiter of a text, and return the rows below the header."""
    first, last = request.line_range
    if last is not None:
        text = "\n".join(text.split("\n", last)[:last])
    top = text.split("\n", first - 1 + HEAD_LINES)[first - 1 : first - 1 + HEAD_LINES]
    top = top[: 20 + sum(size < _HEAD_CHARACTERS for size in accumulate(map(len, top)))]
    stated = re.match(r'"?sep=([^"\n])"?[ ,;\t]*\n', text, re.IGNORECASE)
    known = request.delimiter or (stated and stated[1])
    splits: Splits = {
        delimiter: head_rows(top, first, delimiter, request)
        for delimiter in ([known] if known else DELIMITERS)
    }
    header = find_header(source, splits, request)
    head = "\n".join(top[: header.last_line - first + 1])
    text = "".join(text.split("\n", header.last_line)[header.last_line :])
    cells, lines = _body(source, without_repeated_headers(head, text), header, request)
    grid = Grid(
        source, header.titles, cells, lines, header.delimiter, conventions=header.conventions
    )
    grid = without_comments(grid, request)
    if last is None:
        check_node_count(grid, head, notes)
    return with_labview_axis(grid, head, request.decimal, notes)


def _body(
    source: str, text: str, header: Header, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells below the header, of shape (rows, columns), and each row's line."""
    delimiter, width = header.delimiter or ",", len(header.titles)
    require_small(source, cells=text.count("\n") * width)
    if '"' in text and request.comment_marks:
        # A stray quote in a comment must not swallow the rows below it.
        marked = rf"(?m)^ *[{re.escape(''.join(request.comment_marks))}].*"
        text = re.sub(
            marked, lambda x: x[0] if is_one_row(x[0], delimiter) else x[0].replace('"', ""), text
        )
    stream = io.TextIOWrapper(io.BytesIO(unpadded(text, delimiter).encode()), "utf-8", newline="\n")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=True)
    parts: list[tuple[np.ndarray, np.ndarray]] = [(np.empty((0, width), TEXT), np.empty(0, int))]
    while True:
        done = reader.line_num
        rows: list[list[str]] = []
        try:
            rows.extend(islice(reader, _ROWS_AT_ONCE))
        except csv.Error:
            line = header.last_line + done + len(rows) + "".join(chain(*rows)).count("\n") + 1
            raise InputError(
                f"{source}, line {line}: a quote is not closed, or text follows it. Correct it."
            ) from None
        if not rows:
            return np.concatenate([x for x, _ in parts]), np.concatenate([x for _, x in parts])
        counts = np.fromiter(map(len, rows), int, len(rows))
        flat = np.array(list(map(str.strip, chain.from_iterable(rows))), TEXT)
        lines = header.last_line + done + 1 + np.arange(len(rows))
        if reader.line_num - done > len(rows):
            lines = _lines_past_breaks(source, flat, counts, lines, delimiter, width)
        parts.append(data_rows(source, flat, counts, lines, header, request))


def _lines_past_breaks(
    source: str, flat: np.ndarray, counts: np.ndarray, lines: np.ndarray, delimiter: str, width: int
) -> np.ndarray:
    """Return the rows' lines when some quoted cells hold line breaks."""
    breaks, row = np.strings.count(flat, "\n"), np.repeat(np.arange(len(counts)), counts)
    extra = np.bincount(row, breaks, len(counts)).astype(int)
    lines = lines + np.cumsum(extra) - extra
    swallowed = (breaks > 0) & (np.strings.count(flat, delimiter) >= width - 1)
    if swallowed.any():
        raise InputError(
            f"{source}, line {lines[row[swallowed.argmax()]]}: a quote opens here and takes in "
            "the rows below. Close it or delete it."
        )
    return lines
