"""The user's time loop as an `Evolution`. Everything is collective."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.transient.evolution import (
    Carried,
    Change,
    Clock,
    Evolution,
    Setting,
    Step,
    TimeInput,
)
from statfem_dolfinx.linalg.layout import Array, Layout, largest
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.priors.transient.carry import Carry, Derivative
from statfem_dolfinx.priors.transient.schedule import Schedule
from statfem_dolfinx.priors.transient.solves import SOLUTION, Solves, Versions

# The squares of larger numbers overflow.
_HUGE = 1e150


class TimeLoop(Evolution):
    """A step's equation, the next values of the state, and the user's values at each time.

    Args:
        solves: What solves the equation.
        versions: The counter that it shares with the loop.
        carries: The next value of each Function of the state.
        solution: The stand-in for the new solution in those.
        carried: The parts of the state.
        inputs: The uncertain coefficients.
        schedule: What reads the user's objects.
        times: The times of the run.
    """

    def __init__(
        self,
        solves: Solves,
        versions: Versions,
        carries: Mapping[Any, Carry],
        solution: fem.Function,
        carried: Mapping[Any, Carried],
        inputs: Mapping[Any, TimeInput],
        schedule: Schedule,
        times: Array,
    ):
        self.solves, self.versions, self.carries, self.solution = (
            solves,
            versions,
            carries,
            solution,
        )
        self.carried, self.inputs, self._schedule = carried, inputs, schedule
        self.space = next(iter(carried.values())).space
        self.layout = Layout(self.space.comm, sum(x.space.layout.owned for x in carried.values()))
        self.initial = np.concatenate(
            [
                inputs[key].value.offset
                if key in inputs
                else key.x.array[: x.space.dofs.owned].real
                for key, x in carried.items()
            ]
        )
        self.settings = schedule.recorded(times)
        moving = {SOLUTION, solution, *carried}
        dependences = [*solves.dependence.items()]
        dependences += [pair for x in carries.values() for pair in x.dependence.items()]
        self.is_nonlinear = any(key in moving and moving & set(x) for key, x in dependences)
        self.is_affine = not any((moving | set(inputs)) & set(x) for _, x in dependences)
        varying = moving | {key for key, x in inputs.items() if x.correlation is not None}
        held = {x for key, own in dependences if key in varying for x in own}
        self.loads = [x for x in inputs if x in varying - moving - held and not self.is_nonlinear]

    def clock(self) -> Clock:
        return self._schedule.clock()

    def mean_of(self, key: Any, setting: Setting) -> Array:
        value, values = self.inputs[key].value, setting.content.values[key]
        # A `Field` as an input has its own mean, from which the user's changes count.
        if values is (first := self.settings[0].content.values[key]):
            return value.offset
        if isinstance(key, fem.Constant):
            return value.offset + (values - first)[value.space.row_components]
        return value.offset + (values - first)[: len(value.offset)]

    def step(self, setting: Setting, state: Array, deviations: Mapping[Any, Array]) -> Step:
        try:
            step = self._step(setting, state, deviations)
        except InputError as error:
            raise InputError(f"The step to t = {setting.time:.10g} failed. {error}") from None
        if largest(self.layout.comm, ~(np.abs(step.state) < _HUGE)):
            raise diverged_at(setting.time)
        return step

    def _step(self, setting: Setting, state: Array, deviations: Mapping[Any, Array]) -> "_LoopStep":
        (values, known), versions, solves = setting.content, self.versions, self.solves
        changed = {x: own for x, own in values.items() if versions.note(x, own, deviations.get(x))}
        for key in (SOLUTION, self.solution, *self.carried):
            versions.note(key)
        rows = {key: state[x.rows] for key, x in self.carried.items()}
        for key in (x for x in self.inputs if x not in self.carried):
            mean = self.mean_of(key, setting)
            rows[key] = mean + deviations[key] if key in deviations else mean
        prescribed = np.zeros(solves.equation.space.layout.owned)
        prescribed[self._schedule.rows] = known
        shifts = {x: rows[x] - self._present(x, setting) for x in solves.prescribing}
        first = next(iter(self.carried))
        start = rows[first] if self.carries[first].is_copy_of(self.solution) else None
        rows[self.solution] = solves.solution(
            changed, rows, solves.prescribed(prescribed, shifts), start
        )
        found = {key: x.evaluated(rows, values, versions) for key, x in self.carries.items()}
        new = np.concatenate([value for value, _ in found.values()])
        return _LoopStep(self, new, {key: x for key, (_, x) in found.items()})

    def _present(self, key: Any, setting: Setting) -> Array:
        """Return the rows that an input's own object held when the Dirichlet values were read."""
        space, values = self.solves.inputs[key].value.space, setting.content.values[key]
        is_constant = isinstance(key, fem.Constant)
        return values[space.row_components] if is_constant else values[: space.layout.owned]


def diverged_at(time: float) -> InputError:
    """Return the error for a run that blows up."""
    return InputError(
        f"The time loop diverges at t = {time:.10g}: its state is NaN or grows without bound. "
        "Check the coefficients there, and take shorter steps or an implicit scheme."
    )


class _LoopStep(Step):
    def __init__(
        self, loop: TimeLoop, state: Array, derivatives: Mapping[Any, Mapping[Any, Derivative]]
    ):
        self._loop, self.state, self._derivatives = loop, state, derivatives

    def propagate(self, states: Array, changes: Sequence[Change] = ()) -> Array:
        loop, width = self._loop, states.shape[1]
        blocks = {key: states[x.rows] for key, x in loop.carried.items()}
        solution = blocks[loop.solution] = loop.solves.changes(blocks, changes, width)
        if len(loop.carried) == 1 and next(iter(loop.carries.values())).is_copy_of(loop.solution):
            return solution
        new = np.zeros(states.shape, order="F")
        for key, derivatives in self._derivatives.items():
            own = new[loop.carried[key].rows]
            for held in (x for x in derivatives if x in blocks):
                own += _times(derivatives[held], blocks[held])
            for change in (x for x in changes if x.key in derivatives):
                own[:, change.columns] += _times(derivatives[change.key], change.rows)
        return new

    def version(self, key: Any = None) -> Hashable:
        loop = self._loop
        keys = [*loop.carried] if key is None else [key]
        held = (
            x.dependence.get(k, ()) for x in loop.carries.values() for k in (loop.solution, *keys)
        )
        return *map(loop.solves.version, keys), *map(loop.versions, held)


def _times(derivative: Derivative, block: Array) -> Array:
    return derivative @ block if isinstance(derivative, Sparse) else derivative * block
