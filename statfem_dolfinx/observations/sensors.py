"""What one set of observations reads, as matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations import operator
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.spaces.placement import Outside, Placement, place
from statfem_dolfinx.spaces.quantity import Quantity, QuantityFunction
from statfem_dolfinx.spaces.space import Space


@dataclass(frozen=True)
class Sensors:
    """One set's operators.

    Attributes:
        matrices: By the uncertain coefficient that each acts on, or `None` for the field.
        parts: 2 if the readings are complex, else 1.
        entries: The entry of the field that each entry of a reading is, or -1 if it is no such.
        placement: Where the points are; `None` for regions.
    """

    matrices: dict[Any, Sparse]
    parts: int
    entries: list[int]
    placement: Placement | None


def sensors_of(
    data: Observations,
    space: Space,
    linearise: Callable[[QuantityFunction], Quantity],
    outside: Outside,
) -> Sensors:
    """Build the operators of a set of observations. Collective."""
    if data._operator is not None:
        return Sensors({None: data._operator}, 1, [-1], None)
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
    return Sensors(matrices, parts, entries, placement)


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
