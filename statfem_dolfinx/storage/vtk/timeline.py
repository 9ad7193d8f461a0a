"""Results that change in time, as a sequence of results that do not."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.storage.vtk.components import ComponentNames
from statfem_dolfinx.storage.vtk.results import Displayable, Displayed, displayed, is_displayable


class Changing(Protocol):
    """A field in time: a `History`, or a `SavedHistory` from `load`."""

    @property
    def times(self) -> NDArray: ...

    @property
    def function_space(self) -> fem.FunctionSpace: ...

    def at_time(self, time: float, /) -> Displayable: ...


type Showable = Displayable | Changing | Sequence[Displayable]
"""One result, a history, or a list with a result for each of some times."""


def is_history(thing: object) -> bool:
    """Return whether a thing is `Changing`, without computing anything."""
    return hasattr(type(thing), "at_time") and hasattr(thing, "function_space")


def is_series(thing: object) -> bool:
    """Return whether a thing holds a history's values at points or over a region."""
    return all(hasattr(thing, name) for name in ("times", "points", "quantile"))


def is_showable(thing: object) -> bool:
    """Return whether a thing is `Showable`."""
    if isinstance(thing, list | tuple):
        return bool(thing) and all(map(is_displayable, thing))
    return is_history(thing) or is_displayable(thing)


def spaces_of(thing: Any) -> list[fem.FunctionSpace]:
    """Return the space of a `Showable`, or that of each result in a list."""
    return [x.function_space for x in (thing if isinstance(thing, list | tuple) else [thing])]


class Timeline:
    """Named results at common times. Those that do not change are the same at each.

    Args:
        fields: The results by name.
        times: The user's argument. By default, the steps of the histories.

    Attributes:
        times: The increasing times, shape (times,), or `None` if nothing changes.
        changing: The names of the results that change.
    """

    def __init__(self, fields: Mapping[str, Showable], times: ArrayLike | None):
        self._fields: Mapping[str, Any] = fields
        steps = [x.times for x in self._fields.values() if is_history(x)]
        lists = {name: x for name, x in fields.items() if isinstance(x, list | tuple)}
        self.changing = [name for name, x in fields.items() if name in lists or is_history(x)]
        self.times = None if times is None else chosen_times(times)
        if times is not None and not self.changing:
            raise InputError("None of these fields changes in time. Leave times= out.")
        if times is None and steps:
            if not all(np.array_equal(steps[0], other) for other in steps):
                raise InputError("These histories differ in their steps. Choose times= for all.")
            self.times = np.array(steps[0], float)
        for name, results in lists.items():
            if self.times is None or len(results) != len(self.times):
                raise InputError(
                    f"{name or 'The list'!r} holds {len(results)} results. Pass times= with the "
                    "time of each, or give each a name of its own in a dict."
                )

    def __len__(self) -> int:
        return 1 if self.times is None else len(self.times)

    def at(self, index: int, names: ComponentNames | None) -> list[Displayed]:
        """Return all results at the time with this index, with named components. Collective."""
        time = 0.0 if self.times is None else float(self.times[index])
        fields = {
            name: x.at_time(time) if is_history(x) else x[index] if name in self.changing else x
            for name, x in self._fields.items()
        }
        return displayed(fields, names, dict.fromkeys(self.changing, time))


def chosen_times(times: ArrayLike) -> NDArray:
    """Return the argument `times`, which is one number or several, with shape (times,)."""
    try:
        array = np.atleast_1d(np.asarray(times))
    except ValueError:
        array = np.array([])
    is_numbers = array.dtype.kind in "iuf" and array.ndim == 1 and array.size > 0
    if not is_numbers or not np.isfinite(array).all() or (np.diff(array.astype(float)) <= 0).any():
        raise InputError(f"times must be a number or a list of increasing ones, not {times!r:.60}.")
    return array.astype(float)
