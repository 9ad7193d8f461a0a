"""The Matérn covariance, through its SPDE."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from statfem_dolfinx.covariances.base import ComponentArgument, Covariance, PerComponent
from statfem_dolfinx.covariances.spde.anisotropy import Anisotropy
from statfem_dolfinx.covariances.spde.distribution import SpdeField
from statfem_dolfinx.covariances.spde.normalised import Normalised
from statfem_dolfinx.covariances.spde.operator import Metric
from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.linalg.factor import Analysis
from statfem_dolfinx.linalg.rational import MAX_DEGREE
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.parameters import Free, Parameter, Values, checked_number
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Markov, Source
from statfem_dolfinx.runtime import Last
from statfem_dolfinx.spaces.expressions import snapshot, vertex_values
from statfem_dolfinx.spaces.space import Space

_BOUNDARIES = ("robin", "neumann", "dirichlet")
_MAX_SMOOTHNESS = 50
_NODES_PER_LENGTH = 1.5


class Matern(Covariance):
    """The Matérn covariance with κ = √(2ν)/length, as the solution of an SPDE on the mesh.

    `sigma`, `length` and `nu` may each be a number, `Free()`, or a list with one entry for each
    component of a vector; components are independent. `sigma` and `length` may also be Functions
    or UFL expressions.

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
    """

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
        self._sigma = PerComponent(sigma, "sigma", zero=True, varying=True)
        self._length = PerComponent(length, "length", varying=True)
        self._nu = PerComponent(nu, "nu")
        if any(not isinstance(x, Free) and x > _MAX_SMOOTHNESS for x in self._nu.entries):
            raise InputError(f"Each unit of nu costs a solve. Keep it below {_MAX_SMOOTHNESS}.")
        if boundary not in _BOUNDARIES:
            raise InputError(f"boundary must be one of {_BOUNDARIES}, not {boundary!r}.")
        if normalise and boundary == "dirichlet":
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
        self.sigma, self.length, self.nu = sigma, length, nu
        self.anisotropy, self.boundary, self.normalise = anisotropy, boundary, normalise
        self.petsc_options = dict(petsc_options or {})
        self.tolerance, self.degree = tolerance, degree and int(degree)

    def __repr__(self) -> str:
        return f"Matern({self._sigma}, {self._length}, nu={self._nu}, boundary={self.boundary!r})"

    def discretise(self, space: Space, name: str) -> LinearMap:
        anisotropy = Anisotropy(self.anisotropy, space, name)
        arguments = [x.spread(space, name) for x in (self._sigma, self._length, self._nu)]
        metrics: dict[tuple[str, Space], Metric] = {}
        total = LinearMap(space.layout)
        for component, (sigma, length, nu) in enumerate(zip(*arguments, strict=True)):
            carrier = space.carrier(component, continuous=True)
            if (length.name, carrier) not in metrics:
                varying = _checked_length(length, carrier) if length.varies else None
                metrics[length.name, carrier] = Metric(carrier, varying, anisotropy)
            source = _MaternSource(
                self,
                name,
                metrics[length.name, carrier],
                sigma.scale,
                None if length.varies else length.parameter("length"),
                nu.parameter("smoothness"),
            )
            part = LinearMap.of(source)
            if self.boundary == "dirichlet":
                part = part.then(Sparse.diagonal_of(carrier.interior, part.layout))
            total += sigma.placed(part, carrier, space, component)
        return total


def _checked_length(length: ComponentArgument, space: Space) -> ufl.core.expr.Expr:
    values = vertex_values(length.value, space, length.name)
    if not space.comm.allreduce((np.isfinite(values) & (values > 0)).all(), op=MPI.LAND):
        raise InputError(f"{length.name} must be positive and finite all over the mesh.")
    return snapshot(length.value)


class _MaternSource(Source):
    """One component. With no `length` parameter, the metric holds a length that varies."""

    def __init__(
        self,
        matern: Matern,
        name: str,
        metric: Metric,
        scale: Parameter | None,
        length: Parameter | None,
        nu: Parameter,
    ):
        shape = (*(() if length is None else (length,)), nu, *metric.parameters)
        super().__init__(metric.space.layout, scale, shape)
        self._name, self._metric, self._length, self._nu = name, metric, length, nu
        self._options = (matern.boundary, matern.tolerance, matern.degree)
        self._normalise = matern.normalise
        self._last = Last[Markov]()
        self._analyses = defaultdict[str | int, Analysis](Analysis)
        self._settings = Settings(
            "definite", "statfem_matern_", matern.petsc_options, dimension=metric.space.cells.tdim
        )

    def _length_value(self, values: Values) -> float:
        return 1.0 if self._length is None else self._length.value(values)

    def distribution(self, values: Values) -> Markov:
        operator = self._metric.operator(values)
        key = (operator, self._length_value(values), self._nu.value(values), *self._options)

        def build() -> Markov:
            field = SpdeField(*key, settings=self._settings, analyses=self._analyses)
            return Normalised(field) if self._normalise else field

        # Components and calls with equal parameters share one set of factorisations.
        shared = self._metric.cache.setdefault("spde field", Last[Markov]())
        variant = (self._normalise, self._settings)
        return self._last.get(key, lambda: shared.get((*key, *variant), build))

    def length_range(self, values: Values) -> tuple[float, float]:
        operator = self._metric.operator(values)
        return operator.spacing, operator.extent

    def review(self, values: Values) -> None:
        nodes = self._length_value(values) / self._metric.operator(values).spacing
        if nodes < _NODES_PER_LENGTH:
            warn(
                f"The mesh is too coarse for {self._name}'s length, which spans {nodes:.2g} node "
                f"spacings. Below {_NODES_PER_LENGTH:g} the covariance is far from Matérn's: "
                "refine the mesh or lengthen it."
            )
        tolerance = self._options[1]
        if tolerance is not None and (error := self.distribution(values).error) > tolerance:
            warn(f"{self._name}'s covariance has an error of {error:.1e}, above its tolerance.")
