"""A field that is a random combination of a user's functions.

The field is σ Σ ξ φ with independent standard normal ξ, so its covariance is σ² Σ φ φᵀ. With given
numbers the source is the short vector ξ. If a number is `Free`, the φ depend on it, so the source
is the whole field. Everything here is collective.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl

from statfem_dolfinx.covariances.arguments import PerComponent, nodal_length_range
from statfem_dolfinx.covariances.custom.hook import Hook
from statfem_dolfinx.covariances.varying import sigma_rows
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Layout, inner, largest
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.linalg.tall import Tall
from statfem_dolfinx.parameters import Parameter, Values
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Distribution, Source
from statfem_dolfinx.runtime import Last
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.space import Space, joined, split


def functions_field(
    method: Any, sigma: PerComponent, numbers: list[PerComponent], space: Space, name: str
) -> LinearMap:
    """Discretise a covariance whose `functions` is this method. See `Covariance.discretise`."""
    for argument in (sigma, *numbers):
        if not argument.is_shared:
            raise InputError(
                f"{name}.{argument.name} is a list, but each function spans all components. Give "
                "one value, and scale the functions' components yourself."
            )
    hook = Hook(method, space, {x.name: x.spread(space, name)[0] for x in numbers})
    block, own_sigma = _columns(hook, hook.typical), sigma.spread(space, name)[0]
    if hook.has_free:
        source = _FunctionsSource(hook, block, own_sigma.scale)
        field = source.size * LinearMap.of(source)
    else:
        weights = Source(Layout.even(space.comm, block.shape[1]), own_sigma.scale)
        field = LinearMap.of(weights, Tall(block, space.layout, weights.layout))
    if not own_sigma.varies:
        return field
    rows = np.sum([sigma_rows(own_sigma, space, i) for i in range(space.components)], axis=0)
    return field.then(Sparse.diagonal_of(rows, space.layout))


def _columns(hook: Hook, numbers: Sequence[float]) -> Array:
    """Interpolate the user's functions, and return them as the columns of a block."""
    functions, space = hook(numbers), hook.space
    is_list = isinstance(functions, Iterable) and not isinstance(functions, ufl.core.expr.Expr)
    columns = [
        _column(hook, function, f"Function {i} of {hook.label}")
        for i, function in enumerate(functions if is_list else ())
    ]
    if not columns:
        raise InputError(
            f"{hook.label} must return a list of at least one Function, UFL expression or "
            f"function of x, not {functions!r}."
        )
    block = np.column_stack(columns)
    # In a complex field each ξ has independent real and imaginary parts.
    return block if space.parts == 1 else np.hstack([block, split(1j * joined(block, 2), 2)])


def _column(hook: Hook, function: Any, name: str) -> Array:
    space = hook.space
    if isinstance(function, ufl.core.expr.Expr):
        if ufl.algorithms.extract_arguments(function):
            raise InputError(f"{name} holds a trial or test function. Leave that out.")
        is_written = function.ufl_operands and ufl.domain.extract_domains(function)
        return nodal_values(hook.with_constants(function) if is_written else function, space, name)

    # A scalar would be broadcast to a vector, and make all its components one random number.
    def checked(values: Any) -> Any:
        if space.shape and np.shape(values)[: len(space.shape)] != space.shape:
            raise InputError(f"{name} must have the shape of the field's values, {space.shape}.")
        return values

    given = (lambda x: checked(function(x))) if callable(function) else checked(function)
    return nodal_values(given, space, name)


class _FunctionsSource(Source):
    """The whole field, divided by the functions' largest value for typical numbers."""

    is_sparse = False

    def __init__(self, hook: Hook, typical: Array, scale: Parameter | None):
        super().__init__(hook.space.layout, scale, hook.parameters)
        self._hook, self._typical, self._last = hook, typical, Last[Distribution]()
        self.size = largest(hook.space.comm, typical) or 1.0

    def distribution(self, values: Values) -> Distribution:
        hook, numbers = self._hook, self._hook.numbers(values)

        def build() -> Distribution:
            hook.require_same(self._typical, lambda x: _columns(hook, x))
            return _SumOfFunctions(self.layout, _columns(hook, numbers) / self.size)

        return self._last.get(numbers, build)

    def length_range(self, values: Values) -> tuple[float, float]:
        return nodal_length_range(self._hook.space)


class _SumOfFunctions(Distribution):
    """A block's columns, with independent standard normal weights."""

    def __init__(self, layout: Layout, block: Array):
        self.layout, self._block = layout, block

    @property
    def root(self) -> Array:
        return self._block

    def covariance(self, adjoints: Array) -> Array:
        return self._block @ inner(self.layout.comm, self._block, adjoints)

    def draw(self, stream: RandomStream) -> Array:
        return self._block @ stream.normal(np.arange(self._block.shape[1]))

    def variance_of(self, matrix: Sparse) -> Array:
        return ((matrix @ self._block) ** 2).sum(axis=1)
