"""The most probable inputs of time loops, by the Gauss-Newton method. Everything is collective.

Each iteration smooths, and runs the loops again from the smoothed inputs: an iterated Kalman
smoother. A loop that is nonlinear in its state is also linearised at the smoothed states, so that
no error has the whole run to grow in. A step is halved until the misfit falls, or until the step
that would follow it is the shorter one.

The joint peak of fixed inputs and fluctuating loads can be far from the bulk of the posterior: it
favours coefficients that magnify the loads, since smaller loads then explain the readings. So the
loop may instead be linearised with the loads at their prior mean. It is still exact in them for
given coefficients, and its equation for the coefficients has no such bias.
"""

import warnings
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.errors import AccuracyWarning, InputError
from statfem_dolfinx.fields.transient.estimate import Component, Estimate, Instant
from statfem_dolfinx.fields.transient.experiment import Experiment
from statfem_dolfinx.fields.transient.paths import Drawn
from statfem_dolfinx.fields.transient.reduced.coordinates import identity_of
from statfem_dolfinx.fields.transient.reduced.course import Course
from statfem_dolfinx.fields.transient.reduced.reduction import Point
from statfem_dolfinx.fields.transient.reduced.sweep import Sweep, Trajectory, is_checked
from statfem_dolfinx.inference.filtering.evidence import Memory, TimeConditioning
from statfem_dolfinx.inference.interfaces import BaseRoute
from statfem_dolfinx.linalg.layout import Array, inner, summed
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.sources import Variable
from statfem_dolfinx.runtime import progress_bar

_MOST_ITERATIONS, _MOST_HALVINGS = 40, 8
# In prior standard deviations, the furthest that one step moves a coordinate that is fixed in time.
_LONGEST_STEP = 3.0
# In posterior standard deviations, a step that is short enough after a quick iteration's count, and
# one below which the next is stretched or shortened, by the inverse of a gain within these limits.
_NEAR_ENOUGH, _QUICK = 0.05, 8
_NEAR, _GAINS = 10.0, (0.5, 4.0)
_TRUE_RUNS = 3


class _Move(NamedTuple):
    """One source, at its point and at its smoothed mean, with a column for each time or just one.

    `std` is the posterior standard deviation of its coordinates, and `prior_std` the prior one.
    """

    here: Array
    there: Array
    vectors: Array
    std: Array
    prior_std: Array


class _Proposal:
    """Where the smoother would move the points of all experiments, with or without their loads."""

    def __init__(self, conditioning: TimeConditioning, moves_loads: bool):
        self._moves_loads = moves_loads
        self.sweep, self._comm = conditioning.sweep, conditioning.route.comm
        self.moves: list[dict[Variable, _Move]] = []
        self.states: list[list[Array] | None] = []
        for index in range(len(self.sweep.courses)):
            self._add(conditioning.component(index))
        self.misfit = self._comm.bcast(self._misfit(conditioning))

    def _add(self, component: Component) -> None:
        course, coordinates, fixed = component.course, component.coordinates, component.fixed
        estimate, means, stds = Estimate([component]), [], []
        is_nonlinear = course.experiment.evolution.is_nonlinear
        held = [] if self._moves_loads else loads_of(course.experiment)
        sources = [x for x in course.experiment.inputs if x not in held]
        fluctuates = any(x in coordinates.rows for x in sources)
        instants = [
            Instant(k, 1.0) for k in range(len(course.points) * (fluctuates or is_nonlinear))
        ]
        for moments in estimate.walk(component, instants):
            columns, covariance = moments.belief
            spread = columns[: coordinates.size] @ fixed.spread
            means.append(moments.mean)
            stds.append(
                np.sqrt(np.abs(covariance.diagonal()[: len(spread)]) + (spread**2).sum(axis=1))
            )
        moves, width = {}, len(fixed.mean)
        for source in sources:
            basis, entries = coordinates.bases[source], component.entries(source, width)
            if source in coordinates.rows:
                points, there = course.points, np.transpose([x[entries] for x in means])
                std = np.transpose(stds)[coordinates.rows[source]]
            else:
                points, there = course.points[-1:], fixed.mean[entries, None]
                std = np.linalg.norm(fixed.spread[entries], axis=1, keepdims=True)
            zeros = np.zeros((source.layout.owned, 1))
            here = np.hstack([x.sources.get(source, zeros) for x in points])
            prior_std = np.sqrt(np.abs(basis.covariance(component.values).diagonal()))[:, None]
            moves[source] = _Move(here, basis.vectors @ there, basis.vectors, std, prior_std)
        self.moves.append(moves)
        views = (estimate.view(x) for x in instants)
        states = (x.block @ mean[x.entries] for x, mean in zip(views, means, strict=True))
        self.states.append(list(states) if is_nonlinear else None)

    def _misfit(self, conditioning: TimeConditioning) -> float:
        """Return the least sum of squares with the fixed inputs held at their points."""
        fixed, unknowns = conditioning.fixed(), self.sweep.courses[0].coordinates.unknowns
        count, factor = len(fixed.prior_root), fixed.factor
        standard, is_held = np.zeros(count), np.zeros(count, bool)
        for source, move in (pair for moves in self.moves for pair in moves.items()):
            if (columns := unknowns.columns.get(identity_of(source))) is not None:
                own = slice(columns.start - 1, columns.stop - 1)
                point = inner(self._comm, move.vectors, move.here)[:, 0]
                standard[own] = np.linalg.lstsq(fixed.prior_root[own, own], point, rcond=1e-7)[0]
                is_held[own] = True
        residual = factor[:, :count] @ standard + factor[:, count]
        others = np.linalg.qr(factor[:, :count][:, ~is_held])[0]
        return float(((residual - others @ (others.T @ residual)) ** 2).sum())

    def step(self, measure: "_Proposal | None" = None, *, by_prior: bool = False) -> Array:
        """Return the change of each coordinate, in the standard deviations of a proposal.

        `by_prior` takes those before any readings, and only the coordinates that are fixed.
        """
        changes = [np.zeros(1)]
        for moves, units in zip(self.moves, (measure or self).moves, strict=True):
            for source, move in moves.items():
                if by_prior and move.here.shape[1] > 1:
                    continue
                unit = units[source]
                change = inner(self._comm, unit.vectors, move.there - move.here)
                # A coordinate with no variance to speak of holds only round-off.
                std = np.maximum(
                    unit.prior_std if by_prior else unit.std, 1e-7 * unit.prior_std.max()
                )
                changes.append((change / np.where(std > 0, std, np.inf)).ravel())
        return self._comm.bcast(np.concatenate(changes))

    def trajectories(self, share: float) -> list[Trajectory]:
        """Return the points after a share of the step."""
        each = zip(self.sweep.courses, self.moves, self.states, strict=True)
        return [_trajectory(course, moves, states, share) for course, moves, states in each]


def loads_of(experiment: Experiment) -> list[Variable]:
    """Return the fluctuating sources in which the readings are linear, given the fixed inputs."""
    evolution, sensors = experiment.evolution, experiment.instruments
    held = () if sensors is None else sensors.held
    keys = () if experiment.follows_filter else (x for x in evolution.loads if x not in held)
    return [source for key in keys for source in evolution.inputs[key].sources]


def _trajectory(
    course: Course, moves: dict[Variable, _Move], states: list[Array] | None, share: float
) -> Trajectory:
    blocks = {x: move.here + share * (move.there - move.here) for x, move in moves.items()}
    sources = [blocks] * len(course.points)
    if varying := [x for x in blocks if x in course.coordinates.rows]:
        sources = [
            blocks | {x: blocks[x][:, k, None] for x in varying} for k in range(len(sources))
        ]
    if states is not None:
        pairs = zip(course.points[1:], states, strict=False)
        states = [point.state + share * (state - point.state) for point, state in pairs]
    return Trajectory(sources, states)


def most_probable(
    route: BaseRoute, sweep: Sweep, values: Values, tolerance: float, moves_loads: bool
) -> tuple[Sweep, bool]:
    """Return runs that are linearised at their most probable inputs, and whether those were found.

    They are the given ones if no input would move by `tolerance` of its standard deviation.
    """
    memory = Memory()
    now = _Proposal(TimeConditioning(route, sweep, values, memory), moves_loads)
    # A basis that is chosen anew in each run moves the inputs a little, too.
    floors = (x.experiment.tolerance**0.5 for x in sweep.courses if x.reducer.is_truncated)
    tolerance, stride = max([tolerance, *floors]), 1.0
    with progress_bar(route.comm, "most probable inputs", _MOST_ITERATIONS, True) as bar:
        for count in range(_MOST_ITERATIONS):
            length = np.abs(step := now.step()).max()
            if length <= (tolerance if count < _QUICK else max(tolerance, _NEAR_ENOUGH)):
                return now.sweep, True
            reach = np.abs(now.step(by_prior=True)).max()
            longest = _LONGEST_STEP / max(reach, _LONGEST_STEP / stride)
            for share in longest * 0.5 ** np.arange(_MOST_HALVINGS):
                try:
                    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                        tried = now.sweep.again(values, now.trajectories(share))
                    new = _Proposal(TimeConditioning(route, tried, values, memory), moves_loads)
                except InputError:  # the loop has no solution there
                    continue
                after = new.step(now)
                if new.misfit < now.misfit or np.abs(after).max() <= (1 - share / 4) * length:
                    break
            else:
                return now.sweep, length <= _NEAR_ENOUGH
            # With large residuals, steps fall short or overshoot by a factor that two of them show.
            gain = (1 - after @ step / (step @ step)) / share
            stride = 1 / float(np.clip(gain, *_GAINS)) if length < _NEAR else 1.0
            now = new
            bar.update(note=f"step {length:.2g}")
    return now.sweep, False


def error_of(component: Component) -> float:
    """Compare samples of the linear model with true runs, in posterior standard deviations."""
    course, coordinates, estimate = component.course, component.coordinates, Estimate([component])
    drawn = Drawn(estimate, component, RandomStream(0, range(_TRUE_RUNS), (2,)))
    reducer, evolution, rows = (
        course.reducer,
        course.experiment.evolution,
        course.experiment.solution.rows,
    )
    last, width = len(evolution.settings) - 1, len(drawn.columns)
    checked = [Instant(k, 1.0) for k in range(last + 1) if is_checked(k, last)]
    true = np.empty((len(checked), len(evolution.initial[rows]), _TRUE_RUNS))
    for sample in range(_TRUE_RUNS):
        found, sources = [], dict[Variable, Array]()
        for step, setting in enumerate(evolution.settings):
            weights = drawn.weights(Instant(step, 1.0))[:, sample, None]
            sources = sources | {
                x: coordinates.bases[x].vectors @ weights[component.entries(x, width)]
                for x in course.experiment.inputs
                if step == 0 or x in coordinates.rows
            }
            if step == 0:
                state = reducer.first(sources).state
                continue
            try:
                state = reducer.step(setting, Point(state, sources))[0].state
            except InputError:
                return np.inf
            found += [state[rows]] * is_checked(step, last)
        true[:, :, sample] = found
    squares = []
    for instant, mean, values in zip(checked, *estimate.means(checked), true, strict=True):
        view, weights = estimate.view(instant), drawn.weights(instant)
        linear = view.block[rows] @ weights[view.entries]
        spread = linear - view.block[rows] @ mean[view.entries, None]
        squares.append([((values - linear) ** 2).sum(), (spread**2).sum()])
    errors, variances = summed(evolution.layout.comm, np.array(squares)).T
    return float(np.sqrt(errors.sum() / (variances.sum() or np.inf)))
