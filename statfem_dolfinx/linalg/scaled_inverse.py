"""A PDE's matrix, scaled, checked and factorised."""

import math
from dataclasses import replace

import numpy as np

from statfem_dolfinx.linalg.eigen import orthonormal
from statfem_dolfinx.linalg.factor import Factor
from statfem_dolfinx.linalg.layout import Array, largest
from statfem_dolfinx.linalg.solver import Settings, SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream

# Round-off leaves a singular matrix with a huge condition number, seldom an infinite one.
_SINGULAR_CONDITION = 1e13


class ScaledInverse:
    """The inverse of a matrix on its free rows, as D Â⁻¹ D with Â of unit diagonal. Collective.

    Args:
        matrix: Any square matrix.
        free: One for each owned row that takes part, and zero for the others.
        settings: How to solve. Its structure is found here, and its near kernel scaled.

    Attributes:
        scaling: The diagonal of D, which is zero in the rows that take no part.
        factor: That of Â.
        condition: Roughly, the condition number of Â.

    Raises:
        SingularMatrix: If it is singular to working precision.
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
        """The solutions for a block of loads, zero in the rows that take no part."""
        return self.scaling[:, None] * self.factor.solve(self.scaling[:, None] * loads)


def _equilibration(matrix: Sparse) -> Array:
    """Row and column factors that remove the units of each unknown."""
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
    """Whether it is, to round-off. Collective."""
    skew, comm = Sparse.sum([(1.0, matrix), (-1.0, matrix.T)]), matrix.rows.comm
    return largest(comm, skew.csr.data) <= 1e-14 * largest(comm, matrix.csr.data)
