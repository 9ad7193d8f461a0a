"""Square roots of a positive semidefinite matrix K that is known only by columns and products.

Pivoted Cholesky gives K ≈ R Rᵀ with few columns in R (Harbrecht, Peters and Schneider, On the
low-rank approximation by the pivoted Cholesky decomposition). If K is not of low rank, then
K^(1/2) z ≈ p(K) z, where the polynomial p interpolates the square root at Chebyshev points.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.polynomial import Chebyshev

from statfem_dolfinx.linalg.layout import Array


def pivoted_cholesky(
    comm: MPI.Comm,
    diagonal: Array,
    column: Callable[[int, int], Array],
    preference: Array,
    tolerance: float,
    most: int,
) -> tuple[Array, float]:
    """Build R column by column, pivoting on the largest diagonal entry of K − R Rᵀ. Collective.

    Args:
        comm: The ranks.
        diagonal: The owned part of K's diagonal, shape (owned,).
        column: Given a rank and one of its local rows, returns the owned part of that column of K.
        preference: Weights near one that break ties between pivots, shape (owned,).
        tolerance: It stops when no diagonal entry of K − R Rᵀ is above this.
        most: The most columns.

    Returns:
        R as a block of shape (owned, at most `most`), and the largest diagonal entry of K − R Rᵀ.
    """
    left, columns = diagonal.copy(), np.empty((len(diagonal), most), order="F")
    for rank in range(most + 1):
        scores = np.append(left * preference, -1.0)
        row = int(scores.argmax())
        bids = np.array(comm.allgather((scores[row], left.max(initial=0.0))))
        if bids[:, 1].max() <= tolerance or rank == most:
            break
        owner = int(bids[:, 0].argmax())
        pivot, known = comm.bcast((left[row : row + 1], columns[row : row + 1, :rank]), root=owner)
        columns[:, rank] = (column(owner, row) - columns[:, :rank] @ known[0]) / np.sqrt(pivot)
        left -= columns[:, rank] ** 2
    return np.array(columns[:, :rank]), float(bids[:, 1].max())


def root_times(
    product: Callable[[Array], Array], norm: float, tolerance: float, block: Array
) -> Array:
    """Multiply a block by an approximate square root of K.

    Args:
        product: Multiplies a block by K.
        norm: An upper bound on the eigenvalues of K.
        tolerance: The 2-norm of p(K)² − K to aim for. The degree of p is at most 1,000.
        block: The vectors, shape (owned, k).

    Returns:
        p(K) times the block, in the same shape.
    """
    eigenvalues = norm * np.linspace(0, 1, 2000) ** 2
    for degree in np.unique(np.geomspace(1, 1000, 40).astype(int)):
        root = Chebyshev.interpolate(np.sqrt, degree, domain=[0, norm])
        if np.abs(root(eigenvalues) ** 2 - eigenvalues).max() <= tolerance:
            break
    previous, current = block, 2 / norm * product(block) - block
    result = root.coef[0] * previous + root.coef[1] * current
    for coefficient in root.coef[2:]:
        previous, current = current, 4 / norm * product(current) - 2 * current - previous
        result += coefficient * current
    return result
