"""The law of a time loop's variables at one time. Everything is collective."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.fields.transient.reduced.coordinates import Split
from statfem_dolfinx.linalg.layout import Array, Layout, inner, summed
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.linalg.tall import Tall
from statfem_dolfinx.random.laws import Law, Single
from statfem_dolfinx.random.maps import LinearMap, added
from statfem_dolfinx.random.sources import Blocks, Variable
from statfem_dolfinx.random.variances import VarianceParts


class Span(NamedTuple):
    """A variable as a block times some of the coordinates. No block means those themselves."""

    block: Array | None
    entries: slice


class InstantLaw(Law):
    """Variables that are linear in a few Gaussian coordinates, plus independent remainders.

    Args:
        mean: The mean of the coordinates, shape (n,), on every rank.
        root: A root of their covariance, shape (n, k).
        spans: Each variable in terms of them.
        splits: The sources among those, each of which may have a remainder.
        depth: One if there are readings, and otherwise zero.
    """

    def __init__(
        self,
        mean: Array,
        root: Array,
        spans: Mapping[Variable, Span],
        splits: Mapping[Variable, Split],
        depth: int,
    ):
        self.variables, self.depth = tuple(spans), depth
        self._root, self._spans, self._splits = root, spans, splits
        self._rest = {x: split for x, split in splits.items() if not split.basis.is_complete}
        self._comm = self.variables[0].layout.comm
        self._mean = self._values(mean[:, None], self.variables)

    def _values(self, coordinates: Array, variables: Iterable[Variable]) -> Blocks:
        values = {}
        for variable in variables:
            block, entries = self._spans[variable]
            own = coordinates[entries]
            values[variable] = own[variable.layout.mine] if block is None else block @ own
        return values

    @property
    def mean(self) -> Blocks:
        return self._mean

    @property
    def error(self) -> float:
        return max((x.law.error for x in self._splits.values()), default=0.0)

    @property
    def unconditioned(self) -> tuple[Single, ...]:
        return tuple(x.law for x in self._splits.values())

    @property
    def is_gaussian(self) -> bool:
        return True

    def covariance(self, adjoints: Blocks) -> Blocks:
        if not (used := [x for x in self.variables if x in adjoints]):
            return {}
        pulled = np.zeros((len(self._root), adjoints[used[0]].shape[1]))
        for variable in used:
            (block, entries), own = self._spans[variable], adjoints[variable]
            if block is None:
                pulled[entries][variable.layout.mine] += own
            else:
                pulled[entries] += block.T @ own
        pulled = self._root @ (self._root.T @ summed(self._comm, pulled))
        products = self._values(pulled, self.variables)
        for source in (x for x in used if x in self._rest):
            split, own = self._rest[source], adjoints[source]
            explained = split.explained @ inner(self._comm, split.explained, own)
            products[source] = products[source] + split.law.covariance(adjoints)[source] - explained
        return products

    def draw(self, stream: RandomStream) -> Blocks:
        normals = stream.child(0).normal(np.arange(self._root.shape[1]))
        splits = enumerate(self._rest.items(), start=1)
        remainders = {x: split.remainders(stream.child(index)) for index, (x, split) in splits}
        return added(self._values(self._root @ normals, self.variables), remainders)

    def variance_parts(self, output: LinearMap, seconds: float) -> VarianceParts:
        values = self._values(self._root, self._inputs(output))
        parts = VarianceParts(output.squares(values, self._root.shape[1]))
        for split in self._rest.values():
            if split.law.affects(output):
                parts = parts.plus(remainder_parts(split, output, seconds))
        return parts

    def parts_of_many(self, output: LinearMap, seconds: float) -> VarianceParts:
        return self.variance_parts(output, seconds)

    def variance_of_many(self, output: LinearMap) -> Array:
        return self.variance_parts(output, math.inf).known


def remainder_parts(split: Split, output: LinearMap, seconds: float) -> VarianceParts:
    """Return the variance that a source's remainder gives each owned row of a map."""
    source, parts = split.law.source, split.law.variance_parts(output, seconds)
    known = -output.squares({source: split.explained}, split.explained.shape[1])
    if not parts.left_out:
        return parts.plus(VarianceParts(known))
    # What is left out will be sampled. Like readings, the coordinates are split off first.
    rows = Layout.even(source.layout.comm, split.basis.size)
    seen = LinearMap.of(source, Tall(split.basis.vectors, source.layout, rows).T)
    return parts.plus(VarianceParts(known, readings=(seen,)))
