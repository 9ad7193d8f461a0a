"""Climbing the evidence."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.optimize

from statfem_dolfinx.errors import Degenerate
from statfem_dolfinx.inference.fitting.search import Axis
from statfem_dolfinx.inference.gaussian.chaos_evidence import correction
from statfem_dolfinx.inference.gaussian.route import Route
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free, Values

# In coordinates, so a tenth of a percent: wide enough to step over the evidence's round-off.
_STEP = 1e-3
# A gain in log evidence that no test could tell from none.
_NEGLIGIBLE, _NEGLIGIBLE_IF_SAMPLED = 1e-4, 3e-2
_CHAOS_SAMPLES = 256


@dataclass(frozen=True)
class Peak:
    """Where a climb ended."""

    values: dict[Free, float]
    height: float
    converged: bool = False


class Objective:
    """The log evidence plus the log priors, over some axes. Everything is collective.

    Args:
        route: The model's algebra.
        axes: The free numbers that move.
        fixed: Values for the others.
        tick: Called with each new value.
    """

    def __init__(
        self, route: Route, axes: Sequence[Axis], fixed: Values, tick: Callable[[float], None]
    ):
        self._chaos = route.model.chaos
        self._negligible = _NEGLIGIBLE if self._chaos is None else _NEGLIGIBLE_IF_SAMPLED
        self._route, self._axes, self._fixed, self._tick = route, axes, dict(fixed), tick
        ends = [(axis.coordinate(axis.low), axis.coordinate(axis.high)) for axis in axes]
        self._low, self._high = np.reshape(ends, (-1, 2)).T

    def _values(self, point: Array) -> dict[Free, float]:
        moving = {axis.free: axis.value(x) for axis, x in zip(self._axes, point, strict=True)}
        return self._fixed | moving

    def _evaluate(self, point: Array) -> tuple[float, Callable[[], dict[Free, float]]]:
        """The height, and a function for those of its derivatives that are cheap."""
        values, extra = self._values(point), None
        try:
            evidence = self._route.evidence(values)
            height = evidence.log() + sum(_log_prior(*entry) for entry in values.items())
        except Degenerate:
            return -math.inf, dict
        if self._chaos is not None:
            extra = correction(self._chaos.source.basis, evidence.shrinkage(), _CHAOS_SAMPLES)
            height = self._route.model.comm.bcast(height + extra.log)
        height = height if math.isfinite(height) else -math.inf
        self._tick(height)
        return height, partial(evidence.gradient, extra)

    def height(self, values: Values) -> float:
        """The objective at these values."""
        return self._evaluate(self.point(values))[0]

    def log_density(self, point: Array) -> float:
        """The posterior density in coordinates. A number with no prior is uniform in them."""
        if (point < self._low).any() or (point > self._high).any():
            return -math.inf
        stretches = (
            a.slope(x) for a, x in zip(self._axes, point, strict=True) if a.free.prior is not None
        )
        return self._evaluate(point)[0] + sum(map(math.log, stretches))

    def point(self, values: Values) -> Array:
        """The coordinates of these values."""
        return np.array([axis.coordinate(values[axis.free]) for axis in self._axes])

    def _moved(self, point: Array, index: int, to: float) -> Array:
        moved = point.copy()
        moved[index] = min(max(to, self._low[index]), self._high[index])
        return moved

    def _with_gradient(self, point: Array) -> tuple[float, Array]:
        height, cheap = self._evaluate(point)
        gradient = np.zeros(len(point))
        if height == -math.inf:
            return -math.inf, gradient
        known = cheap()
        del cheap
        # Backwards: the scales come last, and can reuse the factors at this point's lengths.
        for index, axis in reversed(list(enumerate(self._axes))):
            exact = axis.free in known
            if exact and axis.free.prior is None:
                gradient[index] = known[axis.free] * axis.slope(point[index])
                continue
            step = _STEP / 100 if exact else _STEP
            ends = [self._moved(point, index, point[index] + d) for d in (-step, step)]
            if exact:
                heights = [_log_prior(axis.free, axis.value(end[index])) for end in ends]
                gradient[index] = known[axis.free] * axis.slope(point[index])
            else:
                heights = [self._evaluate(end)[0] for end in ends]
            if math.isfinite(sum(heights)):
                gradient[index] += (heights[1] - heights[0]) / (ends[1] - ends[0])[index]
        return height, self._route.model.comm.bcast(gradient)

    def climb(self, start: Values, *, rough: bool = False) -> Peak:
        """Climb from a start. A `rough` climb only serves to compare starts."""
        point = self.point(start)
        if len(point) == 0:
            return Peak(self._values(point), self._evaluate(point)[0], converged=True)
        for _ in range(1 if rough else 4):
            point, height, gradient = self._ascend(point, 1e-2 if rough or self._chaos else 1e-5)
            if rough or height == -math.inf:
                return Peak(self._values(point), height)
            if (better := self._probe(point, height, gradient)) is None:
                if self._chaos is None:  # else its gain would be lost in the sampling error
                    point, height = self._settle(point, height, gradient)
                return Peak(self._values(point), height, converged=True)
            point = better
        return Peak(self._values(point), self._evaluate(point)[0])

    def _ascend(self, start: Array, flatness: float) -> tuple[Array, float, Array]:
        best = (start, *self._with_gradient(start))
        if best[1] == -math.inf:
            return best
        first = best
        # L-BFGS-B's first step is the gradient itself, which would leap onto some plateau.
        scale = max(1.0, float(np.abs(best[2]).max()))

        def descent(point: Array) -> tuple[float, Array]:
            nonlocal best
            height, gradient = first[1:] if (point == start).all() else self._with_gradient(point)
            if height > best[1]:
                best = (point.copy(), height, gradient)
            if height == -math.inf:  # finite, so that the line search backs away
                return (first[1] - best[1]) / scale + 10.0, gradient
            return (first[1] - height) / scale, -gradient / scale

        options = {"gtol": flatness / scale, "ftol": 1e-3 * flatness / scale}
        options |= {"maxiter": 200, "maxls": 12, "maxcor": 20}
        bounds = scipy.optimize.Bounds(self._low, self._high)
        scipy.optimize.minimize(
            descent, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return best

    def _probe(self, point: Array, height: float, gradient: Array) -> Array | None:
        """A point that is higher by an amount that matters, along one axis, if there is any."""
        for index in np.flatnonzero(np.abs(gradient) > 10 * self._negligible).tolist():
            for step in (10 * _STEP, 1000 * _STEP, _STEP / 10):
                moved = self._moved(
                    point, index, point[index] + math.copysign(step, gradient[index])
                )
                promising = (
                    step * abs(gradient[index]) > self._negligible and (moved != point).any()
                )
                if promising and self._evaluate(moved)[0] > height + self._negligible:
                    return moved
        return None

    def _settle(self, point: Array, height: float, gradient: Array) -> tuple[Array, float]:
        """Move onto its bound each number that is drifting there.

        In logarithms the slope towards a scale of zero flattens out, and the climb stops short.
        """
        for index in np.flatnonzero(gradient).tolist():
            moved = self._moved(point, index, math.copysign(math.inf, gradient[index]))
            if (moved != point).any() and (there := self._evaluate(moved)[0]) > height:
                point, height = moved, there
        return point, height


def _log_prior(free: Free, value: float) -> float:
    return 0.0 if free.prior is None else float(free.prior.logpdf(value))
