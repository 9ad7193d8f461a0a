"""The user's forms, checked and cut into blocks. A problem on one space has a single block."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from statfem_dolfinx.compat import share_values
from statfem_dolfinx.errors import InputError

type Forms = ufl.Form | Sequence[Any]
"""A form, which may be on a `MixedFunctionSpace`, or its blocks as a list or a list of lists."""
type Load = Forms | fem.Function
"""Linear forms, or the unknown of a residual, or a list with the unknown of each block."""
type Pieces = dict[tuple[int, ...], ufl.Form]
"""The blocks of a form that are not zero, by their row, or by their row and column."""

_HINT = (
    "For no load, use a Constant of zero times v dx; for a nonlinear problem, pass the residual "
    "and its unknown Function, or a list with the unknown of each block"
)


@dataclass(frozen=True)
class Problem:
    """A linear problem a(u, v) = L(v), or a nonlinear one F(u; v) = 0.

    Attributes:
        spaces: The space of each block.
        is_blocked: Whether it was given in blocks, even if there is only one.
        matrix: a, or the user's Jacobian of F, or nothing.
        vector: L or F.
        unknowns: The Function of each block of a nonlinear problem. A linear one has none.
    """

    spaces: list[fem.FunctionSpace]
    is_blocked: bool
    matrix: Pieces
    vector: Pieces
    unknowns: list[fem.Function]

    @classmethod
    def of(cls, a: Forms, L: Load, J: Forms | None = None) -> "Problem":
        """Check the arguments that `pde_prior` has by these names."""
        unknowns: list[Any] = list(L) if isinstance(L, list | tuple) else [L]
        is_blocked = any(map(_is_blocked, (a, L)))
        if unknowns and all(isinstance(x, fem.Function) for x in unknowns):
            return cls._nonlinear(a, unknowns, J, is_blocked)
        if J is not None:
            raise InputError(
                "J is for a nonlinear problem, given as a residual and its unknown. Leave it out: "
                "the Jacobian of a linear problem is a."
            )
        matrix, vector = _pieces("a", a, 2), _pieces("L", L, 1)
        if _is_blocked(a) != _is_blocked(L):
            raise InputError("One of a and L is in blocks and the other is not. Give both alike.")
        spaces = {i: V for key, form in matrix.items() for i, V in _spaces_in(key, form)}
        count = len(a) if isinstance(a, list | tuple) else 1 + max(spaces, default=0)
        for axis, kind in enumerate(("test", "trial")):
            if missing := set(range(count)) - {key[axis] for key in matrix}:
                raise InputError(
                    f"a has no {kind} function of block {min(missing)}, so the operator is "
                    "singular. Give that block its equation, or leave it out."
                )
        listed = [spaces[i] for i in range(count)]
        if not (_are_on(matrix, listed) and _are_on(vector, listed)):
            where = "one space for each block, in one order" if is_blocked else "one space"
            raise InputError(f"The trial and test functions of a and L must all be on {where}.")
        return cls(listed, is_blocked, matrix, vector, [])

    @classmethod
    def _nonlinear(
        cls, F: Forms, unknowns: list[fem.Function], J: Forms | None, is_blocked: bool
    ) -> "Problem":
        vector, spaces = _pieces("The residual", F, 1), [u.function_space for u in unknowns]
        if any(len(V.component()) for V in spaces):
            raise InputError("The unknown is a view such as w.sub(0). Pass the whole Function w.")
        if len(vector) != len(unknowns):
            raise InputError(
                f"The residual has {len(vector)} block(s), and there are {len(unknowns)} "
                "unknown(s). Pass a list with the Function of each block, in their order."
            )
        used = [x for form in vector.values() for x in form.coefficients()]
        are_used = all(any(share_values(x, u) for x in used) for u in unknowns)
        if not (are_used and _are_on(vector, spaces)):
            raise InputError(
                "The unknown must be in the residual, on the space of its test function."
            )
        hint = "Leave it out to use ufl.derivative(F, u)"
        matrix = {} if J is None else _pieces("J", J, 2, hint)
        if not _are_on(matrix, spaces):
            raise InputError("The trial and test functions of J must be on the unknown's space.")
        return cls(spaces, is_blocked, matrix, vector, unknowns)


def _is_blocked(given: Any) -> bool:
    if isinstance(given, ufl.Form):
        return any(x.part() is not None for x in given.arguments())
    return isinstance(given, list | tuple)


def _pieces(name: str, given: Any, rank: int, hint: str = _HINT) -> Pieces:
    """Return the blocks of a form of some rank, with plain test and trial functions."""
    if not _is_blocked(given):
        return {(0,) * rank: _checked_form(name, given, rank, hint)}
    if isinstance(given, ufl.Form):
        # UFL leaves out in silence the terms of another rank.
        for integral in (given := expand_derivatives(given)).integrals():
            _checked_form(name, ufl.Form([integral]), rank, hint)
        given = ufl.extract_blocks(given)
    entries: dict[tuple[int, ...], Any] = {(i,): x for i, x in enumerate(given)}
    if rank == 2:
        if not all(isinstance(row, list | tuple) and len(row) == len(given) for row in given):
            raise InputError(
                f"{name} in blocks must be a square list of lists, with None for a block of "
                f"zeros. {hint}."
            )
        entries = {(i, j): x for i, row in enumerate(given) for j, x in enumerate(row)}
    pieces = {}
    for key, form in entries.items():
        # A block of a derivative may turn out to be zero only once it is expanded.
        form = expand_derivatives(form) if isinstance(form, ufl.Form) else form
        if form is None or isinstance(form, ufl.ZeroBaseForm):
            continue
        if not (isinstance(form, ufl.Form) and form.empty()):
            label = f"Block {list(key)} of {name.replace('The', 'the')}"
            pieces[key] = _plain(_checked_form(label, form, rank, hint), rank, label)
    return pieces


def _plain(form: ufl.Form, rank: int, label: str) -> ufl.Form:
    """Return a block with test and trial functions that do not say which block they are of."""
    plain = {x: ufl.Argument(x.ufl_function_space(), x.number()) for x in form.arguments()}
    if len(plain) > rank:
        raise InputError(f"{label} holds several blocks. Use ufl.extract_blocks.")
    return ufl.replace(form, plain)


def _checked_form(name: str, form: object, rank: int, hint: str) -> ufl.Form:
    if isinstance(form, fem.Form):
        raise InputError(f"{name} is compiled. Pass the UFL form, without dolfinx.fem.form.")
    if not isinstance(form, ufl.Form) or len({x.number() for x in form.arguments()}) != rank:
        kind = "bilinear" if rank == 2 else "linear"
        raise InputError(f"{name} must be a {kind} UFL form. {hint}.")
    return form


def _spaces_in(key: tuple[int, ...], form: ufl.Form) -> list[tuple[int, Any]]:
    return [(i, x.ufl_function_space()) for i, x in zip(key, form.arguments(), strict=True)]


def _are_on(pieces: Pieces, spaces: Sequence[fem.FunctionSpace]) -> bool:
    found = (x for key, form in pieces.items() for x in _spaces_in(key, form))
    return all(i < len(spaces) and spaces[i] == V for i, V in found)
