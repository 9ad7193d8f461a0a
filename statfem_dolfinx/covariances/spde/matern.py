"""The Matérn covariance, as that of the solution of (κ² − div H grad)^(α/2) s ∝ white noise.

Here κ = √(2ν)/length and α = ν + d/2 (Koh and Cirak, Stochastic PDE representation of random fields
for large-scale Gaussian process regression and statistical finite element analysis, equations 3
and 5).
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl

from statfem_dolfinx.covariances.arguments import (
    ComponentArgument,
    PerComponent,
    checked_sigma,
    copied,
    shown,
)
from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.covariances.spde.anisotropy import Anisotropy
from statfem_dolfinx.covariances.spde.coefficients import fixed_coefficient
from statfem_dolfinx.covariances.spde.distribution import SpdeField
from statfem_dolfinx.covariances.spde.normalised import Normalised
from statfem_dolfinx.covariances.spde.operator import Metric
from statfem_dolfinx.covariances.spde.subspace import MaternFamily
from statfem_dolfinx.covariances.varying import placed
from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.linalg.factors.factor import Analysis
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.spectral.rational import MAX_DEGREE
from statfem_dolfinx.parameters import Free, Parameter, Values, checked_number
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Markov, Source
from statfem_dolfinx.runtime import Last
from statfem_dolfinx.spaces.space import Space

_BOUNDARIES = ("robin", "neumann", "dirichlet")
_MAX_SMOOTHNESS = 50
_NODES_PER_LENGTH = 1.5


class _MaternOptions(NamedTuple):
    """A copy of the options that all components share."""

    boundary: str
    tolerance: float | None
    degree: int | None
    normalise: bool
    petsc_options: dict[str, Any]


class Matern(Covariance):
    """The Matérn covariance with κ = √(2ν)/length, as the solution of an SPDE on the mesh.

    `sigma`, `length` and `nu` may each be a number, `Free()`, or a list with one entry for each
    component of a vector; components are independent. `sigma` and `length` may also be Functions
    or UFL expressions. Each argument is an attribute, which is read when a field is made.

    Args:
        sigma: The standard deviation.
        length: The correlation length.
        nu: The smoothness, any number above zero. It is cheapest where ν + d/2 is whole, with d
            the mesh's topological dimension.
        anisotropy: The matrix H in κ² − div(H grad), gdim by gdim, as numbers or UFL. It
            stretches the length by the roots of its eigenvalues, and the variance stays σ².
            Entries on its diagonal may be `Free()`.
        boundary: "robin" keeps the variance near σ² up to the boundary, "neumann" doubles it
            there, and "dirichlet" makes it zero.
        normalise: Rescale each node so that its variance is exactly σ².
        tolerance: For a fractional ν + d/2, the error allowed in the covariance, relative to σ².
            By default it is kept below the mesh's own error.
        degree: The degree of the rational approximation, in place of a tolerance.
        petsc_options: For the SPDE's solver in place of MUMPS, such as `{"pc_type": "gamg"}`.

    Example:
        For ν = 1/2 the correlation at a distance of one length is 1/e.

        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 200), ("Lagrange", 1))
        >>> sf.random_field(V, sf.Matern(1.0, 0.2, nu=0.5)).at([0.4, 0.6]).cov.round(2)
        array([[1.  , 0.37],
               [0.37, 1.  ]])
    """

    __slots__ = (
        "anisotropy", "boundary", "degree", "length", "normalise", "nu", "petsc_options", "sigma",
        "tolerance",
    )  # fmt: skip

    def __init__(
        self,
        sigma: Any,
        length: Any,
        nu: Any = 1.0,
        *,
        anisotropy: Any = None,
        boundary: str = "robin",
        normalise: bool = False,
        tolerance: float | None = None,
        degree: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ):
        self.sigma, self.length, self.nu = copied(sigma), copied(length), copied(nu)
        self.anisotropy, self.boundary, self.normalise = copied(anisotropy), boundary, normalise
        self.tolerance, self.degree = tolerance, degree
        self.petsc_options = dict(petsc_options or {})
        self._checked()

    def __repr__(self) -> str:
        parts = [shown(self.sigma), shown(self.length), f"nu={shown(self.nu)}"]
        parts += [] if self.anisotropy is None else [f"anisotropy={shown(self.anisotropy)}"]
        names = ("boundary", "normalise", "tolerance", "degree", "petsc_options")
        parts += [f"{name}={value!r}" for name in names if (value := getattr(self, name))]
        return f"Matern({', '.join(parts)})"

    def _checked(self) -> tuple[list[PerComponent], _MaternOptions]:
        """Check the attributes as they are now. Return σ, the length and ν, and the options."""
        sigma, length = checked_sigma(self.sigma), PerComponent(self.length, "length", varying=True)
        nu = PerComponent(self.nu, "nu")
        if any(not isinstance(x, Free) and x > _MAX_SMOOTHNESS for x in nu.entries):
            raise InputError(f"Each unit of nu costs a solve. Keep it below {_MAX_SMOOTHNESS}.")
        boundary, tolerance, degree = self.boundary, self.tolerance, self.degree
        if boundary not in _BOUNDARIES:
            raise InputError(f"boundary must be one of {_BOUNDARIES}, not {boundary!r}.")
        if self.normalise and boundary == "dirichlet":
            raise InputError(
                "normalise=True would undo boundary='dirichlet', whose variance falls to zero. "
                "Choose one of them."
            )
        if degree is not None and (tolerance is not None or degree not in range(1, MAX_DEGREE + 1)):
            raise InputError(f"Give either a tolerance, or a degree from 1 to {MAX_DEGREE}.")
        if tolerance is not None and (
            isinstance(checked_number(tolerance, "tolerance"), Free) or not 1e-12 <= tolerance < 1
        ):
            raise InputError("tolerance is relative to σ². Give a number from 1e-12 up to 1.")
        options = _MaternOptions(
            boundary,
            None if tolerance is None else float(tolerance),
            None if degree is None else int(degree),
            bool(self.normalise),
            dict(self.petsc_options or {}),
        )
        return [sigma, length, nu], options

    def discretise(self, space: Space, name: str) -> LinearMap:
        numbers, options = self._checked()
        arguments = [x.spread(space, name) for x in numbers]
        anisotropies: dict[Space, Anisotropy] = {}
        metrics: dict[tuple[str, Space], Metric] = {}
        total = LinearMap(space.layout)
        for component, (sigma, length, nu) in enumerate(zip(*arguments, strict=True)):
            carrier = space.carrier(component, continuous=True)
            if carrier not in anisotropies:
                anisotropies[carrier] = Anisotropy(self.anisotropy, carrier, name)
            if (length.name, carrier) not in metrics:
                varying = _checked_length(length, carrier) if length.varies else None
                metrics[length.name, carrier] = Metric(carrier, varying, anisotropies[carrier])
            source = _MaternSource(
                options,
                name,
                metrics[length.name, carrier],
                sigma.scale,
                None if length.varies else length.parameter("length"),
                nu.parameter("smoothness"),
            )
            part = LinearMap.of(source)
            if options.boundary == "dirichlet":
                part = part.then(Sparse.diagonal_of(carrier.interior, part.layout))
            total += placed(part, sigma, carrier, space, component)
        return total


def _checked_length(length: ComponentArgument, space: Space) -> ufl.core.expr.Expr:
    expression, values = fixed_coefficient(length.value, space, length.name)
    if not space.comm.allreduce((np.isfinite(values) & (values > 0)).all(), op=MPI.LAND):
        raise InputError(f"{length.name} must be positive and finite all over the mesh.")
    return expression


class _MaternSource(Source):
    """One component. With no `length` parameter, the metric holds a length that varies."""

    def __init__(
        self,
        options: _MaternOptions,
        name: str,
        metric: Metric,
        scale: Parameter | None,
        length: Parameter | None,
        nu: Parameter,
    ):
        shape = (*(() if length is None else (length,)), nu, *metric.parameters)
        super().__init__(metric.space.layout, scale, shape)
        self._name, self._metric, self._length, self._nu = name, metric, length, nu
        self._options = options
        self._last = Last[Markov]()
        self._analyses = defaultdict[str | int, Analysis](Analysis)
        self._settings = Settings(
            "definite", "statfem_matern_", options.petsc_options, dimension=metric.space.cells.tdim
        )

    def _length_value(self, values: Values) -> float:
        return 1.0 if self._length is None else self._length.value(values)

    def distribution(self, values: Values) -> Markov:
        operator = self._metric.operator(values)
        boundary, tolerance, degree, normalise, _ = self._options
        length, nu = self._length_value(values), self._nu.value(values)
        key = (operator, length, nu, boundary, tolerance, degree)

        def build() -> Markov:
            field = SpdeField(*key, settings=self._settings, analyses=self._analyses)
            return Normalised(field) if normalise else field

        # Components and calls with equal parameters share one set of factorisations.
        shared = self._metric.cache.setdefault("spde field", Last[Markov]())
        variant = (normalise, self._settings)
        return self._last.get(key, lambda: shared.get((*key, *variant), build))

    @property
    def family(self) -> MaternFamily | None:
        boundary, tolerance, degree, normalise, _ = self._options
        if normalise or self._length is None or self._metric.parameters:
            return None
        if not self._settings.is_direct:
            return None
        operator, analysis = self._metric.operator({}), self._analyses["L"]
        return MaternFamily(operator, boundary, tolerance, degree, self._settings, analysis)

    def length_range(self, values: Values) -> tuple[float, float]:
        operator = self._metric.operator(values)
        return operator.spacing, operator.extent

    def review(self, values: Values) -> None:
        operator = self._metric.operator(values)
        if self._metric.varies and self._options.boundary == "robin":
            _ = operator.boundary  # refuses a metric that is singular there
        nodes = self._length_value(values) / operator.spacing
        if nodes < _NODES_PER_LENGTH:
            warn(
                f"The mesh is too coarse for {self._name}'s length, which spans {nodes:.2g} node "
                f"spacings. Below {_NODES_PER_LENGTH:g} the covariance is far from Matérn's: "
                "refine the mesh or lengthen it."
            )
        tolerance = self._options.tolerance
        if tolerance is not None and (error := self.distribution(values).error) > tolerance:
            warn(f"{self._name}'s covariance has an error of {error:.1e}, above its tolerance.")
