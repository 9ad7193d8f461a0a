"""The diagonal of P K⁻¹ Pᵀ, for a sparse symmetric matrix K and sparse rows P.

If K is a precision and P evaluates a field, these are the field's variances. They need only those
entries of K⁻¹ that lie in the pattern of K's factor, and such entries depend only on each other
(Takahashi, Fagan and Chen, Formation of a sparse bus impedance matrix and its application to short
circuit study). A sweep up the elimination tree factorises with dense fronts, and a sweep down gives
each front its block of the inverse; `fronts` has the formula. Each sweep costs about one
factorisation, whereas MUMPS's own inverse-entry mode takes time quadratic in the number of rows.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse

from statfem_dolfinx.errors import TooLarge
from statfem_dolfinx.linalg.blocks import Numbering
from statfem_dolfinx.linalg.layout import Array, Indices, Layout, send
from statfem_dolfinx.linalg.selected.dissection import Dissection, dissect
from statfem_dolfinx.linalg.selected.fronts import Probes, Update, eliminate
from statfem_dolfinx.linalg.selected.sweep import Eliminated, sweep, sweep_bar
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.runtime import memory_per_rank

# Up to about this many variances, one solve for each is quicker than selected inversion.
FEW_ROWS = 200
_MEMORY_SHARE = 0.6


def inverse_diagonal(matrix: Sparse, numbering: Numbering, probes: Sparse) -> Array:
    """Compute diag(P K⁻¹ Pᵀ). Collective.

    Args:
        matrix: The symmetric matrix K. Pivoting stays within a front, so K must remain invertible
            when it is restricted to any set of nodes that holds all neighbours of its late ones.
        numbering: The nodes of its rows.
        probes: The matrix P, each of whose rows touches only nodes that are near each other.

    Returns:
        The owned part of the diagonal, shape (probes.rows.owned,).

    Raises:
        TooLarge: If the fronts would not fit in memory.
    """
    comm = matrix.rows.comm
    order = _order(matrix.csr, numbering, probes.csr)
    require_room(comm, order.bytes)
    entries, questions = _Entries(matrix.csr, numbering, order), _SortedProbes(probes, order)
    fronts = np.concatenate(order.fronts)
    given, asked = (x.searchsorted(fronts).tolist() for x in (entries.i, questions.first))

    def eliminate_front(number: int, rows: range, updates: list[Update]) -> Eliminated:
        return eliminate(
            rows, entries.part(*given[number]), questions.part(*asked[number]), updates
        )

    with sweep_bar(comm, order, 1) as progress:
        sweep(comm, order, eliminate_front, progress)
    return questions.answers()


def require_room(comm: MPI.Comm, needed: float) -> None:
    """Raise `TooLarge` on all ranks if any cannot spare the bytes that it needs. Collective."""
    needed, room = comm.allreduce(needed, op=MPI.MAX), _MEMORY_SHARE * memory_per_rank(comm)
    if needed > room:
        raise TooLarge(
            f"Exact variances would need about {needed / 1e9:.3g} GB a rank, and "
            f"{room / 1e9:.3g} GB can be spared."
        )


def _order(
    csr: scipy.sparse.csr_array,
    numbering: Numbering,
    probe_rows: scipy.sparse.csr_array,
) -> Dissection:
    """Dissect the matrix's graph, with the rows that one probe touches joined."""
    layout = numbering.layout
    patterns = [csr]
    if layout.comm.allreduce(np.diff(probe_rows.indptr).max(initial=0), op=MPI.MAX) > 1:
        cliques = Sparse(abs(probe_rows), Layout(layout.comm, probe_rows.shape[0]), layout)
        patterns.append((cliques.T @ cliques).csr)
    local = np.arange(layout.owned, dtype=csr.indices.dtype)
    i = np.concatenate([np.repeat(local, np.diff(pattern.indptr)) for pattern in patterns])
    j = np.concatenate([pattern.indices for pattern in patterns])
    nodes, points = numbering.nodes, numbering.points
    return dissect(layout, nodes, points, numbering.is_wide, i, j, numbering.is_late)


class _Entries:
    """The upper triangle of the reordered matrix, on the ranks that eliminate its rows."""

    def __init__(self, csr: scipy.sparse.csr_array, numbering: Numbering, order: Dissection):
        layout = numbering.layout
        by_position = np.argsort(order.position)
        csr = csr[by_position]
        i = np.repeat(order.position[by_position], np.diff(csr.indptr))
        j = layout.fetch(order.position, csr.indices)
        upper = i <= j
        i, j, values = i[upper], j[upper], csr.data[upper]
        if layout.comm.size > 1:
            i, j, values = send(layout.comm, order.host(i), i, j, values)
            by_row = np.argsort(i, kind="stable")
            i, j, values = i[by_row], j[by_row], values[by_row]
        self.i, self.j, self.values = i, j, values

    def part(self, start: int, stop: int) -> tuple[Indices, Indices, Array]:
        return self.i[start:stop], self.j[start:stop], self.values[start:stop]


class _SortedProbes:
    """Rows of P, padded to one width, on the ranks that eliminate their first column."""

    def __init__(self, probes: Sparse, order: Dissection):
        self._layout = probes.rows
        columns, weights = probes.padded_rows()
        asked = np.flatnonzero(weights.any(axis=1))
        places = probes.columns.fetch(order.position, columns[asked].ravel()).reshape(
            -1, columns.shape[1]
        )
        first = places.min(axis=1)
        parcels = (first, asked + self._layout.start, places, weights[asked])
        first, names, places, weights = send(self._layout.comm, order.host(first), *parcels)
        by_first = np.argsort(first, kind="stable")
        self.first, self._names = first[by_first], names[by_first]
        self.places, self.weights = places[by_first], weights[by_first]
        self.values = np.zeros(len(first))

    def part(self, start: int, stop: int) -> Probes:
        return Probes(self.places[start:stop], self.weights[start:stop], self.values[start:stop])

    def answers(self) -> Array:
        """Send the results back to the ranks that own the rows of P."""
        layout = self._layout
        names, values = send(layout.comm, layout.owner(self._names), self._names, self.values)
        result = np.zeros(layout.owned)
        result[names - layout.start] = values
        return result
