"""The law of a set of draws."""

import numpy as np
from scipy.special import ndtr

from statfem_dolfinx.linalg.layout import Array, chunks, inner
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks


class Draws(Law):
    """Equally likely columns of some variables."""

    depth = 1

    def __init__(self, columns: Blocks, error: float):
        self.variables, self._error = tuple(columns), error
        self._mean = {x: block.mean(axis=1, keepdims=True) for x, block in columns.items()}
        self._centred = {x: block - self._mean[x] for x, block in columns.items()}
        self._count = next(iter(columns.values())).shape[1]

    @property
    def mean(self) -> Blocks:
        return self._mean

    @property
    def error(self) -> float:
        return self._error

    @property
    def is_gaussian(self) -> bool:
        return False

    def covariance(self, adjoints: Blocks) -> Blocks:
        parts = [
            inner(x.layout.comm, own, adjoints[x])
            for x, own in self._centred.items()
            if x in adjoints
        ]
        return {x: own @ sum(parts) / self._count for x, own in self._centred.items() if parts}

    def draw(self, stream: RandomStream) -> Blocks:
        picks = (self._count * ndtr(stream.normal(np.arange(1))[0])).astype(int) % self._count
        return {x: own[:, picks] for x, own in self._centred.items()}

    def variance_of_many(self, output: LinearMap) -> Array:
        squares = np.zeros(output.layout.owned)
        for columns in chunks(self._count, output.layout.size, output.layout.comm):
            part = {x: own[:, columns] for x, own in self._centred.items()}
            squares += (output.forward(part, columns.stop - columns.start) ** 2).sum(axis=1)
        return squares / self._count
