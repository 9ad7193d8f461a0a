"""The log posterior of the free numbers, log p(y | θ) + log p(θ), and climbing it by L-BFGS-B.

Derivatives are exact where the route has them, and central differences otherwise.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.optimize

from statfem_dolfinx.errors import Degenerate
from statfem_dolfinx.inference.fitting.axes import Axis
from statfem_dolfinx.inference.interfaces import BaseConditioning, BaseRoute
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.correction import Correction

# In coordinates, so a tenth of a percent: wide enough to step over the evidence's round-off.
_STEP = 1e-3
# In coordinates, how far dispersed starts go beyond the typical value and the best one.
_REACH = 3.0
# A gain in log evidence that no test could tell from none.
NEGLIGIBLE, _NEGLIGIBLE_IF_SAMPLED = 1e-4, 3e-2


@dataclass(frozen=True)
class Peak:
    """The values at which a climb ended, their log posterior, and whether that is a maximum.

    A climb that knows the curvature there, in its coordinates, gives it as `information`.
    """

    values: dict[Free, float]
    log_posterior: float
    converged: bool = False
    information: Array | None = field(default=None, compare=False)


class Objective:
    """The log evidence plus the log priors, over some axes. Everything is collective.

    Args:
        route: The model's algebra.
        axes: The free numbers that move.
        fixed: Values for the others.
        tick: Called with each new log posterior.

    Attributes:
        axes: The free numbers that move.
        low: The lowest coordinate on each axis.
        high: The highest.
        is_sampled: Whether the evidence has a sampling error, below which climbing is pointless.
    """

    def __init__(
        self, route: BaseRoute, axes: Sequence[Axis], fixed: Values, tick: Callable[[float], None]
    ):
        self.is_sampled = route.is_sampled
        self._negligible = _NEGLIGIBLE_IF_SAMPLED if self.is_sampled else NEGLIGIBLE
        self._route, self.axes, self._fixed, self._tick = route, axes, dict(fixed), tick
        ends = [(axis.coordinate(axis.low), axis.coordinate(axis.high)) for axis in axes]
        self.low, self.high = np.reshape(ends, (-1, 2)).T

    def values(self, point: Array) -> dict[Free, float]:
        """Return the values of all free numbers at these coordinates."""
        moving = {axis.free: axis.value(x) for axis, x in zip(self.axes, point, strict=True)}
        return self._fixed | moving

    def log_prior(self, point: Array) -> float:
        """Return the log density of the free numbers' priors, without communicating."""
        return sum(a.log_prior(a.value(x)) for a, x in zip(self.axes, point, strict=True))

    def evaluate(self, point: Array) -> tuple[float, BaseConditioning | None]:
        """Return the log posterior, and the conditioned model unless that is singular."""
        return self._evaluate(point)[:2]

    def _evaluate(self, point: Array) -> tuple[float, BaseConditioning | None, Correction]:
        log_evidence, conditioning, correction = evaluated(self._route, self.values(point))
        if conditioning is None:
            return -math.inf, None, correction
        log_posterior = self._route.comm.bcast(log_evidence + self.log_prior(point))
        log_posterior = log_posterior if math.isfinite(log_posterior) else -math.inf
        self._tick(log_posterior)
        return log_posterior, conditioning, correction

    def at(self, values: Values) -> float:
        """Return the log posterior at these values."""
        return self._evaluate(self.point(values))[0]

    def log_density(self, point: Array) -> float:
        """Return the log density of coordinates, in which a number with no prior is uniform."""
        if (point < self.low).any() or (point > self.high).any():
            return -math.inf
        stretches = (
            a.derivative(x)
            for a, x in zip(self.axes, point, strict=True)
            if a.free.prior is not None
        )
        return self._evaluate(point)[0] + sum(map(math.log, stretches))

    def point(self, values: Values) -> Array:
        """Return the coordinates of these values."""
        return np.array([axis.coordinate(values[axis.free]) for axis in self.axes])

    def dispersed(
        self, near: Values, count: int, rng: np.random.Generator
    ) -> list[dict[Free, float]]:
        """Return a Latin hypercube of starts: over each number's prior, or else over its range.

        A default range spans many decades where nothing changes, so it is cut to those `near` a
        value.
        """
        shares = rng.permuted(np.tile(np.arange(count) + 0.5, (len(self.axes), 1)), axis=1) / count
        columns = []
        for axis, own, low, high in zip(self.axes, shares, self.low, self.high, strict=True):
            if axis.free.prior is not None:
                columns.append([axis.coordinate(x) for x in axis.free.prior.ppf(own)])
                continue
            if axis.free.bounds is None:
                ends = (0.0, axis.coordinate(near[axis.free]))
                low, high = max(low, min(ends) - _REACH), min(high, max(ends) + _REACH)
            columns.append(low + own * (high - low))
        return [self.values(point) for point in np.transpose(columns)]

    def _moved(self, point: Array, index: int, to: float) -> Array:
        moved = point.copy()
        moved[index] = min(max(to, self.low[index]), self.high[index])
        return moved

    def _with_gradient(self, point: Array) -> tuple[float, Array]:
        log_posterior, conditioning, correction = self._evaluate(point)
        gradient = np.zeros(len(point))
        if conditioning is None or log_posterior == -math.inf:
            return -math.inf, gradient
        known = conditioning.gradient(correction)
        del conditioning
        # Backwards: the scales come last, and can reuse the factors at this point's lengths.
        for index, axis in reversed(list(enumerate(self.axes))):
            exact = axis.free in known
            if exact and not axis.has_prior:
                gradient[index] = known[axis.free] * axis.derivative(point[index])
                continue
            step = _STEP / 100 if exact else _STEP
            ends = [self._moved(point, index, point[index] + d) for d in (-step, step)]
            if exact:
                logs = [axis.log_prior(axis.value(end[index])) for end in ends]
                gradient[index] = known[axis.free] * axis.derivative(point[index])
            else:
                logs = [self._evaluate(end)[0] for end in ends]
            if math.isfinite(sum(logs)):
                gradient[index] += (logs[1] - logs[0]) / (ends[1] - ends[0])[index]
        return log_posterior, self._route.comm.bcast(gradient)

    def climb(self, start: Values, *, rough: bool = False) -> Peak:
        """Climb from a start. A `rough` climb only serves to compare starts."""
        point = self.point(start)
        if len(point) == 0:
            return Peak(self.values(point), self._evaluate(point)[0], converged=True)
        for _ in range(1 if rough else 4):
            point, log_posterior, gradient = self._ascend(
                point, 1e-2 if rough or self.is_sampled else 1e-5
            )
            if rough or log_posterior == -math.inf:
                return Peak(self.values(point), log_posterior)
            if (better := self._probe(point, log_posterior, gradient)) is None:
                if not self.is_sampled:  # else its gain would be lost in the sampling error
                    point, log_posterior = self.settle(point, log_posterior, gradient)
                return Peak(self.values(point), log_posterior, converged=True)
            point = better
        return Peak(self.values(point), self._evaluate(point)[0])

    def _ascend(self, start: Array, flatness: float) -> tuple[Array, float, Array]:
        best = (start, *self._with_gradient(start))
        if best[1] == -math.inf:
            return best
        first = best
        # L-BFGS-B's first step is the gradient itself, which would leap onto some plateau.
        scale = max(1.0, float(np.abs(best[2]).max()))

        def descent(point: Array) -> tuple[float, Array]:
            nonlocal best
            log_posterior, gradient = (
                first[1:] if (point == start).all() else self._with_gradient(point)
            )
            if log_posterior > best[1]:
                best = (point.copy(), log_posterior, gradient)
            if log_posterior == -math.inf:  # finite, so that the line search backs away
                return (first[1] - best[1]) / scale + 10.0, gradient
            return (first[1] - log_posterior) / scale, -gradient / scale

        options = {"gtol": flatness / scale, "ftol": 1e-3 * flatness / scale}
        # Evaluations cost far more than remembered steps, so it keeps enough for a full Hessian.
        options |= {"maxiter": 200, "maxls": 12, "maxcor": min(max(20, 2 * len(start)), 200)}
        bounds = scipy.optimize.Bounds(self.low, self.high)
        scipy.optimize.minimize(
            descent, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return best

    def _probe(self, point: Array, log_posterior: float, gradient: Array) -> Array | None:
        """Return a point along one axis that is higher by an amount that matters, if any is."""
        for index in np.flatnonzero(np.abs(gradient) > 10 * self._negligible).tolist():
            for step in (10 * _STEP, 1000 * _STEP, _STEP / 10):
                moved = self._moved(
                    point, index, point[index] + math.copysign(step, gradient[index])
                )
                promising = (
                    step * abs(gradient[index]) > self._negligible and (moved != point).any()
                )
                if promising and self._evaluate(moved)[0] > log_posterior + self._negligible:
                    return moved
        return None

    def settle(self, point: Array, log_posterior: float, gradient: Array) -> tuple[Array, float]:
        """Move onto its bound each number that is drifting there.

        In logarithms the gradient towards a scale of zero flattens out, and the climb stops short.
        """
        for index in np.flatnonzero(gradient).tolist():
            moved = self._moved(point, index, math.copysign(math.inf, gradient[index]))
            if (moved != point).any() and (there := self._evaluate(moved)[0]) > log_posterior:
                point, log_posterior = moved, there
        return point, log_posterior


def evaluated(
    route: BaseRoute, values: Values
) -> tuple[float, BaseConditioning | None, Correction]:
    """Return the roughly corrected log evidence, and the conditioning unless it is singular."""
    try:
        conditioning = route.condition(values)
        log_evidence = conditioning.log_evidence
    except Degenerate:
        return -math.inf, None, Correction()
    correction = conditioning.correction(rough=True)
    log_evidence += correction.log
    return log_evidence if math.isfinite(log_evidence) else -math.inf, conditioning, correction
