"""What the sensors read of a field, as matrices.

A sensor reads a quantity q of the field u, usually linear, that may hold uncertain coefficients θ.
To first order about a point (ū, θ̄) the readings are

    H u + Σₖ Gₖ (θₖ − θ̄ₖ),   with H = ∂q/∂u and Gₖ = ∂q/∂θₖ at that point.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import ufl

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.operator import (
    AtPoints,
    OverRegions,
    Probe,
    checked_finite,
    contracted,
    real_rows,
    values_at,
)
from statfem_dolfinx.observations.readings import MatrixObservations, Observations
from statfem_dolfinx.spaces.placement import Outside, Placement, place
from statfem_dolfinx.spaces.pointwise.evaluation import Pointwise
from statfem_dolfinx.spaces.quantity import Quantity, QuantityFunction
from statfem_dolfinx.spaces.rewriting import composed
from statfem_dolfinx.spaces.space import Space
from statfem_dolfinx.spaces.subspaces import resolved


@dataclass(frozen=True)
class SensorSet:
    """The operators of one set of observations.

    Attributes:
        count: The number of sensors.
        matrices: H under the key `None`, and each Gₖ under its uncertain coefficient.
        parts: 2 if the readings are complex, else 1.
        entries: The entry of the field that each entry of a reading is, or -1 if it is no such.
        placement: Where the points are; `None` for regions.
        shift: −Σₖ Gₖ θ̄ₖ for each row, on every rank, or `None` if there is no Gₖ.
        probe: How the sensors read an expression. It is `None` if only `matrices` is known.
        derivative: ∂q/∂u as an expression of a test function, or `None` if q is the field.
        is_linear: Whether q is linear in the field. If not, `shift` holds its intercept too.
        block_space: The space of the block that is read, if that has cells of its own.
    """

    count: int
    matrices: dict[Any, Sparse]
    parts: int
    entries: list[int]
    placement: Placement | None
    shift: Array | None = None
    probe: Probe | None = None
    derivative: ufl.core.expr.Expr | None = None
    is_linear: bool = True
    block_space: Space | None = None

    def read(self, field: Pointwise, space: Space | None) -> Sparse:
        """Return what H reads of a field that is given as an expression, as `Probe.read` does."""
        assert self.probe is not None
        if self.derivative is not None:
            field = Pointwise(composed(self.derivative, field.expression), field.cells)
        return self.probe.read(field, space)


class Sensors:
    """The sensors of all sets, as one observation operator H. Everything is collective.

    H has a row for each real component of each sensor, whether or not it was read. Sensors are
    numbered through the sets in turn.

    Attributes:
        sets: The operators of each set.
        layout: How the ranks share the rows.
        starts: The first row of each set, and after them the number of rows.
        sensor: The sensor of each row.
        entry: The entry of the field that each row reads, or -1 if it reads no single one.
        matrix: H, which acts on the field's nodal values.
        input_matrices: Each Gₖ, by its uncertain coefficient.
        shift: −Σₖ Gₖ θ̄ₖ for each row, on every rank.
        is_local: Whether every sensor is at a point.
        is_linear: Whether every sensor is linear in the field.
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
        self.is_linear = all(x.is_linear for x in sets)
        self.dropped = np.concatenate([firsts[:0], *(x.dropped + n for x, n in placed)])
        self.snapped = np.concatenate([firsts[:0], *(x.snapped + n for x, n in placed)])
        self.projection = max((x.projection for x, _ in placed), default=0.0)

        first = sets[0].matrices[None].rows
        self.layout = first if len(sets) == 1 else Layout.even(first.comm, len(self.sensor))
        keys = dict.fromkeys(key for x in sets for key in x.matrices)
        self.input_matrices = {k: self.stacked([x.matrices.get(k) for x in sets]) for k in keys}
        self.matrix = self.input_matrices.pop(None)
        sizes = zip(sets, counts * widths, strict=True)
        self.shift = np.concatenate([np.zeros(n) if x.shift is None else x.shift for x, n in sizes])

    @classmethod
    def on(
        cls,
        space: Space,
        sets: Sequence[Observations],
        linearise: Callable[[QuantityFunction], Quantity],
        outside: Outside,
        nonlinear: bool = False,
    ) -> "Sensors":
        """Place the sensors of some sets on a space. Only if allowed may they be `nonlinear`."""
        return cls([_sensor_set(data, space, linearise, outside, nonlinear) for data in sets])

    def read(self, expression: Pointwise, space: Space | None) -> Sparse:
        """Return what H reads of a field that is given as an expression, as `Probe.read` does."""
        return self.stacked([sensors.read(expression, space) for sensors in self.sets])

    def stacked(self, matrices: Sequence[Sparse | None]) -> Sparse:
        """Return a matrix for each set, where `None` is zero, one below the other."""
        own, terms = self.layout.indices, []
        for matrix, (start, stop) in zip(matrices, pairwise(self.starts), strict=True):
            if matrix is None:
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
    nonlinear: bool,
) -> SensorSet:
    """Build the operators of a set of observations. Collective."""
    if isinstance(data, MatrixObservations):
        if data.matrix.columns.size != space.layout.size:
            raise InputError("These observations are equations of another space. Use its prior.")
        return SensorSet(len(data), {None: data.matrix}, 1, [-1], None)
    asked, outer = resolved(data.quantity, space)
    space = space if outer is None else outer.space
    placement = None if data.regions else place(space.cells, data.points, outside, "sensor")
    quantity, shape, parts = None, space.shape, space.parts
    if asked is not None:
        quantity = linearise(asked)
        if not nonlinear:
            quantity.require_linear()
        shape, parts = quantity.value.ufl_shape, quantity.parts

    weights, entries = None, list(range(int(np.prod(shape))))
    if data.component is not None or data.direction is not None:
        weights = entry_weights(data, shape)
        entries = [-1 if data.component is None else data.component]
    probe: Probe = (
        OverRegions(data.regions, space.cells, parts, weights, average=True)
        if placement is None
        else AtPoints(placement, parts, weights)
    )

    if quantity is None:
        if placement is None:
            matrix = probe.read(Pointwise(ufl.TestFunction(space.V), space.cells), space)
        else:
            matrix = real_rows(contracted(values_at(space, placement), weights), space, parts)
        return SensorSet(len(data), {None: matrix}, parts, entries, placement, probe=probe)

    matrix = checked_finite(probe.read(Pointwise(quantity.derivative, space.cells), space))
    matrix = matrix if outer is None else matrix @ outer.restriction
    matrices, shift = {None: matrix}, np.zeros(matrix.rows.size)
    for key, (point, derivative) in quantity.input_derivatives.items():
        matrices[key] = checked_finite(probe.read(Pointwise(derivative, space.cells), point.space))
        shift -= matrix.rows.gather(matrices[key] @ point.rows[:, None])[:, 0]
    if not quantity.is_linear:
        column = checked_finite(probe.read(Pointwise(quantity.intercept, space.cells), None))
        shift += matrix.rows.gather(column @ np.ones((column.columns.owned, 1)))[:, 0]
    entries = [-1] * len(entries)
    return SensorSet(
        len(data),
        matrices,
        parts,
        entries,
        placement,
        shift,
        probe,
        quantity.derivative,
        quantity.is_linear,
        None if outer is None else space,
    )


def entry_weights(data: Observations, shape: tuple[int, ...]) -> Array:
    """Return what each sensor multiplies the entries by, shape (sensors, entries).

    A direction is applied to every index of a tensor.
    """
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
