"""Matrix exports of image correlation, which hold each quantity as a picture of numbers.

The matrices of x, y, u and so on come in a file each, or one below the other in a single file.
Each becomes one column of a table that has a row for every cell of the picture.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables.formats.lines import split_line
from statfem_dolfinx.io.tables.grid import TEXT, Conventions, Grid, as_text, require_small
from statfem_dolfinx.io.tables.numbers import (
    NumberReader,
    looks_failed,
    looks_missing,
    looks_numeric,
)
from statfem_dolfinx.io.tables.request import Request, as_list
from statfem_dolfinx.io.tables.titles import axes, tidy
from statfem_dolfinx.linalg.layout import Array

_MATRIX = Conventions(is_matrix=True)
# This matches a line that holds nothing but the name of a quantity, perhaps with its unit.
_NAME = re.compile(r'(?im)^ *"?(?!nan\b)([a-z]\w*(?: ?[\[(][^\n,;]*[\])])?)"?[ ,;\t]*$')


class FileMatrix(NamedTuple):
    """A matrix that was read from a file.

    Attributes:
        numbers: The numbers, of shape (rows, columns). Short rows are filled up with NaN.
        lengths: The number of cells that each row had in the file.
        has_spare_column: Whether every row ended in a delimiter. Some programs write them so, but
            it may also be a column of missing values. It is not part of `numbers`.
    """

    numbers: Array
    lengths: list[int]
    has_spare_column: bool


def read_matrix(source: str, text: str, request: Request, first_line: int = 1) -> FileMatrix:
    """Return the matrix in a text whose first line has the number `first_line`.

    Rows without a single number are kept, since they take up a place in the picture.
    """
    first, last = request.line_range
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), first_line)
        if first <= number <= (last or number)
        and line.strip(" ")
        and not (line.startswith(request.comment_marks) and not _starts_failed(line))
    }
    delimiter = request.delimiter or _delimiter(list(lines.values()), request)
    require_small(source, cells=text.count(delimiter.strip(" ") or "."))
    rows = {number: split_line(line, delimiter) for number, line in lines.items()}
    return matrix_of(source, rows, delimiter, request)


def matrix_of(
    source: str, rows: dict[int, list[str]], delimiter: str | None, request: Request
) -> FileMatrix:
    """Convert rows of cells, given by their lines, after dropping any titles above them."""
    missing = ["", *(x for x in as_list(request.missing) if isinstance(x, str))]
    lines, cells = list(rows), list(rows.values())

    def is_title(row: list[str]) -> bool:
        has_word = not all(looks_numeric(x) or looks_missing(x) or x in missing for x in row)
        return has_word and (len(row) != len(cells[-1]) or not any(map(looks_numeric, row)))

    start = next((i for i, row in enumerate(cells) if not is_title(row)), len(cells))
    lines, cells = lines[start:], cells[start:]
    if not cells:
        raise InputError(f"{source} holds no matrix of numbers. Export it again.")
    if has_spare_column := all(len(row) > 1 and not row[-1] for row in cells):
        cells = [row[:-1] for row in cells]
    lengths = [len(row) for row in cells]
    width = max(lengths)
    require_small(source, cells=width * len(cells))
    flat = np.array([row + [""] * (width - len(row)) for row in cells], TEXT).reshape(-1, 1)
    grid = Grid(source, [""], flat, np.repeat(lines, width), delimiter, conventions=_MATRIX)
    numbers = NumberReader(grid, [0], request).read(grid, 0)
    return FileMatrix(numbers.reshape(-1, width), lengths, has_spare_column)


def read_stacked_matrices(source: str, text: str, request: Request) -> Grid | None:
    """Return the table of a text with named matrices one below the other, or else `None`."""
    if not _NAME.match(text, len(text[:1000]) - len(text[:1000].lstrip("\n"))):
        return None
    names = list(_NAME.finditer(text))
    titles = [tidy(name[1]) for name in names]
    is_asked = request.coordinate_headers and set(request.coordinate_headers) <= set(titles)
    if len(set(titles)) < max(len(titles), 3) or not (is_asked or len(axes(titles)) >= 2):
        return None
    ends = [name.start() for name in names[1:]] + [len(text)]
    matrices = {
        title: read_matrix(
            source, text[name.end() : end], request, text.count("\n", 0, name.end()) + 1
        )
        for title, name, end in zip(titles, names, ends, strict=True)
    }
    return join_matrices(source, matrices, request)


def join_matrices(source: str, given: Mapping[str, Any], request: Request) -> Grid:
    """Return the table that has a column for each matrix, with the cells taken row by row.

    Args:
        source: What messages call the table.
        given: A `FileMatrix` or an array for each title. An array is broadcast against the
            matrices, but a vector for y runs down the rows.
        request: The user's arguments.
    """
    files = {title: x for title, x in given.items() if isinstance(x, FileMatrix)}
    arrays = {title: np.asarray(x) for title, x in given.items() if title not in files}
    lengths = [x.lengths for x in files.values()]
    # A program that skips cells does so alike in all files, and then their cells still match.
    if any(len(set(x)) > 1 for x in lengths) and (arrays or lengths.count(lengths[0]) < len(files)):
        raise InputError(
            f"The rows of {source} differ in length, so their cells cannot be matched. Export the "
            "matrices with NaN for a missing value."
        )
    matrices = dict(zip(files, _trimmed([x.numbers for x in files.values()]), strict=True))
    is_matrix = bool(files) or any(x.ndim == 2 for x in arrays.values())
    for title, array in arrays.items():
        is_down = is_matrix and array.ndim == 1 and axes([title]) == [("y", 0)]
        matrices[title] = array[:, None] if is_down else array
    width = max((x.shape[-1] for x in matrices.values() if x.ndim), default=0)
    for title, file in files.items():
        if file.has_spare_column and matrices[title].shape[1] == width - 1:
            matrices[title] = np.pad(matrices[title], ((0, 0), (0, 1)), constant_values=np.nan)
    shapes = {title: matrices[title].shape for title in given}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        shape = ()
    if len(shape) not in (1, 2) or 0 in shape or any(shapes[x] != shape for x in files):
        raise InputError(
            f"The shapes {shapes} in {source} do not match. Give matrices of one shape. Beside "
            "them, x may be a vector with an entry for each column, and y one for each row."
        )
    require_small(source, cells=int(np.prod(shape)) * len(given))
    columns = [np.broadcast_to(as_text(matrices[x], request.decimal), shape).ravel() for x in given]
    conventions = Conventions(is_matrix=is_matrix, row_word="entry")
    entries = 1 + np.arange(len(columns[0]))
    return Grid(source, list(given), np.column_stack(columns), entries, conventions=conventions)


def _starts_failed(line: str) -> bool:
    """Return whether a line starts with a cell such as #N/A, which is no comment."""
    return looks_failed(re.split(r"[\s,;]", line, maxsplit=1)[0]) and not line.startswith("##")


def _delimiter(lines: list[str], request: Request) -> str:
    """Return the delimiter of a matrix, judged by lines in its middle, away from any title."""
    text = "\n".join(line.strip(" ") for line in lines[len(lines) // 2 :][:20])
    for delimiter in "\t;":
        if delimiter in text:
            return delimiter
    has_blanks = re.search(r"[^,\s] +[^,\s]", text) is not None
    return " " if has_blanks or (request.decimal == "," and '"' not in text) else ","


def _trimmed(matrices: list[Array]) -> list[Array]:
    """Return the matrices without a first row or column that only numbers the others.

    Such labels are the same in the files of all quantities, which readings are not.
    """
    if len(matrices) < 2 or len({x.shape for x in matrices}) > 1:
        return matrices

    def are_labels(edges: list[Array]) -> bool:
        is_shared = all(np.array_equal(edge, edges[0]) for edge in edges)
        return is_shared and len(set(edges[0].tolist())) == len(edges[0]) > 1

    top = are_labels([x[0, 1:] for x in matrices])
    left = are_labels([x[int(top) :, 0] for x in matrices])
    return [x[int(top) :, int(left) :] for x in matrices]
