"""Covariance products and samples of many posteriors of the sensor route, in one block solve."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np

from statfem_dolfinx.fields.mixture.group import Component, Group
from statfem_dolfinx.inference.gaussian.sensor.law import SensorLaw
from statfem_dolfinx.inference.gaussian.sensor.mixture.strands import (
    Bundle,
    Strand,
)
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.maps import LinearMap, added
from statfem_dolfinx.random.sources import Blocks, Variable

# This names the readings among the maps of a component.
READINGS: Any = "readings"


class StrandedGroup(Group):
    """Components whose laws are `SensorLaw`s, with their strands. Every method is collective.

    Args:
        components: The components.
        weights: Their weights.
        laws: Their conditioned laws.
        sources: Each bundle of their base law, with its strands.
        trends: Each trend's coefficients, with their strands.
    """

    def __init__(
        self,
        components: Sequence[Component],
        weights: Array,
        laws: Sequence[SensorLaw],
        sources: Sequence[tuple[Bundle, list[Strand]]],
        trends: dict[Variable, list[Strand]],
    ):
        super().__init__(components, weights)
        self._histories, self._representers = [x.history for x in laws], laws[0].representers
        self._sources, self._trends = sources, trends
        self._readings = self._representers.observe.layout

    def covariance(self, adjoints: Blocks) -> Blocks:
        columns, places = next(iter(adjoints.values())).shape[1], self._representers.places
        seen = np.zeros((len(self.weights), self._representers.size, columns))
        products = []
        for bundle, own in self._sources:
            products.append([bundle.law.covariance(_adjoint(x, adjoints)) for x in own])
            for (strand, known), (factors, observe) in product(
                zip(own, products[-1], strict=True), observed(own)
            ):
                read = self._readings.gather(observe.forward(known, columns))
                seen[:, places] += (strand.factors * factors)[:, None, None] * read
        for variable, own in self._trends.items():
            for strand in own:
                if (block := _adjoint(strand, adjoints).get(variable)) is not None:
                    read = variable.layout.gather(block)
                    seen[:, self._representers.trends[variable]] += np.multiply.outer(
                        strand.factors, read
                    )
        changes = np.array(
            [x.change_of_covariance(y) for x, y in zip(self._histories, seen, strict=True)]
        )

        def averaged(factors: Array) -> Array:
            return np.tensordot(self.weights * factors, changes, 1)

        def prior(number: int, strand: Strand) -> Blocks:
            values: Blocks = {}
            for other, block in zip(self._sources[number][1], products[number], strict=True):
                values = added(values, block, self.weights @ (strand.factors * other.factors))
            return values

        return self._assembled(prior, averaged, columns)

    def draw(self, picks: Indices, stream: RandomStream) -> Blocks:
        # Matheron's rule, with one block of samples of the sources for all components.
        count, places = len(picks), self._representers.places
        samples = [x.law.draw(stream.child(0).child(i)) for i, (x, _) in enumerate(self._sources)]
        seen, coefficients = np.zeros((2, self._representers.size, count))
        for sample, (_, own) in zip(samples, self._sources, strict=True):
            for factors, observe in observed(own):
                seen[places] += factors[picks] * self._readings.gather(
                    observe.forward(sample, count)
                )
        for index in np.unique(picks).tolist():
            columns = np.flatnonzero(picks == index)
            history = self._histories[index]
            coefficients[:, columns] = history.correction(seen[:, columns], stream.some(columns))

        def prior(number: int, strand: Strand) -> Blocks:
            return {x: strand.factors[picks] * block for x, block in samples[number].items()}

        return self._assembled(prior, lambda factors: factors[picks] * coefficients, count)

    def _assembled(
        self, prior: Callable[[int, Strand], Blocks], change: Callable[[Array], Array], columns: int
    ) -> Blocks:
        """Return the mixture's variables, for values of the sources plus some of the representers.

        Args:
            prior: Gives those values for one strand of the bundle with a given number.
            change: Gives the representers' coefficients, for a factor on each component.
            columns: The number of columns of both.
        """
        total: Blocks = {}
        mine = self._representers.places[self._readings.mine]
        for number, (bundle, own) in enumerate(self._sources):
            for strand in (x for x in own if x.maps.keys() - {READINGS}):
                values = prior(number, strand)
                for factors, observe in observed(own):
                    adjoints = observe.adjoint(change(strand.factors * factors)[mine])
                    values = added(values, bundle.law.covariance(adjoints))
                total = added(total, _forward(strand, values, columns))
        for variable, own in self._trends.items():
            for strand in own:
                block = change(strand.factors)[self._representers.trends[variable]]
                total = added(
                    total, _forward(strand, {variable: block[variable.layout.mine]}, columns)
                )
        return total


def observed(own: Sequence[Strand]) -> list[tuple[Array, LinearMap]]:
    """Return the factors of each strand that the readings see, with its map to them."""
    return [(factors, maps[READINGS]) for factors, maps in own if READINGS in maps]


def _adjoint(strand: Strand, adjoints: Blocks) -> Blocks:
    total: Blocks = {}
    for name in (x for x in adjoints if x in strand.maps):
        total = added(total, strand.maps[name].adjoint(adjoints[name]))
    return total


def _forward(strand: Strand, values: Blocks, columns: int) -> Blocks:
    return {x: y.forward(values, columns) for x, y in strand.maps.items() if x is not READINGS}
