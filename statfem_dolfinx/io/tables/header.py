"""Finding the header among titles, comments and units."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables.numbers import looks_numeric
from statfem_dolfinx.io.tables.request import Request, as_list
from statfem_dolfinx.io.tables.titles import axes, matching, tidy

# How far down the header is looked for.
HEAD_LINES = 500
_STARTS_AS_NUMBER = re.compile(r"[-+−(]?[.,]?\d")
_LENGTH = re.compile(r"[\[(]?(?:[kcmuμn]?m|in|ft|px)[\])]?")
_OF_A_READING = re.compile(r"(?:^|\s)(?!1/)[-+−(<>~]?(?:[.,]?\d|nan$|inf$|n/a$)", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    """A row near the top, split at one delimiter, and the ways to split it if it is the header."""

    line: int
    last_line: int
    cells: list[str]
    as_headers: list[list[str]]

    @property
    def numbers(self) -> int:
        return sum(map(looks_numeric, self.cells))

    def fits(self, width: int) -> bool:
        return len(self.cells) >= width and not any(self.cells[width:])


@dataclass(frozen=True)
class Header:
    """The columns' titles, and the last line above the readings."""

    titles: list[str]
    last_line: int
    delimiter: str | None


def find_header(source: str, splits: dict[str | None, list[Row]], request: Request) -> Header:
    """The header that the first row of numbers fits, under the delimiter that makes it fit."""
    splits = {key: [row for row in rows if any(row.cells)] for key, rows in splits.items()}
    if not any(splits.values()):
        raise InputError(f"{source} has no readings: it is empty. Export it again.")
    for by_name in (True, False):
        found = [
            (*match, delimiter)
            for delimiter, rows in splits.items()
            if (match := _first_fit(rows, request, by_name))
        ]
        if found:
            _, row, titles, delimiter = min(found, key=lambda match: match[0])
            return _completed(source, splits[delimiter], row, titles, delimiter, request)
        # No row fits, which the body's own message will explain.
        for delimiter, rows in splits.items() if by_name else ():
            for row in reversed(rows):
                for titles, _ in _as_header(row, request, by_name):
                    return _completed(source, rows, row, titles, delimiter, request)
    return _headerless(source, splits, request)


def _first_fit(
    rows: list[Row], request: Request, by_name: bool
) -> tuple[int, Row, list[str]] | None:
    """The line of the first row of numbers that has a header above it, and that header."""
    candidates: list[tuple[Row, list[str], int | None]] = []
    for row in rows:
        numbers = row.numbers
        for above, titles, place in candidates if numbers else ():
            if row.fits(len(titles)) and (place is None or looks_numeric(row.cells[place])):
                return row.line, above, titles
        # The nearest wins, but a comment only if there is nothing else.
        candidates[:0] = [(row, *header) for header in _as_header(row, request, by_name)]
        candidates.sort(key=lambda candidate: _is_comment(candidate[0], request))
    return None


def _as_header(row: Row, request: Request, by_name: bool) -> Iterator[tuple[list[str], int | None]]:
    """The row's titles, with the first coordinate's column, if it could be the header."""
    for cells in row.as_headers:
        titles = [tidy(cell) for cell in cells]
        if sum(map(bool, titles)) < 2:
            continue
        if not by_name:
            if not row.numbers:
                yield titles, None
            continue
        given = [] if request.coordinates is None else as_list(request.coordinates)
        places = [matching(key, titles) for key in given if isinstance(key, str)]
        places = places or [[column for axis, column in axes(titles) if axis == "x"]]
        if all(places):
            yield titles, places[0][0]


def _completed(
    source: str, rows: list[Row], row: Row, titles: list[str], delimiter: str | None,
    request: Request,
) -> Header:  # fmt: skip
    """The header with the rows of units or dashes below it."""
    position, last_line = rows.index(row), row.last_line
    for above in rows[:position]:
        is_data = above.numbers >= max(2, sum(map(bool, titles)) - 1) and above.fits(len(titles))
        if is_data and not _is_comment(above, request):
            raise InputError(
                f"{source}, line {above.line}: these numbers are above the header on line "
                f"{row.line}. Move the header up, or pass lines=({row.line}, None) to skip them."
            )
    for below in rows[position + 1 : position + 4]:
        cells = [tidy(cell) for cell in below.as_headers[0]]
        if not _are_units(cells, titles):
            break
        last_line = below.last_line
        if len(cells) == len(titles) and not _is_comment(below, request):
            units = [cell.strip("[]()-=_ ") for cell in cells]
            titles = [f"{x} [{u}]" if u and x else x for x, u in zip(titles, units, strict=True)]
    return Header(titles, last_line, delimiter)


def _are_units(cells: list[str], titles: list[str]) -> bool:
    """Whether a row has a length under a coordinate, or else nothing that a reading could have."""
    under = [cells[column] for _, column in axes(titles) if column < len(cells)]
    if under and all(_LENGTH.fullmatch(cell) for cell in under):
        return True
    return not any(_OF_A_READING.search(cell) for cell in cells if not cell.startswith("["))


def _headerless(source: str, splits: dict[str | None, list[Row]], request: Request) -> Header:
    """Columns without titles, for a table that starts with numbers."""
    splits = {key: [x for x in rows if not _is_comment(x, request)] for key, rows in splits.items()}
    tables = [(row, key) for key, rows in splits.items() for row in rows if row.numbers >= 2]
    if not tables:
        raise InputError(
            f"{source} has no readings in its first {HEAD_LINES} lines: no header with two or more "
            "columns of numbers below it. Pass delimiter= or lines=(first, last) to point to them."
        )
    row, delimiter = min(tables, key=lambda x: (x[0].line, len(x[0].cells) - x[0].numbers))
    if request.coordinates is None:
        raise InputError(
            f"{source}, line {row.line}: no header above fits these {len(row.cells)} cells. Add a "
            "header line such as x,y,value, or give indices, such as coordinates=[0, 1]."
        )
    # A line above could be a spoilt reading, which must not be passed over as a title.
    first = next(
        x
        for x in splits[delimiter]
        if _STARTS_AS_NUMBER.match(x.cells[0]) or (x.numbers and x.fits(len(row.cells)))
    )
    return Header([""] * len(row.cells), first.line - 1, delimiter)


def _is_comment(row: Row, request: Request) -> bool:
    return row.cells[0].startswith(request.comment_marks)
