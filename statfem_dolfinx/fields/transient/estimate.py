"""A recorded run at some hyperparameters, given all readings or those so far. All is collective."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.mixture.fields import mixed_fields
from statfem_dolfinx.fields.transient.evolution import Setting
from statfem_dolfinx.fields.transient.experiment import Experiment
from statfem_dolfinx.fields.transient.law import InstantLaw, Span
from statfem_dolfinx.fields.transient.parts import Part
from statfem_dolfinx.fields.transient.reduced.coordinates import Coordinates, Split
from statfem_dolfinx.fields.transient.reduced.course import Course
from statfem_dolfinx.fields.transient.reduced.reduction import Frame
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.tall import Tall
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Source, Variable
from statfem_dolfinx.random.state_space.kalman import Belief, Decay, System, filtered, updated
from statfem_dolfinx.random.state_space.regression import Regression
from statfem_dolfinx.random.state_space.smoother import joint_root, predicted_pair, smoothed

# The entries of the beliefs that all components of an estimate keep together.
_KEPT_ENTRIES = 2**25


class Instant(NamedTuple):
    """A time, as the step that ends at or after it and the share of that step that has passed."""

    step: int
    share: float


class Moments(NamedTuple):
    """The beliefs about the small state and about θ. Between steps the earlier state follows."""

    belief: Belief
    fixed: Regression

    @property
    def mean(self) -> Array:
        """The mean of the columns' weights [1, θ], followed by that of the state."""
        return np.append(self.fixed.mean, self.belief.columns @ self.fixed.mean)


class View(NamedTuple):
    """The state at an instant, as a block times some entries of `Moments.mean`."""

    block: Array
    entries: Array


class Snapshot:
    """Makes the fields of one experiment at some hyperparameters, at any one time."""

    def __init__(self, experiment: Experiment, coordinates: Coordinates, values: Values):
        self.experiment, self.coordinates = experiment, coordinates
        self.values, self.rho = values, experiment.rho(values)
        self.splits: dict[Variable, Split] = {
            x: Split(x, basis, values)
            for x, basis in coordinates.bases.items()
            if isinstance(x, Source)
        }

    def block(self, variable: Variable) -> Array:
        """Return the matrix from a variable's coordinates to its owned rows."""
        split = self.splits.get(variable)
        return self.coordinates.bases[variable].vectors if split is None else split.regression

    def entries(self, variable: Variable, width: int) -> slice:
        """Return where its coordinates are in `Moments.mean`, if there are this many columns."""
        if variable in self.coordinates.columns:
            return self.coordinates.columns[variable]
        rows = self.coordinates.rows[variable]
        return slice(width + rows.start, width + rows.stop)

    def field(self, part: Part, view: View, setting: Setting, moments: Moments) -> DiscreteField:
        """Return a part as a field, which is correlated with all the others as its inputs."""
        experiment, evolution = self.experiment, self.experiment.evolution
        if not moments.fixed.is_determined:
            raise InputError(
                f"The readings up to t = {setting.time:.10g} do not determine the trend, so the "
                "filter's variance is infinite. Ask for a later time, or for the smoothed history."
            )
        mean, root = joint_root(*moments)
        weights = Variable(Layout.even(evolution.layout.comm, len(view.entries)))
        spans = {weights: Span(None, slice(len(mean), None))}
        width = len(moments.fixed.mean)
        spans |= {x: Span(self.block(x), self.entries(x, width)) for x in self.coordinates.bases}
        mean, root = np.append(mean, mean[view.entries]), np.vstack([root, root[view.entries]])
        depth = int(experiment.instruments is not None)
        law = InstantLaw(mean, root, spans, self.splits, depth)

        def function(own: Part) -> Affine:
            space, offset = own.space, np.zeros(own.space.layout.owned)
            if own.rows is None:
                offset = offset if own.key is None else evolution.mean_of(own.key, setting)
                return Affine(space, offset, own.map, own.is_uniform)
            if np.isinf(setting.duration) and own.key in evolution.inputs:
                value = evolution.inputs[own.key].value  # which has the remainder too
            else:
                matrix = Tall(view.block[own.rows], space.layout, weights.layout)
                value = Affine(space, offset, LinearMap.of(weights, matrix))
            if own.is_scaled and (self.rho != 1).any():
                value = DiscreteField(value, law).scaled(self.rho).value
            return value.plus(own.map)

        inputs: dict[Any, Any] = {key: function(x) for key, x in experiment.parts.items()}
        return DiscreteField(function(part), law, inputs)


def view_of(frame: Frame, first: int) -> View:
    """Return a frame as a view, given the entry at which the weights s begin."""
    entries = np.append(frame.places, first + np.arange(frame.basis.shape[1]))
    return View(np.hstack([frame.columns, frame.basis]), entries)


def between(now: Frame, earlier: Frame, share: float, first: int, size: int) -> View:
    """Return the view at a share of a step, whose end has a small state of this size."""
    end, start = view_of(now, first), view_of(earlier, first + size)
    block = np.hstack([share * end.block, (1 - share) * start.block])
    return View(block, np.append(end.entries, start.entries))


class Component(Snapshot):
    """One experiment at one set of hyperparameters, given all readings.

    Args:
        course: Its run.
        values: The values of the free numbers.
        system: Makes its small model, with Gaussian readings.
        fixed: Gives the belief about θ.
    """

    def __init__(
        self,
        course: Course,
        values: Values,
        system: Callable[[], System],
        fixed: Callable[[], Regression],
    ):
        super().__init__(course.experiment, course.coordinates, values)
        self.course, self.system, self._fixed = course, system, fixed
        self._pages: dict[bool, Mapping[int, Belief]] = {}

    @cached_property
    def fixed(self) -> Regression:
        """The belief about θ, given the readings that do not come one time after another."""
        return self._fixed()

    def forget(self) -> None:
        """Free the beliefs that were kept."""
        self._pages = {}

    def moments(self, instant: Instant, window: int) -> Moments:
        """Return the beliefs at an instant. Those of a window of steps from there on are kept."""
        step, lagged = instant.step, instant.share < 1
        if step not in self._pages.get(lagged, ()):
            system, steps = self.system(), self._window(step, window // (1 + 3 * lagged))
            self._pages[lagged] = smoothed(
                system, filtered(system, keep=True), steps, lagged=lagged
            )
        return Moments(self._pages[lagged][step], self.fixed)

    def _window(self, step: int, length: int) -> range:
        count, length = len(self.course.transitions), max(length, 2)
        start = max(min(step, count - length), 0)
        return range(start, min(start + length, count))


class FilteredComponent(Component):
    """The same, given the readings up to each time. `fixed` is given the other experiments."""

    _cursor: tuple[int, Regression] | None = None

    def moments(self, instant: Instant, window: int) -> Moments:
        step, is_between = instant.step - (instant.share < 1), instant.share < 1
        if step not in self._pages.get(False, ()):
            self._system = system = self.system()
            run = filtered(system, keep=True)
            self._residuals = run.residuals
            self._pages[False] = {k: run.beliefs[k] for k in self._window(step, window)}
        system, count = self._system, self._system.starts[step + 1]
        done, fixed = self._cursor if self._cursor and self._cursor[0] <= count else (0, self.fixed)
        self._cursor = count, fixed.given(self._residuals[done:count])
        belief, fixed = self._pages[False][step], self._cursor[1]
        if not is_between:
            return Moments(belief, fixed)
        transition, readings = system.transitions[step + 1], self.experiment.readings
        belief = predicted_pair(belief, transition, Decay(system.fluctuation))
        assert readings is not None
        if taken := int((readings.shares[count : system.starts[step + 2]] <= instant.share).sum()):
            design, rows = system.designs[step + 1][:taken], slice(count, count + taken)
            design = np.pad(design, [(0, 0), (0, len(belief.columns) - design.shape[1])])
            given = (system.data[rows], system.variances[rows], transition.time)
            belief, update = updated(belief, design, *given)
            fixed = fixed.given(update.residuals)
        return Moments(belief, fixed)


class Estimate:
    """A weighted average of the components of one experiment, which share its course.

    Attributes:
        course: That course.
        window: How many steps each component may keep.
    """

    def __init__(self, components: Sequence[Component], weights: Sequence[float] = (1.0,)):
        self.components, self.weights = components, np.array(weights) / np.sum(weights)
        self.course = course = components[0].course
        self.experiment, self._width = course.experiment, course.coordinates.unknowns.width
        matrices = [x.matrix for x in course.transitions]
        self._sizes = [course.coordinates.size if x is None else len(x) for x in matrices]
        entries = max(self._sizes) * (max(self._sizes) + self._width) + 100
        self.window = _KEPT_ENTRIES // (entries * len(components))

    def view(self, instant: Instant) -> View:
        """Return the state at an instant. Between steps it is linear in time."""
        step, share = instant
        first = self._width + self.course.coordinates.size
        if share == 1:
            return view_of(self.course.frame(step), first)
        earlier = self.course.frame(step - 1)
        return between(self.course.frame(step), earlier, share, first, self._sizes[step])

    def setting(self, instant: Instant) -> Setting:
        """Return the setting that serves an instant, which is that of its step's end."""
        return self.experiment.evolution.settings[instant.step]

    def field(self, part: Part, instant: Instant) -> DiscreteField:
        """Return a part at an instant, as a field."""
        view, setting = self.view(instant), self.setting(instant)

        def component(index: int) -> list[DiscreteField]:
            own = self.components[index]
            return [own.field(part, view, setting, own.moments(instant, self.window))]

        return mixed_fields(self.weights, component)[0]

    def means(self, instants: Sequence[Instant]) -> list[list[Array]]:
        """Return `Moments.mean` for each component and each instant."""
        return [[x.mean for x in self.walk(own, instants)] for own in self.components]

    def walk(self, component: Component, instants: Sequence[Instant]) -> Iterator[Moments]:
        """Yield one component's moments at some instants, with one pass of the smoother."""
        steps = len(self._sizes)
        for instant in instants:
            yield component.moments(instant, 4 * steps)
        if self.window < steps:
            component.forget()

    def rows_of(self, part: Part, instant: Instant, means: Sequence[Array]) -> Array:
        """Return the owned rows of a part's mean, given `Moments.mean` for each component."""
        total = np.zeros(part.space.layout.owned)
        if part.rows is None and part.key is not None:
            total += self.experiment.evolution.mean_of(part.key, self.setting(instant))
        view = None if part.rows is None else self.view(instant)
        for weight, own, mean in zip(self.weights, self.components, means, strict=True):
            if view is not None:
                total += (
                    weight * part.factors(own.rho) * (view.block[part.rows] @ mean[view.entries])
                )
            used = (x for x in part.map.operands() if isinstance(x, Variable))
            values = {x: own.block(x) @ mean[own.entries(x, self._width), None] for x in used}
            total += weight * part.map.forward(values, 1)[:, 0]
        return total
