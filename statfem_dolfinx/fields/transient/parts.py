"""The random functions of a time loop, and linear ways of reading them at any time.

A quantity, a sensor or a point is worked out once, on a stand-in field whose variables are the
nodal values of the parts. That gives a matrix for each part, which then serves every step.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.transient.evolution import Evolution, Setting
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.laws import Product
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Variable
from statfem_dolfinx.spaces.expressions import snapshot
from statfem_dolfinx.spaces.quantity import QuantityFunction, written_out
from statfem_dolfinx.spaces.space import Space


@dataclass(frozen=True, eq=False)
class Part:
    """A random function in time: a Function of the state or an input's mean, plus a map of sources.

    Attributes:
        space: Its space.
        key: The user's Function or Constant, or `None` if it is only the map.
        map: The map.
        rows: Its rows in the state, or `None` if it is not carried.
        is_scaled: Whether ρ multiplies what it takes from the state.
    """

    space: Space
    key: Any
    map: LinearMap
    rows: slice | None = None
    is_scaled: bool = False

    @property
    def is_uniform(self) -> bool:
        """Whether it stands for a `Constant`."""
        return isinstance(self.key, fem.Constant)

    def factors(self, rho: Array) -> Array:
        """Return the factor on each owned row, given ρ for each component."""
        ones = np.ones(self.space.layout.owned)
        return rho[self.space.row_components] if self.is_scaled else ones


def parts_of(evolution: Evolution) -> dict[Any, Part]:
    """Return the parts that a quantity may hold, by the user's objects. The solution is first."""
    carried = evolution.carried.items()
    parts = {key: Part(x.space, key, LinearMap(x.space.layout), x.rows) for key, x in carried}
    for key, given in evolution.inputs.items():
        parts.setdefault(key, Part(given.value.space, key, given.value.map))
    return parts


class StandIn:
    """A field whose value and inputs are variables of their own, one for each part."""

    def __init__(self, value: Part, inputs: Mapping[Any, Part]):
        self.parts = {None: value, **inputs}
        self._variables = {key: Variable(x.space.layout) for key, x in self.parts.items()}

    def field(self, points: Mapping[Any, Array]) -> DiscreteField:
        """Return the field, linearised at some parts' owned rows and at zero for the others."""
        zeros = {key: np.zeros(x.space.layout.owned) for key, x in self.parts.items()}
        functions: dict[Any, Any] = {
            key: Affine(x.space, zeros[key], LinearMap.of(self._variables[key]), x.is_uniform)
            for key, x in self.parts.items()
        }
        value = functions.pop(None)
        return DiscreteField(value, Product([]), functions, linearised_at=zeros | dict(points))

    def readout(self, offset: Array, output: LinearMap) -> "Readout":
        """Return what a map of that field reads, given the owned rows of its offset. Collective."""
        used = set(output.operands())
        pairs = ((x, self.parts[key]) for key, x in self._variables.items() if x in used)
        terms = [(output.matrix_for(variable), part) for variable, part in pairs]
        return Readout(output.layout, offset, terms)


class Readout:
    """A few numbers that are an offset plus a matrix times each of some parts. It is collective.

    Args:
        layout: How the ranks share the matrices' rows.
        offset: The owned rows of the offset.
        terms: The matrices and their parts.
        further: A map of sources that is added.
    """

    def __init__(
        self,
        layout: Layout,
        offset: Array,
        terms: Sequence[tuple[Sparse, Part]],
        further: LinearMap | None = None,
    ):
        self.layout, self.offset, self.terms = layout, offset, terms
        self._further = further or LinearMap(layout)

    @cached_property
    def map(self) -> LinearMap:
        """What it reads of the sources directly, and not by way of the state."""
        return sum((part.map.then(matrix) for matrix, part in self.terms), self._further)

    def of_state(self, block: Array, rho: Array | None = None) -> Array:
        """Read states, shape (owned rows, k). With `rho`, apply it to the parts that it scales."""
        total = np.zeros((self.layout.owned, block.shape[1]))
        for matrix, part in self.terms:
            if part.rows is not None:
                if rho is not None and part.is_scaled and (rho != 1).any():
                    matrix = matrix.scaled(right=part.factors(rho))
                total += matrix @ block[part.rows]
        return total

    def of_means(self, evolution: Evolution, setting: Setting) -> Array:
        """Return the offset plus what it reads of the inputs' means at a time."""
        total = self.offset
        for matrix, part in self.terms:
            if part.rows is None and part.key is not None:
                total = total + (matrix @ evolution.mean_of(part.key, setting)[:, None])[:, 0]
        return total

    def of_source(self, variable: Variable, block: Array) -> Array:
        """Read values of one source, shape (owned rows, k). The result is whole, on every rank."""
        return self.layout.gather(self.map.forward({variable: block}, block.shape[1]))


class Frozen:
    """A user's quantity with copies of its certain Functions and Constants, to be applied later.

    Args:
        quantity: The user's function.
        space: The space of its argument.
        keys: The coefficients that are random.

    Attributes:
        shape: The shape of its value.
        held: Those among them that it holds.
        holds_field: Whether it depends on its argument.
        is_affine: Whether its derivative by its argument is the same at all values of that.
        is_linear: Whether its derivatives are the same at all values of the random functions.
    """

    def __init__(self, quantity: QuantityFunction, space: Space, keys: Collection[Any]):
        self._field = u = ufl.Coefficient(space.V)
        expression = written_out(quantity, u, keys)
        found = terminals(expression)
        self.held, self.holds_field = [x for x in keys if x in found], u in found
        self._expression, self._mesh = snapshot(expression, kept=set(self.held)), space.mesh
        self.shape, random = expression.ufl_shape, {u, *self.held}
        self.is_affine = u not in terminals(derivative_by(expression, u))
        self.is_linear = not any(
            isinstance(x, fem.Constant) or random & terminals(derivative_by(expression, x))
            for x in random
        )

    def __call__(self, u: Any) -> ufl.core.expr.Expr:
        expression = ufl.replace(self._expression, {self._field: u})
        if self.holds_field or not self.held:
            return expression
        # A quantity has to depend on its field, if only with the weight zero.
        zero = np.zeros(expression.ufl_shape, dtype=default_scalar_type)
        return expression + fem.Constant(self._mesh, zero) * (u[(0,) * len(u.ufl_shape)])


def terminals(expression: Any) -> set[Any]:
    """Return the Functions and Constants in a UFL expression or form."""
    return {*extract_coefficients(expression), *extract_constants(expression)}


def derivative_by(expression: ufl.core.expr.Expr, function: Any) -> ufl.core.expr.Expr:
    """Return an expression's derivative by a function, in the direction of a test function."""
    test = ufl.TestFunction(function.ufl_function_space())
    return expand_derivatives(ufl.derivative(expression, function, test))
