"""PETSc's nonlinear solvers, for users who choose one through `snes_*` options."""

from typing import Any

import numpy as np
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, largest
from statfem_dolfinx.linalg.options import temporary_options
from statfem_dolfinx.pde.equation import Equation, Realisation, real_or_nan
from statfem_dolfinx.spaces.assembly import mass_form
from statfem_dolfinx.spaces.blocked import BlockedSpace
from statfem_dolfinx.spaces.space import joined, split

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
    if (arguments := _problem_arguments(equation, realisation)) is None:
        if is_requested(equation):
            raise InputError(
                "SNES takes no block with integrals over several meshes. Leave out the snes_* "
                "options."
            )
        return None
    for options in attempts[: 1 if chosen & {"snes_type", "snes_linesearch_type"} else 2]:
        equation.move_to(realisation, start)
        problem = NonlinearProblem(**arguments, petsc_options_prefix=_PREFIX)
        with temporary_options(_PREFIX, options, given):
            problem.solver.setFromOptions()
            problem.solver.setErrorIfNotConverged(False)
            problem.solver.getKSP().setErrorIfNotConverged(False)
            problem.solve()
        if problem.solver.getConvergedReason() > 0:
            root = equation.assembler.joined(equation.unknowns)
            return split(real_or_nan(root) if space.parts == 1 else root, space.parts)
    return None


def _problem_arguments(equation: Equation, realisation: Realisation) -> dict[str, Any] | None:
    """Return the equation as DOLFINx takes it, or `None` if a block is not one form."""
    assembler, parts, unknowns = equation.assembler, equation.space.parts, equation.unknowns
    values = assembler.split(joined(realisation.prescribed, parts))
    free = assembler.split(equation.dirichlet.free[::parts])
    comm = equation.space.comm
    bcs = [
        _condition(*x) for x in zip(unknowns, values, free, strict=True) if largest(comm, x[2] == 0)
    ]
    if not isinstance(equation.space, BlockedSpace):
        return {"F": equation.form, "u": unknowns[0], "bcs": bcs, "J": equation.iteration_form}
    F, J, blocks = dict(equation.form), dict(equation.iteration_form), range(len(unknowns))
    if len(F) < len(equation.form) or len(J) < len(equation.iteration_form):
        return None
    for i, u in enumerate(unknowns):  # PETSc wants the diagonal, and so do the conditions
        if (i, i) not in J:
            V = u.function_space
            zero = fem.Constant(V.mesh, default_scalar_type(0))
            J[i, i] = equation.toolchain.compile(zero * mass_form(V))
    rows = [[J.get((i, j)) for j in blocks] for i in blocks]
    return {"F": [F[(i,)] for i in blocks], "u": unknowns, "bcs": bcs, "J": rows}


def _condition(u: fem.Function, values: Array, free: Array) -> fem.DirichletBC:
    """Return one block's condition, given its owned degrees of freedom."""
    g, is_prescribed = fem.Function(u.function_space), fem.Function(u.function_space)
    for function, own in ((g, values), (is_prescribed, 1.0 - free)):
        function.x.array[: len(own)] = own
        function.x.scatter_forward()
    dofs = np.flatnonzero(is_prescribed.x.array).astype(np.int32)
    # With a pair of index arrays DOLFINx counts single entries; with one it would count nodes.
    return fem.dirichletbc(g, [dofs, dofs], u.function_space)
