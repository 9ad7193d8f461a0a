"""UFL forms and expressions as matrices and vectors. Everything here is collective."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from dolfinx.mesh import EntityMap
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.space import Space

type EntityMaps = Sequence[EntityMap] | None


def assemble_matrix(
    form: ufl.Form, rows: Space, columns: Space, entity_maps: EntityMaps = None
) -> Sparse:
    """The matrix of a bilinear form, with no boundary conditions."""
    mat = petsc.assemble_matrix(fem.form(form, entity_maps=entity_maps))
    mat.assemble()
    matrix = Sparse.from_petsc(mat, rows.layout, columns.layout)
    mat.destroy()
    return matrix


def assemble_vector(form: ufl.Form, space: Space, entity_maps: EntityMaps = None) -> Array:
    """The owned entries of a linear form, which may be empty."""
    if expand_derivatives(form).empty():
        return np.zeros(space.layout.owned)
    vector = fem.assemble_vector(fem.form(form, entity_maps=entity_maps))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: space.layout.owned].copy()


def nodal_values(source: Any, space: Space, name: str) -> Array:
    """The owned values of a number, a value, a `Function`, UFL, or a function of x."""
    owned = space.layout.owned
    is_ufl = isinstance(source, ufl.core.expr.Expr)
    if is_ufl and source.ufl_shape != space.shape:
        raise InputError(
            f"{name} has shape {source.ufl_shape}, but the field has shape {space.shape}."
        )
    if is_ufl and not ufl.domain.extract_domains(source):  # UFL has simplified it to numbers
        numbers = [source((), component=index) for index in np.ndindex(space.shape)]
        source, is_ufl = np.reshape(numbers, space.shape), False
    if isinstance(source, fem.Function) and source.function_space is space.V:
        values = source.x.array[:owned].copy()
    elif is_ufl:
        _require_on_mesh(source, space, name)
        function = fem.Function(space.V)
        points = space.V.element.interpolation_points
        function.interpolate(fem.Expression(source, points, comm=space.comm))
        values = function.x.array[:owned].copy()
    else:
        with failing_together(space.comm):
            values = _evaluate(source, space, name)
    if not space.comm.allreduce(np.isfinite(values).all(), op=MPI.LAND):
        raise InputError(f"{name} is NaN or infinite somewhere on the mesh. Give finite values.")
    return values


def _evaluate(source: Any, space: Space, name: str) -> Array:
    nodes = space.layout.owned // space.components
    given = source(space.points.T) if callable(source) else source
    try:
        given = np.asarray(given, dtype=float)
        if callable(source):
            return (
                np.broadcast_to(given, (*space.shape, nodes))
                .reshape(space.components, nodes)
                .T.ravel()
            )
        return np.tile(np.broadcast_to(given, space.shape).ravel(), nodes)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number, a value of shape {space.shape}, a Function, a UFL "
            f"expression, or a function that maps x of shape (3, n) to {(*space.shape, 'n')}."
        ) from None


def operator_matrix(
    operator: Callable[[Any], Any], space: Space, target: Space | None
) -> tuple[Sparse, Space]:
    """The matrix that interpolates a linear UFL expression of a function, and its target space."""
    expression = operator(ufl.TestFunction(space.V))
    if not isinstance(expression, ufl.core.expr.Expr):
        raise InputError(
            "The operator must return a UFL expression, as lambda u: ufl.grad(u) does."
        )
    try:
        linear = ufl.algorithms.check_arities.check_integrand_arity
        lowered = expand_derivatives(expression)
        linear(lowered, [ufl.TestFunction(space.V)])
        is_linear = bool(ufl.algorithms.extract_arguments(lowered))
    except ufl.algorithms.check_arities.ArityMismatch:
        is_linear = False
    if not is_linear:
        raise InputError(
            "The operator is not linear in the field, so its result is not Gaussian. "
            "Apply it to the field's samples instead."
        )
    if target is None:
        target = space.sibling(("DG", space.element.degree, expression.ufl_shape))
    if target.mesh is not space.mesh or target.shape != expression.ufl_shape:
        raise InputError(
            f"The space must be on the field's mesh and have shape {expression.ufl_shape}."
        )
    compiled = fem.Expression(expression, target.V.element.interpolation_points, comm=space.comm)
    cells = np.arange(space.cells.count, dtype=np.int32)
    width = space.V.element.space_dimension
    values = compiled.eval(space.mesh, cells)
    values = values.reshape(len(cells), target.element.dim, target.components, width)
    columns = space.global_rows(cells).reshape(len(cells), 1, 1, width)
    return target.averaging(values, columns, space.layout), target


def snapshot(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """The expression with copies of its Functions and Constants, safe from later changes."""
    copies = {function: function.copy() for function in extract_coefficients(expression)}
    for constant in extract_constants(expression):
        copies[constant] = fem.Constant(constant.ufl_domain(), np.array(constant.value))
    return ufl.replace(expression, copies)


def vertex_values(expression: ufl.core.expr.Expr, space: Space, name: str) -> Array:
    """An expression at the vertices of each owned cell, shape (cells, vertices, *its shape)."""
    _require_on_mesh(expression, space, name)
    compiled = fem.Expression(expression, space.cells.vertices, comm=space.comm)
    return compiled.eval(space.mesh, np.arange(space.cells.count, dtype=np.int32))


def _require_on_mesh(expression: ufl.core.expr.Expr, space: Space, name: str) -> None:
    if any(domain != space.mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise InputError(f"{name} lives on another mesh. Interpolate it onto the field's mesh.")
