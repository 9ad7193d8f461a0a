"""Trends Tβ: a few functions T whose coefficients β have a flat prior, and are integrated out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Layout, inner, largest
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.channels import Channels
from statfem_dolfinx.observations.sensors import Sensors
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Variable
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.space import Space, joined, split

type Trend = str | Sequence[Any] | None


class DiscreteTrend:
    """A trend on a space. Construction is collective.

    Attributes:
        variable: The coefficients β.
        map: Tβ as a map of that variable. It has no terms if there is no trend.
    """

    def __init__(self, trend: Trend, space: Space, sensors: Sensors):
        basis, layout = _basis(trend, space), sensors.layout
        self.variable = Variable(Layout.even(space.comm, basis.shape[1]))
        self.map, self._at_sensors = LinearMap(space.layout), np.empty((layout.size, 0))
        self._relative = self._at_sensors
        if basis.shape[1]:
            matrix = Sparse.from_block(basis, space.layout, self.variable.layout)
            self.map = LinearMap.of(self.variable, matrix)
            self._at_sensors = layout.gather(sensors.matrix @ basis)
            # Relative to what each sensor could read of a function of that size, it has no units.
            reach = layout.gather(abs(sensors.matrix).csr.sum(axis=1))
            sizes = np.outer(reach, [largest(space.comm, function) for function in basis.T])
            self._relative = self._at_sensors / np.where(sizes > 0, sizes, 1.0)

    def read_by(self, channels: Channels) -> Array:
        """Return H T, shape (channels, functions), or refuse a trend that they do not determine."""
        relative, count = self._relative[channels.rows], self.variable.layout.size
        rank = int((np.linalg.svd(relative, compute_uv=False) > 1e-9).sum()) if count else 0
        if rank < count:
            raise InputError(
                f"The trend has {count} functions, but the readings determine only {rank} of them. "
                "Add sensors that are spread out, drop repeated functions, or use a smaller trend."
            )
        return self._at_sensors[channels.rows]


def _basis(trend: Trend, space: Space) -> Array:
    """Return the owned rows of the trend's functions, as columns."""
    if trend is None:
        return np.empty((space.layout.owned, 0))
    if isinstance(trend, str) and trend in ("constant", "linear", "rigid"):
        constants = space.constants()
        return (
            constants
            if trend == "constant"
            else np.hstack([constants, _linear_functions(trend, space)])
        )
    if isinstance(trend, str) or not isinstance(trend, Sequence):
        raise InputError(
            f"trend must be 'constant', 'linear', 'rigid' or a list of functions, not {trend!r}."
        )
    columns = [nodal_values(function, space, f"trend[{i}]") for i, function in enumerate(trend)]
    if space.parts == 2:  # complex coefficients
        columns += [split(1j * joined(column, 2), 2) for column in columns]
    return np.column_stack([_basis(None, space), *columns])


def _linear_functions(trend: str, space: Space) -> Array:
    # Centring saves digits far from the origin, and does not change the evidence.
    if trend == "linear":
        functions = np.hstack([x[:, None] * space.constants() for x in space.centred_points().T])
    elif space.is_displacement:
        functions = space.rotations()
    else:
        raise InputError(
            f"trend='rigid' needs a displacement with {space.cells.gdim} components, and the "
            f"field has shape {space.shape}. Use 'constant' or 'linear'."
        )
    # A flat surface or a straight bar in space has directions along which nothing varies.
    squares, directions = space.comm.bcast(np.linalg.eigh(inner(space.comm, functions, functions)))
    alive = squares > 1e-14 * squares.max(initial=0.0)
    return functions if alive.all() else functions @ directions[:, alive]
