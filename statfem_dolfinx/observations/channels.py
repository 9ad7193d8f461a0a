"""Observations placed on a mesh."""

import numpy as np

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.operator import Outside, point_operator, require_same
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.spaces.space import Space


class Channels:
    """The components of sensors that were read at least once. Construction is collective.

    Attributes:
        matrix: H, with a row for each channel.
        values: Shape (readings, channels), NaN where missing; the same on every rank.
        sensor: The sensor of each channel.
        component: The component of each channel.
        noise_index: Which of `parameters` is each value's noise, or -1 where it is given.
    """

    def __init__(self, observations: Observations, space: Space, outside: Outside):
        with failing_together(space.comm):
            if not isinstance(observations, Observations):
                raise InputError(
                    f"Expected Observations(points, values, noise), not {type(observations)}."
                )
            table = observations._table(observations.values)
            if table.shape[2] != space.components:
                raise InputError(
                    f"The readings have {table.shape[2]} component(s) and the field has "
                    f"{space.components}. Give one column for each, with NaN where not measured."
                )
        operator = point_operator(space, observations.points, outside, "sensor")
        require_same(space.comm, "The readings or their noise", table, observations._known_noise)
        self.dropped, self.snapped = operator.dropped, operator.snapped
        read = ~np.isnan(table).all(axis=0)
        read[self.dropped] = False
        if not read.any():
            raise InputError("No reading is left: all are NaN or outside the mesh.")
        self.sensor, self.component = np.nonzero(read)
        self.values = table[:, read]
        self.parameters = tuple(observations._noise_parameters)
        self.noise_index = observations._noise_index[:, read]
        self._known_noise = observations._known_noise[:, read]
        self.matrix = (
            operator.matrix if read.all() else rows_of(operator.matrix, np.flatnonzero(read))
        )
        self.layout = self.matrix.rows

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


def rows_of(matrix: Sparse, rows: np.ndarray) -> Sparse:
    """Some rows of a matrix, given alike on every rank, shared evenly. Collective."""
    share = Layout.even(matrix.rows.comm, len(rows)).mine
    return Sparse.selection(rows[share], matrix.rows) @ matrix
