"""What some sensors or points show over time: the model's curves, and any readings."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.observations.student import is_outlier
from statfem_dolfinx.plotting.chart import BAND
from statfem_dolfinx.storage.vtk.timeline import is_history, is_series, spaces_of


class Series(Protocol):
    """A history's values at points or over a region, with a leading axis of times."""

    times: Array
    points: Array | None
    mean: Array
    std: Array

    def quantile(self, probability: float) -> Array: ...


class Track(NamedTuple):
    """One result over time. `mean` and both edges of `band` have shape (times, places, ...)."""

    times: Array
    mean: Array
    band: list[Array]


class Tracks(NamedTuple):
    """Results and readings at the same places.

    Attributes:
        name: That of the set of sensors, or an empty string.
        places: A title for each sensor or point.
        gdim: The number of coordinates, by which components are named; 0 if it is not known.
        results: The curves by name.
        readings: The sensors, if there are any.
        outliers: Which of their values are outliers, if that is known.
    """

    name: str
    places: list[str]
    gdim: int
    results: dict[str, Track]
    readings: Observations | None = None
    outliers: np.ndarray | None = None


def is_against_time(named: Mapping[str, Any], sets: list[Observations], in_space: bool) -> bool:
    """Return whether results are to be drawn against time, unless the call asks `in_space`."""
    if any(map(is_series, named.values())):
        return True
    has_times = bool(sets) and all(data.times is not None for data in sets)
    return has_times and not in_space and all(map(is_history, named.values()))


def tracks_of(named: Mapping[str, Any], sets: list[Observations]) -> list[Tracks]:
    """Return histories at the sensors, or series with the sensors at their points. Collective."""
    if all(map(is_history, named.values())):
        gdim = spaces_of(next(iter(named.values())))[0].mesh.geometry.dim
        return [
            Tracks(name, _titles(x), gdim, {key: _read_by(x, y) for key, y in named.items()}, x)
            for name, x in _with_names(sets)
        ]
    if not all(map(is_series, named.values())):
        raise InputError("Values against time cannot share a picture with fields. Draw them apart.")
    first, *others = named.values()
    if any(
        x.mean.shape[1:] != first.mean.shape[1:] or not _is_at(x.points, first.points)
        for x in others
    ):
        raise InputError("These series differ in their points or their shape. Draw them apart.")
    tracks = {str(name): _track(x, x.points is None) for name, x in named.items()}
    gdim = 0 if first.points is None else first.points.shape[1]
    if not sets:
        return [
            Tracks("", [""] if first.points is None else _positions(first.points), gdim, tracks)
        ]
    data, shape = sets[0], next(iter(tracks.values())).mean.shape[1:]
    is_there = _is_at(None if data.regions else data.points, first.points)
    if len(sets) > 1 or data.times is None or not is_there or data.values[0].size != np.prod(shape):
        raise InputError(
            "observations must be one set with times, at the points of the series and with its "
            "components. Draw history.at(observations.points), or pass the history itself."
        )
    return [Tracks("", _titles(data), gdim, tracks, data)]


def tracks_of_posterior(posterior: Any) -> list[Tracks]:
    """Return a history's posterior as each of its sets of sensors reads it. Collective."""
    if hasattr(posterior, "experiments"):
        return [
            x._replace(name=".".join(filter(None, (name, x.name))))
            for name, own in posterior.experiments.items()
            for x in tracks_of_posterior(own)
        ]
    sets, tracks = list(posterior.record.sets), []
    series, weights = map(as_list, (posterior.at_sensors(), posterior.weights))
    for (name, data), own, weight in zip(_with_names(sets), series, weights, strict=True):
        outliers = outlying(data, weight) if np.isfinite(data.noise_model.dof) else None
        curves = {"response": _track(own, False)}
        tracks.append(Tracks(name, _titles(data), data.points.shape[1], curves, data, outliers))
    return tracks


def as_list(each_set: Any) -> list[Any]:
    """Return what a result has for each set of observations, also if there is only one."""
    return list(each_set) if isinstance(each_set, list | tuple) else [each_set]


def outlying(data: Observations, weights: Array) -> np.ndarray:
    """Say which values are outliers by their weights, in shape (readings, sensors, components)."""
    table = data.as_table(weights)
    lowest = np.minimum(table.real, table.imag) if np.iscomplexobj(table) else table
    return is_outlier(lowest, data.noise_model.dof)


def _with_names(sets: list[Observations]) -> Iterator[tuple[str, Observations]]:
    for index, data in enumerate(sets):
        yield data.name or (f"observations{index}" if len(sets) > 1 else ""), data


def _track(series: Series, is_of_region: bool) -> Track:
    arrays = [series.mean, *map(series.quantile, BAND)]
    mean, *band = (x[:, None] if is_of_region else x for x in arrays)
    return Track(series.times, mean, band)


def _read_by(data: Observations, history: Any) -> Track:
    """Return what sensors at points read of a history. Collective."""
    if data.regions or data.direction is not None:
        raise InputError(
            "These sensors read a direction or a region. Draw the posterior itself against them, "
            "or a series such as history.at(points) without them."
        )
    own = history if data.quantity is None else history.derive(data.quantity)
    times, mean, band = _track(own.at(data.points, outside="snap"), False)
    mean, *band = (
        x if data.component is None else x.reshape(*x.shape[:2], -1)[:, :, data.component]
        for x in (mean, *band)
    )
    if mean[0].size != data.values[0].size:
        raise InputError("These sensors do not read this history: their components differ.")
    return Track(times, mean, band)


def _is_at(points: Array | None, others: Array | None) -> bool:
    if points is None or others is None:
        return points is others
    first, second = (np.pad(x, ((0, 0), (0, 3 - x.shape[1]))) for x in (points, others))
    return np.array_equal(first, second)


def _titles(data: Observations) -> list[str]:
    if data.sensor_names is not None:
        return data.sensor_names.tolist()
    return [f"region {i}" for i in range(len(data))] if data.regions else _positions(data.points)


def _positions(points: Array) -> list[str]:
    return [", ".join(f"{a} = {x:.4g}" for a, x in zip("xyz", row, strict=False)) for row in points]
