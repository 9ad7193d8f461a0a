"""Which sensors to trust: each is predicted from all the others.

Let P be the precision of the residuals r, and b the channels of one sensor. Given all other
sensors, that sensor's reading misses its prediction by P_bb⁻¹ (P r)_b, with the covariance P_bb⁻¹.
This is the block form of Rasmussen and Williams, Gaussian processes for machine learning, section
5.4.2. All of a sensor's components are left out together, or one would vouch for the other.

After `infer`, leaving a sensor out also changes the posterior of the hyperparameters. Each
component's weight is divided by the density that it gave that sensor's reading.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.special

from statfem_dolfinx.errors import listing
from statfem_dolfinx.inference.diagnostics.at_sensors import pooled_moments
from statfem_dolfinx.inference.gaussian.choice import choose_route
from statfem_dolfinx.inference.gaussian.route import Conditioning, ReadingPrecision
from statfem_dolfinx.inference.interfaces import Outcome
from statfem_dolfinx.linalg.layout import Array, Indices

# The chance that a sound set of sensors has any suspect.
_FALSE_ALARM = 0.01
_MOST_SUSPECTS = 20
# In a leverage, which is between zero and one.
_ROUND_OFF = 1e-10


@dataclass(frozen=True, repr=False)
class LeaveOneOut:
    """Each sensor's mean reading against its prediction from all the other sensors.

    Arrays are shaped like one reading. They are NaN where there is no reading, and where the other
    sensors leave the trend undetermined. The hyperparameters are not fitted again, but after
    `infer` each sensor's own say in their average is taken out.

    Attributes:
        residuals: The reading less the prediction.
        std: The standard deviation that the residual should have, with the noise and any bias.
            `StudentT` noise counts as the Gaussian that has its 95% interval.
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


def leave_one_out(outcome: Outcome[Conditioning]) -> LeaveOneOut:
    """Leave out each sensor in turn. Collective."""
    model, each = outcome.central.model, [_predicted(x) for x in outcome.components]
    residuals, std, logs = np.stack([(x.residuals, x.std, x.log_density) for x in each], axis=1)
    weights = scipy.special.softmax(np.log(outcome.weights)[:, None] - logs, axis=0)
    residuals, std = pooled_moments(weights, residuals, std**2)
    z = residuals / std

    # A sensor is suspect if most of the posterior, as it is without that sensor, says so.
    sensor = model.channels.sensor
    votes = (weights * [np.isin(sensor, x.suspects) for x in each]).sum(axis=0)
    named = np.array([*dict.fromkeys(np.concatenate([x.suspects for x in each]))], dtype=int)
    return LeaveOneOut(
        residuals=model.shaped(residuals),
        std=model.shaped(std),
        z=model.shaped(z),
        coverage=float(np.mean(np.abs(z[std > 0]) <= 1.96)) if (std > 0).any() else np.nan,
        suspects=named[np.isin(named, sensor[votes > 0.5])],
    )


class _Predicted(NamedTuple):
    """For each channel a residual, its std and its sensor's log density; and the suspects."""

    residuals: Array
    std: Array
    log_density: Array
    suspects: Indices


def _predicted(conditioning: Conditioning) -> _Predicted:
    model = conditioning.model
    sensors, first, counts = np.unique(model.channels.sensor, return_index=True, return_counts=True)
    slots = np.arange(counts.max())
    members = np.where(slots < counts[:, None], first[:, None] + slots, -1)
    precision = conditioning.precision()
    if precision is None or (blocks := _diagonal_blocks(precision, members)) is None:
        # The sensor route copes with a varying discrepancy and any noise, if it fits in memory.
        route = choose_route(model, "sensor", conditioning.values)
        return _predicted(route.condition(conditioning.values))

    left_out = _LeftOut(members, blocks, precision.weights, model.trend_at_sensors)
    residuals, std = (x[members >= 0] for x in left_out.predictions())
    suspects = sensors[_suspects(left_out, precision, model.comm)]
    if model.likelihood.is_robust:
        # An outlier's noise has been widened to fit it, so P alone would find nothing wrong.
        pooled, noise = model.likelihood.reported(conditioning.values, conditioning.weights())
        std = np.sqrt(np.maximum(std**2 - pooled.variance, 0.0) + noise)
        z = model.comm.bcast(np.nan_to_num(np.abs(residuals / std)))
        count = (z > scipy.stats.norm.isf(_FALSE_ALARM / 2 / len(z))).sum()
        worst = model.channels.sensor[np.argsort(-z, kind="stable")[:count]]
        suspects = np.array([*dict.fromkeys([*worst, *suspects])], dtype=int)
    return _Predicted(residuals, std, np.repeat(left_out.log_density, counts), suspects)


def _diagonal_blocks(precision: ReadingPrecision, members: Indices) -> Array | None:
    """Return each P_bb, padded with the identity to the width of `members`."""
    i, j = np.broadcast_arrays(members[:, :, None], members[:, None, :])
    upper = (i >= 0) & (i <= j)
    if (entries := precision.entries(i[upper], j[upper])) is None:
        return None
    blocks = np.broadcast_to(np.eye(members.shape[1]), i.shape).copy()
    blocks[upper] = blocks.mT[upper] = entries
    return blocks


class _LeftOut:
    """The predictions of all sensors, from the blocks of P. It does not communicate.

    Args:
        members: The channels of each sensor, padded with -1, shape (sensors, width).
        blocks: Each sensor's P_bb.
        weights: P r, for each channel.
        trend: H T, with zeros for sensors that have been set aside.

    Attributes:
        whitening: For each sensor a matrix W, with W Wᵀ the covariance of its residual.
        white: Wᵀ (P r)_b, whose squares add up to the sensor's χ².
        freedom: The degrees of freedom of each χ².
        log_density: The log density of each sensor's residual, up to a constant.
    """

    def __init__(self, members: Indices, blocks: Array, weights: Array, trend: Array):
        self.members, self.blocks, self.weights, self.trend = members, blocks, weights, trend
        # P_bb is singular along readings that alone fix part of the trend. A generalised inverse
        # still predicts the entries that have no part in those.
        alone = _fixing_the_trend(members, trend)
        self._is_predictable = (alone**2).sum(axis=2) < _ROUND_OFF
        diagonal = blocks.diagonal(axis1=1, axis2=2)
        is_kept = (diagonal > 0) & ((alone**2).sum(axis=2) < 1 - _ROUND_OFF)
        scale = np.where(is_kept, np.where(is_kept, diagonal, 1.0) ** -0.5, 0.0)
        unit = blocks * scale[:, :, None] * scale[:, None, :]
        squares, axes = np.linalg.eigh(unit)
        rank = members.shape[1] - (alone**2).sum(axis=(1, 2)).round().astype(int)
        is_used = np.arange(members.shape[1]) >= members.shape[1] - rank[:, None]
        roots = np.where(is_used, np.maximum(squares, np.finfo(float).eps) ** -0.5, 0.0)
        self.whitening = scale[:, :, None] * axes * roots[:, None, :]
        self.white = np.einsum("sij,si->sj", self.whitening, np.append(weights, 0.0)[members])
        self.freedom = rank - (members < 0).sum(axis=1)
        # The pseudo-determinant of the residual's covariance is that of Wᵀ W on the columns used.
        gram = self.whitening.mT @ self.whitening + np.eye(members.shape[1]) * ~is_used[:, None]
        logs = 0.5 * np.linalg.slogdet(gram)[1]
        self.log_density = -0.5 * (self.white**2).sum(axis=1) - logs

    def predictions(self) -> tuple[Array, Array]:
        """Return the residuals and their standard deviations, shaped like `members`."""
        residuals = np.einsum("sij,sj->si", self.whitening, self.white)
        std = np.linalg.norm(self.whitening, axis=2)
        return np.where(self._is_predictable, residuals, np.nan), np.where(
            self._is_predictable, std, np.nan
        )


def _fixing_the_trend(members: Indices, trend: Array) -> Array:
    """Return for each sensor the readings of the trend that no other sees, as orthonormal columns.

    They are the directions in which the sensor has a leverage of one. The other columns are zero.
    """
    for axis in (0, 1):  # the units of neither the functions nor the readings may count
        sizes = np.linalg.norm(trend, axis=axis, keepdims=True)
        trend = trend / np.where(sizes > 0, sizes, 1.0)
    basis = scipy.linalg.orth(trend, _ROUND_OFF) if trend.size else trend
    own = np.vstack([basis, np.zeros(basis.shape[1])])[members]
    leverages, axes = np.linalg.eigh(own @ own.mT)
    return axes * (leverages > 1 - _ROUND_OFF)[:, None, :]


def _suspects(left_out: _LeftOut, precision: ReadingPrecision, comm: MPI.Comm) -> Indices:
    """Set aside the least likely sensor again and again, each time by a low-rank change of P."""
    members, count = left_out.members, len(precision.weights)
    removed: list[int] = []
    changes = np.empty((count + 1, 0))  # the last row serves the padding
    while len(removed) < _MOST_SUSPECTS:
        misfits, freedom = (left_out.white**2).sum(axis=1), np.maximum(left_out.freedom, 1)
        misfits[removed] = 0.0
        # Wilson and Hilferty's cube root orders them where the χ² tail itself would underflow.
        scores = (np.cbrt(misfits / freedom) - 1 + 2 / (9 * freedom)) * np.sqrt(4.5 * freedom)
        scores[scipy.stats.chi2.sf(misfits, freedom) > _FALSE_ALARM / len(members)] = -np.inf
        if (worst := comm.bcast(int(scores.argmax()) if scores.max() > -np.inf else None)) is None:
            break
        own = members[worst]
        columns = np.vstack([precision.times(1.0 * (np.arange(count)[:, None] == own)), 0 * own])
        change = (columns - changes @ changes[own].T) @ left_out.whitening[worst]
        trend = np.where(np.isin(np.arange(count), own)[:, None], 0.0, left_out.trend)
        blocks = left_out.blocks - change[members] @ change[members].mT
        weights = left_out.weights - change[:-1] @ left_out.white[worst]
        left_out, changes = _LeftOut(members, blocks, weights, trend), np.hstack([changes, change])
        removed.append(worst)
    return np.array(removed, dtype=int)
