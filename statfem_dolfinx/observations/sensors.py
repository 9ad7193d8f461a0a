"""What one set of observations reads, as matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations import operator
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.spaces.placement import Outside, Placement, place
from statfem_dolfinx.spaces.quantity import Quantity, QuantityFunction
from statfem_dolfinx.spaces.space import Space


@dataclass(frozen=True)
class SensorSet:
    """One set's operators.

    Attributes:
        count: The number of sensors.
        matrices: By the uncertain coefficient that each acts on, or `None` for the field.
        parts: 2 if the readings are complex, else 1.
        entries: The entry of the field that each entry of a reading is, or -1 if it is no such.
        placement: Where the points are; `None` for regions.
    """

    count: int
    matrices: dict[Any, Sparse]
    parts: int
    entries: list[int]
    placement: Placement | None


class Sensors:
    """The sensors of all sets, as one observation operator H. Construction is collective.

    H has a row for each real component of each sensor, whether or not it was read. Sensors are
    numbered through the sets in turn.

    Attributes:
        sets: The operators of each set.
        layout: How the ranks share the rows.
        starts: The first row of each set, and after them the number of rows.
        sensor: The sensor of each row.
        entry: The entry of the field that each row reads, or -1 if it reads no single one.
        matrix: H.
        input_matrices: The rows' derivatives by the uncertain coefficients in their quantities.
        is_local: Whether every sensor is at a point.
        dropped: The sensors outside the mesh that were left out. Their rows are zero.
        snapped: The sensors outside the mesh that were moved onto it.
        projection: The furthest that a sensor was moved onto a surface.
    """

    def __init__(self, sets: Sequence[SensorSet]):
        self.sets = sets
        counts, widths = np.array([(x.count, len(x.entries) * x.parts) for x in sets]).T
        self.starts = np.cumsum([0, *(counts * widths)])
        self.sensor = np.repeat(np.arange(counts.sum()), np.repeat(widths, counts))
        self.entry = np.concatenate([np.tile(np.repeat(x.entries, x.parts), x.count) for x in sets])

        firsts = np.cumsum([0, *counts])
        placed = [(x.placement, n) for x, n in zip(sets, firsts, strict=False) if x.placement]
        self.is_local = len(placed) == len(sets)
        self.dropped = np.concatenate([firsts[:0], *(x.dropped + n for x, n in placed)])
        self.snapped = np.concatenate([firsts[:0], *(x.snapped + n for x, n in placed)])
        self.projection = max((x.projection for x, _ in placed), default=0.0)

        first = sets[0].matrices[None].rows
        self.layout = first if len(sets) == 1 else Layout.even(first.comm, len(self.sensor))
        keys = dict.fromkeys(key for x in sets for key in x.matrices)
        self.input_matrices = {key: self._stacked(key) for key in keys}
        self.matrix = self.input_matrices.pop(None)

    @classmethod
    def on(
        cls,
        space: Space,
        sets: Sequence[Observations],
        linearise: Callable[[QuantityFunction], Quantity],
        outside: Outside,
    ) -> "Sensors":
        """Place the sensors of some sets of observations on a space."""
        return cls([_sensor_set(data, space, linearise, outside) for data in sets])

    def _stacked(self, key: Any) -> Sparse:
        """Return the sets' matrices for one coefficient, one below the other."""
        own, terms = self.layout.indices, []
        for sensors, (start, stop) in zip(self.sets, pairwise(self.starts), strict=True):
            if (matrix := sensors.matrices.get(key)) is None:
                continue
            if matrix.rows is not self.layout:
                i = own[(own >= start) & (own < stop)]
                pick = Sparse.from_entries(i, i - start, np.ones(len(i)), self.layout, matrix.rows)
                matrix = pick @ matrix
            terms.append((1.0, matrix))
        return Sparse.sum(terms)


def _sensor_set(
    data: Observations,
    space: Space,
    linearise: Callable[[QuantityFunction], Quantity],
    outside: Outside,
) -> SensorSet:
    """Build the operators of a set of observations. Collective."""
    placement = None if data.regions else place(space.cells, data.points, outside, "sensor")
    if placement is not None and data.quantity is None:
        shape, parts = space.shape, space.parts
        raw = [(None, space, operator.values_at(space, placement))]
    else:
        quantity = linearise(data.quantity or (lambda u: u))
        quantity.require_linear()
        shape, parts = quantity.value.ufl_shape, quantity.parts
        build: Callable[..., Sparse] = (
            partial(operator.derivative_over, regions=data.regions, average=True)
            if placement is None
            else partial(operator.derivative_at, placement=placement)
        )
        raw = [
            (derivative.coefficient, derivative.space, build(derivative))
            for derivative in quantity.derivatives
        ]

    entries = list(range(int(np.prod(shape))))
    if data.component is not None or data.direction is not None:
        weights = _weights(data, shape)
        raw = [(key, on, operator.contracted(matrix, weights)) for key, on, matrix in raw]
        entries = [-1 if data.component is None else data.component]
    if data.quantity is not None:
        entries = [-1] * len(entries)
    matrices = {key: operator.real_rows(matrix, on, parts) for key, on, matrix in raw}
    return SensorSet(len(data), matrices, parts, entries, placement)


def _weights(data: Observations, shape: tuple[int, ...]) -> Array:
    """What each sensor multiplies the entries by. A direction is applied to every index."""
    size = int(np.prod(shape))
    if data.direction is None:
        if data.component not in range(size):
            raise InputError(f"component must be from 0 to {size - 1}, not {data.component!r}.")
        return np.tile(np.eye(size)[data.component], (len(data), 1))
    if set(shape) != {data.direction.shape[1]}:
        raise InputError(
            f"A direction of {data.direction.shape[1]} entries does not fit a value of shape "
            f"{shape}. It needs a vector or a square tensor of that size."
        )
    return reduce(
        lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(data), -1),
        [data.direction] * len(shape),
    )
