"""`uncertain={coefficient: distribution}`, checked and discretised."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.covariances.base import Normal, checked_covariance
from statfem_dolfinx.covariances.random_field import random_constant
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap, Term
from statfem_dolfinx.random.sources import Source
from statfem_dolfinx.spaces.assembly import as_real, is_complex
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.space import Space

_RESERVED_NAMES = ("discrepancy", "prior")


@dataclass(frozen=True)
class Input:
    """An uncertain coefficient.

    Attributes:
        coefficient: The user's object.
        name: What its parameters and messages call it.
        value: It as a random function.
        components: For a Constant, the source of each component.
    """

    coefficient: fem.Function | fem.Constant
    name: str
    value: Affine
    components: tuple[Source, ...] = ()

    @property
    def sources(self) -> list[Source]:
        """Those that it is made of."""
        return [x for x in dict.fromkeys(self.value.map.operands()) if isinstance(x, Source)]

    def times_components(self, block: Array, rows: Layout) -> LinearMap:
        """For a Constant: each column of a block times the deviation of one component."""
        terms = (
            Term(1.0, Sparse.from_block(column[:, None], rows, source.layout), source)
            for column, source in zip(block.T, self.components, strict=True)
        )
        return LinearMap(rows, tuple(terms))

    def array_values(self, rows: Array) -> Array:
        """A block of `value` as columns for `take`. Collective."""
        return self.value.uniform(rows) if self.components else rows

    def take(self, column: Array) -> None:
        """Give the user's object these real values. Collective."""
        if self.components:
            self.coefficient.value[...] = column.reshape(self.coefficient.ufl_shape)
        else:
            self.coefficient.x.array[: len(column)] = column
            self.coefficient.x.scatter_forward()


def declared_inputs(uncertain: Mapping[Any, Any], near: Space) -> list[Input]:
    """The inputs of a problem whose solution is on the space `near`. Collective."""
    if not isinstance(uncertain, Mapping):
        raise InputError("uncertain must be a dict, such as {f: Matern(1.0, 0.3), E: Normal(2e4)}.")
    given = [getattr(coefficient, "name", None) for coefficient in uncertain]
    counts = Counter([*given, *_RESERVED_NAMES])
    names = [name if name and counts[name] == 1 else f"input{i}" for i, name in enumerate(given)]
    return [
        _input(*entry, name, near) for entry, name in zip(uncertain.items(), names, strict=True)
    ]


def _input(coefficient: Any, distribution: Any, name: str, near: Space) -> Input:
    if isinstance(coefficient, fem.Constant):
        if not isinstance(distribution, Normal):
            raise InputError(
                f"{name} is a Constant, so it needs Normal(std), not {distribution!r}. "
                "To let it vary in space, make it a Function."
            )
        value, sources = random_constant(coefficient, distribution, near, name)
        return Input(coefficient, name, value, tuple(sources))
    if not isinstance(coefficient, fem.Function):
        raise InputError(
            f"The keys of uncertain must be dolfinx Functions or Constants; {name} is a "
            f"{type(coefficient).__name__}. Wrap a number in dolfinx.fem.Constant."
        )
    covariance = checked_covariance(distribution, name)
    V = coefficient.function_space
    space = near if V is near.V and near.parts == 1 else Space(V, near.cells)
    deviation = covariance.discretise(space, name)
    if is_complex(space.comm, coefficient):  # only its real part is random
        real, space = space.layout, Space(V, near.cells, is_complex=True)
        identity = Sparse.diagonal_of(np.ones(real.owned), real)
        deviation = deviation.then(as_real(identity, space.layout, real))
    return Input(
        coefficient, name, Affine(space, nodal_values(coefficient, space, name), deviation)
    )
