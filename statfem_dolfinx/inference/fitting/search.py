"""The search for the highest peak of the evidence.

The evidence often has several peaks along the correlation length. So the scales are first fitted at
a few fixed lengths, which takes no further solve on the sensor route, and each peak of that profile
that might prove the highest is climbed in full. On the sparse route every evaluation is a
factorisation, so each start is tried only once, and `newton` does the climbing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from statfem_dolfinx.inference.fitting.axes import Axis, ScaleSearch, shape_search
from statfem_dolfinx.inference.fitting.newton import NewtonSearch
from statfem_dolfinx.inference.fitting.objective import Objective, Peak
from statfem_dolfinx.inference.fitting.pace import STEPS, Pace
from statfem_dolfinx.inference.gaussian.route import Route
from statfem_dolfinx.inference.interfaces import BaseRoute, StatisticalModel
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.inference.steady import SteadyModel
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.runtime import progress_bar

# A start this far below the best, in log evidence, is not worth a full climb.
_HOPELESS = 5.0
_RULED_OUT = 10 * _HOPELESS


type Axes = dict[Free, Axis]
type Priors = Callable[[Axes, ScaleSearch], Axes]


def search(
    model: StatisticalModel | DiscreteModel,
    method: str,
    progress: bool,
    with_priors: Priors | None = None,
) -> tuple[Any, Axes, list[Peak]]:
    """Return the route, the axes, and the peaks that were climbed, highest first. Collective.

    Args:
        model: The model.
        method: The route that the user asked for.
        progress: Whether rank 0 shows a progress bar.
        with_priors: Turns the default axes into those to search along.
    """
    model = SteadyModel(model) if isinstance(model, DiscreteModel) else model
    shape_axes, shapes = shape_search(model)
    middle = shapes[len(shapes) // 2]
    route = model.route(method, middle)
    if not model.frees:
        return route, {}, [Peak({}, math.nan, converged=True)]

    with progress_bar(model.comm, "fit", STEPS, progress) as bar:
        scales = ScaleSearch(model, route, middle)
        axes = shape_axes | scales.axes
        axes = axes if with_priors is None else with_priors(axes, scales)
        is_newton = isinstance(route, Route) and route.name == "sparse" and not route.is_sampled
        differenced = len(shape_axes if route.scales_are_cheap else axes)
        pace = Pace(bar, len(shapes), _evaluations(len(axes), differenced, is_newton))
        objective = Objective(route, list(axes.values()), {}, pace.tick)
        if is_newton:
            assert isinstance(route, Route)
            peaks = _newton_peaks(
                NewtonSearch(route.model, objective, middle), scales, shapes, pace
            )
        else:
            profile = []
            for shape in shapes:
                profile.append(_best_scales(route, scales, axes, shape, pace.tick))
                pace.end_shape()
            peaks, starts = [], _promising([peak.log_posterior for peak in profile])
            for index in starts:
                pace.begin_climb(len(starts) - len(peaks))
                peaks.append(objective.climb(profile[index].values))
    return route, axes, sorted(peaks, key=lambda peak: -peak.log_posterior)


def first_guess(model: StatisticalModel, method: str, with_priors: Priors) -> tuple[Axes, Values]:
    """Return the axes that `search` does, and the best scales for a middling shape. Collective."""
    shape_axes, shapes = shape_search(model)
    middle = shapes[len(shapes) // 2]
    route = model.route(method, middle)
    route.make_exact()
    scales = ScaleSearch(model, route, middle)
    axes = with_priors(shape_axes | scales.axes, scales)
    return axes, _best_scales(route, scales, axes, middle, lambda _: None).values


def _evaluations(numbers: int, differenced: int, is_newton: bool) -> int:
    """Return the usual count of evaluations in a climb, for the progress bar."""
    return 6 + 3 * numbers if is_newton else (6 + 2 * numbers) * (1 + 2 * differenced)


def _newton_peaks(
    newton: NewtonSearch, scales: ScaleSearch, shapes: Sequence[Values], pace: Pace
) -> list[Peak]:
    """Compare the starts for one factorisation each, and climb the hills that they show."""
    as_given, profile = _newton_profile(newton, scales, shapes, pace)
    # Rescaling levels the profile, and then the ripples from having only two shares of noise would
    # pass for rivals. So the rivals are those among the starts as they were given.
    logs = [peak.log_posterior for peak in profile]
    tops = dict.fromkeys([logs.index(max(logs)), *(_top(logs, x) for x in _promising(as_given))])
    peaks: list[Peak] = []
    for top in tops:
        pace.begin_climb(len(tops) - len(peaks))
        peaks.append(newton.climb(profile, top))
    return peaks


def _newton_profile(
    newton: NewtonSearch, scales: ScaleSearch, shapes: Sequence[Values], pace: Pace
) -> tuple[list[float], list[Peak]]:
    """Return each shape's best log posterior among the starts as given, and its best rescaled one.

    The lengths are tried from long to short, since a shorter one explains more of the scatter. If a
    start that puts the scatter down to noise is hopeless at one length, it is so at shorter ones.
    (Rescaled starts alone do not show that: a long length takes a large σ with any noise.) Rival
    peaks trade noise for a short length, so there are then none beyond a steep fall either.
    """
    as_given: list[float] = []
    profile: list[Peak] = []
    is_noise_ruled_out = False
    for shape in reversed(shapes):
        starts = scales.starts(shape)[: 1 if is_noise_ruled_out else None]
        givens, tried = zip(*(newton.rescaled(dict(shape) | x) for x in starts), strict=True)
        as_given.append(max(givens))
        profile.append(max(tried, key=lambda peak: peak.log_posterior))
        behind = givens[0] - givens[-1], tried[0].log_posterior - tried[-1].log_posterior
        is_noise_ruled_out |= min(behind) > _RULED_OUT
        pace.end_shape()
        fall = max(peak.log_posterior for peak in profile) - profile[-1].log_posterior
        if is_noise_ruled_out and min(fall, max(as_given) - as_given[-1]) > _RULED_OUT:
            break
    return as_given[::-1], profile[::-1]


def _best_scales(
    route: BaseRoute, scales: ScaleSearch, axes: Axes, shape: Values, tick: Callable[[float], None]
) -> Peak:
    """Return the best ρ, scales and noise for one shape, as far as they are cheap to find."""
    objective = Objective(route, [axes[x] for x in scales.axes], shape, tick)
    peaks = [
        objective.climb(start, rough=True)
        if route.scales_are_cheap and not objective.is_sampled
        else Peak(dict(shape) | start, objective.at(start))
        for start in scales.starts(shape)
    ]
    best = max(peaks, key=lambda peak: peak.log_posterior)
    of_shape = sum(axes[free].log_prior(value) for free, value in shape.items())
    return replace(best, log_posterior=best.log_posterior + route.comm.bcast(of_shape))


def _promising(logs: list[float]) -> list[int]:
    """Return the indices of the peaks of a profile that might prove the highest, the best first."""
    best, padded = logs.index(max(logs)), [-math.inf, *logs, -math.inf]
    rivals = [
        index
        for index, (before, log, after) in enumerate(zip(padded, logs, padded[2:], strict=False))
        if index != best and log > max(before + 0.01, after + 0.01, logs[best] - _HOPELESS)
    ]
    return [best, *rivals]


def _top(logs: list[float], index: int) -> int:
    """Return the index of the peak of a profile that lies uphill from an index."""
    highest = max(range(len(logs))[max(index - 1, 0) : index + 2], key=logs.__getitem__)
    return _top(logs, highest) if logs[highest] > logs[index] else index
