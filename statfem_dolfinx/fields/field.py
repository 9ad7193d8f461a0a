"""`Field`: random fields, priors and posteriors."""

import secrets
from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.marginals import Marginals
from statfem_dolfinx.fields.prediction import Prediction, Samples
from statfem_dolfinx.fields.spread import deviations, sampled_std
from statfem_dolfinx.observations.operator import (
    derivative_over,
    integrals,
    measure_of,
    real_rows,
    values_at,
)
from statfem_dolfinx.observations.readings import checked_regions
from statfem_dolfinx.parameters import checked_count
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.expressions import interpolation_matrix, nodal_values
from statfem_dolfinx.spaces.placement import Outside, place
from statfem_dolfinx.spaces.quantity import QuantityFunction
from statfem_dolfinx.spaces.space import Space, split


class Field:
    """A random function on a finite element space: a random field, a prior or a posterior.

    Fields come from `random_field`, the priors and `Posterior`, and never change. Everything here
    is collective, the first use of `mean` included: call it on all ranks.
    """

    def __init__(self, discrete: DiscreteField):
        self.discrete = discrete

    def __repr__(self) -> str:
        space = self.discrete.value.space
        degree, unknowns = space.degree, space.layout.size
        return f"Field(shape={space.shape}, degree={degree}, unknowns={unknowns})"

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the mean, the standard deviation and the samples."""
        return self.discrete.value.space.V

    @cached_property
    def mean(self) -> fem.Function:
        """The mean."""
        return self.discrete.value.function(self.discrete.mean, "mean")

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
            self.discrete.std
            if samples is None
            else sampled_std(self.discrete.law, self.discrete.value.map, samples)
        )
        function = self.discrete.value.function(values, "std")
        function.relative_standard_error = error
        return function

    @single_threaded
    def quantile(self, probability: float, *, samples: int = 4096) -> fem.Function:
        """The value that the field stays below with this probability, at every node.

        It is exact for a Gaussian field, and otherwise from samples. The result's
        `probability_error` then bounds the standard error of the probability that it stands for.
        """
        marginals = Marginals(self.discrete.law, self.discrete.value.map, self.discrete.std[0])
        values, error = marginals.quantile(probability, samples)
        function = self.discrete.value.function(self.discrete.mean + values, "quantile")
        function.probability_error = error
        return function

    @single_threaded
    def skewness(self, *, samples: int = 4096) -> fem.Function:
        """The skewness at every node, which is zero where the field is not random.

        It is exact for a Gaussian field and for polynomial chaos, and otherwise from samples. The
        result has a `standard_error`.
        """
        values, error = Marginals(
            self.discrete.law, self.discrete.value.map, self.discrete.std[0]
        ).skewness(samples)
        function = self.discrete.value.function(values, "skewness")
        function.standard_error = error
        return function

    @property
    def covariance_error(self) -> float:
        """The error that approximating a covariance adds to the mesh's, relative to its variance.

        It comes from a Matérn field with a fractional ν + d/2, or from terms that were left out.
        """
        return self.discrete.law.error

    @single_threaded
    def at(self, points: ArrayLike, *, outside: Outside = "error") -> Prediction:
        """The field at points, the same on every rank.

        Args:
            points: Shape (n, gdim) or (n, 3), the same on every rank.
            outside: For points outside the mesh: "error", "drop" (their results are NaN) or
                "snap" (to the nearest point of the mesh).
        """
        space = self.discrete.value.space
        placement = place(space.cells, points, outside, "point")
        H = real_rows(values_at(space, placement), space, space.parts)
        mean, shape = (
            H.rows.gather(H @ self.discrete.mean[:, None])[:, 0],
            (placement.count, *space.shape),
        )
        return Prediction(
            self.discrete.law, self.discrete.value.map.then(H), mean, shape, placement
        )

    @single_threaded
    def sample(self, n: int = 1, seed: int | None = None) -> Samples:
        """Independent samples. A seed gives the same ones on any number of ranks.

        With one seed, the fields of one `Posterior` give joint samples.
        """
        comm, law = self.discrete.value.space.comm, self.discrete.law
        with failing_together(comm):
            if not isinstance(n, Integral) or n < 0:
                raise InputError(f"n must be a whole number of samples, not {n!r}.")
            if seed is not None and (not isinstance(seed, Integral) or seed < 0):
                raise InputError(f"seed must be None or an integer from 0 up, not {seed!r}.")
        if len(set(comm.allgather((n, seed)))) > 1:
            raise InputError("n and seed differ between ranks. Pass the same on every rank.")
        seed = comm.bcast(secrets.randbits(128) if seed is None else int(seed))
        values = np.empty((len(self.discrete.mean), n), order="F")
        for columns, block in deviations(law, self.discrete.value.map, n, seed):
            values[:, columns] = self.discrete.mean[:, None] + block
        return Samples(self.discrete.value, values)

    @single_threaded
    def covariance_with(self, point: ArrayLike, component: int = 0) -> fem.Function:
        """The covariance between the field everywhere and one component at one point.

        In a complex field, real and imaginary parts count as components in turn.
        """
        space, deviation = self.discrete.value.space, self.discrete.value.map
        if component not in range(space.components):
            raise InputError(f"component must be from 0 to {space.components - 1}.")
        placement = place(space.cells, np.reshape(point, (1, -1)), "error", "point")
        H = real_rows(values_at(space, placement), space, space.parts)
        unit = H.rows.unit_columns(slice(component, component + 1))
        products = self.discrete.law.covariance(deviation.adjoint(H.T @ unit))
        return self.discrete.value.function(deviation.forward(products, 1)[:, 0], "covariance")

    @single_threaded
    def derive(self, quantity: QuantityFunction, space: fem.FunctionSpace | None = None) -> "Field":
        """The field of a quantity such as a strain, a stress or a flux.

        It is exact if the quantity is linear. If it is not, or holds an uncertain coefficient, it
        is of first order about the means. A Matérn field has a gradient only if ν > 1; otherwise
        the error bars of its gradient grow as the mesh is refined.

        Args:
            quantity: Maps a UFL function to a UFL expression, as `ufl.grad` does.
            space: Where to interpolate it. The default is discontinuous, of this field's degree.
                In a continuous space the cells around a node are averaged.
        """
        own, linear = self.discrete.value.space, self.discrete.linearise(quantity)
        shape = linear.value.ufl_shape
        V = fem.functionspace(own.mesh, ("DG", own.degree, shape)) if space is None else space
        target = Space(V, own.cells, linear.parts == 2)
        if target.mesh is not own.mesh or target.shape != shape:
            raise InputError(f"The space must be on the field's mesh and have shape {shape}.")
        mean = nodal_values(linear.value, target, "The quantity")
        deviation = self.discrete.through(
            {
                x.coefficient: interpolation_matrix(x.expression, target, x.space)
                for x in linear.derivatives
            },
            target.layout,
        )
        offset = mean - deviation.forward(self.discrete.law.mean, 1)[:, 0]
        return Field(
            DiscreteField(
                Affine(target, offset, deviation),
                self.discrete.law,
                self.discrete.inputs,
                has_unknown_inputs=self.discrete.has_unknown_inputs,
            )
        )

    def sub(self, index: int) -> "Field":
        """One part of a field on a mixed space, or one component of a vector."""
        V = self.function_space
        if index not in range(V.num_sub_spaces):
            raise InputError(f"The field has {V.num_sub_spaces} parts; {index!r} is none of them.")
        part = fem.functionspace(V.mesh, V.ufl_element().sub_elements[index])
        return self.derive(lambda u: ufl.split(u)[index], part)

    def integral(self, region: ufl.Measure, quantity: QuantityFunction | None = None) -> Prediction:
        """The integral of the field, or of a quantity as in `derive`, such as a reaction force.

        Args:
            region: A UFL measure, such as `ds(1)`.
            quantity: It may use `ufl.FacetNormal`.
        """
        return self._over(region, quantity, average=False)

    def average(self, region: ufl.Measure, quantity: QuantityFunction | None = None) -> Prediction:
        """The `integral` divided by the region's size."""
        return self._over(region, quantity, average=True)

    @single_threaded
    def _over(
        self, region: ufl.Measure, quantity: QuantityFunction | None, average: bool
    ) -> Prediction:
        space, regions = self.discrete.value.space, checked_regions([region])
        size, linear = measure_of(region, space), self.discrete.linearise(quantity or (lambda u: u))
        mean = split(integrals(linear.value, region, space), linear.parts) / (
            size if average else 1
        )
        matrices = {
            x.coefficient: real_rows(
                derivative_over(x, regions, average=average), x.space, linear.parts
            )
            for x in linear.derivatives
        }
        deviation = self.discrete.through(matrices, matrices[None].rows)
        return Prediction(self.discrete.law, deviation, mean, linear.value.ufl_shape)


def input_among[T](fields: Mapping[Any, T], coefficient: Any) -> T:
    """The entry for this very coefficient; UFL's own comparison would build an expression."""
    for known, field in fields.items():
        if known is coefficient:
            return field
    raise InputError(
        "This coefficient was not declared uncertain. Pass one of the keys of the "
        "uncertain={...} that the prior was made with. A monte_carlo prior keeps none of them."
    )
