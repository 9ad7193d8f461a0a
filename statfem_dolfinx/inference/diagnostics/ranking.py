"""Which model the readings favour."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.special

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.inference.posterior import Posterior


@dataclass(frozen=True, repr=False)
class Ranking:
    """Models from best to worst; print it for a table.

    Attributes:
        log_evidence: By name.
        probability: By name, if all were equally likely beforehand. It makes no allowance for
            hyperparameters that were fitted.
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


def compare(posteriors: Mapping[str, Posterior]) -> Ranking:
    """Rank models or meshes by the evidence that the same readings give them.

    Args:
        posteriors: By name.
    """
    if (
        not isinstance(posteriors, Mapping)
        or not posteriors
        or not all(isinstance(x, Posterior) for x in posteriors.values())
    ):
        raise InputError("compare takes a dict of Posteriors by name.")
    first, *others = (posterior._model for posterior in posteriors.values())
    for other in others:
        if not np.array_equal(first.channels.values, other.channels.values, equal_nan=True):
            raise InputError(
                "Evidence compares only for equal readings. Use the same sensors in each model."
            )
        if first.trend_at_sensors.shape != other.trend_at_sensors.shape:
            raise InputError(
                "With a trend the evidence depends on units. Give every model the same trend."
            )
    ranked = dict(
        sorted(((name, x.log_evidence) for name, x in posteriors.items()), key=lambda x: -x[1])
    )
    shares = scipy.special.softmax(list(ranked.values()))
    return Ranking(ranked, dict(zip(ranked, shares.tolist(), strict=True)))
