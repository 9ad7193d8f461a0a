"""Laying results out as the columns of a table, with a row for each time and place."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.fields.prediction import Prediction
from statfem_dolfinx.fields.samples import Samples
from statfem_dolfinx.io.functions import known_function
from statfem_dolfinx.io.tables.formats.writing import TitledColumn
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.spaces.placement import Outside
from statfem_dolfinx.storage.vtk.components import ComponentNames, given_names
from statfem_dolfinx.storage.vtk.results import is_displayable
from statfem_dolfinx.storage.vtk.timeline import is_history, is_series


class Rows(NamedTuple):
    """What the rows of a table stand for: each place, at each time in turn.

    Attributes:
        places: How many places there are.
        points: Their positions, shape (places, gdim), if they have any.
        names: Their names, if they have any.
        times: Shape (times,), or `None` if nothing changes.
        is_one_region: Whether the results are over a region, and so lack an axis of places.
    """

    places: int
    points: Array | None
    names: np.ndarray | None
    times: Array | None = None
    is_one_region: bool = False


class Statistics(NamedTuple):
    """One entry of `columns`.

    Attributes:
        arrays: What to write, by the ending of its title.
        has_times: Whether they have a leading axis of times, or `None` if their shape must tell.
    """

    arrays: dict[str, Any]
    has_times: bool | None


def statistics_of(
    name: str, entry: Any, rows: Rows, outside: Outside, probabilities: Sequence[float]
) -> Statistics:
    """Evaluate an entry of `columns` at the rows, if it is not yet a set of arrays. Collective."""
    if isinstance(entry, Field) and rows.points is not None:
        entry = entry.at(rows.points, outside=outside)
    elif is_history(entry):
        entry = entry.at(rows.points, times=rows.times, outside=outside)
    elif isinstance(entry, fem.Function) and rows.points is not None:
        value = known_function(entry)
        values = Samples(value, value.offset[:, None]).at(rows.points, outside=outside)
        return Statistics({"": values[0]}, False)
    elif is_displayable(entry):
        raise InputError(
            f"Column {name!r} has no standard deviation between its nodes. Save it with "
            "samples=1000, or write the interpolants of its .mean and .std()."
        )
    if is_series(entry) and not np.array_equal(entry.times, np.asarray(rows.times)):
        raise InputError(
            f"Column {name!r} has other times than the table. Make it with .at(points, times=...)."
        )
    if isinstance(entry, Prediction) or is_series(entry):
        is_timed = is_series(entry)
        arrays = {"mean": entry.mean, "std": entry.std} if is_timed else entry.moments()
        arrays |= {f"q{p!r}": entry.quantile(p) for p in probabilities}
        if rows.is_one_region:
            arrays = {key: np.expand_dims(x, int(is_timed)) for key, x in arrays.items()}
        return Statistics({f"_{key}": x for key, x in arrays.items()}, is_timed)
    if not callable(getattr(entry, "std", len)):  # an array's is a method
        if isinstance(entry.std, list):
            raise InputError(
                f"Column {name!r} holds a list with an array for each set of observations. Write "
                "one set's arrays, such as .mean[0] and .std[0]."
            )
        return Statistics({"_mean": entry.mean, "_std": entry.std}, None)
    return Statistics({"": entry}, None)


def columns_of(
    results: Mapping[str, Statistics], rows: Rows, component_names: ComponentNames | None
) -> list[TitledColumn]:
    """Return all columns as real numbers or text, starting with the time, name and position."""
    count = 1 if rows.times is None else len(rows.times)
    table: list[TitledColumn] = [] if rows.names is None else [("name", rows.names)]
    table += [] if rows.points is None else zip("xyz", rows.points.T, strict=False)
    table = [(title, np.tile(x, count)) for title, x in table]
    if rows.times is not None:
        table.insert(0, ("t", np.repeat(rows.times, rows.places)))
    stacked = {
        name: {end: _stacked(name, x, rows, own.has_times) for end, x in own.arrays.items()}
        for name, own in results.items()
    }
    sizes = {name: next(iter(own.values()))[0:1].size for name, own in stacked.items()}
    named = given_names(component_names, sizes)
    for name, arrays in stacked.items():
        for ending, array in arrays.items():
            suffixes = [f"_{x}" for x in named.get(name, range(sizes[name]))]
            parts = array.reshape(len(array), -1).T
            for suffix, part in zip(suffixes if array.ndim > 1 else [""], parts, strict=True):
                title = name + ending + suffix
                if part.dtype.kind == "c":
                    table += [(f"{title}_real", part.real), (f"{title}_imag", part.imag)]
                else:
                    table.append((title, part))
    return table


def _stacked(name: str, entry: Any, rows: Rows, has_times: bool | None) -> np.ndarray:
    """Return an array with a first axis over all rows. One that is steady is repeated."""
    try:
        array = np.asarray(entry)
    except ValueError:
        array = np.array(None)
    count = 1 if rows.times is None else len(rows.times)
    if has_times is None:
        has_times = rows.times is not None and array.shape[:2] == (count, rows.places)
        if rows.is_one_region and rows.times is not None and array.shape[:1] == (count,):
            array, has_times = array if has_times else array[:, None], True
    places = array.shape[has_times:][:1]
    if places != (rows.places,) or array.dtype.kind not in "biufcUT":
        in_time = "" if rows.times is None else f", or with shape ({count}, {rows.places}, ...)"
        raise InputError(
            f"Column {name!r} must be a Field, the result of .at, or an array of numbers or text "
            f"with {rows.places} rows, one for each point{in_time}; it has shape {array.shape}."
        )
    shape = array.shape[has_times + 1 :]
    return np.broadcast_to(array, (count, rows.places, *shape)).reshape(-1, *shape)
