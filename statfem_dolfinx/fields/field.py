"""`Field`: random fields, priors and posteriors."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, overload

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.fields.laws import Law
from statfem_dolfinx.fields.maps import LinearMap
from statfem_dolfinx.fields.spread import deviations, sampled_std, standard_deviation
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.operator import Outside, PointOperator, point_operator
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.assembly import operator_matrix
from statfem_dolfinx.spaces.space import Space


@dataclass(frozen=True)
class Affine:
    """A function on a space: a known part plus a linear map of random variables."""

    space: Space
    offset: Array
    map: LinearMap
    function_type: type = fem.Function

    def then(self, matrix: Sparse, space: Space) -> "Affine":
        """This followed by a matrix into another space. Collective."""
        return Affine(space, (matrix @ self.offset[:, None])[:, 0], self.map.then(matrix))

    def plus(self, other: LinearMap) -> "Affine":
        """This with a further random part."""
        return replace(self, map=self.map + other)

    def function(self, values: Array, name: str) -> fem.Function:
        """Owned values as a `Function`. Collective."""
        return self.space.function(values, name, self.function_type)


class Field:
    """A random function on a finite element space: a random field, a prior or a posterior.

    Fields come from `random_field`, `pde_prior` and `Posterior`, and never change. Everything
    here is collective, the first use of `mean` included: call it on all ranks.
    """

    def __init__(self, value: Affine, law: Law, inputs: Mapping[Any, Affine]):
        self._value = value
        self._law = law
        self._inputs = inputs

    def __repr__(self) -> str:
        space = self._value.space
        degree, unknowns = space.element.degree, space.layout.size
        return f"Field(shape={space.shape}, degree={degree}, unknowns={unknowns})"

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the mean, the standard deviation and the samples."""
        return self._value.space.V

    @cached_property
    @single_threaded
    def _mean(self) -> Array:
        return self._value.offset + self._value.map.forward(self._law.mean, 1)[:, 0]

    @cached_property
    def mean(self) -> fem.Function:
        """The mean."""
        return self._value.function(self._mean, "mean")

    @cached_property
    def _std(self) -> tuple[Array, float]:
        return standard_deviation(self._law, self._value.map)

    @single_threaded
    def std(self, *, samples: int | None = None) -> fem.Function:
        """The standard deviation at every node, for each component.

        It is exact, unless that would not fit in memory: then it is sampled, with a warning. The
        result's `relative_standard_error` is zero if it is exact.

        Args:
            samples: Estimate it from this many samples instead. In 3D that can be far quicker.
        """
        if samples is not None and (not isinstance(samples, Integral) or samples < 1):
            raise InputError(f"samples must be a whole number from 1 up, not {samples!r}.")
        values, error = (
            self._std if samples is None else sampled_std(self._law, self._value.map, samples)
        )
        function = self._value.function(values, "std")
        function.relative_standard_error = error
        return function

    @property
    def covariance_error(self) -> float:
        """The error that approximating a covariance adds to the mesh's, relative to its variance.

        It is zero unless a Matérn field has a fractional ν + d/2.
        """
        return self._law.error

    @single_threaded
    def at(self, points: ArrayLike, *, outside: Outside = "error") -> "Prediction":
        """The field at points, the same on every rank.

        Args:
            points: Shape (n, gdim) or (n, 3), the same on every rank.
            outside: For points outside the mesh: "error", "drop" (their results are NaN) or
                "snap" (to the nearest point of the mesh).
        """
        return Prediction(self, point_operator(self._value.space, points, outside, "point"))

    @single_threaded
    def sample(self, n: int = 1, seed: int | None = None) -> "Samples":
        """Independent samples. A seed gives the same ones on any number of ranks.

        With one seed, the fields of one `Posterior` give joint samples.
        """
        comm, law = self._value.space.comm, self._law
        with failing_together(comm):
            if not isinstance(n, Integral) or n < 0:
                raise InputError(f"n must be a whole number of samples, not {n!r}.")
            if seed is not None and (not isinstance(seed, Integral) or seed < 0):
                raise InputError(f"seed must be None or an integer from 0 up, not {seed!r}.")
        if len(set(comm.allgather((n, seed)))) > 1:
            raise InputError("n and seed differ between ranks. Pass the same on every rank.")
        seed = comm.bcast(secrets.randbits(128) if seed is None else int(seed))
        values = np.empty((len(self._mean), n), order="F")
        for columns, block in deviations(law, self._value.map, n, seed):
            values[:, columns] = self._mean[:, None] + block
        return Samples(self._value, values)

    @single_threaded
    def covariance_with(self, point: ArrayLike, component: int = 0) -> fem.Function:
        """The covariance between the field everywhere and one component at one point."""
        space, deviation = self._value.space, self._value.map
        if component not in range(space.components):
            raise InputError(f"component must be from 0 to {space.components - 1}.")
        H = point_operator(space, np.reshape(point, (1, -1)), "error", "point").matrix
        unit = H.rows.unit_columns(slice(component, component + 1))
        products = self._law.covariance(deviation.adjoint(H.T @ unit))
        return self._value.function(deviation.forward(products, 1)[:, 0], "covariance")

    def derive(
        self, operator: Callable[[Any], Any], space: fem.FunctionSpace | None = None
    ) -> "Field":
        """The field of a quantity that is linear in this one, such as a strain or a flux.

        A Matérn field has a gradient only if ν > 1. Otherwise the error bars of its gradient
        grow as the mesh is refined.

        Args:
            operator: Maps a UFL function to a UFL expression, as `ufl.grad` does.
            space: Where to interpolate it. The default is discontinuous, of this field's degree.
                In a continuous space the cells around a node are averaged.
        """
        own = self._value.space
        target = None if space is None else Space(space, own.cells)
        return Field(
            self._value.then(*operator_matrix(operator, own, target)), self._law, self._inputs
        )


class Prediction:
    """A field at n points, the same on every rank.

    Attributes:
        mean: Shape (n,) or (n, components).
        std: The same shape. It does not include any sensor's noise.
        relative_standard_error: That of `std`: zero, unless it had to be sampled.
        dropped: The indices of points outside the mesh, whose results are NaN.
        snapped: The indices of points that were moved onto the mesh.
    """

    def __init__(self, field: Field, operator: PointOperator):
        self.dropped, self.snapped = operator.dropped, operator.snapped
        self._law, self._map = field._law, field._value.map.then(operator.matrix)
        rows, space = operator.matrix.rows, field._value.space
        blank = np.zeros((rows.size // space.components, *space.shape))
        blank[self.dropped] = np.nan
        mean = rows.gather(operator.matrix @ field._mean[:, None])
        self.mean: Array = blank + mean.reshape(blank.shape)
        std, self.relative_standard_error = standard_deviation(self._law, self._map)
        self.std: Array = blank + rows.gather(std).reshape(blank.shape)

    @cached_property
    @single_threaded
    def cov(self) -> Array:
        """The covariance of `mean.ravel()`. Its first use is collective."""
        covariance = self._law.covariance_matrix(self._map)
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0.0))
        dropped = np.isnan(self.mean.ravel())
        covariance[dropped] = covariance[:, dropped] = np.nan
        return covariance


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
        operator = point_operator(space, points, outside, "point")
        rows = operator.matrix.rows
        values = rows.gather(operator.matrix @ self._columns).T
        values = values.reshape(len(self), rows.size // space.components, *space.shape)
        values[:, operator.dropped] = np.nan
        return values
