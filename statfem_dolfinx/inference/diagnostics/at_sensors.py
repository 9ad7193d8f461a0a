"""The posterior beside the readings, sensor by sensor."""

from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.inference.gaussian.route import Conditioning
from statfem_dolfinx.inference.interfaces import Outcome
from statfem_dolfinx.linalg.layout import Array


class _MeanAndStd(NamedTuple):
    mean: Any
    std: Any


class AtSensors(_MeanAndStd):
    """What the sensors would read without noise. It unpacks as `mean, std`.

    Each array is shaped like one reading, with NaN where a sensor was never read. If the
    observations are a list, each attribute is a list with an array for each set.

    Attributes:
        mean: The posterior mean of what each sensor reads of the response.
        std: Its standard deviation, without noise.
        measured: The mean of the sensor's readings, weighted by their noise and their `weights`.
        noise: The standard deviation of the errors in `measured`, with those of a bias. `StudentT`
            noise counts as the Gaussian that has its 95% interval.
    """

    measured: Any
    noise: Any


def at_sensors(outcome: Outcome[Conditioning]) -> AtSensors:
    """Return the response as the sensors see it, averaged over the components. Collective."""
    model, weights = outcome.central.model, np.asarray(outcome.weights)
    means, variances, measured, noise = np.stack([_by_channel(x) for x in outcome.components], 1)
    mean, std = pooled_moments(weights[:, None], means, variances)
    result = AtSensors(model.shaped(mean), model.shaped(std))
    result.measured = model.shaped(weights @ measured)
    result.noise = model.shaped(np.sqrt(weights @ noise))
    return result


def _by_channel(conditioning: Conditioning) -> Array:
    """Return four rows: the response's mean and variance, and those of the mean reading."""
    model, values = conditioning.model, conditioning.values
    pooled, noise = model.likelihood.reported(values, conditioning.weights())
    noise += model.offset_variance(values)
    if (fields := model.bias_fields).parts:
        noise += model.channels.layout.gather(fields.at(values).variance(model.bias_observed))
    return np.array([*conditioning.at_sensors(), pooled.mean, noise])


def pooled_moments(weights: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """Return the mean and standard deviation of mixtures, whose components are the rows."""
    mean = (weights * means).sum(axis=0)
    variance = (weights * (variances + (means - mean) ** 2)).sum(axis=0)
    return mean, np.sqrt(np.maximum(variance, 0.0))
