"""The model behind a field: its values as a function of its random variables.

A field holds only the first-order expansion of that function. Sampling evaluates the function
itself, and the Gauss-Newton method expands it again about other points.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.sources import Blocks, Source

if TYPE_CHECKING:
    from statfem_dolfinx.fields.discrete import DiscreteField


class ForwardModel(ABC):
    """A function from random variables to a field's nodal values. Every method is collective."""

    @abstractmethod
    def values(self, sources: Blocks, count: int) -> Array:
        """Evaluate the model, with no linearisation.

        Args:
            sources: The random variables, each of shape (its owned rows, count).
            count: The number of samples.

        Returns:
            Shape (owned rows, count). A column is NaN if the model has no solution there.
        """

    @abstractmethod
    def linearise(self, at: Mapping[Any, Array] | None = None) -> "DiscreteField":
        """Expand the model to first order about some values of its uncertain coefficients.

        The declared law stays as it is, so readings that led to the point are not counted twice.

        Args:
            at: The owned rows of coefficients, keyed by the user's objects. Those that are left
                out stay at their means. Rows under the key `None` are a guess at the field, from
                which a nonlinear solver starts.

        Returns:
            The prior. Its `linearised_at` holds the rows of every coefficient, and under `None`
            those of the field, so that sensors are linearised at the same point. It is empty if
            `at` is, or if the model is linear and has no coefficients.
        """

    def readings(self, matrix: Sparse) -> Callable[[Blocks, int], Array]:
        """Return a function like `values` that applies an observation operator to the result."""
        return lambda sources, count: matrix @ self.values(sources, count)


class LinearModel(ForwardModel):
    """The model of a field that is exactly linear in its variables, as a random field is."""

    def __init__(self, value: Affine):
        self._value = value

    def values(self, sources: Blocks, count: int) -> Array:
        return self._value.values(sources, count)

    def linearise(self, at: Mapping[Any, Array] | None = None) -> "DiscreteField":
        # A field refers to its model, so that module imports this one.
        from statfem_dolfinx.fields.discrete import DiscreteField

        sources = dict.fromkeys(x for x in self._value.map.operands() if isinstance(x, Source))
        return DiscreteField(self._value, Product(map(Single, sources)), {}, self)

    def readings(self, matrix: Sparse) -> Callable[[Blocks, int], Array]:
        return self._value.then(matrix, self._value.space).values
