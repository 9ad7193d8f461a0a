"""Climbing the log posterior with few factorisations, for the sparse route.

Each step maximises gᵀs − ½ sᵀHs in a `trust_region`. H is the average information, which takes only
solves (see `visits`). Far from the peak so does the gradient g, with an estimate of its
trace, and a step costs one factorisation.

Near the peak g is exact, for a factorisation along each direction.
"""

import math
from collections.abc import Sequence

import numpy as np

from statfem_dolfinx.inference.fitting.objective import NEGLIGIBLE, Objective, Peak
from statfem_dolfinx.inference.fitting.trust_region import (
    FIRST_RADIUS,
    Secants,
    best_step,
    next_radius,
)
from statfem_dolfinx.inference.fitting.visits import Visit, Visitor
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Values

# In log posterior: the gain that may be left at the end, and the most that the last step may bring.
_LEFT, _LAST_GAIN = 1e-6, 1e-2
_MOST_STEPS, _MOST_TRIALS = 30, 5
# The vectors that estimate a trace. Their error alone promises a gain of up to _ROUGH a number.
_PROBES = 4
_ROUGH = 1 / (2 * _PROBES)


class NewtonSearch:
    """A climber for an objective on the sparse route, without sampling. Everything is collective.

    Args:
        model: The model.
        objective: The log posterior over all free numbers.
        shapes: Any values of the free shape parameters.
    """

    def __init__(self, model: DiscreteModel, objective: Objective, shapes: Values):
        self._objective, self._comm = objective, model.comm
        self._visitor = Visitor(model, objective, shapes)
        # The curvature grows with the readings, so with many a larger gain moves the numbers less.
        self._left = min(_LEFT * max(len(model.channels) / 100, 1), NEGLIGIBLE / 2)

    def rescaled(self, start: Values) -> tuple[float, Peak]:
        """Return the log posterior at a start, and that start moved to its best common scale."""
        visit = self._visitor.visit(self._objective.point(start))
        as_given = visit.log_posterior if visit.along is None else visit.along(-visit.shift)
        moved = Peak(self._objective.values(visit.point), visit.log_posterior)
        return self._comm.bcast(as_given), moved

    def climb(self, profile: Sequence[Peak], top: int) -> Peak:
        """Climb from a peak among evenly spaced starts, or fall back on `Objective.climb`."""
        secants = Secants()
        near = self._approach(self._first_visit(profile, top), secants)
        here, drift, information = self._finish(*near, secants)
        if drift is None:
            return self._objective.climb(self._objective.values(here.point))
        point, log_posterior = self._objective.settle(here.point, here.log_posterior, drift)
        return Peak(self._objective.values(point), log_posterior, True, information)

    def _first_visit(self, profile: Sequence[Peak], top: int) -> Visit:
        """Visit a better point beside a profile's peak if there is one, or else that peak."""
        start = self._objective.point(profile[top].values)
        neighbour, share = _towards_vertex([peak.log_posterior for peak in profile], top)
        if share:
            way = self._objective.point(profile[neighbour].values) - start
            beside = self._visitor.visit(start + share * way)
            if beside.log_posterior > profile[top].log_posterior:
                return beside
        return self._visitor.visit(start)

    def _approach(self, here: Visit, secants: Secants) -> tuple[Visit, Array | None, float]:
        """Follow the estimated gradient for as long as it stands out from its own error.

        Returns:
            The point reached, the information there if it can be had, and the trust radius.
        """
        radius = FIRST_RADIUS
        for steps_left in reversed(range(_MOST_STEPS)):
            gradient, information = self._visitor.estimates(here, _PROBES)
            if information is None or not steps_left:
                break
            secants.add(here.point, gradient, information, is_estimate=True)
            hessian = secants.corrected(information, here.point)
            point, gain = self._step(here.point, gradient, hessian, radius)
            if gain < _ROUGH * len(point):
                break
            trial = self._visitor.visit(point)
            radius = next_radius(radius, point - here.point, trial.gain_over(here) / gain)
            if not trial.gain_over(here) > 0:
                break
            here = trial
        # A step that fell short may have done so for the estimate's error, and not for its length.
        return here, information, max(radius, FIRST_RADIUS / 2)

    def _finish(
        self, here: Visit, information: Array | None, radius: float, secants: Secants
    ) -> tuple[Visit, Array | None, Array | None]:
        """Climb with differences for the gradient.

        Returns:
            The point reached; if it is a maximum, the gradient along the axes that are flat; and
            the information near it.
        """
        last_gain = 0.0
        for _ in range(_MOST_STEPS):
            if information is None:
                break
            hessian = secants.corrected(information, here.point)
            gradient = self._visitor.gradient(here, hessian)
            if gradient is None:
                break
            drift = np.where(information.diagonal() < 1, gradient, 0.0)
            secants.add(here.point, gradient, information, is_estimate=False)
            hessian = secants.corrected(information, here.point)
            # Convergence is judged in a box that has not shrunk.
            gain = self._step(here.point, gradient, hessian, max(radius, FIRST_RADIUS))[1]
            for _ in range(_MOST_TRIALS):
                point, expected = self._step(here.point, gradient, hessian, radius)
                # The last point is best left where it was factorised, for the posterior to use.
                trial = self._visitor.visit(point, rescale=gain > _LAST_GAIN)
                actual = trial.gain_over(here)
                radius = next_radius(radius, point - here.point, actual / expected)
                if actual > 0 or expected < self._left:
                    break
            if not actual > 0:
                return here, drift if gain < NEGLIGIBLE else None, information
            here = trial
            # What is left shows in this step's error, and in how quickly the gains fall. It is
            # doubled, since the curvature along a ridge may halve within a step.
            left = 2 * max((actual - gain) ** 2 / gain, gain**2 / max(gain, last_gain))
            if gain < self._left or (gain < _LAST_GAIN and left < self._left):
                return here, drift, information
            information, last_gain = self._visitor.estimates(here, 0)[1], gain
        return here, None, None

    def _step(
        self, point: Array, gradient: Array, hessian: Array, radius: float
    ) -> tuple[Array, float]:
        """Return the quadratic model's highest point within a radius, and its gain there."""
        low, high = self._objective.low, self._objective.high
        box = np.maximum(low - point, -radius), np.minimum(high - point, radius)
        step, gain = best_step(gradient, hessian, *box)
        return self._comm.bcast((self._visitor.inside(point + step), max(gain, _LEFT**2)))


def _towards_vertex(logs: list[float], top: int) -> tuple[int, float]:
    """Return the higher neighbour of a profile's peak, and the share of the way there to go.

    That leads to the vertex of the parabola through the three. A peak at an end has no parabola,
    but its factor is gone by now, so a guess inside the range costs no more than going back.
    """
    if len(logs) == 1:
        return top, 0.0
    if top in (0, len(logs) - 1):
        return abs(top - 1), 0.3
    before, after = (logs[top] - logs[top + side] for side in (-1, 1))
    share = abs(before - after) / (before + after) / 2 if 0 < before + after < math.inf else 0.0
    return top + 1 if before > after else top - 1, share
