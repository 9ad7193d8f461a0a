"""What a live filter holds, and how it takes a step. Everything is collective."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.transient.estimate import Moments, Snapshot, between, view_of
from statfem_dolfinx.fields.transient.evolution import Clock, Setting
from statfem_dolfinx.fields.transient.experiment import Experiment, Resolution
from statfem_dolfinx.fields.transient.parts import Part
from statfem_dolfinx.fields.transient.readings import instants
from statfem_dolfinx.fields.transient.reduced.absorbing import Absorbed, Batch, absorbed
from statfem_dolfinx.fields.transient.reduced.reduction import Point
from statfem_dolfinx.fields.transient.reduced.stream import Position, Stream
from statfem_dolfinx.fields.transient.reduced.sweep import warn_if_lost
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.random.state_space.kalman import Decay, Transition
from statfem_dolfinx.random.state_space.smoother import predicted_pair
from statfem_dolfinx.runtime import progress_bar

# The steps of the trial that chooses the modes, and those between two measurements of the loss.
_TRIAL_STEPS, _STEPS_A_CHECK = 32, 16
_MOST_STEPS_AT_ONCE = 10**6


class Tally(NamedTuple):
    """The time of the last readings, the log density of all so far, and the largest loss."""

    time: float = -np.inf
    log_evidence: float = 0.0
    lost: float = 0.0


class Run:
    """A filter that keeps only its present position.

    Args:
        experiment: The loop and its sensors.
        values: The values of its free numbers.
        sources: The values of the fixed inputs at which a linear loop is linearised.

    Attributes:
        resolution: How much it keeps.
        stream: What takes its steps.
        position: All that it knows.
        clock: What reads the user's objects.
        tally: Its running figures.
    """

    def __init__(self, experiment: Experiment, values: Values, sources: Blocks):
        assert experiment.instruments is not None
        self.experiment, self.values, self.sources = experiment, values, sources
        self._likelihood, evolution = experiment.instruments.likelihood, experiment.evolution
        self.std = self._likelihood.std(values).min(axis=0)
        self._grid = np.array([x.time for x in evolution.settings])
        self.comm, self.tally, self.clock = evolution.layout.comm, Tally(), evolution.clock()
        self.restart(Resolution.first([experiment]))
        while self.stream.reducer.probes and (finer := self._tried()):
            self.restart(finer)

    def copy(self) -> "Run":
        """Return a run that goes on from here by itself, once it is restarted."""
        return copy.copy(self)

    def restart(self, resolution: Resolution) -> None:
        """Go back to the first time, with another resolution."""
        (coordinates,) = resolution.coordinates([self.experiment], self.values)
        self.resolution, threshold = resolution, resolution.thresholds[0]
        self.stream = Stream(
            self.experiment, coordinates, threshold, self.values, lagged=True, filters=True
        )
        self.snapshot = Snapshot(self.experiment, coordinates, self.values)
        self.position = self.stream.start(self.sources)[0]

    def _tried(self) -> Resolution | None:
        """Take a few steps with every sensor reading its prediction, and say what must be finer."""
        settings, position = self.experiment.evolution.settings, self.position
        channels, ones = np.arange(len(self.std)), np.ones(len(self.std))
        gaussian = np.full(len(ones), np.inf)
        for step in range(1, _TRIAL_STEPS + 1):
            position = self._stepped(position, settings[min(step, len(settings) - 1)])[0]
            batch = Batch(channels, ones, None, self.std, gaussian)
            position = absorbed(self.stream, position, batch).position
            if step & (step - 1) == 0 and (
                finer := self._finer(position, self.stream.lost(position))
            ):
                return finer
        return None

    def _finer(self, position: Position, lost: Mapping[Hashable, float]) -> Resolution | None:
        if sum(lost.values()) <= self.experiment.tolerance:
            return None
        is_full = position.frame.basis.shape[1] >= self.stream.most
        return self.resolution.finer(0, self.experiment, lost, is_full)

    def _stepped(self, position: Position, setting: Setting) -> tuple[Position, Transition]:
        point = Point(position.state, self.sources)
        if self.experiment.follows_filter:
            point = self.stream.estimate(position, setting.duration)
        return self.stream.advance(position, setting, point)[:2]

    def end_of(self, step: int) -> tuple[float, float]:
        """Return a step's end and its length. Beyond the prior's times, the last length repeats."""
        settings = self.experiment.evolution.settings
        last = settings[min(step, len(settings) - 1)]
        extra = max(step - len(settings) + 1, 0)
        return (last.time + extra * last.duration if extra else last.time), last.duration

    def located(self, time: float) -> tuple[int, float]:
        """Return the step that ends at or after a time, and the share of it that has passed."""
        first, grid = 0, self._grid
        if time > grid[-1]:
            beyond = (time - grid[-1]) / self.end_of(len(grid))[1]
            if beyond - (self.position.step - len(grid)) > _MOST_STEPS_AT_ONCE:
                raise InputError(
                    f"t = {time:.10g} is over a million steps ahead of the filter, which is at "
                    f"{self.position.setting.time:.10g}. Check the unit and the origin of time."
                )
            first = len(grid) - 2 + int(beyond)
            grid = np.array([self.end_of(first + x)[0] for x in range(4)])
        elif len(grid) > 4:  # so that the cost does not grow with the run
            first = min(max(int(np.searchsorted(grid, time)) - 2, 0), len(grid) - 4)
            grid = grid[first : first + 4] if time >= grid[0] else grid
        steps, shares = instants(grid, np.array([time]), "The time")
        return first + int(steps[0]), float(shares[0])

    def _until(self, position: Position, clock: Clock, step: int) -> tuple[Position, Clock]:
        count = step - position.step
        with progress_bar(self.comm, "time steps", count, count > 10) as bar:
            for number in range(position.step + 1, step + 1):
                setting, clock = clock.next(*self.end_of(number))
                position = self._stepped(position, setting)[0]
                bar.update()
        return position, clock

    def update(self, time: float, channels: Indices, values: Array) -> Absorbed | None:
        """Go on to a time, and take some readings. After an error the filter is as it was."""
        if not time > self.tally.time:
            raise InputError(
                f"The times of a filter must increase, but t = {time:.10g} comes after "
                f"{self.tally.time:.10g}. Give all readings of one time in one call."
            )
        (step, share), before = self.located(time), self.position.step
        position, clock = self._until(self.position, self.clock, step)
        found, log, lost = None, self.tally.log_evidence, self.tally.lost
        if len(channels):
            shares, dof = np.full(len(channels), share), self._likelihood.dof[channels]
            found = absorbed(
                self.stream, position, Batch(channels, shares, values, self.std[channels], dof)
            )
            position, log = found.position, log + found.log_density
        if (
            step.bit_length() > before.bit_length()
            or step // _STEPS_A_CHECK > before // _STEPS_A_CHECK
        ):
            lost = self._checked(position)
        self.position, self.clock, self.tally = position, clock, Tally(time, log, lost)
        return found

    def _checked(self, position: Position) -> float:
        """Return the largest loss so far. The state's threshold can fall; the modes are fixed."""
        lost, worst = self.stream.lost(position), self.tally.lost
        if finer := self._finer(position, lost):
            self.resolution = replace(self.resolution, thresholds=finer.thresholds)
            self.stream.truncator.threshold = finer.thresholds[0]
        # The estimate is noisy and is made again and again, so only twice the tolerance counts.
        if worst <= 2 * self.experiment.tolerance < sum(lost.values()):
            warn_if_lost(sum(lost.values()), self.experiment)
        return max(worst, sum(lost.values()))

    def field(self, part: Part, time: float | None = None) -> DiscreteField:
        """Return a part at the end of the present step, or at a later time."""
        position, clock, share = self.position, self.clock, 1.0
        if time is not None:
            step, share = self.located(time)
            if (step, share) < (position.step, 1.0):
                raise InputError(
                    f"t = {time:.10g} is before the filter's time, {position.setting.time:.10g}, "
                    "and it keeps no past. For that, pass all readings to condition."
                )
            position, clock = self._until(position, clock, step - (share < 1))
        belief, coordinates = position.belief, self.stream.coordinates
        assert belief is not None
        first = self.stream.reducer.width + coordinates.size
        view, setting = view_of(position.frame, first), position.setting
        if share < 1:
            setting = clock.next(*self.end_of(position.step + 1))[0]
            after, transition = self._stepped(position, setting)
            pair = predicted_pair(belief, transition, Decay(coordinates.fluctuation(self.values)))
            size = len(pair.columns) - len(belief.columns)
            belief, view = pair, between(after.frame, position.frame, share, first, size)
        return self.snapshot.field(part, view, setting, Moments(belief, position.fixed))
