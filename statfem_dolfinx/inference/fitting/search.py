"""The search for the highest peak of the evidence.

The evidence often has several peaks along the correlation length. So the scales are first fitted at
a few fixed lengths, which takes no further solve on the sensor route, and each peak of that profile
that might prove the highest is climbed in full.
"""

import math
from collections.abc import Callable

from statfem_dolfinx.inference.fitting.axes import Axis, ScaleSearch, shape_search
from statfem_dolfinx.inference.fitting.objective import Objective, Peak
from statfem_dolfinx.inference.gaussian.choice import choose_route
from statfem_dolfinx.inference.gaussian.route import Route
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.runtime import progress_bar

# A start this far below the best, in log evidence, is not worth a full climb.
_HOPELESS = 5.0


def search(
    model: DiscreteModel, method: str, progress: bool
) -> tuple[Route, dict[Free, Axis], list[Peak]]:
    """Return the route, the axes, and the peaks that were climbed, highest first. Collective."""
    shape_axes, shapes = shape_search(model)
    middle = shapes[len(shapes) // 2]
    route = choose_route(model, method, middle)
    if not model.frees:
        return route, {}, [Peak({}, math.nan, converged=True)]

    with progress_bar(model.comm, "fit", len(shapes) + 1, progress) as bar:
        best = -math.inf

        def tick(log_posterior: float) -> None:
            nonlocal best
            best = max(best, log_posterior)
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
    return route, axes, sorted(peaks, key=lambda peak: -peak.log_posterior)


def _best_scales(
    route: Route, scales: ScaleSearch, shape: Values, tick: Callable[[float], None]
) -> Peak:
    """Return the best ρ, scales and noise for one shape, as far as they are cheap to find."""
    objective = Objective(route, list(scales.axes.values()), shape, tick)
    peaks = [
        objective.climb(start, rough=True)
        if route.scales_are_cheap and not objective.is_sampled
        else Peak(dict(shape) | start, objective.at(start))
        for start in scales.starts(shape)
    ]
    return max(peaks, key=lambda peak: peak.log_posterior)


def _promising(profile: list[Peak]) -> list[Peak]:
    """Return the peaks of the profile along the length that might prove the highest."""
    logs = [-math.inf, *(peak.log_posterior for peak in profile), -math.inf]
    best = max(profile, key=lambda peak: peak.log_posterior)
    rivals = [
        peak
        for before, peak, after in zip(logs, profile, logs[2:], strict=False)
        if peak is not best
        and peak.log_posterior > max(before + 0.01, after + 0.01, best.log_posterior - _HOPELESS)
    ]
    return [best, *rivals]
