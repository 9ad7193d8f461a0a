"""Factors on the standard deviations of an expansion's modes, from `scaled` and `per_mode`.

Mode i has the standard deviation √λ_i times the product of all factors. A factor is one number or
`Free` for all modes, one for each mode, or one for each mode of each component.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.parameters import Free, Parameter, Values, checked_number
from statfem_dolfinx.random.sources import Finite, Source


@dataclass(frozen=True, eq=False)
class FreeForEach:
    """A `Free` for each mode of each component, whose number only the field's space will tell."""

    terms: int
    _made: dict[int, Array] = field(default_factory=dict)

    def table(self, copies: int) -> Array:
        """Return the `Free`s for so many copies of the modes. They are the same ones each time."""
        if copies not in self._made:
            shape = (copies, self.terms) if copies > 1 else (self.terms,)
            self._made[copies] = np.array([Free() for _ in np.ndindex(shape)]).reshape(shape)
        return self._made[copies]


@dataclass(frozen=True, eq=False)
class ModeFactors:
    """All the factors that an expansion has been given.

    Attributes:
        numbers: The product of the factors that hold no `Free`, with shape (), (terms,) or
            (components, terms), or `None` if there are none.
        free: The other factors, in the order in which they were given.
    """

    numbers: Array | None = None
    free: tuple[Array | FreeForEach, ...] = ()

    def times(self, given: Any) -> "ModeFactors":
        """Return these factors and one more: a `FreeForEach`, or an array of numbers or Frees."""
        if isinstance(given, FreeForEach):
            return ModeFactors(self.numbers, (*self.free, given))
        table = np.array(given, dtype=object)
        for index in np.ndindex(table.shape):
            name = "sigma" + _subscript(index)
            table[index] = checked_number(table[index], name, zero=True)
        earlier = (x for x in (self.numbers, *self.free) if isinstance(x, np.ndarray))
        if len(rows := {len(x) for x in (*earlier, table) if x.ndim == 2}) > 1:
            raise InputError(
                f"The factors have rows for {min(rows)} and for {max(rows)} components. Give them "
                "the same number of rows, or a single row."
            )
        if any(isinstance(entry, Free) for entry in table.flat):
            return ModeFactors(self.numbers, (*self.free, table))
        numbers = table.astype(float) * (1.0 if self.numbers is None else self.numbers)
        return ModeFactors(np.asarray(numbers), self.free)

    @cached_property
    def known(self) -> Array:
        """The product of all factors, with one in the place of each `Free`."""
        product = np.ones(()) if self.numbers is None else self.numbers
        for table in (x for x in self.free if isinstance(x, np.ndarray)):
            entries = [1.0 if isinstance(entry, Free) else entry for entry in table.flat]
            product = product * np.reshape(entries, table.shape)
        return product

    def for_field(self, copies: int, owner: str) -> tuple[Array, list[Array]]:
        """Split the factors into those that go into the modes and those that are hyperparameters.

        Args:
            copies: How many components have their own copy of the modes.
            owner: The field's name.

        Returns:
            An array of numbers, and arrays of `Parameter`s. All broadcast to (copies, terms).
            Arrays with an entry for each mode come first.
        """
        tables = [x.table(copies) if isinstance(x, FreeForEach) else x for x in self.free]
        numbers = np.ones(()) if self.numbers is None else self.numbers
        for table in (numbers, *tables):
            if table.shape[:-1] not in ((), (copies,)):
                raise InputError(
                    f"{owner}.sigma has shape {table.shape}. Give one row, or one for each "
                    "component."
                )
        if not tables and self.numbers is not None:  # so that `hyperparameters` reports them
            numbers, tables = np.ones(()), [numbers.astype(object)]
        seen, named = Counter[bool](), []
        for table in tables:
            seen[is_each := table.ndim > 0] += 1
            name = f"{owner}.sigma{seen[is_each] if seen[is_each] > 1 else ''}"
            indices = np.ndindex(table.shape)
            entries = [Parameter(name + _subscript(i), table.item(i), "scale") for i in indices]
            named.append(np.array(entries).reshape(table.shape))
        return numbers, sorted(named, key=lambda table: table.ndim == 0)


def _subscript(index: tuple[int, ...]) -> str:
    return f"[{','.join(map(str, index))}]" if index else ""


def weights_source(layout: Layout, factors: list[Parameter], error: float) -> Source:
    """Return a source of independent normal numbers, whose std is the product of these factors."""
    if len(factors) > 1:
        return _ProductSource(layout, factors, error)
    return Source(layout, factors[0] if factors else None, error=error)


class _ProductSource(Source):
    """A source has one scale, so any further factors are shape parameters, with no units."""

    is_sparse = False

    def __init__(self, layout: Layout, factors: list[Parameter], error: float):
        others = tuple(Parameter(x.name, x.number, "stretch") for x in factors[1:])
        super().__init__(layout, factors[0], others)
        self._left_out = error

    def distribution(self, values: Values) -> Finite:
        std = math.prod(parameter.value(values) for parameter in self.shape)
        return _ScaledNormal(self.layout, std, self._left_out)


class _ScaledNormal(Finite):
    def __init__(self, layout: Layout, std: float, error: float):
        super().__init__(layout, error)
        self._std = std

    def root_given(self, values: Array) -> Array:
        return self._std * np.eye(self.layout.size)

    @property
    def root(self) -> Array:
        return self._std * self.layout.unit_columns(slice(None))
