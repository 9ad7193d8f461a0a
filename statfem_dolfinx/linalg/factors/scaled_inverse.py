"""A PDE's matrix, scaled, checked for singularity and factorised.

The inverse is A⁻¹ = D Â⁻¹ D, where Â = D A D and Dᵢᵢ = |Aᵢᵢ|^(−1/2). This removes the units of each
unknown, and for a definite matrix it is close to the best diagonal scaling (van der Sluis,
Condition numbers and equilibration of matrices). So one threshold on Â's condition suits any units.
"""

import math
from dataclasses import replace

import numpy as np

from statfem_dolfinx.linalg.factors.factor import Factor
from statfem_dolfinx.linalg.layout import Array, largest
from statfem_dolfinx.linalg.solver import Settings, SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.spectral.eigen import orthonormal
from statfem_dolfinx.linalg.streams import RandomStream

# Round-off leaves a singular matrix with a huge condition number, seldom an infinite one.
_SINGULAR_CONDITION = 1e13


class ScaledInverse:
    """The inverse of a matrix on its free rows and columns. Every call is collective.

    Args:
        matrix: Any square matrix.
        free: One for each owned row that takes part and zero for the others, shape (owned,).
        settings: How to solve. Symmetry is detected here, and the near kernel is scaled to match Â.

    Attributes:
        scaling: The diagonal of D, shape (owned,). It is zero in rows that take no part.
        factor: The factor of Â, which has the identity in those rows.
        condition: A rough estimate of the condition number of Â.

    Raises:
        SingularMatrix: If the matrix is singular to working precision.
    """

    def __init__(self, matrix: Sparse, free: Array, settings: Settings):
        self.scaling = free * _equilibration(matrix)
        identity = Sparse.diagonal_of(1.0 - free, matrix.rows)
        scaled = Sparse.sum([(1.0, matrix.scaled(self.scaling, self.scaling)), (1.0, identity)])
        if is_symmetric(scaled):
            settings = replace(settings, structure="symmetric")
        if settings.near_kernel is not None:
            inverse = np.divide(1.0, self.scaling, out=np.zeros_like(free), where=self.scaling > 0)
            modes = orthonormal(matrix.rows.comm, inverse[:, None] * settings.near_kernel)
            settings = replace(settings, near_kernel=modes)
        self.factor = Factor(scaled, settings)
        # Two steps of inverse iteration find a null vector if there is one.
        vector = RandomStream(0, range(1)).normal(matrix.rows.indices)
        for _ in range(2):
            vector = self.factor.solve(vector)
            growth = largest(matrix.rows.comm, np.nan_to_num(vector, nan=math.inf))
            if growth > 1e100:
                break
            vector /= growth
        if growth > _SINGULAR_CONDITION:
            raise SingularMatrix
        self.condition = growth

    def solve(self, loads: Array) -> Array:
        """Solve for right-hand sides of shape (owned, k).

        Returns:
            The solutions in the same shape, with zeros in the rows that take no part.
        """
        return self.scaling[:, None] * self.factor.solve(self.scaling[:, None] * loads)


def _equilibration(matrix: Sparse) -> Array:
    """The diagonal of D for all owned rows, including those with a zero on the diagonal."""
    csr, diagonal = abs(matrix.csr), np.abs(matrix.diagonal())
    pivotal = diagonal > 1e-13 * csr.sum(axis=1)
    scaling = np.divide(1.0, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=pivotal)
    if matrix.rows.comm.allreduce(int((~pivotal).sum())) == 0:
        return scaling
    # A constraint has no diagonal: size its row by the unknowns that it constrains.
    reach = (abs(matrix) @ scaling[:, None])[:, 0]
    reach = np.where(reach > 0, reach, np.sqrt(csr.sum(axis=1)))
    return np.divide(1.0, reach, out=scaling, where=~pivotal & (reach > 0))


def is_symmetric(matrix: Sparse) -> bool:
    """Return whether a square matrix is symmetric to round-off. Collective."""
    skew, comm = Sparse.sum([(1.0, matrix), (-1.0, matrix.T)]), matrix.rows.comm
    return largest(comm, skew.csr.data) <= 1e-14 * largest(comm, matrix.csr.data)
