"""The lowest eigenpairs of K φ = λ M φ, from solves with K and products with M.

They are the dominant eigenpairs of K⁻¹M, with the eigenvalues μ = 1/λ. That matrix is symmetric in
M's inner product, which may be singular, as it is for constraints and massless rotations.
"""

from typing import NamedTuple

import numpy as np

from statfem_dolfinx.linalg.layout import Array, inner, summed
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.spectral.eigen import descending
from statfem_dolfinx.linalg.spectral.krylov import MatrixProduct, krylov_schur
from statfem_dolfinx.linalg.streams import RandomStream

_RESIDUAL, _ROUND_OFF = 1e-10, 1e-12
# A problem of at most this many rows is solved densely.
_FEW_ROWS = 200


class Modes(NamedTuple):
    """Eigenvalues of rising size, shape (n,), and their vectors of unit mass, shape (owned, n)."""

    eigenvalues: Array
    shapes: Array


def lowest_modes(solve: MatrixProduct, mass: Sparse, scaling: Array, count: int) -> Modes:
    """Find the eigenvalues of the least size, with every copy of a repeated one. Collective.

    Args:
        solve: Applies K⁻¹ to a block, with zeros in the rows that take no part.
        mass: M, which is symmetric and positive semidefinite.
        scaling: A diagonal that removes the units of K's unknowns, shape (owned,). It is zero in
            the rows that take no part.
        count: How many are wanted. Fewer come back if the problem has no more.
    """
    layout, sizes = mass.rows, scaling[:, None]
    if layout.size <= max(_FEW_ROWS, 4 * count):
        found = _ritz_pairs(solve, mass, sizes * layout.unit_columns(slice(None)))
        return Modes(found.eigenvalues[:count], found.shapes[:, :count])
    inverse = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    found = Modes(np.empty(0), np.empty((layout.owned, 0)))
    # One Krylov space can miss copies. So the search is repeated beside the known modes, until it
    # finds none that is lower than the last.
    for attempt in range(count + 1):

        def beside_known(block: Array, known: Array = found.shapes) -> Array:
            result = solve(mass @ (sizes * block))
            return inverse * (result - known @ inner(layout.comm, known, mass @ result))

        noise = RandomStream(1, range(attempt, attempt + 1)).normal(layout.indices)
        start, wanted = beside_known(noise)[:, 0], max(count - len(found.eigenvalues), 1)
        new, vectors = krylov_schur(
            beside_known, layout, start, wanted, _RESIDUAL, is_symmetric=False
        )
        last = abs(found.eigenvalues[count - 1]) if len(found.eigenvalues) >= count else np.inf
        if abs(new[0]) <= (1 + 100 * _RESIDUAL) / last:
            break
        found = _ritz_pairs(solve, mass, np.hstack([found.shapes, sizes * vectors]))
    return Modes(found.eigenvalues[:count], found.shapes[:, :count])


def _ritz_pairs(solve: MatrixProduct, mass: Sparse, basis: Array) -> Modes:
    """Return the best modes in the span of some vectors, which may be dependent or massless."""
    comm = mass.rows.comm
    weights = summed(comm, np.einsum("ij,ij->j", basis, mass @ basis))
    basis = basis[:, weights > 0] / np.sqrt(weights[weights > 0])
    squares, axes = descending(comm, inner(comm, basis, mass @ basis))
    alive = squares > _ROUND_OFF * squares.max(initial=0.0)
    loads = mass @ (basis @ (axes[:, alive] / np.sqrt(squares[alive])))
    images = solve(loads)
    inverses, axes = descending(comm, inner(comm, loads, images))
    order = np.argsort(-np.abs(inverses), kind="stable")
    order = order[np.abs(inverses[order]) > _ROUND_OFF * np.abs(inverses).max(initial=0.0)]
    # Unlike the basis, its images have the right values in the massless rows.
    return Modes(1 / inverses[order], images @ (axes[:, order] / inverses[order]))
