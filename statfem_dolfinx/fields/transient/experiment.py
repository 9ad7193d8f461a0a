"""One time loop with all that is added to it, y = H(ρu + d + Tβ) + b + e, and its bases."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from statfem_dolfinx.errors import TooLarge
from statfem_dolfinx.fields.transient.evolution import Evolution
from statfem_dolfinx.fields.transient.parts import Part, Readout, parts_of
from statfem_dolfinx.fields.transient.readings import Instruments, Readings
from statfem_dolfinx.fields.transient.reduced.coordinates import (
    Basis,
    Coordinates,
    Unknowns,
    identity_of,
)
from statfem_dolfinx.fields.transient.reduced.reduction import STATE
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Parameter, Values
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Source, Variable
from statfem_dolfinx.runtime import memory_per_rank

DEFAULT_TOLERANCE = 0.005
# By default the filter is exact for a state of this many unknowns, and inputs of twice as many.
SMALL_STATE = 400
_FIRST_MODES = 32
# The share of the tolerance that one step may lose at first, and the least that makes sense.
_FIRST_THRESHOLD, _LEAST_THRESHOLD = 1e-2, 1e-12


@dataclass(frozen=True, eq=False)
class Experiment:
    """A time loop, perhaps with sensors and their readings.

    Attributes:
        evolution: The loop.
        parts: Its random functions, with the solution first.
        discrepancy: d as a map of sources.
        correlation: Its correlation time, or `None` if it is fixed in time.
        trend: Tβ as a map.
        rhos: The factor ρ for each component. With none it is one.
        instruments: The sensors.
        readings: Their readings, unless they come one time after another.
    """

    evolution: Evolution
    parts: Mapping[Any, Part]
    discrepancy: LinearMap
    trend: LinearMap
    correlation: Parameter | None = None
    rhos: tuple[Parameter, ...] = ()
    instruments: Instruments | None = None
    readings: Readings | None = None

    @classmethod
    def unread(cls, evolution: Evolution) -> "Experiment":
        """Return a loop with nothing added."""
        nothing = LinearMap(evolution.space.layout)
        return cls(evolution, parts_of(evolution), nothing, nothing)

    @property
    def solution(self) -> Part:
        """The part u."""
        return next(iter(self.parts.values()))

    @cached_property
    def response(self) -> Part:
        """The part ρu + d + Tβ."""
        return replace(self.solution, map=self.discrepancy + self.trend, is_scaled=True)

    @cached_property
    def readout(self) -> Readout:
        """What the channels read, as linearised at the start. Its first use is collective."""
        assert self.instruments is not None
        return self.instruments.readout(self.instruments.sensors, self.response)

    @cached_property
    def inputs(self) -> dict[Variable, Parameter | None]:
        """The sources of the loop itself, each with its correlation time or `None`."""
        return {s: x.correlation for x in self.evolution.inputs.values() for s in x.sources}

    @cached_property
    def variables(self) -> dict[Variable, Parameter | None]:
        """Those, followed by the variables of the discrepancy, the trend and the bias."""
        bias = [] if self.instruments is None else [(self.instruments.bias.map, None)]
        maps = [(self.discrepancy, self.correlation), (self.trend, None), *bias]
        others = {x: time for own, time in maps for x in own.operands() if isinstance(x, Variable)}
        return self.inputs | others

    @property
    def tolerance(self) -> float:
        """The share of the solution's variance that may be lost."""
        given = self.evolution.tolerance
        return DEFAULT_TOLERANCE if given is None else given

    @property
    def follows_filter(self) -> bool:
        """Whether the steps and the sensors are linearised along the filter's estimate."""
        sensors = self.instruments
        return sensors is not None and (self.evolution.is_nonlinear or sensors.is_nonlinear)

    @property
    def is_small(self) -> bool:
        """Whether the state is kept whole."""
        evolution = self.evolution
        is_short = evolution.layout.size <= min(SMALL_STATE, evolution.rank)
        return is_short if evolution.tolerance is None else evolution.tolerance == 0

    def rho(self, values: Values) -> Array:
        """Return ρ for each component."""
        given = [parameter.value(values) for parameter in self.rhos]
        return np.array(given or [1.0] * self.evolution.space.components)

    def most_modes(self, source: Variable) -> int:
        """Return the most coordinates that one of its sources may have within the rank."""
        rank, inputs = self.evolution.rank, self.evolution.inputs
        if self.inputs[source] is not None:
            return rank
        rivals = [x for x, time in self.inputs.items() if time is None]
        if len(rivals) < len(self.inputs):
            # The basis gets half of the columns or more, and starts with the initial state's.
            later: set[Variable] = {
                s for k, x in inputs.items() if k not in self.evolution.carried for s in x.sources
            }
            fixed = [x for x in rivals if x in later]
            taken = min(sum(x.layout.size for x in fixed), rank // 2)
            is_initial = source not in later
            rank = rank - taken if is_initial else rank // 2
            rivals = [x for x in rivals if x not in later] if is_initial else fixed
        # Short sources take what they need, and the others share the rest.
        for index, rival in enumerate(sorted(rivals, key=lambda x: x.layout.size)):
            share = min(rival.layout.size, max(rank // (len(rivals) - index), 1))
            if rival is source:
                break
            rank -= share
        return share


@dataclass(frozen=True)
class Resolution:
    """How much is kept: the modes of each source by its identity, and each state's threshold."""

    modes: Mapping[Hashable, int]
    thresholds: tuple[float, ...]
    _bases: dict[Hashable, tuple[int, Basis]] = field(default_factory=dict)

    @classmethod
    def first(cls, experiments: Sequence[Experiment]) -> "Resolution":
        """Return the one to try first. Collective."""
        modes: dict[Hashable, int] = {}
        for experiment in experiments:
            if experiment.tolerance == 0:
                _require_room(experiment)
            for source in experiment.inputs:
                size, key = source.layout.size, identity_of(source)
                is_whole = experiment.is_small and size <= 2 * SMALL_STATE
                count = min(_FIRST_MODES, experiment.most_modes(source))
                count = size if is_whole or experiment.tolerance == 0 else min(count, size)
                modes[key] = max(count, modes.get(key, 0))
        return cls(modes, tuple(_FIRST_THRESHOLD * x.tolerance for x in experiments))

    def finer(
        self, index: int, experiment: Experiment, lost: Mapping[Hashable, float], is_full: bool
    ) -> "Resolution | None":
        """Return one that keeps more of what an experiment lost, or `None` if there is none.

        Args:
            index: The number of the experiment.
            experiment: The experiment.
            lost: The share of the variance that each truncation lost.
            is_full: Whether the state's basis has as many columns as it may.
        """
        modes, thresholds = dict(self.modes), list(self.thresholds)
        allowed = experiment.tolerance / len(lost)
        for source in experiment.inputs:
            if (share := lost.get(key := identity_of(source), 0.0)) > allowed:
                # The loss tends to fall as the square of the number of modes, or faster.
                wanted = int(modes[key] * np.clip(1.2 * np.sqrt(share / allowed), 1.5, 3.0))
                wanted = source.layout.size if 1.25 * wanted > source.layout.size else wanted
                modes[key] = max(modes[key], min(wanted, experiment.most_modes(source)))
        if (share := lost.get(STATE, 0.0)) > allowed and not is_full:
            lower = thresholds[index] * max(allowed / share / 3, 1e-2)
            thresholds[index] = max(lower, _LEAST_THRESHOLD)
        is_same = (modes, tuple(thresholds)) == (self.modes, self.thresholds)
        return None if is_same else replace(self, modes=modes, thresholds=tuple(thresholds))

    def coordinates(self, experiments: Sequence[Experiment], values: Values) -> list[Coordinates]:
        """Return those of each experiment. New bases are made at these shapes. Collective."""
        bases: dict[Hashable, Basis] = {}
        fixed: dict[Hashable, Basis] = {}
        for experiment in experiments:
            for variable, time in experiment.variables.items():
                key = identity_of(variable)
                count = self.modes.get(key, -1)
                if key not in self._bases or self._bases[key][0] != count:
                    self._bases[key] = count, _basis(experiment, variable, count, values)
                bases[key] = self._bases[key][1]
                fixed |= {key: bases[key]} if time is None else {}
        unknowns = Unknowns(fixed)
        return [Coordinates(x.variables, bases, unknowns) for x in experiments]


def _basis(experiment: Experiment, variable: Variable, count: int, values: Values) -> Basis:
    """Return this many modes of an input, or all that the sensors see of any other variable."""
    size = variable.layout.size
    if variable in experiment.inputs:
        assert isinstance(variable, Source)
        is_whole = count >= size
        return (
            Basis.complete(variable, values) if is_whole else Basis.modes(variable, values, count)
        )
    seen = experiment.readout.map
    if size <= seen.layout.size or not isinstance(variable, Source):
        return Basis.complete(variable, values)
    return Basis.spanning(variable, seen.adjoint(seen.layout.unit_columns(slice(None)))[variable])


def _require_room(experiment: Experiment) -> None:
    evolution = experiment.evolution
    size = sum(x.layout.size for x in experiment.inputs)
    is_driven = any(time is not None for time in experiment.inputs.values())
    size += evolution.layout.size * is_driven
    needed = 8.0 * size**2 * (10 + len(evolution.settings) * is_driven)
    if needed > (memory := memory_per_rank(evolution.layout.comm)):
        raise TooLarge(
            f"An exact filter of {size} unknowns would need about {needed / 1e9:.3g} GB on each "
            f"rank, and there are {memory / 1e9:.3g} GB. Give a tolerance above zero."
        )
