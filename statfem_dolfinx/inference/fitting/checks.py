"""Checking an approximate evidence against the exact one, at its peaks or over its draws.

If the log evidence is off by ε over a unit of log(length), and has the curvature I, then the peak
that is found lies about ε²/2I below the true one.
"""

import math

import numpy as np

from statfem_dolfinx.inference.fitting.objective import NEGLIGIBLE, Objective, Peak
from statfem_dolfinx.inference.gaussian.route import Route
from statfem_dolfinx.inference.interfaces import BaseRoute
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free

# The ε at which that loss is no more than the gain that a climb neglects.
_TOLERANCE = 1e-2
# How often the approximation is refined at one peak before it is given up.
_REFINEMENTS = 4
# A peak this far below the best, in log evidence, cannot owe that to the approximation.
_MARGIN = 0.5
# Two climbs that end this close, in every coordinate, have found the same peak.
_SAME_PEAK = 0.05
# The error allowed in the log density of a draw. A thousand draws could not reveal it.
_TOLERANCE_OF_DRAWS = 0.05
_QUANTILES = (0.5, 0.025, 0.975)


def highest_checked(route: BaseRoute, objective: Objective, peaks: list[Peak]) -> Peak:
    """Return the exact evidence's highest peak, given a search's, highest first. Collective."""
    if not route.is_approximate:
        return peaks[0]
    best, seen = _checked(route, objective, peaks[0]), [objective.point(peaks[0].values)]
    for peak in peaks[1:]:
        point = objective.point(peak.values)
        is_new = np.abs(point - seen).max(axis=1).min() > _SAME_PEAK
        if is_new and peak.log_posterior > best.log_posterior - _MARGIN:
            seen.append(point)
            best = max(best, _checked(route, objective, peak), key=lambda x: x.log_posterior)
    return best


def refine_over(route: Route, draws: dict[Free, Array]) -> bool:
    """Check the middle and both tails of the draws of each shape parameter. Collective.

    Returns:
        Whether the approximation was poor at any of them. It has then been refined there.
    """
    shapes = {p.number for part in route.model.free_sources for p in part.source.shape}
    orders = [chain.argsort(axis=None, kind="stable") for x, chain in draws.items() if x in shapes]
    picks = (order[int(share * len(order))] for order in orders for share in _QUANTILES)
    was_poor = False
    for index in dict.fromkeys(picks):
        values = {free: float(chain.flat[index]) for free, chain in draws.items()}
        if route.approximation_error(values).of_value > _TOLERANCE_OF_DRAWS:
            route.refine(values)
            was_poor = True
    return was_poor


def _checked(route: BaseRoute, objective: Objective, peak: Peak) -> Peak:
    """Refine the approximation and climb again until the peak holds, at last with exact blocks."""
    for count in range(_REFINEMENTS if math.isfinite(peak.log_posterior) else 0):
        if route.approximation_error(peak.values).of_derivative <= _TOLERANCE:
            return peak
        route.refine(peak.values)
        here = Peak(peak.values, objective.at(peak.values), peak.converged)
        peak = objective.climb(peak.values)
        # Two refinements side by side fix the derivative too. The peak that they confirm has its
        # exact block already, so it is kept in place of one that is no higher to speak of.
        is_confirmed = count and peak.log_posterior - here.log_posterior < NEGLIGIBLE
        if is_confirmed and route.approximation_error(here.values).of_value <= _TOLERANCE:
            return Peak(here.values, here.log_posterior, peak.converged)
    route.make_exact()
    return objective.climb(peak.values)
