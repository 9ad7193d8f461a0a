"""Splitting the first lines of a table into cells, before it is known which is the header."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

from statfem_dolfinx.io.tables.grid import Conventions
from statfem_dolfinx.io.tables.numbers import (
    looks_failed,
    looks_missing,
    looks_numeric,
    starts_as_number,
)
from statfem_dolfinx.io.tables.request import Request
from statfem_dolfinx.io.tables.titles import is_remark

# The header is looked for this far down.
HEAD_LINES = 500
# The delimiters that are tried, in order of preference, with their names for messages.
DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "blanks"}
_PADDING = " \t\n\xa0"
# Among blanks, a unit in brackets belongs to the word before it.
_WORD_AND_UNIT = re.compile(r'"[^"]*"|[^ \t"\[(]+ ?(?:\[[^]]*\]|\([^)]*\))(?=[ \t]|$)|[^ \t]+')
# This matches the usual cells of a row of units.
UNIT = re.compile(
    r"\[.*\]|\(.*\)|[-%]|°?[CK]|[kcmuμnMG]?(?:m|s|N|Pa|V|Hz)(?:[/^·*].*)?"
    r"|in|ft|px|sec|min|lbf|kip|[pk]si"
)


@dataclass(frozen=True)
class HeadRow:
    """A row near the top of a table, split at one delimiter.

    Attributes:
        line: The line on which the row starts, counted from 1.
        last_line: The line on which it ends, which differs if a quoted cell has line breaks.
        cells: Its cells.
        as_headers: The ways to split it if it is the header, the likeliest first.
        text: The row as it was written.
        guessed_headers: Further ways, which guess where a title among blanks holds a blank.
    """

    line: int
    last_line: int
    cells: list[str]
    as_headers: list[list[str]]
    text: str = ""
    guessed_headers: list[list[str]] = field(default_factory=list)

    @cached_property
    def numbers(self) -> int:
        """How many cells are numbers."""
        return sum(map(looks_numeric, self.cells))

    @cached_property
    def could_be_readings(self) -> bool:
        """Whether the row has more to it than a setting such as "Width, 12.5, mm" has."""
        filled = self.numbers + sum(map(looks_missing, self.cells))
        return filled >= 2 or (filled == 1 and starts_as_number(self.cells[0]))

    def is_comment(self, request: Request) -> bool:
        """Return whether the row starts with a comment mark, other than in #N/A and its like."""
        if request.comments is None and looks_failed(self.cells[0]) and self.numbers:
            return False
        return self.cells[0].startswith(request.comment_marks)

    def fits(self, titles: list[str]) -> bool:
        """Return whether the row has a cell for each title, and nothing beyond them."""
        return len(self.cells) >= required_cells(titles) and not any(self.cells[len(titles) :])


type Splits = dict[str | None, list[HeadRow]]


@dataclass(frozen=True)
class Header:
    """The result of looking for a table's header.

    Attributes:
        titles: Each column's title with its unit, or an empty string if it has none.
        last_line: The last line above the readings.
        delimiter: What separates the cells, or `None` in a workbook.
        conventions: What the format states about the table.
    """

    titles: list[str]
    last_line: int
    delimiter: str | None
    conventions: Conventions = field(default_factory=Conventions)


def required_cells(titles: list[str]) -> int:
    """Return how many cells a row needs. It may stop before a last column of comments."""
    titled = [column for column, title in enumerate(titles) if title]
    if not titled:
        return len(titles)
    return titled[-1] + (0 if is_remark(titles[titled[-1]]) else 1)


def head_rows(head: list[str], first: int, delimiter: str, request: Request) -> list[HeadRow]:
    """Split the lines in `head`, of which the first has the number `first`, at one delimiter."""
    rows, start = [], 0
    while start < len(head):
        # A quoted header may hold line breaks, but a title's stray quote must not swallow rows.
        stop = start + 1
        if re.search(rf'(?:^|{re.escape(delimiter)})"[^"]*$', head[start]):
            for end in range(start + 2, min(start + 20, len(head)) + 1):
                if is_one_row("\n".join(head[start:end]), delimiter):
                    stop = end
                    break
        line = " ".join(head[start:stop]).strip(" ")
        forms = [line]
        if line.startswith(request.comment_marks):
            unmarked = line.lstrip("".join(request.comment_marks))
            if not unmarked.startswith(delimiter) or delimiter in " \t":
                forms.insert(0, unmarked.lstrip())
        cells, guesses = split_line(line, delimiter), []
        if delimiter == " ":
            headers = [titles for form in forms for titles in _among_blanks(form)]
            guesses = _guesses(headers[0], headers[1], request)
        else:
            headers = [cells if form is line else split_line(form, delimiter) for form in forms]
        rows.append(HeadRow(first + start, first + stop - 1, cells, headers, line, guesses))
        start = stop
    return rows


def is_one_row(text: str, delimiter: str) -> bool:
    """Return whether the text is exactly one row of well-formed CSV."""
    try:
        return len(list(csv.reader(io.StringIO(text), delimiter=delimiter, strict=True))) == 1
    except csv.Error:
        return False


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, without quotes and padding."""
    reader = csv.reader([unpadded(line, delimiter)], delimiter=delimiter, skipinitialspace=True)
    try:
        return [cell.strip(_PADDING) for cell in next(reader)] or [""]
    except csv.Error:  # a cell beyond the module's limit, so this is not the delimiter
        return [line[:100]]


def unpadded(text: str, delimiter: str) -> str:
    """Return text without the padding that the csv module would take for cells or bad quoting."""
    if delimiter == " ":
        text = text.replace("\t", " ").rstrip(" ")
        return re.sub(r"(?<! ) +\n", "\n", text) if " \n" in text else text
    if '" ' in text:
        return re.sub(rf'" +(?={re.escape(delimiter)}|\n|$)', '"', text)
    return text


def _among_blanks(line: str) -> list[list[str]]:
    """Return a header split at every blank, and split only at tabs and runs of blanks."""
    return [_WORD_AND_UNIT.findall(line), re.split(r" {2,}|\s*\t\s*", line.strip())]


def _guesses(words: list[str], aligned: list[str], request: Request) -> list[list[str]]:
    """Return the likely ways to join a header's words to titles that hold blanks."""
    words = [word for word in words if word.strip()]
    if not words or starts_as_number(words[0]):
        return []
    # A blank inside a header that the user asked for is certain to be no delimiter.
    keys = (*request.headers, *request.position_names)
    pairs = {pair for key in keys for pair in pairwise(key.casefold().split())}

    def is_asked(title: str, word: str) -> bool:
        return (title.casefold().split()[-1], word.casefold().split()[0]) in pairs

    titles = _joined(words, lambda title, word: word[0] in "[(" or is_asked(title, word))
    # In an aligned header, a surplus word may stand above an empty cell.
    if len(aligned) > 1:
        return [titles]
    with_units = [
        _joined(titles, lambda _, word: UNIT.fullmatch(word) is not None),
        _joined(titles, lambda title, _: len(title) > 1 and not _ends_in_unit(title)),
    ]
    return [
        titles,
        *(guess for guess in with_units if sum(map(_ends_in_unit, guess)) >= 2),
        _joined(titles, lambda x, word: len(x) > 1 and x.istitle() and word[:3].islower()),
    ]


def _ends_in_unit(title: str) -> bool:
    """Return whether a title ends as "Load [N]", "Load_N" or "Load N" does."""
    return bool(re.search(r"_[^_]+$|[\])]$", title) or UNIT.fullmatch(title.rpartition(" ")[2]))


def _joined(words: list[str], continues: Callable[[str, str], bool]) -> list[str]:
    """Join each word to the title before it if `continues(title, word)` says so."""
    titles = words[:1]
    for word in words[1:]:
        if len(titles[-1]) < 100 and continues(titles[-1], word):
            titles[-1] += f" {word}"
        else:
            titles.append(word)
    return titles
