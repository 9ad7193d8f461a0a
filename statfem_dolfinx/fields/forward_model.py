"""A field's values for given sources, with no linearisation."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.sources import Blocks


class ForwardModel(ABC):
    """Everything here is collective."""

    @abstractmethod
    def values(self, sources: Blocks, count: int) -> Array:
        """A block of the field for `count` columns of sources; NaN where there is no solution."""

    def readings(self, matrix: Sparse) -> Callable[[Blocks, int], Array]:
        """The same followed by a matrix."""
        return lambda sources, count: matrix @ self.values(sources, count)


class LinearModel(ForwardModel):
    """For a field that is its linear map, as a random field is."""

    def __init__(self, value: Affine):
        self._value = value

    def values(self, sources: Blocks, count: int) -> Array:
        return self._value.values(sources, count)

    def readings(self, matrix: Sparse) -> Callable[[Blocks, int], Array]:
        return self._value.then(matrix, self._value.space).values
