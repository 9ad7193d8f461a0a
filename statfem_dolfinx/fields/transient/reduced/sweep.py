"""A whole run of each experiment, recorded as a small linear model. Everything is collective.

That model serves every value of the hyperparameters, so fitting and smoothing take no further step
of the time loop. If the probes show that too much variance was lost, the run starts again with more
modes or a lower threshold.
"""

from collections.abc import Sequence
from typing import NamedTuple

from statfem_dolfinx.errors import warn
from statfem_dolfinx.fields.transient.experiment import Experiment, Resolution
from statfem_dolfinx.fields.transient.reduced.absorbing import Batch, absorbed
from statfem_dolfinx.fields.transient.reduced.course import Course
from statfem_dolfinx.fields.transient.reduced.reduction import Point
from statfem_dolfinx.fields.transient.reduced.stream import Stream
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.runtime import progress_bar

# The loss is measured at the steps 1, 2, 4 and so on, and at about this many more.
_CHECKS = 12


class Trajectory(NamedTuple):
    """Where to linearise each step: at values of the sources, and at states if they are given.

    Without states, each step starts from the result of the one before.
    """

    sources: Sequence[Blocks]
    states: Sequence[Array] | None = None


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
    point, turn = Point(position.state, sources), None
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
                position, transition, turn = stream.advance(position, setting, point)
            course.record(stream, position, transition, point, turn)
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
