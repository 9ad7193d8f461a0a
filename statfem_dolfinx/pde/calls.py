"""Calls that are written as for DOLFINx's own solvers, refused with the call to write."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, signature
from typing import Any

import ufl
from dolfinx.fem import petsc

from statfem_dolfinx.runtime.calls import WrongCall, check_arguments

_NONLINEAR = "A nonlinear problem gives its residual F and its unknown u in place of a and L."
_ADVICE = {
    "petsc_options_prefix": "Leave it out: petsc_options needs no prefix here.",
    "u": f"The solution is the result's .mean. {_NONLINEAR}",
    "F": _NONLINEAR,
    "kind": "Leave it out: blocks are assembled into one matrix.",
    "P": "Leave it out: a preconditioner is built from the operator itself.",
    "solver_parameters": "PETSc's options go into petsc_options=.",
}
# What each of DOLFINx's problems is made from. It keeps only compiled forms, which have no
# derivatives by their coefficients.
_PROBLEMS = {
    "LinearProblem": "a, L",
    "NonlinearProblem": "F, u",
    "NewtonSolverNonlinearProblem": "F, u",
}


def takes_forms[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function whose arguments begin like `pde_prior`'s, to explain wrong calls."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        for given in (*args, *kwargs.values()):
            _refuse_problem(function, given)
        check_arguments(function, args, kwargs, _ADVICE)
        return function(*args, **kwargs)

    return wrapper


def _refuse_problem(function: Callable[..., Any], given: object) -> None:
    def call(forms: str) -> str:
        keywords = (x for x in signature(function).parameters.values() if x.kind is x.KEYWORD_ONLY)
        needed = "".join(f", {x.name}=..." for x in keywords if x.default is Parameter.empty)
        return f"{function.__name__}({forms}, bcs=bcs{needed})"

    if isinstance(given, ufl.equation.Equation):
        raise WrongCall(
            f"Give the two sides apart: {call('a, L')} for a == L, or {call('F, u')} for F == 0."
        )
    for name, forms in _PROBLEMS.items():
        if isinstance(given, getattr(petsc, name, ())):
            raise WrongCall(
                f"A {name} holds compiled forms, which cannot be differentiated. Pass the UFL "
                f"that it was made from: {call(forms)}."
            )
