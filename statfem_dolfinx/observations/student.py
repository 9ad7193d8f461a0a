"""Student's t as a noise, and what it says of one reading at a time. Nothing here communicates.

A t error with the scale σ and ν degrees of freedom is a Gaussian one with the variance σ²/λ, whose
*weight* λ is unknown and follows Gamma(ν/2, rate ν/2). The functions here are elementwise and in
units of σ. They judge a reading by its *miss* d from the signal that all other readings predict,
and by the variance v of that prediction, so that its density is ∫ N(d; 0, v + 1/λ) p(λ) dλ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.repeats import LOG_2PI
from statfem_dolfinx.parameters import Free, checked_number

# A reading this many scales from the posterior is named as an outlier.
OUTLIER_SCALES = 5.0
_STEPS = 6
# The quadrature over log λ ends where its integrand has fallen by e to this power.
_TAIL = 25.0
_NODES = 128
_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class StudentT:
    """Noise with heavy tails, for readings of which a few may be far off. Pass it as `noise=`.

    Each reading gets a weight, which is about one if it agrees with the others and near zero if it
    is an outlier. The posterior reports the `weights` and names the `outliers`.

    Args:
        scale: The size of an ordinary reading's error, in any form that `noise` takes: a number,
            `Free()`, or one for each sensor. Among the hyperparameters it is called "noise".
        dof: The degrees of freedom ν. Fewer give heavier tails, and many give Gaussian noise. Above
            two, the errors have the standard deviation scale · √(ν / (ν − 2)).

    Example:
        >>> import statfem_dolfinx as sf
        >>> sf.Observations([0.2, 0.5, 0.7], [1.0, 9.0, 1.2], noise=sf.StudentT(0.1)).noise
        StudentT(scale=0.1, dof=4.0)
    """

    scale: Any
    dof: float = 4

    def __post_init__(self) -> None:
        if isinstance(self.dof, Free):
            raise InputError("The dof of StudentT cannot be learnt. Give a number, such as 4.")
        object.__setattr__(self, "dof", checked_number(self.dof, "The dof of StudentT"))
        if not isinstance(self.scale, list | tuple) and np.ndim(self.scale) == 0:
            checked_number(self.scale, "The scale of StudentT")


def weight_of(squares: Array, dof: Array | float) -> Array:
    """Return the mean of λ given the mean square of a reading's error: (ν + 1) / (ν + squares)."""
    return (dof + 1) / (dof + squares)


def is_outlier(weights: Array, dof: Array | float) -> np.ndarray:
    """Say whether each weight is that of a reading over `OUTLIER_SCALES` from the posterior."""
    return weights * (1 + OUTLIER_SCALES**2 / dof) < 1 + 1 / dof


def spread(dof: Array) -> Array:
    """Return the standard deviation of the Gaussian that has the t's 95% interval."""
    return scipy.special.stdtrit(dof, 0.975) / scipy.special.ndtri(0.975)


def log_bound(weights: Array, dof: Array | float) -> Array:
    """Return the largest c for which t(e) ≥ exp(c) N(e; 0, 1/weight) at every error e."""
    half = np.asarray(dof) / 2
    constant = np.log(scipy.special.poch(half, 0.5) / np.sqrt(half + 0.5))
    constant += 0.5 - half * np.log1p(0.5 / half)
    return constant + half * (np.log(weights) - (weights - 1))


def log_gaussian(miss: Array, variance: Array) -> Array:
    """Return log N(miss; 0, variance)."""
    return -0.5 * (LOG_2PI + np.log(variance) + miss**2 / variance)


def best_weights(miss: Array, variance: Array, dof: Array, weights: Array) -> tuple[Array, Array]:
    """Choose the weight of each reading while all others keep theirs.

    The bound on a reading's density can have two peaks: one at which the signal follows the
    reading, and one at which the reading is an outlier. Both are tried.

    Returns:
        The better weights, and what each of them adds to the log bound.
    """
    starts = np.stack([weights, weight_of(miss**2 + variance, dof), 1 + 1 / dof])
    tried = np.vstack([_climbed(starts, miss, variance, dof), weights])
    logs = log_gaussian(miss, variance + 1 / tried) + dof / 2 * (np.log(tried) - (tried - 1))
    best = logs[:-1].argmax(axis=0), np.arange(len(weights))
    return tried[best], logs[best] - logs[-1]


def _climbed(weights: Array, miss: Array, variance: Array, dof: Array) -> Array:
    """Move weights towards the nearest peak, which they never pass."""
    for _ in range(_STEPS):
        shrink = 1 / (1 + weights * variance)
        weights = weight_of(shrink * (shrink * miss**2 + variance), dof)
    return weights


def predictive(miss: Array, variance: Array, dof: Array) -> Array:
    """Integrate over each reading's weight, by the trapezoidal rule in log λ.

    Returns:
        Three rows: the log density of the miss, and minus its first and second derivatives.
    """
    parts = (slice(start, start + _AT_ONCE) for start in range(0, len(miss), _AT_ONCE))
    return np.hstack(
        [np.empty((3, 0)), *(_predictive(miss[x], variance[x], dof[x]) for x in parts)]
    )


def _predictive(miss: Array, variance: Array, dof: Array) -> Array:
    def reach(shape: Array) -> Array:
        return np.sqrt(2 * _TAIL / shape) + _TAIL / shape

    half, least = dof / 2, weight_of(miss**2 + variance, dof)
    lowest_peak = _climbed(least, miss, variance, dof)
    low = np.maximum(
        np.log(least) - reach(half + 0.5), np.log(lowest_peak) - reach(np.maximum(half - 1, 1e-3))
    )
    high = np.log1p(1 / dof) + np.log1p(reach(half))
    nodes, step = np.linspace(low, high, _NODES, retstep=True)
    total = variance + np.exp(-nodes)
    logs = half * (nodes - np.expm1(nodes)) + log_gaussian(miss, total)
    top = logs.max(axis=0)
    shares = np.exp(logs - top)
    log = top + np.log(shares.sum(axis=0) * step) + _log_gamma_peak(half)
    shares /= shares.sum(axis=0)
    precision = (shares / total).sum(axis=0)
    scatter = (shares * (1 / total - precision) ** 2).sum(axis=0)
    return np.stack([log, miss * precision, precision - miss**2 * scatter])


def _log_gamma_peak(shape: Array) -> Array:
    """Return the log density of log λ at zero. Stirling's series keeps its digits at a large ν."""
    direct = shape * (np.log(shape) - 1) - scipy.special.gammaln(shape)
    return np.where(shape < 1e3, direct, 0.5 * (np.log(shape) - LOG_2PI) - 1 / (12 * shape))
