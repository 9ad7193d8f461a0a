"""The matrix that evaluates a function at points."""

import hashlib
from dataclasses import dataclass
from typing import Literal

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together, listing, warn
from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.locate import Location, locate, nearest
from statfem_dolfinx.observations.readings import checked_points
from statfem_dolfinx.spaces.space import Space

type Outside = Literal["error", "drop", "snap"]


@dataclass(frozen=True)
class PointOperator:
    """Evaluation at points.

    Attributes:
        matrix: Row `point * components + component`. The rows of a dropped point are empty.
        dropped: The points outside the mesh that were left out.
        snapped: The points outside the mesh that were moved onto it.
    """

    matrix: Sparse
    dropped: Indices
    snapped: Indices


def point_operator(space: Space, points: ArrayLike, outside: Outside, noun: str) -> PointOperator:
    """Locate points, which `noun` names in messages, and build their matrix. Collective."""
    with failing_together(space.comm):
        if outside not in ("error", "drop", "snap"):
            raise InputError(f"outside must be 'error', 'drop' or 'snap', not {outside!r}.")
        padded = _padded(checked_points(points), space.cells.gdim)
    require_same(space.comm, f"The {noun}s", padded)
    location = locate(space.cells, padded)
    missing = np.flatnonzero(~location.found)
    placed = [(location.held, location)]
    if len(missing) and outside == "error":
        raise InputError(
            f"{_outside_message(space, padded, missing, noun)} Correct them, or pass "
            "outside='drop' to leave them out or outside='snap' to move them onto the mesh."
        )
    if len(missing) and outside == "drop":
        warn(f"Dropped {len(missing)} {noun}(s) outside the mesh: {listing(missing)}.")
    if len(missing) and outside == "snap":
        moved, distances = nearest(space.cells, padded[missing])
        placed.append((missing[moved.held], moved))
        warn(
            f"Snapped {len(missing)} {noun}(s) onto the mesh, by up to {distances.max():.3g}: "
            f"{listing(missing)}."
        )
    rows = Layout.even(space.comm, len(padded) * space.components)
    parts = zip(*(_entries(space, *place) for place in placed), strict=True)
    i, j, values = (np.concatenate(arrays) for arrays in parts)
    return PointOperator(
        Sparse.from_entries(i, j, values, rows, space.layout),
        dropped=missing if outside == "drop" else missing[:0],
        snapped=missing if outside == "snap" else missing[:0],
    )


def require_same(comm: MPI.Comm, what: str, *arrays: np.ndarray) -> None:
    """Refuse arrays that differ between ranks. Collective."""
    if comm.size == 1:
        return
    digests = [(a.shape, hashlib.sha256(np.ascontiguousarray(a)).digest()) for a in arrays]
    if any(other != digests for other in comm.allgather(digests)):
        raise InputError(
            f"{what} differ between ranks. Pass the same arrays on every rank: "
            "seed random generators, or broadcast with comm.bcast."
        )


def _padded(points: Array, gdim: int) -> Array:
    if points.shape[1] not in (gdim, 3):
        raise InputError(
            f"The points have {points.shape[1]} coordinate(s) and the mesh has {gdim}. "
            f"Give them the shape (n, {gdim}), one point a row."
        )
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _entries(space: Space, points: Indices, location: Location) -> tuple[Indices, Indices, Array]:
    rows = points[:, None, None] * space.components + np.arange(space.components)
    weights = space.basis(location.reference)[:, :, None]
    i, j, values = np.broadcast_arrays(rows, space.global_rows(location.cells), weights)
    used = values != 0
    return i[used], j[used], values[used]


def _outside_message(space: Space, points: Array, missing: Indices, noun: str) -> str:
    shown = 3 if points[:, space.cells.gdim :].any() else space.cells.gdim

    def place(point: Array) -> str:
        return "(" + ", ".join(f"{x:.8g}" for x in point[:shown]) + ")"

    message = (
        f"{len(missing)} of {len(points)} {noun}s are outside the mesh: index {listing(missing)}. "
        f"The first is at {place(points[missing[0]])}."
    )
    if 2 * len(missing) > len(points):
        low, high = space.cells.box
        message += (
            f" The mesh spans {place(low)} to {place(high)} and the {noun}s span "
            f"{place(points.min(axis=0))} to {place(points.max(axis=0))}: are the units the same?"
        )
    return message
