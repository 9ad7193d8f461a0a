"""UFL forms as matrices and vectors of real rows. Everything here is collective.

A complex entry a + ib of a matrix becomes the real block [[a, −b], [b, a]].
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, la
from dolfinx.fem import petsc
from dolfinx.mesh import EntityMap
from ufl.algorithms import extract_coefficients, extract_type
from ufl.algorithms.analysis import extract_constants

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.blocked import BlockedSpace
from statfem_dolfinx.spaces.space import Space, split

type EntityMaps = Sequence[EntityMap] | None

COMPLEX_BUILD = np.issubdtype(default_scalar_type, np.complexfloating)


def assemble_matrix(
    form: ufl.Form, rows: Space, columns: Space, entity_maps: EntityMaps = None
) -> Sparse:
    """Assemble a bilinear form, with no boundary conditions, between the rows of two spaces."""
    rows.cells.require_unmoved()
    mat = petsc.assemble_matrix(fem.form(form, entity_maps=entity_maps))
    mat.assemble()
    matrix = Sparse.from_petsc(mat, rows.main.dofs, columns.main.dofs)
    mat.destroy()
    matrix = as_real(matrix, rows.main.layout, columns.main.layout)
    if isinstance(rows, BlockedSpace) and rows.outer:
        matrix = rows.padding @ matrix
    if isinstance(columns, BlockedSpace) and columns.outer:
        matrix = matrix @ columns.padding.T
    return matrix


def mass_form(V: fem.FunctionSpace) -> ufl.Form:
    """Return the bilinear form of the L² inner product on a space."""
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx


def mass_matrix(space: Space) -> Sparse:
    """Return the consistent mass matrix, which is assembled once for each space."""
    if "mass" not in space.cache:
        space.cache["mass"] = assemble_matrix(mass_form(space.V), space, space)
    return space.cache["mass"]


def assemble_dofs(form: ufl.Form | fem.Form, space: Space, entity_maps: EntityMaps = None) -> Array:
    """Assemble a linear form, which may be compiled or empty, at the owned degrees of freedom."""
    space.cells.require_unmoved()
    if isinstance(form, ufl.Form) and form.empty():
        return np.zeros(space.dofs.owned)
    vector = fem.assemble_vector(fem.form(form, entity_maps=entity_maps))
    vector.scatter_reverse(la.InsertMode.add)
    owned = space.main.dofs.owned
    return np.concatenate([vector.array[:owned], np.zeros(space.dofs.owned - owned)])


def assemble_vector(form: ufl.Form, space: Space, entity_maps: EntityMaps = None) -> Array:
    """Assemble a linear form at the owned rows of a space."""
    return as_rows(assemble_dofs(form, space, entity_maps), space)


def as_rows(values: Array, space: Space) -> Array:
    """Return values at the owned degrees of freedom as rows. A real space refuses complex ones."""
    if space.parts == 1:
        _require_real(space.comm, values)
    return split(values, space.parts)


def as_real(matrix: Sparse, rows: Layout, columns: Layout) -> Sparse:
    """Return a matrix as one between real rows. A layout of twice its size holds complex ones."""
    row_parts, column_parts = rows.size // matrix.rows.size, columns.size // matrix.columns.size
    if row_parts == 1:
        _require_real(rows.comm, matrix.csr.data)
    if row_parts == column_parts == 1:
        return Sparse(matrix.csr.real.copy() if COMPLEX_BUILD else matrix.csr, rows, columns)
    entries = matrix.csr.tocoo()
    i = (entries.row[:, None, None] + matrix.rows.start) * row_parts + np.arange(row_parts)[:, None]
    j = entries.col[:, None, None] * column_parts + np.arange(column_parts)
    real, imaginary = entries.data.real, entries.data.imag
    blocks = np.array([[real, -imaginary], [imaginary, real]])[:row_parts, :column_parts]
    return Sparse.from_broadcast(i, j, blocks.transpose(2, 0, 1), rows, columns)


def _require_real(comm: MPI.Comm, values: Array) -> None:
    if COMPLEX_BUILD and comm.allreduce(bool((np.abs(values.imag) > 0).any()), op=MPI.LOR):
        raise InputError(
            "A complex number turned up in a real field, perhaps as the root or logarithm of a "
            "negative one. If it is meant, write it with 1j."
        )


def is_complex(comm: MPI.Comm, *things: Any) -> bool:
    """Return whether any of these arrays, forms or expressions holds a number that is not real."""
    if not COMPLEX_BUILD:
        return False
    arrays = []
    for thing in things:
        if isinstance(thing, ufl.Form | ufl.core.expr.Expr):
            arrays += [complex(x) for x in extract_type(thing, ufl.constantvalue.ComplexValue)]
            arrays += [function.x.array for function in extract_coefficients(thing)]
            arrays += [constant.value for constant in extract_constants(thing)]
        else:
            arrays.append(thing)
    return comm.allreduce(any(np.iscomplex(array).any() for array in arrays), op=MPI.LOR)
