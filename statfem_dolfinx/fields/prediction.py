"""A field's values at points or over regions, and its samples."""

from collections.abc import Sequence
from functools import cached_property
from typing import overload

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.marginals import Marginals, SobolIndices
from statfem_dolfinx.fields.spread import standard_deviation
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.observations.operator import real_rows, values_at
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.placement import Outside, Placement, place
from statfem_dolfinx.spaces.space import joined


class Prediction:
    """A few values of a field, the same on every rank.

    For a complex field, the real and imaginary parts of `std` are those of the field's real and
    imaginary parts.

    Attributes:
        mean: At points, shape (n,) or (n, components).
        std: The same shape. It does not include any sensor's noise.
        relative_standard_error: That of `std`: zero, unless it had to be sampled.
        dropped: The indices of points outside the mesh, whose results are NaN.
        snapped: The indices of points that were moved onto the mesh.
    """

    def __init__(
        self,
        law: Law,
        deviation: LinearMap,
        mean: Array,
        shape: tuple[int, ...],
        placement: Placement | None = None,
    ):
        self._law, self._map = law, deviation
        nobody: Indices = np.empty(0, dtype=int)
        self.dropped = placement.dropped if placement else nobody
        self.snapped = placement.snapped if placement else nobody
        self._blank = np.zeros(len(mean))
        if placement:
            self._blank.reshape(placement.count, -1)[self.dropped] = np.nan
        std, self.relative_standard_error = standard_deviation(
            law, deviation, is_local=placement is not None
        )
        self._shape, self._mean, self._std = shape, mean[deviation.layout.mine], std
        self.mean, self.std = self._shaped(self._mean), self._shaped(std)

    @cached_property
    def _marginals(self) -> Marginals:
        return Marginals(self._law, self._map, self._std)

    def _shaped(self, owned: Array) -> Array:
        """Owned rows as an array shaped like `mean`, with any further axes in front."""
        rows = (self._map.layout.gather(owned).T + self._blank).T
        parts = len(rows) // int(np.prod(self._shape))
        return joined(rows, parts).T.reshape((*owned.shape[1:], *self._shape))

    @single_threaded
    def quantile(self, probability: float, *, samples: int = 2**14) -> Array:
        """As `Field.quantile`, shaped like `mean`. Collective."""
        return self._shaped(self._mean + self._marginals.quantile(probability, samples)[0])

    @single_threaded
    def skewness(self, *, samples: int = 2**14) -> Array:
        """As `Field.skewness`, shaped like `mean`. Collective."""
        return self._shaped(self._marginals.skewness(samples)[0])

    @single_threaded
    def density(self, values: ArrayLike, *, samples: int = 2**16) -> Array:
        """The probability density of each entry at some values, shape (values, *mean.shape).

        Collective. It is exact for a Gaussian field, and otherwise a kernel estimate from samples.
        It is NaN where the field is not random.
        """
        grid = np.atleast_1d(np.asarray(values, dtype=float))
        if grid.ndim > 1:
            raise InputError(f"values has shape {grid.shape}. Give a list of numbers.")
        return self._shaped(self._marginals.density(grid - self._mean[:, None], samples))

    @single_threaded
    def sobol_indices(self) -> SobolIndices:
        """For polynomial chaos, the inputs' shares of the variance. Collective."""
        return SobolIndices(
            *({k: self._shaped(x) for k, x in kind.items()} for kind in self._marginals.sobol())
        )

    @cached_property
    @single_threaded
    def cov(self) -> Array:
        """The covariance of `mean.ravel().view(float)`. Its first use is collective."""
        covariance = self._law.covariance_matrix(self._map)
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0.0))
        return covariance + self._blank + self._blank[:, None]


class Samples(Sequence[fem.Function]):
    """Samples of a field. Taking one is collective.

    Each becomes a `Function` only when it is taken, because in parallel every `Function` holds
    MPI communicators, of which there are about two thousand.
    """

    def __init__(self, value: Affine, columns: Array):
        self._value = value
        self._columns = columns

    def __len__(self) -> int:
        return self._columns.shape[1]

    @overload
    def __getitem__(self, index: int) -> fem.Function: ...
    @overload
    def __getitem__(self, index: slice) -> "Samples": ...
    def __getitem__(self, index: int | slice) -> "fem.Function | Samples":
        if isinstance(index, slice):
            return Samples(self._value, self._columns[:, index])
        return self._value.function(self._columns[:, index], "sample")

    def at(self, points: ArrayLike, *, outside: Outside = "error") -> Array:
        """The samples at points, shape (samples, n) or (samples, n, components), on every rank."""
        space = self._value.space
        placement = place(space.cells, points, outside, "point")
        H = real_rows(values_at(space, placement), space, space.parts)
        values = joined(H.rows.gather(H @ self._columns), space.parts).T
        values = values.reshape(len(self), placement.count, *space.shape)
        values[:, placement.dropped] = np.nan
        return values
