"""A whole run of each experiment, recorded as a small linear model. Everything is collective.

That model serves every value of the hyperparameters, so fitting and smoothing take no further step
of the time loop. If the probes show that too much variance was lost, the run starts again with more
modes or a lower threshold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.errors import warn
from statfem_dolfinx.fields.transient.coordinates import Coordinates
from statfem_dolfinx.fields.transient.experiment import Experiment, Resolution
from statfem_dolfinx.fields.transient.reduction import Frame, Point
from statfem_dolfinx.fields.transient.stream import Position, Seen, Stream
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.observations.robust import robust_readings
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.random.state_space.kalman import System, Transition, updated
from statfem_dolfinx.runtime import Last, memory_per_rank, progress_bar

# Frames are kept while they fit in this share of the memory. Later ones are found again on demand.
_MEMORY_SHARE = 0.1
# The loss is measured at the steps 1, 2, 4 and so on, and at about this many more.
_CHECKS = 12


class Trajectory(NamedTuple):
    """Where to linearise each step: at values of the sources, and at states if they are given.

    Without states, each step starts from the result of the one before.
    """

    sources: Sequence[Blocks]
    states: Sequence[Array] | None = None


class Batch(NamedTuple):
    """Some readings within one step. With no `values`, each is what was predicted."""

    channel: Indices
    shares: Array
    values: Array | None
    std: Array
    dof: Array


class Absorbed(NamedTuple):
    """A position after some readings, and how they compared with their prediction.

    Attributes:
        position: The position.
        residual: The readings less their predicted mean.
        covariance: The covariance of that difference, with the noise at its scale.
        weights: The weight of each reading.
        log_density: The log density of the readings given the earlier ones.
    """

    position: Position
    residual: Array
    covariance: Array
    weights: Array
    log_density: float


def scaled_rows(
    experiment: Experiment, coordinates: Coordinates, rho: Array, design: Array, columns: Array
) -> tuple[Array, Array]:
    """Multiply rows of H and Y by each one's ρ, but for the discrepancy, the trend and the bias."""
    if (rho == 1).all():
        return design, columns
    scaled = rho[:, None] * design, rho[:, None] * columns
    places = (coordinates.rows, coordinates.columns)
    for new, old, own in zip(scaled, (design, columns), places, strict=True):
        for variable, where in own.items():
            if variable not in experiment.inputs:
                new[:, where] = old[:, where]
    return scaled


def channel_rho(experiment: Experiment, values: Values) -> Array:
    """Return ρ for each channel."""
    assert experiment.instruments is not None
    return experiment.rho(values)[experiment.instruments.channels.entry]


def absorbed(stream: Stream, position: Position, batch: Batch) -> Absorbed:
    """Condition a position on some readings within its step."""
    assert position.belief is not None
    experiment, belief, fixed = stream.experiment, position.belief, stream.known(position)
    rho = channel_rho(experiment, stream.values)[batch.channel]
    rows = stream.rows(position, batch.channel, batch.shares)
    design, columns = scaled_rows(experiment, stream.coordinates, rho, *rows)
    data = -columns
    misses = data - design @ belief.columns
    values = -misses @ fixed.mean if batch.values is None else batch.values
    data[:, 0] += values
    misses[:, 0] += values
    residual, spread = misses @ fixed.mean, misses @ fixed.spread
    signal = design @ belief.covariance @ design.T + spread @ spread.T
    std, weights, covariance = batch.std, np.ones(len(data)), signal + np.diag(batch.std**2)
    if is_robust := bool(np.isfinite(batch.dof).any()):
        weights, (shift, std, log_density) = robust_readings(residual, signal, std, batch.dof)
        data[:, 0] += shift
    belief, update = updated(belief, design, data, std**2, position.setting.time)
    after = position._replace(belief=belief, fixed=position.fixed.given(update.residuals))
    if not is_robust:
        squares = residual @ np.linalg.solve(covariance, residual)
        log_density = -0.5 * float(squares + np.linalg.slogdet(2 * np.pi * covariance)[1])
    return Absorbed(after, residual, covariance, weights, log_density)


class Course:
    """The record of one experiment's run.

    Attributes:
        number: The experiment's place among all.
        experiment: The experiment.
        coordinates: Its coordinates.
        reducer: What took its steps.
        transitions: The small model's step to each time.
        points: Where each step was linearised. The first holds the initial state itself.
        states: The state that each of those steps gave.
        seen: What the channels read at each time.
        lost: The largest share of the solution's variance that was found to be lost.
        rank: The most columns that any step carried, or the size of a state that was kept whole.
    """

    def __init__(self, stream: Stream, number: int):
        self.number = number
        self.experiment, self.coordinates = stream.experiment, stream.coordinates
        self.reducer, self.lost, self.rank = stream.reducer, 0.0, 0
        self.transitions: list[Transition] = []
        self.points: list[Point] = []
        self.states: list[Array] = []
        self.seen: list[Seen] = []
        self._rows: list[tuple[Array, Array]] = []
        self._last_rows = Last[tuple[list[Array], Array]]()
        self._rotations: list[Array | None] = []
        self._frames: list[Frame] = []
        layout = self.experiment.evolution.layout
        self._room = _MEMORY_SHARE * memory_per_rank(layout.comm) * layout.comm.size / 8
        self._cursor: tuple[int, Frame] | None = None

    def record(
        self,
        stream: Stream,
        position: Position,
        transition: Transition,
        point: Point,
        rotation: Array | None,
    ) -> None:
        """Add a step."""
        frame, width = position.frame, self.coordinates.unknowns.width
        if (forcing := transition.forcing) is not None and forcing.shape[1] > width:
            transition = transition._replace(forcing=forcing[:, :width])
        self.transitions.append(transition)
        self.points.append(point)
        self.states.append(position.state)
        self._rotations.append(rotation)
        if self.reducer.identity is None:
            self._room -= self.reducer.evolution.layout.size * (
                len(frame.places) + frame.basis.shape[1]
            )
        if self._room > 0 or position.step == 0:
            self._frames.append(frame)
        self.rank = max(self.rank, frame.rank(width))
        self.seen += position.seen[:1] if position.seen else ()
        if (readings := self.experiment.readings) is None:
            size = self.coordinates.size + frame.basis.shape[1]
            self._rows.append((np.empty((0, size)), np.empty((0, width))))
        else:
            own = slice(*readings.starts[position.step : position.step + 2])
            design, columns = stream.rows(position, readings.channel[own], readings.shares[own])
            self._rows.append((design, columns[:, :width]))

    def frame(self, step: int) -> Frame:
        """Return the state at the end of a step, without its probes."""
        at, frame = min(step, len(self._frames) - 1), None
        if self._cursor is not None and at < self._cursor[0] <= step:
            at, frame = self._cursor
        frame, settings = frame or self._frames[at], self.reducer.evolution.settings
        for later in range(at + 1, step + 1):
            advance = self.reducer.advanced(frame, settings[later], self.points[later])
            frame = self.reducer.frame(advance, self._rotations[later])
            self._cursor = later, frame
        count = int((frame.places < self.coordinates.unknowns.width).sum())
        return Frame(frame.columns[:, :count], frame.places[:count], frame.basis)

    def rows(self, values: Values) -> tuple[list[Array], Array]:
        """Return H for each step, and all rows of Y, with ρ at these values."""
        key = self.experiment.rho(values).tolist()
        return self._last_rows.get(key, lambda: self._scaled_rows(values))

    def _scaled_rows(self, values: Values) -> tuple[list[Array], Array]:
        rows = self._rows
        if (readings := self.experiment.readings) is not None:
            rho = channel_rho(self.experiment, values)[readings.channel]
            if (rho != 1).any():
                pairs = zip(np.split(rho, readings.starts[1:-1]), rows, strict=True)
                rows = [scaled_rows(self.experiment, self.coordinates, x, *y) for x, y in pairs]
        return [x for x, _ in rows], np.vstack([x for _, x in rows])

    def system(self, values: Values) -> System:
        """Return the small model at these values, with any `StudentT` noise taken as Gaussian."""
        (designs, columns), readings = self.rows(values), self.experiment.readings
        data, starts, variances = -columns, [0] * (len(designs) + 1), np.empty(0)
        if readings is not None:
            data[:, 0] += readings.values
            starts, variances = readings.starts, readings.variances(values)
        fluctuation = self.coordinates.fluctuation(values)
        return System(self.transitions, starts, designs, data, variances, fluctuation)


class Sweep(NamedTuple):
    """The course of each experiment, and what it was made with.

    Attributes:
        courses: The courses.
        resolution: How much they keep.
        values: The values of the free numbers at which it was chosen, if it had any.
        trajectories: Where each was linearised, if that was not along its prior mean or its filter.
    """

    courses: list[Course]
    resolution: Resolution
    values: Values | None
    trajectories: Sequence[Trajectory] | None

    def again(self, values: Values, trajectories: Sequence[Trajectory] | None = None) -> "Sweep":
        """Run the experiments again at other values, and along other trajectories if given."""
        experiments, given = [x.experiment for x in self.courses], trajectories or self.trajectories
        return swept(experiments, values, resolution=self.resolution, trajectories=given)

    @property
    def is_exact(self) -> bool:
        """Whether nothing was truncated."""
        return not any(
            x.reducer.is_truncated
            or not all(x.coordinates.bases[source].is_complete for source in x.experiment.inputs)
            for x in self.courses
        )


def swept(
    experiments: Sequence[Experiment],
    values: Values,
    *,
    blind: bool = False,
    resolution: Resolution | None = None,
    trajectories: Sequence[Trajectory] | None = None,
    steps: int | None = None,
) -> Sweep:
    """Run some experiments, as often as it takes to keep within their tolerances.

    Args:
        experiments: The experiments.
        values: The values of the free numbers.
        blind: Whether those hold only the shapes. Nothing is then filtered or measured.
        resolution: The one to start from.
        trajectories: Where to linearise. By default a nonlinear loop follows its filter, and any
            other its prior mean.
        steps: The most steps to take, for a trial.
    """
    resolution = resolution or Resolution.first(experiments)
    while True:
        courses = []
        for index, coordinates in enumerate(resolution.coordinates(experiments, values)):
            experiment, given = experiments[index], trajectories and trajectories[index]
            readings = experiment.readings
            follows = experiment.follows_filter and readings is not None and not blind
            stream = Stream(
                experiment,
                coordinates,
                resolution.thresholds[index],
                values,
                lagged=readings is not None and bool((readings.shares < 1).any()),
                blind=blind,
                filters=follows and not given,
            )
            found = _run(stream, given or None, follows, resolution, index, steps, blind)
            if isinstance(found, Resolution):
                resolution = found
                break
            courses.append(found)
        else:
            return Sweep(courses, resolution, None if blind else values, trajectories)


def _run(
    stream: Stream,
    trajectory: Trajectory | None,
    follows: bool,
    resolution: Resolution,
    index: int,
    steps: int | None,
    blind: bool,
) -> Course | Resolution:
    """Return an experiment's course, or the resolution to try next as soon as it loses too much."""
    experiment, course = stream.experiment, Course(stream, index)
    evolution, readings = experiment.evolution, None if blind else experiment.readings
    settings = evolution.settings[: None if steps is None else steps + 1]
    std = None if readings is None else readings.std(stream.values)
    sources: Blocks = {} if trajectory is None else trajectory.sources[0]
    position, transition = stream.start(sources)
    point, rotation = Point(position.state, sources), None
    with progress_bar(evolution.layout.comm, "time steps", len(settings), True) as bar:
        for step, setting in enumerate(settings):
            if step:
                point = Point(position.state, sources)
                if trajectory is not None:
                    state = (
                        point.state if trajectory.states is None else trajectory.states[step - 1]
                    )
                    point = Point(state, trajectory.sources[step])
                elif follows:
                    point = stream.estimate(position, setting.duration)
                position, transition, rotation = stream.advance(position, setting, point)
            course.record(stream, position, transition, point, rotation)
            own = slice(0, 0) if readings is None else slice(*readings.starts[step : step + 2])
            if readings is not None and std is not None and stream.filters and own.stop > own.start:
                arrays = (readings.channel, readings.shares, readings.values, std, readings.dof)
                position = absorbed(stream, position, Batch(*(x[own] for x in arrays))).position
            if is_checked(step, len(settings) - 1) and (lost := stream.lost(position)):
                course.lost = max(course.lost, total := sum(lost.values()))
                is_full = position.frame.basis.shape[1] >= stream.most
                if total > experiment.tolerance and (
                    finer := resolution.finer(index, experiment, lost, is_full)
                ):
                    return finer
            bar.update()
    return course


def is_checked(step: int, last: int) -> bool:
    """Say whether the loss is measured after a step, in a run with this last step."""
    return step > 0 and (step & (step - 1) == 0 or (last - step) % max(last // _CHECKS, 4) == 0)


def warn_if_lost(lost: float, experiment: Experiment) -> None:
    """Warn if the loss is above the tolerance, as it is when the rank is too low."""
    if lost > experiment.tolerance:
        warn(
            f"The low-rank filter lost about {lost:.2%} of the variance, where the tolerance is "
            f"{experiment.tolerance:.2%}, so its error bars are too narrow. Give transient_prior a "
            f"rank above {experiment.evolution.rank}, or smoother inputs."
        )
