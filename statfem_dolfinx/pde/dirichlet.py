"""Dirichlet conditions as arrays.

The prescribed values are g = g₀ + Σ Gᵢ θᵢ, where g₀ holds the certain ones and the matrix Gᵢ copies
entries of the uncertain coefficient θᵢ to the rows that it prescribes.
"""

from collections.abc import Sequence

import numpy as np
from dolfinx import default_scalar_type, fem

from statfem_dolfinx.compat import constrains, takes_values_from
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.pde.inputs import Input, Inputs, array_of
from statfem_dolfinx.spaces.assembly import as_real, as_rows
from statfem_dolfinx.spaces.space import Space


def check_conditions(bcs: Sequence[fem.DirichletBC], V: fem.FunctionSpace) -> None:
    """Refuse anything but a list of conditions on a space or its subspaces."""
    if not isinstance(bcs, Sequence) or not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
        raise InputError("bcs must be a list of conditions from dolfinx.fem.dirichletbc.")
    if not all(constrains(bc, V) for bc in bcs):
        raise InputError(
            "A Dirichlet condition is on another function space than the forms. "
            "Build it with the forms' own space, or a V.sub(i) of it."
        )


def dirichlet_values(
    bcs: Sequence[fem.DirichletBC], V: fem.FunctionSpace, counted: Sequence[bool] | None = None
) -> Array:
    """Return the current values of some conditions. Where two meet, the later one holds.

    Args:
        bcs: The conditions.
        V: Their space.
        counted: For each condition, whether to take its values or zeros. By default all count.

    Returns:
        Shape (owned degrees of freedom,), with zeros where nothing is prescribed.
    """
    index_map, width = V.dofmap.index_map, V.dofmap.index_map_bs
    values = np.zeros((index_map.size_local + index_map.num_ghosts) * width, default_scalar_type)
    for index, bc in enumerate(bcs):
        bc.set(values, alpha=float(counted is None or counted[index]))
    return values[: index_map.size_local * width]


class Dirichlet:
    """A copy of the user's conditions, as a function of the inputs. Construction is collective.

    Attributes:
        free: One for each owned row that no condition prescribes, and zero for the others.
        derivatives: The matrix Gᵢ of each input that is the value of a condition.
    """

    def __init__(self, bcs: Sequence[fem.DirichletBC], space: Space, inputs: Inputs):
        free = np.ones(space.dofs.owned)
        for bc in bcs:
            dofs, owned = bc.dof_indices()
            free[dofs[:owned]] = 0.0
        self.free, self._inputs = np.repeat(free, space.parts), inputs
        uses = {x: [takes_values_from(bc, x.coefficient) for bc in bcs] for x in inputs}
        self.derivatives = {
            x: _derivative(bcs, counted, space, x) for x, counted in uses.items() if any(counted)
        }
        is_certain = [not any(own[index] for own in uses.values()) for index in range(len(bcs))]
        self._certain = as_rows(dirichlet_values(bcs, space.V, is_certain), space)

    def values(self, blocks: Sequence[Array], count: int) -> Array:
        """Return the prescribed values for some values of the inputs. Collective.

        Args:
            blocks: For each input, shape (its owned rows, count).
            count: The number of columns.

        Returns:
            Shape (owned rows, count), with zeros in the free rows. It may be read-only.
        """
        total = np.broadcast_to(self._certain[:, None], (len(self._certain), count))
        for given, block in zip(self._inputs, blocks, strict=True):
            if given in self.derivatives:
                total = total + self.derivatives[given] @ block
        return total


def _derivative(
    bcs: Sequence[fem.DirichletBC], counted: Sequence[bool], space: Space, given: Input
) -> Sparse:
    """Return the matrix from an input's rows to the values of the conditions that use it."""
    # DOLFINx does not say which entry goes where, so send each entry's index through it.
    # A Constant's components are read from the first cell of its random function.
    array, own = array_of(given.coefficient), given.value.space
    original = array.copy()
    try:
        array[:] = 1 + (np.arange(len(array)) if given.is_constant else own.global_dofs)
        origins = dirichlet_values(bcs, space.V, counted).real.astype(np.int64) - 1
    finally:
        array[:] = original
    ones = 1.0 * (origins >= 0)
    matrix = Sparse.from_broadcast(space.dofs.indices, origins, ones, space.dofs, own.dofs)
    return as_real(matrix, space.layout, own.layout)
