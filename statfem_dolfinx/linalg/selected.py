"""Selected inversion: the entries of an inverse that lie in the pattern of its factor.

A sweep up the elimination tree factorises with dense fronts, and a sweep down gives each front
its block of the inverse (Takahashi's recurrence). Both cost about one factorisation. MUMPS's own
inverse-entry mode takes time quadratic in the number of rows.
"""

from collections import defaultdict
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from statfem_dolfinx.errors import failing_together
from statfem_dolfinx.linalg.blocks import Numbering
from statfem_dolfinx.linalg.dissection import Dissection, dissect
from statfem_dolfinx.linalg.layout import Array, Indices, Layout, send
from statfem_dolfinx.linalg.solver import SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse

# Up to about this many entries, a solve for each is quicker.
FEW_ROWS = 200


def inverse_diagonal(matrix: Sparse, numbering: Numbering, probes: Sparse) -> Array:
    """The owned part of diag(P K⁻¹ Pᵀ), for symmetric K and rows of P that are local in space.

    Collective. Pivoting stays within a front, so K must remain invertible when restricted to any
    subset of its nodes.
    """
    comm = matrix.rows.comm
    csr, probe_rows = matrix.csr, probes.csr
    order = _order(csr, numbering, probe_rows, probes)
    sweep = _Sweep(comm, order, _Entries(csr, numbering, order))
    questions = _Probes(probe_rows, probes, order)
    sweep.upward(questions)
    sweep.downward(questions)
    return questions.answers()


def _order(
    csr: scipy.sparse.csr_array,
    numbering: Numbering,
    probe_rows: scipy.sparse.csr_array,
    probes: Sparse,
) -> Dissection:
    """Dissect the matrix's graph, with the rows that one probe or one sensor touches joined."""
    layout = numbering.layout
    patterns = [csr]
    unplaced = csr[np.flatnonzero(numbering.nodes < 0)]
    for rows in (probe_rows, unplaced):
        if layout.comm.allreduce(np.diff(rows.indptr).max(initial=0), op=MPI.MAX) > 1:
            cliques = Sparse(abs(rows), Layout(layout.comm, rows.shape[0]), layout)
            patterns.append((cliques.T @ cliques).csr)
    local = np.arange(layout.owned, dtype=csr.indices.dtype)
    i = np.concatenate([np.repeat(local, np.diff(pattern.indptr)) for pattern in patterns])
    j = np.concatenate([pattern.indices for pattern in patterns])
    return dissect(layout, numbering.nodes, numbering.points, i, j)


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


class _Probes:
    """Rows of P, padded to one width, on the ranks that eliminate their first column."""

    def __init__(self, rows: scipy.sparse.csr_array, probes: Sparse, order: Dissection):
        self._layout = probes.rows
        comm = self._layout.comm
        counts = np.diff(rows.indptr)
        width = comm.allreduce(counts.max(initial=1), op=MPI.MAX)
        asked = np.flatnonzero(counts)
        slots = np.arange(width)
        used = slots < counts[asked, None]
        taken = rows.indptr[asked, None] + slots * used
        places = probes.columns.fetch(order.position, rows.indices)[taken]
        first = places.min(axis=1)
        first, names, places, weights = send(
            comm, order.host(first), first, asked + self._layout.start, places,
            rows.data[taken] * used,
        )  # fmt: skip
        by_first = np.argsort(first, kind="stable")
        self.first, self._names = first[by_first], names[by_first]
        self.places, self.weights = places[by_first], weights[by_first]
        self.values = np.zeros(len(first))

    def answers(self) -> Array:
        layout = self._layout
        names, values = send(layout.comm, layout.owner(self._names), self._names, self.values)
        result = np.zeros(layout.owned)
        result[names - layout.start] = values
        return result


@dataclass(slots=True)
class _Front:
    """What the downward sweep needs of an eliminated front [[F11, F12], [F21, F22]]."""

    start: int
    places: Indices
    inverse: Array  # F11⁻¹
    coupling: Array  # F11⁻¹ F12
    children: list[tuple[int, int, Indices]]  # host, name, and where its border lies in this front
    probes: slice


class _Sweep:
    def __init__(self, comm: MPI.Comm, order: Dissection, entries: _Entries):
        self._comm = comm
        self._order = order
        self._entries = entries
        self._stages: list[list[_Front]] = []

    def upward(self, probes: _Probes) -> None:
        """Eliminate every front, passing its Schur complement to the first that it touches."""
        comm, entries = self._comm, self._entries
        hosted = np.concatenate(self._order.fronts)
        own_rows = (
            range(hosted[0, 0], self._order.fronts[0][-1, 1]) if len(self._order.fronts[0]) else ()
        )
        starts = hosted[:, 0]
        waiting = defaultdict(list)
        for fronts in self._order.fronts:
            self._stages.append([])
            outbox: list[list] = [[] for _ in range(comm.size)]
            entry_ranges = np.searchsorted(entries.i, fronts).tolist()
            probe_ranges = np.searchsorted(probes.first, fronts).tolist()
            with failing_together(comm):
                for (start, stop), given, asked in zip(
                    fronts.tolist(), entry_ranges, probe_ranges, strict=True
                ):
                    front, schur = self._eliminate(
                        start, stop, slice(*given), slice(*asked), probes, waiting.pop(start, [])
                    )
                    self._stages[-1].append(front)
                    border = front.places[stop - start :]
                    if len(border) == 0:
                        continue
                    update = (comm.rank, start, border, schur)
                    if int(border[0]) in own_rows:
                        waiting[starts[starts.searchsorted(border[0], "right") - 1]].append(update)
                    else:
                        outbox[int(self._order.host(border[0]))].append(update)
            for updates in comm.alltoall(outbox):
                for update in updates:
                    waiting[starts[starts.searchsorted(update[2][0], "right") - 1]].append(update)

    def _eliminate(
        self, start: int, stop: int, given: slice, asked: slice, probes: _Probes, updates: list
    ) -> tuple[_Front, Array]:
        entries, pivots = self._entries, stop - start
        columns = entries.j[given]
        touched = np.concatenate(
            [columns, probes.places[asked].ravel(), *(update[2] for update in updates)]
        )
        border = np.sort(touched[touched >= stop])
        distinct = np.ones(len(border), dtype=bool)
        np.not_equal(border[1:], border[:-1], out=distinct[1:])
        places = np.concatenate([np.arange(start, stop), border[distinct]])

        dense = np.zeros((len(places), len(places)))
        i, j = entries.i[given] - start, places.searchsorted(columns)
        dense[i, j] = dense[j, i] = entries.values[given]
        children = []
        for host, name, child_border, schur in updates:
            inside = places.searchsorted(child_border)
            _add_at(dense, inside, schur)
            children.append((host, name, inside))

        inverse = _invert(dense[:pivots, :pivots])
        upper = dense[:pivots, pivots:]
        coupling = inverse @ upper
        schur = upper.T @ coupling
        np.subtract(dense[pivots:, pivots:], schur, out=schur)
        return _Front(start, places, inverse, coupling, children, asked), schur

    def downward(self, probes: _Probes) -> None:
        """Complete each front's block of the inverse from that of its border."""
        comm = self._comm
        known: dict[int, Array] = {}
        while self._stages:
            fronts = self._stages.pop()
            outbox: list[dict[int, Array]] = [{} for _ in range(comm.size)]
            while fronts:
                front = fronts.pop()
                block = _complete(front, known.pop(front.start, np.empty((0, 0))))
                inside = front.places.searchsorted(probes.places[front.probes])
                weights = probes.weights[front.probes]
                probes.values[front.probes] = np.einsum(
                    "pi,pij,pj->p", weights, block[inside[:, :, None], inside[:, None, :]], weights
                )
                for host, name, inside in front.children:
                    (known if host == comm.rank else outbox[host])[name] = _take(block, inside)
            for blocks in comm.alltoall(outbox):
                known |= blocks


def _invert(block: Array) -> Array:
    factors, pivots, status = lapack.dgetrf(block)
    if status > 0:
        raise SingularMatrix("A pivot block of the selected inversion is singular.")
    return lapack.dgetri(factors, pivots, lwork=64 * len(block), overwrite_lu=True)[0]


def _complete(front: _Front, outer: Array) -> Array:
    pivots = len(front.inverse)
    block = np.empty((len(front.places), len(front.places)))
    mixed = front.coupling @ outer
    np.add(front.inverse, mixed @ front.coupling.T, out=block[:pivots, :pivots])
    np.negative(mixed, out=block[:pivots, pivots:])
    block[pivots:, :pivots] = block[:pivots, pivots:].T
    block[pivots:, pivots:] = outer
    return block


def _runs(indices: Indices) -> list[tuple[slice, slice]]:
    """Cut indices into consecutive runs: where each lies in the array, and what it holds."""
    cuts = [0, *((indices[1:] - indices[:-1] != 1).nonzero()[0] + 1).tolist(), len(indices)]
    firsts = indices[cuts[:-1]].tolist()
    return [
        (slice(a, b), slice(first, first + b - a))
        for a, b, first in zip(cuts, cuts[1:], firsts, strict=False)
    ]


def _add_at(dense: Array, indices: Indices, block: Array) -> None:
    # A border is a few stretches of separators, and slices copy far quicker than index pairs.
    for source, target in _runs(indices):
        dense[indices, target] += block[:, source]


def _take(dense: Array, indices: Indices) -> Array:
    return dense.take(indices, axis=0).take(indices, axis=1)
