"""From the peaks of the posterior of the free numbers to the `Outcome` of `infer`."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.inference.averaging.cloud import Cloud
from statfem_dolfinx.inference.averaging.design import design
from statfem_dolfinx.inference.averaging.integration import (
    MOST_SAMPLED,
    MOST_SHARED,
    Effort,
    integrate,
)
from statfem_dolfinx.inference.averaging.laplace import MOST_CORRELATED, laplace, other_hills
from statfem_dolfinx.inference.averaging.priors import NormalScore
from statfem_dolfinx.inference.fitting.axes import Axis
from statfem_dolfinx.inference.fitting.objective import Peak, evaluated
from statfem_dolfinx.inference.interfaces import (
    BaseConditioning,
    BaseRoute,
    Outcome,
    conditioned_at,
)
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.repeats import LOG_2PI
from statfem_dolfinx.parameters import Free
from statfem_dolfinx.runtime import progress_bar

_CHANCES = (0.025, 0.5, 0.975)
# The error allowed in an approximate log evidence, and how often that is refined to get there.
_TOLERANCE, _REFINEMENTS = 0.1, 2
# The least effective number of points, and the largest error of Laplace's log evidence, to trust.
_FEWEST_POINTS, _LARGEST_ERROR = 25, 1.0
# A relative standard deviation over which predictions are nearly quadratic in a free number.
_NARROW = 0.25
# A number is on a bound if its median is this near to it, in widths of its interval, and if the
# readings have moved it there by this many of the prior's standard deviations.
_NEAR_BOUND, _PRESSED = 0.25, 1.5


class _Scores:
    """The free numbers as a vector of normal scores, with the shapes first.

    Attributes:
        frees: The free numbers, in that order.
        shapes: How many of them are shapes.
        signed: The indices of those that may have either sign.
    """

    def __init__(self, axes: Mapping[Free, Axis]):
        self.frees = sorted(axes, key=lambda free: not axes[free].is_shape)
        self.shapes = sum(axis.is_shape for axis in axes.values())
        self.signed = [i for i, free in enumerate(self.frees) if axes[free].low < 0]
        self._scores = [NormalScore(axes[free]) for free in self.frees]

    def start(self, peak: Peak) -> Array:
        """Return a peak's scores, short of the infinite ones that a bound has."""
        scores = []
        for free, own in zip(self.frees, self._scores, strict=True):
            score, axis = own.score(peak.values[free]), own.axis
            is_at_end = peak.values[free] in (axis.low, axis.high)
            scores.append(math.copysign(2.0, score) if is_at_end else score)
        return np.array(scores)

    def table(self, points: Array) -> Array:
        """Return the values for rows of scores."""
        return np.transpose([x.value(z) for x, z in zip(self._scores, points.T, strict=True)])

    def values(self, points: Array) -> list[dict[Free, float]]:
        """Return the values for rows of scores, each as a route takes them."""
        return [dict(zip(self.frees, row, strict=True)) for row in self.table(points).tolist()]

    def sizes(self, points: Array) -> Array:
        """Return the squares of the numbers that are no shapes, to which variances are tied."""
        typical = np.array([x.axis.typical for x in self._scores])
        return (self.table(points) / typical)[:, self.shapes :] ** 2

    def relative_spread(self, cloud: Cloud) -> float:
        """Return the largest standard deviation of a free number, relative to its size."""
        table = self.table(cloud.points)
        deviations = table - cloud.weights @ table
        return float(np.sqrt((cloud.weights @ deviations**2) / (cloud.weights @ table**2)).max())

    def log_posterior(self, route: BaseRoute, points: Array, tick: Callable[[], None]) -> Array:
        """Return the log of evidence times prior for rows of scores. Collective."""
        points = route.comm.bcast(points)
        logs, values = -0.5 * (points**2 + LOG_2PI).sum(axis=1), self.values(points)
        for index in np.lexsort(points.T[::-1]):  # equal shapes follow each other
            logs[index] += evaluated(route, values[index])[0]
            tick()
        return route.comm.bcast(logs)


def averaged(
    route: BaseRoute,
    axes: Mapping[Free, Axis],
    names: Mapping[str, Free],
    peaks: Sequence[Peak],
    progress: bool,
) -> Outcome[BaseConditioning]:
    """Average a model over its free numbers. Collective.

    Args:
        route: The model's algebra, which is exact afterwards.
        axes: The free numbers, with their priors.
        names: The free number behind each name.
        peaks: Where the search ended.
        progress: Whether rank 0 shows a progress bar.
    """
    scores, comm = _Scores(axes), route.comm
    size, shapes = len(axes), scores.shapes if route.scales_are_cheap else 0
    is_cheap = route.scales_are_cheap and shapes <= MOST_SHARED
    effort = Effort.of(size, is_cheap)
    starts = [scores.start(peak) for peak in peaks]

    planned = 2 * effort.enough + 2 * size * min(size, MOST_CORRELATED)
    with progress_bar(comm, "infer: averaging", planned, progress) as bar:

        def log_posterior(points: Array) -> Array:
            return scores.log_posterior(route, points, bar.update)

        # The search has tried the shapes across their range already.
        crossed = range(scores.shapes, size) if route.scales_are_cheap else scores.signed
        starts += other_hills(log_posterior, starts[0], crossed)
        for refinements in range(_REFINEMENTS + 2):
            if not (gaussians := laplace(log_posterior, starts)):
                route.condition(peaks[0].values)  # which says why it is singular
                raise InputError("The readings are impossible at every value that was tried.")
            cloud = integrate(comm, log_posterior, gaussians, shapes, effort)
            most = _component_count(route, scores.relative_spread(cloud), size)
            rows, weights = comm.bcast(design(cloud, shapes, most, scores.sizes))
            points = scores.values(rows)
            if not _refined(route, points, scores.frees[:shapes]):
                break
            starts = [x.mean for x in gaussians]
            if refinements == _REFINEMENTS:
                route.make_exact()
    route.make_exact()

    # After the first, equal shapes follow each other.
    order = [0, *sorted(range(1, len(rows)), key=lambda k: (rows[k] - rows[0]).tolist())]
    points, weights = [points[k] for k in order], weights[order]
    components = conditioned_at(route, points)
    marks = np.transpose([cloud.quantiles(i, _CHANCES) for i in range(size)])
    ends, medians = scores.table(marks), dict(zip(scores.frees, marks[1].tolist(), strict=True))
    quantiles = {x: (a, b, c) for x, (a, b, c) in zip(scores.frees, ends.T.tolist(), strict=True)}
    bounds = {name: _bound_reached(axes[x], quantiles[x], medians[x]) for name, x in names.items()}
    converged, note = _verdict(cloud, len(gaussians))
    return Outcome(
        components,
        weights.tolist(),
        points,
        [tuple(x[:shapes]) for x in rows[order].tolist()] if route.scales_are_cheap else None,
        converged,
        {name: end for name, end in bounds.items() if end},
        quantiles,
        _integrated(cloud, components, weights, route),
        (note,),
    )


def _component_count(route: BaseRoute, spread: float, size: int) -> int:
    """Return how many components to mix. Few will do if the free numbers are known closely."""
    if route.scales_are_cheap and route.is_light:
        return min(max(4 * size, 36), 60)
    return min(2 * size + 3 if spread < _NARROW else 5 * size + 5, 30)


def _refined(route: BaseRoute, points: list[dict[Free, float]], shapes: list[Free]) -> bool:
    """Check an approximate evidence at each distinct shape, and say whether it had to be mended."""
    distinct = {tuple(values[x] for x in shapes): values for values in reversed(points)}
    was_poor = False
    for values in distinct.values() if route.is_approximate else ():
        if route.approximation_error(values).of_value > _TOLERANCE:
            route.refine(values)
            was_poor = True
    return was_poor


def _integrated(
    cloud: Cloud, components: Sequence[BaseConditioning], weights: Array, route: BaseRoute
) -> tuple[float, float]:
    """Return the log evidence and its error, with the accurate correction for the rough one."""
    count = len(components) if route.is_light and not route.is_sampled else 1
    accurate = [components[k].correction(rough=False) for k in range(count)]
    gaps = [x.log - components[k].correction(rough=True).log for k, x in enumerate(accurate)]
    gap = float(np.average(gaps, weights=weights[:count]))
    return route.comm.bcast((cloud.log_mass + gap, math.hypot(cloud.error, accurate[0].error)))


def _bound_reached(axis: Axis, quantiles: tuple[float, float, float], score: float) -> str | None:
    """Return the bound against which a posterior is pressed, given its median's normal score."""
    low, median, high = map(axis.coordinate, quantiles)
    end, bound = ("lower", axis.low) if score < 0 else ("upper", axis.high)
    is_near = abs(median - axis.coordinate(bound)) < _NEAR_BOUND * (high - low)
    return end if is_near and abs(score) > _PRESSED else None


def _verdict(cloud: Cloud, peaks: int) -> tuple[bool, str]:
    """Return whether the average can be trusted and how it was taken, and warn if it cannot."""
    size = cloud.points.shape[1]
    note = f"averaged over {size} free number{'s' * (size > 1)} "
    if cloud.rule == "lattice":
        converged = True
        note += f"on a lattice of {len(cloud.points)} points"
    elif cloud.rule == "sampling":
        converged = cloud.effective >= _FEWEST_POINTS
        note += f"by importance sampling, with {cloud.effective:.0f} effective points"
    else:
        converged = cloud.error < _LARGEST_ERROR
        note += "by Laplace's approximation"
        note += f" alone, since they are more than {MOST_SAMPLED}" if size > MOST_SAMPLED else ""
        note += ", and as if they were independent" if size > MOST_CORRELATED else ""
    note += f", about {peaks} peaks" if peaks > 1 else ""
    if not converged:
        warn(
            f"infer's average is rough: it {note}, and the log evidence is uncertain by "
            f"{cloud.error:.2g}. Give the Free numbers priors, fix some of them, or call mcmc."
        )
    return converged, note
