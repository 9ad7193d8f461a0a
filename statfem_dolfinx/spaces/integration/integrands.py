"""Rewritings that make an integrand of an expression whose derivatives have been expanded."""

from itertools import product
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from statfem_dolfinx.spaces.rewriting import rebuilt, substituted

_ORDERINGS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)


def for_complex_build(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the same values in the shape that UFL demands of a complex form.

    Orderings compare real parts, and the test function, whose basis is real, is conjugated once.
    """

    def visit(node: Any, *operands: Any) -> Any:
        if isinstance(node, _ORDERINGS):
            return rebuilt(node, *map(ufl.real, operands))
        if isinstance(node, classes.Conj | classes.Real | classes.Imag) and extract_arguments(node):
            z, conjugate = operands[0], _conjugated_factors(operands[0])
            if isinstance(node, classes.Conj):
                return conjugate
            return (z + conjugate) / 2 if isinstance(node, classes.Real) else (z - conjugate) / 2j
        return rebuilt(node, *operands)

    result = map_expr_dag(visit, expression)
    return ufl.conj(_conjugated_factors(result)) if extract_arguments(result) else result


def _conjugated_factors(linear: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Conjugate all of an expression but the test function in which it is linear."""

    def visit(node: Any, *operands: Any) -> Any:
        """Return the node with its factors conjugated, or `None` if it holds no test function."""
        if all(operand is None for operand in operands):
            return node if isinstance(node, classes.Argument) else None
        unchanged = classes.MultiIndex | classes.Label | classes.Condition
        return rebuilt(node, *(
            new if new is not None else old if isinstance(old, unchanged) else ufl.conj(old)
            for old, new in zip(node.ufl_operands, operands, strict=True)
        ))  # fmt: skip

    return map_expr_dag(visit, linear)


def with_conditions_at(expression: ufl.core.expr.Expr, x: Any, moved: Any) -> ufl.core.expr.Expr:
    """Return the expression with another position in place of x wherever values are compared."""

    def visit(node: Any, *operands: Any) -> Any:
        if isinstance(node, classes.LT | classes.LE | classes.GT | classes.GE):
            return substituted(node, {x: moved})
        return rebuilt(node, *operands)

    return map_expr_dag(visit, expression)


class _Restrictor(MultiFunction):
    """Restricts to one side of a facet what the user has not restricted."""

    def __init__(self, side: str):
        super().__init__()
        self._side = side

    expr = MultiFunction.reuse_if_untouched

    def restricted(self, node: Any) -> Any:
        return node

    def form_argument(self, node: Any) -> Any:
        return node(self._side)

    geometric_quantity = grad = form_argument


def over_both_sides(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the mean of an expression over the two sides, for its parts that name no side."""
    plus, minus = (map_expr_dag(_Restrictor(side), expression) for side in "+-")
    return plus if plus == minus else (plus + minus) / 2


def is_odd_in_normal(expression: ufl.core.expr.Expr) -> bool:
    """Return whether some term of an unrestricted expression changes sign with the facet normal."""

    def signs(node: Any, *operands: frozenset[int]) -> frozenset[int]:
        """Return the factors by which the node's terms change when the normal is reversed."""
        if isinstance(node, classes.FacetNormal):
            return frozenset([-1])
        if isinstance(node, classes.Zero | classes.MultiIndex | classes.Label | classes.Condition):
            return frozenset()
        if isinstance(node, classes.Product | classes.Division):
            return frozenset(a * b for a, b in product(*operands))
        is_square = isinstance(node, classes.Power) and node.ufl_operands[1] == 2
        if not operands or is_square or isinstance(node, classes.Abs):
            return frozenset([1])
        return frozenset().union(*operands)

    return -1 in map_expr_dag(signs, expression)
