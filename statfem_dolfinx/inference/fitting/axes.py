"""Where `fit` looks: starts and bounds from the scales of the readings and the mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.inference.interfaces import BaseRoute, StatisticalModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free, Kind, Parameter, Values

_LENGTH_STARTS = 5
# The signal's and the noise's share of the readings' scatter, in the starts for each length.
_SHARES = ((0.9, 0.1), (0.3, 0.8))


@dataclass(frozen=True)
class Axis:
    """A free number's range, and a coordinate along it that has no units.

    The coordinate is logarithmic, unless the range reaches below zero.

    Attributes:
        free: The number.
        typical: The value at the coordinate zero, or at one if it is not logarithmic.
        low: The lowest value.
        high: The highest.
        kind: What the number measures.
        log_density: For `infer`, the log density of the prior in the coordinate, up to a constant.
    """

    free: Free
    typical: float
    low: float
    high: float
    kind: Kind
    log_density: Callable[[Any], Any] | None = None

    @property
    def is_shape(self) -> bool:
        """Whether the number changes a covariance by more than a factor."""
        return self.kind not in ("scale", "rho", "noise")

    def log_prior(self, value: float) -> float:
        """Return what the number's prior adds to the log evidence in a search."""
        if self.log_density is not None:
            return float(self.log_density(self.coordinate(value)))
        return 0.0 if self.free.prior is None else float(self.free.prior.logpdf(value))

    @property
    def has_prior(self) -> bool:
        """Whether `log_prior` is other than zero."""
        return self.log_density is not None or self.free.prior is not None

    def coordinate(self, value: float) -> float:
        """Return the coordinate of a value, after moving it into the range."""
        value = min(max(value, self.low), self.high)
        return math.log(value / self.typical) if self.low > 0 else value / self.typical

    def value(self, coordinate: float) -> float:
        """Return the value at a coordinate, which is exactly the bound at either end."""
        value = self.typical * (math.exp(coordinate) if self.low > 0 else coordinate)
        for end in (self.low, self.high):
            if coordinate == self.coordinate(end):
                return end
        return value

    def derivative(self, coordinate: float) -> float:
        """Return the value's derivative by the coordinate."""
        return self.value(coordinate) if self.low > 0 else self.typical

    def start(self, default: float) -> float:
        """Return the user's start, or else the default, moved into the range."""
        default = abs(default) if self.low >= 0 else default
        return min(
            max(default if self.free.start is None else self.free.start, self.low), self.high
        )


def _axis(parameter: Parameter, typical: float, low: float, high: float) -> Axis:
    """Return an axis with these defaults, overruled by whatever the user's `Free` says."""
    free = parameter.number
    assert isinstance(free, Free)
    signed = parameter.kind == "rho"
    # The defaults widen to take in the user's start and the bulk of the prior.
    hints = [] if free.start is None else [free.start / 10, free.start * 10]
    hints += [] if free.prior is None else list(free.prior.ppf([1e-6, 1 - 1e-6]))
    hints = [float(hint) for hint in hints if math.isfinite(hint) and (signed or hint > 0)]
    low, high = min([low, *hints]), max([high, *hints])

    least, most = free.limits
    given_low, given_high = free.bounds or (None, None)
    if given_high is not None and math.isfinite(most):
        high = most
        low = min(low, high / 1e3 if high > 0 else high - 1e3 * typical)
    if given_low is not None and (signed or least > 0):
        low = least if math.isfinite(least) else -1e3 * typical
        high = high if high == most else max(high, 1e3 * low)
    low, high = max(low, least), min(high, most)
    if free.prior is not None:  # its density may vanish or blow up at the ends of its support
        first, last = free.prior.support()
        low = float(free.prior.ppf(1e-9)) if low == first else low
        high = float(free.prior.ppf(1 - 1e-9)) if high == last else high
    return Axis(free, typical, low, high, parameter.kind)


def shape_search(model: StatisticalModel) -> tuple[dict[Free, Axis], list[dict[Free, float]]]:
    """Return axes for the free shape parameters, and starts from short lengths to long."""
    axes: dict[Free, Axis] = {}
    plain: dict[Free, float] = {}
    lengths: dict[Free, Array] = {}
    for source in (part.source for part in model.free_sources):
        # A length's range depends on the anisotropy, so it comes last.
        for parameter in sorted(source.shape, key=lambda p: p.kind == "length"):
            free = parameter.number
            if not isinstance(free, Free) or free in axes or parameter.kind == "time":
                continue
            if parameter.kind == "length":
                spacing, extent = source.length_range(plain)
                axis = _axis(parameter, extent, 1.6 * spacing, 10 * extent)
                low, high = source.length_limits()
                axes[free] = axis = replace(axis, low=max(axis.low, low), high=min(axis.high, high))
                shortest = axis.start(max(3 * spacing, extent / 100))
                lengths[free] = np.geomspace(shortest, axis.start(extent), _LENGTH_STARTS)
            else:
                limits = (0.25, 8.0) if parameter.kind == "smoothness" else (1e-4, 1e4)
                axes[free] = _axis(parameter, 1.0, *limits)
                plain[free] = axes[free].start(1.0)
    for parameter in model.parameters:
        if parameter.kind == "time" and isinstance(free := parameter.number, Free):
            step, duration = model.time_range()
            axis = axes.setdefault(
                free, _axis(parameter, math.sqrt(step * duration), step / 10, 100 * duration)
            )
            shortest = axis.start(max(3 * step, duration / 100))
            lengths[free] = np.geomspace(shortest, axis.start(duration), _LENGTH_STARTS)
    starts = [
        plain | {x: float(grid[i]) for x, grid in lengths.items()} for i in range(_LENGTH_STARTS)
    ]
    spread_out = any(grid[0] != grid[-1] for grid in lengths.values())
    return axes, starts if spread_out else starts[:1]


class ScaleSearch:
    """Axes and starts for ρ, the scales and the noise. Construction is collective."""

    def __init__(self, model: StatisticalModel, route: BaseRoute, shapes: Values):
        self._model, self._route = model, route
        self._rho, self._scatter, size = model.reading_scales()
        self.axes: dict[Free, Axis] = {}
        rho = abs(self._rho)
        for parameter in self._of_kind("rho"):
            self._add(parameter, shapes, rho, rho / 1e3, rho * 1e3)
        for parameter in self._of_kind("noise"):
            assert isinstance(parameter.number, Free)
            # A set that was dropped whole has no channel, and then any scale will do.
            effect = model.noise_effect(parameter.number)
            channel = effect.argmax()
            scatter, most = (x[channel] / (effect[channel] or 1.0) for x in (self._scatter, size))
            self._add(parameter, shapes, scatter, scatter / 1e6, 10 * most)
        self._scaled = [
            (part, scale)
            for part in model.free_sources
            if (scale := part.source.scale) is not None and isinstance(scale.number, Free)
        ]
        headroom = 1e3 * (size / self._scatter).max()
        self._first_shapes, self._first_gains = shapes, self.gains(shapes)
        for free, gain in self._first_gains.items():
            scale = next(scale for _, scale in self._scaled if scale.number is free)
            if gain == 0:
                raise InputError(
                    f"{scale.name} has no effect on any reading, so it cannot be learnt. "
                    "Give it a number, or add a sensor that feels it."
                )
            self._add(scale, shapes, 1 / gain, 1e-5 / gain, headroom / gain)

    def _of_kind(self, kind: Kind) -> list[Parameter]:
        return [p for p in self._model.parameters if p.kind == kind and isinstance(p.number, Free)]

    def _add(self, parameter: Parameter, shapes: Values, *defaults: float) -> None:
        free = parameter.number
        if isinstance(free, Free) and free not in self.axes and free not in shapes:
            self.axes[free] = _axis(parameter, *map(float, defaults))

    def gains(self, shapes: Values, *, beside_trend: bool = False) -> dict[Free, float]:
        """Return the share of the readings' scatter that a unit of each free scale brings."""
        variances = self._route.variances
        if beside_trend:
            variances = partial(self._model.variances_beside_trend, self._route)
        gains = dict[Free, float]()
        for part, scale in self._scaled:
            assert isinstance(scale.number, Free)
            rho = self._rho if self._model.is_scaled_by_rho(part) else 1.0
            shares = np.maximum(variances(part, shapes), 0.0) / self._scatter**2
            gains[scale.number] = math.hypot(
                gains.get(scale.number, 0.0), rho * math.sqrt(shares.mean())
            )
        return gains

    def starts(self, shapes: Values) -> list[dict[Free, float]]:
        """Return starts that put most of the scatter down to the signal, and most to the noise."""
        gains = self._first_gains if shapes == self._first_shapes else self.gains(shapes)
        noises, rhos = ([p.number for p in self._of_kind(x)] for x in ("noise", "rho"))
        starts = []
        for signal, noise in _SHARES:
            wanted = {x: noise * axis.typical for x, axis in self.axes.items() if x in noises}
            wanted |= {x: self._rho for x in self.axes if x in rhos}
            each = signal / math.sqrt(max(len(gains), 1))
            wanted |= {free: each / gain for free, gain in gains.items() if gain > 0}
            start = {x: axis.start(wanted.get(x, axis.typical)) for x, axis in self.axes.items()}
            starts += [start] if start not in starts else []
        return starts
