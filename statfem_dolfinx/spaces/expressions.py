"""UFL expressions, numbers and Python functions as arrays. Everything here is collective."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.assembly import as_real, as_rows
from statfem_dolfinx.spaces.space import Space, averaged


def nodal_values(source: Any, space: Space, name: str) -> Array:
    """The owned rows of a number, a value, a `Function`, UFL, or a function of x."""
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
        matrix = _interpolation(source, space, None, name)
        values = matrix.csr.toarray()[:, 0]
    else:
        with failing_together(space.comm):
            values = _evaluate(source, space, name)
    if not space.comm.allreduce(np.isfinite(values).all(), op=MPI.LAND):
        raise InputError(f"{name} is NaN or infinite somewhere on the mesh. Give finite values.")
    if space.parts == 1 and space.comm.allreduce(np.iscomplex(values).any(), op=MPI.LOR):
        raise InputError(f"{name} is complex, but the field is real. Give real values.")
    return as_rows(values, space)


def _evaluate(source: Any, space: Space, name: str) -> Array:
    count = space.dofs.owned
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
    return table[space.row_components[:: space.parts] // space.parts, np.arange(count)]


def interpolation_matrix(expression: ufl.core.expr.Expr, target: Space, space: Space) -> Sparse:
    """The matrix that interpolates an expression which is linear in a test function on `space`."""
    matrix = _interpolation(expression, target, space, "The quantity")
    return as_real(matrix, target.layout, space.layout)


def _interpolation(
    expression: ufl.core.expr.Expr, target: Space, space: Space | None, name: str
) -> Sparse:
    """Averaged over the cells around each node. With no space, a single column."""
    cells = np.arange(target.cells.count)
    columns = Layout.even(target.comm, 1) if space is None else space.dofs
    j = np.zeros((len(cells), 1), int) if space is None else space.cell_dofs(cells)
    rows, tables, terms = target.cell_dofs(cells), {}, []
    for entry, scalar in enumerate(target.scalars):
        if scalar.element not in tables:
            tables[scalar.element] = tabulate(expression, target, cells, scalar.points, name)
        values = tables[scalar.element][:, :, entry]
        terms.append((1.0, averaged(rows[:, scalar.dofs], values, j, target.dofs, columns)))
    return Sparse.sum(terms)


def tabulate(
    expression: ufl.core.expr.Expr, space: Space, cells: Indices, points: Array, name: str
) -> Array:
    """An expression at reference points of cells of the space's mesh.

    Returns:
        Shape (cells, points, entries, dofs of its test function in a cell, or 1).
    """
    if any(domain != space.mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise InputError(f"{name} lives on another mesh. Interpolate it onto the field's mesh.")
    compiled = fem.Expression(expression, points, comm=space.comm)
    width = [x.ufl_element().dim for x in extract_arguments(expression)] or [1]
    values = compiled.eval(space.mesh, cells.astype(np.int32))
    return values.reshape(len(cells), len(points), int(np.prod(expression.ufl_shape)), *width)


def vertex_values(expression: ufl.core.expr.Expr, space: Space, name: str) -> Array:
    """A real expression at the vertices of the owned cells, one vertex a row; NaN if complex."""
    values = tabulate(expression, space, np.arange(space.cells.count), space.cells.vertices, name)
    return np.where(np.iscomplex(values), np.nan, values.real).reshape(-1, *expression.ufl_shape)


def snapshot(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """The expression with copies of its Functions and Constants, safe from later changes."""
    copies = {function: function.copy() for function in extract_coefficients(expression)}
    for constant in extract_constants(expression):
        copies[constant] = fem.Constant(constant.ufl_domain(), np.array(constant.value))
    return ufl.replace(expression, copies)
