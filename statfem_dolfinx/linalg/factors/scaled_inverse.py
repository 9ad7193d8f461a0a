"""A PDE's matrix, scaled, checked for singularity and factorised.

The inverse is A⁻¹ = D Â⁻¹ D, where Â = D A D and Dᵢᵢ = |Aᵢᵢ|^(−1/2). This removes the units of each
unknown, and for a definite matrix it is close to the best diagonal scaling (van der Sluis,
Condition numbers and equilibration of matrices). So one threshold on Â's condition suits any units.
"""

import math
from dataclasses import replace

import numpy as np

from statfem_dolfinx.linalg.factors.constrained import ConstrainedFactor, Constraints
from statfem_dolfinx.linalg.factors.factor import Factor
from statfem_dolfinx.linalg.factors.shared import ROUND_OFF, shared_factor
from statfem_dolfinx.linalg.layout import Array, largest
from statfem_dolfinx.linalg.solver import Settings, SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.spectral.eigen import orthonormal
from statfem_dolfinx.linalg.streams import RandomStream

# Round-off leaves a singular matrix with a huge condition number, seldom an infinite one.
_SINGULAR_CONDITION = 1e13
# A random load has a part of about one along a null vector, and none is likely to have this little.
_SMALL_RESIDUAL = 1e-5
_MOST_REFINEMENTS = 30


class ScaledInverse:
    """The inverse of a matrix on its free rows and columns. Every call is collective.

    Args:
        matrix: Any square matrix.
        free: One for each owned row that takes part and zero for the others, shape (owned,).
        settings: How to solve. Symmetry is detected here, and the near kernel is scaled to match Â.
        null: For a singular matrix, its null vectors and then B and C as in `constrained`, each of
            shape (owned, k).

    Attributes:
        scaling: The diagonal of D, shape (owned,). It is zero in rows that take no part.
        factor: The factor of Â, which has the identity in those rows.
        constraints: The border of Â, if the matrix is singular.
        condition: A rough estimate of the condition number of Â.

    Raises:
        SingularMatrix: If the matrix is singular to working precision.
    """

    def __init__(
        self, matrix: Sparse, free: Array, settings: Settings, null: tuple[Array, ...] | None = None
    ):
        self.scaling = free * equilibration(matrix)
        identity = Sparse.diagonal_of(1.0 - free, matrix.rows)
        scaled = Sparse.sum([(1.0, matrix.scaled(self.scaling, self.scaling)), (1.0, identity)])
        if is_symmetric(scaled):
            settings = replace(settings, structure="symmetric")
        inverse = np.divide(1.0, self.scaling, out=np.zeros_like(free), where=self.scaling > 0)
        if settings.near_kernel is not None:
            modes = orthonormal(matrix.rows.comm, inverse[:, None] * settings.near_kernel)
            settings = replace(settings, near_kernel=modes)
        self.constraints: Constraints | None = None
        if null is None:
            self.factor = regular = shared_factor(scaled, settings)
        else:
            vectors, *border = null
            border = [self.scaling[:, None] * x for x in border]
            self.constraints = Constraints.of(matrix.rows, inverse[:, None] * vectors, *border)
            regular = shared_factor(scaled.decoupled(self.constraints.unpinned), settings)
            self.factor = ConstrainedFactor(scaled, regular, self.constraints)
        self.condition = _condition(regular)

    def solve(self, loads: Array) -> Array:
        """Solve for right-hand sides of shape (owned, k).

        Returns:
            The solutions in the same shape, with zeros in the rows that take no part.
        """
        return self.scaling[:, None] * self.factor.solve(self.scaling[:, None] * loads)


def _condition(factor: Factor) -> float:
    """Estimate the condition number by two steps of inverse iteration, which find a null vector."""
    comm, load = factor.layout.comm, RandomStream(0, range(1)).normal(factor.layout.indices)
    vector = factor.solve(load)
    growth = largest(comm, np.nan_to_num(vector, nan=math.inf))
    if growth < 1e100:
        _require_solved(factor, load - factor.matrix @ vector)
        growth = largest(comm, np.nan_to_num(factor.solve(vector / (growth or 1.0)), nan=math.inf))
    if growth > _SINGULAR_CONDITION:
        raise SingularMatrix
    return growth


def _require_solved(factor: Factor, residual: Array) -> None:
    """Refuse a matrix if iterative refinement cannot remove a random load's residual.

    A solver that drops or shifts null pivots, or seeks a least-squares solution, gives a modest
    answer for a singular matrix. But no solver can meet the part of a load that is out of range.
    """
    comm, left = factor.layout.comm, 1.0
    for step in range(_MOST_REFINEMENTS):
        size = math.sqrt(comm.allreduce(float((residual**2).sum())))
        if (left := left * size) < _SMALL_RESIDUAL:
            return
        if step > 0 and not size < 0.9:
            break
        residual = residual / size
        residual = residual - factor.matrix @ factor.solve(residual)
    raise SingularMatrix


def equilibration(matrix: Sparse) -> Array:
    """Return the diagonal of D for all owned rows, including those with a zero on the diagonal."""
    comm, diagonal = matrix.rows.comm, np.abs(matrix.diagonal())
    sums = abs(matrix.csr).sum(axis=1)
    pivotal = diagonal > 1e-13 * sums
    scaling = np.divide(1.0, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=pivotal)
    # A constraint has no diagonal: size its row by the unknowns that it constrains. Those may be
    # multipliers themselves, as for a constraint on the mean pressure.
    for _ in range(2):
        if comm.allreduce(int((scaling == 0).sum())):
            reach = (abs(matrix) @ scaling[:, None])[:, 0]
            np.divide(1.0, reach, out=scaling, where=(scaling == 0) & (reach > 0))
    return np.divide(1.0, np.sqrt(sums), out=scaling, where=(scaling == 0) & (sums > 0))


def is_symmetric(matrix: Sparse) -> bool:
    """Return whether a square matrix is symmetric to round-off. Collective."""
    skew, comm = Sparse.sum([(1.0, matrix), (-1.0, matrix.T)]), matrix.rows.comm
    return largest(comm, skew.csr.data) <= ROUND_OFF * largest(comm, matrix.csr.data)
