"""The next value of one Function of the state, and its derivatives. Everything is collective.

Most schemes combine Functions of one space with numbers, such as (u − u_old) / dt. That is done on
the unknowns themselves, so it is quick and suits any element. Any other expression is interpolated.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.core.expr import Expr

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.transient.parts import derivative_by, terminals
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.pde.equation import real_or_nan
from statfem_dolfinx.pde.inputs import Coefficient, array_of
from statfem_dolfinx.runtime import Last
from statfem_dolfinx.spaces.assembly import as_real
from statfem_dolfinx.spaces.expressions import interpolated
from statfem_dolfinx.spaces.pointwise.evaluation import Pointwise
from statfem_dolfinx.spaces.space import Space
from statfem_dolfinx.spaces.views import without_views

type Derivative = float | Sparse
"""A matrix, or a number that stands for a multiple of the identity."""


class _NoCombination(Exception):
    """The expression is more than a sum of Functions times numbers."""


def next_expression(
    given: Any, key: fem.Function, solution: fem.Function, parents: Collection[Any]
) -> Expr:
    """Return an entry of `state` as an expression of a stand-in for the new solution."""
    name = f"state[{key.name}]"
    is_function = callable(given) and not isinstance(given, Expr)
    expression = given(solution) if is_function else given
    if not isinstance(expression, Expr) or extract_arguments(expression):
        raise InputError(
            f"{name} must map the new solution to a UFL expression, as lambda u: u does, not to "
            f"{expression!r:.60}."
        )
    if expression.ufl_shape != key.ufl_shape:
        raise InputError(
            f"{name} has the shape {expression.ufl_shape}, and that Function has {key.ufl_shape}."
        )
    return expand_derivatives(without_views(expression, [solution, *parents]))


class Carry:
    """The next value of a Function, from the new solution, the old state and the coefficients.

    Args:
        expression: That value.
        target: The Function's space.
        random: The space of the solution's stand-in, and of each carried or uncertain coefficient.

    Attributes:
        held: The random ones that it holds.
        certain: The others.
        dependence: For each of `held`, the coefficients on which the derivative by it depends.
    """

    def __init__(self, expression: Expr, target: Space, random: Mapping[Coefficient, Space]):
        found = sorted(terminals(expression), key=lambda x: (type(x).__name__, x.count()))
        self.held = [x for x in found if x in random]
        self.certain = [x for x in found if x not in random]
        self._expression, self._target, self._spaces = expression, target, random
        try:
            self._combination({x: np.full(1, 0.7) for x in self.certain})
            self._is_combination = all(x in self.held for x in found if isinstance(x, fem.Function))
        except _NoCombination:
            self._is_combination = False
        self.dependence = dict.fromkeys(self.held, self.certain)
        if self._is_combination:
            return
        self._copies = {x: fem.Function(random[x].V) for x in self.held}
        for x in self.certain:
            is_constant = isinstance(x, fem.Constant)
            self._copies[x] = fem.Constant(target.mesh, x.value.copy()) if is_constant else x.copy()
        self._expression = ufl.replace(expression, self._copies)
        self._derivatives = {x: derivative_by(self._expression, self._copies[x]) for x in self.held}
        self._matrices = {x: Last[Sparse]() for x in self.held}
        for key, derivative in self._derivatives.items():
            self.dependence[key] = [x for x in found if self._copies[x] in terminals(derivative)]

    def is_copy_of(self, function: fem.Function) -> bool:
        """Say whether the next value is simply this Function's."""
        return self._is_combination and self._expression is function

    def _combination(self, values: Mapping[Coefficient, Array]) -> dict[Any, float]:
        """Return the factor on each Function, and under `None` the number that is added."""

        def of(node: Expr) -> dict[Any, float]:
            if isinstance(node, fem.Function) and node.function_space == self._target.V:
                return {node: 1.0}
            if isinstance(node, fem.Constant) and node in values and node.ufl_shape == ():
                return {None: float(values[node][0])}
            if isinstance(node, ufl.classes.RealValue | ufl.classes.Zero):
                return {} if isinstance(node, ufl.classes.Zero) else {None: float(node)}
            operands = node.ufl_operands
            if isinstance(node, ufl.classes.Indexed | ufl.classes.ComponentTensor):
                if len(operands[1]) == 1 and isinstance(operands[1][0], ufl.classes.Index):
                    return of(operands[0])
            elif isinstance(node, ufl.classes.Sum):
                left, right = map(of, operands)
                return {x: left.get(x, 0.0) + right.get(x, 0.0) for x in left | right}
            elif isinstance(node, ufl.classes.Product | ufl.classes.Division | ufl.classes.Power):
                return _combined(node, *map(of, operands))
            raise _NoCombination

        with np.errstate(all="ignore"):
            factors = of(self._expression)
        if None in factors:
            raise _NoCombination
        return factors

    def evaluated(
        self,
        rows: Mapping[Coefficient, Array],
        values: Mapping[Coefficient, Array],
        version: Callable[[Collection[Any]], Any],
    ) -> tuple[Array, dict[Coefficient, Derivative]]:
        """Return the owned rows of the next value, and its derivative by each of `held`.

        Args:
            rows: The owned rows of each of `held`.
            values: The local values of each of `certain`.
            version: Gives what stays equal while some coefficients do.
        """
        if self._is_combination:
            factors: dict[Any, Any] = self._combination({x: values[x] for x in self.certain})
            zeros = np.zeros(self._target.layout.owned)
            return sum((factor * rows[x] for x, factor in factors.items()), zeros), factors
        for key, copy in self._copies.items():
            given = rows[key] if key in self._spaces else values[key]
            array_of(copy)[: len(given)] = given
            if isinstance(copy, fem.Function):
                copy.x.scatter_forward()
        matrices: dict[Coefficient, Derivative] = {}
        for key, derivative in self._derivatives.items():
            if extract_arguments(derivative):
                matrices[key] = self._matrices[key].get(
                    version(self.dependence[key]),
                    lambda d=derivative, x=key: self._matrix(d, self._spaces[x]),  # type: ignore[misc]
                )
        return self._matrix(self._expression, None).csr.toarray()[:, 0], matrices

    def _matrix(self, expression: Expr, space: Space | None) -> Sparse:
        target = self._target
        pointwise = Pointwise(expression, target.cells, "A next value of state")
        is_broken = all(x.element.discontinuous for x in target.scalars)
        matrix, _ = interpolated(pointwise, target, space, from_inside=is_broken)
        matrix.csr.data = real_or_nan(matrix.csr.data)
        return as_real(matrix, target.layout, matrix.columns if space is None else space.layout)


def _combined(node: Expr, left: dict[Any, float], right: dict[Any, float]) -> dict[Any, float]:
    """Multiply, divide or raise, where the operand that has to be a number is one."""
    if isinstance(node, ufl.classes.Product) and right.keys() != {None}:
        left, right = right, left
    if right.keys() != {None} or (isinstance(node, ufl.classes.Power) and left.keys() != {None}):
        raise _NoCombination
    kinds = {ufl.classes.Product: np.multiply, ufl.classes.Division: np.divide}
    return {x: float(kinds.get(type(node), np.power)(y, right[None])) for x, y in left.items()}
