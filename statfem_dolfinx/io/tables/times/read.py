"""Reading when each row of a table was logged, as numbers or as instants."""

import re
import unicodedata
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables import titles
from statfem_dolfinx.io.tables.grid import Conventions, Grid
from statfem_dolfinx.io.tables.numbers import NumberReader, looks_like_stamp, looks_numeric
from statfem_dolfinx.io.tables.request import NUMBER_FORMATS, Request
from statfem_dolfinx.io.tables.times.columns import given_times, time_columns
from statfem_dolfinx.io.tables.times.dates import YEARS
from statfem_dolfinx.io.tables.times.stamps import DAY, SECOND, Stamps, read_stamps
from statfem_dolfinx.io.tables.times.zones import checked_zone, note_skipped_hour, offsets_in
from statfem_dolfinx.linalg.layout import Array, Indices

# Spreadsheets count days from 30 December 1899.
_EXCEL_DAYS_TO_1970 = 25569
_DIGITS_OF_A_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-2]\d|3[01])(?:\d\d){0,3}")
# A spreadsheet numbers the days of the years 1998 to 2036 so.
_RECENT_DAY_NUMBER = re.compile(r"(?:3[6-9]|4\d)\d{3}(?:[.,]\d*)?")
_LACKS_UNIT = re.compile(r"time(?:[-_ ]?stamp)?|zeit", re.IGNORECASE)
_NO_TIME = ["", "nan", "nat", "na", "n/a", "#n/a", "null"]


class Instants(NamedTuple):
    """When some rows were logged, before the origin is subtracted.

    Attributes:
        kind: "numbers"; "durations" from 0:00; "dates" on a clock that never changes; or
            "dates with a time zone", in UTC.
        values: Shape (rows,). They are whole nanoseconds, unless they are "numbers".
        offset: The offset from UTC, if all rows have the same.
    """

    kind: str
    values: np.ndarray
    offset: int | None = None

    def taking(self, rows: Indices) -> "Instants":
        """Return those of some rows."""
        return self._replace(values=self.values[rows])


class TimeReader:
    """Reads the times of one table, for any selection of its rows.

    Attributes:
        columns: The columns that hold them, which are none if the user gave an array.
    """

    def __init__(self, grid: Grid, request: Request):
        self.columns, self._request = time_columns(grid, request), request
        self._given = given_times(grid, request)

    def text(self, grid: Grid) -> Grid:
        """Return the rows' times as they were written, as a table of one column."""
        if self._given is not None:
            return self._given.keeping(np.isin(self._given.lines, grid.lines))
        cells = grid.cells[:, self.columns[0]]
        for column in self.columns[1:]:
            # A date that went through a spreadsheet or pandas may have gained a midnight.
            cells = np.strings.replace(cells, " 00:00:00", "")
            cells = np.strings.strip(cells + " " + grid.cells[:, column])
        title = " ".join(grid.titles[column] or str(column) for column in self.columns)
        return replace(grid, titles=[title], cells=cells[:, None])

    def timed_rows(self, grid: Grid, is_read: np.ndarray) -> np.ndarray:
        """Return a mask of the rows with a time, and refuse a reading that has none."""
        cells = self.text(grid).cells if self._given is not None else grid.cells[:, self.columns]
        lowered = np.strings.lower(cells)
        lacks_time = np.any([lowered == word for word in _NO_TIME], axis=(0, 2))
        if (lost := lacks_time & (is_read | lacks_time.all())).any():
            raise grid.error(int(lost.argmax()), "the time is missing. Fill it in.")
        return ~lacks_time

    def read(self, grid: Grid, numbers: NumberReader, sensors: Indices, notes: Notes) -> Instants:
        """Convert the times of these rows.

        Args:
            grid: The rows.
            numbers: The table's reader of numbers, which knows its decimal mark.
            sensors: The number of each row's sensor, of shape (rows,).
            notes: The list that collects warnings.
        """
        text, form = self.text(grid), self._request.time_format
        first = unicodedata.normalize("NFKC", text.cells[0, 0])
        if form is None and (not looks_numeric(first) or looks_like_stamp(first)):
            stamps = read_stamps(text, None, self._request.time_zone is not None)
        elif form is not None and form not in NUMBER_FORMATS:
            stamps = read_stamps(text, form, self._request.time_zone is not None)
        elif form == "excel":
            stamps = self._from_excel(grid, numbers)
        elif form == "unix":
            clock = _nanoseconds(text, self._numbers(grid, numbers), SECOND, 1000)
            stamps = Stamps(clock, True, np.zeros_like(clock))
        else:
            if form is None:
                _refuse_dates_as_numbers(text)
            return Instants("numbers", self._numbers(grid, numbers))
        return instants_of(stamps, text, self._request, sensors, notes)

    def _numbers(self, grid: Grid, numbers: NumberReader) -> Array:
        if len(self.columns) > 1:
            raise grid.error(0, "times in two columns must be a date and a time of day.")
        if self._given is None:
            return numbers.read(grid, self.columns[0])
        text = replace(self.text(grid), conventions=Conventions(row_word=grid.conventions.row_word))
        return NumberReader(text, [0], Request(decimal=".")).read(text, 0)

    def _from_excel(self, grid: Grid, numbers: NumberReader) -> Stamps:
        """Convert a spreadsheet's day numbers, and any second column with the time of day."""
        if len(self.columns) < 2:
            days = self._numbers(grid, numbers)
        elif ":" in grid.cells[0, column := self.columns[1]]:
            clock = replace(grid, titles=[grid.titles[column]], cells=grid.cells[:, [column]])
            days = numbers.read(grid, self.columns[0]) + read_stamps(clock, "", False).clock / DAY
        else:
            days = numbers.read(grid, self.columns[0]) + numbers.read(grid, column)
        # A spreadsheet keeps milliseconds, and the digits beyond them are round-off.
        return Stamps(_nanoseconds(self.text(grid), days - _EXCEL_DAYS_TO_1970, DAY, 10**6), True)


def instants_of(
    stamps: Stamps, text: Grid, request: Request, sensors: Indices, notes: Notes
) -> Instants:
    """Return timestamps in UTC if they or the user state a time zone, and else as they are."""
    clock, offsets = stamps.clock, stamps.offsets
    if not stamps.has_date:
        return Instants("durations", clock if offsets is None else clock - offsets + offsets[0])
    if offsets is None and request.time_zone is not None:
        offsets = offsets_in(checked_zone(request.time_zone), text, clock, sensors)
    if offsets is None:
        note_skipped_hour(text, clock, notes)
        return Instants("dates", clock)
    shared = int(offsets[0]) if (offsets == offsets[0]).all() else None
    return Instants("dates with a time zone", clock - offsets, shared)


def _nanoseconds(text: Grid, numbers: Array, unit: int, resolution: int) -> Indices:
    """Return numbers of some unit since 1970 as nanoseconds, rounded to a resolution."""
    years = 1970 + numbers * unit / (365.25 * DAY)
    if (is_bad := ~((years >= YEARS.start) & (years < YEARS.stop))).any():
        row = int(is_bad.argmax())
        raise text.error(
            row,
            f"with this time_format, {text.cell(row, 0)} is no date from {YEARS[0]} to "
            f"{YEARS[-1]}. For other units, pass time_format='number' with time_origin= and "
            "time_scale=.",
        )
    return resolution * np.round(numbers * (unit // resolution)).astype(np.int64)


def _refuse_dates_as_numbers(text: Grid) -> None:
    """Refuse numbers that stand for dates, whose differences would be wrong or in another unit."""
    cells, title = text.cells[:100, 0].tolist(), text.titles[0]
    is_serial = _LACKS_UNIT.fullmatch(title) and all(map(_RECENT_DAY_NUMBER.fullmatch, cells))
    if is_serial or titles.is_date(title) or all(map(_DIGITS_OF_A_DATE.fullmatch, cells)):
        raise text.error(
            0,
            f"{text.cell(0, 0)} could be a date. Pass time_format='excel' for a spreadsheet's day "
            "numbers, 'unix' for seconds since 1970, 'ymd' for digits such as 20260301, or "
            "'number' to take it as it is.",
        )
