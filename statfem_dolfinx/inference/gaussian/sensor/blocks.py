"""The covariance at the sensors of each independent part of a law."""

from functools import cached_property

import numpy as np

from statfem_dolfinx.linalg.layout import Array, chunks
from statfem_dolfinx.parameters import Free, Parameter, Values
from statfem_dolfinx.random.laws import Law, Product, Single, Unscaled
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks, StandardNormal
from statfem_dolfinx.runtime import memory_per_rank

# Enough to come back to a point after differencing two shape parameters around it.
_KEPT_SHAPES = 6
_MEMORY_SHARE_FOR_LOADS = 0.05
_MOST_BYTES_FOR_LOADS = 5e8


class SensorBlocks:
    """G C Gᵀ for a map G to the sensors, part by part and at scale one. Collective.

    A part's block is computed again only when one of its own shape parameters changes. Modes with
    free scales, of which there may be hundreds, are kept as columns instead.
    """

    def __init__(self, observe: LinearMap, law: Product):
        self._observe = observe
        free = [part for part in law.parts if isinstance(part, Single) and part.has_free]
        self._modes = {part: observe.columns_of(part.source) for part in free if is_mode(part)}
        self._columns = np.hstack([np.empty((observe.layout.size, 0)), *self._modes.values()])
        self._widths = np.array([part.source.layout.size for part in self._modes], dtype=int)
        # The parts that never change share their solves with the PDE.
        fixed = Product(part for part in law.parts if not part.has_free)
        parts = [*(part for part in free if part not in self._modes), fixed]
        self._parts = [part for part in parts if part.affects(observe)]
        self._size = law.size
        self._kept: dict[Law, dict[tuple[float, ...], Array]] = {part: {} for part in parts}

    @cached_property
    def _loads(self) -> Blocks | None:
        """Gᵀ, if it is small enough to keep. That saves half the solves, and all with the PDE."""
        rows = self._observe.layout
        room = min(_MEMORY_SHARE_FOR_LOADS * memory_per_rank(rows.comm), _MOST_BYTES_FOR_LOADS)
        if 8 * self._size * rows.size / rows.comm.size > room:
            return None
        loads: Blocks = {}
        for columns in chunks(rows.size, self._size, rows.comm):
            for variable, block in self._observe.adjoint(rows.unit_columns(columns)).items():
                if variable not in loads:
                    loads[variable] = np.empty((len(block), rows.size), order="F")
                loads[variable][:, columns] = block
        return loads

    def _unit(self, part: Law, values: Values) -> Array:
        """One part's block, with a source's scale taken as one."""
        shape = part.source.shape if isinstance(part, Single) else ()
        key, kept = tuple(parameter.value(values) for parameter in shape), self._kept[part]
        kept[key] = block = kept.pop(key) if key in kept else self._compute(part, values)
        if len(kept) > _KEPT_SHAPES:
            del kept[next(iter(kept))]
        return block

    def _compute(self, part: Law, values: Values) -> Array:
        if part not in self._parts:
            return np.zeros((self._observe.layout.size,) * 2)
        law = Unscaled(part.source, values) if isinstance(part, Single) else part
        return (
            law.covariance_matrix(self._observe) if self._loads is None else law.gram(self._loads)
        )

    def keep_last(self) -> None:
        """Forget all but the blocks used last, which is all that new readings need."""
        vars(self).pop("_loads", None)
        self._kept = {part: dict(list(kept.items())[-1:]) for part, kept in self._kept.items()}

    def variances(self, part: Single, values: Values) -> Array:
        """The diagonal of one source's block at scale one."""
        if part in self._modes:
            return (self._modes[part] ** 2).sum(axis=1)
        return self._unit(part, values).diagonal()

    def total(self, values: Values) -> Array:
        """The sum of all parts at their scales."""
        scales = [part.at(values).scale for part in self._modes]
        scaled = self._columns * np.repeat(scales, self._widths)
        total = scaled @ scaled.T
        for part in self._parts:
            scale = part.at(values).scale if isinstance(part, Single) else 1.0
            total += scale**2 * self._unit(part, values)
        return total

    def scale_gradient(self, values: Values, sensitivity: Array) -> dict[Parameter, float]:
        """The derivative of ½ tr(sensitivity · total) by each free scale."""
        by_column = np.einsum("ij,ij->j", self._columns, sensitivity @ self._columns)
        by_mode = np.bincount(np.repeat(np.arange(len(self._modes)), self._widths), by_column)
        traces = dict(zip(self._modes, by_mode.tolist(), strict=True))
        slopes: dict[Parameter, float] = {}
        for part in (*self._modes, *(x for x in self._kept if isinstance(x, Single))):
            if (scale := part.source.scale) is not None and isinstance(scale.number, Free):
                if part not in traces:
                    traces[part] = float(np.vdot(sensitivity, self._unit(part, values)))
                slopes[scale] = slopes.get(scale, 0.0) + scale.value(values) * traces[part]
        return slopes


def is_mode(part: Law) -> bool:
    """Whether it is a few standard normal numbers, times a scale."""
    is_plain = isinstance(part, Single) and not part.source.shape
    return is_plain and isinstance(part.distribution, StandardNormal)  # type: ignore[attr-defined]
