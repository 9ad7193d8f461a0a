"""The distribution of each value of a mixture of Gaussians: F(x) = Σ wₖ Φ((x − mₖ)/sₖ)."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from statfem_dolfinx.fields.marginals import Marginals, standard_scores
from statfem_dolfinx.fields.mixture.group import Query
from statfem_dolfinx.fields.mixture.law import MixtureLaw
from statfem_dolfinx.fields.spread import DEFAULT_TOLERANCE
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.selected.inverse import FEW_ROWS
from statfem_dolfinx.parameters import checked_count, checked_probability
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap

_ENTRIES_AT_ONCE = 2**17
_MOST_STEPS, _CLOSE = 100, 1e-12
# Samples cost less than the variances on a mesh of more components than this, one by one.
_MOST_SLOW_COMPONENTS = 30


def marginals_of(law: Law, output: LinearMap, std: Array, *, is_local: bool = True) -> Marginals:
    """Return the distribution of each owned row of a map, in the best way for its law."""
    if isinstance(law, MixtureLaw) and law.has_gaussian_components:
        is_few = output.layout.size <= FEW_ROWS or len(law.weights) <= _MOST_SLOW_COMPONENTS
        if is_few or law.group(0).is_quick(Query(output, DEFAULT_TOLERANCE, {})):
            return MixtureMarginals(law, output, std, is_local)
    return Marginals(law, output, std)


class MixtureMarginals(Marginals):
    """Each owned row of a map less its mean, exactly. Everything is collective."""

    def __init__(self, law: MixtureLaw, output: LinearMap, std: Array, is_local: bool):
        super().__init__(law, output, std)
        self._mixture, self._weights, self._is_local = law, law.weights, is_local

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        variances = self._mixture.variances(self._map, is_local=self._is_local).values
        return self._mixture.shifts(self._map), variances

    def components(self) -> tuple[Array, Array, Array]:
        """Return the weights, then the means and the stds in shape (owned rows, components)."""
        shifts, variances = self._moments
        return self._weights, shifts, np.sqrt(variances)

    def _blocks(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield a few rows at a time, with their means and stds in shape (rows, components)."""
        (shifts, variances), step = self._moments, _ENTRIES_AT_ONCE // len(self._weights) + 1
        for start in range(0, max(len(shifts), 1), step):
            rows = slice(start, start + step)
            yield rows, shifts[rows], np.sqrt(variances[rows])

    def quantile(self, probability: float, samples: int) -> tuple[Array, float]:
        checked_count(samples, "samples", 2)
        probability = checked_probability(probability)
        found = [mixture_quantile(self._weights, m, s, probability) for _, m, s in self._blocks()]
        return np.concatenate(found), 0.0

    def skewness(self, samples: int) -> tuple[Array, float]:
        checked_count(samples, "samples", 2)
        found = []
        for rows, m, s in self._blocks():
            third, second = (m**3 + 3 * m * s**2) @ self._weights, (m**2 + s**2) @ self._weights
            is_random = self._inverse[rows] > 0
            found.append(np.divide(third, second**1.5, out=np.zeros(len(m)), where=is_random))
        return np.concatenate(found), 0.0

    def exceedance(self, limits: Array, samples: int) -> tuple[Array, float]:
        checked_count(samples, "samples", 2)
        scores = (standard_scores(limits[rows, None] - m, s) for rows, m, s in self._blocks())
        return np.concatenate([np.minimum(ndtr(-x) @ self._weights, 1.0) for x in scores]), 0.0

    def _standard_density(self, scaled: Array, samples: int) -> Array:
        result = np.empty(scaled.shape)
        for rows, m, s in self._blocks():
            std = self._std[rows]
            for column, values in enumerate(scaled[rows].T):
                result[rows, column] = std * (_density(std * values, m, s) @ self._weights)
        return result


def mixture_quantile(weights: Array, means: Array, stds: Array, probability: float) -> Array:
    """Solve F(x) = probability by Newton's method, with bisection where that strays.

    Args:
        weights: Shape (components,).
        means: Shape (rows, components).
        stds: Likewise. They may be zero.
        probability: Between 0 and 1.

    Returns:
        Shape (rows,).
    """
    if probability > 0.5:  # Φ has more digits in its lower tail
        return -mixture_quantile(weights, -means, stds, 1 - probability)
    own = means + ndtri(probability) * stds
    x, low, high = own @ weights, own.min(axis=1), own.max(axis=1)
    close, rows = _CLOSE * (high - low + stds @ weights), np.arange(len(x))
    for _ in range(_MOST_STEPS):
        m, s, here = means[rows], stds[rows], x[rows]
        excess = ndtr(standard_scores(here[:, None] - m, s)) @ weights - probability
        low[rows], high[rows] = np.where(excess < 0, [here, high[rows]], [low[rows], here])
        with np.errstate(all="ignore"):
            step = here - excess / (_density(here, m, s) @ weights)
        is_inside = (low[rows] <= step) & (step <= high[rows])
        x[rows] = np.where(is_inside, step, (low[rows] + high[rows]) / 2)
        if not len(rows := rows[np.abs(x[rows] - here) > close[rows]]):
            break
    return x


def _density(x: Array, means: Array, stds: Array) -> Array:
    """Return the density of each component, which is zero where sₖ is."""
    bell = np.exp(-0.5 * standard_scores(x[:, None] - means, stds) ** 2) / math.sqrt(2 * math.pi)
    return np.divide(bell, stds, out=bell, where=stds > 0)
