"""Gathering repeated readings in long form, where a sensor has a row for each reading."""

from contextlib import suppress

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.grid import Grid, require_small
from statfem_dolfinx.linalg.layout import Array, Indices


def sensors_of_rows(grid: Grid, points: Array, names: np.ndarray | None) -> tuple[Indices, Indices]:
    """Number the sensors as they first appear.

    Args:
        grid: The table.
        points: Each row's position, of shape (rows, gdim).
        names: Each row's sensor, of shape (rows,). Without names, one position is one sensor.

    Returns:
        Each row's sensor, of shape (rows,), and each sensor's first row, of shape (sensors,).
    """
    # Adding zero turns -0.0 into 0.0, which has other bytes.
    sensor, firsts = _numbered(points + 0.0 if names is None else names)
    moved = (points != points[firsts[sensor]]).any(axis=1)
    if moved.any():
        row = int(moved.argmax())
        raise grid.error(
            row,
            f"the sensor of this name is elsewhere on {grid.place(firsts[sensor[row]])}. Give it "
            "one position, or read each row as a sensor with repeated=False, reading=None.",
        )
    return sensor, firsts


def readings_of_rows(
    grid: Grid, sensor: Indices, reading_column: int | None, notes: Notes
) -> Indices:
    """Number the readings as they first appear, and return that of each row.

    Without a column that labels the readings, a sensor's rows are its readings in turn.
    """
    counts = np.bincount(sensor)
    if reading_column is None:
        reading = np.empty_like(sensor)
        starts = np.repeat(np.cumsum(counts) - counts, counts)
        reading[np.argsort(sensor, kind="stable")] = np.arange(len(sensor)) - starts
        if counts.min() < counts.max():
            notes.append(
                f"The sensors of {grid.source} have from {counts.min()} to {counts.max()} rows, "
                "which are taken as their first readings. Pass reading= to say which they are."
            )
    else:
        labels = grid.cells[:, reading_column]
        if (labels == "").any():
            raise grid.error(int((labels == "").argmax()), "the reading has no label. Fill it in.")
        with suppress(ValueError):  # 1 and 1.0 are one reading
            labels = np.strings.replace(labels, ",", ".").astype(float)
        reading = _numbered(labels)[0]
    return reading


def arrange(grid: Grid, sensor: Indices, reading: Indices) -> Indices:
    """Return the row of each reading and sensor, of shape (readings, sensors), or -1 for none."""
    shape = (int(reading.max()) + 1, int(sensor.max()) + 1)
    require_small(
        f"{grid.source}, as {shape[0]} readings of each sensor,", cells=shape[0] * shape[1]
    )
    rows = np.full(shape, -1)
    rows[reading, sensor] = np.arange(len(sensor))
    overwritten = rows[reading, sensor] != np.arange(len(sensor))
    if overwritten.any():
        row = int(overwritten.argmax())
        raise grid.error(
            row,
            f"{grid.place(rows[reading[row], sensor[row]])} has the same sensor and reading. "
            "Delete one, or tell the sensors apart with sensor_names=.",
        )
    return rows


def _numbered(keys: np.ndarray) -> tuple[Indices, Indices]:
    """Return each key's number in order of appearance, and where each number first appears."""
    if keys.ndim == 2:
        keys = np.ascontiguousarray(keys).view(f"V{keys.itemsize * keys.shape[1]}")[:, 0]
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return np.argsort(order)[which], firsts[order]
