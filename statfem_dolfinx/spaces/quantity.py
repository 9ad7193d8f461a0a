"""A user's quantity of a field, such as a stress, to first order."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients, extract_type
from ufl.algorithms.analysis import extract_constants
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.spaces.assembly import is_complex
from statfem_dolfinx.spaces.space import Space

type QuantityFunction = Callable[[Any], Any]
"""Maps a UFL function to a UFL expression, as `ufl.grad` does."""


class ExpansionPoint(NamedTuple):
    """A function to linearise about. Its rows are computed only if they are needed."""

    space: Space
    rows: Callable[[], Array]


class Derivative(NamedTuple):
    """A derivative, as an expression of a test function on `space`.

    `coefficient` is the uncertain one that it is taken by, or `None` for the field itself.
    """

    coefficient: Any
    space: Space
    expression: ufl.core.expr.Expr


class Quantity:
    """An operator's value and derivatives at the mean of a field and its inputs. Collective.

    A stress holds the modulus as well as the strain. If that is uncertain, leaving it at its
    prior value would get both the stress and its error bars wrong.

    Attributes:
        value: The quantity as UFL.
        derivatives: Its derivatives that are not zero.
        parts: 2 if it is complex, else 1.
    """

    def __init__(
        self,
        operator: QuantityFunction,
        field: ExpansionPoint,
        inputs: Mapping[Any, ExpansionPoint],
    ):
        placeholder = ufl.Coefficient(field.space.V)
        try:
            expression = operator(placeholder) if callable(operator) else None
        except AttributeError as error:
            raise InputError(
                f"The quantity must use UFL alone, such as ufl.split: {error}"
            ) from error
        if not isinstance(expression, ufl.core.expr.Expr) or extract_arguments(expression):
            raise InputError("The quantity must map u to a UFL expression, as ufl.grad does.")
        used = (*extract_coefficients(expression), *extract_constants(expression))
        states = {placeholder: field} | {x: inputs[x] for x in inputs if any(x is y for y in used)}
        means = {x: state.space.function(state.rows(), "mean") for x, state in states.items()}
        self.value = ufl.replace(expression, means)
        self.derivatives = []
        if field.space.parts == 2:
            _require_holomorphic(expression, placeholder)
        for x, (space, _) in states.items():
            derivative = expand_derivatives(
                ufl.derivative(self.value, means[x], ufl.TestFunction(space.V))
            )
            if extract_arguments(derivative):
                self.derivatives.append(
                    Derivative(None if x is placeholder else x, space, derivative)
                )
        if not self.derivatives or self.derivatives[0].coefficient is not None:
            raise InputError(
                "The quantity does not depend on the field. Build it from its argument."
            )
        self.parts = 1 + (field.space.parts == 2 or is_complex(field.space.comm, self.value))
        self._on_test_function = ufl.replace(
            expression, {placeholder: ufl.TestFunction(field.space.V)}
        )

    def require_linear(self) -> None:
        """Refuse a quantity that is not linear in the field."""
        lowered = expand_derivatives(self._on_test_function)
        try:
            check_integrand_arity(lowered, extract_arguments(lowered))
        except ArityMismatch:
            raise InputError(
                "A sensor's quantity must be linear in the field. Subtract any known offset from "
                "the readings, or condition the field.derive(quantity), which linearises it."
            ) from None


def _require_holomorphic(expression: ufl.core.expr.Expr, field: ufl.Coefficient) -> None:
    kinds = (ufl.algebra.Abs, ufl.algebra.Conj, ufl.algebra.Real, ufl.algebra.Imag)
    nodes = (node for kind in kinds for node in extract_type(expand_derivatives(expression), kind))
    if any(x is field for node in nodes for x in extract_coefficients(node)):
        raise InputError(
            "The quantity conjugates a complex field or takes its real, imaginary or absolute "
            "value. Use ufl.dot or indices in place of ufl.inner, and take parts of the result."
        )
