"""Default priors for the free numbers, and coordinates in which any prior is standard normal.

The defaults for a standard deviation and a length penalise complexity: they are exponential in σ
and in 1/length, so they lean towards a field that is small and smooth, and give way to evidence.
Their sizes come from the readings and the mesh, and so they do not depend on units.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import scipy.special

from statfem_dolfinx.inference.fitting.axes import Axis, ScaleSearch
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free

# The prior mean of the noise, as a share of the readings' scatter.
_NOISE_SHARE = 0.5
# A length is under this share of the mesh's extent with this probability.
_SHORT, _CHANCE_OF_SHORT = 0.05, 0.05
_TABLE_SIZE = 4000


def with_priors(axes: Mapping[Free, Axis], scales: ScaleSearch | None = None) -> dict[Free, Axis]:
    """Return the axes, each with the density of the user's prior or the default. Collective.

    Without `scales`, each scale's prior has its axis's typical value as its mean.
    """
    gains: dict[Free, float] = {}
    if scales and any(axis.kind == "scale" and free.prior is None for free, axis in axes.items()):
        # At the default prior's median length, which depends on no start and on no mesh size.
        median = _SHORT * math.log(_CHANCE_OF_SHORT, 0.5)
        shapes = {
            free: min(max(x.typical * (median if x.kind == "length" else 1.0), x.low), x.high)
            for free, x in axes.items()
            if x.is_shape
        }
        # The readings' scatter is what a trend leaves, so a source must be larger to explain it.
        gains = scales.gains(shapes, beside_trend=True)
    return {
        free: replace(
            axis, log_density=_log_density(axis, axis.typical * gains.get(free, 1 / axis.typical))
        )
        for free, axis in axes.items()
    }


def _log_density(axis: Axis, gain: float) -> Callable[[Array], Array]:
    """Return the log density of an axis's coordinate, up to a constant.

    For a scale, `gain` is the share of the readings' scatter that its typical value explains.
    """
    is_signed = axis.low <= 0
    if (prior := axis.free.prior) is not None:
        if is_signed:
            return lambda x: prior.logpdf(axis.typical * x)
        return lambda x: prior.logpdf(axis.typical * np.exp(x)) + x
    if is_signed:  # Student's t with three degrees of freedom
        return lambda x: -2 * np.log1p(x**2 / 12)
    match axis.kind:
        case "scale":
            return lambda x: x - np.exp(x) * gain
        case "noise":
            return lambda x: x - np.exp(x) / _NOISE_SHARE
        case "length":
            return lambda x: -x + math.log(_CHANCE_OF_SHORT) * _SHORT * np.exp(-x)
        case "smoothness":
            return lambda x: -0.5 * ((x - math.log(1.5)) / 0.7) ** 2
    # A ratio gets a logistic logarithm, whose heavy tails forgive a poor typical value.
    rate = {"rho": 1.5, "stretch": 2.0, "time": 1.0}[axis.kind]
    return lambda x: -2 * np.logaddexp(rate * x / 2, -rate * x / 2)


class NormalScore:
    """The coordinate z = Φ⁻¹(F(θ)) of a free number θ, whose prior F is cut off at its bounds.

    The posterior of z is standard normal where the readings say nothing, and nearly Gaussian where
    they say much. It has no bounds. F is tabulated in logarithms, so its tails keep their digits.
    """

    def __init__(self, axis: Axis):
        assert axis.log_density is not None
        self.axis, nodes = axis, _nodes(axis)
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(axis.log_density(nodes), nan=-1e9, neginf=-1e9)
        # The density is taken as exponential between two nodes.
        cells = np.maximum(logs[1:], logs[:-1]) + np.log(
            np.diff(nodes) * scipy.special.exprel(-np.abs(np.diff(logs)))
        )
        cells -= scipy.special.logsumexp(cells)
        below = np.logaddexp.accumulate(cells)[:-1]
        above = np.logaddexp.accumulate(cells[::-1])[-2::-1]
        self._nodes = nodes[1:-1]
        self._scores = np.sign(above - below) * scipy.special.ndtri_exp(np.minimum(below, above))

    def score(self, value: float) -> float:
        """Return z for a value."""
        return float(np.interp(self.axis.coordinate(value), self._nodes, self._scores))

    def value(self, score: Array) -> Array:
        """Return the value for each z."""
        axis, x = self.axis, np.interp(score, self._scores, self._nodes)
        return axis.typical * (np.exp(x) if axis.low > 0 else x)


def _nodes(axis: Axis) -> Array:
    """Return coordinates that resolve the range, both its ends and the bulk of the prior."""
    low, high = axis.coordinate(axis.low), axis.coordinate(axis.high)
    gaps = (high - low) * np.geomspace(1e-10, 1e-2, 300)
    nodes = [np.linspace(low, high, _TABLE_SIZE), low + gaps, high - gaps]
    if axis.free.prior is not None:
        bulk = axis.free.prior.ppf(scipy.special.ndtr(np.linspace(-6, 6, 500)))
        nodes.append(np.array([axis.coordinate(x) for x in bulk]))
    elif axis.low <= 0:
        nodes.append(np.clip(np.sinh(np.linspace(-5, 5, _TABLE_SIZE)), low, high))
    return np.unique(np.concatenate(nodes))
