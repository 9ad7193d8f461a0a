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

from statfem_dolfinx.covariances.spde.krylov import KrylovSpaces
from statfem_dolfinx.covariances.spde.operator import SpdeOperator
from statfem_dolfinx.covariances.spde.order import (
    likely_degree,
    rational_part,
    robin_coefficient,
    split_order,
    unit_variance_factor,
)
from statfem_dolfinx.linalg.factors.cost import DENSE_FLOPS, Cost
from statfem_dolfinx.linalg.factors.factor import Analysis
from statfem_dolfinx.linalg.layout import Array, inner
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.random.families import Family, Shape, Subspace, SubspaceCost

# The solves at each of the first lengths, and at a length where the space has proved poor.
_STEPS, _STEPS_TO_ENRICH = 4, 6
# The largest ratio of one of the first lengths to the one before.
_LENGTH_RATIO = 6.0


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
    """The joined space."""

    def __init__(self, family: MaternFamily, adjoints: Array, nu: float):
        self._family, operator = family, family.operator
        self._comm, self._adjoints = operator.space.comm, adjoints
        self._matrices = [operator.mass, operator.stiffness]
        self._matrices += [operator.boundary] if family.boundary == "robin" else []
        self._basis: list[Array] = []
        self._projected = np.empty((len(self._matrices), 0, 0))
        # The exact power needs no poles to be found, so it serves until it has proved poor.
        self._is_rational = family.tolerance is not None or family.degree is not None
        free = operator.space.interior if family.boundary == "dirichlet" else None
        self._spaces = KrylovSpaces(
            self._matrices, adjoints, free, family.settings, family.analysis
        )
        combinations = [family.factors((length, nu)) for length in family.first_lengths]
        for block in self._spaces.bases(combinations, _STEPS):
            self._join(block)
        self._reduce()

    def enrich(self, shape: Shape) -> None:
        self._is_rational = True
        self._join(self._spaces.basis(self._family.factors(shape), _STEPS_TO_ENRICH))
        self._reduce()

    def _join(self, block: Array) -> None:
        """Add a block to the basis, and its rows and columns to the projected matrices."""
        block = self._spaces.new_directions(block, self._basis)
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
