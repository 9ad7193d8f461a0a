"""From what a local clock showed to UTC, across the changes to and from summer time."""

from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.grid import Grid
from statfem_dolfinx.io.tables.times.stamps import DAY, HOUR, MINUTE, SECOND, offset_of
from statfem_dolfinx.linalg.layout import Indices

_MONTHS_OF_CHANGES = (3, 4, 9, 10, 11)


def checked_zone(zone: object) -> tzinfo:
    """Return the argument `time_zone`: a place's name, an offset from UTC or a `tzinfo`."""
    if isinstance(zone, tzinfo):
        return zone
    try:
        if isinstance(zone, str):
            offset = offset_of(zone)
            return ZoneInfo(zone) if offset is None else timezone(timedelta(0, offset // SECOND))
    except (LookupError, ValueError, OSError):
        pass
    raise InputError(
        f"time_zone must be a name such as 'Europe/Berlin' or an offset such as '+01:00', not "
        f"{zone!r}. If no name is known on this machine: pip install tzdata"
    )


def offsets_in(zone: tzinfo, grid: Grid, clock: Indices, sensors: Indices) -> Indices:
    """Find how far a zone's clocks were ahead of UTC when they showed these times.

    When the clocks go back, an hour comes twice. A sensor's rows in it belong to the first pass
    until their times go back too.

    Args:
        zone: The time zone.
        grid: The timestamps as text, for messages.
        clock: What the clock showed, in nanoseconds from 1970, of shape (rows,).
        sensors: The number of each row's sensor, of shape (rows,).

    Returns:
        Nanoseconds, of shape (rows,).
    """
    minutes, which = np.unique(clock // MINUTE, return_inverse=True)
    shown: list[datetime] = minutes.astype("datetime64[m]").tolist()
    before, after = (
        SECOND * np.array([x.replace(tzinfo=zone, fold=fold).utcoffset() for x in shown])
        .astype("timedelta64[s]").astype(np.int64)[which]
        for fold in (0, 1)
    )  # fmt: skip
    if (before < after).any():
        row = int((before < after).argmax())
        raise grid.error(
            row,
            f"the clocks of {zone} skipped {grid.cell(row, 0)}. If the logger keeps one time all "
            "year, give its offset, as in time_zone='+01:00', or leave time_zone out.",
        )
    twice = np.flatnonzero(before > after)
    changes = np.column_stack([sensors[twice], (clock[twice] + DAY // 2) // DAY])
    for change in np.unique(changes, axis=0):
        rows = twice[(changes == change).all(axis=1)]
        own = clock[sensors == change[0]]
        rows = rows[::-1] if own[-1] < own[0] - HOUR else rows  # the newest row is on top
        turns = np.flatnonzero(np.diff(clock[rows]) <= 0)
        if len(turns) != 1:
            raise grid.error(
                rows[0],
                f"the clocks of {zone} showed {grid.cell(rows[0], 0)} twice, and the rows do not "
                "tell which is meant. Write the times with their offsets, or delete the rows in "
                "that hour. If the logger keeps one time all year, leave time_zone out.",
            )
        second_pass = rows[turns[0] + 1 :]
        before[second_pass] = after[second_pass]
    return before


def note_skipped_hour(grid: Grid, clock: Indices, notes: Notes) -> None:
    """Warn of a gap that looks like the start of summer time, in timestamps without a zone."""
    times, rows = np.unique(clock, return_index=True)
    steps = np.diff(times)
    if len(steps) < 2:
        return
    usual, ends = np.median(steps), times[1:].astype("datetime64[ns]")
    is_one_hour_more = np.abs(steps - usual - HOUR) <= min(usual / 2, MINUTE)
    is_at_night = times[1:] % DAY <= 4 * HOUR + usual
    is_sunday = np.is_busday(ends.astype("datetime64[D]"), weekmask="Sun")
    is_season = np.isin(ends.astype("datetime64[M]").astype(int) % 12 + 1, _MONTHS_OF_CHANGES)
    if (skips := is_one_hour_more & is_at_night & is_sunday & is_season).any():
        row = rows[1 + skips.argmax()]
        message = (
            f"an hour is missing before {grid.cell(row, 0)}, as when summer time starts. If it "
            "did, pass the place, as in time_zone='Europe/Berlin'. If not, pass time_zone='UTC'."
        )
        notes.append(str(grid.error(row, message)))
