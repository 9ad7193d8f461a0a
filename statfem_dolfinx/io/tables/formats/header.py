"""Finding the header of a table among titles, settings, comments and units.

The header is a row that a later row of numbers fits, and the delimiter is the one under which that
happens first. Rows that hold the titles which the user asked for, or else an x, are tried before
any other row of words. If no row will do, the table has no header.
"""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables.formats.comsol import comsol_header
from statfem_dolfinx.io.tables.formats.lines import HEAD_LINES, UNIT, Header, HeadRow, Splits
from statfem_dolfinx.io.tables.formats.loggers import labview_header, toa5_header
from statfem_dolfinx.io.tables.numbers import looks_missing, looks_numeric, starts_as_number
from statfem_dolfinx.io.tables.request import Request
from statfem_dolfinx.io.tables.titles import axes, bare, is_time, matching, tidy, with_units

_OF_A_READING = re.compile(r"(?:^|\s)(?!1/)[-+−(<>~]?(?:[.,]?\d|nan$|inf$|n/a$)", re.IGNORECASE)

# Given a row and its titles, a header test returns `None` if they cannot be the header, and
# otherwise the columns in which a row of readings must have a number.
type HeaderTest = Callable[[HeadRow, list[str]], list[int] | None]


class _Candidate(NamedTuple):
    """A row that could be the header, its titles, and the columns that must hold numbers."""

    row: HeadRow
    titles: list[str]
    numeric: list[int]
    is_guess: bool = False


def find_header(source: str, splits: Splits, request: Request) -> Header:
    """Find the header and the delimiter.

    Args:
        source: What messages call the table.
        splits: The first rows of the table, split at each delimiter that it may have.
        request: The user's arguments.

    Returns:
        The header. Its titles are empty strings if the table has none.
    """
    splits = {key: [row for row in rows if any(row.cells)] for key, rows in splits.items()}
    splits = {key: rows for key, rows in splits.items() if rows}
    if not splits:
        raise InputError(
            f"{source} has no readings: it is empty from line {request.line_range[0]} on, as far "
            "as it was searched. Check the file and any lines= that you gave."
        )
    for stated in (toa5_header, labview_header, comsol_header):
        for delimiter, rows in splits.items():
            if header := stated(rows, delimiter):
                return header
    # A key may hold a unit that the file has in a row of its own, so it is tried bare as well.
    asked = (request.headers, request.coordinate_headers)
    searches = dict.fromkeys(tuple(map(form, keys)) for keys in asked for form in (tidy, bare))
    named: list[HeaderTest] = [partial(_has_titles, request, keys) for keys in searches]
    if request.is_logger and request.position_names:
        named.append(partial(_has_sensors, request))
    for test in named:
        if header := _fitted(source, splits, test, request):
            return header
    for test in named:
        if header := _unfitted(source, splits, test, request):
            return header
    header = _fitted(source, splits, partial(_has_words, request), request)
    if header is None:
        return _headerless(source, splits, request)
    if header.delimiter == " " and (request.coordinates is not None or request.has_positions):
        _refuse_gaps_between_tabs(source, splits.get("\t", []), header)
    return header


def _has_titles(
    request: Request, keys: tuple[str, ...], row: HeadRow, titles: list[str]
) -> list[int] | None:
    """Test for the titles in `keys`, and for an x unless the coordinates are known otherwise."""
    columns = matching(keys, titles)
    if not all(columns):
        return None
    if request.coordinate_headers:
        return columns[0][:1]
    x = [column for axis, column in axes(titles) if axis == "x"][:1]
    if request.has_positions or (request.coordinates is not None and not x):
        return [] if keys else None
    return x or None


def _has_sensors(request: Request, row: HeadRow, titles: list[str]) -> list[int] | None:
    """Test for the names of a logger's sensors. Numbers as names could be readings by chance."""
    found = [bool(columns) for columns in matching(request.position_names, titles)]
    return [] if (all(found) if row.numbers == len(row.cells) else any(found)) else None


def _has_words(request: Request, row: HeadRow, titles: list[str]) -> list[int] | None:
    """Test for a row without numbers. After a time, a logger's titles may be numbers as well."""
    if request.is_logger and is_time(titles[0]):
        return []
    is_stamped = request.is_logger and starts_as_number(titles[0])
    return None if row.numbers or row.could_be_readings or is_stamped else []


def _candidates(row: HeadRow, test: HeaderTest) -> Iterator[_Candidate]:
    """Yield each way to read a row as a header that passes the test."""
    for cells in dict.fromkeys(map(tuple, row.as_headers + row.guessed_headers)):
        titles = [tidy(cell) for cell in cells]
        if sum(map(bool, titles)) >= 2 and (numeric := test(row, titles)) is not None:
            yield _Candidate(row, titles, numeric, list(cells) not in row.as_headers)


def _tables(
    rows: list[HeadRow], test: HeaderTest, request: Request, is_narrow: bool
) -> Iterator[tuple[HeadRow, _Candidate]]:
    """Yield the first row of readings and the header of each table among the rows.

    A row with a word and one number is taken for a setting, unless the table `is_narrow` and has
    no better rows, as a list of sensors' names and depths does.
    """

    def is_first_reading(row: HeadRow, header: _Candidate) -> bool:
        if not row.fits(header.titles):
            return False
        if header.numeric:
            return all(i < len(row.cells) and looks_numeric(row.cells[i]) for i in header.numeric)
        has_numbers = row.could_be_readings or (is_narrow and row.numbers > 0)
        return has_numbers and not row.is_comment(request)

    above: list[_Candidate] = []
    for row in rows:
        if header := next((x for x in above if is_first_reading(row, x)), None):
            yield row, header
            above = []
        else:
            # The nearest wins, but units, a guess or a comment only if there is nothing else.
            above[:0] = _candidates(row, test)
            above.sort(
                key=lambda x: (_are_all_units(x.titles), x.is_guess, x.row.is_comment(request))
            )


def _fitted(source: str, splits: Splits, test: HeaderTest, request: Request) -> Header | None:
    """Return the header that passes the test and is the first to have readings that fit it."""
    found, is_narrow = [], not _has_readings(splits)
    for delimiter, rows in splits.items():
        tables = _tables(rows, test, request, is_narrow)
        if table := next(tables, None):
            # A test machine may put a row of results, with a header of its own, above its data.
            following = rows[rows.index(table[0]) + 1 :]
            if not table[1].numeric and following and not following[0].could_be_readings:
                other = next(tables, table)
                if other[1].titles != table[1].titles and _stands_apart(rows, other[1].row):
                    table = table if other[1].row.is_comment(request) else other
            found.append((*table, delimiter))
    if not found:
        return None
    # Blanks also split what tabs do, so a table that tabs pass over must not come back with them.
    first, header, delimiter = min(found, key=lambda x: (x[2] == " " and len(found) > 1, x[0].line))
    _refuse_readings_above(source, splits[delimiter], header, first, request)
    return _with_units(splits[delimiter], header, delimiter, request)


def _unfitted(source: str, splits: Splits, test: HeaderTest, request: Request) -> Header | None:
    """Return a header that passes the test although no row fits it.

    Reading the rows below it then fails with a message that counts their cells.
    """
    has_readings = _has_readings(splits)
    by_index = request.coordinates is not None and not request.headers
    for delimiter, rows in splits.items():
        first = None
        for row in reversed(rows):
            header = next(_candidates(row, test), None)
            if header is None or (by_index and row.is_comment(request)):
                first = row if row.numbers >= 2 and not row.is_comment(request) else first
            elif first and delimiter == " " and _has_blanks_in_titles(header, first):
                # Wherever the blanks are, the outer words belong to the outer columns.
                inner = [f"column {i}" for i in range(1, len(first.cells) - 1)]
                titles = [header.titles[0], *inner, header.titles[-1]]
                if request.coordinates is not None:
                    return _with_units(rows, _Candidate(row, titles, []), delimiter, request)
                return _with_units(rows, header, delimiter, request)
            elif first or not has_readings or delimiter != " ":
                return _with_units(rows, header, delimiter, request)
    return None


def _stands_apart(rows: list[HeadRow], row: HeadRow) -> bool:
    """Return whether an empty line or a title separates a row from any numbers above it."""
    above = rows[rows.index(row) - 1]
    return above.last_line + 1 < row.line or not above.numbers


def _has_readings(splits: Splits) -> bool:
    return any(row.could_be_readings for rows in splits.values() for row in rows)


def _has_blanks_in_titles(header: _Candidate, first: HeadRow) -> bool:
    """Return whether a header has surplus words that cannot be due to an empty cell below."""
    has_gap = re.search(r"\s\s", first.text.strip()) is not None
    return len(header.titles) > len(first.cells) and not has_gap


def _refuse_readings_above(
    source: str, rows: list[HeadRow], header: _Candidate, first: HeadRow, request: Request
) -> None:
    """Refuse rows above the header that look like those below it, as sorting a sheet leaves."""
    pattern = list(map(looks_numeric, first.cells))
    for row in rows[: rows.index(header.row)]:
        if row.is_comment(request) or not row.fits(header.titles):
            continue
        if not row.numbers and _stands_apart(rows, header.row):
            return  # numbers below this row have a header of their own
        is_alike = looks_numeric(row.cells[0]) == pattern[0]
        if is_alike and row.numbers >= max(2, sum(map(bool, header.titles)) - 1):
            raise InputError(
                f"{source}, line {row.line}: these numbers are above the header on line "
                f"{header.row.line}. Move the header up, or pass "
                f"{request.starting_at(header.row.line)} to skip them."
            )


def _refuse_gaps_between_tabs(source: str, tab_rows: list[HeadRow], header: Header) -> None:
    """Refuse to count columns by blanks where tabs show an empty cell that would be skipped."""
    for row in tab_rows:
        if row.line > header.last_line and "\t\t" in row.text.strip():
            raise InputError(
                f"{source}, line {row.line}: two tabs in a row could hold an empty cell or only "
                "align the columns. Pass delimiter='\\t' for the first or delimiter=' ' for the "
                "second."
            )


def _with_units(
    rows: list[HeadRow], header: _Candidate, delimiter: str | None, request: Request
) -> Header:
    """Return the header together with the rows of units or dashes below it."""
    titles, last_line = header.titles, header.row.last_line
    position = rows.index(header.row)
    for below in rows[position + 1 : position + 6]:
        cells = [tidy(cell) for cell in below.as_headers[0]]
        if not _are_units(cells, {*header.numeric, *(i for _, i in axes(header.titles))}):
            break
        last_line = below.last_line
        if len(cells) == len(titles) and not below.is_comment(request):
            titles = with_units(titles, cells)
    return Header(titles, last_line, delimiter)


def _are_units(cells: list[str], coordinates: set[int]) -> bool:
    """Return whether a row has a unit under each coordinate, or else nothing like a reading."""
    under = [cells[column] for column in coordinates if column < len(cells)]
    if under and all(UNIT.fullmatch(x) and re.search("[a-zA-Z]", x) for x in under):
        return not any(map(starts_as_number, under))
    return not any(_OF_A_READING.search(cell) for cell in cells if not cell.startswith("["))


def _are_all_units(titles: list[str]) -> bool:
    return all(UNIT.fullmatch(title) for title in titles if title)


def _headerless(source: str, splits: Splits, request: Request) -> Header:
    """Return columns without titles, for a table that starts with numbers."""
    splits = {key: [x for x in rows if not x.is_comment(request)] for key, rows in splits.items()}
    tables = [
        (row, key)
        for key, rows in splits.items()
        for row in rows
        if row.numbers >= 2 or (request.is_logger and row.could_be_readings and len(row.cells) > 1)
    ]
    if not tables:
        raise InputError(
            f"{source} has no readings in its first {HEAD_LINES} lines: no header with two or more "
            "columns of numbers below it. Pass delimiter= or lines=(first, last) to point to them."
        )

    def words(row: HeadRow) -> int:
        return sum(not looks_missing(cell) for cell in row.cells if cell) - row.numbers

    # An empty cell is no word, so tabs that hold one win over blanks that would skip it.
    row, delimiter = min(tables, key=lambda x: (x[0].line, words(x[0])))
    if request.coordinates is None and not request.has_positions:
        raise InputError(
            f"{source}, line {row.line}: no header says what these {len(row.cells)} columns are. "
            "Add a header line such as x,y,value if each row is a sensor, or give the columns' "
            "indices from 0 in coordinates=[...] and values=[...]. If a column is a sensor, pass "
            "positions=. If the file is a matrix of one quantity, as image correlation exports, it "
            "holds no positions: pass {'x': 'X.csv', 'y': 'Y.csv', 'u': 'U.csv'} as the path, "
            "where x and y may be arrays too."
        )
    titles = [""] * len(row.cells)
    # A line above could be a spoilt reading, which must not be passed over as a title.
    first = next(
        x
        for x in splits[delimiter]
        if x is row or starts_as_number(x.cells[0]) or (x.numbers and x.fits(titles))
    )
    return Header(titles, first.line - 1, delimiter)
