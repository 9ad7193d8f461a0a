"""`transient_prior`: a time loop with uncertain inputs, as a random field in time."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.compat import is_view, share_values, takes_values_from
from statfem_dolfinx.covariances.constants import members
from statfem_dolfinx.covariances.in_time import split_in_time
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.transient.evolution import Carried, TimeInput
from statfem_dolfinx.fields.transient.history import History
from statfem_dolfinx.fields.transient.parts import terminals
from statfem_dolfinx.linalg.layout import largest
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.observations.times import checked_times
from statfem_dolfinx.parameters import checked_count
from statfem_dolfinx.pde.calls import takes_forms
from statfem_dolfinx.pde.dirichlet import Condition, plain
from statfem_dolfinx.pde.forms import Toolchain, solution_space
from statfem_dolfinx.pde.inputs import Input, Inputs
from statfem_dolfinx.pde.problem import Problem
from statfem_dolfinx.priors.transient.carry import Carry, next_expression
from statfem_dolfinx.priors.transient.given_fields import with_plain_sources
from statfem_dolfinx.priors.transient.loop import TimeLoop, diverged_at
from statfem_dolfinx.priors.transient.schedule import BeforeStep, Schedule
from statfem_dolfinx.priors.transient.solves import Solves, StepEquation, Versions
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import progress_bar, single_threaded
from statfem_dolfinx.spaces.assembly import EntityMaps
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.identity import node_keys
from statfem_dolfinx.spaces.placement import require_same
from statfem_dolfinx.spaces.space import Space

_DEFAULT_RANK = 1000
# A linear loop that magnifies an error this many times has no digits left.
_UNSTABLE, _FIRST_STEPS = 1e15, 3


@takes_forms
@single_threaded
def transient_prior(
    a: ufl.Form,
    L: ufl.Form | fem.Function,
    *,
    bcs: Sequence[Condition] = (),
    times: ArrayLike,
    state: Mapping[fem.Function, Any],
    uncertain: Mapping[Any, Any],
    before_step: BeforeStep = None,
    tolerance: float | None = None,
    rank: int | None = None,
    J: ufl.Form | None = None,
    entity_maps: EntityMaps = None,
    petsc_options: Mapping[str, Any] | None = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> History:
    """A time loop whose steps solve a(u, v) = L(v), when some inputs are uncertain. Collective.

    For nonlinear steps, call `transient_prior(F, u, ...)`. The prior is exact for inputs that enter
    a linear loop linearly, and of first order otherwise. The loop is run here once, at the inputs'
    means. Your objects are left as they were, and changing them later does not change the prior.

    Args:
        a: A bilinear UFL form, or a residual.
        L: A linear UFL form, or the residual's unknown.
        bcs: Dirichlet conditions.
        times: The increasing times of the run, the initial one included. Steps may be uneven.
        state: Each `Function` that carries the past, with a function from the new solution to its
            next value as a UFL expression, which may hold the old state. The Functions' values are
            the initial state. The first is the history's own: `{u_old: lambda u: u}`.
        uncertain: As for `pde_prior`. A key of `state` has an uncertain initial value. Any other
            coefficient is off by the same at all times, or fluctuates if it is given `InTime`.
            A `Field` counts as the Gaussian with its mean and covariance.
        before_step: Called with the end t and the length dt of each step, to set Constants,
            Functions and boundary values. What it gives an uncertain coefficient is the mean.
        tolerance: The share of the solution's variance that a low-rank filter may lose. Zero asks
            for the exact filter. By default that is used up to 400 unknowns in the state, and the
            tolerance is 0.005 beyond.
        rank: The most columns that a low-rank filter may carry, which is 1,000 by default.
        J: This and the remaining arguments are as for `pde_prior`.

    Returns:
        The `History`, for `condition`, `fit`, `infer` or `Filter`.

    Example:
        A body at 1 ± 0.1 cools by u′ = −u, in implicit steps that halve its temperature.

        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
        >>> u, v, u_old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        >>> u_old.x.array[:] = 1.0
        >>> history = sf.transient_prior(
        ...     2 * ufl.inner(u, v) * ufl.dx, ufl.inner(u_old, v) * ufl.dx, times=[0, 1, 2],
        ...     state={u_old: lambda u: u}, uncertain={u_old: sf.SquaredExponential(0.1, 1.0)},
        ... )
        >>> middle = history.at([0.5])
        >>> print(middle.mean.ravel().round(6), middle.std.ravel().round(6))
        [1.   0.5  0.25] [0.1   0.05  0.025]
    """
    problem = Problem.of(a, L, J)
    if problem.is_blocked:
        raise InputError("A time loop takes no forms in blocks. Write it on a mixed element.")
    space = solution_space(a, L, bcs)
    if space.parts == 2:
        raise InputError("A time loop must be real, and this one holds a complex number.")
    grid = checked_times(times)
    require_same(space.comm, "The times", grid)
    if len(grid) < 2:
        raise InputError("times needs the initial time and the end of at least one step.")
    carried = _carried(state, space, problem.unknowns, bcs)
    declared, inputs = _declared(uncertain, carried, space, (a, L, bcs))

    # A nonlinear problem's own unknown may stand for the new solution too.
    solution = problem.unknowns[0] if problem.unknowns else fem.Function(space.V)
    spaces = {solution: space, **{x.coefficient: x.value.space for x in declared}}
    spaces |= {key: x.space for key, x in carried.items()}
    carries = {
        key: Carry(next_expression(given, key, solution, spaces), carried[key].space, spaces)
        for key, given in state.items()
    }
    in_forms = {
        x for form in (*problem.matrix.values(), *problem.vector.values()) for x in terminals(form)
    }
    held = {x for key, own in carries.items() for x in own.held if x is not key}
    own = [x for x in declared if x.coefficient not in carried]
    own = [x for x in own if x.coefficient not in held or _is_used(x.coefficient, in_forms, bcs)]
    for key, part in carried.items():
        if _is_used(key, in_forms, ()):
            value = Affine(
                part.space, nodal_values(key, part.space, key.name), LinearMap(part.space.layout)
            )
            own.append(Input(key, f"state[{key.name}]", value))
        elif key not in held:
            raise InputError(
                f"The key {key.name} of state is in no form, so the step from t = {grid[0]:.10g} "
                "would not know of it. Use the very Function that the forms were written with."
            )

    toolchain = Toolchain(entity_maps, petsc_options, form_compiler_options, jit_options)
    versions = Versions()
    solves = Solves(StepEquation(a, L, bcs, space, Inputs(own), toolchain, J), versions)
    watched = [*solves.certain, *(x for own in carries.values() for x in own.certain), *inputs]
    watched = [x for x in dict.fromkeys(watched) if x not in carried]
    schedule = Schedule(watched, list(carried), bcs, space, before_step)
    loop = TimeLoop(solves, versions, carries, solution, carried, inputs, schedule, grid)
    loop.tolerance = _checked_tolerance(tolerance)
    loop.rank = _DEFAULT_RANK if rank is None else checked_count(rank, "rank", 2)
    loop.idle = solves.equation.idle
    _try_out(loop)
    return History.of(loop)


def _carried(
    state: Any, space: Space, unknowns: Sequence[fem.Function], bcs: Sequence[Condition]
) -> dict[Any, Carried]:
    if (
        not isinstance(state, Mapping)
        or not state
        or not all(isinstance(x, fem.Function) for x in state)
    ):
        raise InputError(
            "state must be a dict from each Function that carries the past to its next value, "
            "such as {u_old: lambda u: u}."
        )
    carried, start = dict[Any, Carried](), 0
    for key in state:
        V = key.function_space
        if is_view(key):
            raise InputError(f"The key {key.name} of state is a view. Give the whole Function.")
        if any(share_values(key, x) for x in (*unknowns, *carried)):
            raise InputError(
                f"The key {key.name} of state shares its values with the unknown or another key. "
                "Give the past a Function of its own."
            )
        if any(takes_values_from(bc, key) for bc in plain(bcs)):
            raise InputError(
                f"The key {key.name} of state is the value of a Dirichlet condition. Give that "
                "condition a Function of its own."
            )
        own = space if V is space.V else Space(V, space.cells)
        carried[key] = Carried(own, slice(start, start + own.layout.owned))
        start += own.layout.owned
    return carried


def _declared(
    uncertain: Any, carried: dict[Any, Carried], space: Space, used_in: Any
) -> tuple[Inputs, dict[Any, TimeInput]]:
    """Discretise the declaration. A carried Function then has the space of its input."""
    given = uncertain
    if isinstance(uncertain, Mapping):
        if any(map(is_view, uncertain)):
            raise InputError(
                "A time loop takes no view such as g.sub(0) as a key of uncertain. Declare the "
                "whole g, with a sigma of zero for its certain components."
            )
        given = {key: split_in_time(x, "")[0] for key, x in uncertain.items()}
    declared = with_plain_sources(Inputs.declared(given, space, used_in), given)
    by_key, inputs = {x.coefficient: x for x in declared}, dict[Any, TimeInput]()
    for key, distribution in uncertain.items():
        own = [by_key[x] for x in members(key)]
        correlation = split_in_time(distribution, own[0].name)[1]
        if key in carried and correlation is not None:
            raise InputError(
                f"{own[0].name} is a key of state, so its distribution is that of its initial "
                "value, which cannot be InTime. For noise in the steps, add an InTime source."
            )
        if key in carried:
            carried[key] = carried[key]._replace(space=own[0].value.space)
        inputs |= {x.coefficient: TimeInput(x.value, correlation) for x in own}
    _ = declared.law  # which warns of a mesh that is too coarse
    return declared, inputs


def _is_used(key: Any, in_forms: set[Any], bcs: Sequence[Condition]) -> bool:
    amplitudes = [bc[0] for bc in bcs if isinstance(bc, tuple)]
    is_value = any(takes_values_from(bc, key) for bc in plain(bcs))
    return is_value or any(share_values(x, key) for x in (*in_forms, *amplitudes))


def _checked_tolerance(tolerance: Any) -> float | None:
    if tolerance is not None and (not isinstance(tolerance, Real) or not 0 <= float(tolerance) < 1):
        raise InputError(
            "tolerance is the share of the variance that may be lost, such as 0.001. Give a "
            f"number from 0 to below 1, not {tolerance!r}."
        )
    return None if tolerance is None else float(tolerance)


def _try_out(loop: TimeLoop) -> None:
    """Run the loop at the means. If it is linear, see too whether it blows up an error."""
    keys = np.concatenate([node_keys(x.space) for x in loop.carried.values()])
    state, error, first = loop.initial, RandomStream(0, range(1)).normal(keys), 0.0
    with progress_bar(loop.layout.comm, "time steps", len(loop.settings) - 1, True) as bar:
        for number, setting in enumerate(loop.settings[1:]):
            step = loop.step(setting, state, {})
            state = step.state
            if not loop.is_nonlinear:
                size = largest(loop.layout.comm, error := step.propagate(error))
                first = max(first, size) if number < _FIRST_STEPS else first
                if not size <= _UNSTABLE * first:
                    raise diverged_at(setting.time)
            bar.update()
