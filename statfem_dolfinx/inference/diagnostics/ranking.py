"""Which model the readings favour, by Bayes's rule over models of equal prior probability.

A trend's flat prior has a density of one, so replacing T by T A lowers the log evidence by
log |det A| and changes nothing else. Each evidence is therefore taken with its trend rescaled to
the volume √det(TᵀT) that the first model's trend has at the sensors.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.special

from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.inference.result import Record, Result
from statfem_dolfinx.linalg.layout import Array

# In radians. One trend interpolated on two meshes differs by less.
_SAME_TREND = 0.1


@dataclass(frozen=True, repr=False)
class Ranking:
    """Models from best to worst; print it for a table.

    Attributes:
        log_evidence: The log evidence by name, with every trend scaled as the first model's is.
        probability: The probability of each model by name, if all were equally likely beforehand.
            Results of `fit` flatter a model with more free numbers, and those of `infer` do not.
    """

    log_evidence: dict[str, float]
    probability: dict[str, float]

    @property
    def best(self) -> str:
        """The name of the model with the most evidence."""
        return next(iter(self.log_evidence))

    def __repr__(self) -> str:
        width = max(len(str(name)) for name in (*self.log_evidence, "model"))
        rows = (
            f"{name!s:<{width}}{value:14.2f}{self.probability[name]:13.3g}"
            for name, value in self.log_evidence.items()
        )
        return "\n".join([f"{'model':<{width}}  log evidence  probability", *rows])


def compare(posteriors: Mapping[str, Result]) -> Ranking:
    """Rank models or meshes by the evidence that the same readings give them.

    All must have the same trend, in any units or basis, or none.

    Args:
        posteriors: By name, results of `infer`, `fit`, `condition` or `invert`, or from `load`.

    Returns:
        The models from best to worst, with their probabilities.
    """
    if (
        not isinstance(posteriors, Mapping)
        or not posteriors
        or not all(isinstance(x, Result) and x.record.sets for x in posteriors.values())
    ):
        raise InputError("compare takes a dict of Posteriors by name.")
    if any(x.record.experiment for x in posteriors.values()):
        raise InputError(
            "One experiment of a joint result has the evidence of all its experiments. Compare the "
            "joint results."
        )
    first, *others = (_readings(result.record) for result in posteriors.values())
    if not all(np.array_equal(first, other) for other in others):
        raise InputError(
            "Evidence compares only for equal readings. Use the same sensors in each model."
        )
    shifts = _trend_shifts([result.record.trend_at_sensors for result in posteriors.values()])
    logs = {
        name: x.log_evidence + shift
        for (name, x), shift in zip(posteriors.items(), shifts, strict=True)
    }
    ranked = dict(sorted(logs.items(), key=lambda entry: -entry[1]))
    shares = scipy.special.softmax(list(ranked.values()))
    return Ranking(ranked, dict(zip(ranked, shares.tolist(), strict=True)))


def _readings(record: Record) -> Array:
    """Return all values that were used, sensor by sensor."""
    values, first = [], 0
    for data in record.sets:
        table = np.moveaxis(data.as_table(data.values), 0, -1)
        used = table[~np.isin(first + np.arange(len(data)), record.dropped)]
        values.append(used[~np.isnan(used)])
        first += len(data)
    return np.concatenate(values)


def _trend_shifts(trends: list[Array | None]) -> list[float]:
    """Return what each log evidence gains when its trend is scaled as the first one is."""
    known = [trend for trend in trends if trend is not None]
    if len({trend.shape[1] for trend in known}) > 1:
        raise InputError(
            "With a trend the evidence depends on units. Give every model the same trend."
        )
    if len(known) < len(trends):
        warn(
            "A file of format version 1 does not say which trend its model had. The ranking holds "
            "only if all models had the very same one, or none."
        )
        return [0.0] * len(trends)
    if known[0].shape[1] == 0:
        return [0.0] * len(trends)
    bases, triangles = zip(*map(np.linalg.qr, known), strict=True)
    if any(scipy.linalg.subspace_angles(bases[0], basis)[0] > _SAME_TREND for basis in bases):
        warn(
            "The models have different trends, and flat priors cannot weigh one against another. "
            "They are ranked as if equally large at the sensors. Give every model the same trend."
        )
    volumes = [float(np.log(np.abs(triangle.diagonal())).sum()) for triangle in triangles]
    return [volume - volumes[0] for volume in volumes]
