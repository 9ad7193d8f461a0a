"""Variances as a part of low rank that is computed, plus a remainder that is sampled.

Let z have the covariance C, let the adjoint vectors W satisfy Wᵀ C W = I, and let R = C W. Then

    z = R Wᵀz + (z − R Wᵀz)

has two independent parts. A map A gives the first the variances diag(A R Rᵀ Aᵀ), which is Nyström's
approximation. The second is sampled: if it has the share f of a row's variance, n samples leave
that row's standard deviation a relative standard error of f/√(2n). W grows by one step of the power
method on samples of the remainder, with every row weighted by its own variance (for the like
estimate of a trace, see Meyer, Musco, Musco and Woodruff, Hutch++: optimal stochastic trace
estimation).

W starts with the adjoint vectors of the readings. The remainder is then independent of them, and
is the posterior's remainder too. So nothing is subtracted from a sampled number, and the variance
cannot turn negative beside a precise sensor.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from statfem_dolfinx.linalg.factors.cost import SLOW_SECONDS
from statfem_dolfinx.linalg.layout import Array, inner, largest, summed
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.laws import Law, Product
from statfem_dolfinx.random.maps import LinearMap, Solved
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.random.variances import VarianceParts
from statfem_dolfinx.runtime import memory_per_rank, progress_bar

# The error at the worst of many nodes is up to about this many standard errors.
STANDARD_ERRORS = 3.5
# Samples are taken this many at a time on any number of ranks, so that W is the same.
_WIDTH = 32
_MOST_SECONDS, _LEAST_COLUMNS, _MOST_COLUMNS = 900.0, 256, 20_000
_MEMORY_SHARE = 0.2
# The share of the exact way's time after which a remainder that stays large is given up.
_TRIAL_SHARE = 0.1
# A vector whose new part has less than this share of its variance is in W already.
_DEPENDENT = 1e-14


def column_seconds(law: Law, output: LinearMap) -> float:
    """Estimate the time for one sample of a map, alike on any number of ranks. Collective."""
    solves = dict.fromkeys(x for x in output.operands() if isinstance(x, Solved))
    rows = sum(x.size * (1 + x.distribution.solves) for x in law.unconditioned)
    return (
        sum(x.factor.cost.solve_seconds for x in solves) + 1e-7 * rows + 3e-8 * output.layout.size
    )


def estimated_variance(
    law: Law, output: LinearMap, parts: VarianceParts, tolerance: float
) -> tuple[Array, float] | None:
    """Complete the variances of a map's rows, as far as time allows. Collective.

    Args:
        law: The law of the map's variables.
        output: The map.
        parts: What is known. The variables that it leaves out are Gaussian.
        tolerance: The relative error allowed in any row's standard deviation.

    Returns:
        The variances in shape (owned rows,), and the largest relative standard error of their
        roots. It is `None` if the exact way turns out to be quicker.
    """
    comm, seconds = output.layout.comm, column_seconds(law, output)
    budget = int(np.clip(_MOST_SECONDS / seconds, _LEAST_COLUMNS, _MOST_COLUMNS))
    room = _MEMORY_SHARE * memory_per_rank(comm) * comm.size / 16
    sources = Product(x for x in law.unconditioned if x.source in parts.left_out)
    readings = sum(x.layout.size for x in parts.readings)
    if (law.depth and not readings) or readings * sources.size > room:
        # The readings' adjoint vectors are not at hand or do not fit. Split the posterior itself.
        split = _Split(law, output, np.zeros(output.layout.owned))
    else:
        split = _Split(sources, output, parts.known)
        split.include(parts.readings, readings * seconds > SLOW_SECONDS)
    # A vector of W takes three solves, and gets up to half of the time.
    most = min(split.rank + budget // 6, room // split.size)

    def needed(share: float) -> float:
        return (STANDARD_ERRORS * share / tolerance) ** 2 / 2

    samples, is_slow = split.remainders(), 1000 * seconds > SLOW_SECONDS
    exact = parts.seconds / seconds  # in solves
    with progress_bar(comm, "std: low rank", 100, is_slow) as progress:
        percent = 0
        for step, sample in enumerate(samples):
            block = output.forward(sample, _WIDTH)
            total, share = split.completed(np.einsum("ij,ij->i", block, block) / _WIDTH)
            # Below this many, the samples cost less than the vectors that would replace them.
            enough = 2.5 * split.rank + 2 * _WIDTH
            if needed(share) <= enough:
                break
            # The share tends to fall as 1/rank, which tells how far there is to go.
            growth, is_full = (needed(share) / enough) ** (1 / 3), split.rank + _WIDTH > most
            ahead = needed(share) if is_full else (growth - 1) * 3 * split.rank + growth * enough
            is_tried = is_full or 3 * _WIDTH * step > _TRIAL_SHARE * exact
            if is_tried and min(ahead, budget) > exact:
                return None
            block /= total[:, None]
            if is_full or not split.extend(output.adjoint(block), _WIDTH):
                break
            block = np.empty(0)  # or it would lie in memory beside the next one
            done = int(100 * max(1 / growth, split.rank / most))
            progress.update(max(done - percent, 0))
            percent = max(done, percent)
    del block

    squares, expected = np.zeros(output.layout.owned), min(needed(share), budget // 2)
    with progress_bar(comm, "std: samples", math.ceil(expected), is_slow) as progress:
        for drawn in count(_WIDTH, _WIDTH):
            squares += output.squares(next(samples), _WIDTH)
            share = split.completed(squares / drawn)[1]
            progress.update(_WIDTH)
            if drawn >= max(min(needed(share), budget // 2), 2 * _WIDTH):
                break
    return np.maximum(split.variance, 0.0) + squares / drawn, share / math.sqrt(2 * drawn)


class _Split:
    """W and R for a law, with the rows of all its variables stacked. Methods are collective.

    Attributes:
        variance: The known variance of each owned row of the map, plus that of the low-rank part.
        size: The number of rows of W.
        rank: Its number of columns.
    """

    def __init__(self, law: Law, output: LinearMap, known: Array):
        self._law, self._output, self._comm = law, output, output.layout.comm
        self.variance, self.size, self.rank = known.copy(), law.size, 0
        self._round_off = 1e-13 * np.abs(known)
        self._blocks: list[tuple[Array, Array]] = []

    def _stacked(self, blocks: Blocks, columns: int) -> Array:
        variables = self._law.variables
        return np.vstack([blocks.get(x, np.zeros((x.layout.owned, columns))) for x in variables])

    def _unstacked(self, block: Array) -> Blocks:
        ends = np.cumsum([x.layout.owned for x in self._law.variables])
        return dict(zip(self._law.variables, np.split(block, ends[:-1]), strict=True))

    def include(self, readings: tuple[LinearMap, ...], is_slow: bool) -> None:
        """Add the adjoint vectors of all rows of some maps to W."""
        total = sum(x.layout.size for x in readings)
        with progress_bar(self._comm, "std: readings", total, is_slow) as progress:
            for observe in readings:
                for start in range(0, observe.layout.size, _WIDTH):
                    units = observe.layout.unit_columns(slice(start, start + _WIDTH))
                    self.extend(observe.adjoint(units), units.shape[1])
                    progress.update(units.shape[1])

    def extend(self, adjoints: Blocks, columns: int) -> int:
        """Add what is new in some adjoint vectors to W, and return the number of new columns."""
        comm, W = self._comm, self._stacked(adjoints, columns)
        removed = np.zeros(columns)
        for old_W, old_R in 2 * self._blocks:  # one pass leaves too much of a nearly old vector
            overlap = inner(comm, old_R, W)
            W -= old_W @ overlap
            removed += (overlap**2).sum(axis=0)
        R = self._stacked(self._law.covariance(self._unstacked(W)), columns)
        variances = removed + summed(comm, np.einsum("ij,ij->j", W, R))
        scale = np.where(variances > 0, variances, np.inf) ** -0.5
        W, R = W * scale, R * scale
        for least in (_DEPENDENT, 0.5):  # the second pass restores the digits that the first lost
            values, vectors = np.linalg.eigh(inner(comm, W, R))
            basis = comm.bcast(vectors[:, values > least] / np.sqrt(values[values > least]))
            W, R = W @ basis, R @ basis
        if added := W.shape[1]:
            self._blocks.append((W, R))
            self.variance += self._output.squares(self._unstacked(R), added)
            self.rank += added
        return added

    def remainders(self) -> Iterator[Blocks]:
        """Yield ever new samples of the remainder, each time for W as it then is."""
        for start in count(0, _WIDTH):
            stream = RandomStream(0, range(start, start + _WIDTH), (self._law.depth,))
            z = self._stacked(self._law.draw(stream), _WIDTH)
            for W, R in self._blocks:
                z -= R @ inner(self._comm, W, z)
            yield self._unstacked(z)

    def completed(self, remainder: Array) -> tuple[Array, float]:
        """Return each row's whole variance, made positive, and the remainder's largest share."""
        total = np.maximum(self.variance, 0.0) + remainder + self._round_off
        # Rows that hold nothing but the round-off of others do not count.
        total += 1e-24 * largest(self._comm, total) or 1.0
        return total, largest(self._comm, remainder / total)
