"""Dirichlet conditions as arrays.

The prescribed values are g = g₀ + Σ Gᵢ θᵢ, where g₀ holds the certain ones and the matrix Gᵢ copies
entries of the uncertain coefficient θᵢ to the rows that it prescribes. A pair `(U, bc)` in place of
a condition prescribes the Constant U times the values of `bc`, which are then the column Gᵢ of U.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import default_scalar_type, fem
from numpy.typing import ArrayLike

from statfem_dolfinx.compat import constrains, is_view, takes_values_from
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.pde.inputs import Input, Inputs, array_of
from statfem_dolfinx.spaces.assembly import as_real, as_rows
from statfem_dolfinx.spaces.space import Space

type Condition = fem.DirichletBC | tuple[fem.Constant, fem.DirichletBC]
"""A Dirichlet condition, or a scalar amplitude and the condition whose values it multiplies."""


def plain(bcs: Sequence[Condition]) -> list[fem.DirichletBC]:
    """Return the conditions without their amplitudes, and refuse anything but a list of them."""
    if not isinstance(bcs, Sequence) or not all(map(_is_condition, bcs)):
        raise InputError(
            "bcs must be a list of conditions from dolfinx.fem.dirichletbc. To multiply one's "
            "values by a scalar Constant U, put the pair (U, bc) in its place."
        )
    return [_parts(bc)[1] for bc in bcs]


def _parts(condition: Condition) -> tuple[fem.Constant | None, fem.DirichletBC]:
    return condition if isinstance(condition, tuple) else (None, condition)


def _is_condition(given: object) -> bool:
    if not isinstance(given, tuple) or len(given) != 2:
        return isinstance(given, fem.DirichletBC)
    amplitude, bc = given
    is_scalar = isinstance(amplitude, fem.Constant) and amplitude.ufl_shape == ()
    return is_scalar and isinstance(bc, fem.DirichletBC)


def check_conditions(bcs: Sequence[Condition], V: fem.FunctionSpace) -> None:
    """Refuse anything but a list of conditions on a space or its subspaces."""
    if not all(constrains(bc, V) for bc in plain(bcs)):
        raise InputError(
            "A Dirichlet condition is on another function space than the forms. "
            "Build it with the forms' own space, or a V.sub(i) of it."
        )


def dirichlet_values(
    bcs: Sequence[Condition], V: fem.FunctionSpace, counted: Sequence[bool] | None = None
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
    for index, (amplitude, bc) in enumerate(map(_parts, bcs)):
        factor = 1.0 if amplitude is None else amplitude.value.item()
        bc.set(values, alpha=factor if counted is None or counted[index] else 0.0)
    return values[: index_map.size_local * width]


class Dirichlet:
    """A copy of the user's conditions, as a function of the inputs. Construction is collective.

    Attributes:
        free: One for each owned row that no condition prescribes, and zero for the others.
        derivatives: The matrix Gᵢ of each input that is a condition's value or amplitude.
    """

    def __init__(self, bcs: Sequence[Condition], space: Space, inputs: Inputs):
        free = np.ones(space.dofs.owned)
        for bc in plain(bcs):
            dofs, owned = bc.dof_indices()
            free[dofs[:owned]] = 0.0
        self.free, self._inputs = np.repeat(free, space.parts), inputs
        drivers = [_drivers(condition, inputs) for condition in bcs]
        used = [x for x in inputs if any(x in own for own in drivers)]
        with _zeroed(used) as places:
            self.derivatives = {
                x: _derivative(bcs, [x in own for own in drivers], space, x, places[x])
                for x in used
            }
            certain = dirichlet_values(bcs, space.V)
        self._certain = as_rows(certain, space)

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


def _drivers(condition: Condition, inputs: Inputs) -> list[Input]:
    """Return the inputs that are a condition's amplitude, or its values or a part of them."""
    amplitude, bc = _parts(condition)
    factors = [x for x in inputs if x.coefficient is amplitude]
    values = [x for x in inputs if takes_values_from(bc, x.coefficient)]
    if factors and values:
        raise InputError(
            f"The amplitude {factors[0].name} of a Dirichlet condition and its values "
            f"{values[0].name} are both uncertain. Declare only one of them."
        )
    return factors or values


@contextmanager
def _zeroed(inputs: Sequence[Input]) -> Iterator[dict[Input, Any]]:
    """Set the user's coefficients to zero for a while, and yield where each is in its array."""
    places = {
        x: x.coefficient.function_space.collapse()[1][0] if is_view(x.coefficient) else slice(None)
        for x in inputs
    }
    originals = {x: array_of(x.coefficient)[places[x]].copy() for x in inputs}
    try:
        for x in inputs:
            array_of(x.coefficient)[places[x]] = 0
        yield places
    finally:
        for x in inputs:
            array_of(x.coefficient)[places[x]] = originals[x]


def _derivative(
    bcs: Sequence[Condition], counted: Sequence[bool], space: Space, given: Input, places: Any
) -> Sparse:
    """Return the matrix from an input's rows to the values of the conditions that use it."""
    array, own = array_of(given.coefficient), given.value.space

    def values_for(entries: ArrayLike) -> Array:
        original = array.copy()
        array[:] = 0
        array[places] = entries
        values = dirichlet_values(bcs, space.V, counted)
        array[:] = original
        return values

    # DOLFINx does not say which entry goes where, so send each entry's index through it.
    # A Constant's components are read from the first cell of its random function.
    weights = values_for(1)
    products = values_for(np.arange(len(array)) if given.is_constant else own.global_dofs)
    with np.errstate(invalid="ignore"):  # what is not finite is refused with the values
        ratios = np.nan_to_num(products / np.where(weights == 0, 1, weights))
    origins = np.rint(ratios.real).astype(np.int64)
    matrix = Sparse.from_broadcast(space.dofs.indices, origins, weights, space.dofs, own.dofs)
    return as_real(matrix, space.layout, own.layout)
