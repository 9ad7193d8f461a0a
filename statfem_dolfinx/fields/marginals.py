"""The distribution of each value of a field: its quantiles, skewness, density and Sobol indices.

A Gaussian value has them in closed form. A polynomial chaos u = Σₐ cₐ ψₐ(ξ) has exact moments, and
the Sobol index of an input is Σ cₐ² / Var u over the polynomials in that input (Sudret, Global
sensitivity analysis using polynomial chaos expansions). The rest comes from samples.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import ndtr, ndtri

from statfem_dolfinx.errors import InputError, TooLarge
from statfem_dolfinx.fields.spread import deviations
from statfem_dolfinx.linalg.layout import Array, largest
from statfem_dolfinx.linalg.streams import SobolNormals
from statfem_dolfinx.parameters import checked_count, checked_probability
from statfem_dolfinx.random.chaos import chaos_of
from statfem_dolfinx.random.draws import Draws
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import memory_per_rank

_ENTRIES_AT_ONCE = 2**22
# A standard deviation below this share of the largest is round-off, so its value is not random.
_ROUND_OFF = 1e-7


class SobolIndices(NamedTuple):
    """Shares of the variance, by uncertain coefficient ("E") and by its variables ("E[0]").

    Each share is an array shaped like the prediction's mean.

    Attributes:
        first: The share that is due to that input alone.
        total: The share in which that input has any part.
    """

    first: dict[str, Array]
    total: dict[str, Array]


def standard_scores(gaps: Array, stds: Array) -> Array:
    """Divide distances from the means by stds. With no spread, a value is not above its mean."""
    return np.divide(gaps, stds, out=np.where(gaps < 0, -np.inf, np.inf), where=stds > 0)


class GaussianMarginals:
    """Gaussian values less their means. They need neither samples nor communication.

    Args:
        std: Their standard deviations, shape (rows,).
        scale: The largest standard deviation on any rank.
    """

    def __init__(self, std: Array, scale: float):
        self._std = std
        self._inverse = np.divide(1, std, out=np.zeros_like(std), where=std > _ROUND_OFF * scale)

    def quantile(self, probability: float, samples: int) -> tuple[Array, float]:
        """Return each row's quantile, and a bound on the standard error of its probability."""
        checked_count(samples, "samples", 2)
        return ndtri(checked_probability(probability)) * self._std, 0.0

    def skewness(self, samples: int) -> tuple[Array, float]:
        """Return each row's skewness, and roughly its standard error."""
        checked_count(samples, "samples", 2)
        return np.zeros_like(self._std), 0.0

    def exceedance(self, limits: Array, samples: int) -> tuple[Array, float]:
        """Return the chance that each row is above its limit, and its largest standard error."""
        checked_count(samples, "samples", 2)
        return ndtr(-standard_scores(limits, self._std)), 0.0

    def density(self, values: Array, samples: int) -> Array:
        """Return the density at values of shape (rows, values); NaN where a row is not random."""
        samples, scaled = checked_count(samples, "samples", 2), values * self._inverse[:, None]
        factors = np.where(self._inverse > 0, self._inverse, np.nan)
        return self._standard_density(scaled, samples) * factors[:, None]

    def _standard_density(self, scaled: Array, samples: int) -> Array:
        """Return the density of each row divided by its standard deviation."""
        return scipy.stats.norm.pdf(scaled)


class Marginals(GaussianMarginals):
    """Each owned row of a map less its mean, under any law. Everything is collective."""

    def __init__(self, law: Law, output: LinearMap, std: Array):
        super().__init__(std, largest(output.layout.comm, std))
        self._law, self._map, self._chaos = law, output, chaos_of(law)

    def quantile(self, probability: float, samples: int) -> tuple[Array, float]:
        if self._law.is_gaussian:
            return super().quantile(probability, samples)
        probability = checked_probability(probability)
        samples = self._count(samples)
        values = self.quantiles(np.array([probability]), samples)[:, 0]
        return values, math.sqrt(probability * (1 - probability) / samples)

    def quantiles(self, probabilities: Array, samples: int) -> Array:
        """Return quantiles from one pass over samples, in shape (owned rows, probabilities)."""
        blocks = self._samples(self._count(samples))
        return np.concatenate([np.quantile(block, probabilities, axis=1).T for block in blocks])

    def skewness(self, samples: int) -> tuple[Array, float]:
        if self._law.is_gaussian:
            return super().skewness(samples)
        samples = self._count(samples)
        if self._chaos is None:
            blocks = self._samples(samples)
            cubes = [((self._inverse[:, None] * block) ** 3).mean(axis=1) for block in blocks]
            return np.concatenate(cubes), math.sqrt(15 / samples)
        scaled = np.pad(self._inverse[:, None] * self._coefficients, ((0, 0), (1, 0)))
        return self._chaos.basis.third_moments(scaled), 0.0

    def exceedance(self, limits: Array, samples: int) -> tuple[Array, float]:
        if self._law.is_gaussian:
            return super().exceedance(limits, samples)
        samples, shares, done = self._count(samples), np.empty(len(limits)), 0
        for block in self._samples(samples):
            rows = slice(done, done := done + len(block))
            shares[rows] = (block > limits[rows, None]).mean(axis=1)
        # Where no sample is above the limit, the probability may well be one in their number.
        variance = max(largest(self._map.layout.comm, shares * (1 - shares)), 1 / samples)
        return shares, math.sqrt(variance / samples)

    def _count(self, samples: int) -> int:
        """Return how many samples to use. A law that consists of samples has its own."""
        samples = checked_count(samples, "samples", 2)
        return self._law.count if isinstance(self._law, Draws) else samples

    def _standard_density(self, scaled: Array, samples: int) -> Array:
        if self._law.is_gaussian:
            return super()._standard_density(scaled, samples)
        # Shrinking the samples makes up for the variance that the kernel adds.
        width = self._count(samples) ** -0.2
        rows = np.concatenate(list(self._samples(samples))) * self._inverse[:, None]
        result = np.zeros(scaled.shape)
        for index in np.flatnonzero(self._inverse):
            estimate = scipy.stats.gaussian_kde(rows[index] / math.hypot(1, width), width)
            result[index] = estimate(scaled[index])
        return result

    def sobol(self) -> SobolIndices:
        """Return the Sobol indices of the owned rows."""
        if self._chaos is None:
            raise InputError("Sobol indices need an expansion. Make the prior with chaos_prior.")
        shares = (self._inverse[:, None] * self._coefficients) ** 2
        groups, start = {}, 0
        for name, count in self._chaos.inputs.items():
            groups[name] = slice(start, start + count)
            if count > 1:
                groups |= {f"{name}[{i}]": slice(start + i, start + i + 1) for i in range(count)}
            start += count
        uses, degrees = self._chaos.basis.uses[1:], self._chaos.basis.degrees[1:]
        powers = {name: uses[:, group].sum(axis=1) for name, group in groups.items()}
        return SobolIndices(
            {name: shares @ (power == degrees) for name, power in powers.items()},
            {name: shares @ (power > 0) for name, power in powers.items()},
        )

    @cached_property
    def _coefficients(self) -> Array:
        """The chaos coefficients, shape (owned rows, polynomials less the constant)."""
        assert self._chaos is not None
        return self._chaos.coefficients(self._law, self._map)

    def _samples(self, count: int) -> Iterator[Array]:
        """Yield all samples of a few rows at a time."""
        if isinstance(self._law, Draws):
            yield self._law.deviations(self._map)
            return
        if self._chaos is None:
            size, comm = self._map.layout.size, self._map.layout.comm
            if (needed := 32 * size * count) > memory_per_rank(comm) * comm.size:
                raise TooLarge(
                    f"{count} samples of {size} values would need about {needed / 1e9:.3g} "
                    "GB. Give fewer samples=..., or ask .at(points)."
                )
            blocks = deviations(self._law, self._map, range(count), 0)
            yield np.hstack([block for _, block in blocks])
            return
        # What the polynomials leave is Gaussian, and independent of them.
        rest = np.sqrt(np.maximum(self._std**2 - (self._coefficients**2).sum(axis=1), 0.0))
        germs = SobolNormals(self._chaos.basis.dimension + 1, 0).next(count)
        table = self._chaos.basis(germs[:-1])
        table[0] = germs[-1]
        block = np.column_stack([rest, self._coefficients])
        for rows in np.array_split(block, 1 + len(block) * count // _ENTRIES_AT_ONCE):
            yield rows @ table
