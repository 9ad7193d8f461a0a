"""The free vibration K(θ) φ = λ M(θ) φ of a structure, and its derivative by the inputs θ.

For modes of unit mass, a small change of the inputs moves the eigenvalue λᵢ by cᵢᵢ, where

    cᵢⱼ = φⱼᵀ (δK − λᵢ δM) φᵢ.

For j ≠ i this mixes the two modes, which matters once it is as large as the gap λᵢ − λⱼ.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from statfem_dolfinx.covariances.base import Normal
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.factors.scaled_inverse import is_symmetric
from statfem_dolfinx.linalg.layout import Array, inner, largest
from statfem_dolfinx.linalg.solver import SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.spectral.krylov import MatrixProduct, has_slepc
from statfem_dolfinx.linalg.spectral.vibration import Modes, lowest_modes
from statfem_dolfinx.pde.equation import Equation
from statfem_dolfinx.pde.forms import Toolchain, solution_space
from statfem_dolfinx.pde.inputs import Input, Inputs
from statfem_dolfinx.pde.null_space import NullFunctions
from statfem_dolfinx.pde.steps import inverted


class NoVibration(InputError):
    """At these inputs the structure has no natural frequencies."""


class Vibration:
    """A private copy of the user's eigenproblem. Construction and all methods are collective.

    Its arguments are those of `frequency_prior`.

    Attributes:
        space: The space of the mode shapes.
        inputs: The uncertain coefficients.
    """

    def __init__(
        self,
        stiffness: ufl.Form,
        mass: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        uncertain: Mapping[Any, Any],
        nullspace: NullFunctions,
        toolchain: Toolchain,
    ):
        if not has_slepc():
            raise InputError("Natural frequencies need SLEPc. Install slepc4py for your PETSc.")
        for name, form in (("stiffness", stiffness), ("mass", mass)):
            if not isinstance(form, ufl.Form) or {x.number() for x in form.arguments()} != {0, 1}:
                raise InputError(
                    f"{name} must be a bilinear UFL form that is not compiled, such as "
                    "density * inner(u, v) * dx for the mass."
                )
        if not set(mass.arguments()) <= set(stiffness.arguments()):
            raise InputError("The stiffness and the mass must be on one function space.")
        # One equation holds both forms. With their two weights as a further input, it assembles K,
        # M and the derivatives of K − λM.
        weights = fem.Constant(stiffness.ufl_domains()[0], np.ones(2, default_scalar_type))
        a = _weighted(weights[0], stiffness) + _weighted(weights[1], mass)
        L = _no_load(a)
        self.space = space = solution_space(a, L, bcs)
        if space.parts == 2:
            raise InputError("The forms hold a complex number. Leave the damping out of them.")
        self.inputs = Inputs.declared(uncertain, space, used_in=(stiffness, mass, bcs))
        (self._weights,) = Inputs.declared({weights: Normal(0.0)}, space)
        both = Inputs([*self.inputs, self._weights])
        self._equation = Equation(a, L, bcs, space, both, toolchain, nullspace=nullspace)

    def _move_to(
        self, values: Sequence[Array], weights: tuple[float, float], shape: Array | None = None
    ) -> None:
        rows = self._weights.value.space.constants() @ weights
        self._equation.move_to(self._equation.realisation([*values, rows]), shape)

    def modes(self, values: Sequence[Array], count: int) -> Modes:
        """Return up to `count` of the lowest modes, given the owned rows of each input.

        Raises:
            NoVibration: If the stiffness is singular or not positive, or the mass is not positive.
        """
        equation, comm = self._equation, self.space.comm
        self.space.cells.require_unmoved()
        self._move_to(values, (0.0, 1.0))
        mass = equation.matrix(equation.jacobian)
        diagonal = mass.diagonal() * equation.dirichlet.free
        if largest(comm, ~(diagonal >= 0)) or not largest(comm, diagonal):
            raise NoVibration(
                "The mass is zero, negative or NaN. Each coefficient's current value is its mean: "
                "check that the density is set."
            )
        self._move_to(values, (1.0, 0.0))
        try:
            stiffness, inverse = inverted(equation, equation.jacobian)
        except SingularMatrix:
            raise NoVibration(
                "The stiffness is singular. Hold the structure with bcs=..., or, if it hangs free, "
                'pass nullspace="rigid".'
            ) from None
        if not is_symmetric(stiffness) or not is_symmetric(mass):
            raise InputError(
                "The stiffness and the mass must be symmetric. Leave out damping and gyroscopic "
                "terms, and give a constraint the same sign in both of its places."
            )
        solve: MatrixProduct = inverse.solve
        if equation.null_space is not None:
            equation.null_space.require_null(stiffness, is_nonlinear=False)
            solve = _beside_rigid_modes(solve, mass, equation.null_space.vectors)
        modes = lowest_modes(solve, mass, inverse.scaling, count)
        if (modes.eigenvalues <= 0).any():
            raise NoVibration(
                "The stiffness is not positive, as past a buckling load or with a negative "
                "modulus. Check the form's sign and its coefficients."
            )
        return modes

    def couplings(
        self, values: Sequence[Array], modes: Modes, index: int
    ) -> dict[Input, tuple[Array, Array]]:
        """Differentiate cᵢⱼ by each input, for one mode i and every mode j.

        Returns:
            For each input, the derivatives in shape (its owned rows, modes), or (components, modes)
            for a Constant. With them comes that of cᵢᵢ summed in absolute values, which is the
            scale of their round-off.
        """
        equation, own = self._equation, modes.shapes[:, index]
        self._move_to(values, (1.0, -modes.eigenvalues[index]), own)
        comm, sizes, found = self.space.comm, np.abs(own)[:, None], {}
        for given in self.inputs:
            if given.is_constant:
                block = equation.constant_derivative(given)
                found[given] = inner(comm, block, modes.shapes), inner(comm, np.abs(block), sizes)
            elif (matrix := equation.function_derivative(given)) is not None:
                found[given] = matrix.T @ modes.shapes, abs(matrix).T @ sizes
        return found


def _beside_rigid_modes(solve: MatrixProduct, mass: Sparse, rigid: Array) -> MatrixProduct:
    """Keep a solve orthogonal to the rigid modes in the mass, as all other modes are, not in L²."""
    comm, momenta = mass.rows.comm, mass @ rigid
    duals = rigid @ np.linalg.pinv(inner(comm, rigid, momenta))

    def projected(loads: Array) -> Array:
        result = solve(loads - momenta @ inner(comm, duals, loads))
        return result - duals @ inner(comm, momenta, result)

    return projected


def _weighted(weight: Any, form: ufl.Form) -> ufl.Form:
    return ufl.Form([x.reconstruct(integrand=weight * x.integrand()) for x in form.integrals()])


def _no_load(a: ufl.Form) -> ufl.Form:
    """Return a linear form that is zero, on the test space of a bilinear one."""
    v = a.arguments()[0]
    mesh = v.ufl_function_space().ufl_domain()
    zero = fem.Constant(mesh, np.zeros(v.ufl_shape, default_scalar_type))
    return ufl.inner(zero, v) * ufl.dx(mesh)
