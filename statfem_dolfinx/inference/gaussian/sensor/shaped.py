"""The blocks of sources whose shape is free, shared between those that the sensors see alike.

The components of a vector field usually have one operator, and are read at the same points. Their
blocks then differ only in the channels that they fill.
"""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.inference.gaussian.sensor.surrogates import (
    Interpolated,
    Projected,
    Surrogate,
    only_length_is_free,
    plan,
)
from statfem_dolfinx.linalg.layout import Array, summed
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.families import Family, Shape
from statfem_dolfinx.random.laws import Unscaled
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks, Source

# Enough to come back to a point after differencing two shape parameters around it.
KEPT_SHAPES = 6


def recall[T](
    kept: dict[Shape, T], shape: Shape, compute: Callable[[], T], most: int = KEPT_SHAPES
) -> T:
    """Return a shape's result from the `most` used last, or else compute it and keep it."""
    kept[shape] = block = kept.pop(shape) if shape in kept else compute()
    if len(kept) > most:
        del kept[next(iter(kept))]
    return block


def shape_of(source: Source, values: Values) -> Shape:
    """Return the values of a source's shape parameters."""
    return tuple(parameter.value(values) for parameter in source.shape)


class SharedBlock:
    """The block at scale one of sources with equal families and adjoints. It is collective.

    Args:
        source: The first of the sources.
        family: Its family.
        observe: The map from the sources to the channels.
        adjoints: Its adjoint vectors that are not zero, or `None` if they are too many to keep.
            The block then covers all channels.
        values: Typical values for its shape parameters.

    Attributes:
        surrogate: The approximation, or `None` if exact blocks are as quick.
    """

    def __init__(
        self,
        source: Source,
        family: Family,
        observe: LinearMap,
        adjoints: Array | None,
        values: Values,
    ):
        self._source, self._family, self._observe = source, family, observe
        self._adjoints = adjoints
        self._exact: dict[Shape, Array] = {}
        self._approximate: dict[Shape, Array] = {}
        shape, is_curve = shape_of(source, values), only_length_is_free(source)
        columns = observe.layout.size if adjoints is None else adjoints.shape[1]
        way = plan(source, family, shape, columns).way
        self.surrogate: Surrogate | None = None
        if way == "subspace" and adjoints is not None:
            lengths = family.lengths if is_curve else None
            self.surrogate = Projected(family.subspace(adjoints, shape), lengths)
        elif way != "exact" and is_curve:
            self.surrogate = Interpolated()

    def serves(self, source: Source, adjoints: Array | None) -> bool:
        """Say whether another source has the same block at every shape."""
        if adjoints is None or self._adjoints is None or source.family != self._family:
            return False
        if only_length_is_free(source) != only_length_is_free(self._source):
            return False
        is_same = np.array_equal(adjoints, self._adjoints)
        return source.layout.comm.allreduce(is_same, op=MPI.LAND)

    def exact(self, source: Source, values: Values) -> Array:
        """Return the exact block of one of the sources."""

        def compute() -> Array:
            law = Unscaled(source, values)
            if self._adjoints is None:
                return law.covariance_matrix(self._observe)
            return law.gram({source: self._adjoints})

        return recall(self._exact, shape_of(source, values), compute)

    def _exact_at(self, source: Source, values: Values, shape: Shape) -> Array:
        pairs = zip((parameter.number for parameter in source.shape), shape, strict=True)
        moved = {free: value for free, value in pairs if isinstance(free, Free)}
        return self.exact(source, {**values, **moved})

    def approximate(self, source: Source, values: Values) -> Array:
        """Return the surrogate's block for one of the sources, or the exact one if it has none."""
        if self.surrogate is None:
            return self.exact(source, values)
        shape, exact = shape_of(source, values), partial(self._exact_at, source, values)
        return recall(self._approximate, shape, partial(self.surrogate.block, shape, exact))

    def refine(self, source: Source, values: Values) -> None:
        """Make the surrogate accurate near the shape of one of the sources."""
        if self.surrogate is not None:
            self.surrogate.refine(shape_of(source, values), partial(self._exact_at, source, values))
            self._approximate.clear()


class ShapedBlocks:
    """The blocks of those sources of a law that have a family and a free shape. It is collective.

    Args:
        sources: The sources.
        observe: The map from them to the channels.
        adjoints: Its transpose, or `None` if that is too large to keep.
        values: Typical values for the shape parameters.
    """

    def __init__(
        self, sources: list[Source], observe: LinearMap, adjoints: Blocks | None, values: Values
    ):
        self._size = observe.layout.size
        self._shared: dict[Source, SharedBlock] = {}
        self._channels: dict[Source, Array] = {}
        for source in sources:
            assert source.family is not None
            own, used = None, np.arange(self._size)
            if adjoints is not None:
                own = adjoints[source]
                used = np.flatnonzero(summed(source.layout.comm, own.any(axis=0).astype(float)))
                own = own if len(used) == self._size else own[:, used]
            if len(used):
                shared = next((x for x in self._shared.values() if x.serves(source, own)), None)
                shared = shared or SharedBlock(source, source.family, observe, own, values)
                self._shared[source], self._channels[source] = shared, used

    def __contains__(self, source: Source) -> bool:
        return source in self._shared

    @property
    def is_approximate(self) -> bool:
        """Whether any block has a surrogate."""
        return any(shared.surrogate is not None for shared in self._shared.values())

    def block(self, source: Source, values: Values, *, exact: bool) -> Array:
        """Return a source's block at scale one, of shape (channels, channels)."""
        shared, used = self._shared[source], self._channels[source]
        own = (shared.exact if exact else shared.approximate)(source, values)
        if len(used) == self._size:
            return own
        block = np.zeros((self._size, self._size))
        block[np.ix_(used, used)] = own
        return block

    def refine(self, values: Values) -> None:
        """Make every surrogate accurate near these values."""
        distinct = {(x, shape_of(source, values)): source for source, x in self._shared.items()}
        for (shared, _), source in distinct.items():
            shared.refine(source, values)

    def drop_surrogates(self) -> None:
        """Give exact blocks from here on, and free what the approximations hold."""
        for shared in self._shared.values():
            shared.surrogate = None

    def error_scale(self, values: Values) -> float:
        """Return the least `Surrogate.error_scale`."""
        scales = (
            shared.surrogate.error_scale(shape_of(source, values))
            for source, shared in self._shared.items()
            if shared.surrogate is not None
        )
        return min(scales, default=1.0)
