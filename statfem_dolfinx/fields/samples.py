"""`Samples`: realisations of a field, as Functions or at points."""

from collections.abc import Sequence
from typing import NamedTuple, overload

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.reading import at_points
from statfem_dolfinx.fields.spread import deviations
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.operator import real_rows, values_at
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.placement import Outside, place
from statfem_dolfinx.spaces.space import joined


class Realisations(NamedTuple):
    """Some samples of a field's random variables, which can be drawn again and again."""

    field: DiscreteField
    seed: int
    numbers: range

    def of(self, mean: Array, deviation: LinearMap) -> Array:
        """Sample values of this mean and map, with shape (owned rows, samples). Collective."""
        values = np.empty((len(mean), len(self.numbers)), order="F")
        for columns, block in deviations(self.field.law, deviation, self.numbers, self.seed):
            values[:, columns] = mean[:, None] + block
        return values


class Samples(Sequence[fem.Function]):
    """Samples of a field, as a sequence of `Function`s. Taking one is collective.

    Each becomes a new `Function` only when it is taken, because in parallel every `Function` holds
    MPI communicators, of which there are about two thousand.
    """

    def __init__(self, value: Affine, columns: Array, realisations: Realisations | None = None):
        """Keep nodal values of shape (owned rows, samples).

        Their `realisations` are needed where the field is not the interpolant of those values.
        """
        self._value, self._columns, self._realisations = value, columns, realisations

    def __repr__(self) -> str:
        space = self._value.space
        return f"Samples({len(self)} of shape={space.shape}, unknowns={space.layout.size})"

    def __len__(self) -> int:
        return self._columns.shape[1]

    @overload
    def __getitem__(self, index: int) -> fem.Function: ...
    @overload
    def __getitem__(self, index: slice) -> "Samples": ...
    def __getitem__(self, index: int | slice) -> "fem.Function | Samples":
        if not isinstance(index, slice):
            return self._value.function(self._columns[:, index], "sample")
        drawn = self._realisations
        drawn = None if drawn is None else drawn._replace(numbers=drawn.numbers[index])
        return Samples(self._value, self._columns[:, index], drawn)

    @single_threaded
    def at(self, points: ArrayLike, *, outside: Outside = "error") -> Array:
        """Evaluate all samples at points, with the arguments of `Field.at`. Collective.

        Returns:
            Shape (samples, n, *shape of a value), the same on every rank.
        """
        space, drawn = self._value.space, self._realisations
        placement = place(space.cells, points, outside, "point")
        if drawn is None:
            H = real_rows(values_at(space, placement), space, space.parts)
            rows = H.rows.gather(H @ self._columns)
        else:
            mean, deviation, _ = at_points(drawn.field, placement)
            rows = deviation.layout.gather(drawn.of(mean, deviation))
        values = joined(rows, space.parts).T.reshape(len(self), placement.count, *space.shape)
        values[:, placement.dropped] = np.nan
        return values
