"""The values of the user's Functions, Constants and Dirichlet conditions at each time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.transient.evolution import Clock, Setting
from statfem_dolfinx.linalg.layout import Array, summed
from statfem_dolfinx.pde.dirichlet import Condition, dirichlet_values, plain
from statfem_dolfinx.pde.equation import real_or_nan
from statfem_dolfinx.pde.inputs import Coefficient, array_of
from statfem_dolfinx.spaces.space import Space

type BeforeStep = Callable[[float, float], Any] | None


class Content(NamedTuple):
    """What the user's objects held. An array that did not change is the same object as before.

    Attributes:
        values: The local values of each coefficient.
        prescribed: The Dirichlet values, in the rows that have one.
    """

    values: Mapping[Coefficient, Array]
    prescribed: Array


class Schedule:
    """Reads the user's objects after their `before_step`. Every method is collective.

    Args:
        coefficients: Those that a step holds, but for the state.
        carried: The Functions of the state, which only the loop itself may change.
        bcs: The Dirichlet conditions.
        space: Their space.
        before_step: The user's function, if there is one.

    Attributes:
        rows: Whether each owned row has a Dirichlet value.
        arrays: The memory of all those objects.
    """

    def __init__(
        self,
        coefficients: Sequence[Coefficient],
        carried: Sequence[fem.Function],
        bcs: Sequence[Condition],
        space: Space,
        before_step: BeforeStep,
    ):
        if before_step is not None and not callable(before_step):
            raise InputError("before_step must be a function of the time and the step, (t, dt).")
        self._coefficients, self._carried, self._bcs = coefficients, carried, list(bcs)
        self._space, self._before_step = space, before_step
        self.rows = np.zeros(space.layout.owned, bool)
        for bc in plain(bcs):
            dofs, owned = bc.dof_indices()
            self.rows[dofs[:owned]] = True
        amplitudes = [bc[0] for bc in bcs if isinstance(bc, tuple)]
        self.arrays = [array_of(x) for x in (*coefficients, *carried, *amplitudes)]
        self.arrays += [bc.g.x.array if hasattr(bc.g, "x") else bc.g.value for bc in plain(bcs)]
        self.comm, self._first = space.comm, [x.copy() for x in self.arrays]
        self._last: Content | None = None

    def read(self, time: float, duration: float) -> Setting:
        """Return what the objects hold now."""
        last, arrays = self._last, [array_of(x) for x in self._coefficients]
        values = dict(zip(self._coefficients, arrays, strict=True))
        changes = [last is None or not np.array_equal(x, last.values[k]) for k, x in values.items()]
        prescribed = dirichlet_values(self._bcs, self._space.V)[self.rows]
        is_complex = any(np.iscomplex(x).any() for x in (*arrays, prescribed))
        *changes, is_complex = summed(self._space.comm, np.array([*changes, is_complex], int))
        if is_complex:
            raise InputError(
                f"A coefficient is complex at t = {time:.10g}, and a time loop must be real."
            )
        for key, has_changed in zip(self._coefficients, changes, strict=True):
            values[key] = values[key].real.copy() if has_changed or not last else last.values[key]
        self._last = Content(values, real_or_nan(prescribed))
        return Setting(time, duration, self._last)

    def after_call(self, time: float, duration: float) -> Setting:
        """Call `before_step`, and return what the objects hold then."""
        if self._before_step is not None:
            states = [x.x.array.copy() for x in self._carried]
            self._before_step(time, duration)
            if summed(self.comm, _differences([x.x.array for x in self._carried], states)).any():
                raise InputError(
                    f"before_step changed a key of state at t = {time:.10g}. Leave those to the "
                    "loop, which gives each its next value."
                )
        return self.read(time, duration)

    @contextmanager
    def restoring(self) -> Iterator[list[Array]]:
        """Give copies of `arrays`, and put those back at the end of a `with` block."""
        originals = [x.copy() for x in self.arrays]
        try:
            yield originals
        finally:
            for array, original in zip(self.arrays, originals, strict=True):
                array[...] = original

    def recorded(self, times: Array) -> list[Setting]:
        """Return the setting at each time, and leave the user's objects as they were."""
        with self.restoring():
            settings = [self.read(float(times[0]), np.inf)]
            for time in times[1:].tolist():
                settings.append(self.after_call(time, _duration_until(time, settings[-1])))
        return settings

    def clock(self) -> Clock:
        """Return a clock that starts from what the objects held when the prior was made."""
        return _LiveClock(self, self._first, [x.copy() for x in self.arrays])


class _LiveClock(Clock):
    """Keeps the values that `before_step` has set apart from those that the user's objects show.

    Args:
        schedule: What reads the objects.
        own: Their values as the loop left them.
        shown: Their values as the user left them. Any that differ now were set by hand since.
    """

    def __init__(self, schedule: Schedule, own: Sequence[Array], shown: Sequence[Array]):
        self._schedule, self._own, self._shown = schedule, own, shown

    def next(self, time: float, duration: float) -> tuple[Setting, Clock]:
        schedule = self._schedule
        with schedule.restoring() as shown:
            are_set = summed(schedule.comm, _differences(shown, self._shown))
            for array, own, is_set in zip(schedule.arrays, self._own, are_set, strict=True):
                array[...] = array if is_set else own
            setting = schedule.after_call(time, duration)
            return setting, _LiveClock(schedule, [x.copy() for x in schedule.arrays], shown)


def _differences(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """Return one for each pair of arrays that differ, and zero for the others."""
    pairs = zip(first, second, strict=True)
    return np.array([x.tobytes() != y.tobytes() for x, y in pairs], dtype=int)


def _duration_until(time: float, last: Setting) -> float:
    """Return a step's length. Within round-off it is the last one, whose matrix then serves."""
    duration, round_off = time - last.time, 8 * np.spacing(max(abs(time), abs(last.time)))
    is_same = abs(duration - last.duration) <= max(round_off, 1e-11 * duration)
    return last.duration if is_same else duration
