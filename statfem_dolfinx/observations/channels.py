"""All observations of a model, as one table and one operator."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.observations.sensors import Sensors, SensorSet
from statfem_dolfinx.parameters import Parameter, Values
from statfem_dolfinx.spaces.placement import require_same
from statfem_dolfinx.spaces.space import Space, joined

type Data = Observations | Sequence[Observations]


class Channels:
    """The real components of sensors that were read at least once. Construction is collective.

    Sensors are numbered through all the sets in turn.

    Attributes:
        matrix: H, with a row for each channel.
        input_matrices: The channels' derivatives by uncertain coefficients in their quantities.
        values: Shape (readings, channels), NaN where missing; the same on every rank.
        sensor: The sensor of each channel.
        set_index: The set of each channel.
        entry: The entry of the field that each channel reads, or -1 if it reads no single one.
        noise_index: Which of `parameters` is each value's noise, or -1 where it is given.
        is_local: Whether every sensor is at a point.
    """

    def __init__(self, data: Data, space: Space, locate: Callable[[list[Observations]], Sensors]):
        self.data, self._comm = data, space.comm
        with failing_together(space.comm):
            sets = list(data) if isinstance(data, list | tuple) else [data]
            if not sets or not all(isinstance(x, Observations) for x in sets):
                raise InputError(
                    f"Expected Observations(points, values, noise) or a list, not {data!r:.60}."
                )
        self.sets: list[Observations] = sets  # type: ignore[assignment]
        self.sensors = sensors = locate(self.sets)
        self._sensors, self._sensor_of_row, self._starts = (
            sensors.sets,
            sensors.sensor,
            sensors.starts,
        )
        self.is_local, self.projection = sensors.is_local, sensors.projection
        self.dropped, self.snapped = sensors.dropped, sensors.snapped
        self._rows = self._take_values()
        self.sensor, self.entry = sensors.sensor[self._rows], sensors.entry[self._rows]
        self.set_index = np.searchsorted(self._starts, self._rows, side="right") - 1
        self.pick = rows_of(sensors.layout, self._rows)
        self.layout, self.matrix = self.pick.rows, self.pick @ sensors.matrix
        self.rows, self.input_matrices = self._rows, sensors.input_matrices

    def _take_values(self) -> np.ndarray:
        """Set the values and their noise, and return the rows of all sets that were read."""
        readings = max(len(x.as_table(x.values)) for x in self.sets)
        tables = []
        parameters: list[Parameter] = []
        with failing_together(self._comm):
            for number, (data, sensors) in enumerate(zip(self.sets, self._sensors, strict=True)):
                table = _real_tables(data, sensors, readings)
                table[2] += len(parameters) * (table[2] >= 0)
                tables.append(table)
                owner = data.name or (f"observations{number}" if len(self.sets) > 1 else None)
                parameters += [
                    replace(p, name=f"{owner}.{p.name}") if owner else p
                    for p in data._noise_parameters
                ]
            if len({p.name for p in parameters}) < len(parameters):
                raise InputError("Two sets of observations have one name. Give each its own.")
        values, known, index = np.concatenate(tables, axis=2)
        require_same(self._comm, "The readings or their noise", values, known)
        read = ~np.isnan(values).all(axis=0) & ~np.isin(self._sensor_of_row, self.dropped)
        if not read.any():
            raise InputError("No reading is left: all are NaN or outside the mesh.")
        self.values, self._known_noise = values[:, read], known[:, read]
        self.noise_index, self.parameters = index[:, read].astype(int), tuple(parameters)
        return np.flatnonzero(read)

    def with_data(self, data: Data) -> "Channels | None":
        """The same channels with other readings, or `None` if others are missing from them."""
        other = copy.copy(self)
        other.data, other.sets = data, [data] if isinstance(data, Observations) else list(data)
        return other if np.array_equal(other._take_values(), self._rows) else None

    def __len__(self) -> int:
        return len(self.sensor)

    def measure(self, block: Array) -> Array:
        """H times a block, on every rank. Collective."""
        return self.layout.gather(self.matrix @ block)

    def noise(self, values: Values) -> Array:
        """The standard deviation of each value, infinite where it is missing."""
        levels = np.array([*(parameter.value(values) for parameter in self.parameters), 0.0])
        noise = np.where(self.noise_index < 0, self._known_noise, levels[self.noise_index])
        return np.where(np.isnan(self.values), np.inf, noise)

    def shaped(self, by_channel: Array) -> Any:
        """An array shaped like one reading, NaN where there is none; a list for a list of sets."""
        rows = np.full(self._starts[-1], np.nan)
        rows[self._rows] = by_channel
        arrays = [
            joined(part, sensors.parts).reshape(data.values.shape[data.repeated :])
            for part, data, sensors in zip(
                np.split(rows, self._starts[1:-1]), self.sets, self._sensors, strict=True
            )
        ]
        return arrays[0] if isinstance(self.data, Observations) else arrays


def _real_tables(data: Observations, sensors: SensorSet, readings: int) -> Array:
    """A set's values, given noise and noise index, shape (3, readings, real rows)."""
    values = data.as_table(data.values)
    if values.shape[2] != len(sensors.entries):
        raise InputError(
            f"The readings have {values.shape[2]} component(s) and what they measure has "
            f"{len(sensors.entries)}. Give a column for each, with NaN where it was not measured, "
            "or choose one with component=... or direction=..."
        )
    if np.iscomplexobj(values) != (sensors.parts == 2):
        kinds = ("real", "complex")[:: 1 if sensors.parts == 2 else -1]
        raise InputError(
            "The readings are {} and the field is {}. Give {} values.".format(*kinds, kinds[1])
        )
    real = np.stack([values.real, values.imag][: sensors.parts], axis=-1)
    real[np.isnan(values)] = np.nan
    noise = (
        np.broadcast_to(x[..., None], real.shape) for x in (data._known_noise, data._noise_index)
    )
    table = np.array([real, *noise]).reshape(3, len(values), -1)
    padding = np.full((3, readings - len(values), table.shape[2]), [[[np.nan]], [[0]], [[-1]]])
    return np.concatenate([table, padding], axis=1)


def rows_of(layout: Layout, rows: np.ndarray) -> Sparse:
    """The matrix that picks some rows, given alike on every rank, and shares them evenly."""
    return Sparse.selection(rows[Layout.even(layout.comm, len(rows)).mine], layout)
