"""What a posterior says of the readings themselves: weights, outliers, bias and the trend.

All of it is averaged over the components of an `Outcome`, if `infer` gave several.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.errors import InputError, listing
from statfem_dolfinx.inference.gaussian.route import Conditioning
from statfem_dolfinx.inference.interfaces import Outcome
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.student import is_outlier


class Bias(NamedTuple):
    """The bias of each sensor given the readings. Subtract its mean to correct them.

    Each array is shaped like one reading, with NaN where a sensor was never read and zero for a set
    that has no bias. If the observations are a list, each attribute is a list with an array for
    each set.

    Attributes:
        mean: The posterior mean of the bias.
        std: Its standard deviation.
    """

    mean: Any
    std: Any


@dataclass(frozen=True, repr=False, eq=False)
class TrendCoefficients:
    """The coefficients β of the trend given the readings; print it for a table.

    A named trend begins with "constant", which is its value at the origin of the coordinates.
    "linear" goes on with the slopes "x", "y" and "z". "rigid" goes on with small angles in radians,
    such as "rotation_xy" from the x axis towards the y axis. A vector has one of each for each
    component, such as "x[1]". The functions of a list are "trend[0]", "trend[1]" and so on.
    With a trend for each block, the names begin with "block0." and so on.

    Attributes:
        names: The name of each coefficient.
        mean: Their posterior means, shape (coefficients,).
        cov: Their covariance, shape (coefficients, coefficients).
    """

    names: tuple[str, ...]
    mean: Array
    cov: Array

    @property
    def std(self) -> Array:
        """The standard deviation of each coefficient."""
        return np.sqrt(np.maximum(self.cov.diagonal(), 0.0))

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        rows = zip(self.names, self.mean, self.std, strict=True)
        return "\n".join(f"{name:<{width}}  {mean:12.5g} ± {std:.2g}" for name, mean, std in rows)


class Weighing:
    """The weights of the readings, and the sensors that they show to have outliers. Collective.

    Args:
        outcome: The conditioned model. If all noise is Gaussian, the model alone will do.

    Attributes:
        weights: Each reading's weight, in the shape of the values.
        outliers: The sensors that have an outlying reading, the worst first.
    """

    def __init__(self, outcome: Outcome[Conditioning] | DiscreteModel):
        self._model = model = outcome.central.model if isinstance(outcome, Outcome) else outcome
        weights = np.where(np.isnan(model.channels.values), np.nan, 1.0)
        self.outliers = np.empty(0, dtype=int)
        if isinstance(outcome, Outcome) and model.likelihood.is_robust:
            tables = np.array([x.weights() for x in outcome.components])
            weights = _averaged(outcome, tables)
            is_named = _averaged(outcome, is_outlier(tables, model.likelihood.dof)) > 0.5
            channels = is_named.nonzero()[1][weights[is_named].argsort(kind="stable")]
            self.outliers = np.array([*dict.fromkeys(model.channels.sensor[channels])], dtype=int)
        self.weights = model.declared.as_given(model.channels.like_values(weights))

    def findings(self) -> list[str]:
        """Return a summary's lines on outliers, which has none unless some noise is `StudentT`."""
        if not self._model.likelihood.is_robust:
            return []
        names: list[str] = []
        for data in self._model.declared.sets:
            given = data.sensor_names
            names += [""] * len(data) if given is None else [f" ({name})" for name in given]
        labels = np.array([f"{sensor}{names[sensor]}" for sensor in self.outliers])
        found = f"OUTLIERS, given little weight: sensor {listing(labels)}"
        return [found if len(labels) else "no reading is an outlier"]


def bias(outcome: Outcome[Conditioning]) -> Bias:
    """Return the sensors' bias. Collective."""
    model = outcome.central.model
    if not model.bias_law.parts:
        raise InputError("No sensor has a bias. Declare one with Observations(..., bias=...).")
    means, variances = zip(*(x.bias() for x in outcome.components), strict=True)
    mean = _averaged(outcome, means)
    variance = _averaged(outcome, np.array(variances) + (np.array(means) - mean) ** 2)
    return Bias(model.shaped(mean), model.shaped(np.sqrt(np.maximum(variance, 0.0))))


def trend(outcome: Outcome[Conditioning]) -> TrendCoefficients:
    """Return the trend's coefficients. Collective."""
    own = outcome.central.model.trend
    if not own.names:
        raise InputError("The model has no trend. Give one with trend=...")
    maps = ((x.law, x.model.trend.coefficients) for x in outcome.components)
    means, covs = zip(*((law.mean_of(x), law.covariance_matrix(x)) for law, x in maps), strict=True)
    mean = _averaged(outcome, means)
    spread = [cov + np.outer(x - mean, x - mean) for x, cov in zip(means, covs, strict=True)]
    return TrendCoefficients(tuple(own.names), mean, _averaged(outcome, spread))


def _averaged(outcome: Outcome[Conditioning], arrays: Sequence[Array] | np.ndarray) -> Array:
    return np.average(arrays, axis=0, weights=outcome.weights)
