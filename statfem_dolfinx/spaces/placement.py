"""Points placed on a mesh, with a policy for those outside it."""

import hashlib
from dataclasses import dataclass
from typing import Literal

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together, listing, warn
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.locate import locate, near_surface, nearest
from statfem_dolfinx.spaces.points import checked_points

type Outside = Literal["error", "drop", "snap"]


@dataclass(frozen=True)
class Placement:
    """Where points lie. Each that was not dropped is held by exactly one rank.

    Attributes:
        count: The number of points.
        held: The points that this rank holds.
        cells: Their cells.
        reference: Their coordinates in the reference cell, shape (held, tdim).
        dropped: The points outside the mesh that were left out.
        snapped: The points outside the mesh that were moved onto it.
        projection: The furthest that a point slightly off a surface was moved onto it.
        points: The points as the user gave them, one a row, if it was a user who did.
    """

    count: int
    held: Indices
    cells: Indices
    reference: Array
    dropped: Indices
    snapped: Indices
    projection: float
    points: Array | None = None


def place(cells: Cells, points: ArrayLike, outside: Outside, noun: str) -> Placement:
    """Locate a user's points on a mesh. Collective.

    Args:
        cells: The mesh.
        points: Shape (n, gdim) or (n, 3), the same on every rank.
        outside: Whether points outside the mesh are refused, dropped or snapped onto it.
        noun: What messages call a point, such as "sensor".

    Returns:
        The cell and the reference coordinates of each point that this rank holds.
    """
    with failing_together(cells.comm):
        if outside not in ("error", "drop", "snap"):
            raise InputError(f"outside must be 'error', 'drop' or 'snap', not {outside!r}.")
        given = checked_points(points)
        padded = _padded(given, cells.gdim)
    require_same(cells.comm, f"The {noun}s", padded)
    inside = locate(cells, padded)
    found, missing, projection = [(inside.held, inside)], np.flatnonzero(~inside.found), 0.0
    if len(missing) and cells.tdim < cells.gdim:
        close, distances = near_surface(cells, padded[missing])
        found.append((missing[close.held], close))
        missing, projection = missing[~close.found], distances[close.found].max(initial=0.0)
    hint = _units_hint(cells, padded, missing, noun)
    if len(missing) and outside == "error":
        raise InputError(
            f"{_outside_message(cells, padded, missing, noun)}{hint} Correct them, or pass "
            "outside='drop' to leave them out or outside='snap' to move them onto the mesh."
        )
    if len(missing) and outside == "drop":
        warn(f"Dropped {len(missing)} {noun}(s) outside the mesh: {listing(missing)}.{hint}")
    if len(missing) and outside == "snap":
        moved, distances = nearest(cells, padded[missing])
        found.append((missing[moved.held], moved))
        warn(
            f"Snapped {len(missing)} {noun}(s) onto the mesh, by up to {distances.max():.3g}: "
            f"{listing(missing)}.{hint}"
        )
    return Placement(
        len(padded),
        held=np.concatenate([held for held, _ in found]),
        cells=np.concatenate([location.cells for _, location in found]),
        reference=np.concatenate([location.reference for _, location in found]),
        dropped=missing if outside == "drop" else missing[:0],
        snapped=missing if outside == "snap" else missing[:0],
        projection=float(projection),
        points=given,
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


def _outside_message(cells: Cells, points: Array, missing: Indices, noun: str) -> str:
    return (
        f"{len(missing)} of {len(points)} {noun}s are outside the mesh: index {listing(missing)}. "
        f"The first is at {_shown(points[missing[0]], cells, points)}."
    )


def _units_hint(cells: Cells, points: Array, missing: Indices, noun: str) -> str:
    """Return a sentence with both bounding boxes if most points miss the mesh, and else nothing."""
    if 2 * len(missing) <= len(points):
        return ""
    corners = (*cells.box, points.min(axis=0), points.max(axis=0))
    low, high, least, most = (_shown(corner, cells, points) for corner in corners)
    return (
        f" The mesh spans {low} to {high} and the {noun}s span {least} to {most}: are the units "
        "the same, and the origin? read_observations takes coordinate_scale=, read_mesh scale=."
    )


def _shown(point: Array, cells: Cells, points: Array) -> str:
    axes = 3 if points[:, cells.gdim :].any() else cells.gdim
    return "(" + ", ".join(f"{x:.8g}" for x in point[:axes]) + ")"
