"""A random function before it is given a law."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.spaces.space import Space, joined


class UniformFunction(fem.Function):
    """A `Function` that is uniform over the mesh, and stands for a `Constant`.

    Attributes:
        value: Its value, shaped like the Constant's. For a scalar, `float(...)` gives it too.
    """

    value: Array

    def __repr__(self) -> str:
        return f"UniformFunction({self.name}, {self.value})"

    def __float__(self) -> float:
        return float(self.value)


@dataclass(frozen=True)
class Affine:
    """A function on a space: a known part plus a linear map of random variables.

    Attributes:
        space: Its space.
        offset: The owned rows of the known part.
        map: The random part.
        is_uniform: Whether it stands for a `Constant`.
    """

    space: Space
    offset: Array
    map: LinearMap
    is_uniform: bool = False

    def then(self, matrix: Sparse, space: Space) -> "Affine":
        """Return this function followed by a matrix into another space. Collective."""
        return Affine(space, (matrix @ self.offset[:, None])[:, 0], self.map.then(matrix))

    def plus(self, other: LinearMap) -> "Affine":
        """Return this function with a further random part."""
        return replace(self, map=self.map + other)

    def values(self, sources: Blocks, count: int) -> Array:
        """Return a block of its values for `count` columns of its variables. Collective."""
        return self.offset[:, None] + self.map.forward(sources, count)

    def uniform(self, rows: Array) -> Array:
        """Return one cell's rows on every rank, if it stands for a `Constant`. Collective."""
        return max(self.space.comm.allgather(rows[: self.space.components]), key=len)

    def of_components(self) -> LinearMap:
        """Return the map to the real part of each component, if it is a `Constant`. Collective."""
        space = self.space
        first_cell = Layout.even(space.comm, len(space.scalars)).indices * space.parts
        return self.map.then(Sparse.selection(first_cell, space.layout))

    def function(self, values: Array, name: str) -> fem.Function:
        """Return owned rows on its space as a `Function`. Collective."""
        space = self.space
        if not self.is_uniform:
            return space.function(values, name)
        function = space.function(values, name, UniformFunction)
        function.value = np.reshape(joined(self.uniform(values), space.parts), space.shape)
        return function
