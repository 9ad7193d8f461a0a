"""Recognising the columns that name or number the rows, so that they do not become readings."""

import re
from collections import Counter

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.grid import Grid
from statfem_dolfinx.io.tables.numbers import looks_numeric
from statfem_dolfinx.io.tables.titles import bare, unit

_THING = (
    r"(?:sensor|gau?ge|point|pt|node|station|well|channel|ch|probe|marker|target|subset|facet"
    r"|thermocouple|messstelle|punkt|kanal|knoten|capteur)"
)
_NUMBER = r"(?:no\.?|nr\.?|num(?:ber|mer)?|n[°o]|#|index|idx)"
_NAMES = re.compile(rf"#|(?:{_THING}[-_ .]?)?(?:name|id|label|tag)|{_THING}[-_ .]*{_NUMBER}")
_COUNTER = re.compile(
    rf"(?:(?:row|line|record|scan|sample|serial|element|lfd|s)[-_ ./]*)?{_NUMBER}(?:[-_ ]?[xyz])?"
    r"|row|line|record|scan|sample|serial|element|unnamed: \d+|s/n|[ijn]|.*[-_ .](?:id|no\.|nr\.?)"
)
_COMPONENT = re.compile(r"[uvw]|u_?[xyz123]")
_WHOLE = re.compile(r"\+?\d{1,15}(?:[.,]0*)?|\d[.,]\d+e\+\d\d", re.IGNORECASE)
# This many rows are enough to tell what a column is.
_SAMPLE = 1000


def names_column(grid: Grid, free: list[int], *, needs_values: bool) -> int | None:
    """Return the column that holds the sensors' names, if there is one.

    Args:
        grid: The table.
        free: The columns that have no other use.
        needs_values: Whether the readings have to be found among the same columns.
    """
    titles = {column: grid.titles[column].casefold() for column in free}
    if named := [column for column, title in titles.items() if _NAMES.fullmatch(title)]:
        return named[0]
    for column in (column for column, title in titles.items() if re.fullmatch(_THING, title)):
        cells = grid.cells[:_SAMPLE, column].tolist()
        if any(cells) and not any(map(looks_numeric, cells)):
            return column
        # Numbers under "gauge" could be what it reads, unless they lead the row or count.
        numbers = _whole_numbers(grid, column)
        is_label = numbers is not None and (column == 0 or _counts(numbers, 3))
        if is_label and (len(free) > 1 or not needs_values):
            return column
    return None


def without_numbering(grid: Grid, free: list[int], notes: Notes) -> list[int]:
    """Return the columns in `free` that do not name or number the rows.

    A column whose title and content both say so is left out silently. One of which only the title
    or the content does is left out with a warning, unless there is no other.
    """
    if grid.conventions.is_matrix:
        return free
    wholes = {column: _whole_numbers(grid, column) for column in free}
    has_fractions = any(numbers is None for numbers in wholes.values())
    stems = Counter(_stem(grid.titles[column].casefold()) for column in free)
    sure: list[int] = []
    likely: list[int] = []
    for column, numbers in wholes.items():
        title = grid.titles[column].casefold()
        if _NAMES.fullmatch(title):
            sure.append(column)
        elif numbers is None or unit(title) or _COMPONENT.fullmatch(bare(title)):
            continue
        elif _COUNTER.fullmatch(title) or re.fullmatch(_THING, title):
            is_sure = len(title) > 1 and (column == 0 or _counts(numbers, 2))
            (sure if is_sure else likely).append(column)
        elif not title and any(grid.titles) and column == 0 and len(numbers) > 1:
            sure.append(column)  # pandas and R write their index so
        elif title and stems[_stem(title)] > 1:
            continue  # one of a series such as run1, run2
        elif _counts(numbers, 2) if column == 0 else has_fractions and _counts(numbers, 5):
            likely.append(column)
    free = [column for column in free if column not in sure]
    if not 0 < len(likely) < len(free):
        return free
    notes.append(
        f"Left out {[grid.keys[i] for i in likely]} of {grid.source}, which seem to number the "
        f"rows. If they are readings, pass values={[grid.keys[i] for i in free]}."
    )
    return [column for column in free if column not in likely]


def _stem(title: str) -> str:
    """Return a title without its digits, or without the axis that it ends in."""
    return re.sub(r"\d+|(?<=.)[xyz]$", "", title)


def _whole_numbers(grid: Grid, column: int) -> np.ndarray | None:
    """Return the first cells of a column as numbers if all are whole and not negative."""
    cells = grid.cells[:_SAMPLE, column].tolist()
    if not all(map(_WHOLE.fullmatch, cells)):
        return None
    numbers = np.array([cell.replace(",", ".") for cell in cells], float)
    return numbers if (numbers == numbers.round()).all() else None


def _counts(numbers: np.ndarray, least: int) -> bool:
    """Return whether at least so many numbers go up in steps of one, in any order or repeated."""
    distinct = np.unique(numbers)
    if len(distinct) < least or (np.diff(distinct) != 1).any():
        return False
    # Coarse readings, such as whole degrees, also fill a range, but not once each or from one.
    is_even = len(set(np.unique(numbers, return_counts=True)[1].tolist())) == 1
    return bool((np.diff(numbers) == 1).all() or (distinct[0] <= 1 and is_even))
