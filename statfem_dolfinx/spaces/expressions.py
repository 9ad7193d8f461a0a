"""UFL expressions, numbers and Python functions as nodal values. Everything here is collective."""

from collections.abc import Collection
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.linalg.layout import Array, Indices, Layout, send
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.assembly import as_rows
from statfem_dolfinx.spaces.pointwise.evaluation import Pointwise
from statfem_dolfinx.spaces.space import Space

_ENTRIES_AT_ONCE = 2**20


def nodal_values(source: Any, space: Space, name: str) -> Array:
    """Interpolate what a user gave as a function, such as a mean or a trend.

    Args:
        source: A number, a value, a `Function`, a UFL expression, or a function of x.
        space: Where to interpolate it. The cells around a node are averaged.
        name: What messages call it.

    Returns:
        The owned rows, shape (rows,).
    """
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
    elif is_ufl:
        expression = Pointwise(source, space.cells, name)
        # Beside a jump, a cell with nodes of its own takes its own side's value.
        is_broken = all(scalar.element.discontinuous for scalar in space.scalars)
        column, singular = interpolated(expression, space, None, from_inside=is_broken)
        values = np.where(singular, np.nan, column.csr.toarray()[:, 0])
    else:
        with failing_together(space.comm):
            values = _evaluate(source, space, name)
    if not space.comm.allreduce(np.isfinite(values).all(), op=MPI.LAND):
        raise InputError(f"{name} is NaN or infinite somewhere on the mesh. Give finite values.")
    if space.parts == 1 and space.comm.allreduce(np.iscomplex(values).any(), op=MPI.LOR):
        raise InputError(f"{name} is complex, but the field is real. Give real values.")
    return as_rows(values, space)


def _evaluate(source: Any, space: Space, name: str) -> Array:
    """Return a number, a value or a function of x at the owned degrees of freedom."""
    count = space.dofs.owned
    if callable(source):
        space.require_point_values(f"Interpolating {name}")
    given = source(space.points[:: space.parts].T) if callable(source) else source
    try:
        given = np.asarray(given, dtype=complex if np.iscomplexobj(given) else float)
        given = given if callable(source) else np.broadcast_to(given, space.shape)[..., None]
        table = np.broadcast_to(given, (*space.shape, count)).reshape(len(space.scalars), count)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number, a value of shape {space.shape}, a Function, a UFL "
            f"expression, or a function that maps x of shape (3, n) to {(*space.shape, 'n')}."
        ) from None
    values = table[space.row_components[:: space.parts] // space.parts, np.arange(count)]
    return np.where(space.derivative_rows[:: space.parts], 0.0, values)


def interpolated(
    expression: Pointwise, target: Space, space: Space | None, *, from_inside: bool
) -> tuple[Sparse, np.ndarray]:
    """Evaluate an expression at the nodes of a space, and average the cells around each node.

    Args:
        expression: It is linear in a test function on `space`, or holds none if that is `None`.
        target: The space of the nodes.
        space: The test function's space.
        from_inside: As for `Pointwise.at`.

    Returns:
        The matrix from the degrees of freedom of `space`, or from a single column, to those of
        the target; and whether the expression is singular at each owned one of these.
    """
    target.require_point_values(f"Interpolating {expression.name}")
    target.cells.require_unmoved()
    columns = Layout.even(target.comm, 1) if space is None else space.dofs
    # A table for all cells would be dense, and many times the size of the matrix.
    entries = target.V.ufl_element().dim * (1 if space is None else space.V.ufl_element().dim)
    count = 1 + target.cells.count * entries // _ENTRIES_AT_ONCE
    batches = np.array_split(np.arange(target.cells.count), count)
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
    expression: Pointwise, target: Space, space: Space | None, cells: Indices, from_inside: bool
) -> tuple[Indices, Indices, Array, Indices]:
    """Return the rows, columns and values that some cells give, and their singular rows."""
    rows = target.cell_dofs(cells)
    j = np.zeros((len(cells), 1), rows.dtype) if space is None else space.cell_dofs(cells)
    points = {scalar.element: scalar.points[None] for scalar in target.scalars}
    tables = {key: expression.at(cells, x, from_inside=from_inside) for key, x in points.items()}
    if target.is_mixed:
        values = np.empty((*rows.shape, j.shape[1]), default_scalar_type)
        singular = np.empty(rows.shape, bool)
        for entry, (element, dofs) in enumerate(target.scalars):
            table = tables[element]
            values[:, dofs], singular[:, dofs] = table.values[:, :, entry], table.singular
    else:  # the table is in the order of a cell's unknowns
        (table,) = tables.values()
        values = table.values
        singular = np.repeat(table.singular, expression.size, axis=1)
    used = np.flatnonzero(values != 0)
    row, column = np.divmod(used, j.shape[1])
    j = j.take(row // rows.shape[1] * j.shape[1] + column)
    small = np.int32 if max(target.dofs.size, j.max(initial=0)) < 2**31 else np.int64
    return rows.take(row).astype(small), j.astype(small), values.take(used), rows[singular]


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
