"""PETSc's nonlinear solvers, for users who choose one through `snes_*` options."""

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.options import temporary_options
from statfem_dolfinx.pde.equation import Equation, Realisation, real_or_nan
from statfem_dolfinx.spaces.space import split

_PREFIX = "statfem_newton_"
# Relative tolerances only, so that convergence does not depend on units.
_TOLERANCES = {"snes_rtol": 1e-12, "snes_stol": 1e-10, "snes_atol": 0.0, "snes_max_it": 100}
_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def is_requested(equation: Equation) -> bool:
    """Return whether `petsc_options` has a `snes_*` entry, or PETSc one with our prefix."""
    names = equation.toolchain.petsc_options
    return any(str(x).startswith("snes_") for x in names) or bool(PETSc.Options(_PREFIX).getAll())


def snes_root(equation: Equation, realisation: Realisation, start: Array) -> Array | None:
    """Solve a nonlinear equation with PETSc's SNES. Collective.

    Unless the user chose the method, a line search that fails is followed by full Newton steps.

    Returns:
        The root, shape (owned rows,), or `None` if SNES did not converge. It holds NaN if a
        real problem ended at a complex root.
    """
    space, given = equation.space, equation.toolchain.petsc_options
    chosen = {*given, *PETSc.Options(_PREFIX).getAll()}
    defaults = _TOLERANCES | ({"ksp_rtol": 1e-10} if "pc_type" in chosen else _DIRECT)
    attempts = [defaults, defaults | {"snes_linesearch_type": "basic"}]
    is_prescribed = space.function(1.0 - equation.dirichlet.free, "prescribed").x.array
    dofs = np.flatnonzero(is_prescribed).astype(np.int32)
    # With a pair of index arrays DOLFINx counts single entries; with one it would count nodes.
    bc = fem.dirichletbc(space.function(realisation.prescribed, "g"), [dofs, dofs], space.V)
    for options in attempts[: 1 if chosen & {"snes_type", "snes_linesearch_type"} else 2]:
        equation.move_to(realisation, start)
        problem = NonlinearProblem(
            equation.form,
            equation.u,
            bcs=[bc],
            J=equation.iteration_form,
            petsc_options_prefix=_PREFIX,
        )
        with temporary_options(_PREFIX, options, given):
            problem.solver.setFromOptions()
            problem.solve()
        if problem.solver.getConvergedReason() > 0:
            root = equation.u.x.array[: space.dofs.owned]
            return split(real_or_nan(root) if space.parts == 1 else root, space.parts)
    return None
