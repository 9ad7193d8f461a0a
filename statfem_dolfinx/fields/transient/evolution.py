"""What a filter needs of a time loop. `priors.transient` implements it. All is collective.

The *state* is the rows of all Functions that carry the past, one after the other on each rank. The
first of them is the solution. A step takes it from x to f(x, inputs).
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.parameters import Parameter
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.sources import Source
from statfem_dolfinx.spaces.space import Space


class TimeInput(NamedTuple):
    """An uncertain coefficient of a time loop.

    Attributes:
        value: Its random function at the first time. Later its mean may differ.
        correlation: Its correlation time, or `None` if its deviation is fixed in time.
    """

    value: Affine
    correlation: Parameter | None

    @property
    def sources(self) -> list[Source]:
        """The independent random variables that it depends on."""
        return [x for x in dict.fromkeys(self.value.map.operands()) if isinstance(x, Source)]


class Carried(NamedTuple):
    """One Function of the state: its space, and where its rows are among this rank's."""

    space: Space
    rows: slice


class Setting(NamedTuple):
    """What the user's objects held at the end of one step.

    Attributes:
        time: That time.
        duration: The step's length, which is infinite at the first time.
        content: The values, in a form that only the `Evolution` knows.
    """

    time: float
    duration: float
    content: Any


@dataclass(frozen=True, eq=False)
class Change:
    """Some changes of an input, shape (its owned rows, k), which act on k columns of a block."""

    key: Any
    rows: Array
    columns: slice


class Step(ABC):
    """One step, linearised. It is valid until the next one is taken.

    Attributes:
        state: The new state, shape (owned rows,).
    """

    state: Array

    @abstractmethod
    def propagate(self, states: Array, changes: Sequence[Change] = ()) -> Array:
        """Return the first-order change of the new state, with one solve for all columns.

        Args:
            states: Changes of the old state, shape (owned rows, k).
            changes: Changes of the inputs that go with them.
        """

    @abstractmethod
    def version(self, key: Any = None) -> Hashable:
        """Return what stays equal while the derivative by an input, or by the state, does."""


class Clock(ABC):
    """Makes settings as the steps are taken, for a live filter. It never changes."""

    @abstractmethod
    def next(self, time: float, duration: float) -> tuple[Setting, "Clock"]:
        """Call `before_step`, and return the setting and the clock for the step after it."""


class Evolution(ABC):
    """A time loop with uncertain inputs.

    Attributes:
        space: The space of the solution.
        layout: How the ranks share the state.
        carried: The parts of the state, by the user's Functions.
        initial: The mean of the first state, shape (owned rows,).
        inputs: The uncertain coefficients. One that is carried stands for its initial value.
        settings: The setting at each time of the run.
        is_nonlinear: Whether a step is nonlinear in the state.
        is_affine: Whether it is linear in the state and the inputs together.
        loads: The fluctuating inputs in which the whole run is linear, given the fixed ones.
        tolerance: The share of the variance that a filter may lose, or `None` for the default.
        rank: The most columns that a filter may carry.
        idle: The names of the uncertain Constants that only sensors and quantities can hold.
    """

    space: Space
    layout: Layout
    carried: Mapping[Any, Carried]
    initial: Array
    inputs: Mapping[Any, TimeInput]
    settings: Sequence[Setting]
    is_nonlinear: bool
    is_affine: bool
    loads: Collection[Any]
    tolerance: float | None
    rank: int
    idle: Mapping[Any, str]

    @abstractmethod
    def step(self, setting: Setting, state: Array, deviations: Mapping[Any, Array]) -> Step:
        """Take a step from a state, with some inputs' owned rows moved away from their means."""

    @abstractmethod
    def mean_of(self, key: Any, setting: Setting) -> Array:
        """Return the owned rows of an input's mean at a time."""

    @abstractmethod
    def clock(self) -> Clock:
        """Return a clock at the first time."""
