"""The declaration `uncertain={coefficient: distribution}` as random variables.

Each uncertain coefficient is `offset + map(variables)`, where the variables follow a law. A
distribution brings new sources, which remember their origin so that priors can share them; see
`random.sharing`. A `Field` brings its own variables and law, whose mean need not be zero.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, count
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.compat import is_view, overlap
from statfem_dolfinx.covariances.base import checked_covariance
from statfem_dolfinx.covariances.constants import flattened, members, random_constants
from statfem_dolfinx.covariances.random_field import independent
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.pde.field_inputs import field_value, inherited_inputs
from statfem_dolfinx.pde.origins import mark_origin
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sharing import merged, name_stems
from statfem_dolfinx.random.sources import Source, Variable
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
    """

    coefficient: Coefficient
    name: str
    value: Affine

    @property
    def is_constant(self) -> bool:
        """Whether the coefficient is a Constant."""
        return isinstance(self.coefficient, fem.Constant)

    @property
    def components(self) -> range:
        """The indices of a Constant's components. A Function has none."""
        return range(len(self.value.space.scalars) if self.is_constant else 0)

    @property
    def variables(self) -> list[Variable]:
        """The random variables that the coefficient depends on."""
        return [x for x in dict.fromkeys(self.value.map.operands()) if isinstance(x, Variable)]

    @property
    def sources(self) -> list[Source]:
        """Those of them that are independent sources, as all are unless it is a `Field`."""
        return [x for x in self.variables if isinstance(x, Source)]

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
        """Return the product of a block with a Constant's random part. Collective.

        Args:
            block: Shape (owned rows, components of the Constant).
            rows: The layout of the block.
        """
        components = self.value.of_components()
        return components.then(Sparse.from_block(block, rows, components.layout))


class Inputs:
    """All uncertain coefficients of a problem, in the order of their declaration.

    Args:
        inputs: The coefficients.
        law: The joint law of their variables. By default these are independent sources.
        inherited: The uncertain coefficients of the `Field`s among them.

    Attributes:
        by_coefficient: Each one's random function, keyed by the user's object.
        known: Those, and the inherited ones. They are the `inputs` of a prior.
        means: Each one's mean, shape (owned rows,).
        offsets: Each one's value where the variables are zero, which a `Field`'s mean may not be.
    """

    def __init__(
        self,
        inputs: Iterable[Input],
        law: Law | None = None,
        inherited: Mapping[Any, Affine | None] | None = None,
    ):
        self._members, self._law = tuple(inputs), law
        self.by_coefficient = {x.coefficient: x.value for x in self}
        self.known = {**self.by_coefficient, **(inherited or {})}
        self.means = self.offsets = [x.value.offset for x in self]
        if law is not None and (mean := law.mean):
            self.means = [x.value.values(mean, 1)[:, 0] for x in self]

    @classmethod
    def declared(cls, uncertain: Mapping[Any, Any], near: Space, used_in: Any = None) -> "Inputs":
        """Check and discretise a declaration. Collective.

        Args:
            uncertain: For each coefficient a distribution, about its current value, or a `Field`.
            near: The solution's space, whose mesh carries the Constants.
            used_in: The problem's forms and conditions, in any nesting of lists and tuples. A
                method that leaves it out takes no `Field`s, and has new, independent sources.

        Returns:
            Inputs that are independent of each other, but for what their `Field`s share.
        """
        if not isinstance(uncertain, Mapping):
            raise InputError(
                "uncertain must be a dict, such as {f: Matern(1.0, 0.3), E: Normal(2e4)}."
            )
        near, names = near.main, iter(_names(uncertain))
        entries = [(key, x, [next(names) for _ in members(key)]) for key, x in uncertain.items()]
        fields = {own[0]: x.discrete for _, x, own in entries if isinstance(x, Field)}
        if fields and used_in is None:
            raise InputError(
                f"{next(iter(fields))} is declared with a Field, which this method does not take. "
                "Use pde_prior or monte_carlo, or declare it with a distribution."
            )
        groups = {own[0]: _inputs(key, x, own, near) for key, x, own in entries}
        inputs = cls(x for group in groups.values() for x in group)
        for first, second in combinations(inputs, 2):
            if overlap(first.coefficient, second.coefficient):
                raise InputError(
                    f"{first.name} and {second.name} share one vector, so they cannot be "
                    "independent. Declare only one of them."
                )
        if not fields:
            return inputs
        law, renaming = merged(
            {name: fields[name].law if name in fields else cls(x).law for name, x in groups.items()}
        )
        return cls(
            (replace(x, value=renaming.function(x.value)) for x in inputs),
            law.parts[0] if len(law.parts) == 1 and law.depth else law,  # a mixture stays one
            inherited_inputs(fields.values(), renaming, inputs.by_coefficient, used_in, near),
        )

    def __iter__(self) -> Iterator[Input]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    @cached_property
    def law(self) -> Law:
        """The joint distribution of all their variables. Its first use is collective."""
        return self._law or independent(x.value.map for x in self)


def _names(uncertain: Mapping[Any, Any]) -> list[str]:
    """Give each coefficient its own name, unless that is taken, and otherwise a number."""
    fields = (x for x in uncertain.values() if isinstance(x, Field))
    taken = {*_RESERVED_NAMES, *(stem for x in fields for stem in name_stems(x.discrete.law))}
    given = [getattr(coefficient, "name", None) for coefficient in flattened(uncertain)]
    counts = Counter([*given, *taken])
    numbered = (f"input{i}" for i in count() if f"input{i}" not in taken)
    return [x if x and counts[x] == 1 else other for x, other in zip(given, numbered, strict=False)]


def _inputs(key: Any, distribution: Any, names: list[str], near: Space) -> list[Input]:
    """Return the inputs of one entry, whose key is a coefficient or a tuple of Constants."""
    coefficients, name = members(key), names[0]
    if not isinstance(key, tuple):
        _check_key(key, name)
        key = key.collapse() if is_view(key) else key  # only its space and values are read
        if (value := field_value(key, distribution, name, near)) is not None:
            return [Input(coefficients[0], name, value)]
    if isinstance(key, fem.Function):
        values = [_of_function(key, distribution, name, near)]
    else:
        values = random_constants(key, distribution, near, names)
    mark_origin(coefficients, distribution, name, values)
    return [Input(*x) for x in zip(coefficients, names, values, strict=True)]


def _check_key(key: Any, name: str) -> None:
    if not isinstance(key, fem.Function | fem.Constant):
        raise InputError(
            f"The keys of uncertain must be dolfinx Functions or Constants; {name} is a "
            f"{type(key).__name__}. Wrap a number in dolfinx.fem.Constant."
        )


def _of_function(function: Any, distribution: Any, name: str, near: Space) -> Affine:
    V, covariance = function.function_space, checked_covariance(distribution, name)
    space = near if V is near.V and near.parts == 1 else Space(V, near.cells)
    deviation = covariance.discretise(space, name)
    if is_complex(space.comm, function):  # only its real part is random
        real, space = space.layout, Space(V, near.cells, is_complex=True)
        identity = Sparse.diagonal_of(np.ones(real.owned), real)
        deviation = deviation.then(as_real(identity, space.layout, real))
    return Affine(space, nodal_values(function, space, name), deviation)
