"""A user's quantity of a field, such as a stress, to first order.

A quantity q of the field u and of uncertain coefficients θ is expanded about a point (ū, θ̄):

    q(u, θ) ≈ q(ū, θ̄) + ∂q/∂u [u − ū] + Σₖ ∂q/∂θₖ [θₖ − θ̄ₖ].

A stress holds the modulus as well as the strain. If that is uncertain, leaving it at its prior
value would get both the stress and its error bars wrong.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients, extract_type
from ufl.algorithms.analysis import extract_constants
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.spaces.assembly import is_complex
from statfem_dolfinx.spaces.expressions import snapshot
from statfem_dolfinx.spaces.rewriting import composed, substituted
from statfem_dolfinx.spaces.space import Space
from statfem_dolfinx.spaces.views import without_views

type QuantityFunction = Callable[[Any], Any]
"""Maps a UFL function to a UFL expression, as `ufl.grad` does."""


class ExpansionPoint(NamedTuple):
    """An uncertain coefficient's value to linearise about, as the owned rows of its space."""

    space: Space
    rows: Array


class InputDerivative(NamedTuple):
    """A quantity's derivative by an uncertain coefficient.

    Attributes:
        point: The coefficient's value at which it was taken.
        expression: The derivative, which is linear in a test function on that point's space.
    """

    point: ExpansionPoint
    expression: ufl.core.expr.Expr


class Quantity:
    """A quantity's value and derivatives at an expansion point. Construction is collective.

    They hold copies of the user's Functions and Constants, so later changes do not reach them.

    Args:
        operator: The user's function.
        space: The field's space.
        field: The field at the expansion point, as UFL.
        inputs: The uncertain coefficients.
        point_of: Returns the expansion point of one of them. It is called only for those that
            the quantity holds.

    Attributes:
        value: The quantity at the expansion point.
        derivative: Its derivative by the field, which is linear in a test function on `space`.
        input_derivatives: Its derivatives by the uncertain coefficients, where they are not zero.
        is_affine: Whether it is linear in the field but for a term that does not hold the field.
        holds_certain: Whether it holds a Function or Constant that is not among the inputs.
        parts: 2 if it is complex, else 1.
    """

    def __init__(
        self,
        operator: QuantityFunction,
        space: Space,
        field: ufl.core.expr.Expr,
        inputs: Collection[Any],
        point_of: Callable[[Any], ExpansionPoint],
    ):
        u = ufl.Coefficient(space.V)
        expression = written_out(operator, u, inputs)
        if space.parts == 2:
            _require_holomorphic(expression, u)
        held = (*extract_coefficients(expression), *extract_constants(expression))
        points = {x: point_of(x) for x in inputs if any(x is y for y in held)}
        self.holds_certain = len(held) > len(points) + 1
        functions = {x: point.space.function(point.rows, "mean") for x, point in points.items()}
        expression = ufl.replace(snapshot(expression, kept=set(points)), functions)

        def derivative_by(function: Any) -> ufl.core.expr.Expr:
            test = ufl.TestFunction(function.ufl_function_space())
            return expand_derivatives(ufl.derivative(expression, function, test))

        if not extract_arguments(derivative := derivative_by(u)):
            raise InputError(
                "The quantity does not depend on the field. Build it from its argument."
            )
        self.is_affine = not any(x is u for x in extract_coefficients(derivative))
        self.value = substituted(expression, {u: field})
        self.derivative = substituted(derivative, {u: field})
        self.input_derivatives = {
            x: InputDerivative(points[x], derivative)
            for x, function in functions.items()
            if extract_arguments(derivative := substituted(derivative_by(function), {u: field}))
        }
        self.parts = 1 + (space.parts == 2 or is_complex(space.comm, self.value))
        self._on_test_function = ufl.replace(expression, {u: ufl.TestFunction(space.V)})
        self._field = field

    @property
    def is_linear(self) -> bool:
        """Whether it is linear in the field."""
        lowered = expand_derivatives(self._on_test_function)
        try:
            check_integrand_arity(lowered, extract_arguments(lowered))
        except ArityMismatch:
            return False
        return True

    @property
    def intercept(self) -> ufl.core.expr.Expr:
        """q(ū, θ̄) − ∂q/∂u [ū], which is zero if the quantity is linear in the field."""
        return self.value - composed(self.derivative, self._field)

    def require_linear(self) -> None:
        """Refuse a quantity that is not linear in the field, up to a term that does not hold it."""
        if not self.is_affine:
            raise InputError(
                "A sensor's quantity must be linear in the field. Call infer, which linearises "
                "it at the most probable field."
            )


def written_out(
    operator: QuantityFunction, u: ufl.Coefficient, inputs: Collection[Any]
) -> ufl.core.expr.Expr:
    """Return a quantity of a stand-in for the field, with its derivatives expanded."""
    return expand_derivatives(without_views(_applied(operator, u), inputs))


def _applied(operator: QuantityFunction, u: ufl.Coefficient) -> ufl.core.expr.Expr:
    """Return the user's quantity of a stand-in for the field."""
    try:
        expression = operator(u) if callable(operator) else None
    except AttributeError as error:
        raise InputError(f"The quantity must use UFL alone, such as ufl.split: {error}") from error
    if not isinstance(expression, ufl.core.expr.Expr) or extract_arguments(expression):
        raise InputError("The quantity must map u to a UFL expression, as ufl.grad does.")
    return expression


def _require_holomorphic(expression: ufl.core.expr.Expr, field: ufl.Coefficient) -> None:
    """Refuse a quantity of a complex field that has no complex derivative."""
    kinds = (ufl.algebra.Abs, ufl.algebra.Conj, ufl.algebra.Real, ufl.algebra.Imag)
    nodes = (node for kind in kinds for node in extract_type(expression, kind))
    if any(x is field for node in nodes for x in extract_coefficients(node)):
        raise InputError(
            "The quantity conjugates a complex field or takes its real, imaginary or absolute "
            "value. Use ufl.dot or indices in place of ufl.inner, and take parts of the result."
        )
