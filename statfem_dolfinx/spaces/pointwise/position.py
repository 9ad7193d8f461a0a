"""Numbers and Python functions of x, evaluated at points. Nothing here communicates."""

from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.elements import tabulated
from statfem_dolfinx.spaces.pointwise.evaluation import INSIDE, Tabulation

# A function jumps at a point if its last step there is this many times the step before.
_JUMP = 100.0


class OfPosition:
    """A number, a value or a function of x, which is evaluated as a `Pointwise` is.

    Args:
        source: What the user gave. A function takes x of shape (3, n).
        shape: The shape of a value.
        cells: The mesh.
        name: What messages call it.
    """

    def __init__(self, source: Any, shape: tuple[int, ...], cells: Cells, name: str):
        self._source, self._shape, self._cells = source, shape, cells
        self.name, self.size = name, int(np.prod(shape))

    def values(self, points: Array) -> Array:
        """Return the values at points of shape (n, 3), in shape (n, entries)."""
        shape, is_function = self._shape, callable(self._source)
        given = self._source(points.T) if is_function else self._source
        try:
            given = np.asarray(given, dtype=complex if np.iscomplexobj(given) else float)
            given = given if is_function else np.broadcast_to(given, shape)[..., None]
            return np.broadcast_to(given, (*shape, len(points))).reshape(self.size, len(points)).T
        except (TypeError, ValueError):
            raise InputError(
                f"{self.name} must be a number, a value of shape {shape}, a Function, a UFL "
                f"expression, or a function that maps x of shape (3, n) to {(*shape, 'n')}."
            ) from None

    def limits(self, points: Array, centres: Array) -> Array:
        """Return `values`, but at a jump the limit from the side of each point's cell's centre."""
        if not callable(self._source):
            return self.values(points)
        there, near, far = (
            np.array(self.values(points + k * INSIDE * (centres - points))) for k in range(3)
        )
        with np.errstate(invalid="ignore"):
            step = np.abs(far - near) + 1e-12 * np.abs(near)
            jumps = np.isfinite(there) & (np.abs(there - near) > _JUMP * step)
            return np.where(jumps, 2 * near - far, there)

    def at(self, which: Indices, reference: Array, *, from_inside: bool) -> Tabulation:
        """Do what `Pointwise.at` does, at reference points that all cells share."""
        cells = self._cells
        weights = tabulated(cells.shape_functions, 0, reference[0])[0, :, :, 0]
        points = (weights @ cells.x[cells.nodes[which]]).reshape(-1, 3)
        centres = np.repeat(cells.balls[0][which], len(weights), axis=0)
        values = self.limits(points, centres) if from_inside else self.values(points)
        shape = (len(which), len(weights))
        return Tabulation(values.reshape(*shape, self.size, 1), np.zeros(shape, bool))
