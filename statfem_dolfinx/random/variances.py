"""The exact variance that one source gives each row of a map, by the quickest way that applies."""

import math
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.errors import TooLarge
from statfem_dolfinx.linalg.factors.cost import Cost
from statfem_dolfinx.linalg.layout import Array, chunks
from statfem_dolfinx.random.maps import LinearMap, Solved
from statfem_dolfinx.random.markov import MarkovSystem
from statfem_dolfinx.random.nearby import HasLocalVariance
from statfem_dolfinx.random.sources import Distribution, Finite, Markov, Variable


class VarianceParts(NamedTuple):
    """The variances of a map's rows, but for the prior variance that some variables give them.

    Attributes:
        known: The rest, shape (owned rows,). It holds all that readings explain, so it may be
            negative if variables are left out.
        round_off: An estimate of the error that partial fractions have left in `known`.
        left_out: Those variables.
        readings: The maps to the readings.
        seconds: The estimated time of the exact way for the variables that are left out.
    """

    known: Array
    round_off: Array | float = 0.0
    left_out: tuple[Variable, ...] = ()
    readings: tuple[LinearMap, ...] = ()
    seconds: float = 0.0

    def plus(self, other: "VarianceParts") -> "VarianceParts":
        """Return the parts of the sum of two variances."""
        return VarianceParts(
            self.known + other.known,
            self.round_off + other.round_off,
            self.left_out + other.left_out,
            self.readings + other.readings,
            self.seconds + other.seconds,
        )


def source_variance(
    distribution: Distribution, source: Variable, output: LinearMap, seconds: float = math.inf
) -> VarianceParts | None:
    """Find the variance of each row of a map, all of whose terms use one source. Collective.

    Returns:
        The variances, or `None` if the only way is a solve for each entry of the source.

    Raises:
        TooLarge: If it would take more than `seconds`, or too much memory.
    """
    if not isinstance(distribution, Finite) and (matrix := output.as_matrix()):
        if not isinstance(distribution, Markov):
            return VarianceParts(distribution.variance_of(matrix))
        if isinstance(distribution, HasLocalVariance) and (
            found := distribution.local_variance(matrix)
        ):
            return VarianceParts(*found)
    if isinstance(distribution, Markov):
        if (needed := block_seconds(distribution, output)) > seconds:
            raise TooLarge(f"Exact variances would take about {needed:.3g} s.")
        system = MarkovSystem(source.layout.comm)
        system.add_source(source, distribution, 1.0)
        return VarianceParts(system.variance(output))
    if (root := distribution.root) is None:
        return None
    variance, layout = np.zeros(output.layout.owned), source.layout
    for columns in chunks(root.shape[1], layout.size + output.layout.size, layout.comm):
        variance += output.squares({source: root[:, columns]}, columns.stop - columns.start)
    return VarianceParts(variance)


def block_seconds(distribution: Distribution, output: LinearMap) -> float:
    """Estimate the time to invert a source's block system, alike on any number of ranks."""
    if not isinstance(distribution, Markov):
        return math.inf
    solves = dict.fromkeys(x for x in output.operands() if isinstance(x, Solved))
    costs = [x.factor.cost for x in solves]
    costs += [distribution.block_cost] if isinstance(distribution, HasLocalVariance) else []
    if not costs:
        return 0.0
    nodes = max(cost.nodes for cost in costs)
    rows = distribution.width * distribution.layout.size + 2 * sum(x.layout.size for x in solves)
    return Cost(nodes, rows / nodes, costs[0].dimension).inversion_seconds
