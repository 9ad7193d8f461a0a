"""The two sweeps of selected inversion over the fronts of a dissection, on all ranks."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager
from itertools import chain, pairwise
from typing import Protocol

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.errors import failing_together
from statfem_dolfinx.linalg.factors.cost import SLOW_SECONDS
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.linalg.messages import alltoall
from statfem_dolfinx.linalg.selected.dissection import Dissection
from statfem_dolfinx.linalg.selected.fronts import Update
from statfem_dolfinx.runtime import Progress, progress_bar


class Completable(Protocol):
    """A front that has been eliminated."""

    def complete(self, outer: Array) -> list[tuple[int, int, Array]]:
        """Take the inverse's block on the border, and return each child's host, name and block."""


type Eliminated = tuple[Completable, Indices, Array]
"""A front, the places of its border, and its Schur complement."""


def sweep_bar(comm: MPI.Comm, order: Dissection, steps: int) -> AbstractContextManager[Progress]:
    """Return the progress bar for sweeps whose weights add up to `steps`. Collective."""
    seconds = steps * comm.allreduce(float(order.work.sum()), op=MPI.MAX)
    total = 2 * steps * len(_batches(comm, order))
    return progress_bar(comm, "std: inversion", total, seconds > SLOW_SECONDS)


def _batches(comm: MPI.Comm, order: Dissection) -> list[range]:
    """The numbers of the fronts that are eliminated between two exchanges or steps of the bar."""
    ends = np.cumsum([0, *map(len, order.fronts)]).tolist()
    if comm.size == 1 and ends[-1]:  # several ranks would wait for each other at every step
        work = np.cumsum(order.work)
        ends[1:1] = work.searchsorted(np.linspace(0, work[-1], 17)[1:-1]).tolist()
    return [range(*pair) for pair in pairwise(ends)]


def sweep(
    comm: MPI.Comm,
    order: Dissection,
    eliminate: Callable[[int, range, list[Update]], Eliminated],
    progress: Progress,
    weight: int = 1,
) -> None:
    """Eliminate every front, and then complete them in the opposite order. Collective.

    Args:
        comm: The ranks.
        order: The fronts.
        eliminate: Takes a front's number on this rank, its pivots and its children's updates.
        progress: The bar from `sweep_bar`.
        weight: This call's share of that bar's steps.
    """
    starts, stops = np.concatenate(order.fronts).T.tolist()
    own_end = order.fronts[0][:, 1].max(initial=0)
    waiting: dict[int, list[Update]] = defaultdict(list)
    done: list[list[tuple[int, Completable]]] = []

    def deliver(update: Update) -> None:
        waiting[starts[bisect_right(starts, update.border[0]) - 1]].append(update)

    for batch in _batches(comm, order):
        done.append([])
        outbox: list[list[Update]] = [[] for _ in range(comm.size)]
        with failing_together(comm):
            for number in batch:
                rows = range(starts[number], stops[number])
                front, border, schur = eliminate(number, rows, waiting.pop(rows.start, []))
                done[-1].append((rows.start, front))
                update = Update(comm.rank, rows.start, border, schur)
                if len(border) and border[0] < own_end:
                    deliver(update)
                elif len(border):
                    outbox[int(order.host(border[:1])[0])].append(update)
        for update in chain(*alltoall(comm, outbox)):
            deliver(update)
        progress.update(weight)

    known: dict[int, Array] = {}
    nothing = np.empty((0, 0))
    while done:
        fronts = done.pop()
        blocks: list[dict[int, Array]] = [{} for _ in range(comm.size)]
        while fronts:
            name, front = fronts.pop()
            for host, child, block in front.complete(known.pop(name, nothing)):
                (known if host == comm.rank else blocks[host])[child] = block
        for arrived in alltoall(comm, blocks):
            known |= arrived
        progress.update(weight)
