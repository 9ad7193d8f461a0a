"""Fields that are made from a field: a quantity of it, or one of its parts. All is collective."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.observations.operator import AtNodes
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.spaces.quantity import QuantityFunction
from statfem_dolfinx.spaces.space import Space
from statfem_dolfinx.spaces.subspaces import subspace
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
    """Return one block or part of a field, or one component of a vector or tensor."""
    part, formula = subspace(field.space, index), field.formula
    matrix = part.restriction

    def picked(rows: np.ndarray) -> np.ndarray:
        return (matrix @ rows.astype(float)[:, None])[:, 0]

    if formula is not None:
        formula = formula.then(component_of(ufl.TestFunction(field.space.V), [int(index)]))
    return field.changed(
        value=replace(field.value.then(matrix, part.space), is_uniform=part.is_uniform),
        linearised_at={k: picked(x) if k is None else x for k, x in field.linearised_at.items()},
        formula=formula,
        singular=None if field.singular is None else picked(field.singular) > 0,
    )
