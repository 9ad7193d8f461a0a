"""Error bars for the mesh: a fine solution, given only a coarse space's equations.

It joins a prior to the conditioning, and so stands above both.
"""

import math
from collections.abc import Mapping, Sequence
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
from statfem_dolfinx.inference.gaussian.route import Route
from statfem_dolfinx.inference.gaussian.sparse.route import SparseRoute
from statfem_dolfinx.inference.model.discrete import Model
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.mesh_error.coarse import CoarseEquations
from statfem_dolfinx.observations.readings import Observations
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

    def __init__(self, equations: CoarseEquations, route: Route):
        super().__init__(route, {})
        self._equations, self.prior = equations, route.model.prior

    @single_threaded
    def coarse_solution(self) -> fem.Function:
        """The ordinary finite element solution of the coarse space, on the fine one."""
        return self._model.space.function(self._coarse(), "coarse")

    def _coarse(self) -> Array:
        equations = self._equations
        return (equations.prolongation @ equations.coarse_solution[:, None])[:, 0]

    @single_threaded
    def error_estimate(self) -> fem.Function:
        """The fine space's solution less this posterior's mean, which is Σ* K Σf⁻¹ f."""
        return self._model.space.function(
            self._equations.fine.solution - self.solution.discrete.mean, "error"
        )

    @single_threaded
    def added_to(self, prior: Field) -> Field:
        """A prior on the coarse space plus its mesh error, as a prior on the fine space.

        The error is this posterior less the coarse solution. After conditioning the sum,
        `posterior.input(this)` is the error given the readings.
        """
        equations, space = self._equations, self._model.space
        if not isinstance(prior, Field) or prior.function_space is not equations.coarse.V:
            raise InputError("added_to needs a prior on the very coarse_space of this error.")
        own = self.solution.discrete.value
        error = Affine(space, own.offset - self._coarse(), own.map)
        moved = prior.discrete.value.then(equations.prolongation, space)
        total = Affine(space, moved.offset + error.offset, moved.map + error.map)
        return Field(
            DiscreteField(
                total,
                Product([prior.discrete.law, self._law]),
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
    """The solution on the forms' space, given only the equations of a coarser one. Collective.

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
    """
    numbers = [checked_number(noise, "noise", zero=True)]
    numbers += [] if alpha is None else [checked_number(alpha, "alpha")]
    if any(isinstance(number, Free) for number in numbers):
        raise InputError("Give alpha and noise as numbers. alpha=None estimates it.")
    equations = CoarseEquations(a, L, bcs, entity_maps, coarse_space, load, uncertain or {}, weak)
    if alpha is None:
        alpha = _closed_form(equations)
        if noise or uncertain:
            best = scipy.optimize.minimize_scalar(
                lambda x, top=alpha: (
                    -_route(equations, top * math.exp(x), noise).evidence({}).log()
                ),
                bounds=(-_SEARCH, 1.0),
                options={"xatol": 1e-4},
            )
            at_bound, alpha = best.x < 1e-2 - _SEARCH, alpha * math.exp(best.x)
            if at_bound:
                raise _nothing_left()
    return MeshPosterior(equations, _route(equations, alpha, noise))


def _route(equations: CoarseEquations, alpha: float, noise: float, alone: bool = False) -> Route:
    prior, observed = equations.prior(alpha, load_alone=alone)
    data = Observations(equations.points, equations.values, noise)
    data._operator = equations.matrix
    model = Model(prior, data, None, 1.0, None, False, "error")
    if model.frees:
        raise InputError("discretisation_error needs numbers in its covariances, not Free().")
    # Through the load, K and its inverse cancel.
    model.prior_observed = observed
    model.parameters = (Parameter("alpha", alpha, "scale"), *model.channels.parameters)
    is_sparse = all(part.source.is_sparse for part in prior.discrete.law.unconditioned)
    return SparseRoute(model) if is_sparse else choose_route(model, "sensor", {})


def _closed_form(equations: CoarseEquations) -> float:
    """The α of the highest evidence, if the load's prior is the only spread."""
    route = _route(equations, 1.0, 0.0, alone=True)
    residual = equations.values - route.model.prior_at_sensors
    if np.abs(residual).max() <= 1e-9 * np.abs(equations.values).max():
        raise _nothing_left()
    evidence = route.evidence({})
    return math.sqrt(evidence.misfit / evidence.freedom)


def _nothing_left() -> InputError:
    return InputError(
        "The noise, the Dirichlet values and the declared loads explain the coarse equations, so "
        "the estimate of alpha is zero. Give alpha as a number."
    )
