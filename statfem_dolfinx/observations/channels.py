"""The readings of all sets as one real table, with a column for each row of H that was read."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.observations.sensors import Sensors, SensorSet
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.spaces.placement import require_same
from statfem_dolfinx.spaces.space import joined


class Channels:
    """The real components of sensors that were read at least once. Construction is collective.

    Args:
        sensors: The observation operator of all sensors, read or not.
        sets: Their readings.
        like: Earlier channels. If the same rows were read, these share their `layout`.

    Attributes:
        values: The readings, shape (readings, channels), NaN where missing, on every rank.
        rows: The row of the sensors' operator that each channel is.
        sensor: The sensor of each channel, numbered through all sets.
        set_index: The set of each channel.
        entry: The entry of the field that each channel reads, or -1 if it reads no single one.
        pick: The matrix from the sensors' rows to the channels, or `None` if all were read.
        layout: How the ranks share the channels.
    """

    def __init__(
        self, sensors: Sensors, sets: Sequence[Observations], like: "Channels | None" = None
    ):
        self.sensors, self.sets, comm = sensors, sets, sensors.layout.comm
        with failing_together(comm):
            self._tables = [_real_table(*pair) for pair in zip(sets, sensors.sets, strict=True)]
        values = _side_by_side(self._tables)
        require_same(comm, "The readings", values)
        read = ~np.isnan(values).all(axis=0) & ~np.isin(sensors.sensor, sensors.dropped)
        if not read.any():
            raise InputError("No reading is left: all are NaN or outside the mesh.")
        self.rows, self.values = np.flatnonzero(read), values[:, read]
        self.sensor, self.entry = sensors.sensor[self.rows], sensors.entry[self.rows]
        self.set_index = np.searchsorted(sensors.starts, self.rows, side="right") - 1
        self.pick: Sparse | None = None
        if like is not None and np.array_equal(like.rows, self.rows):
            self.pick = like.pick
        elif not read.all():
            self.pick = rows_of(sensors.layout, self.rows)
        self.layout = sensors.layout if self.pick is None else self.pick.rows

    def __len__(self) -> int:
        return len(self.rows)

    def picked(self, at_sensors: LinearMap) -> LinearMap:
        """Return a map to all rows of the sensors as a map to the channels. Collective."""
        return at_sensors if self.pick is None else at_sensors.then(self.pick)

    def tabulate(self, by_set: Sequence[Array]) -> Array:
        """Lay out a number for each value like `values`. Real and imaginary parts share one.

        Args:
            by_set: For each set, an array that broadcasts to (readings, sensors, components).
        """
        pairs = zip(by_set, self._tables, strict=True)
        tables = [np.broadcast_to(x[..., None], table.shape) for x, table in pairs]
        return _side_by_side(tables)[:, self.rows]

    def shaped(self, by_channel: Array) -> list[Any]:
        """Return a number for each channel as one reading of each set, NaN where never read."""
        starts = self.sensors.starts
        rows = np.full(starts[-1], np.nan)
        rows[self.rows] = by_channel
        parts = zip(np.split(rows, starts[1:-1]), self.sets, self.sensors.sets, strict=True)
        return [
            joined(part, sensors.parts).reshape(data.values.shape[data.repeated :])
            for part, data, sensors in parts
        ]

    def like_values(self, table: Array) -> list[Any]:
        """Return a table of the shape (readings, channels) in the shapes of the sets' values."""
        by_set = zip(*(self.shaped(row) for row in table), strict=True)
        return [
            np.array(rows[: len(data.values)]) if data.repeated else rows[0]
            for rows, data in zip(by_set, self.sets, strict=True)
        ]


def _real_table(data: Observations, sensors: SensorSet) -> Array:
    """Return a set's values with the axes (reading, sensor, component, real or imaginary)."""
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
    return real


def _side_by_side(tables: Sequence[Array]) -> Array:
    """Join the sets' tables, with NaN below those that have fewer readings."""
    ends = np.cumsum([0, *(table[0].size for table in tables)])
    result = np.full((max(map(len, tables)), ends[-1]), np.nan)
    for table, start, stop in zip(tables, ends, ends[1:], strict=False):
        result[: len(table), start:stop] = table.reshape(len(table), -1)
    return result


def rows_of(layout: Layout, rows: Indices) -> Sparse:
    """Return the matrix that picks some rows, given alike on every rank, and shares them evenly."""
    return Sparse.selection(rows[Layout.even(layout.comm, len(rows)).mine], layout)
