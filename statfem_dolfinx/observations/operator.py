"""Probes: ways of reading an expression at points, over regions or at nodes, as matrices.

The rows of a matrix run over the sensors, then over the entries of each one's value. They are
first built on degrees of freedom, where they may be complex, and `real_rows` gives the real matrix
that the statistics need. Everything here is collective.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import ufl

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.assembly import as_real
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.expressions import interpolated
from statfem_dolfinx.spaces.integration.region import Region
from statfem_dolfinx.spaces.placement import Placement
from statfem_dolfinx.spaces.pointwise.evaluation import Pointwise
from statfem_dolfinx.spaces.space import Space


class Probe(Protocol):
    """A linear way of reading numbers from an expression."""

    def read(self, expression: Pointwise, space: Space | None) -> Sparse:
        """Return the real matrix of the readings of an expression, which may hold NaN.

        Args:
            expression: It is linear in a test function on `space`, and the matrix then acts on
                that space's rows.
            space: `None` for an expression with no test function, whose readings are then the
                matrix's single column.
        """


class AtPoints:
    """Reads an expression at the points themselves.

    Args:
        placement: Where the points are.
        parts: 2 if the readings are complex, else 1.
        weights: If given, each point reads one sum of the entries, shape (points, entries).

    Attributes:
        singular: Whether a limit has been taken at each point that this rank holds.
    """

    def __init__(self, placement: Placement, parts: int, weights: Array | None = None):
        self._placement, self._parts, self._weights = placement, parts, weights
        self.singular = np.zeros(len(placement.held), bool)

    def read(self, expression: Pointwise, space: Space | None) -> Sparse:
        """Return the matrix that `Probe.read` describes."""
        placement, comm = self._placement, expression.cells.comm
        table = expression.at(placement.cells, placement.reference[:, None], from_inside=True)
        values = table.values[:, 0]
        self.singular |= table.singular[:, 0]
        if self._weights is not None:
            values = self._weights[placement.held, None] @ values
        width = values.shape[1]
        i = placement.held[:, None, None] * width + np.arange(width)[:, None]
        j = np.zeros(1, int) if space is None else space.cell_dofs(placement.cells)[:, None]
        columns = Layout.even(comm, 1) if space is None else space.dofs
        rows = Layout.even(comm, placement.count * width)
        return real_rows(Sparse.from_broadcast(i, j, values, rows, columns), space, self._parts)


class OverRegions:
    """Reads an expression's integral, or its `average`, over each of some UFL measures.

    The arguments `parts` and `weights` are as for `AtPoints`.
    """

    def __init__(
        self,
        measures: Sequence[ufl.Measure],
        cells: Cells,
        parts: int,
        weights: Array | None = None,
        *,
        average: bool,
    ):
        self._regions = [Region(measure, cells) for measure in measures]
        self._parts, self._weights, self._average = parts, weights, average

    def read(self, expression: Pointwise, space: Space | None) -> Sparse:
        """Return the matrix that `Probe.read` describes."""
        comm, integrand = expression.cells.comm, expression.expression
        columns = Layout.even(comm, 1) if space is None else space.dofs
        blocks = []
        for region in self._regions:
            if space is None:
                block = region.integrals(integrand)[:, None][:, columns.mine]
            else:
                block = region.rows(integrand, space)
            blocks.append(block / region.size if self._average else block)
        block = np.concatenate(blocks)
        matrix = Sparse.from_block(block.T, columns, Layout.even(comm, len(block))).T
        return real_rows(contracted(matrix, self._weights), space, self._parts)


class AtNodes:
    """Reads an expression at the nodes of a space, each from inside the cells around it.

    Attributes:
        singular: Whether a limit has been taken in each owned row of the space.
    """

    def __init__(self, target: Space):
        self._target = target
        self.singular = np.zeros(target.layout.owned, bool)

    def read(self, expression: Pointwise, space: Space | None) -> Sparse:
        """Return the matrix that `Probe.read` describes."""
        target = self._target
        matrix, singular = interpolated(expression, target, space, from_inside=True)
        self.singular |= np.repeat(singular, target.parts)
        return as_real(matrix, target.layout, matrix.columns if space is None else space.layout)


def is_finite(matrix: Sparse) -> bool:
    """Return whether all entries of a matrix are finite."""
    return not matrix.rows.comm.allreduce(int(not np.isfinite(matrix.csr.data).all()))


def checked_finite(matrix: Sparse) -> Sparse:
    """Return what a probe has read of a quantity or of its derivative, unless it is not finite."""
    if not is_finite(matrix):
        raise InputError(
            "The quantity or its derivative is NaN or infinite where it is read. Look for a "
            "division by zero, a logarithm or root of a negative number, or a root of zero."
        )
    return matrix


def values_at(space: Space, placement: Placement) -> Sparse:
    """Return the matrix from a function's degrees of freedom to its own values at points."""
    width, dofs = len(space.scalars), space.cell_dofs(placement.cells)
    rows = Layout.even(space.comm, placement.count * width)
    if any(scalar.is_mapped or scalar.is_mirror for scalar in space.scalars):  # entries share dofs
        basis = Pointwise(ufl.TestFunction(space.V), space.cells)
        table = basis.at(placement.cells, placement.reference[:, None], from_inside=False).values
        each = placement.held[:, None, None] * width + np.arange(width)[:, None]
        return Sparse.from_broadcast(each, dofs[:, None], table[:, 0].real, rows, space.dofs)
    weights, entries = np.empty(dofs.shape), np.empty(dofs.shape[1], dtype=int)
    for entry, scalar in enumerate(space.scalars):
        weights[:, scalar.dofs], entries[scalar.dofs] = scalar.basis(placement.reference), entry
    i = placement.held[:, None] * width + entries
    return Sparse.from_broadcast(i, dofs, weights, rows, space.dofs)


def contracted(matrix: Sparse, weights: Array | None) -> Sparse:
    """Sum each sensor's rows with weights of shape (sensors, entries), if there are any."""
    if weights is None:
        return matrix
    rows = Layout.even(matrix.rows.comm, len(weights))
    own = rows.indices[:, None]
    j = own * weights.shape[1] + np.arange(weights.shape[1])
    return Sparse.from_broadcast(own, j, weights[rows.mine], rows, matrix.rows) @ matrix


def real_rows(matrix: Sparse, space: Space | None, parts: int) -> Sparse:
    """Return a matrix on a space's degrees of freedom as one on its rows.

    The result has `parts` rows for each row of the matrix. With no space the columns stay.
    """
    rows = matrix.rows if parts == 1 else Layout(matrix.rows.comm, 2 * matrix.rows.owned)
    return as_real(matrix, rows, matrix.columns if space is None else space.layout)
