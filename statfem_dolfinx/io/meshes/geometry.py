"""The size and soundness of cells, from the Jacobian J of their map from the reference cell.

The map is x(ξ) = Σᵢ Nᵢ(ξ) xᵢ, with Lagrange functions Nᵢ and nodes xᵢ. A cell's length, area or
volume is the integral of √det(JᵀJ) over the reference cell.
"""

from collections.abc import Iterator

import basix
import numpy as np
from scipy.spatial.distance import pdist

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.meshes.elements import Elements
from statfem_dolfinx.linalg.layout import Array

# A cell is flat if its measure is below this part of the product of its sides.
FLAT = 1e-13


def batches(count: int, size: int = 20_000) -> Iterator[slice]:
    """Yield slices that cover so many rows, to keep arrays of intermediate results small."""
    return (slice(start, start + size) for start in range(0, count, size))


def lagrange_element(cells: Elements) -> basix.finite_element.FiniteElement:
    """Return the element whose functions are the Nᵢ of these cells."""
    cell, variant = basix.CellType[cells.shape], basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, cell, cells.degree, variant)


def basis(cells: Elements, at: Array, order: int = 0) -> Array:
    """Return the Nᵢ and their derivatives up to an order, of shape (derivative, point, node)."""
    return lagrange_element(cells).tabulate(order, at)[..., 0]


def total_measure(cells: Elements, points: Array) -> float:
    """Return the total length, area or volume of the cells."""
    degree = cells.dim * (cells.degree - cells.is_simplex)
    samples, weights = basix.make_quadrature(basix.CellType[cells.shape], degree)
    gradients, total = basis(cells, samples, 1)[1:], 0.0
    for rows in batches(len(cells.nodes), 5_000):
        nodes = points[cells.nodes[rows]]
        spanned = _spanned(_tangents(gradients, nodes - nodes[:, :1]))
        total += (weights @ np.linalg.norm(spanned, axis=-1)).sum()
    return total


def is_unsound(cells: Elements, points: Array) -> np.ndarray:
    """Return whether each cell is flat or folded over, so that assembly gives NaN or nonsense."""
    is_affine = cells.is_simplex and cells.degree == 1
    samples = basix.make_quadrature(basix.CellType[cells.shape], 0 if is_affine else 2)[0]
    gradients, found = basis(cells, samples, 1)[1:], np.zeros(len(cells.nodes), dtype=bool)
    for rows in batches(len(cells.nodes)):
        relative = points[cells.nodes[rows]] - points[cells.nodes[rows, :1]]
        relative /= np.abs(relative).max(axis=(1, 2), keepdims=True) + np.finfo(float).tiny
        tangents = _tangents(gradients, relative)
        spanned, sides = _spanned(tangents), np.linalg.norm(tangents, axis=-1).prod(axis=-1)
        is_flat = np.linalg.norm(spanned, axis=-1) <= FLAT * sides
        is_folded = (spanned * spanned.mean(axis=0)).sum(axis=-1) <= 0
        found[rows] = (is_flat | is_folded).any(axis=0)
    return found


def refuse_unsound(source: str, cells: Elements, points: Array, is_bad: np.ndarray) -> None:
    """Raise an error that says where the first of the marked cells is, if any is marked."""
    if is_bad.any():
        corners, mend = points[cells.corners[is_bad.argmax()]], "Repair it there, or mesh it again."
        if pdist(corners).min() <= FLAT * np.abs(corners).max():
            mend = "Two of its corners lie at one place. Pass merge_nodes=True, or mesh it again."
        raise InputError(
            f"{source} has {is_bad.sum()} cell(s) that are flat or folded over, the first near "
            f"{place(corners)}. {mend}"
        )


def place(corners: Array) -> str:
    """Return the middle of some points, as text for a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in corners.mean(axis=0)) + ")"


def _tangents(gradients: Array, nodes: Array) -> Array:
    """Return the columns of J, of shape (sample, cell, column, 3)."""
    tangents = gradients.transpose(1, 0, 2)[:, None] @ nodes
    return np.pad(tangents, ((0, 0),) * 3 + ((0, 3 - nodes.shape[2]),))


def _spanned(tangents: Array) -> Array:
    """Return a line's tangent, a surface's normal or a solid's det J, along the last axis."""
    if tangents.shape[2] == 1:
        return tangents[:, :, 0]
    normals = np.cross(tangents[:, :, 0], tangents[:, :, 1])
    if tangents.shape[2] == 2:
        return normals
    return (normals * tangents[:, :, 2]).sum(axis=-1, keepdims=True)
