"""Dirichlet conditions as arrays, and their dependence on uncertain values."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from dolfinx import default_scalar_type, fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.space import Space


class Dirichlet:
    """Conditions on a space. Where two meet, the later one holds, as in DOLFINx.

    Attributes:
        free: One for each owned row that no condition fixes, and zero for the others.
    """

    def __init__(self, bcs: Sequence[fem.DirichletBC], space: Space):
        if not isinstance(bcs, Sequence) or not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
            raise InputError("bcs must be a list of conditions from dolfinx.fem.dirichletbc.")
        if not all(space.V._cpp_object.contains(bc.function_space) for bc in bcs):
            raise InputError(
                "A Dirichlet condition is on another function space than the forms. "
                "Build it with the forms' own space, or a V.sub(i) of it."
            )
        self._bcs, self._space = tuple(bcs), space
        self.free = np.ones(space.layout.owned)
        for bc in bcs:
            rows, owned = bc.dof_indices()
            self.free[rows[:owned]] = 0.0

    def uses(self, coefficient: fem.Function | fem.Constant) -> bool:
        """Whether the coefficient is the value of a condition."""
        return any(bc.g is coefficient._cpp_object for bc in self._bcs)

    def values(self, of: fem.Function | fem.Constant | None = None) -> Array:
        """The owned Dirichlet values, or those that come from one coefficient; zero elsewhere."""
        size = len(self._space.global_nodes) * self._space.components
        values = np.zeros(size, dtype=default_scalar_type)
        for bc in self._bcs:
            bc.set(values, alpha=float(of is None or bc.g is of._cpp_object))
        return values[: self._space.layout.owned]

    def constant_sensitivity(self, constant: fem.Constant) -> Array:
        """The values' derivative by each component of a Constant, as a block."""
        columns = []
        for unit in np.eye(constant.value.size):
            with _holding(constant.value, unit.reshape(constant.ufl_shape)):
                columns.append(self.values(constant))
        return np.column_stack(columns)

    def function_sensitivity(self, function: fem.Function, space: Space) -> Sparse:
        """The matrix from a Function on `space` to the values. Collective."""
        # DOLFINx does not say which entry goes where, so send each entry's index through it.
        indices = space.global_nodes[:, None] * space.components + np.arange(space.components)
        with _holding(function.x.array, indices.ravel() + 1):
            origins = self.values(function).real.astype(np.int64) - 1
        rows, taken = self._space.layout, origins >= 0
        return Sparse.from_entries(
            rows.indices[taken], origins[taken], np.ones(taken.sum()), rows, space.layout
        )


@contextmanager
def _holding(array: np.ndarray, values: np.ndarray) -> Iterator[None]:
    original = array.copy()
    array[...] = values
    try:
        yield
    finally:
        array[...] = original
