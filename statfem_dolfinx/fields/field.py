"""`Field`: random fields, priors and posteriors."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.compat import identity_of
from statfem_dolfinx.errors import InputError, failing_together, warn
from statfem_dolfinx.fields.derived import derived, part_of
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.handout import Handout
from statfem_dolfinx.fields.marginals import Marginals
from statfem_dolfinx.fields.nonlinear.maximum import largest_value
from statfem_dolfinx.fields.prediction import NOT_ORDERED, Prediction
from statfem_dolfinx.fields.reading import at_points, read_at, read_over
from statfem_dolfinx.fields.samples import Realisations, Samples, shared_count, shared_seed
from statfem_dolfinx.fields.spread import sampled_std
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import checked_count
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.placement import Outside, place
from statfem_dolfinx.spaces.quantity import QuantityFunction


class Field:
    """A random function on a finite element space: a random field, a prior or a posterior.

    Fields come from `random_field`, the priors and `Posterior`. They never change, whatever is done
    to the Functions and arrays that they return. Everything here is collective, the first use of
    `mean` included: call it on all ranks.
    """

    def __init__(self, discrete: DiscreteField):
        self.discrete = discrete
        self._mean_function: Handout | None = None

    def __repr__(self) -> str:
        space = self.discrete.space
        return f"Field(shape={space.shape}, degree={space.degree}, unknowns={space.layout.size})"

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the mean, the standard deviation and the samples."""
        return self.discrete.space.V

    @property
    def mean(self) -> fem.Function:
        """The mean, as a `Function`. After its first use, one rank may read it alone."""
        if self._mean_function is None:
            self._mean_function = Handout(self.discrete.value.function(self.discrete.mean, "mean"))
        return self._mean_function.function()

    @property
    def covariance_error(self) -> float:
        """The error that approximating a covariance adds to the mesh's, relative to its variance.

        It comes from a Matérn field with a fractional ν + d/2, or from terms that were left out.
        """
        return self.discrete.law.error

    @single_threaded
    def std(self, *, samples: int | None = None, tolerance: float | None = None) -> fem.Function:
        """Find the standard deviation at every node, for each component.

        It is exact where that is cheap in time and memory. Otherwise most of it is computed and the
        rest is sampled, until it is within the tolerance. It warns if that would take too long.

        Args:
            samples: Estimate it from this many plain samples instead.
            tolerance: The relative error allowed at the worst node, which is 0.005 by default.
                Zero asks for the exact one, however long that takes.

        Returns:
            A `Function`, whose attribute `relative_standard_error` is zero if it is exact, and
            otherwise that of the worst node.
        """
        field = self.discrete.at_nodes
        if tolerance is not None:
            values, error = field.std_within(_checked_tolerance(tolerance, samples, field))
        elif samples is None:
            values, error = field.std
        else:
            values, error = sampled_std(
                field.law, field.value.map, checked_count(samples, "samples")
            )
            field.checked_bounded(values, "standard deviation")
        return self._statistic(values, "std", relative_standard_error=error)

    @single_threaded
    def quantile(self, probability: float, *, samples: int = 4096) -> fem.Function:
        """Find the value that the field stays below with a probability, at every node.

        Args:
            probability: Between 0 and 1.
            samples: How many to use if the field is not Gaussian.

        Returns:
            A `Function`. Its attribute `probability_error` bounds the standard error of the
            probability that it stands for, and is zero for a Gaussian field.
        """
        values, error = self._marginals().quantile(probability, samples)
        return self._statistic(
            self.discrete.at_nodes.mean + values, "quantile", probability_error=error
        )

    @single_threaded
    def exceedance(self, limit: Any, *, samples: int = 4096) -> fem.Function:
        """Find the probability that the field is above a limit, at every node by itself.

        For the probability that it is above the limit anywhere, use `maximum().exceedance(limit)`.

        Args:
            limit: A number, a value of the field's shape, a `Function`, a UFL expression, or a
                function of x.
            samples: How many to use if it is not exact, and the field has no samples of its own.

        Returns:
            A `Function`. Its attribute `probability_error` is the largest standard error, which is
            zero for a Gaussian field and for one from `infer`.

        Example:
            >>> from mpi4py import MPI
            >>> from dolfinx import fem, mesh
            >>> import statfem_dolfinx as sf
            >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
            >>> field = sf.random_field(V, sf.SquaredExponential(1.0, 0.5))
            >>> field.exceedance(1.96).x.array.real.round(3)
            array([0.025, 0.025, 0.025])
        """
        field = self.discrete.at_nodes
        if field.space.parts == 2:
            raise InputError(NOT_ORDERED)
        limits = nodal_values(limit, field.space, "The limit")
        values, error = self._marginals().exceedance(limits - field.mean, samples)
        return self._statistic(values, "exceedance", probability_error=error)

    @single_threaded
    def maximum(self, region: ufl.Measure | None = None, *, samples: int = 2048) -> Prediction:
        """Find the distribution of a scalar field's largest value at the nodes, from samples.

        Args:
            region: A UFL measure, such as `dx(1)`, `ds(2)` or `dS(3)`, whose border counts too. By
                default it is the whole mesh.
            samples: How many to use if the field has no samples of its own.

        Returns:
            A `Prediction` of one number, whose mean has the standard error std/√samples.

        Example:
            >>> from mpi4py import MPI
            >>> from dolfinx import fem, mesh
            >>> import statfem_dolfinx as sf
            >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
            >>> field = sf.random_field(V, sf.SquaredExponential(1.0, 0.2))
            >>> middle, peak = field.at([0.5]), field.maximum()
            >>> print(f"{middle.exceedance(1.0)[0]:.1f} {peak.exceedance(1.0):.1f}")
            0.2 0.5
        """
        count = shared_count(self.discrete.space.comm, samples)
        return Prediction(*largest_value(self.discrete, region, count))

    @single_threaded
    def skewness(self, *, samples: int = 4096) -> fem.Function:
        """Find the skewness at every node, which is zero where the field is not random.

        Args:
            samples: How many to use if the field is neither Gaussian nor a polynomial chaos.

        Returns:
            A `Function`, whose attribute `standard_error` is zero if it is exact.
        """
        values, error = self._marginals().skewness(samples)
        return self._statistic(values, "skewness", standard_error=error)

    @single_threaded
    def at(self, points: ArrayLike, *, outside: Outside = "error") -> Prediction:
        """Evaluate the field at points.

        Args:
            points: Shape (n, gdim) or (n, 3), the same on every rank; (n,) will do in 1D.
            outside: For points outside the mesh: "error", "drop" (their results are NaN) or
                "snap" (to the nearest point of the mesh).

        Returns:
            A `Prediction`, the same on every rank, whose `mean` and `std` have the shape
            (n, *shape of a value).

        Example:
            >>> from mpi4py import MPI
            >>> from dolfinx import fem, mesh
            >>> import statfem_dolfinx as sf
            >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
            >>> field = sf.random_field(V, sf.SquaredExponential(0.1, 0.5), mean=lambda x: x[0])
            >>> field.at([0.25, 0.5])
            Prediction(mean=[0.25, 0.5 ], std=[0.1, 0.1])
        """
        placement = place(self.discrete.space.cells, points, outside, "point")
        return Prediction(*read_at(self.discrete, placement), placement)

    @single_threaded
    def sample(self, n: int = 1, seed: int | None = None) -> Samples:
        """Draw independent samples.

        Args:
            n: How many.
            seed: It gives the same samples on any number of ranks. With one seed, the fields of
                one `Posterior` give joint samples.

        Returns:
            A sequence of n `Function`s, whose `at(points)` gives all of them as one array.
        """
        field = self.discrete
        seed = shared_seed(field.space.comm, n, seed)
        drawn = Realisations(field, seed, range(n))
        return Samples(field.value, drawn.at_nodes(), None if field.is_interpolant else drawn)

    @single_threaded
    def covariance_with(self, point: ArrayLike, component: int = 0) -> fem.Function:
        """Find the covariance between the field everywhere and one component at one point.

        Args:
            point: Shape (gdim,) or (3,).
            component: Counted row by row. In a complex field, real and imaginary parts count as
                components in turn.

        Returns:
            A `Function` on the field's space.
        """
        field, space = self.discrete, self.discrete.space
        if component not in range(space.components):
            raise InputError(f"component must be from 0 to {space.components - 1}.")
        placement = place(space.cells, np.reshape(point, (1, -1)), "error", "point")
        there = at_points(field, placement).deviation
        unit = there.layout.unit_columns(slice(component, component + 1))
        products = field.law.covariance(there.adjoint(unit))
        return field.value.function(field.value.map.forward(products, 1)[:, 0], "covariance")

    @single_threaded
    def derive(
        self,
        quantity: QuantityFunction,
        space: fem.FunctionSpace | None = None,
        *,
        samples: int | None = None,
    ) -> "Field":
        """Make the field of a quantity such as a strain, a stress or a flux.

        It is exact if the quantity is linear. If it is not, or holds an uncertain coefficient, it
        is by default of first order about the means, or about the point at which `pde_prior` was
        linearised; for a polynomial chaos it is expanded in the polynomials. It warns where that is
        poor. A Matérn field has a gradient only if ν > 1; otherwise the error bars of its gradient
        grow as the mesh is refined.

        Args:
            quantity: Maps a UFL function to a UFL expression, as `ufl.grad` does. Its Functions
                and Constants count with their present values.
            space: If given, the new field is the quantity's interpolant in it, with the cells
                around a node averaged. Otherwise it is the quantity itself, wherever `at`, a sensor
                or an integral asks for it, and its Functions are discontinuous, of this field's
                degree.
            samples: Put this many joint samples of the field and its coefficients through the
                quantity, with no linearisation, as a von Mises stress needs. The mean then has the
                standard error std/√samples, and the std reports its own. Quantities and parts of
                the result use the same samples.

        Returns:
            A `Field` that stays correlated with this one and its uncertain coefficients.

        Example:
            >>> from mpi4py import MPI
            >>> import ufl
            >>> from dolfinx import fem, mesh
            >>> import statfem_dolfinx as sf
            >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
            >>> field = sf.random_field(V, sf.SquaredExponential(0.1, 0.5), mean=lambda x: x[0])
            >>> E = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.5, 3.0, 1.0)
            >>> field.derive(lambda u: E * u.dx(0)).at([0.49, 0.51]).mean.round(6)
            array([3., 1.])
            >>> bool(field.derive(abs, samples=1000).at([0.0]).quantile(0.05) > 0)
            True
        """
        count = None if samples is None else shared_count(self.discrete.space.comm, samples)
        return Field(derived(self.discrete, quantity, space, count))

    def sub(self, index: int) -> "Field":
        """Take one block of a blocked problem, part of a mixed element, or entry of a value.

        Returns:
            A `Field` on that part's own space. For a block on a real space, `float(...)` or
            `.value` gives the value of its mean.
        """
        return Field(part_of(self.discrete, index))

    @single_threaded
    def integral(self, region: ufl.Measure, quantity: QuantityFunction | None = None) -> Prediction:
        """Integrate the field, or a quantity of it such as a traction, over a region.

        Args:
            region: A UFL measure, such as `dx`, `ds(1)` or `dS(2)`. On `dS`, what is not
                restricted to a side is averaged over the two sides.
            quantity: As for `derive`. On facets it may use `ufl.FacetNormal`.

        Returns:
            A `Prediction` whose `mean` and `std` have the shape of a value.
        """
        return Prediction(*read_over(self.discrete, region, quantity, average=False))

    @single_threaded
    def average(self, region: ufl.Measure, quantity: QuantityFunction | None = None) -> Prediction:
        """Average the field, or a quantity of it, over a region.

        Returns:
            The `integral` divided by the region's length, area or volume.
        """
        return Prediction(*read_over(self.discrete, region, quantity, average=True))

    def _marginals(self) -> Marginals:
        return self.discrete.at_nodes.marginals

    def _statistic(self, rows: Array, name: str, **errors: float) -> fem.Function:
        """Return a statistic of each unknown as a `Function`, with its errors as attributes."""
        if not self.discrete.at_nodes.space.has_point_values:
            warn(
                f"The unknowns of a Hermite element include derivatives, so this {name} is right "
                "at the nodes but not between them. Use .at(points), or field.derive(lambda u: u)."
            )
        function = self.discrete.at_nodes.value.function(rows, name)
        vars(function).update(errors)
        return function


def _checked_tolerance(tolerance: float, samples: int | None, field: DiscreteField) -> float:
    comm = field.space.comm
    with failing_together(comm):
        if samples is not None:
            raise InputError("Give either samples or a tolerance, not both.")
        if not isinstance(tolerance, Real) or not 0 <= tolerance < 1:
            raise InputError(
                f"tolerance is a relative error, such as 0.01. Give a number from 0 to below 1, "
                f"not {tolerance!r}."
            )
    if len(set(comm.allgather(tolerance))) > 1:
        raise InputError("tolerance differs between ranks. Pass the same on every rank.")
    return float(tolerance)


def input_among[T](fields: Mapping[Any, T], coefficient: Any) -> T:
    """Return the entry for this very coefficient. UFL's own `==` would build an expression."""
    for known, field in fields.items():
        if identity_of(known) == identity_of(coefficient):
            return field
    raise InputError(
        "This coefficient was not declared uncertain. Pass one of the keys of the "
        "uncertain={...} that the prior was made with. A monte_carlo prior keeps none of them."
    )
