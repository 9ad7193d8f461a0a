"""Putting instants in order, and counting them from the origin in the model's unit."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables.grid import TEXT, Grid
from statfem_dolfinx.io.tables.request import Request
from statfem_dolfinx.io.tables.times.read import Instants, instants_of
from statfem_dolfinx.io.tables.times.stamps import SECOND, read_stamps
from statfem_dolfinx.linalg.layout import Array, Indices

_ADVICE = {
    "dates": " If the clocks went back, name the place, as in time_zone='Europe/Berlin'.",
    "durations": " If they pass midnight, give the date too, as in times=('Date', 'Time').",
}


def require_order(
    text: Grid, instants: Instants, sensors: Indices, *, is_any_order: bool = False
) -> None:
    """Refuse a sensor whose rows are not in order of time, with the oldest or the newest on top.

    Args:
        text: The times as they were written.
        instants: What they mean.
        sensors: The number of each row's sensor, of shape (rows,).
        is_any_order: Whether to refuse only a time that comes twice. A table in long form may be
            sorted by anything.
    """
    rows = np.lexsort((instants.values, sensors) if is_any_order else (sensors,))
    is_one_sensor = np.diff(sensors[rows]) == 0
    steps = np.sign(np.diff(instants.values[rows]))
    direction = -1 if steps[is_one_sensor].sum() < 0 else 1
    if (is_bad := is_one_sensor & (steps != direction)).any():
        above, row = rows[is_bad.argmax() :][:2]
        is_repeat = instants.values[row] == instants.values[above]
        fault = (
            "repeats the time" if is_repeat else f"is out of order after {text.cells[above, 0]!r}"
        )
        raise text.error(
            row,
            f"{text.cell(row, 0)} {fault} on {text.place(above)}. Correct it, or choose one run "
            "with where= or lines=." + _ADVICE.get(instants.kind, ""),
        )


def joined(parts: Sequence[Instants], sources: Sequence[str]) -> tuple[Instants, list[Indices]]:
    """Return all distinct instants of several tables in order, and where each table's are."""
    for part, source in zip(parts, sources, strict=True):
        if part.kind != parts[0].kind:
            raise InputError(
                f"The times of {sources[0]} are {parts[0].kind}, but those of {source} are "
                f"{part.kind}. Write them alike, or give the time_zone= of those without one."
            )
    values = np.unique(np.concatenate([part.values for part in parts]))
    offset = parts[0].offset if len({part.offset for part in parts}) == 1 else None
    places: list[Indices] = [np.searchsorted(values, part.values) for part in parts]
    return Instants(parts[0].kind, values, offset), places


def model_times(instants: Instants, request: Request) -> Array:
    """Return instants less `time_origin`, times `time_scale`. Timestamps count in seconds."""
    if request.time_zone is not None and not instants.kind.startswith("dates"):
        raise InputError(f"The times are {instants.kind}, with no date. Leave time_zone= out.")
    elapsed = instants.values - _origin(instants, request)
    times = elapsed.astype(float) if instants.kind == "numbers" else elapsed / SECOND
    # Dividing by 86400 gives whole days exactly, and multiplying by its inverse does not.
    divisor = round(1 / request.time_scale, 0)
    is_inverse = divisor > 1 and 1 / divisor == request.time_scale
    return times / divisor if is_inverse else times * request.time_scale


def _origin(instants: Instants, request: Request) -> float | int:
    """Return the instant at which the model's time is zero, in the form of `instants.values`."""
    given, is_dated = request.time_origin, instants.kind.startswith("dates")
    if given is None:
        return instants.values.min() if is_dated else 0
    if instants.kind == "numbers":
        if isinstance(given, Real) and math.isfinite(given):
            return float(given)
        raise InputError(f"The times are numbers, so time_origin must be one too, not {given!r}.")
    example = "'2026-03-01 10:00:00'" if is_dated else "'10:00:00'"
    text = Grid("time_origin", ["time_origin"], np.array([[str(given)]], TEXT), np.ones(1, int))
    try:
        stamps = read_stamps(text, None, request.time_zone is not None)
        origin = instants_of(stamps, text, request, np.zeros(1, int), [])
    except InputError:
        origin = None
    if origin is None or origin.kind.startswith("dates") != is_dated:
        raise InputError(
            f"The times are {instants.kind}, so time_origin must be one instant, written as "
            f"{example}, not {given!r}. In the hour in which clocks change, add its offset."
        )
    if origin.kind == instants.kind:
        return int(origin.values[0])
    if origin.kind == "dates" and instants.offset is not None:
        return int(origin.values[0]) - instants.offset
    raise InputError(
        f"The table has {instants.kind}, but time_origin does not match them. Pass the time_zone= "
        "of whichever has none."
    )
