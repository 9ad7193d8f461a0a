"""Observation operators: the matrices from a function to what sensors read. All collective.

Their rows run over the sensors, then over the entries of each one's value. They act on degrees of
freedom and may be complex; `real_rows` gives the real matrix that the statistics need.
"""

from collections.abc import Sequence

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.assembly import as_real, assemble_dofs
from statfem_dolfinx.spaces.elements import Scalar
from statfem_dolfinx.spaces.expressions import tabulate
from statfem_dolfinx.spaces.placement import Placement
from statfem_dolfinx.spaces.quantity import Derivative
from statfem_dolfinx.spaces.space import Space

_HIGHEST_DEGREE = 4


def values_at(space: Space, placement: Placement) -> Sparse:
    """A function's own values at points."""
    width, dofs = len(space.scalars), space.cell_dofs(placement.cells)
    weights, entries = np.empty(dofs.shape), np.empty(dofs.shape[1], dtype=int)
    for entry, scalar in enumerate(space.scalars):
        weights[:, scalar.dofs], entries[scalar.dofs] = scalar.basis(placement.reference), entry
    rows = Layout.even(space.comm, placement.count * width)
    i = placement.held[:, None] * width + entries
    return Sparse.from_broadcast(i, dofs, weights, rows, space.dofs)


def derivative_at(derivative: Derivative, placement: Placement) -> Sparse:
    """A derivative at points.

    FFCx evaluates only at reference points that are fixed when it compiles. So the expression is
    interpolated within the cell, which is exact for polynomials up to degree 4.
    """
    space, expression = derivative.space, derivative.expression
    degree = ufl.algorithms.estimate_total_polynomial_degree(expression)
    degree = min(degree + 2 * (not space.cells.is_affine), _HIGHEST_DEGREE)
    stencil = Scalar(basix.ufl.element("DG", space.cells.type, degree), np.empty(0, int))
    cells, which = np.unique(placement.cells, return_inverse=True)
    table = tabulate(expression, space, cells, stencil.points, "The quantity")
    weights = np.einsum("pq,pqed->ped", stencil.basis(placement.reference), table[which])
    width = weights.shape[1]
    i = placement.held[:, None, None] * width + np.arange(width)[:, None]
    rows = Layout.even(space.comm, placement.count * width)
    return Sparse.from_broadcast(
        i, space.cell_dofs(placement.cells)[:, None], weights, rows, space.dofs
    )


def derivative_over(
    derivative: Derivative, regions: Sequence[ufl.Measure], *, average: bool
) -> Sparse:
    """A derivative's integral, or its average, over each region."""
    space, expression = derivative.space, derivative.expression
    rows = []
    for region in regions:
        size = measure_of(region, space) if average else 1.0
        for index in np.ndindex(expression.ufl_shape):
            entry = expression[index] if index else expression
            # A form must conjugate its test function, so conjugate all of it, and back.
            row = (
                assemble_dofs(ufl.conj(entry) * region, space).conj()
                if entry != 0
                else np.zeros(space.dofs.owned)
            )
            rows.append(row / size)
    return Sparse.from_block(np.transpose(rows), space.dofs, Layout.even(space.comm, len(rows))).T


def integrals(expression: ufl.core.expr.Expr, region: ufl.Measure, space: Space) -> Array:
    """The integral of each entry of an expression."""
    entries = [expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)]
    own = [fem.assemble_scalar(fem.form(x * region)) if x != 0 else 0.0 for x in entries]
    return space.comm.allreduce(np.array(own))


def measure_of(region: ufl.Measure, space: Space) -> float:
    """A region's length, area or volume."""
    size = float(integrals(fem.Constant(space.mesh, default_scalar_type(1)), region, space)[0].real)
    if size == 0:
        raise InputError(f"The region {region} is empty. Check its tag and its subdomain_data.")
    return size


def contracted(matrix: Sparse, weights: Array) -> Sparse:
    """One row for each sensor: its rows times `weights`, shape (sensors, entries)."""
    rows = Layout.even(matrix.rows.comm, len(weights))
    own = rows.indices[:, None]
    j = own * weights.shape[1] + np.arange(weights.shape[1])
    return Sparse.from_broadcast(own, j, weights[rows.mine], rows, matrix.rows) @ matrix


def real_rows(matrix: Sparse, space: Space, parts: int) -> Sparse:
    """An operator on the space's rows, with `parts` rows for each of its own."""
    rows = matrix.rows if parts == 1 else Layout(space.comm, 2 * matrix.rows.owned)
    return as_real(matrix, rows, space.layout)
