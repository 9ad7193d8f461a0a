"""A user's forms, checked: a(u, v) = L(v), or F(u; v) = 0."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.pde.dirichlet import checked_bcs, dirichlet_values
from statfem_dolfinx.spaces.assembly import EntityMaps, is_complex
from statfem_dolfinx.spaces.elements import scalars_of
from statfem_dolfinx.spaces.space import Space

# Relative tolerances only, so that convergence does not depend on units.
_NEWTON = {"snes_rtol": 1e-12, "snes_stol": 1e-10, "snes_atol": 0.0, "snes_max_it": 100}
_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Equation:
    """`a` and `L`, or a residual and its unknown in their places. Construction is collective."""

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | fem.Function,
        bcs: Sequence[fem.DirichletBC],
        entity_maps: EntityMaps,
    ):
        self.a, self.L, self.entity_maps = a, L, entity_maps
        self.is_nonlinear = isinstance(L, fem.Function)
        V = _residual_space(a, L) if self.is_nonlinear else _form_space(a, L)
        scalars_of(V)
        self.bcs = checked_bcs(bcs, V)
        self.space = Space(V, is_complex=is_complex(V.mesh.comm, a, L, dirichlet_values(bcs, V)))

    def arrays(self) -> list[Array]:
        """The values of every Function and Constant in the forms and the conditions."""
        forms = [self.a] if self.is_nonlinear else [self.a, self.L]
        things = {id(x): x for form in forms for x in (*form.coefficients(), *form.constants())}
        everything = (*things.values(), *(bc.g for bc in self.bcs))
        return [x.x.array if hasattr(x, "x") else x.value for x in everything]

    def residual(self, u: fem.Function) -> ufl.Form:
        """The residual at a function."""
        return (
            ufl.replace(self.a, {self.L: u})
            if self.is_nonlinear
            else ufl.action(self.a, u) - self.L
        )

    def jacobian(self, u: fem.Function | None) -> ufl.Form:
        """The residual's derivative at a function, which a linear problem does not need."""
        return ufl.derivative(self.residual(u), u) if self.is_nonlinear else self.a

    def newton(self, options: Mapping[str, Any] | None) -> fem.Function:
        """The root of a nonlinear residual, from the unknown's current value. Collective."""
        u = self.L.copy()
        linear = (
            {"ksp_rtol": 1e-10, **options}
            if options and "pc_type" in options
            else _DIRECT | dict(options or {})
        )
        problem = NonlinearProblem(
            self.residual(u),
            u,
            bcs=self.bcs,
            petsc_options_prefix="statfem_newton_",
            petsc_options=_NEWTON | linear,
            entity_maps=self.entity_maps,
        )
        problem.solve()
        if (reason := problem.solver.getConvergedReason()) <= 0:
            raise InputError(
                f"Newton's method did not converge (SNESConvergedReason {reason}). "
                "Start it nearer: give u the values of a solution at a smaller load. Check bcs too."
            )
        return u


def _checked_form(name: str, form: object, rank: int, kind: str) -> ufl.Form:
    if isinstance(form, fem.Form):
        raise InputError(f"{name} is compiled. Pass the UFL form, without dolfinx.fem.form.")
    if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
        raise InputError(
            f"{name} must be a {kind} UFL form. For no load, use a Constant of zero times v dx; "
            "for a nonlinear problem, pass the residual and its unknown Function."
        )
    return form


def _form_space(a: object, L: object) -> fem.FunctionSpace:
    forms = (_checked_form("a", a, 2, "bilinear"), _checked_form("L", L, 1, "linear"))
    V, *others = (x.ufl_function_space() for form in forms for x in form.arguments())
    if any(other != V for other in others):
        raise InputError("The trial and test functions of a and L must all be on one space.")
    return V


def _residual_space(F: object, u: fem.Function) -> fem.FunctionSpace:
    form = _checked_form("The residual", F, 1, "linear")
    if (
        not any(x is u for x in form.coefficients())
        or form.arguments()[0].ufl_function_space() != u.function_space
    ):
        raise InputError("The unknown must be in the residual, on the space of its test function.")
    return u.function_space
