"""Converting text cells to numbers, with the decimal mark that the table shows.

The cells of a column are joined into the lines of one string, so that a single regular expression
goes through all of them and no Python loop does.
"""

import re

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables.grid import Grid
from statfem_dolfinx.io.tables.request import Request, as_list
from statfem_dolfinx.linalg.layout import Array

_MISSING = ("nan", "-nan", "+nan", "na", "n/a", "#n/a", "null")
_LOOKALIKES = {"−": "-", "－": "-", "＋": "+", "．": ".", "\xa0": "'", "\u202f": "'", "\u2009": "'",
               "’": "'"}  # fmt: skip
_ANY_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\xa0\u202f]*(?:[eEdDqQ]?[-+−]\d+|[eEdDqQ]\d+)?")
_STARTS_AS_NUMBER = re.compile(r"[-+−(]?[.,]?\d")
_DATE_OR_TIME = re.compile(r"\d{1,4}([-/.])(?:\d\d?|[A-Za-z]{3})\1\d{1,4}(?:[T ].*)?|\d+:\d\d.*")
_FAILED_CELL = re.compile(r"#N/?[AV]|#[A-Z/0]+[!?]|#{3,}")
_FORTRAN_LETTER = re.compile(r"[dDqQ](?<=[\d.].)(?=[-+]?\d+$)", re.MULTILINE)
_OTHER = {".": ",", ",": "."}


def looks_numeric(cell: str) -> bool:
    """Return whether a cell is a number in any of the spellings that can be read."""
    return _ANY_NUMBER.fullmatch(cell) is not None


def starts_as_number(cell: str) -> bool:
    """Return whether a cell starts as a number or a date does, whatever follows."""
    return _STARTS_AS_NUMBER.match(cell) is not None


def looks_like_stamp(cell: str) -> bool:
    """Return whether a cell is a date or a time of day."""
    return _DATE_OR_TIME.fullmatch(cell) is not None


def looks_missing(cell: str) -> bool:
    """Return whether a cell is one of the usual words for a missing value, such as NaN."""
    return cell.lower() in _MISSING


def looks_failed(cell: str) -> bool:
    """Return whether a cell is what a spreadsheet shows for a failed number, such as #DIV/0!."""
    return _FAILED_CELL.fullmatch(cell) is not None


def is_words(grid: Grid, column: int) -> bool:
    """Return whether a column holds words or dates, and nothing that could be a spoilt number."""
    if all(map(_DATE_OR_TIME.fullmatch, grid.cells[:100, column].tolist())):
        return True
    if looks_numeric(grid.cells[0, column]):
        return False
    text = _joined(grid, column)
    has_word = re.search(rf"(?im)^(?!(?:{'|'.join(map(re.escape, _MISSING))})$)[^\W\d]", text)
    return bool(has_word) and not re.search(r"(?m)^[^\w\n]*\d", text)


class NumberReader:
    """Converts the columns of one table to numbers.

    Args:
        grid: The table.
        columns: All the columns that will be read. They share one decimal mark, so a cell that
            shows the mark in one of them settles it for the others.
        request: The user's `decimal` and `missing`.
    """

    def __init__(self, grid: Grid, columns: list[int], request: Request):
        given = as_list(request.missing)
        words = [*_MISSING, *(x.strip() for x in given if isinstance(x, str) and x.strip())]
        self._missing_words = re.compile(rf"(?im)^(?:{'|'.join(map(re.escape, words))})$")
        self._missing_numbers = [x for x in given if not isinstance(x, str)]
        self._has_own_words = len(words) > len(_MISSING)
        self._request = request
        self._grid, self._texts = grid, {column: _joined(grid, column) for column in columns}
        self._mark = request.decimal or self._shown_mark()

    def read(self, grid: Grid, column: int, *, is_reading: bool = False) -> Array:
        """Convert one column.

        Args:
            grid: The table, or a selection of its rows.
            column: The column's index.
            is_reading: Whether the numbers in `missing`, such as -9999, apply. A coordinate that
                equals one of them is still a coordinate.

        Returns:
            The numbers, of shape (rows,), with NaN for a missing one.
        """
        text = self._texts[column] if grid is self._grid else _joined(grid, column)
        is_plain = self._mark == "." and not self._has_own_words
        numbers = _converted(text) if is_plain else None
        if numbers is None:
            text = self._standard(text)
            numbers = _converted(text)
        if numbers is None:
            row = next(i for i, cell in enumerate(text.split("\n")) if _converted(cell) is None)
            fault = f"is not a number with the decimal mark {self._mark!r}"
            raise self._refusal(grid, row, column, fault, is_reading)
        if is_reading:
            numbers[np.isin(numbers, self._missing_numbers)] = np.nan
        if np.isinf(numbers).any():
            row = int(np.isinf(numbers).argmax())
            raise self._refusal(grid, row, column, "is infinite", is_reading)
        return numbers

    def _refusal(
        self, grid: Grid, row: int, column: int, fault: str, is_reading: bool
    ) -> InputError:
        """Return the error for a bad cell, with only the advice that would get past it."""
        cell = _joined(grid, column).split("\n")[row]
        skip = f"missing={[*as_list(self._request.missing), cell]}"
        if not is_reading and not grid.conventions.is_matrix:
            skip += f", where={{{grid.keys[column]!r}: np.isfinite}}"
        advice = f" If it marks a missing value, pass {skip}." if len(cell) < 100 else ""
        if row and not grid.conventions.is_matrix:
            ending = self._request.ending_above(grid.lines[row])
            advice += f" If the table ends above it, pass {ending}."
        if is_reading and self._request.values is None and not grid.conventions.is_matrix:
            advice += " If the column holds no readings, choose the others with values=[...]."
        return grid.error(row, f"{grid.cell(row, column)} {fault}. Correct it.{advice}")

    def _standard(self, text: str) -> str:
        """Return the joined cells with their numbers spelled as Python spells them."""
        if self._has_own_words or re.search("[nN]", text):
            text = self._missing_words.sub("nan", text)
        for odd, plain in _LOOKALIKES.items():
            text = text.replace(odd, plain)
        mark, other = self._mark, _OTHER[self._mark]
        text = _ungrouped(text, "'", mark)
        # One separator and no mark, as in 1.234, could be a decimal typed the other way.
        text = _ungrouped(text, other, mark, "" if self._request.decimal else r"(?=.*[.,].*[.,])")
        if mark == ",":
            text = text.replace(".", "?").replace(",", ".")
        if any(letter in text for letter in "dDqQ"):
            text = _FORTRAN_LETTER.sub("e", text)
        # Fortran drops the letter from an exponent of three digits.
        return re.sub(r"(?m)(\.\d{3,}+)(?=[-+][123]\d\d$)", r"\1e", text)

    def _shown_mark(self) -> str:
        """Return the decimal mark that some cell leaves no doubt about, or else the usual one."""
        grid = self._grid
        sure = {mark: cell for mark in _OTHER if (cell := self._find(mark, _decimal(mark)))}
        if len(sure) == 2:
            first, second = sorted(sure.values())
            raise grid.error(
                second[0],
                f"{grid.cell(*second)} has another decimal mark than {grid.cell(*first)} on "
                f"{grid.place(first[0])}. Write them all with the same mark.",
            )
        # Semicolons are the sign of a country that writes decimal commas.
        usual = grid.conventions.decimal or ("," if grid.delimiter == ";" else ".")
        mark = next(iter(sure), usual)
        other = _OTHER[mark]
        if doubt := self._find(other, rf"^[-+−]?[1-9]\d{{0,2}}[{other}]\d{{3}}$"):
            raise grid.error(
                doubt[0],
                f"in {grid.cell(*doubt)}, {other!r} could mark decimals or thousands. Pass "
                f"decimal={other!r} for the first or decimal={mark!r} for the second.",
            )
        return mark

    def _find(self, mark: str, pattern: str) -> tuple[int, int] | None:
        """Return the row and column of a cell that holds the mark and fits the pattern."""
        for column, text in self._texts.items():
            if mark in text and (match := re.search(pattern, text, re.MULTILINE)):
                return text.count("\n", 0, match.start()), column
        return None


def _decimal(mark: str) -> str:
    """Return the pattern of a number in which the mark cannot separate thousands."""
    doubtful = rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}$"
    whole = rf"\d*|\d{{1,3}}(?:[{_OTHER[mark]}'’\xa0\u202f]\d{{3}})+"
    return rf"^[-+−]?(?![-+−]|{doubtful})(?:{whole})[{mark}]\d+(?:[eEdDqQ]?[-+]?\d+)?$"


def _ungrouped(text: str, separator: str, mark: str, condition: str = "") -> str:
    """Return the text without the separators that stand between groups of three digits."""
    if separator not in text:
        return text
    grouped = rf"(?m)^{condition}[-+]?[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+(?:[{mark}]\d*)?$"
    return re.sub(grouped, lambda number: number[0].replace(separator, ""), text)


def _joined(grid: Grid, column: int) -> str:
    """Return a column as one string with a line for each cell, and "nan" for an empty one."""
    cells = grid.cells[:, column]
    cells = np.where(cells == "", "nan", cells) if (cells == "").any() else cells
    text = "\n".join(cells.tolist())
    if text.count("\n") >= len(cells):
        text = "\n".join(np.strings.replace(cells, "\n", " ").tolist())
    return re.sub(r"(?m)\0+$", "", text) if "\0" in text else text


def _converted(text: str) -> Array | None:
    """Return the number on each line, or `None` if some line holds none."""
    if "_" in text:  # Python would read 1_0 as 10
        return None
    try:
        return np.array(text.split("\n"), dtype=float)
    except ValueError:
        return None
