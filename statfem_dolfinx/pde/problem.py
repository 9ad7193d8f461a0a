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
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.scaled_inverse import ScaledInverse
from statfem_dolfinx.linalg.solver import Settings, SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.pde.declaration import Input
from statfem_dolfinx.pde.dirichlet import Dirichlet
from statfem_dolfinx.pde.equation import Equation
from statfem_dolfinx.random.maps import LinearMap, Solved
from statfem_dolfinx.spaces.assembly import assemble_matrix, assemble_vector
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.space import Space

_DOUBTFUL_CONDITION = 1e11


class Problem:
    """A problem solved and linearised at its coefficients' current values. All is collective.

    Attributes:
        solution: The solution's owned rows.
        matrix: The Jacobian, with no boundary conditions.
        operator: Its inverse on the free rows.
    """

    def __init__(self, equation: Equation, options: Mapping[str, Any] | None):
        self.space = space = equation.space
        self._entity_maps = equation.entity_maps
        self.dirichlet = Dirichlet(equation.bcs, space)
        # Conjugating the equations keeps a complex symmetric matrix symmetric in real rows.
        self._signs = np.resize([1.0, -1.0][: space.parts], space.layout.owned)
        root = equation.newton(options) if equation.is_nonlinear else None
        self.matrix = self._assemble_matrix(equation.jacobian(root), space)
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
            self.operator = ScaledInverse(self.matrix, self.dirichlet.free, settings)
        except SingularMatrix:
            raise InputError(
                "The operator is singular, so the problem has no unique solution. In a wave "
                "problem this is an undamped resonance: add damping or change the frequency. "
                "Otherwise add Dirichlet conditions (bcs=...) that hold every rigid motion or "
                "constant, and check that no coefficient is zero."
            ) from None
        if self.operator.condition > _DOUBTFUL_CONDITION:
            warn(
                f"The operator is nearly singular (condition {self.operator.condition:.0e}), "
                "as close to a resonance or a mechanism. Expect few correct digits."
            )

    def solve(self, loads: Array, fixed: Array) -> Array:
        """Solutions for blocks of loads and of Dirichlet values."""
        return fixed + self.operator.solve(loads - self.matrix @ fixed)

    def require_used(self, inputs: Sequence[Input]) -> None:
        """Refuse a coefficient that is neither in a form nor a Dirichlet value."""
        for x in inputs:
            if not (self._in_forms(x.coefficient) or self.dirichlet.uses(x.coefficient)):
                raise InputError(
                    f"The uncertain coefficient {x.name} is in neither a, L nor a Dirichlet "
                    "condition. Use the very object that the forms were written with, or leave "
                    "it out."
                )

    def _in_forms(self, coefficient: fem.Function | fem.Constant) -> bool:
        used = (*self._residual.coefficients(), *self._residual.constants())
        return any(coefficient is other for other in used)

    def _constant_derivatives(self, constant: fem.Constant) -> tuple[Array, Array]:
        """The load's and the Dirichlet values' derivatives by each component, as blocks."""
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
        return loads, self.dirichlet.constant_sensitivity(constant)

    def constant_sensitivity(self, constant: fem.Constant) -> Array:
        """The solution's derivative by each component of a Constant, as a block."""
        return self.solve(*self._constant_derivatives(constant))

    def sensitivity(self, given: Input) -> tuple[LinearMap, LinearMap]:
        """The first-order changes that one input brings to the solution and to its load."""
        if not given.components:
            load, direct = self._changes([(given.coefficient, given.value.space, given.value.map)])
            return direct + self.driven_by(load), load
        loads, fixed = self._constant_derivatives(given.coefficient)
        blocks = (self.solve(loads, fixed), loads - self.matrix @ fixed)
        change, load = (given.times_components(block, self.space.layout) for block in blocks)
        return change, load

    def response(self, deviations: Sequence[tuple[fem.Function, Space, LinearMap]]) -> LinearMap:
        """The solution's first-order change when Functions deviate from their current values."""
        load, direct = self._changes(deviations)
        return direct + self.driven_by(load)

    def _changes(
        self, deviations: Sequence[tuple[fem.Function, Space, LinearMap]]
    ) -> tuple[LinearMap, LinearMap]:
        """Those of the load on the free rows, and of the Dirichlet values."""
        load = direct = LinearMap(self.space.layout)
        for function, space, deviation in deviations:
            if self._in_forms(function):
                load += deviation.then(self._derivative(function, space))
            if self.dirichlet.uses(function):
                fixed = deviation.then(self.dirichlet.function_sensitivity(function, space))
                direct += fixed
                load += fixed.then(self.matrix)
        # The change of the solution cancels that of the residual.
        return -1.0 * load, direct

    def driven_by(self, load: LinearMap) -> LinearMap:
        """The solution for a load vector, with zero Dirichlet values."""
        if not load.terms:
            return load
        scaling = Sparse.diagonal_of(self.operator.scaling, self.space.layout)
        return LinearMap.of(Solved(self.operator.factor, load.then(scaling)), scaling)

    def _derivative(self, function: fem.Function, space: Space) -> Sparse:
        if function not in self._derivatives:
            direction = ufl.TrialFunction(space.V)
            form = expand_derivatives(ufl.derivative(self._residual, function, direction))
            zero = Sparse.zero(self.space.layout, space.layout)
            self._derivatives[function] = (
                zero if form.empty() else self._assemble_matrix(form, space)
            )
        return self._derivatives[function]
