"""Dirichlet conditions as arrays, and their dependence on uncertain values."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from dolfinx import default_scalar_type, fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.assembly import as_real, as_rows
from statfem_dolfinx.spaces.space import Space


def checked_bcs(bcs: Sequence[fem.DirichletBC], V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """Conditions on V or its parts."""
    if not isinstance(bcs, Sequence) or not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
        raise InputError("bcs must be a list of conditions from dolfinx.fem.dirichletbc.")
    if not all(V._cpp_object.contains(bc.function_space) for bc in bcs):
        raise InputError(
            "A Dirichlet condition is on another function space than the forms. "
            "Build it with the forms' own space, or a V.sub(i) of it."
        )
    return list(bcs)


def dirichlet_values(
    bcs: Sequence[fem.DirichletBC],
    V: fem.FunctionSpace,
    of: fem.Function | fem.Constant | None = None,
) -> Array:
    """All values, or those that come from one coefficient, at the owned degrees of freedom."""
    index_map, width = V.dofmap.index_map, V.dofmap.index_map_bs
    values = np.zeros((index_map.size_local + index_map.num_ghosts) * width, default_scalar_type)
    for bc in bcs:
        bc.set(values, alpha=float(of is None or bc.g is of._cpp_object))
    return values[: index_map.size_local * width]


class Dirichlet:
    """Conditions on a space. Where two meet, the later one holds, as in DOLFINx.

    Attributes:
        free: One for each owned row that no condition fixes, and zero for the others.
    """

    def __init__(self, bcs: Sequence[fem.DirichletBC], space: Space):
        self._bcs, self._space = bcs, space
        free = np.ones(space.dofs.owned)
        for bc in bcs:
            dofs, owned = bc.dof_indices()
            free[dofs[:owned]] = 0.0
        self.free = np.repeat(free, space.parts)

    def uses(self, coefficient: fem.Function | fem.Constant) -> bool:
        """Whether the coefficient is the value of a condition."""
        return any(bc.g is coefficient._cpp_object for bc in self._bcs)

    def values(self, of: fem.Function | fem.Constant | None = None) -> Array:
        """The owned Dirichlet values, or those that come from one coefficient; zero elsewhere."""
        return as_rows(dirichlet_values(self._bcs, self._space.V, of), self._space)

    def constant_sensitivity(self, constant: fem.Constant) -> Array:
        """The values' derivative by each component of a Constant, as a block."""
        columns = []
        for unit in np.eye(constant.value.size):
            with holding(constant.value, unit.reshape(constant.ufl_shape)):
                columns.append(self.values(constant))
        return np.column_stack(columns)

    def function_sensitivity(self, function: fem.Function, space: Space) -> Sparse:
        """The matrix from a Function on `space` to the values. Collective."""
        # DOLFINx does not say which entry goes where, so send each entry's index through it.
        with holding(function.x.array, space.global_dofs + 1):
            origins = dirichlet_values(self._bcs, self._space.V, function).real.astype(np.int64) - 1
        dofs = self._space.dofs
        matrix = Sparse.from_broadcast(
            dofs.indices, origins, 1.0 * (origins >= 0), dofs, space.dofs
        )
        return as_real(matrix, self._space.layout, space.layout)


@contextmanager
def holding(array: np.ndarray, values: np.ndarray) -> Iterator[None]:
    """Give a user's array other values for a while."""
    original = array.copy()
    array[...] = values
    try:
        yield
    finally:
        array[...] = original
