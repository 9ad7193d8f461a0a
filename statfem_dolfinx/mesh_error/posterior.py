"""`discretisation_error`: the fine solution, given only the equations of a coarse space.

The load f has the prior N(0, α² Σ_f), and the coarse equations Φᵀ K u = Φᵀ f are readings of it.
The posterior and the estimate of α are those of Poot, Kerfriden, Rocha and van der Meer, A Bayesian
approach to modeling finite element discretization error, equations 42 and 44.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem

from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.gaussian.choice import choose_route
from statfem_dolfinx.inference.gaussian.route import Conditioning
from statfem_dolfinx.inference.gaussian.sparse.held import FactorSeries
from statfem_dolfinx.inference.gaussian.sparse.route import SparseRoute
from statfem_dolfinx.inference.model.declaration import Model
from statfem_dolfinx.inference.model.discrete import DiscreteModel, PriorReadings
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.mesh_error.coarse import CoarseEquations
from statfem_dolfinx.observations.readings import MatrixObservations, copied_sets
from statfem_dolfinx.parameters import Free, Parameter, checked_number
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.laws import Product
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.assembly import EntityMaps

# In logarithms, how far below the closed form α is looked for when other terms share the load.
_SEARCH = 12.0


class MeshPosterior(Posterior):
    """The `Posterior` that `discretisation_error` returns. Its methods are collective.

    Attributes:
        prior: The `Field` before the coarse equations are known.
    """

    def __init__(self, equations: CoarseEquations, conditioning: Conditioning):
        super().__init__(conditioning)
        self._equations, self.prior = equations, Field(conditioning.model.declared.prior)

    @single_threaded
    def coarse_solution(self) -> fem.Function:
        """Solve the coarse equations in the coarse space.

        Returns:
            The ordinary finite element solution, as a function on the fine space.
        """
        return self.solution.discrete.space.function(self._coarse(), "coarse")

    def _coarse(self) -> Array:
        equations = self._equations
        return (equations.prolongation @ equations.coarse_solution[:, None])[:, 0]

    @single_threaded
    def error_estimate(self) -> fem.Function:
        """Estimate the discretisation error from the posterior covariance, as Σ* K Σf⁻¹ f.

        Returns:
            The fine space's solution less this posterior's mean, as a function on the fine space.
        """
        return self.solution.discrete.space.function(
            self._equations.fine.solution - self.solution.discrete.mean, "error"
        )

    @single_threaded
    def added_to(self, prior: Field) -> Field:
        """Add this mesh error to a prior on the coarse space.

        The error is this posterior less the coarse solution. After conditioning the sum,
        `posterior.input(this)` is the error given the readings.

        Returns:
            The sum, as a prior on the fine space.
        """
        equations, space = self._equations, self.solution.discrete.space
        if not isinstance(prior, Field) or prior.function_space is not equations.coarse.V:
            raise InputError("added_to needs a prior on the very coarse_space of this error.")
        own = self.solution.discrete.value
        error = Affine(space, own.offset - self._coarse(), own.map)
        moved = prior.discrete.value.then(equations.prolongation, space)
        total = Affine(space, moved.offset + error.offset, moved.map + error.map)
        return Field(
            DiscreteField(
                total,
                Product([prior.discrete.law, self.conditioning.law]),
                {**prior.discrete.inputs, self: error},
            )
        )


@single_threaded
def discretisation_error(
    a: ufl.Form,
    L: ufl.Form,
    coarse_space: fem.FunctionSpace,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    alpha: float | None = None,
    noise: float = 0.0,
    load: Covariance | None = None,
    uncertain: Mapping[Any, Any] | None = None,
    weak: Sequence[Any] = (),
    entity_maps: EntityMaps = None,
) -> MeshPosterior:
    """Find the solution on the forms' space, given only the equations of a coarser one. Collective.

    The load has a prior of mean zero, and the coarse equations are readings of it.

    Args:
        a: A bilinear form on the fine space.
        L: A linear form on it.
        coarse_space: A space inside it: on a coarser nested mesh, or of lower degree.
        bcs: Dirichlet conditions on the fine space. The prior has their values.
        alpha: The factor on the load's standard deviation. By default it maximises the evidence.
        noise: The standard deviation of an error in each coarse equation.
        load: The load's covariance; by default `WhiteNoise(1)`.
        uncertain: As for `pde_prior`, for point loads, tractions and Dirichlet values. The prior
            has these loads' values, with this variance. `Normal(0)` enforces a load strongly.
        weak: Those of them whose prior mean is zero, so that only the equations enforce them.
        entity_maps: As for `pde_prior`.

    Returns:
        A posterior whose `solution` has error bars for what the coarse space cannot resolve.
    """
    numbers = [checked_number(noise, "noise", zero=True)]
    numbers += [] if alpha is None else [checked_number(alpha, "alpha")]
    if any(isinstance(number, Free) for number in numbers):
        raise InputError("Give alpha and noise as numbers. alpha=None estimates it.")
    equations = CoarseEquations(a, L, bcs, entity_maps, coarse_space, load, uncertain or {}, weak)
    conditioned = partial(_conditioned, equations, FactorSeries())
    if alpha is None:
        alpha = _closed_form(conditioned(1.0, 0.0, load_alone=True))
        if noise or uncertain:
            best = scipy.optimize.minimize_scalar(
                lambda x, top=alpha: -conditioned(top * math.exp(x), noise).log_evidence,
                bounds=(-_SEARCH, 1.0),
                options={"xatol": 1e-4},
            )
            at_bound, alpha = best.x < 1e-2 - _SEARCH, alpha * math.exp(best.x)
            if at_bound:
                raise _nothing_left()
    return MeshPosterior(equations, conditioned(alpha, noise))


def _conditioned(
    equations: CoarseEquations,
    series: FactorSeries,
    alpha: float,
    noise: float,
    *,
    load_alone: bool = False,
) -> Conditioning:
    """Condition the prior for one α on the coarse equations."""
    prior, observed = equations.prior(alpha, load_alone=load_alone)
    data = MatrixObservations(equations.points, equations.values, noise, equations.matrix)
    settled = (Parameter("alpha", alpha, "scale"),)
    declared = Model(prior.discrete, data, copied_sets(data), settled=settled)
    # Seen through the load, K and its inverse cancel, so `observed` needs no solve.
    sensors = prior.discrete.sensors_for([data], "error")
    offset = sensors.layout.gather(equations.matrix @ prior.discrete.value.offset[:, None])[:, 0]
    model = DiscreteModel(declared, PriorReadings(sensors, offset, observed))
    if model.frees:
        raise InputError("discretisation_error needs numbers in its covariances, not Free().")
    is_sparse = all(part.source.is_sparse for part in prior.discrete.law.unconditioned)
    route = SparseRoute(model, series) if is_sparse else choose_route(model, "sensor", {})
    return route.condition({})


def _closed_form(at_one: Conditioning) -> float:
    """Return the α of the highest evidence when the load's prior is the only spread."""
    values = at_one.model.channels.values[0]
    if np.abs(values - at_one.model.prior_at_sensors).max() <= 1e-9 * np.abs(values).max():
        raise _nothing_left()
    return math.sqrt(at_one.misfits()[0] / len(values))


def _nothing_left() -> InputError:
    return InputError(
        "The noise, the Dirichlet values and the declared loads explain the coarse equations, so "
        "the estimate of alpha is zero. Give alpha as a number."
    )
