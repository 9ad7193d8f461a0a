"""Square roots of a positive semidefinite matrix that is known only by columns and products."""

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
    """The leading columns of a root, and the largest diagonal entry that they leave. Collective.

    Args:
        comm: The ranks.
        diagonal: The owned part of the diagonal.
        column: Gives the owned part of the column of a rank's local row.
        preference: Weights near one, by which ties between pivots are broken.
        tolerance: The diagonal entry below which it stops.
        most: The most columns.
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
    """p(K) times a block, for a polynomial with |p(K)² − K| below the tolerance.

    Args:
        product: Multiplies a block by K.
        norm: A bound on the eigenvalues of K.
        tolerance: In the 2-norm.
        block: The columns.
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
