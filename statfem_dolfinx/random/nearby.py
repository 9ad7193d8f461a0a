"""A field's covariance between nearby nodes, from which the variance of any local row follows.

A value or a gradient at a point is a row p on the nodes of one cell, and its variance pᵀ C p needs
only the entries of C on that cell. They are found once and kept, so the components of a vector,
their stresses and their values at points all share one selected inversion.
"""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.sparse import vstack

from statfem_dolfinx.linalg.factors.cost import Cost
from statfem_dolfinx.linalg.layout import Array, Halo, Indices, Layout, largest, summed
from statfem_dolfinx.linalg.selected.pencil import Resolvent, sampled, selected_entries
from statfem_dolfinx.linalg.sparse import Sparse

# The round-off that partial fractions may leave in a variance, where the block system that has none
# is quick and where it is not.
_ROUND_OFF_IF_QUICK, _ROUND_OFF_IF_SLOW = 1e-10, 1e-4
_QUICK_SECONDS = 1.0
_PAIRS_AT_ONCE = 2**18
_EPSILON = np.finfo(float).eps


@runtime_checkable
class HasLocalVariance(Protocol):
    """A distribution with a quicker way to variances than its block system."""

    @property
    def block_cost(self) -> Cost:
        """The cost of that system."""

    def local_variance(self, matrix: Sparse) -> tuple[Array, Array] | None:
        """Find the variance of each owned row of a local matrix times the vector. Collective.

        Returns:
            The variances and estimates of their round-off, both of shape (owned rows,). It is
            `None` on all ranks if this way would lose too many digits.
        """


class NearbyCovariance:
    """A covariance that is a sum of resolvents of L and M. Methods are collective.

    Args:
        L: As for `selected_entries`. The eigenvalues of M⁻¹L are at least one.
        M: Likewise.
        terms: The resolvents, whose weights may differ in sign.
        cells: The global rows of each owned cell, shape (cells, nodes).
        coupled: The cost of the block system that serves if the terms cancel too much.
    """

    def __init__(
        self,
        L: Sparse,
        M: Sparse,
        terms: Sequence[Resolvent],
        cells: Indices,
        coupled: Cost,
    ):
        self._L, self._M, self._terms, self._cells = L, M, terms, cells
        self._entries: tuple[Sparse, Array] | None = None
        is_quick = coupled.inversion_seconds < _QUICK_SECONDS
        self._allowed = _ROUND_OFF_IF_QUICK if is_quick else _ROUND_OFF_IF_SLOW
        # Each term's matrix is rounded differently. That moves the eigenvalue of the smoothest
        # mode, which is about constant, by up to ε times this.
        radius = np.divide(*summed(L.rows.comm, np.array([abs(L.csr).sum(), M.csr.sum()])))
        # These are the terms' values at that eigenvalue.
        lowest = np.array([w / (a + b) ** j for a, b, ws in terms for j, w in enumerate(ws, 1)])
        excess = -2 * lowest[lowest < 0].sum()
        self._round_off = _EPSILON * radius * excess / lowest.sum()

    def variance(self, matrix: Sparse) -> tuple[Array, Array] | None:
        """Return what `HasLocalVariance.local_variance` does."""
        if self._round_off > self._allowed:
            return None
        comm = matrix.rows.comm
        if self._entries is None:
            # Rows that are wider than a cell are sure to need more entries.
            is_wide = largest(comm, np.diff(matrix.csr.indptr)) > self._cells.shape[1]
            self._entries = self._inverted(matrix if is_wide else None)
        variance = _quadratic_forms(matrix, self._entries[0])
        if comm.allreduce(int(np.isnan(variance).any())):
            self._entries = self._inverted(matrix)
            variance = _quadratic_forms(matrix, self._entries[0])
        if self._round_off == 0:  # no weight is negative
            return variance, np.zeros_like(variance)
        # A gradient is a small difference of entries, each of which has its own round-off.
        errors = _EPSILON * (abs(matrix) @ np.sqrt(self._entries[1])[:, None])[:, 0] ** 2
        if comm.allreduce(int((errors > self._allowed * variance).any())):
            return None
        return variance, errors + self._round_off * variance

    def _inverted(self, wider: Sparse | None) -> tuple[Sparse, Array]:
        """Find the entries on the cells, and between the columns of each row of `wider`."""
        nodes = self._L.rows
        cells = Layout(nodes.comm, len(self._cells))
        rows = [
            Sparse.from_broadcast(cells.indices[:, None], self._cells, np.ones(1), cells, nodes)
        ]
        rows += [] if wider is None else [abs(wider)]
        pattern = Sparse.sum([(1.0, x.T @ x) for x in rows])
        return selected_entries(self._L, self._M, self._terms, pattern)


def _quadratic_forms(matrix: Sparse, upper: Sparse) -> Array:
    """Return pᵀ C p for each owned row p, or NaN where C's upper triangle lacks an entry."""
    csr, halo = matrix.csr, Halo(matrix.columns, matrix.csr.indices)
    known = vstack([upper.csr, *halo.exchange(upper.csr)], format="csr")
    counts, forms = np.diff(csr.indptr), np.zeros(matrix.rows.owned)
    for count in np.flatnonzero(np.bincount(counts)[1:]) + 1:
        a, b = np.triu_indices(count)
        rows = np.flatnonzero(counts == count)
        # SciPy searches a row by bisection only if it is asked for many entries at once.
        step = max(_PAIRS_AT_ONCE, known.nnz // 8) // len(a) + 1
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            slots = csr.indptr[some, None] + np.arange(count)
            i, j, weights = halo.places[slots], csr.indices[slots], csr.data[slots]
            entries = sampled(known, i.take(a, axis=1).ravel(), j.take(b, axis=1).ravel())
            entries[entries == 0] = np.nan
            products = entries.reshape(len(some), -1) * weights.take(a, 1) * weights.take(b, 1)
            forms[some] = products @ np.where(a == b, 1.0, 2.0)
    return forms
