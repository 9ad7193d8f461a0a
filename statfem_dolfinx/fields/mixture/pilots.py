"""Pilot rows, at which the variance of every component of a mixture is found.

They are picked by their values, from the smallest to the largest. That makes them the same on any
number of ranks, and puts some beside sensors and some far from all. Everything is collective.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.linalg.layout import Array, Layout, largest
from statfem_dolfinx.linalg.sparse import Sparse

# A variance below this share of the largest is round-off.
ROUND_OFF = 1e-14


class Pilots(NamedTuple):
    """The matrix that picks some rows, and their variances in shape (owned pilots, components)."""

    selection: Sparse
    variances: Array


def spanning_rows(rows: Layout, features: Sequence[Array], count: int) -> Sparse:
    """Return the matrix that picks up to `count` rows for each of some positive features."""
    picks = np.unique([i for x in features for i in _spanning(rows, x, count)] or [0])
    return Sparse.selection(picks[rows.owner(picks) == rows.comm.rank], rows)


def is_above_round_off(rows: Layout, variance: Array) -> np.ndarray:
    """Return whether each owned row has a variance to speak of."""
    return variance > ROUND_OFF * largest(rows.comm, variance)


def _spanning(rows: Layout, feature: Array, count: int) -> list[int]:
    """Return global rows at which a positive feature's values are evenly spaced in logarithm."""
    comm, used = rows.comm, is_above_round_off(rows, feature)
    logs, indices = np.log(feature[used]), rows.indices[used]
    low = comm.allreduce(logs.min(initial=np.inf), op=MPI.MIN)
    high = comm.allreduce(logs.max(initial=-np.inf), op=MPI.MAX)
    picks = []
    for level in np.linspace(low, high, count) if low <= high else ():
        gaps = np.abs(logs - level)
        nearest = (gaps.min(), int(indices[gaps.argmin()])) if len(gaps) else (np.inf, -1)
        picks.append(min(comm.allgather(nearest))[1])
    return picks
