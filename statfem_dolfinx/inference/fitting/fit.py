"""Learning the free numbers."""

import math
from collections.abc import Callable, Sequence

from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.errors import warn
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.fitting.optimise import Objective, Peak
from statfem_dolfinx.inference.fitting.search import Axis, ScaleSearch, shape_search
from statfem_dolfinx.inference.gaussian.choice import choose_route
from statfem_dolfinx.inference.gaussian.route import Route
from statfem_dolfinx.inference.model.discrete import Model
from statfem_dolfinx.inference.model.trend import Trend
from statfem_dolfinx.inference.posterior import Posterior
from statfem_dolfinx.observations.channels import Data
from statfem_dolfinx.parameters import Free, Number, Values
from statfem_dolfinx.runtime import progress_bar, single_threaded
from statfem_dolfinx.spaces.placement import Outside

# A start this far below the best, in log evidence, is not worth a full climb.
_HOPELESS = 5.0


@single_threaded
def fit(
    prior: Field,
    observations: Data,
    *,
    discrepancy: Covariance | None = None,
    rho: Number | Sequence[Number] = 1.0,
    trend: Trend = None,
    discrepancy_varies: bool = False,
    method: str = "auto",
    outside: Outside = "error",
    progress: bool = True,
) -> Posterior:
    """`condition`, at the values of every `Free` that maximise the evidence. Collective.

    A `Free` with a prior multiplies the evidence by that density. The search is deterministic and
    does not depend on units. See `Posterior.converged` and `Posterior.at_bounds` for how it ended.

    Args:
        progress: Whether rank 0 shows a progress bar. The others are as for `condition`.
    """
    model = Model(prior, observations, discrepancy, rho, trend, discrepancy_varies, outside)
    route, axes, peak = search(model, method, progress)
    ends = {
        parameter.name: end
        for parameter in model.parameters
        if isinstance(free := parameter.number, Free)
        for end, bound in (("lower", axes[free].low), ("upper", axes[free].high))
        if peak.values[free] == bound
    }
    posterior = Posterior(route, peak.values, peak.converged, ends)
    for law in (model.prior_law, model.discrepancy_law):
        law.review(peak.values)
    if not peak.converged:
        warn("fit did not converge. Give the Free numbers starts or bounds, or fix some of them.")
    return posterior._finished()


def search(model: Model, method: str, progress: bool) -> tuple[Route, dict[Free, Axis], Peak]:
    """The highest peak, with the route and the axes that led to it. Collective."""
    shape_axes, shapes = shape_search(model)
    middle = shapes[len(shapes) // 2]
    route = choose_route(model, method, middle)
    if not model.frees:
        return route, {}, Peak({}, math.nan, converged=True)

    with progress_bar(model.comm, "fit", len(shapes) + 1, progress) as bar:
        best = -math.inf

        def tick(height: float) -> None:
            nonlocal best
            best = max(best, height)
            bar.update(0, f"best {best:.3f}")

        scales = ScaleSearch(route, middle)
        axes = shape_axes | scales.axes
        profile = []
        for shape in shapes:
            profile.append(_best_scales(route, scales, shape, tick))
            bar.update()
        objective = Objective(route, list(axes.values()), {}, tick)
        peaks = [objective.climb(start.values) for start in _promising(profile)]
        bar.update()
    return route, axes, max(peaks, key=lambda peak: peak.height)


def _best_scales(
    route: Route, scales: ScaleSearch, shape: Values, tick: Callable[[float], None]
) -> Peak:
    """The best ρ, scales and noise for one shape, as far as they are cheap to find."""
    objective = Objective(route, list(scales.axes.values()), shape, tick)
    peaks = [
        objective.climb(start, rough=True)
        if route.scales_are_cheap and route.model.chaos is None
        else Peak(dict(shape) | start, objective.height(start))
        for start in scales.starts(shape)
    ]
    return max(peaks, key=lambda peak: peak.height)


def _promising(profile: list[Peak]) -> list[Peak]:
    """The peaks of the profile along the length that might prove the highest."""
    heights = [-math.inf, *(peak.height for peak in profile), -math.inf]
    best = max(profile, key=lambda peak: peak.height)
    rivals = [
        peak
        for before, peak, after in zip(heights, profile, heights[2:], strict=False)
        if peak is not best
        and peak.height > max(before + 0.01, after + 0.01, best.height - _HOPELESS)
    ]
    return [best, *rivals]
