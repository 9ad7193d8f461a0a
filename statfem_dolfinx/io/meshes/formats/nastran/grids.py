"""Nastran's grid points in the basic coordinate system.

A point is given in a rectangular (x, y, z), cylindrical (r, θ, z) or spherical (r, θ, φ) system,
with angles in degrees. A system is defined by its origin A, a point B on its z-axis and a point C
in its xz-plane. CORD2 gives these in another system, and CORD1 gives them as grid points.
"""

import numpy as np

from statfem_dolfinx.io.meshes.elements import Malformed
from statfem_dolfinx.io.meshes.formats.nastran.bulk import BulkFields, integers, reals
from statfem_dolfinx.io.meshes.raw import FileNumbers
from statfem_dolfinx.linalg.layout import Array


def grid_points(found: dict[str, list[BulkFields]]) -> tuple[FileNumbers, Array]:
    """Return the numbers of the grid points, and their coordinates of shape (points, 3)."""
    rows = found.get("GRID", [])
    default = found["GRDSET"][0][1].strip() if "GRDSET" in found else b""
    table = np.hstack(
        [integers(rows, 0, 1), integers(rows, 1, 2, default or b"0"), reals(rows, 2, 5)]
    )
    if len(np.unique(table[:, 0])) < len(table):  # Nastran allows an entry to be repeated exactly
        table = np.unique(table, axis=0)
    grids = _GridPoints(found, table)
    points = np.empty((len(table), 3))
    for system in np.unique(table[:, 1]):
        is_inside = table[:, 1] == system
        points[is_inside] = grids.in_basic(int(system), table[is_inside, 2:])
    return grids.numbers, points


class _GridPoints:
    """The coordinate systems, and a row for each grid point: its number, system and position."""

    def __init__(self, found: dict[str, list[BulkFields]], table: Array):
        self.numbers, self._table = FileNumbers(table[:, 0].astype(np.int64), "GRID"), table
        self._waiting: dict[int, tuple[str, BulkFields]] = {}
        self._frames = {0: ("R", np.zeros(3), np.eye(3))}
        for name in (f"CORD{number}{kind}" for number in "12" for kind in "RCS"):
            for row in found.get(name, []):
                # One CORD1 entry may define two systems.
                for fields in (row[:4], row[4:8]) if "1" in name else (row,):
                    self._waiting[int(integers([fields], 0, 1)[0, 0])] = (name, fields)

    def in_basic(self, system: int, local: Array) -> Array:
        """Return points of shape (points, 3) in the basic system."""
        kind, origin, axes = self._frames.get(system) or self._frame(system)
        radii, first, second = local[:, 0], np.radians(local[:, 1]), np.radians(local[:, 2])
        if kind == "C":
            local = np.column_stack([radii * np.cos(first), radii * np.sin(first), local[:, 2]])
        elif kind == "S":
            across = radii * np.sin(first)
            local = np.column_stack(
                [across * np.cos(second), across * np.sin(second), radii * np.cos(first)]
            )
        return origin + local @ axes

    def _frame(self, system: int) -> tuple[str, Array, Array]:
        if system not in self._waiting:
            raise Malformed(f"coordinate system {system} is not defined, or defined through itself")
        name, fields = self._waiting.pop(system)
        if "2" in name:
            given_in = int(integers([fields], 1, 2)[0, 0])
            a, b, c = self.in_basic(given_in, reals([fields], 2, 11).reshape(3, 3))
        else:
            rows = self._table[self.numbers.positions(integers([fields], 1, 4)[0])]
            a, b, c = (self.in_basic(int(row[1]), row[None, 2:])[0] for row in rows)
        y = np.cross(b - a, c - a)
        if not y.any():
            raise Malformed(f"the three points of coordinate system {system} are in line")
        axes = np.array([np.cross(y, b - a), y, b - a])
        self._frames[system] = (name[-1], a, axes / np.linalg.norm(axes, axis=1, keepdims=True))
        return self._frames[system]
