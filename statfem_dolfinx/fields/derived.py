"""Fields that are made from a field: a quantity of it, or one of its parts. All is collective."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from statfem_dolfinx.errors import warn
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.formula import Formula
from statfem_dolfinx.fields.nonlinear.chaos import chaos_remainder, check_projection
from statfem_dolfinx.fields.nonlinear.checks import check_first_order
from statfem_dolfinx.fields.nonlinear.exact import ExactQuantity, WrittenQuantity
from statfem_dolfinx.fields.nonlinear.sampled import sampled_field
from statfem_dolfinx.observations.operator import AtNodes
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.spaces.quantity import QuantityFunction
from statfem_dolfinx.spaces.rewriting import composed
from statfem_dolfinx.spaces.subspaces import subspace
from statfem_dolfinx.spaces.views import component_of


def derived(
    field: DiscreteField,
    quantity: QuantityFunction,
    V: fem.FunctionSpace | None,
    samples: int | None = None,
) -> DiscreteField:
    """Return the field of a quantity, as `Field.derive` describes it."""
    written = WrittenQuantity(field, quantity)
    if samples is not None or field.sampled is not None:
        if written.holds_certain:
            field.warn_of_unknown_inputs()
        return sampled_field(written, samples, V)
    formula, parts = expansion(written)
    target = field.target_space(written.shape, V, parts)
    probe = AtNodes(target)
    point, offset, deviation = formula.read_by(probe, kinks="ignore" if V is None else "warn")
    return field.changed(
        value=Affine(target, offset, deviation),
        linearised_at={**field.linearised_at, None: point} if field.linearised_at else {},
        formula=formula if V is None else None,
        singular=probe.singular if target.comm.allreduce(int(probe.singular.any())) else None,
    )


def expansion(written: WrittenQuantity) -> tuple[Formula, int]:
    """Expand a quantity to first order, or in the field's chaos, and warn if that is poor.

    One that exists only on facets is always of first order, and is not checked.

    Returns:
        The quantity as a random field, and its parts: 2 if it is complex, else 1.
    """
    field = written.field
    formula, parts = field.expanded(written.quantity)
    is_linear = written.is_linear_in_field and not written.inputs
    if is_linear or not written.has_point_values or not field.law.variables:
        return formula, parts
    nodes = field.target_space(written.shape, None, parts)
    has_kinks = not written.is_linear_in_field and formula.has_kinks(AtNodes(nodes))
    if has_kinks and not field.law.has_free:
        formula, parts = field.expanded(written.quantity, beside=True)
    if (remainder := chaos_remainder(written, formula, nodes)) is not None:
        check_projection(written, formula := formula.plus(remainder))
        if field.law.depth:
            check_first_order(written, with_inputs=False)
    elif has_kinks:
        warn(
            "The quantity has no derivative in some cells, as a magnitude has none where the mean "
            "is zero. It is expanded about a point just beside the mean, which is poor there. Use "
            "derive(quantity, samples=1000), which does not expand it."
        )
    else:
        check_first_order(written, with_inputs=True)
    return formula, parts


def part_of(field: DiscreteField, index: int) -> DiscreteField:
    """Return one block or part of a field, or one component of a vector or tensor."""
    part, formula, sampled = subspace(field.space, index), field.formula, field.sampled
    matrix = part.restriction

    def picked(rows: np.ndarray) -> np.ndarray:
        return (matrix @ rows.astype(float)[:, None])[:, 0]

    def component() -> ufl.core.expr.Expr:
        return component_of(ufl.TestFunction(field.space.V), [int(index)])

    if sampled is not None:
        whole = sampled.quantity
        entry = ExactQuantity(composed(component(), whole.expression), whole.stand_ins, whole.law)
        sampled = replace(sampled, quantity=entry)
    return field.changed(
        value=replace(field.value.then(matrix, part.space), is_uniform=part.is_uniform),
        linearised_at={k: picked(x) if k is None else x for k, x in field.linearised_at.items()},
        formula=formula and formula.then(component()),
        singular=None if field.singular is None else picked(field.singular) > 0,
        sampled=sampled,
    )
