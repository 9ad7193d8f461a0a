"""Checks of the forms, conditions and solver options that a user passes."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import ufl
from dolfinx import fem

from statfem_dolfinx.compat import share_values
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.pde.dirichlet import check_conditions, dirichlet_values
from statfem_dolfinx.spaces.assembly import EntityMaps, is_complex
from statfem_dolfinx.spaces.elements import scalars_of
from statfem_dolfinx.spaces.space import Space

type Options = Mapping[str, Any] | None


class Toolchain:
    """How to compile forms and solve systems. It copies its arguments, which are `pde_prior`'s.

    Attributes:
        petsc_options: The user's PETSc options, without a prefix.
    """

    def __init__(
        self,
        entity_maps: EntityMaps = None,
        petsc_options: Options = None,
        form_compiler_options: Options = None,
        jit_options: Options = None,
    ):
        self._entity_maps = None if entity_maps is None else list(entity_maps)
        self.petsc_options = _copied("petsc_options", petsc_options)
        self._form_compiler_options = _copied("form_compiler_options", form_compiler_options)
        self._jit_options = _copied("jit_options", jit_options)

    def compile(self, form: ufl.Form) -> fem.Form:
        """Return a form that is ready for assembly. Collective."""
        return fem.form(
            form,
            form_compiler_options=self._form_compiler_options,
            jit_options=self._jit_options,
            entity_maps=self._entity_maps,
        )


def _copied(name: str, options: Options) -> dict[str, Any]:
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"{name} must be a dict of options by name, not {options!r}.")
    return deepcopy(dict(options or {}))


def solution_space(
    a: ufl.Form, L: ufl.Form | fem.Function, bcs: Sequence[fem.DirichletBC]
) -> Space:
    """Check a problem, and return the space of its solution. Collective.

    Args:
        a: A bilinear form, or a residual.
        L: A linear form, or the residual's unknown.
        bcs: Dirichlet conditions.

    Returns:
        The space, which is complex only if the forms or the conditions hold a complex number.
    """
    V = _residual_space(a, L) if isinstance(L, fem.Function) else _form_space(a, L)
    scalars_of(V)  # refuses an unsupported element before anything else fails on it
    check_conditions(bcs, V)
    return Space(V, is_complex=is_complex(V.mesh.comm, a, L, dirichlet_values(bcs, V)))


def check_jacobian(J: object, L: ufl.Form | fem.Function) -> None:
    """Refuse a `J` that cannot be the Jacobian of a residual whose unknown is `L`."""
    if not isinstance(L, fem.Function):
        raise InputError(
            "J is for a nonlinear problem, given as a residual and its unknown. Leave it out: the "
            "Jacobian of a linear problem is a."
        )
    form = _checked_form("J", J, 2, "Leave it out to use ufl.derivative(F, u)")
    if any(x.ufl_function_space() != L.function_space for x in form.arguments()):
        raise InputError("The trial and test functions of J must be on the unknown's space.")


_HINT = (
    "For no load, use a Constant of zero times v dx; for a nonlinear problem, pass the residual "
    "and its unknown Function"
)


def _checked_form(name: str, form: object, rank: int, hint: str = _HINT) -> ufl.Form:
    if isinstance(form, fem.Form):
        raise InputError(f"{name} is compiled. Pass the UFL form, without dolfinx.fem.form.")
    if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
        kind = "bilinear" if rank == 2 else "linear"
        raise InputError(f"{name} must be a {kind} UFL form. {hint}.")
    return form


def _form_space(a: object, L: object) -> fem.FunctionSpace:
    forms = (_checked_form("a", a, 2), _checked_form("L", L, 1))
    V, *others = (x.ufl_function_space() for form in forms for x in form.arguments())
    if any(other != V for other in others):
        raise InputError("The trial and test functions of a and L must all be on one space.")
    return V


def _residual_space(F: object, u: fem.Function) -> fem.FunctionSpace:
    form, V = _checked_form("The residual", F, 1), u.function_space
    if len(V.component()):
        raise InputError("The unknown is a view such as w.sub(0). Pass the whole Function w.")
    is_used = any(share_values(x, u) for x in form.coefficients())
    if not is_used or form.arguments()[0].ufl_function_space() != V:
        raise InputError("The unknown must be in the residual, on the space of its test function.")
    return V
