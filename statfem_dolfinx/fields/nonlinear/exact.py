"""A quantity of a field and of its inputs, with no linearisation."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.algorithms.analysis import extract_constants

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.formula import Formula
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.operator import AtNodes
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.spaces.expressions import snapshot
from statfem_dolfinx.spaces.pointwise.evaluation import Pointwise
from statfem_dolfinx.spaces.pointwise.quadrature import fitted_element
from statfem_dolfinx.spaces.pointwise.samples import ForSamples, Tables
from statfem_dolfinx.spaces.quantity import QuantityFunction, written_out
from statfem_dolfinx.spaces.rewriting import composed, substituted
from statfem_dolfinx.spaces.space import joined, unrolled

if TYPE_CHECKING:
    from statfem_dolfinx.fields.discrete import DiscreteField


class StandIn(NamedTuple):
    """A `Function` that stands in an expression for a random function.

    Attributes:
        function: That `Function`, whose own values mean nothing.
        value: The random function.
        is_input: Whether the quantity holds it as an uncertain coefficient, not through the field.
    """

    function: fem.Function
    value: Affine
    is_input: bool

    @classmethod
    def of(cls, value: Affine, is_input: bool) -> "StandIn":
        """Return a new stand-in. That of a quadrature function is its fit. Collective."""
        space = value.space
        if space.V.ufl_element().is_quadrature:
            fits = space.sibling(fitted_element(space.V), space.parts == 2)
            identity = Pointwise(ufl.TestFunction(space.V), space.cells)
            value = value.then(AtNodes(fits).read(identity, space), fits)
        return cls(fem.Function(value.space.V), value, is_input)


class WrittenQuantity:
    """The user's quantity as UFL, with what it holds. Construction is collective.

    Attributes:
        field: The field that it is a quantity of.
        quantity: The user's function.
        shape: The shape of its value.
        inputs: The uncertain coefficients that it holds.
        holds_certain: Whether it holds any other Function or Constant.
    """

    def __init__(self, field: "DiscreteField", quantity: QuantityFunction):
        self.field, self.quantity, self._u = field, quantity, ufl.Coefficient(field.space.V)
        self._expression = written_out(quantity, self._u, field.inputs)
        self.shape, held = self._expression.ufl_shape, _held(self._expression)
        if self._u not in held:
            raise InputError(
                "The quantity does not depend on the field. Build it from its argument."
            )
        self.inputs = [x for x in field.inputs if x in held]
        self.holds_certain = len(held) > len(self.inputs) + 1

    @cached_property
    def is_linear_in_field(self) -> bool:
        """Whether it is linear in the field, but for an offset, when the inputs are held fixed."""
        test = ufl.TestFunction(self.field.space.V)
        derivative = expand_derivatives(ufl.derivative(self._expression, self._u, test))
        conditions = extract_type(self._expression, ufl.classes.Condition)
        return not any(self._u in _held(x) for x in (derivative, *conditions))

    @property
    def has_point_values(self) -> bool:
        """Whether it has values inside cells, and not only on facets as a traction has."""
        kinds = (ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted)
        return not any(extract_type(self._expression, kind) for kind in kinds)

    def exact(self) -> "ExactQuantity":
        """Return it with stand-ins for all that is random, and copies of all else. Collective."""
        field = self.field
        if field.sampled is not None and not field.sampled.is_interpolated:
            inner = field.sampled.quantity
            own, stand_ins, law = inner.expression, [*inner.stand_ins], inner.law
        elif field.formula is None:
            stand_ins, law = [StandIn.of(field.value, False)], field.law
            own = stand_ins[0].function
        else:
            (own, stand_ins), law = stood_in(field.formula), field.law
        new = {key: StandIn.of(field.input(key), True) for key in self.inputs}
        expression = snapshot(self._expression, kept=set(new))
        expression = ufl.replace(expression, {key: x.function for key, x in new.items()})
        expression = substituted(expression, {self._u: own})
        return ExactQuantity(expression, (*stand_ins, *new.values()), law)


def stood_in(formula: Formula) -> tuple[ufl.core.expr.Expr, list[StandIn]]:
    """Return a formula as one expression, with a stand-in for each deviation. Collective."""
    expression, stand_ins = formula.value.expression, []
    for derivative, deviation in formula.terms:
        stand_ins.append(StandIn.of(deviation, False))
        expression += composed(derivative.expression, stand_ins[-1].function)
    return expression, stand_ins


def _held(expression: Any) -> set[Any]:
    return {*extract_coefficients(expression), *extract_constants(expression)}


class ExactQuantity:
    """An expression of random functions. Every method is collective.

    Attributes:
        expression: The expression.
        stand_ins: The random functions.
        law: The law of their variables.
        pointwise: The expression, for evaluation at points.
    """

    def __init__(self, expression: ufl.core.expr.Expr, stand_ins: Sequence[StandIn], law: Law):
        self.expression, self.stand_ins, self.law = expression, stand_ins, law
        self.pointwise = ForSamples(expression, stand_ins[0].value.space.cells)

    @cached_property
    def _means(self) -> list[Array]:
        return [x.value.values(self.law.mean, 1) for x in self.stand_ins]

    def deviations(self, variables: Blocks, count: int) -> list[Array]:
        """Return how far each random function is from its mean, when the variables are this far."""
        maps: dict[LinearMap, None] = dict.fromkeys(x.value.map for x in self.stand_ins)
        found = {x: x.forward(variables, count) for x in maps}
        return [found[x.value.map] for x in self.stand_ins]

    def tables(self, deviations: Sequence[Array]) -> Tables:
        """Return the stand-ins' values, given their deviations in shape (owned rows, samples)."""
        tables = {}
        for (function, value, _), mean, block in zip(
            self.stand_ins, self._means, deviations, strict=True
        ):
            space = value.space
            rows = space.layout.fetch(mean + block, unrolled(space.global_dofs, space.parts))
            tables[function] = np.ascontiguousarray(joined(rows, space.parts))
        return tables
