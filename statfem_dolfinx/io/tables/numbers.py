"""Numbers from cells, with the decimal mark that the table shows.

A column is joined into lines, so that one regular expression goes through all its cells.
"""

import re

import numpy as np

from statfem_dolfinx.io.tables.grid import Grid
from statfem_dolfinx.io.tables.request import Request, as_list
from statfem_dolfinx.linalg.layout import Array

_MISSING = ("nan", "-nan", "+nan", "na", "n/a", "#n/a", "null")
_LOOKALIKES = {"−": "-", "－": "-", "＋": "+", "．": ".", "\xa0": "'", "\u202f": "'", "\u2009": "'",
               "’": "'"}  # fmt: skip
_ANY_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\xa0\u202f]*(?:[eEdDqQ]?[-+−]\d+|[eEdDqQ]\d+)?")
_NO_NUMBER = re.compile(r"^(?!(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan)$)", re.MULTILINE)
_FORTRAN_LETTER = re.compile(r"[dDqQ](?<=[\d.].)(?=[-+]?\d+$)", re.MULTILINE)
_OTHER = {".": ",", ",": "."}


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number in any of the spellings."""
    return _ANY_NUMBER.fullmatch(cell) is not None


def is_words(grid: Grid, column: int) -> bool:
    """Whether a column has words other than those for missing, and nothing like a number."""
    if looks_numeric(grid.cells[0, column]):
        return False
    text = _joined(grid, column)
    has_word = re.search(rf"(?im)^(?!(?:{'|'.join(map(re.escape, _MISSING))})$)[^\W\d]", text)
    return bool(has_word) and not re.search(r"(?m)^\W*\d", text)


class Numbers:
    """Reads columns of a table. `columns` are all that will be read: they share a decimal mark."""

    def __init__(self, grid: Grid, columns: list[int], request: Request):
        given = as_list(request.missing)
        words = [*_MISSING, *(x.strip() for x in given if isinstance(x, str) and x.strip())]
        self._missing_words = re.compile(rf"(?im)^(?:{'|'.join(map(re.escape, words))})$")
        self._missing_numbers = [x for x in given if not isinstance(x, str)]
        self._has_own_words = len(words) > len(_MISSING)
        self._is_mark_given = request.decimal is not None
        self._grid, self._texts = grid, {column: _joined(grid, column) for column in columns}
        self._mark = request.decimal or self._shown_mark()

    def read(self, grid: Grid, column: int, *, is_reading: bool = False) -> Array:
        """A column of the table or of some of its rows. Only a reading has numbers for missing."""
        text = self._texts[column] if grid is self._grid else _joined(grid, column)
        is_plain = self._mark == "." and not self._has_own_words
        numbers = _converted(text) if is_plain and "_" not in text else None
        if numbers is None:
            text = self._standard(text)
            numbers = None if "_" in text else _converted(text)
        if numbers is None:
            bad = _NO_NUMBER.search(text)
            row = text.count("\n", 0, bad.start() if bad else 0)
            raise grid.error(
                row,
                f"{grid.cell(row, column)} is not a number with the decimal mark {self._mark!r}. "
                "Correct it, list it in missing=[...], leave the row out with where=, or leave "
                "the column out with values=[...].",
            )
        if is_reading:
            numbers[np.isin(numbers, self._missing_numbers)] = np.nan
        if np.isinf(numbers).any():
            row = int(np.isinf(numbers).argmax())
            raise grid.error(
                row, f"{grid.cell(row, column)} is infinite. Correct it, or list it in missing=."
            )
        return numbers

    def _standard(self, text: str) -> str:
        """The cells as Python spells numbers."""
        if self._has_own_words or re.search("[nN]", text):
            text = self._missing_words.sub("nan", text)
        for odd, plain in _LOOKALIKES.items():
            text = text.replace(odd, plain)
        mark, other = self._mark, _OTHER[self._mark]
        text = _ungrouped(text, "'", mark)
        # One separator and no mark, as in 1.234, could be a decimal typed the other way.
        text = _ungrouped(text, other, mark, "" if self._is_mark_given else r"(?=.*[.,].*[.,])")
        if mark == ",":
            text = text.replace(".", "?").replace(",", ".")
        if any(letter in text for letter in "dDqQ"):
            text = _FORTRAN_LETTER.sub("e", text)
        # Fortran drops the letter from an exponent of three digits.
        return re.sub(r"(?m)(\.\d{3,}+)(?=[-+][123]\d\d$)", r"\1e", text)

    def _shown_mark(self) -> str:
        """The decimal mark that some cell leaves no doubt about."""
        grid = self._grid
        sure = {mark: cell for mark in _OTHER if (cell := self._find(mark, _decimal(mark)))}
        if len(sure) == 2:
            first, second = sorted(sure.values())
            raise grid.error(
                second[0],
                f"{grid.cell(*second)} has another decimal mark than {grid.cell(*first)} on line "
                f"{grid.lines[first[0]]}. Use one, and name it with decimal=.",
            )
        # Semicolons are the sign of a country that writes decimal commas.
        mark = next(iter(sure), "," if grid.delimiter == ";" else ".")
        other = _OTHER[mark]
        if doubt := self._find(other, rf"^[-+−]?[1-9]\d{{0,2}}[{other}]\d{{3}}$"):
            raise grid.error(
                doubt[0],
                f"in {grid.cell(*doubt)}, {other!r} could mark decimals or thousands. Pass "
                f"decimal={other!r} for the first or decimal={mark!r} for the second.",
            )
        return mark

    def _find(self, mark: str, pattern: str) -> tuple[int, int] | None:
        """The row and column of a cell that holds the mark and fits the pattern."""
        for column, text in self._texts.items():
            if mark in text and (match := re.search(pattern, text, re.MULTILINE)):
                return text.count("\n", 0, match.start()), column
        return None


def _decimal(mark: str) -> str:
    """The pattern of a number in which the mark cannot separate thousands."""
    doubtful = rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}$"
    whole = rf"\d*|\d{{1,3}}(?:[{_OTHER[mark]}'’\xa0\u202f]\d{{3}})+"
    return rf"^[-+−]?(?![-+−]|{doubtful})(?:{whole})[{mark}]\d+(?:[eEdDqQ]?[-+]?\d+)?$"


def _ungrouped(text: str, separator: str, mark: str, condition: str = "") -> str:
    """Without the separators that stand between groups of three digits."""
    if separator not in text:
        return text
    grouped = rf"(?m)^{condition}[-+]?[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+(?:[{mark}]\d*)?$"
    return re.sub(grouped, lambda number: number[0].replace(separator, ""), text)


def _joined(grid: Grid, column: int) -> str:
    cells = grid.cells[:, column]
    cells = np.where(cells == "", "nan", cells) if (cells == "").any() else cells
    text = "\n".join(cells.tolist())
    if text.count("\n") >= len(cells):
        text = "\n".join(np.strings.replace(cells, "\n", " ").tolist())
    return re.sub(r"(?m)\0+$", "", text) if "\0" in text else text


def _converted(text: str) -> Array | None:
    try:
        return np.array(text.split("\n"), dtype=float)
    except ValueError:
        return None
