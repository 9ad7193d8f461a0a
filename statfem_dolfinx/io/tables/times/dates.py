"""Calendar dates, whose order of day, month and year is taken from the whole column or refused."""

import re
from datetime import date
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.io.tables.grid import Grid
from statfem_dolfinx.linalg.layout import Indices

ORDERS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}
EPOCH = date(1970, 1, 1)
# Nanoseconds from the epoch fit 64 bits in these years, and so do their differences.
YEARS = range(1850, 2140)

_MONTHS = (
    "january januar jän janv", "february februar févr", "march märz mär mrz mars", "april avr",
    "may mai", "june juni juin", "july juli juil", "august août", "september sept",
    "october oktober okt", "november", "december dezember dez déc",
)  # fmt: skip
_MONTH_BY_NAME = {
    name: number
    for number, names in enumerate(_MONTHS, 1)
    for name in (names[:3], *names.split())
}  # fmt: skip
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b|[年月日]")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)")


class _Readings(NamedTuple):
    """What a date could mean.

    Attributes:
        style: How it is written. Dates of one style share their order.
        days: The days from the epoch, for each order in which it is a date.
    """

    style: str
    days: dict[str, int]


def day_numbers(grid: Grid, column: int, texts: np.ndarray, order: str | None) -> Indices:
    """Convert dates to days since 1970.

    Args:
        grid: The table, for messages.
        column: The column that the dates come from.
        texts: Each row's date, of shape (rows,).
        order: One of `ORDERS`, or `None` to take the only one in which all rows are dates.

    Returns:
        Shape (rows,).
    """
    distinct, firsts, which = np.unique(texts, return_index=True, return_inverse=True)
    readings = [_readings_of(text) for text in distinct.tolist()]
    rows = sorted(zip(firsts.tolist(), readings, strict=True), key=lambda pair: pair[0])
    fitting = [order] if order else list(ORDERS)
    for row, (style, days) in rows:
        if not days:
            raise grid.error(
                row,
                f"{grid.cell(row, column)} is no time, or no date from {YEARS[0]} to {YEARS[-1]}. "
                "Correct it, or describe it with a time_format= such as '%Y-%j %H%M'.",
            )
        if {style, rows[0][1].style} == {"numbers", "year first"}:
            raise grid.error(
                row,
                f"{grid.cell(row, column)} is written otherwise than {grid.cell(0, column)}. A "
                "spreadsheet that converts only some dates has often swapped their day and month. "
                "Check them, and write them all alike.",
            )
        if style == "numbers":
            if not set(fitting) & set(days):
                known = " or the ".join(ORDERS[x] for x in fitting)
                source = "time_format says" if order else "the rows above have it"
                raise grid.error(
                    row, f"{grid.cell(row, column)} is no date with the {known}, as {source}."
                )
            fitting = [x for x in fitting if x in days]
    for row, (style, days) in rows:
        if style == "numbers" and len({days[x] for x in fitting}) > 1:
            choices = ", or ".join(
                f"time_format={x!r} for {np.datetime64(days[x], 'D')}" for x in fitting
            )
            raise grid.error(
                row,
                f"{grid.cell(row, column)} is ambiguous, and no other row settles the order of "
                f"day, month and year. Pass {choices}.",
            )
    chosen = fitting[0] if order or len(fitting) == 1 else None
    return np.array([_chosen(x, chosen, fitting) for x in readings])[which]


def _chosen(readings: _Readings, order: str | None, fitting: list[str]) -> int:
    """Return the day that a date stands for, once the order of the column is settled."""
    if readings.style == "numbers":
        return readings.days[fitting[0]]
    return readings.days.get(order or "", next(iter(readings.days.values())))


def _readings_of(text: str) -> _Readings:
    """Return every date that a text could be. For a month by name, the usual one comes first."""
    text = _ORDINAL.sub(" ", _WEEKDAY.sub("", text.casefold()))
    compact = _COMPACT.fullmatch(text)
    parts = list(compact.groups()) if compact else re.findall(r"\d+|[^\W\d_]+|[^-/., ]", text)
    days = {}
    for order in ("dmy", "mdy", "ymd") if len(parts) == 3 else ():
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        if (found := _date(year, str(_MONTH_BY_NAME.get(month, month)), day)) is not None:
            days[order] = (found - EPOCH).days
    if any(part in _MONTH_BY_NAME for part in parts):
        return _Readings("named month", days)
    return _Readings("year first" if parts and len(parts[0]) == 4 else "numbers", days)


def _date(year: str, month: str, day: str) -> date | None:
    if not re.fullmatch(r"(?:\d\d){1,2} \d\d? \d\d?", f"{year} {month} {day}"):
        return None
    # Years of two digits run from 1969 to 2068, as POSIX has it.
    number = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
    try:
        return date(number, int(month), int(day)) if number in YEARS else None
    except ValueError:
        return None
