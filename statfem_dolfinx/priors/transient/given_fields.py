"""Inputs of a time loop that are declared with a `Field`, such as a steady posterior.

Together they become one source, with the mean and the covariance of those fields. So they keep
their correlation with each other, and the loop treats them like any other input.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.pde.inputs import Input, Inputs
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap, added
from statfem_dolfinx.random.sources import Blocks, Distribution, Origin, Source

_SIZING_SAMPLES = 8


class _Stacked(Distribution):
    """The rows of some maps, one after the other on each rank. Construction is collective.

    Attributes:
        sizes: What each map is divided by, so that none counts for more through its units.
        rows: Where this rank's rows of each are.
    """

    def __init__(self, law: Law, maps: Sequence[LinearMap]):
        comm, ends = maps[0].layout.comm, np.cumsum([0, *(x.layout.owned for x in maps)]).tolist()
        self.layout, self.error, self._law = Layout(comm, ends[-1]), law.error, law
        self.rows = [slice(*ends[i : i + 2]) for i in range(len(maps))]
        sample = law.draw(RandomStream(0, range(_SIZING_SAMPLES)))
        squares = (float((x.forward(sample, _SIZING_SAMPLES) ** 2).sum()) for x in maps)
        self.sizes = [comm.allreduce(x) ** 0.5 or 1.0 for x in squares]
        self._maps = [1 / size * x for size, x in zip(self.sizes, maps, strict=True)]

    def _forward(self, values: Blocks, count: int) -> Array:
        return np.vstack([x.forward(values, count) for x in self._maps])

    def covariance(self, adjoints: Array) -> Array:
        own: Blocks = {}
        for output, rows in zip(self._maps, self.rows, strict=True):
            own = added(own, output.adjoint(adjoints[rows]))
        return self._forward(self._law.covariance(own), adjoints.shape[1])

    def draw(self, stream: RandomStream) -> Array:
        return self._forward(self._law.draw(stream), len(stream.samples))


class _FieldsSource(Source):
    is_sparse = False

    def __init__(self, stacked: _Stacked):
        super().__init__(stacked.layout)
        self._stacked = stacked

    def distribution(self, values: Values) -> Distribution:
        return self._stacked


def with_plain_sources(inputs: Inputs, uncertain: Mapping[Any, Any]) -> Inputs:
    """Return the same inputs, as functions of independent sources alone. Collective."""
    given = [x for x in inputs if isinstance(uncertain.get(x.coefficient), Field)]
    if not given:
        return inputs
    fields = [uncertain[x.coefficient] for x in given]
    used = {x for own in given for x in own.variables}
    is_shared = any(used.intersection(x.variables) for x in inputs if x not in given)
    if is_shared or any(x.discrete.law.has_free for x in fields):
        raise InputError(
            "In a time loop, a Field as an input cannot have a Free, nor rest on a coefficient "
            "that is declared beside it. Declare that one with the same result's .input(...)."
        )
    maps = [x.value.of_components() if x.is_constant else x.value.map for x in given]
    source = _FieldsSource(stacked := _Stacked(inputs.law, maps))
    source.origin = Origin(
        tuple(x.coefficient for x in given), fields[0], 0, given[0].name, b"", b""
    )
    means, plain = dict(zip(inputs, inputs.means, strict=True)), dict[Input, Input]()
    for own, output, size, rows in zip(given, maps, stacked.sizes, stacked.rows, strict=True):
        layout, space = output.layout, own.value.space
        places = source.layout.indices[rows]
        pick = Sparse.from_entries(
            layout.indices, places, np.full(len(places), size), layout, source.layout
        )
        if own.is_constant:
            pick = Sparse.from_block(space.constants(), space.layout, layout) @ pick
        value = replace(own.value, offset=means[own], map=LinearMap.of(source, pick))
        plain[own] = replace(own, value=value)
    return Inputs(plain.get(x, x) for x in inputs)
