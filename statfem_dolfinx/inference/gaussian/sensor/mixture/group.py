"""The means and variances of many posteriors of the sensor route, from the solves of one.

With the strands cᵢ Bᵢ of a map and cⱼ Gⱼ of the readings, the map sees the representers of
component k as Σ cₖᵢ cₖⱼ Bᵢ C Gⱼᵀ. The blocks Bᵢ C Gⱼᵀ and the prior variances take solves, but do
not depend on k. What is left for each component is the dense algebra of `batches`.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, partial
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.errors import TooLarge
from statfem_dolfinx.fields.mixture.group import Component, Group, Query, Variances, substituted
from statfem_dolfinx.fields.spread import cheap_seconds
from statfem_dolfinx.inference.gaussian.sensor.law import SensorLaw
from statfem_dolfinx.inference.gaussian.sensor.mixture.products import (
    READINGS,
    StrandedGroup,
    observed,
)
from statfem_dolfinx.inference.gaussian.sensor.mixture.strands import (
    Bundle,
    Strand,
    bundles,
    differ_by_weights,
    strands,
)
from statfem_dolfinx.linalg.layout import Array, chunks
from statfem_dolfinx.random.laws import Product
from statfem_dolfinx.random.maps import LinearMap, Solved, unit_blocks
from statfem_dolfinx.random.sources import Blocks, Markov

_KEPT_ENTRIES, _MOST_ENTRIES = 2**24, 2**27
# Up to this many rows, a solve for each serves where selected inversion would take too long.
_MOST_ROWS = 4000
# A mean by itself costs as much as this many columns of a block.
_COLUMNS_A_MEAN = 8
# A block of this size is still in the processor's cache when it is summed.
_CACHED_ENTRIES = 2**18


def sensor_group(components: Sequence[Component], weights: Array, shared: dict[Any, Any]) -> Group:
    """Return a `SensorGroup` if the components allow it, and else a plain `Group`. Collective."""
    laws, bases, maps = [], [], []
    for component in components:
        first, *others = Product([component.law]).parts
        if not isinstance(first, SensorLaw):
            return Group(components, weights)
        laws.append(first)
        bases.append(Product([first.representers.base, *others]))
        maps.append(component.maps | {READINGS: first.representers.observe})
    if (parts := bundles(bases)) is None or not differ_by_weights(maps):
        return Group(components, weights)
    sources = [(x, strands(maps, x.law.variables, x.scales)) for x in parts]
    trends = {x: strands(maps, [x], np.ones(len(laws))) for x in laws[0].representers.trends}
    return SensorGroup(components, weights, laws, sources, trends, shared=shared)


class _Block(NamedTuple):
    """What a map sees of some representers: in component k, `factors[k]` times `values`.

    If there is a `mixing` matrix, the columns are those of `values` times it.
    """

    factors: Array
    values: Array
    representers: Any
    mixing: Array | None = None

    def own(self, coefficients: Array) -> Array:
        """Turn coefficients of all representers into those of the columns of `values`."""
        own = coefficients[self.representers]
        return own if self.mixing is None else self.mixing @ own


class SensorGroup(StrandedGroup):
    """Components of the sensor route, with their means and variances. Every method is collective.

    The last argument is where all groups keep the representers of bundles that they have in common.
    The others are those of `StrandedGroup`.
    """

    def __init__(self, *arguments: Any, shared: dict[Any, Any]):
        super().__init__(*arguments)
        self._shared = shared
        self._own: dict[Any, Any] = {}
        self._name = object()  # for keys that do not keep the factorisations alive

    def means(self) -> Blocks:
        values, count = self.components[0].values, self._readings.size
        rows = max(x.layout.size for x in values)
        if count > _COLUMNS_A_MEAN * len(self.weights) or count * rows > _MOST_ENTRIES:
            return super().means()
        coefficients, means = np.hstack([x.mean for x in self._histories]), {}
        shared = {} if count * rows > _KEPT_ENTRIES else self._shared
        for variable in values:
            mean = np.column_stack([x.values[variable].offset for x in self.components])
            query = Query(LinearMap.of(variable), 0.0, shared)
            for block in self._blocks(query):
                mean += block.values @ (block.own(coefficients) * block.factors)
            for bundle, own in self._sources:
                for factors, output in _outputs(own, query) if bundle.law.mean else ():
                    mean += output.forward(bundle.law.mean, 1) * factors
            means[variable] = mean
        return means

    def is_quick(self, query: Query) -> bool:
        return self._prior_variances(query) is not None

    def shares_most(self, query: Query) -> bool:
        # A random field behind a solve takes the inversion of a system several times as wide.
        return any(
            bundle.key is not None
            and any(isinstance(part.distribution, Markov) for part in bundle.law.unconditioned)
            and any(isinstance(x, Solved) for _, y in _outputs(own, query) for x in y.operands())
            for bundle, own in self._sources
        )

    def variances(self, query: Query) -> Variances:
        if (prior := self._prior_variances(query)) is None:
            return super().variances(query)
        variances, (stacked, roots) = prior[0] @ prior[1], self._change(query)
        for index, (explained, by_trend) in enumerate(roots):
            variances[:, index] += _squares(stacked, by_trend) - _squares(stacked, explained)
        return Variances(np.maximum(variances, 0.0))

    def summed_variance(self, query: Query) -> Variances:
        if (prior := self._prior_variances(query)) is None:
            return super().summed_variance(query)
        stacked, roots = self._change(query)
        totals = [np.empty((stacked.shape[1], 0))] * 2
        for weight, pair in zip(self.weights, roots, strict=True):
            totals = [_joined(x, np.sqrt(weight) * y) for x, y in zip(totals, pair, strict=True)]
        change = _squares(stacked, totals[1]) - _squares(stacked, totals[0])
        return Variances(np.maximum(prior[0] @ (prior[1] @ self.weights) + change, 0.0))

    def _prior_variances(self, query: Query) -> tuple[Array, Array] | None:
        """Return the variances before the readings as two factors, or `None` if that is slow.

        Their shapes are (owned rows, terms) and (terms, components).
        """
        rows = query.output.layout
        if rows.size * self._representers.size > _MOST_ENTRIES:
            return None
        columns, factors = [np.zeros(rows.owned)], [np.zeros(len(self.weights))]
        for number, (bundle, own) in enumerate(self._sources):
            outputs = _outputs(own, query)
            # A covariance is half of what the variance of a sum has beyond those of its terms.
            total = sum(c for c, _ in outputs)
            terms = [(c * (2 * c - total), x) for c, x in outputs]
            terms += [(c * d, x + y) for (c, x), (d, y) in combinations(outputs, 2)]
            for factor, output in terms:
                key = ("variance", bundle.key or (self._name, number), output)
                variance = _kept(query.shared, key, partial(_variance, bundle, output, query))
                if variance is None:
                    return None
                columns.append(variance)
                factors.append(factor)
        return np.column_stack(columns), np.array(factors)

    def _change(self, query: Query) -> tuple[Array, Iterator[tuple[Array, Array]]]:
        """Return the blocks side by side, and what turns them into A F L and A F Z in each."""
        nothing = _Block(self.weights, np.empty((query.output.layout.owned, 0)), slice(0))
        blocks = [nothing, *self._blocks(query)]

        def spread(index: int, coefficients: Array) -> Array:
            return np.vstack([x.factors[index] * x.own(coefficients) for x in blocks])

        roots = (
            (spread(k, self._explained[k]), spread(k, x.added))
            for k, x in enumerate(self._histories)
        )
        return np.hstack([x.values for x in blocks]), roots

    @cached_property
    def _explained(self) -> list[Array]:
        return [x.explained(slice(0, self._readings.size)) for x in self._histories]

    def _blocks(self, query: Query) -> Iterator[_Block]:
        for bundle, own in self._sources:
            for (c, output), (d, observe) in product(_outputs(own, query), observed(own)):
                cache = {} if bundle.key is None else query.shared
                find = partial(self._cross, bundle, output, observe)
                values, mixing = _kept(cache, ("cross", bundle.key, output, observe), find)
                yield _Block(c * d, values, self._representers.places, mixing)
        for variable, own in self._trends.items():
            units = {variable: variable.layout.unit_columns(slice(None))}
            for factors, output in _outputs(own, query):
                values = output.forward(units, variable.layout.size)
                yield _Block(factors, values, self._representers.trends[variable])

    def _cross(
        self, bundle: Bundle, output: LinearMap, observe: LinearMap
    ) -> tuple[Array, Array | None]:
        """Return B C Gᵀ whole, or as B and C Gᵀ if the sources have fewer entries than readings."""
        if (law := bundle.law).size >= min(self._readings.size, output.layout.size):
            return self._whole_cross(bundle, output, observe), None
        units = unit_blocks(law.variables)
        seen = self._readings.gather(observe.forward(law.covariance(units), law.size))
        return output.forward(units, law.size), seen.T

    def _whole_cross(self, bundle: Bundle, output: LinearMap, observe: LinearMap) -> Array:
        """Return B C Gᵀ, in shape (owned rows, readings)."""
        law, readings, rows = bundle.law, self._readings, output.layout

        def representers(columns: slice) -> Blocks:
            return law.covariance(observe.adjoint(readings.unit_columns(columns)))

        cache, key = self._own if bundle.key is None else self._shared, (bundle.key or law, observe)
        if key not in cache and rows.size < readings.size:
            return law.covariance_matrix(output, observe).T[rows.mine]
        if readings.size * law.size <= _KEPT_ENTRIES:
            kept = _kept(cache, key, partial(representers, slice(None)))
            return output.forward(kept, readings.size)
        parts = chunks(readings.size, law.size, rows.comm)
        return np.hstack([output.forward(representers(x), x.stop - x.start) for x in parts])


def _kept[T](cache: dict[Any, Any], key: Hashable, find: Callable[[], T]) -> T:
    if key not in cache:
        cache[key] = find()
    return cache[key]


def _outputs(own: Sequence[Strand], query: Query) -> list[tuple[Array, LinearMap]]:
    """Return the factors of each strand that a query's map uses, with its share of that map."""
    used, found = set(query.output.operands()), []
    for factors, maps in own:
        if maps := {name: x for name, x in maps.items() if name in used}:
            key = ("output", query.output, *maps.items())
            found.append(
                (factors, _kept(query.shared, key, partial(substituted, query.output, maps)))
            )
    return found


def _variance(bundle: Bundle, output: LinearMap, query: Query) -> Array | None:
    """Return the exact variances that a bundle gives a map, or `None` if that takes too long."""
    law = bundle.law
    if query.is_local:
        try:
            parts = law.variance_parts(output, cheap_seconds(law, output, query.tolerance))
            if not parts.left_out:
                return parts.known
        except TooLarge:
            pass
    return law.variance_by_rows(output) if output.layout.size <= _MOST_ROWS else None


def _squares(left: Array, right: Array) -> Array:
    """Return the sum of squares of each row of a product, which is never stored."""
    squares, step = np.empty(len(left)), _CACHED_ENTRIES // max(right.shape[1], 1) + 1
    for rows in (slice(start, start + step) for start in range(0, len(left), step)):
        block = left[rows] @ right
        squares[rows] = np.einsum("ij,ij->i", block, block)
    return squares


def _joined(root: Array, more: Array) -> Array:
    """Return a root of the sum of two matrices, given roots of them, with few columns."""
    both = np.hstack([root, more])
    return both if both.shape[1] <= 2 * len(both) else np.linalg.qr(both.T, mode="r").T
