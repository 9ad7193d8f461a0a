"""The null space of a singular operator, as the user declared it.

With its L²-orthonormal basis Z and the mass matrix M, the problem that is solved is

    R(u) + M Z μ = 0,    Zᵀ M u = 0.

So the solution is L²-orthogonal to Z, and the multipliers μ take away the load's part along Z. For
a floating body that part is the inertia of its rigid acceleration, as in inertia relief.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.factors.scaled_inverse import equilibration
from statfem_dolfinx.linalg.layout import Array, inner, largest
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.assembly import assemble_vector
from statfem_dolfinx.spaces.blocked import BlockedSpace
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.space import Space, joined, split
from statfem_dolfinx.spaces.subspaces import addressed, is_by_block, subspace_count

type NullFunctions = str | Sequence[Any] | None

# K z counts as zero if it is this small beside the terms that cancel in it.
_ROUND_OFF = 1e-10
# A function whose new part is this small beside itself is a combination of the others.
_DEPENDENT = 1e-7


class _Mode(NamedTuple):
    """One declared function z: its name in messages, its owned rows, and those of M z."""

    name: str
    rows: Array
    weights: Array
    is_rotation: bool = False


class NullSpace:
    """The functions that an operator maps to zero. Everything is collective.

    Args:
        given: The user's `nullspace`.
        space: The solution's space.
        free: One for each owned row that no Dirichlet condition prescribes.
        signs: The factor of each owned row of the equations.

    Attributes:
        vectors: Z, shape (owned rows, k).
        weights: M Z, in the same shape.
        loads: M Z as a load of the equations.
    """

    def __init__(self, given: NullFunctions, space: Space, free: Array, signs: Array):
        self._comm, self._free, self._signs = space.comm, free, signs[:, None]
        self._modes, self._has_blocks = _modes(given, space), subspace_count(space) > 1
        for mode in self._modes:
            if largest(space.comm, mode.rows[free == 0]) > _ROUND_OFF * largest(
                space.comm, mode.rows
            ):
                raise self._refusal(mode, "a Dirichlet condition holds it")
        self.vectors, self.weights = self._orthonormal()
        self.loads = self._signs * self.weights

    def _orthonormal(self) -> tuple[Array, Array]:
        """Apply Gram-Schmidt, which tells which function adds nothing."""
        Z = C = np.empty((len(self._free), 0))
        for mode in self._modes:
            z, c = mode.rows[:, None], mode.weights[:, None]
            before = inner(self._comm, z, c).item()
            for _ in range(2):
                shares = inner(self._comm, C, z)
                z, c = z - Z @ shares, c - C @ shares
            if (square := inner(self._comm, z, c).item()) > _DEPENDENT**2 * before:
                Z, C = np.hstack([Z, z / square**0.5]), np.hstack([C, c / square**0.5])
            elif not mode.is_rotation:  # a straight bar has no rotation about its own axis
                raise InputError(
                    f"In nullspace, {mode.name} is zero or a combination of the functions before "
                    "it. Leave it out."
                )
        return Z, C

    def balanced(self, load: Array) -> Array:
        """Return a load, shape (owned rows,), less its part along the null space."""
        shares = inner(self._comm, self._signs * self.vectors, load[:, None])
        return load - (self.loads @ shares)[:, 0]

    def orthogonal(self, rows: Array) -> Array:
        """Return a function's owned rows, less its L² projection on the null space."""
        return rows - (self.vectors @ inner(self._comm, self.weights, rows[:, None]))[:, 0]

    def require_apart_from(self, prescribed: Sequence[Array]) -> None:
        """Refuse Dirichlet values, each with the owned rows, that count in the L² products."""
        touched = np.abs(self.weights) > _ROUND_OFF * largest(self._comm, self.weights)
        if any(largest(self._comm, x[touched.any(axis=1)]) for x in prescribed):
            raise InputError(
                "A function of nullspace reaches into cells with Dirichlet values that are "
                "uncertain or not zero. Hold that motion by a Dirichlet condition instead."
            )

    def require_null(self, matrix: Sparse, is_nonlinear: bool) -> None:
        """Refuse a function that the operator K, with no boundary conditions, does not annul.

        A nonlinear problem may instead have equations that the function cancels, as those of
        div(k(u) grad u) sum to zero. And a large deformation leaves no small rotation unresisted.
        """
        scaling = (self._free * equilibration(matrix))[:, None]

        def share(K: Sparse, z: Array) -> float:
            product, terms = (largest(self._comm, scaling * x) for x in (K @ z, abs(K) @ abs(z)))
            return product / terms if terms else 0.0

        for mode in self._modes:
            left = share(matrix, mode.rows[:, None])
            if is_nonlinear and left > _ROUND_OFF:
                left = 0.0 if mode.is_rotation else share(matrix.T, mode.rows[:, None])
            if left > _ROUND_OFF:
                raise self._refusal(mode, f"the operator leaves {left:.0e} of it, over round-off")

    def _refusal(self, mode: _Mode, reason: str) -> InputError:
        hint = " For one block alone, give an entry for each, as in [None, 'constant']."
        return InputError(
            f"nullspace is no null space of this problem: for {mode.name}, {reason}. Leave it "
            f"out, or list only the Functions that nothing holds.{hint * self._has_blocks}"
        )


def _modes(given: Any, space: Space) -> list[_Mode]:
    """Return the declared functions, of the whole space or of each of its blocks."""
    if not (is_by_block(given) or _has_function_of_each_block(given, space)):
        return [
            x._replace(rows=space.padded(x.rows), weights=space.padded(x.weights))
            for x in _modes_on(given, space.main, "nullspace")
        ]
    modes = []
    for index, part in addressed(space, given, "nullspace"):
        for mode in _modes_on(given[index], part.space, f"nullspace[{index}]"):
            rows, weights = (part.restriction.T @ np.column_stack([mode.rows, mode.weights])).T
            modes.append(mode._replace(rows=rows, weights=weights))
    return modes


def _has_function_of_each_block(given: Any, space: Space) -> bool:
    if not isinstance(space, BlockedSpace) or not isinstance(given, list | tuple):
        return False
    return [getattr(x, "function_space", None) for x in given] == [x.V for x in space.blocks]


def _modes_on(given: Any, space: Space, name: str) -> list[_Mode]:
    """Return the functions that a name, a Function or a list of functions stands for."""
    if isinstance(given, str) and given in ("constant", "rigid"):
        named = _named_modes(given, space, name)
    elif isinstance(given, list | tuple | fem.Function):
        functions = [given] if isinstance(given, fem.Function) else given
        labels = [f"{name}[{i}]" for i in range(len(functions))]
        pairs = zip(labels, functions, strict=True)
        named = [(label, nodal_values(x, space, label), False) for label, x in pairs]
    else:
        raise InputError(
            f"{name} must be 'constant', 'rigid' or a list of Functions, not {given!r:.60}. For "
            "blocks, give a list with one of those, or None, for each."
        )
    if space.parts == 2:  # their coefficients are complex
        named += [(label, split(1j * joined(x, 2), 2), flag) for label, x, flag in named]
    test = ufl.TestFunction(space.V)
    return [
        _Mode(
            label, x, assemble_vector(ufl.inner(space.function(x, "z"), test) * ufl.dx, space), flag
        )
        for label, x, flag in named
    ]


def _named_modes(kind: str, space: Space, name: str) -> list[tuple[str, Array, bool]]:
    real = space if space.parts == 1 else Space(space.V, space.cells)
    modes = [(f"the constant in component {i}", x, False) for i, x in enumerate(real.constants().T)]
    if kind == "rigid":
        if not real.is_displacement:
            raise InputError(
                f"{name}='rigid' needs a displacement with {space.cells.gdim} components, and the "
                f"field has shape {space.shape}. Use 'constant', or give an entry for each block."
            )
        modes += [(f"the rotation {i}", x, True) for i, x in enumerate(real.rotations().T)]
    return [(f"{label} of {name}", split(x, space.parts), flag) for label, x, flag in modes]


def declares_none(given: NullFunctions) -> bool:
    """Return whether `nullspace` holds no function at all, as `None` and `[None, None]` do not."""
    return given is None or (isinstance(given, list | tuple) and all(map(declares_none, given)))
