"""The distribution of each nodal value, as a saved file keeps it.

A Gaussian needs only its standard deviation. A mixture keeps the mean and the standard deviation
of each component, so its quantiles stay exact. Any other field keeps a table of quantiles, between
which they are linear in the normal score Φ⁻¹(p), as those of a Gaussian are.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from statfem_dolfinx.errors import InputError, TooLarge, warn
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.marginals import standard_scores
from statfem_dolfinx.fields.mixture.marginals import MixtureMarginals, mixture_quantile
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import checked_probability
from statfem_dolfinx.random.draws import Draws

_LOWER = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.16, 0.25, 0.375)
_PROBABILITIES = np.array([*_LOWER, 0.5, *(round(1 - p, 4) for p in reversed(_LOWER))])
# As many as `Field.quantile` takes, unless they do not fit in memory.
_SAMPLES = (4096, 1024, 256)


class SavedMarginals(NamedTuple):
    """The distribution of each owned row less its mean. Nothing here communicates.

    Attributes:
        kind: "gaussian", "mixture", "quantiles", or "unknown" if the file does not say.
        columns: For a mixture, each component's mean and then each one's std. For "quantiles",
            those. The shape is (owned rows, n).
        numbers: The components' weights, or the quantiles' probabilities.
        error: A bound on the standard error of a probability.
    """

    kind: str
    columns: Array
    numbers: tuple[float, ...] = ()
    error: float = 0.0

    @classmethod
    def of(cls, field: DiscreteField) -> "SavedMarginals":
        """Return what is to be kept of a field. Collective."""
        nothing = np.empty((field.space.layout.owned, 0))
        if field.law.is_gaussian:
            return cls("gaussian", nothing)
        if isinstance(marginals := field.marginals, MixtureMarginals):
            weights, means, stds = marginals.components()
            return cls("mixture", np.hstack([means, stds]), tuple(weights.tolist()))
        for samples in _SAMPLES:
            try:
                table = marginals.quantiles(_PROBABILITIES, samples)
            except TooLarge:
                continue
            count = field.law.count if isinstance(field.law, Draws) else samples
            return cls("quantiles", table, tuple(_PROBABILITIES.tolist()), 0.5 / count**0.5)
        warn("A field's quantiles are not saved, as their samples would not fit in memory.")
        return cls("unknown", nothing)

    @property
    def facts(self) -> dict[str, Any]:
        """All but the columns, for the file's header."""
        return {"kind": self.kind, "numbers": self.numbers, "error": self.error}

    def quantile(self, std: Array, probability: float) -> Array:
        """Return each row's quantile, given the standard deviations, shape (owned rows,)."""
        probability = checked_probability(probability)
        if self.kind != "quantiles":
            return mixture_quantile(*self._components(std), probability)
        if not self.numbers[0] <= probability <= self.numbers[-1]:
            raise InputError(
                f"This field was known from samples, and its file has the quantiles from "
                f"{self.numbers[0]} to {self.numbers[-1]}. Choose a probability between those."
            )
        place = np.interp(ndtri(probability), ndtri(self.numbers), range(len(self.numbers)))
        return self.columns @ np.maximum(1 - np.abs(np.arange(len(self.numbers)) - place), 0)

    def exceedance(self, std: Array, limits: Array) -> Array:
        """Return the chance that each row is above its limit, shape (owned rows,).

        Beyond a table of quantiles, its last slope goes on.
        """
        if self.kind != "quantiles":
            weights, means, stds = self._components(std)
            return np.minimum(ndtr(-standard_scores(limits[:, None] - means, stds)) @ weights, 1.0)
        scores, table = ndtri(self.numbers), self.columns
        below = np.clip((table <= limits[:, None]).sum(axis=1) - 1, 0, len(scores) - 2)
        low, high = (table[np.arange(len(table)), below + step] for step in (0, 1))
        shares = np.where(limits < low, -np.inf, np.inf)
        np.divide(limits - low, high - low, out=shares, where=high > low)
        return ndtr(-scores[below] - shares * np.diff(scores)[below])

    def _components(self, std: Array) -> tuple[Array, Array, Array]:
        if self.kind == "gaussian":
            return np.ones(1), np.zeros((len(std), 1)), std[:, None]
        if self.kind != "mixture":
            raise InputError(
                "This file does not say how the field is distributed, only its mean and standard "
                "deviation. Compute the result and save it again."
            )
        means, stds = np.hsplit(self.columns, 2)
        return np.array(self.numbers), means, stds
