"""A Matérn field of unit variance, as the solution of (1 − Δ/κ²)^(α/2) s ∝ white noise.

Here α = ν + d/2 (Koh and Cirak, Stochastic PDE representation of random fields for large-scale
Gaussian process regression and statistical finite element analysis, equations 3 and 5). Let L be
the matrix of 1 − Δ/κ² and M the mass matrix, and let λ stand for M⁻¹L. The covariance is

    C = c λ^-m f(λ) M⁻¹,    f(λ) = k + Σ r/(λ + p),

where c makes the variance one, m is the whole part of α, and f approximates the remaining power.
These partial fractions need one solve for each pole. The paper's product of factors (its equation
31) would lose all digits on a fine mesh. For variances, the whole of λ^-m f(λ) is split into
partial fractions, so that each pole takes a selected inversion of its own.
"""

import math
from collections import defaultdict
from functools import cached_property

import numpy as np

from statfem_dolfinx.covariances.spde.operator import SpdeOperator
from statfem_dolfinx.covariances.spde.order import (
    rational_part,
    robin_coefficient,
    split_order,
    unit_variance_factor,
)
from statfem_dolfinx.covariances.spde.poles import Poles
from statfem_dolfinx.linalg.blocks import BlockSystem, Combination, times
from statfem_dolfinx.linalg.factors.cost import Cost
from statfem_dolfinx.linalg.factors.factor import Analysis, Factor
from statfem_dolfinx.linalg.known_products import KnownProducts
from statfem_dolfinx.linalg.layout import Array, Indices, chunks, inner, largest, summed
from statfem_dolfinx.linalg.selected.pencil import Resolvent
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.spectral.rational import PartialFractions
from statfem_dolfinx.linalg.streams import Keys, RandomStream
from statfem_dolfinx.random.nearby import NearbyCovariance
from statfem_dolfinx.random.sources import Markov


class SpdeField(Markov):
    """The field for one length and smoothness. Matrices are factorised when first needed.

    Under a Dirichlet condition the boundary's nodes are only decoupled from the others here. The
    caller multiplies them by zero.

    Args:
        operator: The matrices at unit length.
        length: The correlation length.
        nu: The smoothness.
        boundary: "robin", "neumann" or "dirichlet".
        tolerance: The error allowed in f, or `None` for the default.
        degree: The number of poles, in place of a tolerance.
        settings: How to solve with L, M and the shifted matrices.
        analyses: For each of those matrices, the ordering to reuse from earlier lengths.
    """

    def __init__(
        self,
        operator: SpdeOperator,
        length: float,
        nu: float,
        boundary: str,
        tolerance: float | None = None,
        degree: int | None = None,
        *,
        settings: Settings,
        analyses: defaultdict[str | int, Analysis],
    ):
        self.layout = operator.space.layout
        self._operator = operator
        dimension = operator.space.cells.tdim
        reach = length / math.sqrt(2 * nu)  # 1/κ
        robin = robin_coefficient(nu) * reach if boundary == "robin" else 0.0
        self._whole, fraction = split_order(nu, dimension)

        # L and M share a factor that gives L a diagonal near one, whatever the units.
        diagonal = operator.mass.diagonal() + reach**2 * operator.stiffness.diagonal()
        norm = self.layout.comm.allreduce(float(diagonal.sum())) / self.layout.size
        self._weights = (1 / norm, reach**2 / norm, robin / norm)
        self._c = unit_variance_factor(nu, dimension) * reach**dimension / norm
        terms = [(self._weights[1], operator.stiffness), (self._weights[0], operator.mass)]
        L = Sparse.sum([*terms, (self._weights[2], operator.boundary)] if robin else terms)
        M = Sparse.sum(terms[1:])
        if boundary == "dirichlet":
            L, M = (matrix.decoupled(operator.space.interior) for matrix in (L, M))
        self._M, self._L = M, L
        self._M_factor = Factor(M, settings, analyses["M"])
        self._L_factor = Factor(L, settings, analyses["L"])
        self._fractions = PartialFractions()
        if fraction:
            # In 3D, where poles cost the most, a narrower range is worth a solve.
            is_narrowed = dimension == 3 and tolerance is None and degree is None
            bottom = self._lowest_eigenvalue() if is_narrowed and boundary == "robin" else 1.0
            radius = operator.radius(reach**2, robin) / bottom
            fractions, self.error = rational_part(nu, dimension, radius, tolerance, degree)
            self._fractions = fractions.stretched(bottom, fraction)
        self._poles = Poles(L, M, self._fractions, settings, analyses)
        self._known = KnownProducts(self.layout.comm) if self._poles.are_large else None
        self.is_direct = settings.is_direct
        self.solves = self.width = max(self._whole, 1) + len(self._poles)
        self.block_cost = Cost(self.layout.size, self.width, dimension)

    def _lowest_eigenvalue(self) -> float:
        """Bound the eigenvalues of M⁻¹L from below, by a power of two.

        A Robin condition lifts them far above one if the length exceeds the body's thickness. Small
        shifts are then needless, and it is their terms that cancel in a variance. The bound is the
        reciprocal of the largest entry of L⁻¹M times a constant one, as for any positive operator.
        """
        response = self._L_factor.solve(self._M @ np.ones((self.layout.owned, 1)))
        bound = 0.9 / largest(self.layout.comm, response)
        return 2.0 ** max(math.floor(math.log2(bound)), 0)

    def covariance(self, adjoints: Array) -> Array:
        used = self._nonzero_columns(adjoints)
        if len(used) == adjoints.shape[1]:
            return self._covariance(adjoints)
        values = np.zeros(adjoints.shape, order="F")
        if len(used):
            values[:, used] = self._covariance(adjoints[:, used])
        return values

    def _nonzero_columns(self, adjoints: Array) -> Indices:
        """The columns of sensors that read another component are zero, and need no solve."""
        return np.flatnonzero(summed(self.layout.comm, adjoints.any(axis=0).astype(float)))

    def _covariance(self, adjoints: Array) -> Array:
        return self._known.times(adjoints, self._solved) if self._known else self._solved(adjoints)

    def _solved(self, adjoints: Array) -> Array:
        if self._whole == 0:
            values = self._M_factor.solve(adjoints)
        else:
            values = self._smooth(adjoints, self._whole)
            adjoints = self._M @ values if self._poles else adjoints
        values *= self._c * self._fractions.constant
        if self._poles:
            values += self._c * self._poles.summed(adjoints)
        return values

    def _smooth(self, adjoints: Array, solves: int) -> Array:
        """Return (L⁻¹M)^(solves − 1) L⁻¹ times a block."""
        values = self._L_factor.solve(adjoints)
        for _ in range(solves - 1):
            values = self._L_factor.solve(self._M @ values)
        return values

    def gram(self, adjoints: Array) -> Array:
        comm, count = self.layout.comm, adjoints.shape[1]
        used = self._nonzero_columns(adjoints)
        half = adjoints if len(used) == count else adjoints[:, used]
        # The covariance is symmetric, so half of the solves give both sides.
        pairs, odd = divmod(self._whole, 2)
        if self._known and len(used) <= self._known.MOST_COLUMNS:
            pairs = 0  # but the whole products spare the posterior any further pass over the poles
        if pairs:
            half = self._smooth(half, pairs)
        gram = np.zeros((count, count))
        for columns in chunks(len(used), self.layout.size, comm):
            block = half[:, columns]
            other = self._core(block, odd) if pairs else self._covariance(block)
            gram[np.ix_(used, used[columns])] = inner(comm, half, other)
        return (self._c if pairs else 1.0) * (gram + gram.T) / 2

    def _core(self, values: Array, odd: int) -> Array:
        """Return M λ^-odd f(λ) times a block: the middle of C, between the paired solves."""
        block = self._M @ values
        block = self._M @ self._L_factor.solve(block) if odd else block
        if not self._poles:
            return block
        return self._fractions.constant * block + self._M @ self._poles.summed(block)

    def local_variance(self, matrix: Sparse) -> tuple[Array, Array] | None:
        """Return what `HasLocalVariance` describes."""
        return self._nearby.variance(matrix)

    @cached_property
    def _nearby(self) -> NearbyCovariance:
        """C on the cells, by 1/(λ^m (λ + p)) = (−p)^-m/(λ + p) − Σⱼ (−p)^(j − m − 1) λ^-j."""
        m, c, fractions = self._whole, self._c, self._fractions
        powers, terms = np.zeros(m), []
        for r, p in zip(fractions.residues, fractions.shifts, strict=True):
            terms.append(Resolvent(1.0, p, (c * r * (-p) ** -m,)))
            powers -= c * r * (-p) ** np.arange(-m, 0.0)
        if m:
            powers[-1] += c * fractions.constant
            terms.append(Resolvent(1.0, 0.0, tuple(powers)))
        else:
            terms.append(Resolvent(0.0, 1.0, (c * fractions.constant,)))
        space = self._operator.space
        cells = space.cell_dofs(slice(space.cells.count))
        return NearbyCovariance(self._L, self._M, terms, cells, self.block_cost)

    @cached_property
    def _operator_root(self) -> tuple[Sparse, Keys]:
        return self._operator.root(*self._weights)

    def draw(self, stream: RandomStream) -> Array:
        # These give independent random vectors whose covariances are M and L.
        def like_M(index: int) -> Array:
            return math.sqrt(self._weights[0]) * self._operator.white_noise(stream.child(2 * index))

        def like_L(index: int) -> Array:
            root, keys = self._operator_root
            return root @ stream.child(2 * index + 1).normal(keys)

        pairs, odd = divmod(self._whole, 2)
        parts = np.zeros((self.layout.owned, len(stream.samples)))
        for index, (r, p, factor) in enumerate(self._poles, start=1):
            if odd:  # 1/(λ(λ + p)) is (1 + p/λ)/(λ + p)²
                load = like_M(index) + math.sqrt(p) * (
                    self._M @ self._L_factor.solve(like_L(index))
                )
            else:  # 1/(λ + p) is (λ + p)/(λ + p)²
                load = like_L(index) + math.sqrt(p) * like_M(index)
            parts += math.sqrt(r / (1 + p)) * factor.solve(load)
        constant = math.sqrt(self._fractions.constant)
        if odd:
            values = parts + constant * self._L_factor.solve(like_L(0))
            values = self._smooth(self._M @ values, pairs) if pairs else values
        else:
            load = self._M @ parts + constant * like_M(0)
            values = self._smooth(load, pairs) if pairs else self._M_factor.solve(load)
        return math.sqrt(self._c) * values

    def _parts(self) -> list[tuple[float, Factor]]:
        """Return numbers v and matrices P such that the v P⁻¹ add up to c λ^-odd f(λ) M⁻¹.

        For an even order above zero the constant's part is left to the first smoothing step. A
        negative v is no variance, but the sparse system still has the right inverse, and it saves
        an unknown for each pole.
        """
        c, constant, poles = self._c, self._fractions.constant, self._poles.kept
        if self._whole % 2:  # 1/(λ(λ + p)) is (1/λ − 1/(λ + p))/p
            lead = constant + sum(r * (1 + p) / p for r, p, _ in poles)
            return [(c * lead, self._L_factor), *((-c * r / p, P) for r, p, P in poles)]
        white = [(c * constant, self._M_factor)] if self._whole == 0 else []
        return [*white, *((c * r, P) for r, _, P in poles)]

    def express(self, system: BlockSystem) -> Combination:
        field: Combination = []
        for variance, precision in self._parts():
            part = system.unknown(self.layout)
            system.add(part, [(math.copysign(1, variance), precision.matrix, part)])
            field.append((math.sqrt(abs(variance)), None, part))
        for step in range(self._whole // 2):
            smoother, multiplier = system.unknown(self.layout), system.unknown(self.layout)
            system.add(multiplier, [(1.0, self._L, smoother), *times(-1.0, self._M, field)])
            if step == 0 and self._whole % 2 == 0:
                white = self._c * self._fractions.constant
                system.add(multiplier, [(-white, self._M, multiplier)])
                if self._can_multiply_out:
                    system.condensable.append(multiplier)
            field = [(1.0, None, smoother)]
        return field

    @property
    def _can_multiply_out(self) -> bool:
        """Whether the precision is L M⁻¹ L, sparse, and no more than 1e12 in condition."""
        if not self._operator.is_lumped or self.width != 2 or self._poles:
            return False
        return largest(self.layout.comm, self._L.diagonal() / self._M.diagonal()) < 5e5

    @property
    def logdet(self) -> float:
        steps = 2 * (self._whole // 2) * self._L_factor.logdet if self._whole > 1 else 0.0
        return steps + sum(precision.logdet for _, precision in self._parts())
