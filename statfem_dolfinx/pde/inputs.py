"""The declaration `uncertain={coefficient: distribution}` as random variables.

Each uncertain coefficient is `mean + map(variables)`, where the variables follow a law. The
inputs know nothing of the forms, so one declaration can serve any number of equations.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.compat import share_values
from statfem_dolfinx.covariances.base import Normal, checked_covariance
from statfem_dolfinx.covariances.random_field import independent, random_constant
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap, Term
from statfem_dolfinx.random.sources import Source
from statfem_dolfinx.spaces.assembly import as_real, is_complex
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.space import Space, joined

type Coefficient = fem.Function | fem.Constant

_RESERVED_NAMES = ("discrepancy", "prior")


def array_of(coefficient: Coefficient) -> Array:
    """Return a flat, writable view of a Constant's value or of a Function's local values."""
    is_constant = isinstance(coefficient, fem.Constant)
    return coefficient.value.reshape(-1) if is_constant else coefficient.x.array


@dataclass(frozen=True, eq=False)
class Input:
    """One uncertain coefficient.

    Attributes:
        coefficient: The user's object. It serves as a key, and its values are not read again.
        name: What its hyperparameters and error messages call it.
        value: The coefficient as a random function. A Constant is one with the same value in
            every cell.
        components: For a Constant, the source of each of its components.
    """

    coefficient: Coefficient
    name: str
    value: Affine
    components: tuple[Source, ...] = ()

    @property
    def is_constant(self) -> bool:
        """Whether the coefficient is a Constant."""
        return isinstance(self.coefficient, fem.Constant)

    @property
    def sources(self) -> list[Source]:
        """The independent random variables that the coefficient depends on."""
        return [x for x in dict.fromkeys(self.value.map.operands()) if isinstance(x, Source)]

    def entries(self, rows: Array) -> Array:
        """Convert values of the random function to those of the coefficient. Collective.

        Args:
            rows: Shape (owned rows, n).

        Returns:
            A Function's owned degrees of freedom, or all components of a Constant, in n columns.
        """
        own = self.value.uniform(rows) if self.is_constant else rows
        return joined(own, self.value.space.parts)

    def times_components(self, block: Array, rows: Layout) -> LinearMap:
        """Return the product of a block with a Constant's deviation from its mean.

        Args:
            block: Shape (owned rows, components of the Constant).
            rows: The layout of the block.
        """
        terms = (
            Term(1.0, Sparse.from_block(column[:, None], rows, source.layout), source)
            for column, source in zip(block.T, self.components, strict=True)
        )
        return LinearMap(rows, tuple(terms))


class Inputs:
    """All uncertain coefficients of a problem, in the order of their declaration.

    Attributes:
        by_coefficient: Each one's random function, keyed by the user's object.
        means: Each one's mean, shape (owned rows,).
    """

    def __init__(self, members: Iterable[Input]):
        self._members = tuple(members)
        self.by_coefficient = {x.coefficient: x.value for x in self}
        self.means = [x.value.offset for x in self]

    @classmethod
    def declared(cls, uncertain: Mapping[Any, Any], near: Space) -> "Inputs":
        """Check and discretise a declaration. Collective.

        Args:
            uncertain: A distribution for each coefficient, whose current value is its mean.
            near: The solution's space, whose mesh carries the Constants.

        Returns:
            Inputs that are independent of each other.
        """
        if not isinstance(uncertain, Mapping):
            raise InputError(
                "uncertain must be a dict, such as {f: Matern(1.0, 0.3), E: Normal(2e4)}."
            )
        given = [getattr(coefficient, "name", None) for coefficient in uncertain]
        counts = Counter([*given, *_RESERVED_NAMES])
        names = [x if x and counts[x] == 1 else f"input{i}" for i, x in enumerate(given)]
        entries = zip(uncertain.items(), names, strict=True)
        inputs = cls(_input(*entry, name, near) for entry, name in entries)
        for first, second in combinations(inputs, 2):
            if share_values(first.coefficient, second.coefficient):
                raise InputError(
                    f"{first.name} and {second.name} share one vector, so they cannot be "
                    "independent. Declare only one of them."
                )
        return inputs

    def __iter__(self) -> Iterator[Input]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    @cached_property
    def law(self) -> Law:
        """The joint distribution of all their variables. Its first use is collective."""
        return independent(x.value.map for x in self)


def _input(coefficient: Any, distribution: Any, name: str, near: Space) -> Input:
    if isinstance(coefficient, fem.Constant):
        if not isinstance(distribution, Normal):
            raise InputError(
                f"{name} is a Constant, so it needs Normal(std), not {distribution!r}. "
                "To let it vary in space, make it a Function."
            )
        value, sources = random_constant(coefficient, distribution, near, name)
        return Input(coefficient, name, value, tuple(sources))
    if not isinstance(coefficient, fem.Function):
        raise InputError(
            f"The keys of uncertain must be dolfinx Functions or Constants; {name} is a "
            f"{type(coefficient).__name__}. Wrap a number in dolfinx.fem.Constant."
        )
    V = coefficient.function_space
    if len(V.component()):
        raise InputError(
            f"{name} is a view such as g.sub(0). Declare the whole Function g, with a sigma of "
            "zero for its certain components, as in Matern([0.1, 0.0], length)."
        )
    covariance = checked_covariance(distribution, name)
    space = near if V is near.V and near.parts == 1 else Space(V, near.cells)
    deviation = covariance.discretise(space, name)
    if is_complex(space.comm, coefficient):  # only its real part is random
        real, space = space.layout, Space(V, near.cells, is_complex=True)
        identity = Sparse.diagonal_of(np.ones(real.owned), real)
        deviation = deviation.then(as_real(identity, space.layout, real))
    mean = nodal_values(coefficient, space, name)
    return Input(coefficient, name, Affine(space, mean, deviation))
