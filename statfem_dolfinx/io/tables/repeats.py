"""Repeated readings in long form, where a sensor has several rows."""

from contextlib import suppress

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.grid import Grid, require_small
from statfem_dolfinx.linalg.layout import Array, Indices


def arrange(
    grid: Grid, points: Array, names: np.ndarray | None, reading_column: int | None, notes: Notes
) -> tuple[Indices, Indices]:
    """Each sensor's first row, and the row of each reading and sensor, or -1 if there is none.

    Sensors and readings are numbered as they first appear.
    """
    sensor, firsts = _numbered(points + 0.0 if names is None else names)
    moved = (points != points[firsts[sensor]]).any(axis=1)
    if moved.any():
        row = int(moved.argmax())
        raise grid.error(
            row,
            f"the sensor of this name is elsewhere on line {grid.lines[firsts[sensor[row]]]}. Give "
            "it one position, or read each row as a sensor with repeated=False.",
        )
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
    shape = (int(reading.max()) + 1, len(firsts))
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
            f"line {grid.lines[rows[reading[row], sensor[row]]]} has the same sensor and reading. "
            "Delete one, or tell the sensors apart with sensor_names=.",
        )
    return firsts, rows


def _numbered(keys: np.ndarray) -> tuple[Indices, Indices]:
    """A number for each distinct key, in order of appearance, and where each first appears."""
    if keys.ndim == 2:
        keys = np.ascontiguousarray(keys).view(f"V{keys.itemsize * keys.shape[1]}")[:, 0]
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return np.argsort(order)[which], firsts[order]
