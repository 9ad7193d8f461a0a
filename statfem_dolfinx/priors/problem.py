"""A variational problem's solution and its derivatives by the coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms import expand_derivatives

from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.fields.maps import LinearMap, Solved
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.operator import Operator
from statfem_dolfinx.linalg.solver import Settings, SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.priors.dirichlet import Dirichlet
from statfem_dolfinx.priors.equation import Equation
from statfem_dolfinx.spaces.assembly import assemble_matrix, assemble_vector
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.space import Space

_DOUBTFUL_CONDITION = 1e11


class Problem:
    """A problem solved and linearised at its coefficients' current values. All is collective.

    Attributes:
        solution: The solution's owned rows.
    """

    def __init__(self, equation: Equation, options: Mapping[str, Any] | None):
        self.space = space = equation.space
        self._entity_maps = equation.entity_maps
        self.dirichlet = Dirichlet(equation.bcs, space)
        # Conjugating the equations keeps a complex symmetric matrix symmetric in real rows.
        self._signs = np.resize([1.0, -1.0][: space.parts], space.layout.owned)
        root = equation.newton(options) if equation.is_nonlinear else None
        self._matrix = self._assemble_matrix(equation.jacobian(root), space)
        if root is None:
            load, fixed = self._assemble_vector(equation.L), self.dirichlet.values()
            self._require_finite(np.concatenate([load, fixed]))
        self._factorise(options)
        if root is None:
            self.solution = self.solve(load[:, None], fixed[:, None])[:, 0]
            root = space.function(self.solution, "solution")
        else:
            self.solution = nodal_values(root, space, "The solution")
        self._residual = equation.residual(root)
        self._derivatives: dict[fem.Function, Sparse] = {}

    def _assemble_matrix(self, form: ufl.Form, columns: Space) -> Sparse:
        matrix = assemble_matrix(form, self.space, columns, self._entity_maps)
        self._require_finite(matrix.csr.data)
        return matrix if self.space.parts == 1 else matrix.scaled(left=self._signs)

    def _assemble_vector(self, form: ufl.Form) -> Array:
        return self._signs * assemble_vector(form, self.space, self._entity_maps)

    def _require_finite(self, values: Array) -> None:
        if not self.space.comm.allreduce(np.isfinite(values).all(), op=MPI.LAND):
            raise InputError(
                "The forms, their derivatives or the boundary values are NaN or infinite. Each "
                "coefficient's current value is its mean: check that they are all set."
            )

    def _factorise(self, options: Mapping[str, Any] | None) -> None:
        space = self.space
        settings = Settings(
            "general", "statfem_pde_", dict(options or {}), space.block_size, space.cells.tdim
        )
        if not settings.is_direct:
            # Multigrid needs the modes that cost no energy; for a displacement, rotations too.
            rotations = [space.rotations() / space.cells.diameter] if space.is_displacement else []
            settings = replace(settings, near_kernel=np.hstack([space.constants(), *rotations]))
        try:
            self._operator = Operator(self._matrix, self.dirichlet.free, settings)
        except SingularMatrix:
            raise InputError(
                "The operator is singular, so the problem has no unique solution. In a wave "
                "problem this is an undamped resonance: add damping or change the frequency. "
                "Otherwise add Dirichlet conditions (bcs=...) that hold every rigid motion or "
                "constant, and check that no coefficient is zero."
            ) from None
        if self._operator.condition > _DOUBTFUL_CONDITION:
            warn(
                f"The operator is nearly singular (condition {self._operator.condition:.0e}), "
                "as close to a resonance or a mechanism. Expect few correct digits."
            )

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
            derivative = expand_derivatives(ufl.diff(moved, step))
            for index, unit in enumerate(np.eye(count)):
                direction.value = unit.reshape(constant.ufl_shape)
                loads[:, index] = -self._assemble_vector(derivative)
        self._require_finite(loads)
        return self.solve(loads, self.dirichlet.constant_sensitivity(constant))

    def response(self, deviations: Sequence[tuple[fem.Function, Space, LinearMap]]) -> LinearMap:
        """The solution's first-order change when Functions deviate from their current values."""
        load = direct = LinearMap(self.space.layout)
        for function, space, deviation in deviations:
            if self._in_forms(function):
                load += deviation.then(self._derivative(function, space))
            if self.dirichlet.uses(function):
                fixed = deviation.then(self.dirichlet.function_sensitivity(function, space))
                direct += fixed
                load += fixed.then(self._matrix)
        if not load.terms:
            return direct
        scaling = Sparse.diagonal_of(self._operator.scaling, self.space.layout)
        # The change of the solution cancels that of the residual.
        solved = Solved(self._operator.factor, load.then(scaling))
        return direct + -1.0 * LinearMap.of(solved, scaling)

    def _derivative(self, function: fem.Function, space: Space) -> Sparse:
        if function not in self._derivatives:
            direction = ufl.TrialFunction(space.V)
            form = expand_derivatives(ufl.derivative(self._residual, function, direction))
            zero = Sparse.zero(self.space.layout, space.layout)
            self._derivatives[function] = (
                zero if form.empty() else self._assemble_matrix(form, space)
            )
        return self._derivatives[function]
