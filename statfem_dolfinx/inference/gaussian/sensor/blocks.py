"""The covariance G C Gᵀ at the sensors, for each independent part of a law.

G is the map from the sources to the channels, so the columns of Gᵀ are adjoint solutions. A scale
only multiplies its part's block, which is why `fit` changes scales without a solve.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from statfem_dolfinx.inference.gaussian.sensor.shaped import (
    KEPT_SHAPES,
    ShapedBlocks,
    recall,
    shape_of,
)
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array, chunks
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.laws import Law, Product, Single, Unscaled
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks, Source, StandardNormal
from statfem_dolfinx.runtime import memory_per_rank

_MEMORY_SHARE_FOR_ADJOINTS = 0.05
_MOST_BYTES_FOR_ADJOINTS = 5e8
_MOST_KEPT_ENTRIES = 2**24


class SensorBlocks:
    """The blocks of one law, each kept at scale one. Every method is collective.

    A part's block is computed again only when one of its own shape parameters changes. Modes with
    free scales, of which there may be hundreds, are kept as columns instead.

    Attributes:
        shaped: During a search, the blocks that it may approximate.
        is_exact: Whether those are given exactly all the same.
        kept_shapes: For how many shapes each part keeps its exact block.
    """

    def __init__(self, observe: LinearMap, law: Product):
        self._observe = observe
        free = [part for part in law.parts if isinstance(part, Single) and part.has_free]
        self._modes = {part: observe.columns_of(part.source) for part in free if is_mode(part)}
        self._columns = np.hstack([np.empty((observe.layout.size, 0)), *self._modes.values()])
        self._widths = np.array([part.source.layout.size for part in self._modes], dtype=int)
        # The parts that never change share their solves with the PDE.
        fixed = Product(part for part in law.parts if not (part.has_free or part.depth))
        conditioned = [part for part in law.parts if part.depth]
        parts = [*(part for part in free if part not in self._modes), fixed, *conditioned]
        self._parts = [part for part in parts if part.affects(observe)]
        self._size, self.kept_shapes = law.size, KEPT_SHAPES
        self._kept: dict[Law, dict[tuple[float, ...], Array]] = {part: {} for part in parts}
        self.shaped, self.is_exact = ShapedBlocks([], observe, None, {}), True

    def approximate(self, values: Values) -> None:
        """Begin to approximate the blocks of free shapes, given typical values for those."""
        sources = [part.source for part in self._parts if isinstance(part, Single)]
        if sources := [x for x in sources if has_free_shape(x) and x.family is not None]:
            self.shaped = ShapedBlocks(sources, self._observe, self._adjoints, values)
            self.is_exact = False

    @cached_property
    def _adjoints(self) -> Blocks | None:
        """Gᵀ, if it is small enough to keep. That saves half the solves, and all with the PDE."""
        rows = self._observe.layout
        room = min(
            _MEMORY_SHARE_FOR_ADJOINTS * memory_per_rank(rows.comm), _MOST_BYTES_FOR_ADJOINTS
        )
        if 8 * self._size * rows.size / rows.comm.size > room:
            return None
        adjoints: Blocks = {}
        for columns in chunks(rows.size, self._size, rows.comm):
            for variable, block in self._observe.adjoint(rows.unit_columns(columns)).items():
                if variable not in adjoints:
                    adjoints[variable] = np.empty((len(block), rows.size), order="F")
                adjoints[variable][:, columns] = block
        return adjoints

    def _unit(self, part: Law, values: Values) -> Array:
        """Return one part's block, with a source's scale taken as one."""
        if isinstance(part, Single) and part.source in self.shaped and not self.is_exact:
            return self.shaped.block(part.source, values, exact=False)
        shape = shape_of(part.source, values) if isinstance(part, Single) else ()
        return recall(
            self._kept[part], shape, lambda: self._compute(part, values), self.kept_shapes
        )

    def _compute(self, part: Law, values: Values) -> Array:
        if part not in self._parts:
            return np.zeros((self._observe.layout.size,) * 2)
        if isinstance(part, Single) and part.source in self.shaped:
            return self.shaped.block(part.source, values, exact=True)
        law = Unscaled(part.source, values) if isinstance(part, Single) else part
        if law.depth or self._adjoints is None:  # a conditioned law keeps what the next one needs
            return law.covariance_matrix(self._observe)
        return law.gram(self._adjoints)

    def keep_last(self) -> None:
        """Forget all but the blocks used last, which is all that new readings need."""
        vars(self).pop("_adjoints", None)
        self.shaped = ShapedBlocks([], self._observe, None, {})
        self._kept = {part: dict(list(kept.items())[-1:]) for part, kept in self._kept.items()}

    def variances(self, part: Single, values: Values) -> Array:
        """Return the diagonal of one source's block at scale one."""
        if part in self._modes:
            return (self._modes[part] ** 2).sum(axis=1)
        return self._unit(part, values).diagonal()

    def total(self, values: Values) -> Array:
        """Return the sum of all blocks at their scales."""
        scales = [part.at(values).scale for part in self._modes]
        scaled = self._columns * np.repeat(scales, self._widths)
        total = scaled @ scaled.T
        for part in self._parts:
            scale = part.at(values).scale if isinstance(part, Single) else 1.0
            total += scale**2 * self._unit(part, values)
        return total

    def scale_gradient(self, values: Values, sensitivity: Array) -> list[tuple[Free, float]]:
        """Return the terms of the derivative of ½ tr(sensitivity · total) by each free scale."""
        by_column = np.einsum("ij,ij->j", self._columns, sensitivity @ self._columns)
        by_mode = np.bincount(np.repeat(np.arange(len(self._modes)), self._widths), by_column)
        traces = dict(zip(self._modes, by_mode.tolist(), strict=True))
        terms = []
        for part in (*self._modes, *(x for x in self._kept if isinstance(x, Single))):
            if (scale := part.source.scale) is not None and isinstance(scale.number, Free):
                if part not in traces:
                    traces[part] = float(np.vdot(sensitivity, self._unit(part, values)))
                terms.append((scale.number, scale.value(values) * traces[part]))
        return terms


class ModelBlocks:
    """The blocks of a model's laws, and their sums. Every method is collective."""

    def __init__(self, model: DiscreteModel):
        self._model = model
        self.prior = SensorBlocks(model.prior_observed, model.prior_law)
        self.renewed = SensorBlocks(model.prior_observed, model.renewed_law)
        self.discrepancy = SensorBlocks(model.discrepancy_observed, model.discrepancy_law)
        self.bias = SensorBlocks(model.bias_observed, model.bias_fields)
        self._searched = (self.prior, self.discrepancy, self.bias)

    def approximate(self, values: Values) -> None:
        """Begin to approximate the blocks of free shapes, given typical values for those."""
        for blocks in self._searched:
            blocks.approximate(values)

    @property
    def is_approximate(self) -> bool:
        """Whether any block is approximated."""
        return any(blocks.shaped.is_approximate for blocks in self._searched)

    def refine(self, values: Values) -> None:
        """Make the approximations accurate near these values."""
        for blocks in self._searched:
            blocks.shaped.refine(values)

    def error_scale(self, values: Values) -> float:
        """Return the least distance in log(length) over which an error here has built up."""
        return min(blocks.shaped.error_scale(values) for blocks in self._searched)

    def make_exact(self) -> None:
        """Give exact blocks from here on."""
        for blocks in self._searched:
            blocks.shaped.drop_surrogates()
            blocks.is_exact = True

    @contextmanager
    def exactly(self) -> Iterator[None]:
        """Give exact blocks within this context, in the midst of a search."""
        for blocks in self._searched:
            blocks.is_exact = True
        try:
            yield
        finally:
            for blocks in self._searched:
                blocks.is_exact = False

    def shared(self, values: Values) -> Array:
        """Return the covariance of what all readings of the channels share."""
        return self._sum(self.prior, not self._model.discrepancy_varies, values)

    def varying(self, values: Values) -> Array:
        """Return the covariance of what each reading draws anew, apart from its noise."""
        return self._sum(self.renewed, self._model.discrepancy_varies, values)

    def correlated_bias(self, values: Values) -> Array | float:
        """Return the covariance of the part of the bias that is a field, or zero."""
        return self.bias.total(values) if self._model.bias_fields.parts else 0.0

    def variances(self, part: Single, values: Values) -> Array:
        """Return the variance that one source, at scale one, has at each channel."""
        model = self._model
        if part in model.bias_offsets:
            return 1.0 * model.bias_offsets[part]
        if part in model.bias_law.parts:
            return self.bias.variances(part, values)
        is_prior = part in model.prior_law.parts
        return (self.prior if is_prior else self.discrepancy).variances(part, values)

    def _sum(self, of_prior: SensorBlocks, with_discrepancy: bool, values: Values) -> Array:
        rho, total = self._model.rho_at_sensors(values), of_prior.total(values)
        total *= rho
        total *= rho[:, None]
        if with_discrepancy and self._model.discrepancy.terms:
            total += self.discrepancy.total(values)
        return total

    def keep_many(self) -> None:
        """Keep the blocks of as many shapes as fit in a little memory, for a Markov chain."""
        for blocks in self._searched:
            blocks.kept_shapes += _MOST_KEPT_ENTRIES // len(self._model.channels) ** 2

    def keep_last(self) -> None:
        """Forget all but the blocks used last, which is all that new readings need."""
        for blocks in (*self._searched, self.renewed):
            blocks.keep_last()


def has_free_shape(source: Source) -> bool:
    """Say whether any of a source's shape parameters is free."""
    return any(isinstance(parameter.number, Free) for parameter in source.shape)


def is_mode(part: Law) -> bool:
    """Say whether a law is that of a few standard normal numbers, times a scale."""
    if not isinstance(part, Single) or part.source.shape:
        return False
    return isinstance(part.distribution, StandardNormal)
