"""Random numbers that belong to cells and sensors, not to ranks.

Each number is Φ⁻¹(hash(seed, sample, key)), where Φ is the normal distribution function and the key
names a cell or a sensor. So it is the same however the work is shared out, and a rank makes only
those that it needs. NumPy's generators cannot do that, as they cannot jump to an array of
positions. The hash is the output function of SplitMix64 (Steele, Lea and Flood, Fast splittable
pseudorandom number generators).
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.special import ndtri

from statfem_dolfinx.linalg.layout import Array

type Keys = NDArray[np.uint64]

# The hash passes over its numbers a dozen times, so they are taken a cacheful at a time.
_CACHED_NUMBERS = 2**14


def scramble(keys: NDArray[np.integer]) -> Keys:
    """Hash integers by a bijection in which every output bit depends on every input bit.

    Returns:
        Unsigned 64-bit integers, in the shape of `keys`.
    """
    x = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(multiplier)
    return x ^ (x >> np.uint64(31))


def uniform(keys: Keys) -> Array:
    """Return scrambled keys as uniform numbers strictly between 0 and 1, in the same shape."""
    return ((keys >> np.uint64(12)).astype(float) + 0.5) / 2.0**52


@dataclass(frozen=True)
class RandomStream:
    """Independent standard normal numbers, one for each key and each of some samples.

    Attributes:
        seed: The user's seed.
        samples: The indices of the samples.
        branch: The indices of the calls to `child` that led to this stream.

    Example:
        >>> import numpy as np
        >>> from statfem_dolfinx.linalg.streams import RandomStream
        >>> table = RandomStream(0, range(4)).normal(np.arange(10))
        >>> bool(RandomStream(0, range(3, 4)).normal(np.array([7]))[0, 0] == table[7, 3])
        True
    """

    seed: int
    samples: Sequence[int]
    branch: tuple[int, ...] = ()

    def child(self, index: int) -> "RandomStream":
        """Return a stream that is independent of this one and of its other children."""
        return replace(self, branch=(*self.branch, index))

    def some(self, places: NDArray[np.integer]) -> "RandomStream":
        """Return the stream of the samples at some places among this one's."""
        return replace(self, samples=np.take(self.samples, places).tolist())

    def normal(self, keys: NDArray[np.integer]) -> Array:
        """Return one number for each key and sample, in shape (*keys.shape, samples)."""
        root = np.random.SeedSequence(self.seed, spawn_key=self.branch).generate_state(1, np.uint64)
        streams = scramble(root + np.array(self.samples, dtype=np.uint64))
        flat, numbers = keys.ravel(), np.empty((keys.size, len(streams)))
        step = _CACHED_NUMBERS // max(len(streams), 1) + 1
        for rows in (slice(start, start + step) for start in range(0, len(flat), step)):
            ndtri(uniform(scramble(scramble(flat[rows])[:, None] + streams)), out=numbers[rows])
        return numbers.reshape(*keys.shape, len(streams))


class SobolNormals:
    """A scrambled Sobol sequence of standard normal numbers, the same on every rank."""

    def __init__(self, dimension: int, seed: int | tuple[int, ...]):
        self._engine = scipy.stats.qmc.Sobol(dimension, bits=30, seed=np.random.default_rng(seed))

    def next(self, count: int) -> Array:
        """Return the next points of the sequence, in shape (dimension, count)."""
        with warnings.catch_warnings(action="ignore"):  # SciPy prefers powers of two
            return ndtri(self._engine.random(count).T + 2.0**-31)
