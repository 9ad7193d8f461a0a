"""Laws that are known only by samples, and so have a sampling error.

The error of a variance comes from batch means: it is the standard error of the variances of a few
runs of consecutive draws. That allows for heavy tails, and for the correlation within a Markov
chain.
"""

import math
from itertools import pairwise

from mpi4py import MPI

import numpy as np
from scipy.special import ndtr

from statfem_dolfinx.linalg.layout import Array, chunks, inner, largest
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.laws import Law, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks, Source

_RUNS = 20


class Draws(Law):
    """Equally likely draws of some variables.

    Args:
        columns: The draws, with those of each chain in their order.
        error: The error of the covariances that they were drawn with.
        inherited_error: The sampling error of the law that they were drawn from.
    """

    depth = 1

    def __init__(self, columns: Blocks, error: float, inherited_error: float = 0.0):
        self.variables, self._error, self._inherited_error = tuple(columns), error, inherited_error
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

    def _squares(self, output: LinearMap, draws: slice) -> Array:
        """Return the mean square of each owned row of a map over some of the draws."""
        squares, count = np.zeros(output.layout.owned), draws.stop - draws.start
        for columns in chunks(count, output.layout.size, output.layout.comm):
            part = {x: own[:, draws][:, columns] for x, own in self._centred.items()}
            squares += (output.forward(part, columns.stop - columns.start) ** 2).sum(axis=1)
        return squares / count

    def variance_of_many(self, output: LinearMap) -> Array:
        return self._squares(output, slice(0, self._count))

    def sampling_error(self, output: LinearMap) -> float:
        if not self.affects(output):
            return 0.0
        ends = np.unique(np.linspace(0, self._count, _RUNS + 1).astype(int)).tolist()
        runs = np.array([self._squares(output, slice(*run)) for run in pairwise(ends)])
        error = relative_error_of_std(
            output.layout.comm, runs.mean(axis=0), runs.var(axis=0, ddof=1) / len(runs)
        )
        return math.hypot(error, self._inherited_error)


class SampleCovariance(Single):
    """A Gaussian with the covariance of n samples, which its maps hold divided by √n.

    Args:
        source: A standard normal number for each sample.
        inherited_error: The sampling error of the Gaussian itself.
    """

    def __init__(self, source: Source, inherited_error: float):
        super().__init__(source)
        self._sampling_error = math.hypot((2 * source.layout.size) ** -0.5, inherited_error)

    def sampling_error(self, output: LinearMap) -> float:
        return self._sampling_error if self.affects(output) else 0.0


def relative_error_of_std(comm: MPI.Comm, variance: Array, of_variance: Array) -> float:
    """Return the largest standard error of some standard deviations, over the largest of them.

    Args:
        comm: The ranks.
        variance: The estimated variance of each owned row.
        of_variance: The variance of each of those estimates.
    """
    std = np.sqrt(variance)
    errors = np.divide(np.sqrt(of_variance), 2 * std, out=np.zeros_like(std), where=std > 0)
    return largest(comm, errors) / (largest(comm, std) or 1.0)
