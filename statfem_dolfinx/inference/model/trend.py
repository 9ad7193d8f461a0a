"""Trends: functions whose coefficients have a flat prior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, inner
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.space import Space, joined, split

type Trend = str | Sequence[Any] | None


def trend_basis(trend: Trend, space: Space) -> Array:
    """The trend's functions as a block. Collective."""
    if trend is None:
        return np.empty((space.layout.owned, 0))
    if isinstance(trend, str) and trend in ("constant", "linear", "rigid"):
        constants = space.constants()
        return constants if trend == "constant" else np.hstack([constants, _slopes(trend, space)])
    if isinstance(trend, str) or not isinstance(trend, Sequence):
        raise InputError(
            f"trend must be 'constant', 'linear', 'rigid' or a list of functions, not {trend!r}."
        )
    columns = [nodal_values(function, space, f"trend[{i}]") for i, function in enumerate(trend)]
    if space.parts == 2:  # complex coefficients
        columns += [split(1j * joined(column, 2), 2) for column in columns]
    return np.column_stack([trend_basis(None, space), *columns])


def _slopes(trend: str, space: Space) -> Array:
    # Centring saves digits far from the origin, and does not change the evidence.
    if trend == "linear":
        slopes = np.hstack([x[:, None] * space.constants() for x in space.centred_points().T])
    elif space.is_displacement:
        slopes = space.rotations()
    else:
        raise InputError(
            f"trend='rigid' needs a displacement with {space.cells.gdim} components, and the "
            f"field has shape {space.shape}. Use 'constant' or 'linear'."
        )
    # A flat surface or a straight bar in space has directions along which nothing varies.
    squares, directions = space.comm.bcast(np.linalg.eigh(inner(space.comm, slopes, slopes)))
    alive = squares > 1e-14 * squares.max(initial=0.0)
    return slopes if alive.all() else slopes @ directions[:, alive]


def require_determined(at_sensors: Array, sizes: Array) -> None:
    """Refuse a trend that the sensors cannot fix.

    Args:
        at_sensors: Its readings, divided by what each sensor could read of a function of size one.
        sizes: Its functions' largest values.
    """
    count = len(sizes)
    scaled = at_sensors / np.where(sizes > 0, sizes, 1.0)
    rank = int((np.linalg.svd(scaled, compute_uv=False) > 1e-9).sum()) if count else 0
    if rank < count:
        raise InputError(
            f"The trend has {count} functions, but the readings determine only {rank} of them. "
            "Add sensors that are spread out, drop repeated functions, or use a smaller trend."
        )
