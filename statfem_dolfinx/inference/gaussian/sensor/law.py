"""A law given any number of batches of readings, kept flat.

The posterior is a base law plus a low-rank change along its representers; see `batches`. A further
batch lengthens the list of representers, and does not wrap this law in another. So a product with
the covariance always takes two with the base law's, however many batches there were.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.inference.gaussian.sensor.batches import History
from statfem_dolfinx.inference.gaussian.sensor.means import Means
from statfem_dolfinx.inference.gaussian.sensor.system import SensorSystem
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array, Indices, chunks, inner
from statfem_dolfinx.linalg.selected.inverse import FEW_ROWS
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.laws import Law, Product, Single
from statfem_dolfinx.random.maps import LinearMap, added, stacked
from statfem_dolfinx.random.sources import Blocks, Variable
from statfem_dolfinx.random.variances import VarianceParts
from statfem_dolfinx.runtime import Last, progress_bar

_KEPT_ENTRIES = 2**25
_MANY_SOLVES = 5
# The readings times the rows whose products take a few seconds.
_SLOW_ENTRIES = 2e7


@dataclass(frozen=True, eq=False)
class Representers:
    """The columns F = [C Gᵀ, E], in the order of the batches. Every method is collective.

    Attributes:
        base: The law with the covariance C.
        observe: G, with the rows of all batches.
        places: The column of F that each row of G gives, on every rank.
        trends: The columns of F for the coefficients of each trend.
    """

    base: Law
    observe: LinearMap
    places: Indices
    trends: dict[Variable, slice] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.places) + sum(variable.layout.size for variable in self.trends)

    def times(self, coefficients: Array) -> Blocks:
        """Return F times columns."""
        own = coefficients[self.places[self.observe.layout.mine]]
        trends = {x: coefficients[rows][x.layout.mine] for x, rows in self.trends.items()}
        return self.base.covariance(self.observe.adjoint(own)) | trends

    def read(self, values: Blocks, adjoints: Blocks, count: int) -> Array:
        """Return G times `values` and Eᵀ times `adjoints`. With values = C adjoints, that is Fᵀ."""
        seen = np.zeros((self.size, count))
        seen[self.places] = self.observe.layout.gather(self.observe.forward(values, count))
        for variable, rows in self.trends.items():
            if variable in adjoints:
                seen[rows] = variable.layout.gather(adjoints[variable])
        return seen

    def then(self, base: Law, observe: LinearMap) -> "Representers":
        """Return these with those of more readings, over a base law that may have more parts."""
        own = np.append(self.places[self.observe.layout.mine], self.size + observe.layout.indices)
        both = stacked(self.observe, observe)
        return Representers(base, both, both.layout.gather(own), self.trends)

    def with_trend(self, variable: Variable) -> "Representers":
        """Return these with those of a trend, which may have no coefficients."""
        count = variable.layout.size
        new = {variable: slice(self.size, self.size + count)} if count else {}
        return Representers(self.base, self.observe, self.places, self.trends | new)


class Projection(NamedTuple):
    """A map A of a few rows against the base law: A C Aᵀ, and A F."""

    own: Array
    cross: Array


class SensorLaw(Law):
    """A base law given the batches of a history."""

    def __init__(self, representers: Representers, history: History):
        self.representers, self.history, self._base = representers, history, representers.base
        self.variables = (*self._base.variables, *representers.trends)
        self.depth = self._base.depth + len(history.batches)
        self._last = Last[Projection]()

    @cached_property
    def _mean(self) -> Blocks:
        return added(self._base.mean, self.representers.times(self.history.mean))

    @property
    def mean(self) -> Blocks:
        return self._mean

    @property
    def error(self) -> float:
        return self._base.error

    @property
    def unconditioned(self) -> tuple[Single, ...]:
        return self._base.unconditioned

    @property
    def is_gaussian(self) -> bool:
        return self._base.is_gaussian

    def covariance(self, adjoints: Blocks) -> Blocks:
        if (block := next((adjoints[x] for x in self.variables if x in adjoints), None)) is None:
            return {}
        products = self._base.covariance(adjoints)
        seen = self.representers.read(products, adjoints, block.shape[1])
        return added(products, self.representers.times(self.history.change_of_covariance(seen)))

    def gram(self, adjoints: Blocks) -> Array:
        # Unlike `covariance`, this takes no solve with a source that has no adjoint.
        count = next(adjoints[x].shape[1] for x in self.variables if x in adjoints)
        products = self._base.covariance(adjoints)
        seen = self.representers.read(products, adjoints, count)
        own = (inner(x.layout.comm, adjoints[x], products[x]) for x in products if x in adjoints)
        return sum(own, seen.T @ self.history.change_of_covariance(seen))

    def project(self, output: LinearMap) -> Projection:
        """Return all that the moments of a map need. The next batch asks thrice, so it is kept."""
        return self._last.get(output, lambda: self._project(output))

    def _project(self, output: LinearMap) -> Projection:
        rows = output.layout
        own, cross = np.zeros((rows.size, rows.size)), np.empty((rows.size, self.history.size))
        for columns in chunks(rows.size, self.size, rows.comm):
            count, adjoints = (
                columns.stop - columns.start,
                output.adjoint(rows.unit_columns(columns)),
            )
            products = self._base.covariance(adjoints)
            cross[columns] = self.representers.read(products, adjoints, count).T
            if count < rows.size:
                own[:, columns] = rows.gather(output.forward(products, count))
                continue
            for variable in (x for x in products if x in adjoints):  # which saves a solve
                own += inner(rows.comm, adjoints[variable], products[variable])
        return Projection(own, cross)

    def sampling_error(self, output: LinearMap) -> float:
        return self._base.sampling_error(output)

    def mean_of(self, output: LinearMap) -> Array:
        return self._base.mean_of(output) + self.project(output).cross @ self.history.mean[:, 0]

    def covariance_matrix(self, output: LinearMap, other: LinearMap | None = None) -> Array:
        if other is not None:
            return super().covariance_matrix(output, other)
        own, cross = self.project(output)
        matrix = own + cross @ self.history.change_of_covariance(cross.T)
        return (matrix + matrix.T) / 2

    def variance_of_many(self, output: LinearMap) -> Array:
        return self.parts_of_many(output, math.inf).known

    def parts_of_many(self, output: LinearMap, seconds: float) -> VarianceParts:
        observe = self.representers.observe
        # A source that is left out takes solves for every reading, so the exact way gets more time.
        parts = self._base.parts_of_many(output, seconds * (1 + observe.layout.size / FEW_ROWS))
        return parts.plus(VarianceParts(self._change_of_variance(output), readings=(observe,)))

    def _change_of_variance(self, output: LinearMap) -> Array:
        """Return what the trends add to the variance of each row, less what readings explain."""

        def squares(coefficients: Array) -> Array:
            if (kept := self._kept_representers) is None:
                values = self.representers.times(coefficients)
            else:
                values = {x: block @ coefficients for x, block in kept.items()}
            return output.squares(values, coefficients.shape[1])

        change, readings = np.zeros(output.layout.owned), len(self.representers.places)
        comm, rows = output.layout.comm, self.size + output.layout.size
        with progress_bar(comm, "std: readings", readings, readings * rows > _SLOW_ENTRIES) as bar:
            for columns in chunks(readings, rows, comm):
                change -= squares(self.history.explained(columns))
                bar.update(columns.stop - columns.start)
        return change + squares(self.history.added) if self.representers.trends else change

    @cached_property
    def _kept_representers(self) -> Blocks | None:
        """F itself, if it is small and takes many solves. The fields of a posterior share it."""
        count = self.representers.size
        solves = sum(part.distribution.solves for part in self.unconditioned)
        if solves < _MANY_SOLVES or count > FEW_ROWS or count * self.size > _KEPT_ENTRIES:
            return None
        return self.representers.times(np.eye(count))

    def draw(self, stream: RandomStream) -> Blocks:
        # Matheron's rule: correct a sample of the base law by the readings that it would have
        # given.
        sample, count = self._base.draw(stream.child(0)), len(stream.samples)
        coefficients = self.history.correction(self.representers.read(sample, {}, count), stream)
        return added(sample, self.representers.times(coefficients))


def conditioned(
    model: DiscreteModel, values: Values, system: SensorSystem, means: Means, residual: Array
) -> SensorLaw:
    """Return the law of a model's shared variables given its readings. Collective."""
    parts, observe = model.prior_law.at(values).parts, model.scaled_prior_observed(values)
    if not model.discrepancy_varies:
        parts += model.discrepancy_law.at(values).parts
        observe += model.discrepancy_observed
    earlier = next((part for part in parts if isinstance(part, SensorLaw)), None)
    if earlier is None:
        history, cross = History(), np.empty((len(residual), 0))
        representers = Representers(Product(parts), observe, np.arange(len(residual)))
    else:
        # The other parts are independent of the earlier readings, so they join the base law.
        base = Product(earlier.representers.base if x is earlier else x for x in parts)
        history, representers = earlier.history, earlier.representers.then(base, observe)
        cross = model.rho_at_sensors(values)[:, None] * earlier.project(model.prior_observed).cross
    representers = representers.with_trend(model.trend.variable)
    return SensorLaw(representers, history.then(system, means, cross, residual))
