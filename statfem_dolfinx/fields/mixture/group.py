"""Some components of a mixture, which are made, used and dropped together."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.fields.spread import standard_deviation
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap, Solved, Term, added
from statfem_dolfinx.random.sources import Blocks, Variable


class Component(NamedTuple):
    """One component: each of the mixture's variables, as a function of variables with a law."""

    law: Law
    values: dict[Variable, Affine]

    @property
    def maps(self) -> dict[Variable, LinearMap]:
        """The random part of each of the mixture's variables."""
        return {variable: value.map for variable, value in self.values.items()}


class Query(NamedTuple):
    """A request for the variances of a map of the mixture's variables, which all groups get.

    Attributes:
        output: The map.
        tolerance: As for `Field.std`.
        shared: Where a group may leave results that the next one needs too.
        is_local: Whether each row of the map is local in space.
    """

    output: LinearMap
    tolerance: float
    shared: dict[Any, Any]
    is_local: bool = True


class Variances(NamedTuple):
    """Variances with a row for each owned row of a map, and the relative error of their roots."""

    values: Array
    error: float = 0.0


def substituted(output: LinearMap, maps: Mapping[Variable, LinearMap]) -> LinearMap:
    """Put a map in the place of each variable. The others count as zero. Collective."""
    total = LinearMap(output.layout)
    for weight, matrix, operand in output.terms:
        if isinstance(operand, Solved):
            load = substituted(operand.load, maps)
            terms = (Term(1.0, None, Solved(operand.factor, load)),) if load.terms else ()
            inner = LinearMap(operand.layout, terms)
        else:
            inner = maps.get(operand, LinearMap(operand.layout))
        total += weight * (inner if matrix is None else inner.then(matrix))
    return total


class Group:
    """Components that are worked out one by one. Every method is collective.

    A subclass that knows how its components are related can do them all at once.

    Args:
        components: The components.
        weights: Their weights in the whole mixture, shape (components,).
    """

    def __init__(self, components: Sequence[Component], weights: Array):
        self.components, self.weights = components, weights

    def means(self) -> Blocks:
        """Return the mean of each of the mixture's variables, with a column for each component."""
        return {
            variable: np.hstack([x.values[variable].values(x.law.mean, 1) for x in self.components])
            for variable in self.components[0].values
        }

    def covariance(self, adjoints: Blocks) -> Blocks:
        """Return the weighted sum of the components' covariances, times adjoint vectors."""
        total: Blocks = {}
        columns = next(iter(adjoints.values())).shape[1]
        for weight, (law, values) in zip(self.weights, self.components, strict=True):
            own: Blocks = {}
            for variable, block in adjoints.items():
                own = added(own, values[variable].map.adjoint(block))
            products = law.covariance(own)
            mapped = {x: value.map.forward(products, columns) for x, value in values.items()}
            total = added(total, mapped, weight)
        return total

    def draw(self, picks: Indices, stream: RandomStream) -> Blocks:
        """Return samples less their means, each from the component that `picks` gives for it."""
        draws = {x: np.empty((x.layout.owned, len(picks))) for x in self.components[0].values}
        for index in np.unique(picks).tolist():
            (law, values), columns = self.components[index], np.flatnonzero(picks == index)
            sample = law.draw(stream.some(columns))
            for variable, value in values.items():
                draws[variable][:, columns] = value.map.forward(sample, len(columns))
        return draws

    def variance(self, index: int, query: Query) -> Variances:
        """Return the variances in one component, shape (owned rows,)."""
        component = self.components[index]
        output = substituted(query.output, component.maps)
        std, error = standard_deviation(
            component.law, output, query.tolerance, is_local=query.is_local
        )
        return Variances(std**2, error)

    def variances(self, query: Query) -> Variances:
        """Return the variances in every component, shape (owned rows, components)."""
        found = [self.variance(index, query) for index in range(len(self.components))]
        return Variances(np.column_stack([x.values for x in found]), max(x.error for x in found))

    def summed_variance(self, query: Query) -> Variances:
        """Return the weighted sum of `variances`, shape (owned rows,)."""
        values, error = self.variances(query)
        return Variances(values @ self.weights, error)

    def is_quick(self, query: Query) -> bool:
        """Say whether `variances` costs little more than `variance` does."""
        return len(self.components) == 1

    def shares_most(self, query: Query) -> bool:
        """Say whether most of the work for `variances` serves the other groups too."""
        return False
