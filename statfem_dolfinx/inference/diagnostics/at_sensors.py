"""The posterior beside the readings, sensor by sensor."""

from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.inference.gaussian.route import Conditioning
from statfem_dolfinx.observations.repeats import Pooled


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
        measured: The mean of the sensor's readings, weighted by their noise.
        noise: The standard deviation of the noise in `measured`.
    """

    measured: Any
    noise: Any


def at_sensors(conditioning: Conditioning) -> AtSensors:
    """Return the response as the sensors see it. Collective."""
    model, (mean, variance) = conditioning.model, conditioning.at_sensors()
    result = AtSensors(model.shaped(mean), model.shaped(np.sqrt(np.maximum(variance, 0.0))))
    pooled = Pooled(model.channels.values, model.likelihood.std(conditioning.values))
    result.measured, result.noise = (
        model.shaped(pooled.mean),
        model.shaped(np.sqrt(pooled.variance)),
    )
    return result
