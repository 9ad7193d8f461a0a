"""Trends Tβ: a few functions T whose coefficients β have a flat prior, and are integrated out."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Layout, inner, largest
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.channels import Channels
from statfem_dolfinx.observations.sensors import Sensors
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Variable
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.space import Space, joined, split
from statfem_dolfinx.spaces.subspaces import addressed, is_by_block

type Trend = str | Sequence[Any] | None


class DiscreteTrend:
    """A trend on a space. Construction is collective.

    Attributes:
        variable: The coefficients β.
        map: Tβ as a map of that variable. It has no terms if there is no trend.
        names: The names of the coefficients that the user sees.
        coefficients: Those coefficients, as a map of β. They are for coordinates that are measured
            from the origin, while T is centred on the mesh.
    """

    def __init__(self, trend: Trend, space: Space, sensors: Sensors):
        (basis, self.names, shown), layout = _basis(trend, space), sensors.layout
        self.variable = Variable(Layout.even(space.comm, basis.shape[1]))
        self.map, self._at_sensors = LinearMap(space.layout), np.empty((layout.size, 0))
        self._relative = self._at_sensors
        rows = Layout.even(space.comm, len(shown))
        self.coefficients = LinearMap(rows)
        if basis.shape[1]:
            to_shown = Sparse.from_block(shown[rows.mine], rows, self.variable.layout)
            self.coefficients = LinearMap.of(self.variable, to_shown)
            matrix = Sparse.from_block(basis, space.layout, self.variable.layout)
            self.map = LinearMap.of(self.variable, matrix)
            self._at_sensors = layout.gather(sensors.matrix @ basis)
            # Relative to what each sensor could read of a function of that size, it has no units.
            reach = layout.gather(abs(sensors.matrix).csr.sum(axis=1))
            sizes = np.outer(reach, [largest(space.comm, function) for function in basis.T])
            self._relative = self._at_sensors / np.where(sizes > 0, sizes, 1.0)

    def read_by(self, channels: Channels) -> Array:
        """Return H T, shape (channels, functions), or refuse a trend that they do not determine."""
        relative, count = self._relative[channels.rows], self.variable.layout.size
        rank = int((np.linalg.svd(relative, compute_uv=False) > 1e-9).sum()) if count else 0
        if rank < count:
            raise InputError(
                f"The trend has {count} functions, but the readings determine only {rank} of them. "
                "Add sensors that are spread out, drop repeated functions, or use a smaller trend."
            )
        return self._at_sensors[channels.rows]


class _Basis(NamedTuple):
    """The owned rows of T as columns, and the names and the matrix of the user's coefficients."""

    functions: Array
    names: list[str]
    shown: Array


def _basis(trend: Trend, space: Space) -> _Basis:
    if trend is not None and is_by_block(trend):
        return _by_block(trend, space)
    if isinstance(trend, str) and trend in ("constant", "linear", "rigid"):
        names = [f"constant{x}" for x in _components(space)]
        constants = _Basis(space.constants(), names, np.eye(len(names)))
        return constants if trend == "constant" else _with_slopes(constants, trend, space)
    if trend is not None and (isinstance(trend, str) or not isinstance(trend, Sequence)):
        raise InputError(
            f"trend must be 'constant', 'linear', 'rigid' or a list of functions, not {trend!r}."
        )
    names = [f"trend[{i}]" for i in range(len(trend or ()))]
    columns = [nodal_values(f, space, name) for f, name in zip(trend or (), names, strict=True)]
    if space.parts == 2:  # complex coefficients
        columns += [split(1j * joined(column, 2), 2) for column in columns]
        names = [name + part for part in (".real", ".imag") for name in names]
    functions = np.column_stack([np.empty((space.layout.owned, 0)), *columns])
    return _Basis(functions, names, np.eye(len(names)))


def _by_block(trends: Sequence[Any], space: Space) -> _Basis:
    """Join the trends of the blocks, each of which is zero in all others."""
    functions, names, shown = [np.empty((space.layout.owned, 0))], [], [np.empty((0, 0))]
    for index, part in addressed(space, trends, "trend"):
        own = _basis(trends[index], part.space)
        functions.append(part.restriction.T @ own.functions)
        names += [f"block{index}.{name}" for name in own.names]
        shown.append(own.shown)
    return _Basis(np.hstack(functions), names, scipy.linalg.block_diag(*shown))


def _components(space: Space) -> list[str]:
    """Return what follows a name to tell the components of a value apart."""
    entries = [f"[{i}]" for i in range(len(space.scalars))] if space.shape else [""]
    parts = (".real", ".imag") if space.parts == 2 else ("",)
    return [entry + part for entry in entries for part in parts]


def _with_slopes(constants: _Basis, trend: str, space: Space) -> _Basis:
    """Add the functions of a linear or a rigid trend to its constants."""
    # Centring saves digits far from the origin, and does not change the evidence.
    axes, units = "xyz"[: space.cells.gdim], constants.shown
    if trend == "linear":
        functions = np.hstack([x[:, None] * constants.functions for x in space.centred_points().T])
        names = [axis + x for axis in axes for x in _components(space)]
        at_origin = np.kron(_origin(space), units)
    elif space.is_displacement:
        functions, planes = space.rotations(), list(combinations(range(len(axes)), 2))
        names, x = [f"rotation_{axes[i]}{axes[j]}" for i, j in planes], _origin(space)
        turns = [x[i] * units[j] - x[j] * units[i] for i, j in planes]
        at_origin = np.reshape(turns, (len(planes), len(axes))).T
    else:
        raise InputError(
            f"trend='rigid' needs a displacement with {space.cells.gdim} components, and the "
            f"field has shape {space.shape}. Use 'constant' or 'linear'."
        )
    shown = np.block([[units, at_origin], [np.zeros_like(at_origin.T), np.eye(len(names))]])
    # A flat surface or a straight bar in space has directions along which nothing varies.
    squares, directions = space.comm.bcast(np.linalg.eigh(inner(space.comm, functions, functions)))
    alive = squares > 1e-14 * squares.max(initial=0.0)
    if not alive.all():
        functions = functions @ directions[:, alive]
        shown = shown @ scipy.linalg.block_diag(units, directions[:, alive])
    return _Basis(np.hstack([constants.functions, functions]), constants.names + names, shown)


def _origin(space: Space) -> Array:
    """Return the origin in the coordinates of `Space.centred_points`. Collective."""
    space = space.main
    shifts = space.centred_points() - space.points[:, : space.cells.gdim]
    return space.comm.allreduce(shifts.sum(axis=0)) / space.comm.allreduce(len(shifts))
