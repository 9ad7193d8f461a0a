"""An equation's solution at one value θ* of its inputs, and its derivative there.

Differentiating R(u, θ) = 0 gives, to first order,

    u = u* + G δθ − K⁻¹ (∂R/∂θ + K G) δθ,    δθ = θ − θ*,

where K = ∂R/∂u is inverted on the free rows and G copies inputs to the Dirichlet rows. For a random
source this is exact, and gives the prior (71) of Koh and Cirak, "Stochastic PDE representation of
random fields for large-scale Gaussian process regression and statistical finite element analysis".
"""

from collections.abc import Sequence

import numpy as np

from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.linalg.layout import Array, largest
from statfem_dolfinx.linalg.solver import SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.pde.equation import Equation, Realisation
from statfem_dolfinx.pde.inputs import Input
from statfem_dolfinx.pde.nonlinear import snes
from statfem_dolfinx.pde.nonlinear.newton import Newton
from statfem_dolfinx.pde.steps import OneAtATime, inverse_of, inverted, require_finite
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap, Solved

_DOUBTFUL_CONDITION = 1e11


class Linearisation:
    """An equation, solved and factorised at one value of its inputs. Everything is collective.

    Args:
        equation: The equation.
        values: The owned rows of each input.
        start: Where Newton's method starts, if not at the values of the user's unknown.

    Attributes:
        space: The solution's space.
        solution: u*, shape (owned rows,).
        prescribed: The Dirichlet values, with zeros in the free rows.
        matrix: K, with no boundary conditions. It is the true Jacobian even if the user gave a `J`.
        operator: Its inverse on the free rows.
    """

    def __init__(self, equation: Equation, values: Sequence[Array], start: Array | None = None):
        self._equation, self._values, self.space = equation, values, equation.space
        self._realisation = realisation = equation.realisation(values)
        self.prescribed = realisation.prescribed
        require_finite(self.space, self.prescribed)
        if equation.is_nonlinear:
            self.solution = _root(equation, realisation, equation.start if start is None else start)
            equation.move_to(realisation, self.solution)
            self._factorise()
        else:
            equation.move_to(realisation)
            require_finite(self.space, load := equation.load())
            self._factorise()
            self.solution = self.solve(load[:, None], self.prescribed[:, None])[:, 0]

    def _factorise(self) -> None:
        equation, null_space = self._equation, self._equation.null_space
        self.matrix = equation.matrix(equation.jacobian)
        if null_space is not None:
            require_finite(self.space, self.matrix.csr.data)
            null_space.require_null(self.matrix, equation.is_nonlinear)
        try:
            self.operator = inverse_of(equation, self.matrix)
        except SingularMatrix:
            more = "the functions that nullspace still lacks"
            if null_space is None:
                more = "nullspace='constant', 'rigid' or a list of Functions"
            solver = " The PETSc options must solve it too." * bool(
                equation.toolchain.petsc_options
            )
            raise InputError(
                "The operator is singular, so the problem has no unique solution. In a wave "
                "problem this is an undamped resonance: add damping or change the frequency. "
                "Otherwise add Dirichlet conditions (bcs=...) that hold every rigid motion or "
                f"constant, or give {more}. Check that no coefficient is zero.{solver}"
            ) from None
        if self.operator.condition > _DOUBTFUL_CONDITION:
            warn(
                f"The operator is nearly singular (condition {self.operator.condition:.0e}), "
                "as close to a resonance or a mechanism. Expect few correct digits."
            )

    def solve(self, loads: Array, prescribed: Array) -> Array:
        """Return the solutions for loads and Dirichlet values, all of shape (owned rows, n)."""
        return prescribed + self.operator.solve(loads - self.matrix @ prescribed)

    def driven_by(self, load: LinearMap) -> LinearMap:
        """Return the solution for a random load vector, with zero Dirichlet values."""
        if not load.terms:
            return load
        scaling = Sparse.diagonal_of(self.operator.scaling, self.space.layout)
        return LinearMap.of(Solved(self.operator.factor, load.then(scaling)), scaling)

    def first_order(self) -> tuple[Affine, LinearMap]:
        """Expand the solution in the inputs' random variables.

        Returns:
            The solution, and the random part of its load, −(∂R/∂θ + K G) δθ.
        """
        equation, space, layout = self._equation, self.space, self.space.layout
        equation.move_to(self._realisation, self.solution)
        direct = function_load = constant_load = constant_change = LinearMap(layout)
        shift = np.zeros((layout.owned, 1))  # the load of δθ at the inputs' means
        for given, value in zip(equation.inputs, self._values, strict=True):
            step, copier = given.value.offset - value, equation.dirichlet.derivatives.get(given)
            if given.is_constant:
                derivative, prescribed = self._constant_derivatives(given, copier)
                loads = -derivative - self.matrix @ prescribed
                changes = prescribed + self.operator.solve(loads)
                constant_change += given.times_components(changes, layout)
                constant_load += given.times_components(loads, layout)
                shift -= derivative @ given.entries(step[:, None]).real
                continue
            if (matrix := equation.function_derivative(given)) is not None:
                require_finite(space, matrix.csr.data)
                function_load += -1.0 * given.value.map.then(matrix)
                shift -= matrix @ step[:, None]
            if copier is not None:
                direct += (copied := given.value.map.then(copier))
                function_load += -1.0 * copied.then(self.matrix)
        mean = self.solution
        gap = equation.realisation(equation.inputs.offsets).prescribed - self.prescribed
        if largest(space.comm, np.append(shift, gap)):
            mean = mean + self.solve(shift, gap[:, None])[:, 0]
        deviation = direct + self.driven_by(function_load) + constant_change
        return Affine(space, mean, deviation), function_load + constant_load

    def _constant_derivatives(self, given: Input, copier: Sparse | None) -> tuple[Array, Array]:
        """Return the columns of ∂R/∂θ and of G for each component of a Constant."""
        derivative, own = self._equation.constant_derivative(given), given.value.space
        require_finite(self.space, derivative)
        if copier is None:
            return derivative, np.zeros_like(derivative)
        return derivative, copier @ own.constants()[:, :: own.parts]


def _root(equation: Equation, realisation: Realisation, start: Array) -> Array:
    """Return the solution of a nonlinear equation."""
    comm, is_requested = equation.space.comm, snes.is_requested(equation)
    if (null_space := equation.null_space) is not None:
        if is_requested:
            raise InputError(
                "nullspace= needs the built-in Newton method. Leave out the snes_* options."
            )
        start = null_space.orthogonal(start)
    root = None if is_requested else _newton_root(equation, realisation, start)
    # SNES is a last resort too, since it can leave a start that is nearly singular.
    if null_space is None and (root is None or largest(comm, np.isnan(root))):
        root = snes.snes_root(equation, realisation, start)
    if root is None or largest(comm, np.isnan(root)):
        hint = " Without snes_* options, the load is stepped if need be." if is_requested else ""
        if equation.iteration_form is not equation.jacobian:
            hint += " J may be too far from the true Jacobian: try without it."
        raise InputError(
            "Newton's method did not converge. Check that the problem has a solution at this load, "
            f"and check bcs and nullspace. If F is NaN or singular at the start, give u other "
            f"values.{hint}"
        )
    return root


def _newton_root(equation: Equation, realisation: Realisation, start: Array) -> Array | None:
    equation.move_to(realisation, start)
    try:
        matrix, first = inverted(equation, equation.iteration_form)
    except SingularMatrix:
        return None
    newton = Newton(equation, OneAtATime(equation, first), matrix, first.scaling)
    del first  # the solver frees this factorisation after one step
    return newton.roots([realisation], start)[:, 0]
