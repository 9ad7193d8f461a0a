"""The leading eigenpairs K v = λ v of a positive semidefinite matrix known only by its products.

Each method builds an orthonormal basis V, and takes the eigenpairs of Vᵀ K V (Rayleigh-Ritz). The
basis comes from SLEPc (Stewart, A Krylov-Schur algorithm for large eigenproblems), or grows by
blocks of residuals K v − λ v (Crouzeix, Philippe and Sadkane, The Davidson method).
"""

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.linalg.layout import Array, Layout, inner, summed
from statfem_dolfinx.linalg.messages import bcast
from statfem_dolfinx.linalg.spectral.krylov import MatrixProduct, has_slepc, krylov_schur
from statfem_dolfinx.linalg.streams import Keys, RandomStream

# Relative to the trace: the residual that counts as converged, and round-off in an eigenvalue.
_RESIDUAL, _ROUND_OFF = 1e-12, 1e-14
# Eigenvalues this close, relative to their size, count as one repeated eigenvalue.
_TIE = 1e-8
# A matrix of at most this many rows is formed and solved densely.
_FEW_ROWS = 300
# Block Davidson restarts when its basis has this many blocks, and gives up after this many passes.
_MOST_BLOCKS, _MOST_PASSES = 8, 100
_MOST_TIES = 50


def leading_eigenpairs(
    product: MatrixProduct, layout: Layout, keys: Keys, count: int, *, in_blocks: bool = False
) -> tuple[Array, Array]:
    """Find the largest eigenvalues and their eigenvectors. Collective.

    Args:
        product: Multiplies a block by the matrix, which is scaled to a trace of about one.
        layout: The matrix's rows.
        keys: A key for each owned row that does not depend on the partition, shape (owned,). With
            them the vectors are the same on any number of ranks.
        count: The number of eigenpairs.
        in_blocks: Whether a product costs nearly as much for one column as for a hundred.

    Returns:
        The eigenvalues from the largest down, shape (count,), and orthonormal eigenvectors as a
        block of shape (owned, count).

    Example:
        >>> from mpi4py import MPI
        >>> import numpy as np
        >>> from statfem_dolfinx.linalg.spectral.eigen import leading_eigenpairs
        >>> from statfem_dolfinx.linalg.layout import Layout
        >>> K, rows = np.diag([0.1, 0.6, 0.3]), Layout(MPI.COMM_SELF, 3)
        >>> leading_eigenpairs(lambda x: K @ x, rows, np.arange(3), 2)[0].round(6).tolist()
        [0.6, 0.3]
    """
    if layout.size <= max(_FEW_ROWS, 3 * count):
        values, vectors = _ritz_pairs(product, layout, layout.unit_columns(slice(None)))
    elif in_blocks or not has_slepc():
        values, vectors = _by_blocks(product, layout, keys, count)
    else:
        values, vectors = _ritz_pairs(product, layout, _by_slepc(product, layout, keys, count))
    return np.maximum(values[:count], 0.0), settled(layout.comm, values, vectors, keys, count)


def _ritz_pairs(product: MatrixProduct, layout: Layout, basis: Array) -> tuple[Array, Array]:
    """The eigenpairs of the matrix projected on an orthonormal basis, from the largest down."""
    values, axes = descending(layout.comm, inner(layout.comm, basis, product(basis)))
    return values, basis @ axes


def descending(comm: MPI.Comm, matrix: Array) -> tuple[Array, Array]:
    """Solve the eigenproblem of a small symmetric matrix of shape (n, n). Collective.

    Rank 0 solves it for all, so that round-off cannot give the ranks different vectors.

    Returns:
        The eigenvalues from the largest down, shape (n,), and the eigenvectors as columns.
    """
    values, axes = bcast(comm, np.linalg.eigh((matrix + matrix.T) / 2) if comm.rank == 0 else None)
    return values[::-1], axes[:, ::-1]


def is_apart(values: Array) -> Array:
    """Find where the ties are among descending eigenvalues of shape (n,).

    Returns:
        For each one, whether it differs from the one before it. The first always does.
    """
    return np.append(True, -np.diff(values) > _TIE * values[1:] + _ROUND_OFF * values[0])


def settled(comm: MPI.Comm, values: Array, vectors: Array, keys: Keys, count: int) -> Array:
    """Make eigenvectors unique, so that they do not depend on the partition. Collective.

    An eigenvector's sign is arbitrary, and so is the basis for a repeated eigenvalue. Both are
    fixed by the overlaps with random vectors that depend only on the keys.

    Args:
        comm: The ranks.
        values: The eigenvalues from the largest down, shape (n,).
        vectors: Their eigenvectors, shape (owned, n).
        keys: A key for each owned row, shape (owned,).
        count: The number of vectors wanted, at most n.

    Returns:
        The first eigenvectors, shape (owned, count).
    """
    starts = np.flatnonzero(is_apart(values))
    result = np.empty((len(vectors), count), order="F")
    widest = np.diff(starts[starts < count], append=count).max()
    overlaps = inner(comm, vectors, RandomStream(0, range(widest)).normal(keys))
    result[:] = vectors[:, :count] * np.copysign(1.0, overlaps[:count, 0])
    for start, stop in zip(starts.tolist(), [*starts[1:].tolist(), len(values)], strict=True):
        if stop - start > 1 and (width := min(stop, count) - start) > 0:
            turn, triangle = np.linalg.qr(overlaps[start:stop, :width])
            turn *= np.copysign(1.0, triangle.diagonal())
            result[:, start : start + width] = vectors[:, start:stop] @ turn
    return result


def orthonormal(comm: MPI.Comm, block: Array, against: Array | None = None) -> Array:
    """Orthonormalise the columns of a block, in two passes for accuracy. Collective.

    Args:
        comm: The ranks.
        block: The vectors, shape (owned, n).
        against: Orthonormal vectors to which the result is also made orthogonal, shape (owned, m).

    Returns:
        A basis of shape (owned, at most n). Directions that are only round-off are left out.
    """
    for _ in range(2):
        block = block if against is None else block - against @ inner(comm, against, block)
        squares, axes = descending(comm, inner(comm, block, block))
        alive = squares > 1e-12 * squares.max(initial=0.0)
        block = block @ (axes[:, alive] / np.sqrt(squares[alive]))
    return block


def _by_slepc(product: MatrixProduct, layout: Layout, keys: Keys, count: int) -> Array:
    """Find a basis that holds the leading eigenvectors, and all that tie with the last of them.

    One Krylov space can miss copies of a repeated eigenvalue, which symmetric domains have. So the
    search is repeated with the known vectors projected out, until it finds nothing as large.
    """
    values, basis = np.empty(0), np.empty((layout.owned, 0))
    for attempt in range(layout.size):

        def deflated(block: Array, found: Array = basis) -> Array:
            result = product(block - found @ inner(layout.comm, found, block))
            return result - found @ inner(layout.comm, found, result)

        start = RandomStream(1, range(attempt, attempt + 1)).normal(keys)[:, 0]
        new, vectors = krylov_schur(deflated, layout, start, 1 if attempt else count + 2, _RESIDUAL)
        if attempt:
            last = np.sort(values)[-count]
            # White noise ties all its eigenvalues. Any of their vectors will then have to do.
            margin = 10 * _TIE * (-1 if len(values) < count + _MOST_TIES else 1)
            if new[0] < last * (1 + margin) + _RESIDUAL:
                break
        values = np.append(values, new)
        basis = np.hstack([basis, orthonormal(layout.comm, vectors, basis)])
    return basis


def _by_blocks(
    product: MatrixProduct, layout: Layout, keys: Keys, count: int
) -> tuple[Array, Array]:
    """Find the eigenpairs by block Davidson, in a few products where SLEPc takes hundreds.

    It returns a few more than `count`, so that ties with the last one are included.
    """
    comm, wanted = layout.comm, count + 8
    width = wanted + count // 5
    basis = images = np.empty((layout.owned, 0))
    fresh = RandomStream(1, range(width)).normal(keys)
    for _ in range(_MOST_PASSES):
        fresh = orthonormal(comm, fresh, basis)
        basis, images = np.hstack([basis, fresh]), np.hstack([images, product(fresh)])
        values, axes = descending(comm, inner(comm, basis, images))
        best = basis @ axes[:, :width]
        residuals = images @ axes[:, :width] - best * values[:width]
        sizes = np.sqrt(summed(comm, (residuals**2).sum(axis=0)))
        unconverged = sizes > 1e-8 * values[:width] + _RESIDUAL
        if not unconverged[:wanted].any():
            return values[:wanted], best[:, :wanted]
        fresh = residuals[:, unconverged] / sizes[unconverged]
        if basis.shape[1] > _MOST_BLOCKS * width:
            basis, images = basis @ axes[:, : 3 * width], images @ axes[:, : 3 * width]
    raise RuntimeError(f"The eigenvalues did not converge in {_MOST_PASSES} products.")
