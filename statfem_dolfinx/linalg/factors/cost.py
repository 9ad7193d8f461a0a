"""Rough costs of a sparse factorisation, by which routes are chosen and memory is checked.

Nested dissection of a regular grid of n nodes gives a factor of O(n log n) entries in O(n^(3/2))
operations in 2D (George, Nested dissection of a regular finite element mesh). In 3D they are
O(n^(4/3)) and O(n²). The constants are empirical.
"""

import math
from dataclasses import dataclass

# The operations that one core does in a second, in dense linear algebra.
DENSE_FLOPS = 3e10
# Work that is estimated to take longer than this shows a progress bar.
SLOW_SECONDS = 2.0


@dataclass(frozen=True)
class Cost:
    """The cost on one core of factorising a finite element matrix.

    Attributes:
        nodes: The number of nodes.
        width: The number of coupled unknowns at each node, on average.
        dimension: The dimension of the mesh.
    """

    nodes: int
    width: float
    dimension: int

    @property
    def entries(self) -> float:
        """The number of nonzeros in the factor."""
        n = max(self.nodes, 2)
        fill = {1: 2 * n, 2: 2.5 * n * math.log2(n), 3: 9 * n ** (4 / 3)}[self.dimension]
        return fill * self.width**2

    @property
    def bytes(self) -> float:
        """The memory of the factor and its workspace."""
        return 12 * self.entries

    @property
    def factor_seconds(self) -> float:
        """The time to assemble, analyse and factorise."""
        n = self.nodes
        flops = {1: 10 * n, 2: 55 * n**1.5, 3: 20 * n**2}[self.dimension] * self.width**3
        return flops / DENSE_FLOPS + 1e-8 * self.entries + 2e-6 * n * self.width

    @property
    def solve_seconds(self) -> float:
        """The time for each column of a block solve."""
        return 4e-10 * self.entries + 3e-8 * self.nodes * self.width

    @property
    def inversion_seconds(self) -> float:
        """The time of a selected inversion."""
        return 2 * self.factor_seconds
