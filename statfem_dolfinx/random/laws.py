"""Laws: joint distributions of sources.

A law with the covariance C is known by its products. For a map A, the variance of a row a is aᵀ C
a, where the *adjoint vector* a = Aᵀ e comes from `LinearMap.adjoint`. No law ever forms C.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property, reduce

import numpy as np

from statfem_dolfinx.errors import TooLarge
from statfem_dolfinx.linalg.layout import Array, chunks, inner, summed
from statfem_dolfinx.linalg.selected.inverse import FEW_ROWS
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.parameters import Free, Parameter, Values
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks, Distribution, Source, Variable
from statfem_dolfinx.random.variances import VarianceParts, block_seconds, source_variance
from statfem_dolfinx.runtime import Last

_MOST_SOLVES = 20_000


class Law(ABC):
    """The joint distribution of some variables. Every method is collective.

    Attributes:
        variables: The variables that it describes.
        depth: How many batches of readings it has been conditioned on.
    """

    variables: tuple[Variable, ...]
    depth = 0

    @property
    def mean(self) -> Blocks:
        """The mean, as one column for each variable whose mean is not zero."""
        return {}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The hyperparameters that `at` can set."""
        return ()

    @property
    def has_free(self) -> bool:
        """Whether any of its hyperparameters is free."""
        return any(isinstance(parameter.number, Free) for parameter in self.parameters)

    def at(self, values: Values) -> "Law":
        """Return the law with its free hyperparameters set to these values."""
        return self

    @property
    @abstractmethod
    def error(self) -> float:
        """The largest relative error of a source's covariance, beyond that of the mesh."""

    @abstractmethod
    def covariance(self, adjoints: Blocks) -> Blocks:
        """Return C times adjoint vectors. Those on variables of other laws are ignored."""

    @abstractmethod
    def draw(self, stream: RandomStream) -> Blocks:
        """Return joint deviations from the mean, one column for each of the stream's samples."""

    @abstractmethod
    def variance_of_many(self, output: LinearMap) -> Array:
        """Return what `variance` does, at a cost that hardly grows with the number of rows."""

    def variance(self, output: LinearMap) -> Array:
        """Return the variance of each owned row of a map. Round-off may make one negative."""
        return self.variance_parts(output, math.inf).known

    def variance_parts(self, output: LinearMap, seconds: float) -> VarianceParts:
        """Return as much of `variance` as is cheap to find exactly.

        A source is left out if it would take over `seconds`, or too much memory. With no limit on
        the time, none is left out and `TooLarge` is raised instead.
        """
        if min(output.layout.size, _entries(self._inputs(output))) > FEW_ROWS:
            return self.parts_of_many(output, seconds)
        return VarianceParts(self._variance_of_few(output))

    def parts_of_many(self, output: LinearMap, seconds: float) -> VarianceParts:
        """Return what `variance_parts` does, in the way of `variance_of_many`."""
        return VarianceParts(self.variance_of_many(output))

    def _inputs(self, output: LinearMap) -> list[Variable]:
        used = set(output.operands())
        return [variable for variable in self.variables if variable in used]

    def _variance_of_few(self, output: LinearMap) -> Array:
        """Take one product with C for each row, or for each input if those are fewer."""
        if output.layout.size <= _entries(self._inputs(output)):
            return self.variance_by_rows(output)
        return self.variance_by_inputs(output)

    def variance_by_inputs(self, output: LinearMap) -> Array:
        """Return what `variance` does, by one product with C for each entry of the inputs."""
        variance = np.zeros(output.layout.owned)
        for variable in self._inputs(output):
            layout = variable.layout
            for columns in chunks(layout.size, self.size + output.layout.size, layout.comm):
                units, width = (
                    {variable: layout.unit_columns(columns)},
                    columns.stop - columns.start,
                )
                products = output.forward(self.covariance(units), width)
                variance += np.einsum("ij,ij->i", output.forward(units, width), products)
        return variance

    def variance_by_rows(self, output: LinearMap) -> Array:
        """Return what `variance` does, by one product with C for each row."""
        rows = output.layout
        diagonal = np.zeros(rows.size)
        for columns in chunks(rows.size, self.size, rows.comm):
            adjoints = output.adjoint(rows.unit_columns(columns))
            for variable, block in self.covariance(adjoints).items():
                if variable in adjoints:
                    diagonal[columns] += np.einsum("ij,ij->j", adjoints[variable], block)
        return summed(rows.comm, diagonal)[rows.mine]

    def gram(self, adjoints: Blocks) -> Array:
        """Return aᵀ C a on every rank, for adjoint vectors a of which some are on this law."""
        products = self.covariance(adjoints)
        return np.sum(
            [inner(x.layout.comm, adjoints[x], products[x]) for x in adjoints if x in products],
            axis=0,
        )

    def covariance_matrix(self, output: LinearMap, other: LinearMap | None = None) -> Array:
        """Return the covariance of another map's rows, or its own, with a map's, on every rank."""
        rows, left = output.layout, output if other is None else other
        matrix = np.empty((left.layout.size, rows.size))
        for columns in chunks(rows.size, self.size, rows.comm):
            products = self.covariance(output.adjoint(rows.unit_columns(columns)))
            matrix[:, columns] = left.layout.gather(
                left.forward(products, columns.stop - columns.start)
            )
        return (matrix + matrix.T) / 2 if other is None else matrix

    @property
    def size(self) -> int:
        """The number of entries in all its variables."""
        return _entries(self.variables)

    @property
    def unconditioned(self) -> tuple["Single", ...]:
        """The laws of its sources as they were before any readings."""
        return ()

    @property
    def is_gaussian(self) -> bool:
        """Whether the variables are jointly Gaussian."""
        return all(part.distribution.is_gaussian for part in self.unconditioned)

    @property
    def renewed(self) -> tuple["Renewed", ...]:
        """Its independent parts that every reading draws anew."""
        return ()

    def sampling_error(self, output: LinearMap) -> float:
        """Return the relative standard error of a map's standard deviations, if samples gave C."""
        return 0.0

    def mean_of(self, output: LinearMap) -> Array:
        """Return the mean of a map's few rows, on every rank."""
        if not (mean := self.mean):
            return np.zeros(output.layout.size)
        return output.layout.gather(output.forward(mean, 1))[:, 0]

    def affects(self, output: LinearMap) -> bool:
        """Say whether a map uses any of the law's variables."""
        return bool(self._inputs(output))


class Single(Law):
    """The law of one source before any readings.

    Args:
        source: The source.
        values: Values for its free hyperparameters. Once they are given, none is free any more.
    """

    def __init__(self, source: Source, values: Values | None = None):
        self.source = source
        self.variables = (source,)
        self._values, self._is_settled = values or {}, values is not None
        self._last_variance = Last[VarianceParts]()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return () if self._is_settled else self.source.parameters

    def at(self, values: Values) -> "Single":
        return Single(self.source, values) if self.has_free else self

    @property
    def unconditioned(self) -> tuple["Single", ...]:
        return (self,)

    @property
    def scale(self) -> float:
        """The factor on the source's distribution, which is its standard deviation."""
        return 1.0 if self.source.scale is None else self.source.scale.value(self._values)

    @cached_property
    def distribution(self) -> Distribution:
        """The distribution of the source at scale one."""
        return self.source.distribution(self._values)

    @property
    def error(self) -> float:
        return self.distribution.error

    def covariance(self, adjoints: Blocks) -> Blocks:
        if self.source not in adjoints:
            return {}
        return {self.source: self.scale**2 * self.distribution.covariance(adjoints[self.source])}

    def gram(self, adjoints: Blocks) -> Array:
        return self.scale**2 * self.distribution.gram(adjoints[self.source])

    def draw(self, stream: RandomStream) -> Blocks:
        return {self.source: self.scale * self.distribution.draw(stream)}

    def variance_of_many(self, output: LinearMap) -> Array:
        return self.parts_of_many(output, math.inf).known

    def parts_of_many(self, output: LinearMap, seconds: float) -> VarianceParts:
        terms = [
            x for x in output.terms if x.weight and self.affects(LinearMap(output.layout, (x,)))
        ]
        if not terms:
            return VarianceParts(np.zeros(output.layout.owned))
        factor = self.scale * terms[0].weight
        # The prior, the solution and the response all need this one, up to a factor.
        unit = LinearMap(
            output.layout,
            tuple(term._replace(weight=term.weight / terms[0].weight) for term in terms),
        )
        try:
            parts = self._last_variance.get(unit, lambda: self._unit_variance(unit, seconds))
        except TooLarge:
            if math.isinf(seconds):
                raise
            nothing, needed = np.zeros(output.layout.owned), block_seconds(self.distribution, unit)
            needed = needed if needed > seconds else math.inf  # or else it lacks memory
            return VarianceParts(nothing, left_out=(self.source,), seconds=needed)
        return VarianceParts(factor**2 * parts.known, factor**2 * parts.round_off)

    def _unit_variance(self, output: LinearMap, seconds: float) -> VarianceParts:
        if parts := source_variance(self.distribution, self.source, output, seconds):
            return parts
        if (size := self.source.layout.size) > _MOST_SOLVES:
            raise TooLarge(f"Exact variances would need two solves for each of {size} nodes.")
        return VarianceParts(Unscaled(self.source, self._values).variance_by_inputs(output))


class Unscaled(Single):
    """The law of a source with its scale taken as one."""

    @property
    def scale(self) -> float:
        return 1.0


class Renewed(Single):
    """A source that each reading draws anew, as a varying discrepancy is. No reading fixes it."""

    @property
    def renewed(self) -> tuple["Renewed", ...]:
        return (self,)


def _entries(variables: Iterable[Variable]) -> int:
    return sum(variable.layout.size for variable in variables)


class Product(Law):
    """The joint law of independent parts. Products among the parts are flattened."""

    def __init__(self, laws: Iterable[Law]):
        self.parts: tuple[Law, ...] = tuple(
            part for law in laws for part in (law.parts if isinstance(law, Product) else (law,))
        )
        self.variables = tuple(x for part in self.parts for x in part.variables)
        self.depth = max((part.depth for part in self.parts), default=0)

    @property
    def mean(self) -> Blocks:
        return {x: block for part in self.parts for x, block in part.mean.items()}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(parameter for part in self.parts for parameter in part.parameters)

    def at(self, values: Values) -> "Product":
        return Product(part.at(values) for part in self.parts)

    @property
    def unconditioned(self) -> tuple[Single, ...]:
        return tuple(single for part in self.parts for single in part.unconditioned)

    @property
    def is_gaussian(self) -> bool:
        return all(part.is_gaussian for part in self.parts)

    @property
    def error(self) -> float:
        return max((part.error for part in self.parts), default=0.0)

    def covariance(self, adjoints: Blocks) -> Blocks:
        return {x: block for part in self.parts for x, block in part.covariance(adjoints).items()}

    def gram(self, adjoints: Blocks) -> Array:
        first, *others = (
            x.gram(adjoints) for x in self.parts if adjoints.keys() & set(x.variables)
        )
        return sum(others, first)

    def draw(self, stream: RandomStream) -> Blocks:
        draws = (part.draw(stream.child(index)) for index, part in enumerate(self.parts))
        return {x: block for draw in draws for x, block in draw.items()}

    def variance_of_many(self, output: LinearMap) -> Array:
        return self.parts_of_many(output, math.inf).known

    def parts_of_many(self, output: LinearMap, seconds: float) -> VarianceParts:
        parts = (x.parts_of_many(output, seconds) for x in self.parts if x.affects(output))
        return reduce(VarianceParts.plus, parts, VarianceParts(np.zeros(output.layout.owned)))

    @property
    def renewed(self) -> tuple[Renewed, ...]:
        return tuple(single for part in self.parts for single in part.renewed)

    def sampling_error(self, output: LinearMap) -> float:
        return max((part.sampling_error(output) for part in self.parts), default=0.0)

    def mean_of(self, output: LinearMap) -> Array:
        return sum((part.mean_of(output) for part in self.parts), np.zeros(output.layout.size))

    def review(self, values: Values | None = None) -> None:
        """Warn of sources that the mesh is too coarse for.

        Without values it reviews the sources whose shape is given, and with them those whose shape
        was free.
        """
        for source in (
            part.source for part in self.parts if isinstance(part, Single) and part.parameters
        ):
            if any(isinstance(p.number, Free) for p in source.shape) == (values is not None):
                source.review(values or {})
