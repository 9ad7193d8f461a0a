"""Conditioning a stream's position on the readings of its step. Everything is collective."""

from typing import NamedTuple

import numpy as np

from statfem_dolfinx.fields.transient.experiment import Experiment
from statfem_dolfinx.fields.transient.reduced.coordinates import Coordinates
from statfem_dolfinx.fields.transient.reduced.stream import Position, Stream
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.observations.robust import robust_readings
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.state_space.kalman import updated


class Batch(NamedTuple):
    """Some readings within one step. With no `values`, each is what was predicted."""

    channel: Indices
    shares: Array
    values: Array | None
    std: Array
    dof: Array


class Absorbed(NamedTuple):
    """A position after some readings, and how they compared with their prediction.

    Attributes:
        position: The position.
        residual: The readings less their predicted mean.
        covariance: The covariance of that difference, with the noise at its scale.
        weights: The weight of each reading.
        log_density: The log density of the readings given the earlier ones.
    """

    position: Position
    residual: Array
    covariance: Array
    weights: Array
    log_density: float


def scaled_rows(
    experiment: Experiment, coordinates: Coordinates, rho: Array, design: Array, columns: Array
) -> tuple[Array, Array]:
    """Multiply rows of H and Y by each one's ρ, but for the discrepancy, the trend and the bias."""
    if (rho == 1).all():
        return design, columns
    scaled = rho[:, None] * design, rho[:, None] * columns
    places = (coordinates.rows, coordinates.columns)
    for new, old, own in zip(scaled, (design, columns), places, strict=True):
        for variable, where in own.items():
            if variable not in experiment.inputs:
                new[:, where] = old[:, where]
    return scaled


def channel_rho(experiment: Experiment, values: Values) -> Array:
    """Return ρ for each channel."""
    assert experiment.instruments is not None
    return experiment.rho(values)[experiment.instruments.channels.entry]


def absorbed(stream: Stream, position: Position, batch: Batch) -> Absorbed:
    """Condition a position on some readings within its step."""
    assert position.belief is not None and position.seen is not None
    experiment, belief, fixed = stream.experiment, position.belief, stream.known(position)
    rho = channel_rho(experiment, stream.values)[batch.channel]
    rows = stream.sight.rows(position.seen, batch.channel, batch.shares)
    design, columns = scaled_rows(experiment, stream.coordinates, rho, *rows)
    data = -columns
    misses = data - design @ belief.columns
    values = -misses @ fixed.mean if batch.values is None else batch.values
    data[:, 0] += values
    misses[:, 0] += values
    residual, spread = misses @ fixed.mean, misses @ fixed.spread
    signal = design @ belief.covariance @ design.T + spread @ spread.T
    std, weights, covariance = batch.std, np.ones(len(data)), signal + np.diag(batch.std**2)
    if is_robust := bool(np.isfinite(batch.dof).any()):
        weights, (shift, std, log_density) = robust_readings(residual, signal, std, batch.dof)
        data[:, 0] += shift
    belief, update = updated(belief, design, data, std**2, position.setting.time)
    after = position._replace(belief=belief, fixed=position.fixed.given(update.residuals))
    if not is_robust:
        squares = residual @ np.linalg.solve(covariance, residual)
        log_density = -0.5 * float(squares + np.linalg.slogdet(2 * np.pi * covariance)[1])
    return Absorbed(after, residual, covariance, weights, log_density)
