"""`Field`: random fields, priors and posteriors."""

import secrets
from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.fields.affine import Affine
from statfem_dolfinx.fields.laws import Law
from statfem_dolfinx.fields.maps import LinearMap
from statfem_dolfinx.fields.marginals import Marginals
from statfem_dolfinx.fields.prediction import Prediction, Samples
from statfem_dolfinx.fields.simulator import Simulator
from statfem_dolfinx.fields.spread import deviations, sampled_std, standard_deviation
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.operator import (
    integrals,
    measure_of,
    real_rows,
    slope_over,
    values_at,
)
from statfem_dolfinx.observations.placement import Outside, place
from statfem_dolfinx.observations.readings import checked_regions
from statfem_dolfinx.parameters import checked_count
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.expressions import interpolation_matrix, nodal_values
from statfem_dolfinx.spaces.quantity import Operator, Quantity, State
from statfem_dolfinx.spaces.space import Space, split


class Field:
    """A random function on a finite element space: a random field, a prior or a posterior.

    Fields come from `random_field`, the priors and `Posterior`, and never change. Everything here
    is collective, the first use of `mean` included: call it on all ranks.
    """

    def __init__(
        self,
        value: Affine,
        law: Law,
        inputs: Mapping[Any, Affine | None],
        *,
        simulator: Simulator | None = None,
    ):
        self._value, self._law, self._simulator = value, law, simulator
        # An input is `None` if its correlation with the field was not kept.
        self._inputs = inputs

    def __repr__(self) -> str:
        space = self._value.space
        degree, unknowns = space.degree, space.layout.size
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
        samples = None if samples is None else checked_count(samples, "samples")
        values, error = (
            self._std if samples is None else sampled_std(self._law, self._value.map, samples)
        )
        function = self._value.function(values, "std")
        function.relative_standard_error = error
        return function

    @single_threaded
    def quantile(self, probability: float, *, samples: int = 4096) -> fem.Function:
        """The value that the field stays below with this probability, at every node.

        It is exact for a Gaussian field, and otherwise from samples. The result's
        `probability_error` then bounds the standard error of the probability that it stands for.
        """
        marginals = Marginals(self._law, self._value.map, self._std[0])
        values, error = marginals.quantile(probability, samples)
        function = self._value.function(self._mean + values, "quantile")
        function.probability_error = error
        return function

    @single_threaded
    def skewness(self, *, samples: int = 4096) -> fem.Function:
        """The skewness at every node, which is zero where the field is not random.

        It is exact for a Gaussian field and for polynomial chaos, and otherwise from samples. The
        result has a `standard_error`.
        """
        values, error = Marginals(self._law, self._value.map, self._std[0]).skewness(samples)
        function = self._value.function(values, "skewness")
        function.standard_error = error
        return function

    @property
    def covariance_error(self) -> float:
        """The error that approximating a covariance adds to the mesh's, relative to its variance.

        It comes from a Matérn field with a fractional ν + d/2, or from terms that were left out.
        """
        return self._law.error

    @single_threaded
    def at(self, points: ArrayLike, *, outside: Outside = "error") -> Prediction:
        """The field at points, the same on every rank.

        Args:
            points: Shape (n, gdim) or (n, 3), the same on every rank.
            outside: For points outside the mesh: "error", "drop" (their results are NaN) or
                "snap" (to the nearest point of the mesh).
        """
        space = self._value.space
        placement = place(space.cells, points, outside, "point")
        H = real_rows(values_at(space, placement), space, space.parts)
        mean, shape = H.rows.gather(H @ self._mean[:, None])[:, 0], (placement.count, *space.shape)
        return Prediction(self._law, self._value.map.then(H), mean, shape, placement)

    @single_threaded
    def sample(self, n: int = 1, seed: int | None = None) -> Samples:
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
        """The covariance between the field everywhere and one component at one point.

        In a complex field, real and imaginary parts count as components in turn.
        """
        space, deviation = self._value.space, self._value.map
        if component not in range(space.components):
            raise InputError(f"component must be from 0 to {space.components - 1}.")
        placement = place(space.cells, np.reshape(point, (1, -1)), "error", "point")
        H = real_rows(values_at(space, placement), space, space.parts)
        unit = H.rows.unit_columns(slice(component, component + 1))
        products = self._law.covariance(deviation.adjoint(H.T @ unit))
        return self._value.function(deviation.forward(products, 1)[:, 0], "covariance")

    @single_threaded
    def derive(self, quantity: Operator, space: fem.FunctionSpace | None = None) -> "Field":
        """The field of a quantity such as a strain, a stress or a flux.

        It is exact if the quantity is linear. If it is not, or holds an uncertain coefficient, it
        is of first order about the means. A Matérn field has a gradient only if ν > 1; otherwise
        the error bars of its gradient grow as the mesh is refined.

        Args:
            quantity: Maps a UFL function to a UFL expression, as `ufl.grad` does.
            space: Where to interpolate it. The default is discontinuous, of this field's degree.
                In a continuous space the cells around a node are averaged.
        """
        own, linear = self._value.space, self._linearise(quantity)
        shape = linear.value.ufl_shape
        V = fem.functionspace(own.mesh, ("DG", own.degree, shape)) if space is None else space
        target = Space(V, own.cells, linear.parts == 2)
        if target.mesh is not own.mesh or target.shape != shape:
            raise InputError(f"The space must be on the field's mesh and have shape {shape}.")
        mean = nodal_values(linear.value, target, "The quantity")
        deviation = self._through(
            {
                x.coefficient: interpolation_matrix(x.expression, target, x.space)
                for x in linear.slopes
            },
            target.layout,
        )
        offset = mean - deviation.forward(self._law.mean, 1)[:, 0]
        return Field(Affine(target, offset, deviation), self._law, self._inputs)

    def sub(self, index: int) -> "Field":
        """One part of a field on a mixed space, or one component of a vector."""
        V = self.function_space
        if index not in range(V.num_sub_spaces):
            raise InputError(f"The field has {V.num_sub_spaces} parts; {index!r} is none of them.")
        part = fem.functionspace(V.mesh, V.ufl_element().sub_elements[index])
        return self.derive(lambda u: ufl.split(u)[index], part)

    def integral(self, region: ufl.Measure, quantity: Operator | None = None) -> Prediction:
        """The integral of the field, or of a quantity as in `derive`, such as a reaction force.

        Args:
            region: A UFL measure, such as `ds(1)`.
            quantity: It may use `ufl.FacetNormal`.
        """
        return self._over(region, quantity, average=False)

    def average(self, region: ufl.Measure, quantity: Operator | None = None) -> Prediction:
        """The `integral` divided by the region's size."""
        return self._over(region, quantity, average=True)

    @single_threaded
    def _over(self, region: ufl.Measure, quantity: Operator | None, average: bool) -> Prediction:
        space, regions = self._value.space, checked_regions([region])
        size, linear = measure_of(region, space), self._linearise(quantity or (lambda u: u))
        mean = split(integrals(linear.value, region, space), linear.parts) / (
            size if average else 1
        )
        matrices = {
            x.coefficient: real_rows(slope_over(x, regions, average=average), x.space, linear.parts)
            for x in linear.slopes
        }
        deviation = self._through(matrices, matrices[None].rows)
        return Prediction(self._law, deviation, mean, linear.value.ufl_shape)

    def _linearise(self, quantity: Operator) -> Quantity:
        def state(field: Field) -> State:
            return State(field._value.space, lambda: field._mean)

        inputs = {
            key: State(self._value.space, _unlinked)
            if x is None
            else state(Field(x, self._law, {}))
            for key, x in self._inputs.items()
        }
        return Quantity(quantity, state(self), inputs)

    def _through(self, matrices: Mapping[Any, Sparse], rows: Layout) -> LinearMap:
        """The sum of matrices times the uncertain coefficients' maps; `None` is this field."""
        total = LinearMap(rows)
        for key, matrix in matrices.items():
            value = self._value if key is None else self._inputs[key]
            total += (value or _unlinked()).map.then(matrix)
        return total


def input_among[T](fields: Mapping[Any, T], coefficient: Any) -> T:
    """The entry for this very coefficient; UFL's own comparison would build an expression."""
    for known, field in fields.items():
        if known is coefficient:
            return field
    raise InputError(
        "This coefficient was not declared uncertain. Pass one of the keys of the "
        "uncertain={...} that the prior was made with. A monte_carlo prior keeps none of them."
    )


def _unlinked() -> NoReturn:
    raise InputError(
        "The quantity holds an uncertain coefficient, whose correlation with this field was not "
        "kept. Give it to monte_carlo as one of its quantities=..., or use chaos_prior."
    )
