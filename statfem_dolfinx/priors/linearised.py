"""The Gaussian prior of a PDE's solution."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Affine, Field
from statfem_dolfinx.fields.maps import LinearMap
from statfem_dolfinx.fields.random_field import independent
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.priors.declaration import declared_inputs
from statfem_dolfinx.priors.problem import Problem
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.assembly import EntityMaps


@single_threaded
def pde_prior(
    a: ufl.Form,
    L: ufl.Form,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    uncertain: Mapping[Any, Any],
    entity_maps: EntityMaps = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Field:
    """The solution of a(u, v) = L(v) when some coefficients are uncertain. Collective.

    It is exact for coefficients that enter `L` or a Dirichlet value linearly, and of first order
    in the others. The forms and coefficients are left as they were, and changing them later does
    not change the prior.

    Args:
        a: A bilinear UFL form, symmetric or not.
        L: A linear UFL form.
        bcs: Dirichlet conditions.
        uncertain: A covariance for each uncertain `Function`, and a `Normal` for each uncertain
            `Constant`. Their current values are the means, and they are independent.
        entity_maps: As for `dolfinx.fem.form`, if a coefficient lives on a submesh.
        petsc_options: For the solver of `a` in place of MUMPS, such as `{"pc_type": "gamg"}`.
    """
    problem = Problem(a, L, bcs, entity_maps, petsc_options)
    inputs = declared_inputs(uncertain, problem.space)
    for unused in (x for x in inputs if not problem.uses(x.coefficient)):
        raise InputError(
            f"The uncertain coefficient {unused.name} is in neither a, L nor a Dirichlet "
            "condition. Use the very object that the forms were written with, or leave it out."
        )
    deviation = problem.response(
        [(x.coefficient, x.value.space, x.value.map) for x in inputs if not x.components]
    )
    for constant in (x for x in inputs if x.components):
        columns = problem.constant_sensitivity(constant.coefficient)
        for column, source in zip(columns.T, constant.components, strict=True):
            matrix = Sparse.from_block(column[:, None], deviation.layout, source.layout)
            deviation += LinearMap.of(source, matrix)
    return Field(
        Affine(problem.space, problem.solution, deviation),
        independent(x.value.map for x in inputs),
        {x.coefficient: x.value for x in inputs},
    )
