"""Climbing the log posterior with few factorisations, for the sparse route.

Each step maximises gᵀs − ½ sᵀHs in a `trust_region`. H is the average information, which takes only
solves (see `sparse.local`). Far from the peak so does the gradient g, with an estimate of its
trace, and a step costs one factorisation.

Near the peak g takes a forward difference for each number, from which H removes the leading error.
A scale that the noise and all fields share is maximised over exactly, and takes no difference.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from statfem_dolfinx.errors import Degenerate
from statfem_dolfinx.inference.fitting.objective import NEGLIGIBLE, Objective, Peak
from statfem_dolfinx.inference.fitting.trust_region import (
    FIRST_RADIUS,
    Secants,
    best_step,
    definite,
    next_radius,
)
from statfem_dolfinx.inference.gaussian.robust import RobustConditioning
from statfem_dolfinx.inference.gaussian.sparse.local import LocalEvidence, common_scales
from statfem_dolfinx.inference.gaussian.sparse.route import SparseConditioning
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Values

# The step of a forward difference, in standard errors of the estimate but at most in coordinates.
_DIFFERENCE = 3e-3
# In coordinates, the step by which covariances and priors are differentiated.
_NEARBY = 1e-3
# In log posterior: the gain that may be left at the end, and the most that the last step may bring.
_LEFT, _LAST_GAIN = 1e-6, 1e-2
_MOST_STEPS, _MOST_TRIALS = 30, 5
# The vectors that estimate a trace. Their error alone promises a gain of up to _ROUGH a number.
_PROBES = 4
_ROUGH = 1 / (2 * _PROBES)


@dataclass(frozen=True)
class _Visit:
    """A point with its log posterior, which is minus infinity if the system is singular.

    Attributes:
        local: The evidence around the point that was factorised.
        shift: How far along the common scale `point` lies from that one.
        along: The log posterior at a further distance along the common scale.
    """

    point: Array
    log_posterior: float
    local: LocalEvidence | None = None
    shift: float = 0.0
    along: Callable[[float], float] | None = None

    def gain_over(self, other: "_Visit") -> float:
        """Return by how much the log posterior is higher than at another point."""
        return self.log_posterior - other.log_posterior


class NewtonSearch:
    """A climber for an objective on the sparse route, without sampling. Everything is collective.

    Args:
        model: The model.
        objective: The log posterior over all free numbers.
        shapes: Any values of the free shape parameters.
    """

    def __init__(self, model: DiscreteModel, objective: Objective, shapes: Values):
        self._objective, self._comm = objective, model.comm
        self._low, self._high = objective.low, objective.high
        # The curvature grows with the readings, so with many a larger gain moves the numbers less.
        self._left = min(_LEFT * max(len(model.channels) / 100, 1), NEGLIGIBLE / 2)
        scales = common_scales(model, {x.free: x.typical for x in objective.axes} | dict(shapes))
        is_logarithmic = all(axis.low > 0 for axis in objective.axes if axis.free in scales)
        self._common = np.array(
            [float(is_logarithmic and x.free in scales) for x in objective.axes]
        )

    def rescaled(self, start: Values) -> tuple[float, Peak]:
        """Return the log posterior at a start, and that start moved to its best common scale."""
        visit = self._visit(self._objective.point(start))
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

    def _first_visit(self, profile: Sequence[Peak], top: int) -> _Visit:
        """Visit a better point beside a profile's peak if there is one, or else that peak."""
        start = self._objective.point(profile[top].values)
        neighbour, share = _towards_vertex([peak.log_posterior for peak in profile], top)
        if share:
            way = self._objective.point(profile[neighbour].values) - start
            if (beside := self._visit(start + share * way)).log_posterior > profile[
                top
            ].log_posterior:
                return beside
        return self._visit(start)

    def _approach(self, here: _Visit, secants: Secants) -> tuple[_Visit, Array | None, float]:
        """Follow the estimated gradient for as long as it stands out from its own error.

        Returns:
            The point reached, the information there if it can be had, and the trust radius.
        """
        radius = FIRST_RADIUS
        for steps_left in reversed(range(_MOST_STEPS)):
            gradient, information = self._estimates(here, _PROBES)
            if information is None or not steps_left:
                break
            secants.add(here.point, gradient, information, is_estimate=True)
            hessian = secants.corrected(information, here.point)
            point, gain = self._step(here.point, gradient, hessian, radius)
            if gain < _ROUGH * len(point):
                break
            trial = self._visit(point)
            radius = next_radius(radius, point - here.point, trial.gain_over(here) / gain)
            if not trial.gain_over(here) > 0:
                break
            here = trial
        return here, information, radius

    def _finish(
        self, here: _Visit, information: Array | None, radius: float, secants: Secants
    ) -> tuple[_Visit, Array | None, Array | None]:
        """Climb with differences for the gradient.

        Returns:
            The point reached; if it is a maximum, the gradient along the axes that are flat; and
            the information near it.
        """
        last_gain = 0.0
        for _ in range(_MOST_STEPS):
            if information is None:
                break
            gradient = self._gradient(here, secants.corrected(information, here.point))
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
                trial = self._visit(point, rescale=gain > _LAST_GAIN)
                actual = trial.gain_over(here)
                radius = next_radius(radius, point - here.point, actual / expected)
                if actual > 0 or expected < self._left:
                    break
            if not actual > 0:
                return here, drift if gain < NEGLIGIBLE else None, information
            here = trial
            # What is left shows in this step's error, and in how quickly the gains fall.
            left = max((actual - gain) ** 2 / gain, gain**2 / max(gain, last_gain))
            if gain < self._left or (gain < _LAST_GAIN and left < self._left):
                return here, drift, information
            information, last_gain = self._estimates(here, 0)[1], gain
        return here, None, None

    def _visit(self, point: Array, *, rescale: bool = True) -> _Visit:
        """Factorise at a point, and move on to the best common scale unless told not to."""
        objective, common = self._objective, self._common
        log_posterior, conditioning = objective.evaluate(point)
        if log_posterior == -math.inf:
            return _Visit(point, log_posterior)
        assert isinstance(conditioning, SparseConditioning | RobustConditioning)
        if not common.any():
            return _Visit(point, log_posterior, conditioning.local)
        gain, log_evidence = conditioning.local.rescaled(), conditioning.log_evidence

        def at(shift: float) -> float:
            return log_evidence + gain(shift) + objective.log_prior(point + shift * common)

        shift = 0.0
        if rescale:
            ends = (self._low - point)[common > 0].max(), (self._high - point)[common > 0].min()
            best = scipy.optimize.minimize_scalar(
                lambda x: -at(x), bounds=ends, method="bounded", options={"xatol": 1e-8}
            )
            shift = max((*ends, best.x, 0.0), key=at)
        shift, log_posterior = self._comm.bcast((shift, at(shift)))
        moved = self._inside(point + shift * common)
        return _Visit(moved, log_posterior, conditioning.local, shift, lambda x: at(shift + x))

    def _inside(self, point: Array) -> Array:
        """Put onto its bound each coordinate that is beyond it, or short of it by round-off."""
        point = np.where(point < self._low + 1e-12, self._low, point)
        return np.where(point > self._high - 1e-12, self._high, point)

    def _estimates(self, here: _Visit, probes: int) -> tuple[Array, Array | None]:
        """Return an estimate of the gradient, and the information unless the system is singular.

        The information includes the priors' curvature, and is made positive definite.
        """
        objective, failure = self._objective, (np.zeros(len(here.point)), None)
        if here.local is None:
            return failure
        origin = here.point - here.shift * self._common
        sizes = self._inwards(origin, _NEARBY)
        # Backwards: the scales come last, and can reuse the factors at this point's lengths.
        nearby = [objective.values(origin + step) for step in np.diag(sizes)[::-1]]
        try:
            of_misfit, of_logdet, information = map(np.flip, here.local.derivatives(nearby, probes))
        except Degenerate:
            return failure
        shrinkage = math.exp(-2 * here.shift)  # of the misfit, from the origin to the point
        gradient = (shrinkage * of_misfit + of_logdet) / sizes
        information = shrinkage * information / np.outer(sizes, sizes)

        sizes = self._inwards(here.point, _NEARBY)
        logs = [[objective.log_prior(here.point + k * x) for x in np.diag(sizes)] for k in range(3)]
        gradient += np.diff(logs, axis=0)[0] / sizes
        information += np.diag(np.maximum(-np.diff(logs, 2, axis=0)[0] / sizes**2, 0.0))
        gradient, information = self._comm.bcast((gradient, information))
        if not (np.isfinite(gradient).all() and np.isfinite(information).all()):
            return failure
        return gradient, self._comm.bcast(definite(information, NEGLIGIBLE))

    def _gradient(self, here: _Visit, hessian: Array) -> Array | None:
        """Return the gradient from forward differences, or `None` if a system is singular."""
        steps, along = self._differences(here, hessian)
        logs = [] if along is None else [along]
        logs += [self._objective.evaluate(here.point + x)[0] for x in steps[len(logs) :]]
        rises = np.array(logs) - here.log_posterior + 0.5 * ((steps @ hessian) * steps).sum(1)
        return self._comm.bcast(np.linalg.solve(steps, rises) if np.isfinite(rises).all() else None)

    def _inwards(self, point: Array, size: float) -> Array:
        """Return a step along each axis, away from its nearer bound, that can be taken twice."""
        sizes = np.minimum(size, (self._high - self._low) / 4)
        return np.where(self._high - point < point - self._low, -sizes, sizes)

    def _differences(self, here: _Visit, hessian: Array) -> tuple[Array, float | None]:
        """Return the steps of the forward differences as rows, and the first's value if known.

        The steps are conjugate. Along the axes, the errors of the differences would be magnified
        on a ridge, such as that of σ and the length. A number beside its bound moves alone.
        """
        point, unit = here.point, np.eye(len(here.point))
        inner = np.minimum(point - self._low, self._high - point) > _DIFFERENCE
        metric = hessian * np.maximum(np.outer(inner, inner), unit) + unit
        basis = (unit * self._inwards(point, _DIFFERENCE) / _DIFFERENCE)[::-1]
        along = here.along if inner[self._common > 0].all() else None
        if along is not None:
            replaced = self._common[::-1].argmax()
            basis = np.vstack([self._common, np.delete(basis, replaced, axis=0)])
        root = np.linalg.cholesky(basis @ metric @ basis.T)
        steps = _DIFFERENCE * scipy.linalg.solve_triangular(root, basis, lower=True)
        steps = np.clip(steps, self._low - point, self._high - point)
        return self._comm.bcast((steps, None if along is None else along(steps[0].max())))

    def _step(
        self, point: Array, gradient: Array, hessian: Array, radius: float
    ) -> tuple[Array, float]:
        """Return the quadratic model's highest point within a radius, and its gain there."""
        box = np.maximum(self._low - point, -radius), np.minimum(self._high - point, radius)
        step, gain = best_step(gradient, hessian, *box)
        return self._comm.bcast((self._inside(point + step), max(gain, _LEFT**2)))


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
