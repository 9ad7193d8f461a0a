"""Small rewritings of UFL expressions whose derivatives have been expanded."""

from collections.abc import Mapping
from typing import Any

import ufl
from ufl.algorithms import extract_arguments
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction


def rebuilt(node: Any, *operands: Any) -> Any:
    """Return a node of an expression with other operands."""
    return MultiFunction.reuse_if_untouched(None, node, *operands)


def substituted(expression: ufl.core.expr.Expr, terminals: Mapping[Any, Any]) -> ufl.core.expr.Expr:
    """Replace some terminals of an expression by expressions of the same shape."""

    def visit(node: Any, *operands: Any) -> Any:
        if not operands:
            return terminals.get(node, node)
        # UFL cannot tell the shape of the gradient of what has lost its mesh, as zero has.
        if isinstance(node, ufl.classes.Grad) and not ufl.domain.extract_domains(operands[0]):
            return ufl.zero(*node.ufl_shape)
        return rebuilt(node, *operands)

    return map_expr_dag(visit, expression)


def composed(linear: ufl.core.expr.Expr, operand: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Apply an expression that is linear in a test function to another, which takes its place."""
    return substituted(linear, dict.fromkeys(extract_arguments(linear), operand))
