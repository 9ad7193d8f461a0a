"""The space of a problem's solution, and the options that its forms are compiled with."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import ufl
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.pde.blocks.conditions import conditions_by_block
from statfem_dolfinx.pde.dirichlet import Condition, check_conditions, dirichlet_values
from statfem_dolfinx.pde.problem import Forms, Load, Problem
from statfem_dolfinx.spaces.assembly import EntityMaps, is_complex
from statfem_dolfinx.spaces.blocked import check_blocks, space_of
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


def solution_space(a: Forms, L: Load, bcs: Sequence[Condition]) -> Space:
    """Check a problem, and return the space of its solution. Collective.

    Args:
        a: A bilinear form, or a residual. Either may be in blocks.
        L: A linear form, or the residual's unknown.
        bcs: Dirichlet conditions.

    Returns:
        The space, which is complex only if the forms or the conditions hold a complex number.
    """
    problem = Problem.of(a, L)
    spaces, forms = problem.spaces, [*problem.matrix.values(), *problem.vector.values()]
    if problem.is_blocked:
        check_blocks(spaces)
        values = list(map(dirichlet_values, conditions_by_block(bcs, spaces), spaces))
    else:
        scalars_of(spaces[0])  # refuses an unsupported element before anything else fails on it
        check_conditions(bcs, spaces[0])
        values = [dirichlet_values(bcs, spaces[0])]
    has_phase = is_complex(spaces[0].mesh.comm, *forms, *values)
    return space_of(spaces if problem.is_blocked else spaces[0], is_complex=has_phase)
