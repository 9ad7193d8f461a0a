"""The readings of a time loop, one by one in the order of their times. Everything is collective."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.transient.parts import Frozen, Part, Readout, StandIn
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.observations.bias import SensorBias
from statfem_dolfinx.observations.channels import Channels
from statfem_dolfinx.observations.likelihood import Likelihood
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.observations.sensors import Sensors
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.spaces.placement import Outside, require_same

# A time within this share of a step from the step's end counts as that end.
_ON_STEP = 1e-9


class Instants(NamedTuple):
    """Times, as the step that ends at or after each and the share of that step that has passed."""

    steps: Indices
    shares: Array


def instants(grid: Array, times: Array, what: str) -> Instants:
    """Find some times among those of a run, and refuse any that is outside it."""
    lengths = np.diff(grid)
    slack = _ON_STEP * np.append(lengths, lengths[-1]) + 4 * np.spacing(np.abs(grid))
    if (outside := ~((times >= grid[0] - slack[0]) & (times <= grid[-1] + slack[-1]))).any():
        raise InputError(
            f"{what} t = {times[outside][0]:.10g} is outside the run, which goes from "
            f"{grid[0]:.10g} to {grid[-1]:.10g}. Extend the prior's times, or check the unit and "
            "the origin of time."
        )
    steps = np.searchsorted(grid + slack, times)
    left = grid[steps] - times
    shares = np.where(left <= slack[steps], 1.0, 1 - left / lengths[np.maximum(steps - 1, 0)])
    return Instants(steps, shares)


class Instruments:
    """The sensors of a time loop and their errors, whenever they are read.

    Args:
        parts: The loop's parts, with the solution first.
        sets: Copies of the observations.
        outside: What to do with sensors outside the mesh.
        points: The parts' owned rows at the start, at which sensors are first linearised.

    Attributes:
        held: The coefficients at whose values the sensors are linearised anew in every step.
        is_nonlinear: Whether any quantity is nonlinear in the field.
        sensors: Their operator at the start.
    """

    def __init__(
        self,
        parts: Mapping[Any, Part],
        sets: Sequence[Observations],
        outside: Outside,
        points: Mapping[Any, Array],
    ):
        solution = next(iter(parts.values()))
        self._parts, self._stand_in, self._outside = parts, StandIn(solution, parts), outside
        self._sets, frozen = [copy.copy(data) for data in sets], []
        for data in (x for x in self._sets if x.quantity is not None):
            data.quantity = Frozen(cast(Any, data.quantity), solution.space, parts)
            frozen += [] if data.quantity.is_linear else [data.quantity]
        self.held = list(dict.fromkeys(key for x in frozen for key in (None, *x.held)))
        self.is_nonlinear = any(not x.is_affine for x in frozen)
        self.sensors = self.placed(points)
        self.channels = Channels(self.sensors, sets)
        self.likelihood = Likelihood(self.channels)
        self.bias = SensorBias(solution.space, self.sensors, sets)

    def placed(self, points: Mapping[Any, Array]) -> Sensors:
        """Return the operator at some owned rows of the `held` parts. `None` is the solution."""
        field = self._stand_in.field(points)
        return field.sensors_for(self._sets, self._outside, nonlinear=True)

    def readout(self, sensors: Sensors, response: Part) -> Readout:
        """Return what the channels read of the response, with their bias."""
        channels, others = self.channels, sensors.input_matrices.items()
        terms = [(sensors.matrix, response), *((x, self._parts[key]) for key, x in others)]
        if (pick := channels.pick) is not None:
            terms = [(pick @ matrix, part) for matrix, part in terms]
        shift = sensors.shift[channels.rows][channels.layout.mine]
        return Readout(channels.layout, shift, terms, channels.picked(self.bias.map))


class Readings:
    """The values that are not missing, in the order of their times.

    Attributes:
        channel: The channel of each reading, shape (m,).
        values: Its value.
        times: Its time.
        shares: How far through its step it is.
        dof: The degrees of freedom of its noise.
        starts: The first reading of each step, and after them m.
    """

    def __init__(self, instruments: Instruments, grid: Array):
        channels, self._likelihood = instruments.channels, instruments.likelihood
        self._channels, table = (
            channels,
            np.full((len(channels.values), len(channels.sets)), np.nan),
        )
        for column, data in zip(table.T, channels.sets, strict=True):
            if data.times is None:
                raise InputError(
                    "The prior changes in time, so the readings need times: Observations(points, "
                    "values, noise, times=...), with a row of values for each time."
                )
            column[: len(data.times)] = data.times
        require_same(channels.layout.comm, "The readings' times", table)
        row, channel = np.nonzero(~np.isnan(channels.values))
        times = table[row, channels.set_index[channel]]
        order = np.argsort(times, kind="stable")
        self._row, self.channel, self.times = row[order], channel[order], times[order]
        self.values = channels.values[self._row, self.channel]
        steps, self.shares = instants(grid, self.times, "The reading at")
        self.starts = np.searchsorted(steps, np.arange(len(grid) + 1)).tolist()
        self.dof = self._likelihood.dof[self.channel]

    def std(self, values: Values) -> Array:
        """Return the scale of each reading's noise, without communicating."""
        return self._likelihood.std(values)[self._row, self.channel]

    def variances(self, values: Values) -> Array:
        """Return the squares of `std`."""
        return self.std(values) ** 2

    def shaped(self, by_reading: Array) -> list[Array]:
        """Return a number for each reading in the shape of each set's values, NaN where missing."""
        channels, starts = self._channels, self._channels.sensors.starts
        table = np.full((len(channels.values), starts[-1]), np.nan)
        table[self._row, channels.rows[self.channel]] = by_reading
        pairs = zip(np.split(table, starts[1:-1], axis=1), channels.sets, strict=True)
        return [own[: len(data.values)].reshape(data.values.shape) for own, data in pairs]
