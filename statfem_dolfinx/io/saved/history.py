"""Histories and their posteriors in a saved file. Each time is a section that holds one field."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.fields.reading import at_points
from statfem_dolfinx.fields.transient.history import History
from statfem_dolfinx.fields.transient.series import Series
from statfem_dolfinx.inference.filtering.posterior import HistoryPosterior
from statfem_dolfinx.io.saved.fields import Loaded, put_field, take_field
from statfem_dolfinx.io.saved.inputs import declared, held, lead_with, space_of_input
from statfem_dolfinx.io.saved.nodes import Spaces
from statfem_dolfinx.io.saved.results import (
    SavedEstimates,
    SavedReports,
    put_each_set,
    put_estimates,
    put_reports,
)
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.times import checked_times
from statfem_dolfinx.random.draws import Draws
from statfem_dolfinx.runtime import progress_bar
from statfem_dolfinx.spaces.placement import Outside, place
from statfem_dolfinx.spaces.quantity import QuantityFunction
from statfem_dolfinx.storage.archive import Reader, Writer

_HISTORIES = ("solution", "response", "discrepancy", "filtered")
_SERIES = ("times", "weights", "means", "stds")


class SavedHistory:
    """A `History` as `load` returns it: a field at each saved time. Everything is collective.

    Attributes:
        times: The saved times, shape (times,).
        function_space: The space of the field at any time.
    """

    def __init__(self, times: Array, fields: Sequence[Callable[[], Loaded]]):
        self._times, self._fields, self.times = times, fields, times.copy()
        self.function_space = fields[0]().function_space

    def __repr__(self) -> str:
        first, last = self._times[[0, -1]]
        return f"SavedHistory({len(self._times)} times from {first:g} to {last:g})"

    def at_time(self, time: float) -> Loaded:
        """Look up the field at one of the saved times.

        Returns:
            A `Field` if the file has samples, and otherwise a `SavedField`.
        """
        gaps = np.abs(self._times - checked_times([time])[0])
        if gaps.min() > 1e-9 * np.ptp(self._times) + 4 * np.spacing(np.abs(self._times).max()):
            raise InputError(
                f"The time {time:g} was not saved; the nearest is {self._times[gaps.argmin()]!s}. "
                "Choose one of .times, or save the history with times=[...]."
            )
        return self._fields[gaps.argmin()]()

    def at(
        self, points: ArrayLike, *, times: ArrayLike | None = None, outside: Outside = "error"
    ) -> Series:
        """Evaluate the history at points, as `History.at` does. The file must have samples.

        Returns:
            A `Series` at all saved times, or at those of them that are given.
        """
        when = self._times.copy() if times is None else checked_times(times).copy()
        space = _with_samples(self._fields[0](), "at").discrete.space
        placement = place(space.cells, points, outside, "point")
        found = []
        for time in when:
            field = _with_samples(self.at_time(time), "at").discrete
            mean, deviation = at_points(field, placement)[:2]
            if isinstance(field.law, Draws):  # each sample is a component without spread
                means = deviation.layout.gather(mean[:, None] + field.law.deviations(deviation)).T
                found.append([means, np.zeros_like(means)])
            else:
                std = np.sqrt(np.maximum(field.law.variance(deviation), 0.0))
                found.append([deviation.layout.gather(x)[None] for x in (mean, std)])
        means, stds = np.transpose(found, (1, 2, 0, 3)).reshape(
            2, -1, len(when), placement.count, *space.shape
        )
        means[:, :, placement.dropped] = stds[:, :, placement.dropped] = np.nan
        components = np.full(len(means), 1 / len(means)), means, stds
        return Series(when, placement.points, components, placement.dropped, placement.snapped)

    def derive(
        self, quantity: QuantityFunction, space: fem.FunctionSpace | None = None
    ) -> "SavedHistory":
        """Make the history of a quantity. The file must have samples.

        The quantity's Functions and Constants count with their values when a time is looked up.

        Returns:
            What `Field.derive` gives at each time.
        """
        return self._then(lambda field: _with_samples(field, "derive").derive(quantity, space))

    def sub(self, index: int) -> "SavedHistory":
        """Take one block, part or entry.

        Returns:
            What `Field.sub` gives at each time.
        """
        return self._then(lambda field: field.sub(index))

    def _then(self, operation: Callable[[Loaded], Loaded]) -> "SavedHistory":
        def changed(field: Callable[[], Loaded]) -> Loaded:
            return operation(field())

        return SavedHistory(self._times, [partial(changed, x) for x in self._fields])


def _with_samples(field: Loaded, method: str) -> Field:
    if not isinstance(field, Field):
        raise InputError(f"{method} needs the correlations between nodes: save with samples=1000.")
    return field


class SavedHistoryPosterior(SavedEstimates, SavedReports):
    """A `HistoryPosterior` as `load` returns it, with all its attributes and methods.

    Each of its histories is a `SavedHistory`.
    """

    def __init__(self, file: Reader, V: Spaces | None):
        histories, inputs = {}, {}
        if V is not None:
            histories = {name: take_history(file.section(name), V) for name in _HISTORIES}
            for name, x in held(file).items():
                if x is not None:
                    own, W = file.section(name), space_of_input(file, x, V)
                    inputs[x] = (
                        take_history(own, W) if "times" in own.arrays else take_field(own, W)()
                    )
        super().__init__(file, histories, inputs)
        self.rank, self.lost_variance = file.facts["rank"], file.facts["lost_variance"]
        self.innovations = self._each_set("innovations")

    @property
    def filtered(self) -> SavedHistory:
        """The response at each time, given the readings until then."""
        return self._field("filtered")

    def at_sensors(self) -> Series | list[Series]:
        """Look up what the sensors read without noise.

        Returns:
            What the posterior's `at_sensors` did.
        """
        series = []
        for number, data in enumerate(self.record.sets):
            names = (f"observations{number}/at_sensors/{name}" for name in _SERIES)
            times, weights, means, stds = (self._arrays[name].copy() for name in names)
            series.append(
                Series(
                    times,
                    None if np.isnan(data.points).any() else data.points,
                    (weights, means, stds),
                )
            )
        return series if isinstance(self.observations, list) else series[0]


def put_history(file: Writer, history: History, samples: int | None, times: Array | None) -> None:
    """Add a history at some times, by default at its steps. Collective."""
    if samples is not None:
        lead_with(file, history.experiment.evolution.inputs)
    file.arrays["times"] = when = history.times if times is None else times
    with progress_bar(file.comm, "saving", len(when), True) as progress:
        for number, time in enumerate(when):
            with file.section(f"time{number}") as section:
                put_field(section, history.at_time(time), samples)
            progress.update()


def take_history(file: Reader, V: Spaces | None) -> SavedHistory:
    """Read what `put_history` added. Collective."""
    times = file.arrays["times"]
    return SavedHistory(times, [take_field(file.section(f"time{i}"), V) for i in range(len(times))])


def put_history_posterior(
    file: Writer, posterior: HistoryPosterior, samples: int | None, times: Array | None
) -> None:
    """Add all that a `SavedHistoryPosterior` has. Collective."""
    inputs = posterior.record.inputs
    parts: dict[str, Any] = {name: getattr(posterior, name) for name in _HISTORIES}
    for name, part in (parts | {x: inputs[y] for x, y in declared(file, inputs).items()}).items():
        with file.section(name) as section:
            if isinstance(part, History):
                put_history(section, part, samples, times)
            else:
                put_field(section, part, samples)
    put_estimates(file, posterior)
    file.facts |= {"rank": int(posterior.rank), "lost_variance": float(posterior.lost_variance)}
    put_reports(file, posterior)
    put_each_set(file, "innovations", posterior.innovations)
    series = posterior.at_sensors()
    each = [(x.times, *x.components) for x in (series if isinstance(series, list) else [series])]
    for name, arrays in zip(_SERIES, zip(*each, strict=True), strict=True):
        put_each_set(file, f"at_sensors/{name}", arrays)
