"""What a mean and a standard deviation leave unsaid: quantiles, skewness, densities and shares."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.stats
from scipy.special import ndtri

from statfem_dolfinx.errors import InputError, TooLarge
from statfem_dolfinx.fields.spread import deviations
from statfem_dolfinx.linalg.layout import Array, largest
from statfem_dolfinx.linalg.streams import SobolNormals
from statfem_dolfinx.parameters import checked_count, checked_probability
from statfem_dolfinx.random.chaos import chaos_of
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import memory_per_rank

_ENTRIES_AT_ONCE = 2**22
# Relative to the largest, a standard deviation that is round-off and so has no shape.
_ROUND_OFF = 1e-7


class SobolIndices(NamedTuple):
    """Shares of the variance, by uncertain coefficient ("E") and by its variables ("E[0]").

    Attributes:
        first: The share that is due to it alone.
        total: The share in which it has any part.
    """

    first: dict[str, Array]
    total: dict[str, Array]


class Marginals:
    """The distribution of each owned row of a map, less its mean. Everything is collective."""

    def __init__(self, law: Law, output: LinearMap, std: Array):
        self._law, self._map, self._chaos = law, output, chaos_of(law)
        self._std = std
        is_random = std > _ROUND_OFF * largest(output.layout.comm, std)
        self._inverse = np.divide(1, std, out=np.zeros_like(std), where=is_random)

    @cached_property
    def _coefficients(self) -> Array:
        assert self._chaos is not None
        return self._chaos.coefficients(self._law, self._map)

    def _samples(self, count: int) -> Iterator[Array]:
        """Samples of a few rows at a time."""
        if self._chaos is None:
            layout = self._map.layout
            if (needed := 32 * layout.size * count) > memory_per_rank(
                layout.comm
            ) * layout.comm.size:
                raise TooLarge(
                    f"{count} samples of {layout.size} values would need about {needed / 1e9:.3g} "
                    "GB. Give fewer samples=..., or ask .at(points)."
                )
            yield np.hstack([block for _, block in deviations(self._law, self._map, count, 0)])
            return
        # What the polynomials leave is Gaussian, and independent of them.
        rest = np.sqrt(np.maximum(self._std**2 - (self._coefficients**2).sum(axis=1), 0.0))
        germs = SobolNormals(self._chaos.basis.dimension + 1, 0).next(count)
        table = self._chaos.basis(germs[:-1])
        table[0] = germs[-1]
        block = np.column_stack([rest, self._coefficients])
        for rows in np.array_split(block, 1 + len(block) * count // _ENTRIES_AT_ONCE):
            yield rows @ table

    def quantile(self, probability: float, samples: int) -> tuple[Array, float]:
        """The quantile, and at most the standard error of the probability that it stands for."""
        probability, samples = (
            checked_probability(probability),
            checked_count(samples, "samples", 2),
        )
        if self._law.is_gaussian:
            return ndtri(probability) * self._std, 0.0
        values = [np.quantile(block, probability, axis=1) for block in self._samples(samples)]
        return np.concatenate(values), math.sqrt(probability * (1 - probability) / samples)

    def skewness(self, samples: int) -> tuple[Array, float]:
        """The skewness, and roughly its standard error."""
        samples = checked_count(samples, "samples", 2)
        if self._law.is_gaussian:
            return np.zeros_like(self._std), 0.0
        if self._chaos is None:
            cubes = [
                ((self._inverse[:, None] * x) ** 3).mean(axis=1) for x in self._samples(samples)
            ]
            return np.concatenate(cubes), math.sqrt(15 / samples)
        scaled = np.pad(self._inverse[:, None] * self._coefficients, ((0, 0), (1, 0)))
        return self._chaos.basis.third_moments(scaled), 0.0

    def density(self, values: Array, samples: int) -> Array:
        """The density at some values for each row, shape (rows, values); NaN if it has none."""
        samples, scaled = checked_count(samples, "samples", 2), values * self._inverse[:, None]
        if self._law.is_gaussian:
            result = scipy.stats.norm.pdf(scaled)
        else:
            # Shrinking the samples makes up for the variance that the kernel adds.
            width = samples**-0.2
            rows = np.concatenate(list(self._samples(samples))) * self._inverse[:, None]
            result = np.zeros(scaled.shape)
            for index in np.flatnonzero(self._inverse):
                estimate = scipy.stats.gaussian_kde(rows[index] / math.hypot(1, width), width)
                result[index] = estimate(scaled[index])
        return result * np.where(self._inverse > 0, self._inverse, np.nan)[:, None]

    def sobol(self) -> SobolIndices:
        """The Sobol indices."""
        if self._chaos is None:
            raise InputError("Sobol indices need an expansion. Make the prior with chaos_prior.")
        uses, shares = (
            self._chaos.basis.uses[1:],
            (self._inverse[:, None] * self._coefficients) ** 2,
        )
        groups, start = {}, 0
        for name, count in self._chaos.inputs.items():
            groups[name] = slice(start, start + count)
            if count > 1:
                groups |= {f"{name}[{i}]": slice(start + i, start + i + 1) for i in range(count)}
            start += count
        powers = {name: uses[:, group].sum(axis=1) for name, group in groups.items()}
        degrees = self._chaos.basis.degrees[1:]
        return SobolIndices(
            {name: shares @ (power == degrees) for name, power in powers.items()},
            {name: shares @ (power > 0) for name, power in powers.items()},
        )
