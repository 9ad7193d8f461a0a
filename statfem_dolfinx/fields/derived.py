"""Fields that are made from a field: a quantity of it, or one of its parts. All is collective."""

import numpy as np
import ufl
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.observations.operator import AtNodes
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.spaces.assembly import as_real
from statfem_dolfinx.spaces.quantity import QuantityFunction
from statfem_dolfinx.spaces.space import Space, averaged
from statfem_dolfinx.spaces.views import component_of


def derived(
    field: DiscreteField, quantity: QuantityFunction, V: fem.FunctionSpace | None
) -> DiscreteField:
    """Return the field of a quantity, as `Field.derive` describes it."""
    own, (formula, parts) = field.space, field.expanded(quantity)
    shape = formula.value.expression.ufl_shape
    nodes = fem.functionspace(own.mesh, ("DG", own.degree, shape)) if V is None else V
    target = Space(nodes, own.cells, parts == 2)
    if target.mesh is not own.mesh or target.shape != shape:
        raise InputError(f"The space must be on the field's mesh and have shape {shape}.")
    probe = AtNodes(target)
    point, offset, deviation = formula.read_by(probe, allow_kinks=True)
    return field.changed(
        value=Affine(target, offset, deviation),
        linearised_at={**field.linearised_at, None: point} if field.linearised_at else {},
        formula=formula if V is None else None,
        singular=probe.singular if own.comm.allreduce(int(probe.singular.any())) else None,
    )


def part_of(field: DiscreteField, index: int) -> DiscreteField:
    """Return one part of a field on a mixed space, or one component of a vector or tensor."""
    own, element = field.space, field.space.V.ufl_element()
    if index not in range(count := len(element.sub_elements)):
        raise InputError(f"The field has {count} parts; {index!r} is none of them.")
    parts = element.sub_elements[: int(index) + 1]
    target = own.sibling(parts[-1], own.parts == 2)
    # The part's unknowns are some of the field's, so this holds for Hermite elements too.
    first = sum(ufl.FunctionSpace(own.mesh.ufl_domain(), x).value_size for x in parts[:-1])
    picks = np.empty(parts[-1].dim, dtype=int)
    for mine, theirs in zip(target.scalars, own.scalars[first:], strict=False):
        picks[mine.dofs] = theirs.dofs
    cells = slice(own.cells.count)
    i, j = target.cell_dofs(cells).reshape(-1, 1), own.cell_dofs(cells)[:, picks].reshape(-1, 1)
    matrix = as_real(averaged(i, np.ones(1), j, target.dofs, own.dofs), target.layout, own.layout)

    def picked(rows: np.ndarray) -> np.ndarray:
        return (matrix @ rows.astype(float)[:, None])[:, 0]

    component = component_of(ufl.TestFunction(own.V), [int(index)])
    return field.changed(
        value=field.value.then(matrix, target),
        linearised_at={k: picked(x) if k is None else x for k, x in field.linearised_at.items()},
        formula=field.formula and field.formula.then(component),
        singular=None if field.singular is None else picked(field.singular) > 0,
    )
