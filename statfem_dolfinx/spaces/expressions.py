"""UFL expressions, numbers and Python functions as nodal values. Everything here is collective."""

from collections.abc import Collection, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.linalg.layout import Array, Indices, Layout, send
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.assembly import as_rows
from statfem_dolfinx.spaces.piola.maps import moments, prepare
from statfem_dolfinx.spaces.pointwise.evaluation import Pointwise, Tabulation
from statfem_dolfinx.spaces.pointwise.position import OfPosition
from statfem_dolfinx.spaces.space import Space

_ENTRIES_AT_ONCE = 2**20
# A tensor that differs from its transpose by less than this share is symmetric but for round-off.
_ASYMMETRY = 1e-8


def nodal_values(source: Any, space: Space, name: str) -> Array:
    """Interpolate what a user gave as a function, such as a mean or a trend.

    Args:
        source: A number, a value, a `Function`, a UFL expression, or a function of x.
        space: Where to interpolate it. The cells around a node are averaged.
        name: What messages call it.

    Returns:
        The owned rows, shape (rows,).
    """
    if space.main is not space:  # the outer blocks get zeros
        return space.padded(nodal_values(source, space.main, name))
    is_ufl = isinstance(source, ufl.core.expr.Expr)
    if is_ufl and source.ufl_shape != space.shape:
        raise InputError(
            f"{name} has shape {source.ufl_shape}, but the field has shape {space.shape}."
        )
    if is_ufl and not ufl.domain.extract_domains(source):  # UFL has simplified it to numbers
        numbers = [source((), component=index) for index in np.ndindex(space.shape)]
        source, is_ufl = np.reshape(numbers, space.shape), False
    if isinstance(source, fem.Function) and source.function_space is space.V:
        values = source.x.array[: space.dofs.owned]
    elif is_ufl or space.is_mapped or any(scalar.is_mirror for scalar in space.scalars):
        expression = (
            Pointwise(source, space.cells, name)
            if is_ufl
            else OfPosition(source, space.shape, space.cells, name)
        )
        # Beside a jump, a cell with nodes of its own takes its own side's value.
        is_broken = all(x.element.discontinuous or x.is_mapped for x in space.scalars)
        column, singular = interpolated(expression, space, None, from_inside=is_broken)
        values = np.where(singular, np.nan, column.csr.toarray()[:, 0])
    else:
        with failing_together(space.comm):
            values = _at_own_nodes(source, space, name)
    if not space.comm.allreduce(np.isfinite(values).all(), op=MPI.LAND):
        raise InputError(f"{name} is NaN or infinite somewhere on the mesh. Give finite values.")
    if space.parts == 1 and space.comm.allreduce(np.iscomplex(values).any(), op=MPI.LOR):
        raise InputError(f"{name} is complex, but the field is real. Give real values.")
    return as_rows(values, space)


def _at_own_nodes(source: Any, space: Space, name: str) -> Array:
    """Return a number, a value or a function of x at the owned degrees of freedom."""
    function, cells = OfPosition(source, space.shape, space.cells, name), space.cells
    count, entries = space.dofs.owned, space.row_components[:: space.parts] // space.parts
    if not callable(source):
        values = function.values(np.zeros((1, 3)))[0, entries]
        return np.where(space.derivative_rows[:: space.parts], 0.0, values)
    space.require_point_values(f"Interpolating {name}")
    points = space.points[:: space.parts]
    broken = [x.dofs for x in space.scalars if x.element.discontinuous and x.degree > 0]
    if not broken:
        return function.values(points)[np.arange(count), entries]
    centres, dofs = points.copy(), space.cell_dofs(slice(cells.count))[:, np.concatenate(broken)]
    centres[dofs - space.dofs.start] = cells.balls[0][:, None]
    return function.limits(points, centres)[np.arange(count), entries]


def interpolated(
    expression: Pointwise | OfPosition, target: Space, space: Space | None, *, from_inside: bool
) -> tuple[Sparse, np.ndarray]:
    """Evaluate an expression at the nodes of a space, and average the cells around each node.

    Args:
        expression: It is linear in a test function on `space`, or holds none if that is `None`.
        target: The space of the nodes. If its unknowns are moments, those are taken.
        space: The test function's space.
        from_inside: As for `Pointwise.at`.

    Returns:
        The matrix from the degrees of freedom of `space`, or from a single column, to those of
        the target; and whether the expression is singular at each owned one of these.
    """
    if any(scalar.is_derivative.any() for scalar in target.scalars):
        target.require_point_values(f"Interpolating {expression.name}")
    if target.is_mapped:
        prepare(target.cells)
    target.cells.require_unmoved()
    columns = Layout.even(target.comm, 1) if space is None else space.dofs
    # A table for all cells would be dense, and many times the size of the matrix.
    entries = target.V.ufl_element().dim * (1 if space is None else space.V.ufl_element().dim)
    count = 1 + target.cells.count * entries // _ENTRIES_AT_ONCE
    batches = np.array_split(np.arange(target.cells.count), count)
    with failing_together(target.comm):
        parts = [_cell_entries(expression, target, space, x, from_inside) for x in batches]
    i, j, values, singular = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    del parts
    every = target.cell_dofs(slice(target.cells.count)).ravel()

    def owned(rows: Indices) -> Indices:
        if target.comm.size > 1:
            (rows,) = send(target.comm, target.dofs.owner(rows), rows)
        return np.bincount(rows - target.dofs.start, minlength=target.dofs.owned)

    matrix, sharing = Sparse.from_entries(i, j, values, target.dofs, columns), owned(every)
    if target.comm.allreduce(int((sharing > 1).any())):
        matrix = matrix.scaled(left=1 / np.maximum(sharing, 1))
    return matrix, owned(singular) > 0


def _cell_entries(
    expression: Pointwise | OfPosition,
    target: Space,
    space: Space | None,
    cells: Indices,
    from_inside: bool,
) -> tuple[Indices, Indices, Array, Indices]:
    """Return the rows, columns and values that some cells give, and their singular rows."""
    rows = target.cell_dofs(cells)
    j = np.zeros((len(cells), 1), rows.dtype) if space is None else space.cell_dofs(cells)
    points = {
        x.element: x.element.basix_element.points if x.is_mapped else x.points
        for x in target.scalars
    }
    tables = {k: expression.at(cells, x[None], from_inside=from_inside) for k, x in points.items()}
    if target.is_mixed or target.is_mapped or target.V.ufl_element().is_symmetric:
        values, singular = _by_entry(tables, target, cells, expression.name)
    else:  # the table is in the order of a cell's unknowns
        (table,) = tables.values()
        values = table.values
        singular = np.repeat(table.singular, expression.size, axis=1)
    used = np.flatnonzero(values != 0)
    row, column = np.divmod(used, j.shape[1])
    j = j.take(row // rows.shape[1] * j.shape[1] + column)
    small = np.int32 if max(target.dofs.size, j.max(initial=0)) < 2**31 else np.int64
    return rows.take(row).astype(small), j.astype(small), values.take(used), rows[singular]


def _by_entry(
    tables: Mapping[Any, Tabulation], target: Space, cells: Indices, name: str
) -> tuple[Array, np.ndarray]:
    """Turn a table for each element into the cells' unknowns, and say which are singular."""
    shape, arrays = (len(cells), target.V.ufl_element().dim), [x.values for x in tables.values()]
    values = np.empty((*shape, arrays[0].shape[-1]), np.result_type(*arrays))
    singular = np.empty(shape, bool)
    for entry, scalar in enumerate(target.scalars):
        table, dofs = tables[scalar.element], scalar.dofs
        if scalar.is_mirror:
            size = np.abs(table.values).max(initial=0.0)
            if (np.abs(values[:, dofs] - table.values[:, :, entry]) > _ASYMMETRY * size).any():
                raise InputError(
                    f"{name} is not symmetric, but its space holds symmetric tensors. Take its "
                    "symmetric part, or use a space without symmetry."
                )
        elif not scalar.is_mapped:
            values[:, dofs], singular[:, dofs] = table.values[:, :, entry], table.singular
        elif scalar.entry == 0:
            vectors = table.values[:, :, entry : entry + target.cells.gdim]
            values[:, dofs] = moments(scalar.element.basix_element, target.cells, cells, vectors)
            singular[:, dofs] = table.singular.any(axis=1, keepdims=True)
    return values, singular


def snapshot(expression: ufl.core.expr.Expr, kept: Collection[Any] = ()) -> ufl.core.expr.Expr:
    """Return the expression with copies of its Functions and Constants, safe from later changes.

    Those in `kept` are not copied.
    """
    copies = {}
    for x in (*extract_coefficients(expression), *extract_constants(expression)):
        if isinstance(x, fem.Function) and x not in kept:
            copies[x] = x.copy()
        elif isinstance(x, fem.Constant) and x not in kept:
            copies[x] = fem.Constant(x.ufl_domain(), np.array(x.value))
    return ufl.replace(expression, copies)
