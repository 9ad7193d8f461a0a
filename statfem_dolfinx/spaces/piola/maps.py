"""Between the unknowns of a cell and values at its points, for an element under a Piola map.

With the Jacobian J, a reference function v̂ becomes J v̂ / det J in H(div) and J⁻ᵀ v̂ in H(curl). The
basis of a cell is T times the mapped reference basis, where the dof transformation T makes the
cells around an edge or a face agree on its orientation. Nothing here communicates but `prepare`.
"""

from typing import Any, Literal

import basix
import numpy as np

from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.elements import Scalar, tabulated

_ENTRIES_AT_ONCE = 2**20
# A weight that is this much smaller than the largest in its cell is round-off.
_NEGLIGIBLE = 1e-14


def prepare(cells: Cells) -> None:
    """Let DOLFINx find each cell's orientation, which all else here reads. Collective."""
    cells.mesh.topology.create_entity_permutations()


def transformed(
    values: Array,
    element: Any,
    cells: Cells,
    which: Indices,
    by: Literal["T", "transpose", "inverse transpose"],
) -> Array:
    """Multiply the last axis of an array, shape (cells, ..., dofs), by each cell's T.

    T takes reference basis functions to the cell's, its transpose takes the cell's unknowns to
    reference ones, and its inverse transpose takes them back.
    """
    if element.dof_transformations_are_permutations:  # DOLFINx has put those into the dofmap
        return values
    orientations, result = cells.mesh.topology.get_cell_permutation_info()[which], values.copy()
    order = np.argsort(orientations, kind="stable")
    kinds, starts = np.unique(orientations[order], return_index=True)
    for orientation, alike in zip(kinds, np.split(order, starts[1:]), strict=False):
        T = np.eye(element.dim)
        element.T_apply(T.reshape(-1), element.dim, int(orientation))
        with np.errstate(invalid="ignore"):
            result[alike] = values[alike] @ (
                T.T if by == "T" else T if by == "transpose" else np.linalg.inv(T)
            )
    return result


def basis_at(element: Any, cells: Cells, points: Array) -> Array:
    """Return all owned cells' basis at reference points, shape (cells, points, gdim, dofs)."""
    which = np.arange(cells.count)
    reference = tabulated(element, 0, points)[0].transpose(0, 2, 1)
    mapped = _piola(element, cells, which, points) @ reference
    return _cleaned(transformed(mapped, element, cells, which, "T"))


def moments(
    element: Any, cells: Cells, which: Indices, values: Array, nodes: Scalar | None = None
) -> Array:
    """Interpolate vector fields into a Basix element, cell by cell.

    Args:
        element: The element.
        cells: The mesh.
        which: Owned cells, shape (cells,).
        values: The fields at the element's own points, shape (cells, points, gdim, fields). The
            first axis may have length one.
        nodes: A Lagrange element at whose nodes they are given instead. If it holds the reference
            basis, this undoes `basis_at` exactly, in curved cells too.

    Returns:
        The unknowns, shape (cells, dofs, fields).
    """
    points = element.points
    matrix = element.interpolation_matrix.reshape(element.dim, cells.tdim, len(points))
    if nodes is not None:
        matrix, points = matrix @ nodes.basis(points), nodes.points
    matrix = matrix.transpose(0, 2, 1).reshape(element.dim, -1)
    values = np.broadcast_to(values, (len(which), *values.shape[1:]))
    result = np.empty((len(which), element.dim, values.shape[-1]), values.dtype)
    width = _ENTRIES_AT_ONCE // int(np.prod(values.shape[1:])) + 1
    for start in range(0, len(which), width):
        batch = slice(start, start + width)
        with np.errstate(invalid="ignore"):
            pulled = _left_inverse(_piola(element, cells, which[batch], points)) @ values[batch]
            unknowns = (matrix @ pulled.reshape(len(pulled), matrix.shape[1], -1)).swapaxes(1, 2)
        unknowns = transformed(unknowns, element, cells, which[batch], "inverse transpose")
        result[batch] = unknowns.swapaxes(1, 2)
    return result


def embedding_weights(scalar: Scalar, carrier: Scalar, cells: Cells) -> Array:
    """Interpolate a scalar element's basis, as one entry of a vector, in all owned cells.

    This is collective.

    Returns:
        Shape (cells, dofs of the vector element, dofs of the scalar one).
    """
    prepare(cells)
    element = scalar.element.basix_element
    values = np.eye(cells.gdim)[scalar.entry, :, None] * carrier.basis(element.points)[:, None]
    return _cleaned(moments(element, cells, np.arange(cells.count), values[None]))


def _piola(element: Any, cells: Cells, which: Indices, points: Array) -> Array:
    """Return the matrices from reference values to values, shape (cells, points, gdim, tdim)."""
    table = tabulated(cells.shape_functions, 1, points[:1] if cells.is_affine else points)
    nodes = cells.x[cells.nodes[which], : cells.gdim]
    J = np.einsum("cng,tpn->cpgt", nodes - nodes[:, :1], table[1:, :, :, 0])
    if element.map_type == basix.MapType.covariantPiola:
        return _left_inverse(J).swapaxes(2, 3)
    if cells.gdim == cells.tdim:
        return J / np.linalg.det(J)[..., None, None]
    return J / np.sqrt(np.linalg.det(J.swapaxes(2, 3) @ J))[..., None, None]


def _left_inverse(matrices: Array) -> Array:
    if matrices.shape[-1] == matrices.shape[-2]:
        return np.linalg.inv(matrices)
    transposes = matrices.swapaxes(-1, -2)
    return np.linalg.solve(transposes @ matrices, transposes)


def _cleaned(weights: Array) -> Array:
    """Put zero for the round-off in each cell's weights, which would fill sparse matrices."""
    sizes = np.abs(weights)
    weights[sizes < _NEGLIGIBLE * sizes.max(tuple(range(1, sizes.ndim)), keepdims=True)] = 0.0
    return weights
