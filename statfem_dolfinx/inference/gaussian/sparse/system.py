"""Markov sources together with their readings, as one sparse symmetric system.

Let K be the block system of the sources and the PDEs that they drive (`random.markov`), let G give
the readings from its unknowns, and let R be their noise. The posterior is the system K + Gᵀ R⁻¹ G,
and log det S = log det R + log |det(K + Gᵀ R⁻¹ G)| − log |det K| by the matrix determinant lemma.
"""

import math
from collections.abc import Sequence

import numpy as np

from statfem_dolfinx.errors import Degenerate
from statfem_dolfinx.inference.gaussian.sparse.held import FactorSeries, HeldSystem
from statfem_dolfinx.inference.gaussian.sparse.load_system import LoadSystem, reads_loads
from statfem_dolfinx.linalg.blocks import Combination, Numbering, times
from statfem_dolfinx.linalg.factors.condensed import CondensedFactor
from statfem_dolfinx.linalg.factors.factor import Analysis, Factor
from statfem_dolfinx.linalg.layout import Array, Indices, send
from statfem_dolfinx.linalg.selected.inverse import inverse_diagonal
from statfem_dolfinx.linalg.solver import Settings, SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.laws import Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.markov import MarkovSystem
from statfem_dolfinx.random.sources import Blocks, Markov

# A reading whose noise is below this share of its signal would swamp the prior in HᵀH/σ².
_PRECISE = 1e-3
# Below this share, HᵀH/σ² leaves no digits of the evidence even where the readings fix the field.
_VERY_PRECISE = 3e-7
# A step of iterative refinement that changes a solution by more than this shows a failure.
_LOST_DIGITS = 1e-4
_FEW_LOST_DIGITS = 1e-9
# If it changes the solution for some readings by less than this, that for others needs no step.
_NO_LOST_DIGITS = 1e-11
# A reading at a point depends on fewer unknowns than this, in any element.
_WIDE = 1000
_PREFIX = "statfem_sparse_"


class SparseSystem:
    """The `HeldSystem` of any Markov sources. The readings' covariance S is never formed.

    Ordinary readings add Gᵀ R⁻¹ G to the sources' system. Precise ones get an unknown each, so
    that no digits are lost however small their noise is.

    Args:
        parts: The sources.
        observe: G. Its other variables count as zero.
        variance: The diagonal of R, on every rank.
        dimension: The dimension of the mesh.
        analysis: The series of systems that this one belongs to.
        precise_share: A reading is precise if its noise is below this share of its signal.
    """

    def __init__(
        self,
        parts: Sequence[Single],
        observe: LinearMap,
        variance: Array,
        dimension: int,
        analysis: Analysis,
        precise_share: float = _PRECISE,
    ):
        self._rows = rows = observe.layout
        self._system = system = MarkovSystem(rows.comm)
        for part in parts:
            assert isinstance(part.distribution, Markov)
            system.add_source(part.source, part.distribution, part.scale)
        self._combination = seen = system.express(observe)
        signal, owner = _survey(seen, rows.owned)
        own_variance = variance[rows.mine]
        precise = own_variance < (precise_share * signal) ** 2
        # A reading of a whole field, such as a natural frequency, would make Gᵀ R⁻¹ G dense.
        precise |= sum(np.diff(x.csr.indptr) for _, x, _ in seen if x is not None) > _WIDE
        if rows.comm.allreduce(int((~precise & (own_variance == 0)).sum())):
            raise _degenerate()
        self._weight = np.divide(1.0, own_variance, out=np.zeros(rows.owned), where=~precise)
        size = np.where(precise, signal, 1.0)
        self._logdet = rows.comm.allreduce(
            float(2 * np.log(size).sum() + np.log(own_variance[~precise]).sum())
        )

        # Each precise reading's unknown goes to a rank that holds one of its nodes.
        (picks,) = send(rows.comm, owner[precise], rows.indices[precise])
        pick = Sparse.selection(picks, rows).scaled(right=1 / size)
        multiplier = system.unknown(pick.rows)
        if pick.rows.size:
            noise = Sparse.diagonal_of(rows.fetch(own_variance / size**2, picks), pick.rows)
            system.add(multiplier, [*times(1.0, pick, seen), (-1.0, noise, multiplier)])

        self.precise_count, self._needs_refining = pick.rows.size, True
        self._numbering = numbering = Numbering(rows.comm, system.unknowns)
        self._seen = numbering.matrix_of(seen, rows)
        self._picked = numbering.matrix_of([(1.0, pick.T, multiplier)], rows)
        self._weighted = self._seen.scaled(left=self._weight)
        matrix = Sparse.sum(
            [(1.0, numbering.assemble(system)), (1.0, self._seen.T @ self._weighted)]
        )
        self._factor: Factor | CondensedFactor
        condensable = sum(unknown.layout.size for unknown in system.condensable)
        if 2 * condensable == numbering.layout.size:  # regression at the commonest order
            gone = np.concatenate([numbering.rows[unknown] for unknown in system.condensable])
            settings = Settings("definite", _PREFIX, dimension=dimension)
            self._factor = CondensedFactor(matrix, gone, settings, analysis)
        else:
            settings = Settings("symmetric", _PREFIX, {}, numbering.block_size, dimension)
            self._factor = Factor(matrix, settings, analysis, many_columns=False)

    @property
    def logdet(self) -> float:
        try:
            return self._logdet + self._factor.logdet - self._system.logdet
        except SingularMatrix:
            raise _degenerate() from None

    def solve(self, residuals: Array) -> tuple[Array, Array]:
        own = residuals[self._rows.mine]
        if self._needs_refining:
            unknowns, error = self._checked(self._right_side(own))
            self._needs_refining = not 0 < error < _NO_LOST_DIGITS
        else:
            unknowns = self._factor.solve(self._right_side(own))
        weights = self._weight[:, None] * (own - self._seen @ unknowns) - self._picked @ unknowns
        return unknowns, self._rows.gather(weights)

    def _right_side(self, own: Array) -> Array:
        return self._weighted.T @ own + self._picked.T @ own

    def _checked(self, right: Array) -> tuple[Array, float]:
        """Return what `_refined` does, unless the system is singular to working precision."""
        solution, error = self._refined(right)
        if not error <= _LOST_DIGITS:
            raise _degenerate()
        return solution, error

    def _refined(self, right: Array) -> tuple[Array, float]:
        """Return a solution after one step of refinement, and that step's relative size."""
        try:
            solution = self._factor.solve(right)
        except SingularMatrix:
            return right, math.inf
        correction = self._factor.solve(right - self._factor.matrix @ solution)
        change, size = (
            self._rows.comm.allreduce((x**2).sum(axis=0)) for x in (correction, solution)
        )
        error = math.sqrt((change / np.where(size > 0, size, 1.0)).max(initial=0.0))
        return solution + correction, error if math.isfinite(error) else math.inf

    def error(self) -> float:
        """Return the relative error of a solve, for random readings."""
        try:
            return self._refined(
                self._right_side(RandomStream(0, range(1)).normal(self._rows.indices))
            )[1]
        except MemoryError:  # pivots that are all put off make one dense front
            return math.inf

    def sources(self, unknowns: Array) -> Blocks:
        return {
            source: self._numbering.evaluate(combination, unknowns)
            for source, combination in self._system.sources.items()
        }

    def covariance(self, adjoints: Blocks) -> Blocks:
        terms = [
            self._numbering.matrix_of(combination, source.layout).T @ adjoints[source]
            for source, combination in self._system.sources.items()
            if source in adjoints
        ]
        return self.sources(self._checked(np.sum(terms, axis=0))[0]) if terms else {}

    def variance(self, output: LinearMap) -> Array:
        system, numbering, matrix = self._system.copy(), self._numbering, self._factor.matrix
        if not (combination := system.express(output)):
            return np.zeros(output.layout.owned)
        if len(system.unknowns) > len(self._system.unknowns):  # a solve that no reading needs
            numbering = Numbering(system.comm, system.unknowns)
            seen = numbering.matrix_of(self._combination, self._rows)
            information = seen.T @ seen.scaled(left=self._weight)
            matrix = Sparse.sum([(1.0, numbering.assemble(system)), (1.0, information)])
        return inverse_diagonal(matrix, numbering, numbering.matrix_of(combination, output.layout))


def held_system(
    parts: Sequence[Single],
    observe: LinearMap,
    variance: Array,
    dimension: int,
    series: FactorSeries,
) -> HeldSystem:
    """Return the system in the form that keeps the most digits. Collective.

    Where precise readings outnumber the unknowns that they fix, it is their own unknowns that are
    ill determined, and Gᵀ R⁻¹ G is sound.
    """
    if not parts:
        return PlainNoise(variance)
    if reads_loads(parts, observe):
        return LoadSystem(parts, observe, variance, dimension, series)
    system = SparseSystem(parts, observe, variance, dimension, series.analysis)
    if system.precise_count and variance.all() and (error := system.error()) > _FEW_LOST_DIGITS:
        other = SparseSystem(parts, observe, variance, dimension, Analysis(), _VERY_PRECISE)
        if other.precise_count < system.precise_count and other.error() < error:
            return other
    return system


class PlainNoise:
    """The `HeldSystem` when no source is a Markov field, so that S is the noise alone."""

    def __init__(self, variance: Array):
        if not (variance > 0).all():
            raise _degenerate()
        self._variance = variance
        self.logdet = float(np.log(variance).sum())

    def solve(self, residuals: Array) -> tuple[Array, Array]:
        return residuals[:0], residuals / self._variance[:, None]

    def sources(self, unknowns: Array) -> Blocks:
        return {}

    def covariance(self, adjoints: Blocks) -> Blocks:
        return {}

    def variance(self, output: LinearMap) -> Array:
        return np.zeros(output.layout.owned)


def _survey(seen: Combination, count: int) -> tuple[Array, Indices]:
    """Return the rough size of each owned reading's signal, and the rank of one of its nodes."""
    signal, owner = np.zeros(count), np.zeros(count, dtype=int)
    for weight, matrix, unknown in seen:
        assert matrix is not None
        csr = abs(weight * matrix.csr)
        csr.eliminate_zeros()
        signal += csr.sum(axis=1)
        touched = np.diff(csr.indptr) > 0
        owner[touched] = unknown.layout.owner(csr.indices[csr.indptr[:-1][touched]])
    return signal, owner


def _degenerate() -> Degenerate:
    return Degenerate(
        "The sparse system is singular to working precision: the noise is negligible, and some "
        "readings are fixed by the others or by the model, as when there are more of them than "
        "nodes. Give a larger noise, or use method='sensor'."
    )
