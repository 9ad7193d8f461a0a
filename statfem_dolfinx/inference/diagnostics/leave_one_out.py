"""Which sensors to trust."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats

from statfem_dolfinx.errors import listing
from statfem_dolfinx.inference.gaussian.route import Residuals
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.observations.channels import Channels

# The chance that a sound set of sensors has any suspect.
_FALSE_ALARM = 0.01
_MOST_SUSPECTS = 20


@dataclass(frozen=True, repr=False)
class LeaveOneOut:
    """Each channel's mean reading against its prediction from all the others.

    Arrays are shaped like one reading, NaN where there is none. The hyperparameters are not
    fitted again.

    Attributes:
        residuals: The reading less the prediction.
        std: The standard deviation that the residual should have, noise included.
        z: The residual over `std`.
        coverage: The share of residuals within their 95% interval.
        suspects: Sensors that the others contradict, worst first. Each is set aside before the
            next is sought, so that a faulty sensor does not cast doubt on its neighbours.
    """

    residuals: Any
    std: Any
    z: Any
    coverage: float
    suspects: Indices

    def __repr__(self) -> str:
        suspects = f"sensor {listing(self.suspects)}" if len(self.suspects) else "none"
        return f"Left out in turn, {self.coverage:.0%} are in their 95% band. Suspect: {suspects}"


def leave_one_out(channels: Channels, residuals: Residuals, diagonal: Array) -> LeaveOneOut:
    """From the readings' precision P and its diagonal. Collective."""
    # A channel that alone fixes part of the trend cannot be predicted from the others.
    predictable = diagonal > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        std = np.where(predictable, diagonal**-0.5, np.nan)
    z = residuals.weights * std
    suspects = channels.sensor[_suspects(residuals, np.where(predictable, diagonal, np.inf))]
    return LeaveOneOut(
        residuals=channels.shaped(z * std),
        std=channels.shaped(std),
        z=channels.shaped(z),
        coverage=float(np.mean(np.abs(z[predictable]) <= 1.96)) if predictable.any() else np.nan,
        suspects=np.array(list(dict.fromkeys(suspects)), dtype=int),
    )


def _suspects(residuals: Residuals, diagonal: Array) -> Indices:
    """Remove the worst channel again and again, each time by a rank-one change of P."""
    weights, left = residuals.weights.copy(), diagonal.copy()
    limit = scipy.stats.norm.isf(_FALSE_ALARM / (2 * len(weights)))
    removed: list[int] = []
    changes = np.empty((len(weights), 0))
    while len(removed) < _MOST_SUSPECTS:
        scores = np.abs(weights) / np.sqrt(left)
        if scores[worst := int(scores.argmax())] <= limit:
            break
        column = residuals.times_precision(np.eye(len(weights), 1, -worst))[:, 0]
        change = (column - changes @ changes[worst]) / np.sqrt(left[worst])
        weights -= change * weights[worst] / np.sqrt(left[worst])
        left -= change**2
        left[left <= 1e-10 * diagonal] = np.inf
        removed.append(worst)
        changes = np.column_stack([changes, change])
    return np.array(removed, dtype=int)
