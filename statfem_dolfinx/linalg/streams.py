"""Random numbers that belong to things, not to ranks.

Each number is a hash of the seed, the sample's index and a key that names a cell or a sensor. So
it is the same however the work is shared out, and a rank makes only those that it needs. NumPy's
generators cannot jump to an array of positions.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri
from scipy.stats import qmc

from statfem_dolfinx.linalg.layout import Array

type Keys = NDArray[np.uint64]


def scramble(keys: NDArray[np.integer]) -> Keys:
    """The output function of SplitMix64: a bijection in which every bit depends on every bit."""
    x = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(multiplier)
    return x ^ (x >> np.uint64(31))


def uniform(keys: Keys) -> Array:
    """Scrambled keys as numbers strictly between 0 and 1."""
    return ((keys >> np.uint64(12)).astype(float) + 0.5) / 2.0**52


@dataclass(frozen=True)
class RandomStream:
    """A stream of independent standard normal numbers, for a range of samples."""

    seed: int
    samples: range
    branch: tuple[int, ...] = ()

    def child(self, index: int) -> "RandomStream":
        """A stream that is independent of this one and of its other children."""
        return replace(self, branch=(*self.branch, index))

    def normal(self, keys: NDArray[np.integer]) -> Array:
        """One number for each key and sample, shape (*keys.shape, samples)."""
        root = np.random.SeedSequence(self.seed, spawn_key=self.branch).generate_state(1, np.uint64)
        streams = scramble(root + np.array(self.samples, dtype=np.uint64))
        return ndtri(uniform(scramble(scramble(keys)[..., None] + streams)))


class SobolNormals:
    """A scrambled Sobol sequence of standard normal numbers, the same on every rank."""

    def __init__(self, dimension: int, seed: int | tuple[int, ...]):
        self._engine = qmc.Sobol(dimension, bits=30, seed=np.random.default_rng(seed))

    def next(self, count: int) -> Array:
        """The next points, as columns."""
        with warnings.catch_warnings(action="ignore"):  # of counts that are no power of two
            return ndtri(self._engine.random(count).T + 2.0**-31)
