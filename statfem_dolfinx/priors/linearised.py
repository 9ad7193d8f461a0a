"""The Gaussian prior of a PDE's solution."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem

from statfem_dolfinx.covariances.random_field import independent
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.pde.declaration import Input, declared_inputs
from statfem_dolfinx.pde.dirichlet import holding
from statfem_dolfinx.pde.ensemble import Ensemble
from statfem_dolfinx.pde.equation import Equation
from statfem_dolfinx.pde.problem import Problem
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Variable
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.assembly import EntityMaps


class InferredInputs(Protocol):
    """What `pde_prior` needs of a `Posterior`."""

    def input(self, coefficient: Any) -> Field:
        """An uncertain coefficient given the readings."""


@single_threaded
def pde_prior(
    a: ufl.Form,
    L: ufl.Form | fem.Function,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    uncertain: Mapping[Any, Any],
    about: InferredInputs | None = None,
    entity_maps: EntityMaps = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Field:
    """The solution of a(u, v) = L(v) when some coefficients are uncertain. Collective.

    For a nonlinear problem F(u; v) = 0, call `pde_prior(F, u, ...)`; Newton's method starts from
    the values of u. The prior is exact for coefficients that enter a linear problem's `L` or
    Dirichlet values linearly, and of first order otherwise. The forms and coefficients are left
    as they were, and changing them later does not change the prior.

    Args:
        a: A bilinear UFL form, symmetric or not, or a residual.
        L: A linear UFL form, or the residual's unknown.
        bcs: Dirichlet conditions.
        uncertain: A covariance for each uncertain `Function`, and a `Normal` for each uncertain
            `Constant`. Their current values are the means, they are independent, and what is
            random in them is real.
        about: A `Posterior`, to linearise about its inputs' means instead. The distributions stay
            as declared. Conditioning and linearising in turn is the Gauss-Newton method.
        entity_maps: As for `dolfinx.fem.form`, if a coefficient lives on a submesh.
        petsc_options: For the solver in place of MUMPS, such as `{"pc_type": "gamg"}`.
    """
    equation = Equation(a, L, bcs, entity_maps)
    inputs = declared_inputs(uncertain, equation.space)
    with ExitStack() as stack:
        steps = [
            np.zeros_like(x.value.offset) if about is None else _move(x, about, stack)
            for x in inputs
        ]
        problem = Problem(equation, petsc_options)
        problem.require_used(inputs)
        value = _linearised(problem, inputs, steps)
    law, linked = independent(x.value.map for x in inputs), {x.coefficient: x.value for x in inputs}
    return Field(DiscreteField(value, law, linked, Ensemble(equation, inputs, petsc_options)))


def _move(given: Input, about: InferredInputs, stack: ExitStack) -> Array:
    """Give a coefficient its posterior mean for a while, and return the step back to its own."""
    if not hasattr(about, "input"):
        raise InputError("about must be a Posterior of a prior with the same uncertain keys.")
    inferred = about.input(given.coefficient)
    if given.components:
        stack.enter_context(holding(given.coefficient.value, inferred.mean.value))
    else:
        stack.enter_context(holding(given.coefficient.x.array, inferred.mean.x.array))
    return given.value.offset - inferred.discrete.mean


def _linearised(problem: Problem, inputs: list[Input], steps: list[Array]) -> Affine:
    """The solution to first order, where each input's mean is a step from its current value."""
    layout, mean = problem.space.layout, problem.solution.copy()
    deviation = problem.response(
        [(x.coefficient, x.value.space, x.value.map) for x in inputs if not x.components]
    )
    for x, step in zip(inputs, steps, strict=True):
        space = x.value.space
        if x.components:
            columns = problem.constant_sensitivity(x.coefficient)
            mean += columns @ x.value.uniform(step)[:: space.parts]
            deviation += x.times_components(columns, layout)
        elif space.comm.allreduce(int(step.any())):
            shift = Variable(space.layout)
            change = problem.response([(x.coefficient, space, LinearMap.of(shift))])
            mean += change.forward({shift: step[:, None]}, 1)[:, 0]
    return Affine(problem.space, mean, deviation)
