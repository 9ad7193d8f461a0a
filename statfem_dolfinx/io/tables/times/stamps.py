"""Timestamps as text: a date, a time of day, an offset from UTC, or some of these.

They become whole nanoseconds, so that no digit is lost before the origin is subtracted.
"""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.io.tables.grid import TEXT, Grid
from statfem_dolfinx.io.tables.times.dates import YEARS, day_numbers
from statfem_dolfinx.linalg.layout import Indices

SECOND = 10**9
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND

_STAMP = re.compile(
    r"^(?:(\d{1,5}) days?,?)?(.*?)"
    r"(?:(?:^|T|,? +(?:at |- )?|_)(\d{1,5}):(\d\d)(?::(\d\d))?(?:[.,](\d+))?"
    r" ?([AaPp]\.?[Mm]\.?)? ?(Z|[A-Z]{3,5}|(?:UTC|GMT)? ?[-+−]\d\d?(?::?\d\d)?)?)?$",
    re.MULTILINE,
)
# ISO 8601 may leave out all separators.
_COMPACT = re.compile(r"(?m)^(\d{8})[T_ ]?(\d\d)(\d\d)(\d\d)?(?!\d)")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+−])(\d\d?):?(\d\d)?")
_MICROSECOND = timedelta(microseconds=1)


class Stamps(NamedTuple):
    """Timestamps as they were written. Each array has shape (rows,).

    Attributes:
        clock: What the clock showed, in nanoseconds from 1970, or from 0:00 if there is no date.
        has_date: Whether they have a date.
        offsets: How far the clock was ahead of UTC, or `None` if they do not say.
    """

    clock: Indices
    has_date: bool
    offsets: Indices | None = None


def read_stamps(grid: Grid, time_format: str | None, has_zone: bool) -> Stamps:
    """Convert the only column of a grid.

    Args:
        grid: The timestamps.
        time_format: An order of day, month and year, a pattern for `strptime`, or `None`.
        has_zone: Whether the user named the time zone, which then explains CET, CEST and the like.
    """
    if time_format and "%" in time_format:
        return _by_pattern(grid, time_format)
    text = "\n".join(np.strings.replace(grid.cells[:, 0], "\n", " ").tolist())
    text = text.replace("\xa0", " ").replace("\u202f", " ")
    if re.match(r"\d{8}", text):
        text = _COMPACT.sub(lambda x: f"{x[1]} {x[2]}:{x[3]}:{x[4] or '00'}", text)
    days, dates, *parts, zones = np.array(_STAMP.findall(text), TEXT).T
    has_date = _all_or_none(grid, dates != "", "a date")
    clock = _time_of_day(grid, has_date, *parts) + DAY * _whole(days)
    if has_date:
        clock += DAY * day_numbers(grid, 0, dates, time_format)
    offsets = _offsets(grid, zones, has_zone)
    return Stamps(clock, has_date, offsets)


def offset_of(zone: str) -> int | None:
    """Return the nanoseconds that a text such as Z, UTC or +05:30 stands for, if it is one."""
    if zone in ("Z", "UTC", "GMT"):
        return 0
    if not (match := _OFFSET.fullmatch(zone)) or int(match[2]) > 14 or int(match[3] or 0) > 59:
        return None
    return (1 if match[1] == "+" else -1) * (HOUR * int(match[2]) + MINUTE * int(match[3] or 0))


def _whole(texts: np.ndarray) -> Indices:
    return np.where(texts == "", "0", texts).astype(np.int64)


def _all_or_none(grid: Grid, has: np.ndarray, what: str) -> bool:
    """Return whether all rows have something, and refuse a column in which only some do."""
    if has.any() and not has.all():
        row = int((has != has[0]).argmax())
        raise grid.error(
            row,
            f"{grid.cell(row, 0)} is not a time like {grid.cell(0, 0)}, which "
            f"{'has' if has[0] else 'lacks'} {what}. Write them all alike.",
        )
    return bool(has.all())


def _time_of_day(grid: Grid, has_date: bool, *parts: np.ndarray) -> Indices:
    """Return the nanoseconds in hours, minutes, seconds, their fraction, and AM or PM."""
    *clock, fraction, half = parts
    hours, minutes, seconds = map(_whole, clock)
    lacks_seconds, is_twelve = (clock[2] == "") & (clock[0] != ""), half != ""
    # A stopwatch starts from zero or passes 24, and a spreadsheet shows 12:30.5 without its hour.
    is_stopwatch = not has_date and not is_twelve.any() and (hours[0] == 0 or hours.max() > 24)
    if (doubtful := lacks_seconds & (is_stopwatch | (fraction != ""))).any():
        row = int(doubtful.argmax())
        raise grid.error(
            row,
            f"{grid.cell(row, 0)} could be hours and minutes, or minutes and seconds. Pass "
            "time_format='%H:%M', '%M:%S' or '%M:%S.%f', or write the times in full.",
        )
    nanoseconds = _whole(np.strings.ljust(fraction, 9, "0").astype("U9"))
    within_hour = MINUTE * minutes + SECOND * seconds + nanoseconds
    is_bad = (minutes > 59) | (seconds > 59) | (is_twelve & ((hours < 1) | (hours > 12)))
    is_bad |= has_date & (HOUR * hours + within_hour > DAY)  # loggers write 24:00 for midnight
    if is_bad.any():
        row = int(is_bad.argmax())
        raise grid.error(row, f"{grid.cell(row, 0)} is no time of day. Correct it.")
    is_afternoon = np.strings.startswith(np.strings.lower(half), "p")
    return HOUR * np.where(is_twelve, hours % 12 + 12 * is_afternoon, hours) + within_hour


def _offsets(grid: Grid, zones: np.ndarray, has_zone: bool) -> Indices | None:
    """Return each row's offset from UTC, or `None` if the rows state none."""
    if not _all_or_none(grid, zones != "", "a time zone"):
        return None
    distinct, which = np.unique(zones, return_inverse=True)
    offsets = [offset_of(zone) for zone in distinct.tolist()]
    if None not in offsets:
        return np.array(offsets)[which]
    is_named = all(zone.isalpha() for zone in distinct.tolist())
    if is_named and (has_zone or len(distinct) == 1):
        return None
    row = int((which == offsets.index(None)).argmax())
    raise grid.error(
        row,
        f"{grid.cell(row, 0)} does not say how far it is from UTC. Write an offset such as "
        "+01:00, or name the place of an abbreviation, as in time_zone='Europe/Berlin'.",
    )


def _by_pattern(grid: Grid, pattern: str) -> Stamps:
    """Convert timestamps that the user has described for `strptime`."""
    has_date = re.search(r"%[YyGcx]", pattern) is not None
    start = datetime(1970 if has_date else 1900, 1, 1)
    clock, offsets = [], []
    for row, text in enumerate(grid.cells[:, 0].tolist()):
        try:
            stamp = datetime.strptime(text, pattern)
            if stamp.year not in YEARS:
                raise ValueError(f"the year is not from {YEARS[0]} to {YEARS[-1]}")
        except (ValueError, re.error) as error:
            raise grid.error(
                row, f"{grid.cell(row, 0)} does not fit time_format ({error}). Correct either."
            ) from None
        clock.append((stamp.replace(tzinfo=None) - start) // _MICROSECOND)
        offsets.append((stamp.utcoffset() or timedelta()) // _MICROSECOND)
    stated = 1000 * np.array(offsets) if re.search("%:?z", pattern) else None
    return Stamps(1000 * np.array(clock), has_date, stated)
