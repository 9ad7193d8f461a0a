"""Readings of white-noise loads, whose covariance S = G Σ Gᵀ + R is itself sparse.

For the coarse equations of a mesh error, S is the coarse mass matrix Φᵀ M Φ (Poot, Kerfriden, Rocha
and van der Meer, A Bayesian approach to modeling finite element discretization error, equation 42).
"""

from collections.abc import Sequence

import numpy as np

from statfem_dolfinx.covariances.white_noise import WhiteLoad
from statfem_dolfinx.errors import Degenerate
from statfem_dolfinx.inference.gaussian.sparse.held import FactorSeries
from statfem_dolfinx.linalg.blocks import BlockSystem, Numbering
from statfem_dolfinx.linalg.factors.factor import Factor
from statfem_dolfinx.linalg.layout import Array, Layout, largest, send
from statfem_dolfinx.linalg.selected.inverse import inverse_diagonal
from statfem_dolfinx.linalg.solver import Settings, SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.laws import Single
from statfem_dolfinx.random.maps import LinearMap, Solved
from statfem_dolfinx.random.sources import Blocks, Variable


def reads_loads(parts: Sequence[Single], observe: LinearMap) -> bool:
    """Say whether the readings are a sparse matrix times white-noise loads, and nothing else's."""
    sources = {part.source for part in parts}
    solves = (x for x in observe.operands() if isinstance(x, Solved))
    is_direct = all(sources.isdisjoint(x.load.operands()) for x in solves)
    return is_direct and all(isinstance(part.distribution, WhiteLoad) for part in parts)


class LoadSystem:
    """The `HeldSystem` of white-noise loads with the covariance Σ. Only S is factorised."""

    def __init__(
        self,
        parts: Sequence[Single],
        observe: LinearMap,
        variance: Array,
        dimension: int,
        series: FactorSeries,
    ):
        self._rows = rows = observe.layout
        self._covariances: dict[Variable, Sparse] = {}
        for part in parts:
            assert isinstance(part.distribution, WhiteLoad)
            self._covariances[part.source] = Sparse.sum([(part.scale**2, part.distribution.matrix)])
        seen = {x: observe.matrix_for(x) for x in self._covariances}
        cross = {x: own @ seen[x].T for x, own in self._covariances.items()}
        noise = Sparse.diagonal_of(variance[rows.mine], rows)
        total = Sparse.sum([(1.0, noise), *((1.0, seen[x] @ cross[x]) for x in seen)])
        if rows.comm.allreduce(int((total.diagonal() == 0).sum())):
            raise _degenerate()
        self._scaling = total.diagonal()[:, None] ** -0.5
        scaling = self._scaling[:, 0]
        self._cross = {x: matrix.scaled(right=scaling) for x, matrix in cross.items()}
        settings = Settings("definite", "statfem_sparse_", dimension=dimension)
        scaled = total.scaled(scaling, scaling)
        if series.last is None or not _is_equal(series.last.matrix, scaled):
            series.last = Factor(scaled, settings, many_columns=False)
        self._factor = series.last

    @property
    def logdet(self) -> float:
        return self._factor.logdet - 2 * self._rows.comm.allreduce(np.log(self._scaling).sum())

    def solve(self, residuals: Array) -> tuple[Array, Array]:
        try:
            unknowns = self._factor.solve(self._scaling * residuals[self._rows.mine])
        except SingularMatrix:
            raise _degenerate() from None
        return unknowns, self._rows.gather(self._scaling * unknowns)

    def sources(self, unknowns: Array) -> Blocks:
        return {x: matrix @ unknowns for x, matrix in self._cross.items()}

    def covariance(self, adjoints: Blocks) -> Blocks:
        given = [x for x in self._cross if x in adjoints]
        if not given:
            return {}
        result = self.sources(
            -self._factor.solve(np.sum([self._cross[x].T @ adjoints[x] for x in given], axis=0))
        )
        return result | {x: result[x] + self._covariances[x] @ adjoints[x] for x in given}

    def variance(self, output: LinearMap) -> Array:
        """Return the variance of each owned row of a map of the solve that the loads drive.

        The system is [[0, Kᵀ, 0], [K, −Σ, Σ Gᵀ], [0, G Σ, −S]]. Eliminating its last row leaves
        the loads' posterior covariance in the middle.
        """
        terms = [
            x
            for x in output.terms
            if self._cross.keys() & LinearMap(output.layout, (x,)).operands()
        ]
        if not terms:
            return np.zeros(output.layout.owned)
        (solved,) = {term.operand for term in terms}
        assert isinstance(solved, Solved)
        drives = {x: solved.load.matrix_for(x) for x in self._cross}
        prior = Sparse.sum([(1.0, B @ self._covariances[x] @ B.T) for x, B in drives.items()])
        cross = Sparse.sum([(1.0, B @ self._cross[x]) for x, B in drives.items()])
        size = largest(self._rows.comm, prior.diagonal()) ** 0.5

        system, pick = BlockSystem(self._rows.comm), _beside_their_nodes(cross.T)
        solution, multiplier = system.unknown(solved.layout), system.unknown(solved.layout)
        readings = system.unknown(pick.rows)
        system.add(
            multiplier, [(1.0, solved.factor.matrix, solution), (-(size**-2), prior, multiplier)]
        )
        system.add(multiplier, [(1 / size, cross @ pick.T, readings)])
        system.add(readings, [(-1.0, pick @ self._factor.matrix @ pick.T, readings)])
        numbering = Numbering(system.comm, system.unknowns, wide=readings)
        combination = [(size * weight, matrix, solution) for weight, matrix, _ in terms]
        probes = numbering.matrix_of(combination, output.layout)
        return inverse_diagonal(numbering.assemble(system), numbering, probes)


def _is_equal(first: Sparse, second: Sparse) -> bool:
    """Say whether two matrices with a unit diagonal are equal to round-off. Collective."""
    if not np.array_equal(first.rows.counts, second.rows.counts):
        return False
    return largest(first.rows.comm, (first.csr - second.csr).data) < 1e-14


def _beside_their_nodes(reach: Sparse) -> Sparse:
    """Return the matrix that moves each reading to the place of the node that it weighs most."""
    rows, nodes = reach.rows, reach.columns
    assert nodes.points is not None
    columns, weights = reach.padded_rows()
    nearest = columns[np.arange(rows.owned), np.abs(weights).argmax(axis=1)]
    picks, nearest = send(rows.comm, nodes.owner(nearest), rows.indices, nearest)
    points, matrix = nodes.points[nearest - nodes.start], Sparse.selection(picks, rows)
    return Sparse(matrix.csr, Layout(rows.comm, len(picks), lambda: points), rows)


def _degenerate() -> Degenerate:
    return Degenerate(
        "The load's prior leaves some coarse equation with no variance. Give a positive alpha, a "
        "load whose sigma is positive everywhere, or a positive noise."
    )
