"""Readings with `StudentT` noise, turned into Gaussian ones that any linear algebra can take.

First `reweighted` finds a weight w for each reading. With the noise σ²/w, the Gaussian evidence
plus `log_bound` is a lower bound on the true one, and the weights maximise it. That is variational
Bayes for the t as a mixture of Gaussians, whose fixed point is w = (ν + 1) / (ν + E e²/σ²).

That Gaussian posterior is too narrow, because it takes the weights as known. So `matched` then
integrates over each reading's weight in turn, and returns the Gaussian reading that would give its
signal the same mean and variance. This is one sweep of expectation propagation. It is exact for
readings whose signals are independent, and so is the evidence that it gives.

Arrays have one entry for each reading. Nothing here communicates, unless `solve` does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from statfem_dolfinx.errors import Degenerate
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.repeats import LOG_2PI
from statfem_dolfinx.observations.student import (
    best_weights,
    log_bound,
    log_gaussian,
    predictive,
    weight_of,
)

# In the logarithm of a weight. The bound is stationary, so its own error is about the square.
_TOLERANCE = 1e-6
_MOST_STEPS = 200
# Steps shorter than this are extrapolated, from this many earlier ones.
_SHORT_STEP, _MEMORY = 0.5, 4
# A fall of the log bound that round-off can explain.
_ROUND_OFF = 1e-8
# In the t's tails a reading adds to the variance, which no Gaussian reading can. So the matched
# noise is kept below this many times the variance of the reading's miss.
_WIDEST = 5.0
# A reading that alone decides its signal, to round-off, has no prediction from the others.
_LEAST_FREEDOM = 1e-14


class Residuals(NamedTuple):
    """What a Gaussian posterior says of each reading that has a `StudentT` noise.

    Attributes:
        log_evidence: The Gaussian log density of all readings.
        error: The reading less the posterior mean of its signal.
        variance: The posterior variance of its signal.
        freedom: One less that variance over the variance of its noise. It is small where the
            reading alone decides the signal.
    """

    log_evidence: float
    error: Array
    variance: Array
    freedom: Array

    @classmethod
    def of(cls, log_evidence: float, noise: Array, pulls: Array, precisions: Array) -> "Residuals":
        """Take the noise's variance, P r and the diagonal of P, for residuals r of precision P."""
        freedom = np.clip(noise * precisions, _LEAST_FREEDOM, 1.0)
        return cls(log_evidence, noise * pulls, noise * (1 - freedom), freedom)


class Weighting(NamedTuple):
    """Weights, and how each reading compares with its prediction from all others.

    Attributes:
        weights: The factor w on the precision 1/σ² of each reading.
        log_bound: The lower bound on the log evidence.
        miss: The reading less that prediction, over σ.
        variance: The variance of that prediction, over σ².
        converged: Whether the weights have settled.
    """

    weights: Array
    log_bound: float
    miss: Array
    variance: Array
    converged: bool = False


class Matched(NamedTuple):
    """Gaussian readings that stand in for those with a `StudentT` noise.

    Attributes:
        shift: What to add to each reading.
        std: The standard deviation of its noise.
        log_evidence: The log density of the original readings.
    """

    shift: Array
    std: Array
    log_evidence: float


def reweighted(
    solve: Callable[[Array], Residuals],
    scale: Array,
    dof: Array,
    start: Array | None = None,
    tolerance: float = _TOLERANCE,
) -> Weighting:
    """Find the weights that maximise the bound on the evidence.

    Args:
        solve: Conditions on the readings with the noise scale / √weights, for the weights that it
            is given. Its last call is with those that are returned.
        scale: Each σ.
        dof: Each ν.
        start: The first weights, which are one by default.
        tolerance: The relative change of the weights at which they count as settled.
    """

    def weighted(weights: Array) -> Weighting:
        log, error, variance, freedom = solve(weights)
        log += float(log_bound(weights, dof).sum())
        return Weighting(weights, log, error / scale / freedom, variance / scale**2 / freedom)

    now = weighted(np.ones(len(scale)) if start is None else start)
    steps: list[tuple[Array, Array]] = []
    for _ in range(_MOST_STEPS):
        best, gains = best_weights(now.miss, now.variance, dof, now.weights)
        step = np.log(best / now.weights)
        if (largest := np.abs(step).max(initial=0.0)) < tolerance:
            return now._replace(converged=True)
        steps = [*steps[-_MEMORY:], (np.log(best), step)] if largest < _SHORT_STEP else []
        new = weighted(_extrapolated(steps) if len(steps) > 1 else best)
        # An outlier makes its neighbours look wrong too, so that changing all weights at once can
        # lose. Changing only the most promising one cannot, and nor can the usual short step.
        if new.log_bound < now.log_bound + 0.5 * gains.max() - _ROUND_OFF:
            new, steps = weighted(_cautious(now, best, gains, dof)), []
            if new.log_bound <= now.log_bound:  # all that is left is round-off
                return new._replace(converged=True)
        now = new
    return now


def _extrapolated(steps: list[tuple[Array, Array]]) -> Array:
    """Return the limit of steps, each given by its end and its change, by Anderson's method."""
    ends, changes = np.swapaxes(steps, 0, 1)
    shares = np.linalg.lstsq((changes[:-1] - changes[-1]).T, -changes[-1], rcond=1e-8)[0]
    return np.exp(ends[-1] + np.clip(shares @ (ends[:-1] - ends[-1]), -_SHORT_STEP, _SHORT_STEP))


def _cautious(now: Weighting, best: Array, gains: Array, dof: Array) -> Array:
    """Return whichever of two steps that cannot lose is sure to gain more."""
    shrink = 1 / (1 + now.weights * now.variance)
    short = weight_of(shrink * (shrink * now.miss**2 + now.variance), dof)
    ratio = now.weights / short
    if ((dof + 1) / 2 * (ratio - 1 - np.log(ratio))).sum() >= gains.max():
        return short
    return np.where(np.arange(len(best)) == gains.argmax(), best, now.weights)


def matched(weighting: Weighting, scale: Array, dof: Array) -> Matched:
    """Return the Gaussian readings that allow for the uncertainty of the weights."""
    weights, bound, miss, variance, _ = weighting
    log, pull, curvature = predictive(miss, variance, dof)
    total = variance + 1 / weights
    gap = log - log_gaussian(miss, total) - log_bound(weights, dof)
    widest = variance + _WIDEST * total
    noise = 1 / np.maximum(curvature, 1 / widest) - variance
    noise = np.maximum(noise, dof / (dof + 1))  # no t is sharper than at its centre
    shift = pull * (variance + noise) - miss
    return Matched(scale * shift, scale * np.sqrt(noise), bound + float(gap.sum()))


def dense_weighting(
    residual: Array, signal: Array, scale: Array, dof: Array, trend: Array | None = None
) -> Weighting:
    """Weigh a few readings whose signal has a dense covariance.

    Args:
        residual: The readings less their prior mean, shape (m,).
        signal: The covariance of what they would be without noise, shape (m, m).
        scale: The σ of each reading's noise, shape (m,).
        dof: Its ν, which is infinite for Gaussian noise, shape (m,).
        trend: Functions whose coefficients have a flat prior, shape (m, p).

    Returns:
        The weighting of the readings whose ν is finite.

    Raises:
        Degenerate: If the noise is lost in the round-off of the signal.
    """
    heavy, variance = np.isfinite(dof), np.square(scale, dtype=float)
    squares = variance[heavy]

    def solve(weights: Array) -> Residuals:
        variance[heavy] = noise = squares / weights
        lower, failed = lapack.dpotrf(signal + np.diag(variance), lower=True, clean=True)
        if failed:
            raise Degenerate("The scale of the StudentT noise is too small. Give a larger one.")
        whitening, roots = lapack.dtrtri(lower, lower=True)[0], lower.diagonal()
        if trend is not None and trend.size:
            basis, triangle = np.linalg.qr(whitening @ trend)
            whitening -= basis @ (basis.T @ whitening)
            roots = np.append(roots, np.abs(triangle.diagonal()) / np.sqrt(2 * np.pi))
        white, columns = whitening @ residual, whitening[:, heavy]
        log = -0.5 * (white @ white + len(white) * LOG_2PI) - np.log(roots).sum()
        return Residuals.of(float(log), noise, white @ columns, (columns**2).sum(axis=0))

    return reweighted(solve, scale[heavy], dof[heavy])


def robust_readings(
    residual: Array, signal: Array, scale: Array, dof: Array
) -> tuple[Array, Matched]:
    """Do all of this for the arguments of `dense_weighting`, as one step of a filter needs it.

    Returns:
        The weight of each reading, and the Gaussian readings to condition on. Those that were
        Gaussian already have a weight of one and stay as they are.
    """
    heavy, std = np.isfinite(dof), np.array(scale, dtype=float)
    weighting = dense_weighting(residual, signal, scale, dof)
    weights, shift = np.ones(len(std)), np.zeros(len(std))
    weights[heavy] = weighting.weights
    shift[heavy], std[heavy], log_evidence = matched(weighting, scale[heavy], dof[heavy])
    return weights, Matched(shift, std, log_evidence)
