"""Block Krylov spaces of L⁻¹M that start from L⁻¹a, for several combinations L of some matrices.

Their bases are orthonormal in the diagonal of M, which needs no product. Each space needs a factor
of its own, so groups of ranks build different ones at the same time where memory allows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statfem_dolfinx.errors import failing_together
from statfem_dolfinx.linalg.factors.factor import Analysis, Factor, group_count_for
from statfem_dolfinx.linalg.groups import RankGroups
from statfem_dolfinx.linalg.layout import Array, inner, summed
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse

# A unit vector with less than this squared length outside the space adds only round-off to it.
_DEPENDENT = 1e-13


@dataclass(frozen=True, eq=False)
class KrylovSpaces:
    """Builds the spaces. Every method is collective.

    Attributes:
        matrices: M, and then the other matrices that L combines.
        adjoints: The vectors a, shape (owned, k).
        free: Under a Dirichlet condition, one for each owned row that is not held, or else zero.
        settings: How to solve with L.
        analysis: The ordering that all L share.
    """

    matrices: Sequence[Sparse]
    adjoints: Array
    free: Array | None
    settings: Settings
    analysis: Analysis

    @cached_property
    def _weights(self) -> Array:
        return self.matrices[0].diagonal()[:, None]

    def bases(self, combinations: Sequence[Sequence[float]], steps: int) -> Iterator[Array]:
        """Yield what `basis` returns, for each combination in turn."""
        layout, done = self.matrices[0].rows, 0
        if 1 < (count := group_count_for(layout, self.settings)) <= len(combinations):
            groups, done = RankGroups(layout, count), len(combinations) // count * count
            own = replace(
                self,
                matrices=[groups.copy(x) for x in self.matrices],
                adjoints=groups.joined(self.adjoints),
                free=None if self.free is None else groups.joined(self.free),
            )
            for factors in combinations[groups.index : done : count]:
                with failing_together(layout.comm):
                    basis = own.basis(factors, steps)
                yield from groups.from_each(basis)
        yield from (self.basis(factors, steps) for factors in combinations[done:])

    def basis(self, factors: Sequence[float], steps: int) -> Array:
        """Return a basis from this many block solves with the L that has these factors."""
        terms, M = list(zip(factors, self.matrices, strict=True)), self.matrices[0]
        # MUMPS is told not to scale, so L gets a diagonal near one.
        trace = M.rows.comm.allreduce(sum(x * matrix.diagonal().sum() for x, matrix in terms))
        L = Sparse.sum([(x * M.rows.size / trace, matrix) for x, matrix in terms])
        if self.free is not None:
            L, M = L.decoupled(self.free), M.scaled(self.free)
        factor = Factor(L, self.settings, self.analysis)
        # Solving for the differences of close sensors keeps the digits of those differences.
        loads = self._weights * self.new_directions(self.adjoints / self._weights, [])
        blocks = [self.new_directions(factor.solve(loads), [])]
        while len(blocks) < steps and blocks[-1].shape[1]:
            blocks.append(self.new_directions(factor.solve(M @ blocks[-1]), blocks))
        return np.hstack(blocks)

    def new_directions(self, block: Array, basis: list[Array]) -> Array:
        """Return an orthonormal basis of what a block adds to some orthonormal blocks."""
        comm, weights = self.matrices[0].rows.comm, self._weights
        block = block / np.sqrt(summed(comm, (weights * block**2).sum(axis=0)))
        for least in (_DEPENDENT, 0.25):  # the second pass removes the round-off of the first
            weighted = weights * block
            for known in basis:
                block -= known @ inner(comm, known, weighted)
            squares, directions = comm.bcast(np.linalg.eigh(inner(comm, block, weights * block)))
            kept = squares > least
            block = block @ (directions[:, kept] / np.sqrt(squares[kept]))
        return block
