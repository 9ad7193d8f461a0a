"""A memory of a costly matrix's products, which serves every vector in their span.

A posterior's mean and variances need a covariance times combinations of the sensors' adjoint
vectors. The covariance of the readings has multiplied by those already.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.linalg.layout import Array, inner, summed

# A column is in the span if what is left of it is at most this share of its length.
_ROUND_OFF = 1e-13


class KnownProducts:
    """The products with the first block that a matrix met, and with the last. It is collective."""

    # Wider blocks are not remembered.
    MOST_COLUMNS = 128

    def __init__(self, comm: MPI.Comm):
        self._comm = comm
        self._known: list[tuple[Array, Array]] = []

    def times(self, block: Array, product: Callable[[Array], Array]) -> Array:
        """Return `product(block)`, for a block of shape (owned, k), from memory if possible."""
        for columns, images in self._known:
            if (coefficients := self._expansion(block, columns)) is not None:
                return images @ coefficients
        images = product(block)
        if block.shape[1] <= self.MOST_COLUMNS:
            self._known[1:] = [(block.copy(), images.copy())]
        return images

    def _expansion(self, block: Array, columns: Array) -> Array | None:
        """Return the combinations of some columns that give a block, if there are any."""
        gram = inner(self._comm, columns, columns)
        scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))[:, None]
        inverse = self._comm.bcast(scale * np.linalg.pinv(scale * gram * scale.T) * scale.T)
        coefficients, rest = np.zeros((len(gram), block.shape[1])), block
        for _ in range(2):  # the second pass restores the digits that the normal equations lost
            coefficients += inverse @ inner(self._comm, columns, rest)
            rest = block - columns @ coefficients
        left, whole = (summed(self._comm, np.einsum("ij,ij->j", x, x)) for x in (rest, block))
        return coefficients if self._comm.bcast((left <= _ROUND_OFF**2 * whole).all()) else None
