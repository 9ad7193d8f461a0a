"""The Matérn covariance between a few sensors, for every length and ν, from one set of solves.

With L = M + K/κ² + βB/κ the covariance is C = c (M⁻¹L)^-α M⁻¹; see `distribution`. For a basis V
with VᵀMV = I, and the adjoint vectors a of the sensors, Galerkin's method gives

    aᵀ C a ≈ c (Vᵀa)ᵀ (VᵀLV)^-α (Vᵀa).

M, K and B are projected once, so a new length or ν is one small eigenproblem. V joins the block
Krylov spaces of L⁻¹M that start from L⁻¹a, at a few lengths. Without B that is a rational Krylov
space (Güttel, Rational Krylov approximation of matrix functions: numerical methods and optimal pole
selection). With B the operators of two lengths do not commute, so each space is built on its own.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from statfem_dolfinx.covariances.spde.operator import SpdeOperator
from statfem_dolfinx.covariances.spde.order import (
    likely_degree,
    rational_part,
    robin_coefficient,
    split_order,
    unit_variance_factor,
)
from statfem_dolfinx.linalg.factors.cost import DENSE_FLOPS, Cost
from statfem_dolfinx.linalg.factors.factor import Analysis, Factor
from statfem_dolfinx.linalg.layout import Array, inner, summed
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.families import Family, Shape, Subspace, SubspaceCost

# The solves at each of the first lengths, and at a length where the space has proved poor.
_STEPS, _STEPS_TO_ENRICH = 4, 6
# The largest ratio of one of the first lengths to the one before.
_LENGTH_RATIO = 6.0
# A unit vector with less than this squared length outside the space adds only round-off to it.
_DEPENDENT = 1e-13


@dataclass(frozen=True)
class MaternFamily(Family):
    """The Matérn covariances of one operator, whose shape is (length, ν).

    The attributes are the arguments of `SpdeField`.
    """

    operator: SpdeOperator
    boundary: str
    tolerance: float | None
    degree: int | None
    settings: Settings
    analysis: Analysis = field(compare=False)

    @property
    def _cost(self) -> Cost:
        return Cost(self.operator.space.layout.size, 1, self.settings.dimension)

    @property
    def lengths(self) -> tuple[float, float]:
        return self.operator.spacing, self.operator.extent

    @property
    def first_lengths(self) -> Array:
        """The lengths whose Krylov spaces a new subspace joins."""
        spacing, extent = self.lengths
        count = math.ceil(math.log(max(extent / (2 * spacing), 2.0), _LENGTH_RATIO))
        return np.geomspace(2 * spacing, extent, count + 1)

    def factors(self, shape: Shape) -> list[float]:
        """Return the factors on M, on K and, under a Robin condition, on B that give L."""
        length, nu = shape
        reach = length / math.sqrt(2 * nu)
        robin = [robin_coefficient(nu) * reach] if self.boundary == "robin" else []
        return [1.0, reach**2, *robin]

    def _order(self, shape: Shape) -> tuple[int, int]:
        """Return the whole part of α, and about how many poles the rest takes."""
        nu, dimension = shape[1], self.settings.dimension
        whole, fraction = split_order(nu, dimension)
        if not fraction:
            return whole, 0
        radius = self.operator.radius(*self.factors(shape)[1:])
        return whole, self.degree or likely_degree(nu, dimension, radius, self.tolerance)

    def width(self, shape: Shape) -> int:
        whole, poles = self._order(shape)
        return max(whole, 1) + poles

    def exact_seconds(self, shape: Shape, columns: int) -> float:
        (whole, poles), cost = self._order(shape), self._cost
        solves = (math.ceil(whole / 2) + poles) * columns * cost.solve_seconds
        return (
            (1 + poles) * cost.factor_seconds + solves + 2 * cost.nodes * columns**2 / DENSE_FLOPS
        )

    def subspace_cost(self, columns: int) -> SubspaceCost:
        cost, count = self._cost, len(self.first_lengths)
        size = count * _STEPS * columns
        seconds = count * cost.factor_seconds + 2 * size * cost.solve_seconds
        seconds += 10 * cost.nodes * size**2 / DENSE_FLOPS
        return SubspaceCost(seconds, size, 16.0 * cost.nodes * size)

    def subspace(self, adjoints: Array, shape: Shape) -> Subspace:
        return _KrylovSpace(self, adjoints, shape[1])


class _KrylovSpace(Subspace):
    """The joined space. Its basis is orthonormal in the diagonal of M, which needs no product."""

    def __init__(self, family: MaternFamily, adjoints: Array, nu: float):
        self._family, operator = family, family.operator
        self._comm, self._adjoints = operator.space.comm, adjoints
        self._weights = operator.mass.diagonal()[:, None]
        self._matrices = [operator.mass, operator.stiffness]
        self._matrices += [operator.boundary] if family.boundary == "robin" else []
        self._basis: list[Array] = []
        self._projected = np.empty((len(self._matrices), 0, 0))
        # The exact power needs no poles to be found, so it serves until it has proved poor.
        self._is_rational = family.tolerance is not None or family.degree is not None
        for length in family.first_lengths:
            self._join(self._krylov((length, nu), _STEPS))
        self._reduce()

    def enrich(self, shape: Shape) -> None:
        self._is_rational = True
        self._join(self._krylov(shape, _STEPS_TO_ENRICH))
        self._reduce()

    def _krylov(self, shape: Shape, steps: int) -> Array:
        """Return an orthonormal basis of one length's Krylov space."""
        family, space = self._family, self._family.operator.space
        terms = list(zip(family.factors(shape), self._matrices, strict=True))
        # MUMPS is told not to scale, so L gets a diagonal near one.
        trace = self._comm.allreduce(sum(x * matrix.diagonal().sum() for x, matrix in terms))
        L = Sparse.sum([(x * space.layout.size / trace, matrix) for x, matrix in terms])
        M = self._matrices[0]
        if family.boundary == "dirichlet":
            L, M = L.decoupled(space.interior), M.scaled(space.interior)
        factor = Factor(L, family.settings, family.analysis)
        # Solving for the differences of close sensors keeps the digits of those differences.
        loads = self._weights * self._new_directions(self._adjoints / self._weights, [])
        blocks = [self._new_directions(factor.solve(loads), [])]
        while len(blocks) < steps and blocks[-1].shape[1]:
            blocks.append(self._new_directions(factor.solve(M @ blocks[-1]), blocks))
        return np.hstack(blocks)

    def _new_directions(self, block: Array, basis: list[Array]) -> Array:
        """Return an orthonormal basis of what a block adds to some orthonormal blocks."""
        block = block / np.sqrt(summed(self._comm, (self._weights * block**2).sum(axis=0)))
        for least in (_DEPENDENT, 0.25):  # the second pass removes the round-off of the first
            weighted = self._weights * block
            for known in basis:
                block -= known @ inner(self._comm, known, weighted)
            gram = inner(self._comm, block, self._weights * block)
            squares, directions = self._comm.bcast(np.linalg.eigh(gram))
            kept = squares > least
            block = block @ (directions[:, kept] / np.sqrt(squares[kept]))
        return block

    def _join(self, block: Array) -> None:
        """Add a block to the basis, and its rows and columns to the projected matrices."""
        block = self._new_directions(block, self._basis)
        if not (count := block.shape[1]):
            return
        self._basis.append(block)
        self._projected = np.pad(self._projected, ((0, 0), (0, count), (0, count)))
        for matrix, projected in zip(self._matrices, self._projected, strict=True):
            columns = self._coefficients(matrix @ block)
            projected[:, -count:], projected[-count:] = columns, columns.T

    def _coefficients(self, block: Array) -> Array:
        return np.vstack([inner(self._comm, known, block) for known in self._basis])

    def _reduce(self) -> None:
        """Change to the basis in which M is the identity and K is diagonal."""
        mass, stiffness, *_ = self._projected
        vectors = scipy.linalg.eigh(stiffness, mass)[1]
        self._reduced = vectors.T @ self._projected @ vectors
        self._seen = vectors.T @ self._coefficients(self._adjoints)

    def gram(self, shape: Shape) -> Array:
        family, factors, nu = self._family, self._family.factors(shape), shape[1]
        dimension, operator = family.settings.dimension, family.operator
        eigenvalues, vectors = np.linalg.eigh(np.tensordot(factors, self._reduced, 1))
        eigenvalues = np.maximum(eigenvalues, 1.0)  # which only round-off takes them below
        whole, fraction = split_order(nu, dimension)
        spectrum = eigenvalues ** -(whole + fraction)
        if fraction and self._is_rational:
            radius = operator.radius(*factors[1:])
            fractions, _ = rational_part(nu, dimension, radius, family.tolerance, family.degree)
            spectrum = eigenvalues**-whole * fractions(eigenvalues)
        root = np.sqrt(spectrum)[:, None] * (vectors.T @ self._seen)
        return unit_variance_factor(nu, dimension) * factors[1] ** (dimension / 2) * (root.T @ root)
