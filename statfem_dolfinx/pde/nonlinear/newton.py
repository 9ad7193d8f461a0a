"""Newton's method for R(u) = 0, for one solution and for many samples alike.

Each step solves K δ = −R(u) and sets u ← u + λ δ. These strategies are tried in turn:

1. Full steps, λ = 1, which may raise the residual a few times in a row. A slender structure needs
   that: its first steps bend it well, but stretch it too. If the residual does not come back down,
   the method returns to its best point and halves λ from there (the "watchdog" technique).
2. Full steps throughout, so that the method converges wherever plain Newton does.
3. Continuation: R(u) = (1 − t) R(u₀) is solved for t from 0 to 1, while the Dirichlet values move
   from those of the start u₀ to their own. From an unloaded start this is load stepping.
4. The first strategy again, which gave up after a few damped steps, with no limit on them.

Residuals are measured as |D R| and steps as |δ / D|, where D K D has a unit diagonal, and all
tolerances are relative. So the result does not depend on units.

The search for one root is a generator, which yields each linear system and is sent its solution.
That lets groups of ranks solve the systems of several samples side by side.
"""

import math
from collections.abc import Generator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.linalg.layout import Array, largest, summed
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.pde.equation import Equation, Realisation
from statfem_dolfinx.pde.steps import StepSolver, StepSystem

type RootSearch = Generator[StepSystem, Array, Array | None]

# The last step, relative to the solution. Newton's own leaves an error of its square; that of an
# approximate Jacobian leaves one of its own size.
_LAST_STEP, _LAST_APPROXIMATE_STEP = 1e-8, 1e-10
# A step within this factor of the tolerance that has stopped shrinking is round-off.
_ROUND_OFF = 100.0
# No step is small beside a root of zero, so a root counts as at least this share of the start.
_SMALLEST_ROOT = 1e-5
_MOST_STEPS, _MOST_RISES, _MOST_HALVINGS = 100, 8, 60
# More damped steps than this mostly inch along the path that continuation follows faster.
_FEW_DAMPED_STEPS = 8
_MOST_INCREMENTS, _SMALLEST_INCREMENT, _STEPS_IN_INCREMENT = 100, 1e-4, 15
# After overshooting on a power or an exponential, each step leaves over this share of the residual.
_CREEPING = 0.2


class _Target(NamedTuple):
    """The equations to solve: those of a realisation, with `relief` taken off their load."""

    realisation: Realisation
    relief: Array | float = 0.0


class _Iterate(NamedTuple):
    """A trial solution and its load, −R.

    `unmet` is the norm of the load that the gap to the Dirichlet values stands for, and `misfit`
    joins that with the norm of the residual.
    """

    solution: Array
    load: Array
    unmet: float
    misfit: float


class Newton:
    """Finds the roots of an equation. Everything is collective.

    Args:
        equation: A nonlinear equation.
        solver: What solves its linear systems.
        matrix: The Jacobian at the start, or one near it.
        scaling: The diagonal of D for that matrix, with zeros in the prescribed rows.
    """

    def __init__(self, equation: Equation, solver: StepSolver, matrix: Sparse, scaling: Array):
        self._equation, self._solver, self._space = equation, solver, equation.space
        self._matrix, self._scaling = matrix, scaling
        self._largest_entry = largest(self._space.comm, matrix.csr.data)
        self._is_prescribed = equation.dirichlet.free == 0
        self._weights = np.divide(1.0, scaling, out=np.zeros_like(scaling), where=scaling > 0)
        is_exact = equation.iteration_form is equation.jacobian
        self._tolerance = _LAST_STEP if is_exact else _LAST_APPROXIMATE_STEP
        self._steps_in_increment = _STEPS_IN_INCREMENT if is_exact else _MOST_STEPS

    @np.errstate(all="ignore")
    def roots(self, realisations: Sequence[Realisation], start: Array) -> Array:
        """Solve the equation for each of some values of its inputs.

        Args:
            realisations: The values.
            start: Where to start each search, shape (owned rows,).

        Returns:
            Shape (owned rows, realisations). A column is NaN if no root was found.
        """
        roots = np.full((len(start), len(realisations)), np.nan, order="F")
        waiting = list(enumerate(realisations))[::-1]
        running: list[tuple[int, RootSearch, StepSystem]] = []
        while waiting or running:
            while waiting and len(running) < self._solver.width:
                index, realisation = waiting.pop()
                search = self._search(realisation, start)
                running.append((index, search, next(search)))
            steps = self._solver.solve([system for _, _, system in running])
            served, running = running, []
            for (index, search, _), step in zip(served, steps.T, strict=True):
                try:
                    running.append((index, search, search.send(step)))
                except StopIteration as end:
                    roots[:, index] = np.nan if end.value is None else end.value
        return roots

    def _search(self, realisation: Realisation, start: Array) -> RootSearch:
        target = _Target(realisation)
        root = yield from self._converge(target, start, _MOST_STEPS, damped=_FEW_DAMPED_STEPS)
        if root is None:
            root = yield from self._converge(target, start, _MOST_STEPS, damped=0)
        if root is None:
            root = yield from self._continuation(realisation, start)
        if root is None:
            root = yield from self._converge(target, start, _MOST_STEPS, damped=_MOST_STEPS)
        return root

    def _continuation(self, realisation: Realisation, start: Array) -> RootSearch:
        load, gap = self._at(_Target(realisation), start, 0.0).load, self._gap(realisation, start)
        solution, left, increment = start, 1.0, 0.25  # `left` is 1 − t
        for _ in range(_MOST_INCREMENTS):
            goal = max(left - increment, 0.0)
            partial = realisation._replace(prescribed=realisation.prescribed - goal * gap)
            target = _Target(partial, goal * load)
            found = yield from self._converge(target, solution, self._steps_in_increment, damped=0)
            if found is None:
                if (increment := (left - goal) / 4) < _SMALLEST_INCREMENT:
                    break
            elif goal == 0:
                return found
            else:
                solution, left, increment = found, goal, 2 * increment
        return None

    def _converge(self, target: _Target, start: Array, steps: int, *, damped: int) -> RootSearch:
        """Take up to `steps` steps, of which `damped` may be shortened. Zero is plain Newton."""
        realisation = target.realisation
        gap = self._gap(realisation, start)
        best = here = self._at(target, start, self._norm((self._matrix @ gap[:, None])[:, 0]))
        rises, searches, last_change = 0, 0, math.inf
        floor = _SMALLEST_ROOT * np.abs(start)
        for _ in range(steps):
            step = yield self._solver.system(here.load, self._gap(realisation, here.solution))
            if here is best:
                best_step = step
            magnitudes = np.maximum(np.abs(here.solution + step), floor)
            changes, sizes = self._by_component(self._weights * [step, magnitudes])
            change, size = math.hypot(*changes), math.hypot(*sizes)
            limit = self._tolerance * (_ROUND_OFF if change >= last_change else 1.0)
            is_small = change <= limit * size < math.inf
            if is_small and self._are_settled(changes <= limit * sizes, here):
                return np.where(self._is_prescribed, realisation.prescribed, here.solution + step)
            before, last_change = here.misfit, change
            here = self._at(target, here.solution + step, 0.0)
            is_creeping = rises == 1 and _CREEPING * before < here.misfit < before
            may_rise = not (is_creeping or searches or rises == _MOST_RISES)
            if math.isfinite(here.misfit) and (not damped or is_small or here.misfit < best.misfit):
                best, rises = here, 0
            elif math.isfinite(here.misfit) and may_rise:
                rises += 1
            elif searches < damped and (lower := self._damp(target, best, best_step)):
                best = here = lower
                searches, last_change = searches + 1, math.inf
            else:
                break
        return None

    def _damp(self, target: _Target, origin: _Iterate, step: Array) -> _Iterate | None:
        """Halve a step until it lowers the residual. That needs no factorisation."""
        for share in 0.5 ** np.arange(1, _MOST_HALVINGS):
            trial = self._at(target, origin.solution + share * step, (1 - share) * origin.unmet)
            if trial.misfit < origin.misfit:
                return trial
        return None

    def _at(self, target: _Target, solution: Array, unmet: float) -> _Iterate:
        """Move the equation to a trial solution, and assemble its residual."""
        self._equation.move_to(target.realisation, solution)
        scale = self._largest_entry * np.abs(solution).max(initial=0.0)
        load = self._equation.load(scale) - target.relief
        return _Iterate(solution, load, unmet, math.hypot(self._norm(load), unmet))

    def _are_settled(self, has_small_step: Array, here: _Iterate) -> bool:
        """Check each component apart, since one may be tiny beside another in any norm.

        A component that is zero but for round-off never has a relatively small step. It is settled
        once its residual is small beside the terms that make it up.
        """
        if has_small_step.all():
            return True
        terms = (self._magnitudes @ np.abs(here.solution)[:, None])[:, 0]
        residuals, sizes = self._by_component(self._scaling * [here.load, terms])
        return bool((has_small_step | (residuals <= self._tolerance * sizes)).all())

    @cached_property
    def _magnitudes(self) -> Sparse:
        return abs(self._matrix)

    def _gap(self, realisation: Realisation, solution: Array) -> Array:
        return realisation.prescribed - self._is_prescribed * solution

    def _norm(self, load: Array) -> float:
        scaled = self._scaling * load
        return math.sqrt(summed(self._space.comm, np.array([scaled @ scaled]))[0])

    def _by_component(self, vectors: Array) -> Array:
        """Return the norm of each component of each row of `vectors`, on every rank."""
        space = self._space
        squares = [np.bincount(space.row_groups, x * x, space.groups) for x in vectors]
        return np.sqrt(summed(space.comm, np.array(squares, dtype=float)))
