"""A UFL expression as a list of NumPy operations on scalars.

The expression is lowered to the reference cell as FFCx lowers it, and its indices are unrolled.
Each entry of an expression that is linear in a test function v is kept in the form

    e(x) = Σₖ cₖ(x) ∂ᵏv(x),

where k runs over components and reference derivatives. Only the factors cₖ are computed, so the
cost of the operations does not grow with the number of basis functions.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.traversal import unique_post_traversal

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices


class Leaf(NamedTuple):
    """One component of a UFL terminal, differentiated along some axes of the reference cell."""

    terminal: Any
    component: int
    axes: tuple[int, ...]


class Operation(NamedTuple):
    """A NumPy function of the results of earlier steps."""

    function: Callable[..., Any]
    operands: tuple[int, ...]


type _Functions = dict[type, Callable[..., Any]]
type Step = Leaf | Operation | np.number
type Factors = dict[Leaf | None, int]
"""One scalar: the step that gives the factor of each leaf of the test function.

The key `None` is the part that holds no test function, and an empty dict is zero.
"""


def _of_real_parts(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: function(*map(np.real, operands))


_COMPARISONS: _Functions = {
    classes.EQ: np.equal, classes.NE: np.not_equal,
    classes.LT: _of_real_parts(np.less), classes.LE: _of_real_parts(np.less_equal),
    classes.GT: _of_real_parts(np.greater), classes.GE: _of_real_parts(np.greater_equal),
}  # fmt: skip
_NONLINEAR: _Functions = _COMPARISONS | {
    classes.AndCondition: np.logical_and, classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not, classes.Power: np.power, classes.Abs: np.abs,
    classes.MinValue: _of_real_parts(np.minimum), classes.MaxValue: _of_real_parts(np.maximum),
    classes.Sqrt: np.sqrt, classes.Exp: np.exp, classes.Ln: np.log, classes.Erf: scipy.special.erf,
    classes.Cos: np.cos, classes.Sin: np.sin, classes.Tan: np.tan,
    classes.Cosh: np.cosh, classes.Sinh: np.sinh, classes.Tanh: np.tanh,
    classes.Acos: np.arccos, classes.Asin: np.arcsin, classes.Atan: np.arctan,
    classes.Atan2: _of_real_parts(np.arctan2),
    classes.BesselJ: scipy.special.jv, classes.BesselY: scipy.special.yv,
    classes.BesselI: scipy.special.iv, classes.BesselK: scipy.special.kv,
}  # fmt: skip
# Basis functions are real, so these act on the factors alone.
_LINEAR: _Functions = {classes.Conj: np.conj, classes.Real: np.real, classes.Imag: np.imag}


class Program:
    """The steps that evaluate an expression, each of which stands once.

    Attributes:
        steps: Numbers, leaves and operations, in an order in which they can be run.
        entries: The expression's entries, row by row.
        comparisons: The steps that compare two values.
        divisors: The steps by which something is divided.
    """

    def __init__(self, expression: ufl.core.expr.Expr, name: str):
        self.steps: list[Step] = []
        self.comparisons: set[int] = set()
        self.divisors: set[int] = set()
        self._name = name
        self._positions: dict[tuple[type, Step], int] = {}
        self._scalars: list[Factors] = []
        self._zero, self._one = self._step(np.float64(0)), self._step(np.float64(1))
        # A node is an array of positions in `_scalars`, over its shape and then its free indices.
        arrays: dict[Any, Indices] = {}
        lowered = _lowered(expression)
        for node in unique_post_traversal(lowered):
            if not isinstance(node, classes.MultiIndex | classes.Label | classes.FormArgument):
                arrays[node] = np.asarray(self._unrolled(node, arrays))
        self.entries = [self._scalars[position] for position in arrays[lowered].ravel()]

    def needed_for(self, results: Iterable[int]) -> list[int]:
        """Return the steps on which some results depend, these included, in order."""
        needed = set(results)
        for position in reversed(range(len(self.steps))):
            if position in needed and isinstance(step := self.steps[position], Operation):
                needed.update(step.operands)
        return sorted(needed)

    def run(
        self, steps: Iterable[int], leaves: Callable[[Leaf], Array], given: Mapping[int, Array]
    ) -> dict[int, Array]:
        """Return the results of some steps, of which those in `given` are not computed."""
        results = dict(given)
        # A branch that is not taken may divide by zero. Callers check what is left.
        with np.errstate(all="ignore"):
            for position in steps:
                if position in results:
                    continue
                if isinstance(step := self.steps[position], Operation):
                    results[position] = step.function(*(results[i] for i in step.operands))
                else:
                    results[position] = leaves(step) if isinstance(step, Leaf) else np.array(step)
        return results

    def _unrolled(self, node: Any, arrays: Mapping[Any, Indices]) -> Any:
        """Return the scalars of a node, given those of its operands."""
        operands, free = node.ufl_operands, node.ufl_free_indices
        if isinstance(node, classes.ConstantValue):
            return self._numbers(node)
        if isinstance(node, classes.Terminal | classes.ReferenceValue | classes.ReferenceGrad):
            return self._leaves(node)
        if isinstance(node, classes.Variable):
            return arrays[operands[0]]
        if isinstance(node, classes.ListTensor):
            return np.stack([arrays[operand] for operand in operands])
        if isinstance(node, classes.Indexed):
            tensor, indices = operands
            grid = dict(zip(free, np.indices(node.ufl_index_dimensions, sparse=True), strict=True))
            given = (
                int(i) if isinstance(i, classes.FixedIndex) else grid[i.count()] for i in indices
            )
            return arrays[tensor][*given, *(grid[i] for i in tensor.ufl_free_indices)]
        if isinstance(node, classes.ComponentTensor):
            scalar, indices = operands
            order = (*(i.count() for i in indices), *free)
            return arrays[scalar].transpose([scalar.ufl_free_indices.index(i) for i in order])
        if isinstance(node, classes.IndexSum):
            summand, (index,) = operands
            axis = len(node.ufl_shape) + summand.ufl_free_indices.index(index.count())
            terms = np.moveaxis(arrays[summand], axis, 0)
            return reduce(lambda a, b: self._each(classes.Sum, a, b), terms)
        aligned = []
        for operand in operands:  # it gets an axis of length one for each free index that it lacks
            lacking = (
                k - len(free) for k, i in enumerate(free) if i not in operand.ufl_free_indices
            )
            aligned.append(np.expand_dims(arrays[operand], tuple(lacking)))
        return self._each(type(node), *aligned)

    def _numbers(self, node: Any) -> Indices:
        if isinstance(node, classes.Zero):
            return np.full((*node.ufl_shape, *node.ufl_index_dimensions), self._scalar({}))
        indices = np.ndindex(node.ufl_shape)
        numbers = np.array([float(node[i]) if i else 1.0 * node.value() for i in indices])
        scalars = [self._scalar({None: self._step(x)} if x else {}) for x in numbers]
        return np.reshape(scalars, node.ufl_shape)

    def _leaves(self, node: Any) -> Indices:
        terminal, order = node, 0
        while terminal.ufl_operands:
            order += isinstance(terminal, classes.ReferenceGrad)
            terminal = terminal.ufl_operands[0]
        shape = node.ufl_shape
        own = shape[: len(shape) - order]
        scalars = []
        for component, *axes in np.ndindex(int(np.prod(own)), *shape[len(own) :]):
            leaf = Leaf(terminal, component, tuple(sorted(axes)))
            is_test = isinstance(terminal, classes.Argument)
            scalars.append(self._scalar({leaf: self._one} if is_test else {None: self._step(leaf)}))
        return np.reshape(scalars, shape)

    def _each(self, kind: type, *arrays: Indices) -> Indices:
        """Apply a UFL operator entry by entry."""
        together = np.broadcast(*arrays)
        scalars = [self._applied(kind, *(self._scalars[i] for i in row)) for row in together]
        return np.reshape([self._scalar(scalar) for scalar in scalars], together.shape)

    def _applied(self, kind: type, *operands: Factors) -> Factors:
        first, last, apply = operands[0], operands[-1], self._apply
        if kind is classes.Sum:
            shared = (key for key in first if key in last)
            return first | last | {key: apply(np.add, first[key], last[key]) for key in shared}
        if kind is classes.Product:
            return {a or b: self._product(first[a], last[b]) for a in first for b in last}
        if kind is classes.Division:
            self.divisors.add(divisor := last.get(None, self._zero))
            return {key: apply(np.divide, factor, divisor) for key, factor in first.items()}
        if kind is classes.Conditional:
            return {
                key: apply(np.where, first[None], *(x.get(key, self._zero) for x in operands[1:]))
                for key in operands[1] | last
            }
        if kind in _LINEAR:
            return {key: apply(_LINEAR[kind], factor) for key, factor in first.items()}
        if kind not in _NONLINEAR:
            raise InputError(
                f"{self._name} holds UFL's {kind.__name__}, which has no value at a point. "
                "Leave it out, or take an integral or an average over a region."
            )
        steps = [operand.get(None, self._zero) for operand in operands]
        result = apply(_NONLINEAR[kind], *steps)
        if kind in _COMPARISONS:
            self.comparisons.add(result)
        if kind is classes.Power and isinstance(x := self.steps[steps[1]], np.floating) and x < 0:
            self.divisors.add(steps[0])
        return {None: result}

    def _product(self, a: int, b: int) -> int:
        return b if a == self._one else a if b == self._one else self._apply(np.multiply, a, b)

    def _apply(self, function: Callable[..., Any], *operands: int) -> int:
        return self._step(Operation(function, operands))

    def _step(self, step: Step) -> int:
        position = self._positions.setdefault((type(step), step), len(self.steps))
        if position == len(self.steps):
            self.steps.append(step)
        return position

    def _scalar(self, factors: Factors) -> int:
        self._scalars.append(factors)
        return len(self._scalars) - 1


def _lowered(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the expression in terms of reference values, their derivatives and the Jacobian."""
    expression = apply_function_pullbacks(expand_derivatives(expression))
    kept = (classes.Jacobian, classes.CellCoordinate, classes.FacetNormal)
    for _ in range(2):  # differentiating brings in more geometry
        expression = apply_derivatives(apply_geometry_lowering(expression, kept))
    return expression
