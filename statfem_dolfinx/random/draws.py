"""Laws that are known only by samples, and so have a sampling error.

The error of a variance comes from batch means: it is the standard error of the variances of a few
runs of consecutive draws. That allows for heavy tails, and for the correlation within a Markov
chain.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

from mpi4py import MPI

import numpy as np
from scipy.special import ndtr

from statfem_dolfinx.linalg.layout import Array, chunks, inner, largest
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.laws import Law, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Blocks, Source
from statfem_dolfinx.random.variances import VarianceParts

_RUNS = 20


class Draws(Law):
    """Equally likely draws of some variables.

    Args:
        columns: The draws, with those of each chain in their order.
        error: The error of the covariances that they were drawn with.
        inherited_error: The sampling error of the law that they were drawn from.

    Attributes:
        count: The number of draws.
    """

    depth = 1

    def __init__(self, columns: Blocks, error: float, inherited_error: float = 0.0):
        self.variables, self._error, self._inherited_error = tuple(columns), error, inherited_error
        self._mean = {x: block.mean(axis=1, keepdims=True) for x, block in columns.items()}
        self._centred = {x: block - self._mean[x] for x, block in columns.items()}
        self.count = next(iter(columns.values())).shape[1]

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
        return {x: own @ sum(parts) / self.count for x, own in self._centred.items() if parts}

    def draw(self, stream: RandomStream) -> Blocks:
        picks = (self.count * ndtr(stream.normal(np.arange(1))[0])).astype(int) % self.count
        return {x: own[:, picks] for x, own in self._centred.items()}

    def blocks(self, output: LinearMap, draws: slice = slice(None)) -> Iterator[Array]:
        """Yield a map less its mean for all draws or some of them, a few columns at a time."""
        used = {x: self._centred[x][:, draws] for x in self._inputs(output)}
        for columns in chunks(
            len(range(self.count)[draws]), output.layout.size, output.layout.comm
        ):
            part = {x: own[:, columns] for x, own in used.items()}
            yield output.forward(part, columns.stop - columns.start)

    def deviations(self, output: LinearMap) -> Array:
        """Return a map less its mean for all draws, in shape (owned rows, draws)."""
        return np.hstack(list(self.blocks(output)))

    def _squares(self, output: LinearMap, draws: slice) -> Array:
        """Return the mean square of each owned row of a map over some of the draws."""
        squares = np.zeros(output.layout.owned)
        for block in self.blocks(output, draws):
            squares += np.einsum("ij,ij->i", block, block)
        return squares / (draws.stop - draws.start)

    def variance_of_many(self, output: LinearMap) -> Array:
        return self._squares(output, slice(0, self.count))

    def variance_parts(self, output: LinearMap, seconds: float) -> VarianceParts:
        return VarianceParts(self.variance_of_many(output))

    def sampling_error(self, output: LinearMap) -> float:
        if not self.affects(output):
            return 0.0
        ends = np.unique(np.linspace(0, self.count, _RUNS + 1).astype(int)).tolist()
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
