"""Cheap stand-ins for a source's block, for a search that tries many shapes.

An exact block takes a factorisation and a solve for each sensor at every shape. For few sensors a
`Subspace` pays for its solves once. For many, a `LengthSpline` through a few exact blocks is
cheaper. Neither is trusted: the route checks them against the exact block where the search ends.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from statfem_dolfinx.inference.gaussian.sensor.interpolation import LengthSpline
from statfem_dolfinx.linalg.factors.cost import DENSE_FLOPS
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free
from statfem_dolfinx.random.families import Family, Shape, Subspace
from statfem_dolfinx.random.sources import Source
from statfem_dolfinx.runtime import memory_per_rank

# Typical counts in a fit: the shapes tried for each free shape parameter, and a spline's knots.
SHAPES, _KNOTS = 40, 8
# An exact block that takes fewer seconds than this is not worth approximating.
_QUICK = 0.02
_MEMORY_SHARE = 0.2
# In log(length), the gap between the knots of a spline through a subspace's blocks.
_FINE_GAP = 0.35


class Plan(NamedTuple):
    """A way to get a source's blocks, and its estimated time for a whole fit."""

    seconds: float
    way: Literal["exact", "spline", "subspace"]


def plan(source: Source, family: Family, shape: Shape, columns: int) -> Plan:
    """Return the quickest way for a source that this many channels read. Collective."""
    exact, comm = family.exact_seconds(shape, columns), source.layout.comm
    shapes = SHAPES * sum(isinstance(parameter.number, Free) for parameter in source.shape)
    plans = [Plan(shapes * exact, "exact")]
    if exact < _QUICK or not columns:
        return plans[0]
    room = _MEMORY_SHARE * memory_per_rank(comm)
    if only_length_is_free(source) and 2 * _KNOTS * 8 * columns**2 <= room:
        plans.append(Plan(_KNOTS * exact + shapes * _eigen_seconds(columns), "spline"))
    cost = family.subspace_cost(columns)
    if cost.bytes <= room * comm.size:
        plans.append(
            Plan(cost.seconds + exact + shapes * _eigen_seconds(cost.dimension), "subspace")
        )
    return min(plans)


def only_length_is_free(source: Source) -> bool:
    """Say whether all of a source's shape parameters but the first are given."""
    return not any(isinstance(parameter.number, Free) for parameter in source.shape[1:])


def _eigen_seconds(size: int) -> float:
    return 10 * size**3 / DENSE_FLOPS + 5e-8 * size**2


class Surrogate(ABC):
    """An approximation of the block that some sources share. Every method is collective.

    The argument `exact` gives the true block at any shape. It is not kept, since it refers to the
    owner of this object.
    """

    @abstractmethod
    def block(self, shape: Shape, exact: Callable[[Shape], Array]) -> Array:
        """Return the approximate block."""

    @abstractmethod
    def refine(self, shape: Shape, exact: Callable[[Shape], Array]) -> None:
        """Make the approximation accurate near a shape."""

    def error_scale(self, shape: Shape) -> float:
        """Return the distance in log(length) over which the error here has built up."""
        return 1.0


class Interpolated(Surrogate):
    """A spline through exact blocks, which are computed as the search reaches new lengths."""

    def __init__(self) -> None:
        self._splines = defaultdict[Shape, LengthSpline](LengthSpline)

    def block(self, shape: Shape, exact: Callable[[Shape], Array]) -> Array:
        spline = self._splines[shape[1:]]
        if (length := spline.missing(shape[0])) is not None:
            self.refine((length, *shape[1:]), exact)
        return spline(shape[0])

    def refine(self, shape: Shape, exact: Callable[[Shape], Array]) -> None:
        self._splines[shape[1:]].add(shape[0], exact(shape))

    def error_scale(self, shape: Shape) -> float:
        return min(self._splines[shape[1:]].distance(shape[0]), 1.0)


class Projected(Surrogate):
    """The blocks of a subspace.

    Args:
        subspace: The subspace.
        lengths: The node spacing and the mesh's extent, if only the length is free. Until the
            subspace proves poor, a fine spline then saves most of its eigenproblems.
    """

    def __init__(self, subspace: Subspace, lengths: tuple[float, float] | None):
        self._subspace, self._knots = subspace, np.empty(0)
        self._splines: dict[Shape, LengthSpline] = {}
        if lengths is not None:
            low, high = 1.5 * lengths[0], 11 * lengths[1]  # around the default bounds of a fit
            self._knots = np.geomspace(low, high, math.ceil(math.log(high / low) / _FINE_GAP) + 1)

    def block(self, shape: Shape, exact: Callable[[Shape], Array]) -> Array:
        length, rest = shape[0], shape[1:]
        if not (len(self._knots) and self._knots[0] <= length <= self._knots[-1]):
            return self._subspace.gram(shape)
        if rest not in self._splines:
            self._splines[rest] = LengthSpline()
            for knot in self._knots.tolist():
                self._splines[rest].add(knot, self._subspace.gram((knot, *rest)))
        return self._splines[rest](length)

    def refine(self, shape: Shape, exact: Callable[[Shape], Array]) -> None:
        self._subspace.enrich(shape)
        self._knots = np.empty(0)
