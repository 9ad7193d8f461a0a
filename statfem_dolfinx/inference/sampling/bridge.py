"""The evidence by bridge sampling, from the chains' draws and from those of a proposal.

Importance sampling alone cannot see weights that are huge but rare, and then understates its error.
The chains do visit those places. The estimate is the fixed point of Meng and Wong, Simulating
ratios of normalizing constants via a simple identity. Its relative variance is the sum of those of
the two means that it is the ratio of.
"""

import math

import numpy as np
from scipy.special import expit, logsumexp

from statfem_dolfinx.linalg.layout import Array

_MOST_STEPS = 200


def log_evidence(at_posterior: Array, at_proposal: Array) -> tuple[float, float]:
    """Return the log evidence and its standard error.

    Args:
        at_posterior: The log of likelihood times prior over the proposal's density, at draws from
            the posterior, shape (chains, draws).
        at_proposal: The same at independent draws from the proposal, shape (samples,).
    """
    log = float(logsumexp(at_proposal)) - math.log(len(at_proposal))
    if not math.isfinite(log):
        return log, math.inf
    effective = _effective_size(np.clip(at_posterior, log - 700, None))
    odds = math.log(effective / len(at_proposal))
    for _ in range(_MOST_STEPS):
        towards, back = expit(at_proposal - log + odds), expit(log - at_posterior - odds)
        with np.errstate(divide="ignore"):
            step = float(np.log(towards.mean()) - np.log(back.mean())) - odds
        if not math.isfinite(step):
            return log, math.inf
        log += step
        if abs(step) < 1e-12:
            break
    variance = (towards / towards.mean()).var() / len(towards) + (
        back / back.mean()
    ).var() / effective
    return log, math.sqrt(variance)


def _effective_size(draws: Array) -> float:
    from arviz_stats.base import array_stats  # it takes a second, which few scripts need

    with np.errstate(all="ignore"):  # a chain that never moved has none
        size = float(array_stats.ess(draws, method="mean"))
    return min(size, draws.size) if size >= 1 else len(draws)
