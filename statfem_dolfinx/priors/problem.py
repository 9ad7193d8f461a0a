"""A user's variational problem: checked, solved and differentiated."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms import expand_derivatives

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.maps import LinearMap, Solved
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.operator import Operator
from statfem_dolfinx.linalg.solver import Settings, SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.priors.dirichlet import Dirichlet
from statfem_dolfinx.spaces.assembly import EntityMaps, assemble_matrix, assemble_vector
from statfem_dolfinx.spaces.space import Space


class Problem:
    """a(u, v) = L(v), solved at the coefficients' current values. Everything is collective.

    Attributes:
        space: The solution's space.
        solution: The solution's owned values.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        entity_maps: EntityMaps,
        options: Mapping[str, Any] | None,
    ):
        self.space = Space(solution_space(a, L))
        self._entity_maps = entity_maps
        self.dirichlet = Dirichlet(bcs, self.space)
        self._matrix = assemble_matrix(a, self.space, self.space, entity_maps)
        load = assemble_vector(L, self.space, entity_maps)
        fixed = self.dirichlet.values()
        finite = all(np.isfinite(x).all() for x in (self._matrix.csr.data, load, fixed))
        if not self.space.comm.allreduce(finite, op=MPI.LAND):
            raise InputError(
                "The forms or boundary values are NaN or infinite. Each coefficient's current "
                "value is its mean: check that they are all set."
            )
        try:
            self._operator = Operator(self._matrix, self.dirichlet.free, self._settings(options))
        except SingularMatrix:
            raise InputError(
                "The operator a is singular, so the problem has no unique solution. Add Dirichlet "
                "conditions (bcs=...) that hold every rigid motion or constant, check that no "
                "coefficient of a is zero, and for a wave problem move off the resonance or add "
                "damping."
            ) from None
        self.solution = self.solve(load[:, None], fixed[:, None])[:, 0]
        self._residual = ufl.action(a, self.space.function(self.solution, "solution")) - L

    def _settings(self, options: Mapping[str, Any] | None) -> Settings:
        space = self.space
        settings = Settings(
            "general", "statfem_pde_", dict(options or {}), space.components, space.cells.tdim
        )
        if settings.is_direct:
            return settings
        # Multigrid needs the modes that cost no energy; for a displacement, rotations too.
        rotations = [space.rotations() / space.cells.diameter] if space.is_displacement else []
        return replace(settings, near_kernel=np.hstack([space.constants(), *rotations]))

    def solve(self, loads: Array, fixed: Array) -> Array:
        """Solutions for blocks of loads and of Dirichlet values."""
        return fixed + self._operator.solve(loads - self._matrix @ fixed)

    def uses(self, coefficient: fem.Function | fem.Constant) -> bool:
        """Whether the coefficient is in a form or is a Dirichlet value."""
        return self._in_forms(coefficient) or self.dirichlet.uses(coefficient)

    def _in_forms(self, coefficient: fem.Function | fem.Constant) -> bool:
        used = (*self._residual.coefficients(), *self._residual.constants())
        return any(coefficient is other for other in used)

    def constant_sensitivity(self, constant: fem.Constant) -> Array:
        """The solution's derivative by each component of a Constant, as a block."""
        count = int(np.prod(constant.ufl_shape))
        loads = np.zeros((self.space.layout.owned, count))
        if self._in_forms(constant):
            # UFL cannot differentiate by a Constant, but it can by a variable added to one.
            zeros = np.zeros(constant.ufl_shape, dtype=default_scalar_type)
            direction = fem.Constant(self.space.mesh, zeros)
            step = ufl.variable(fem.Constant(self.space.mesh, default_scalar_type(0)))
            moved = ufl.replace(self._residual, {constant: constant + step * direction})
            derivative = ufl.diff(moved, step)
            for index, unit in enumerate(np.eye(count)):
                direction.value = unit.reshape(constant.ufl_shape)
                loads[:, index] = -assemble_vector(derivative, self.space, self._entity_maps)
        return self.solve(self._finite(loads), self.dirichlet.constant_sensitivity(constant))

    def _finite(self, derivative: Array) -> Array:
        if not self.space.comm.allreduce(np.isfinite(derivative).all(), op=MPI.LAND):
            raise InputError(
                "The forms have no finite derivative at an uncertain coefficient's current value, "
                "which is its mean. Set that value, or make its logarithm the uncertain one."
            )
        return derivative

    def response(self, deviations: Sequence[tuple[fem.Function, Space, LinearMap]]) -> LinearMap:
        """The solution's first-order change when Functions deviate from their current values."""
        load = direct = LinearMap(self.space.layout)
        for function, space, deviation in deviations:
            if self._in_forms(function):
                load += -1.0 * deviation.then(self._derivative(function, space))
            if self.dirichlet.uses(function):
                fixed = deviation.then(self.dirichlet.function_sensitivity(function, space))
                direct += fixed
                load += -1.0 * fixed.then(self._matrix)
        if not load.terms:
            return direct
        scaling = Sparse.diagonal_of(self._operator.scaling, self.space.layout)
        return direct + LinearMap.of(Solved(self._operator.factor, load.then(scaling)), scaling)

    def _derivative(self, function: fem.Function, space: Space) -> Sparse:
        form = expand_derivatives(
            ufl.derivative(self._residual, function, ufl.TrialFunction(space.V))
        )
        if form.empty():
            return Sparse.zero(self.space.layout, space.layout)
        matrix = assemble_matrix(form, self.space, space, self._entity_maps)
        self._finite(matrix.csr.data)
        return matrix


def solution_space(a: object, L: object) -> fem.FunctionSpace:
    """The one space of a bilinear and a linear UFL form."""
    for name, form, rank, kind in (("a", a, 2, "bilinear"), ("L", L, 1, "linear")):
        if isinstance(form, fem.Form):
            raise InputError(f"{name} is compiled. Pass the UFL form, without dolfinx.fem.form.")
        if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
            raise InputError(
                f"{name} must be a {kind} UFL form. For no load, use a Constant of zero times v dx."
            )
    assert isinstance(a, ufl.Form) and isinstance(L, ufl.Form)
    V, *others = (argument.ufl_function_space() for argument in (*a.arguments(), *L.arguments()))
    if any(other != V for other in others):
        raise InputError("The trial and test functions of a and L must all be on one space.")
    return V
