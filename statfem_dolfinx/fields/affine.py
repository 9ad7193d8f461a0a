"""A random function before it is given a law."""

from dataclasses import dataclass, replace

from dolfinx import fem

from statfem_dolfinx.fields.maps import LinearMap
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.space import Space


@dataclass(frozen=True)
class Affine:
    """A function on a space: a known part plus a linear map of random variables."""

    space: Space
    offset: Array
    map: LinearMap
    function_type: type = fem.Function

    def then(self, matrix: Sparse, space: Space) -> "Affine":
        """This followed by a matrix into another space. Collective."""
        return Affine(space, (matrix @ self.offset[:, None])[:, 0], self.map.then(matrix))

    def plus(self, other: LinearMap) -> "Affine":
        """This with a further random part."""
        return replace(self, map=self.map + other)

    def function(self, values: Array, name: str) -> fem.Function:
        """Owned values as a `Function`. Collective."""
        return self.space.function(values, name, self.function_type)
