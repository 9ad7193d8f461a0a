"""The bias b of the sensors, in y = H(ρu + d + Tβ) + b + e, as a linear map of sources.

All repeats and times share b, and it is no part of the response. It is either an independent
offset in each component of each sensor, or a random field in the readings' own units that each
sensor reads where it stands.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.operator import OverRegions, real_rows, values_at
from statfem_dolfinx.observations.readings import Observations, prefixes
from statfem_dolfinx.observations.sensors import Sensors, SensorSet
from statfem_dolfinx.parameters import Free, Parameter, Values
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Source
from statfem_dolfinx.spaces.pointwise.evaluation import Pointwise
from statfem_dolfinx.spaces.space import Space


class SensorBias:
    """The bias of all sets of sensors. Construction is collective.

    Args:
        space: The space on which the sensors were placed.
        sensors: Their operator, whose rows are those of the bias.
        sets: Their observations.

    Attributes:
        map: b for each row, as a map of new sources. It has no terms if no set has a bias.
        law: The law of those sources, whose `parameters` are the bias's hyperparameters.
        fields: The part of that law that is correlated in space.
        offsets: The other parts, each with whether it reaches each row.
    """

    def __init__(self, space: Space, sensors: Sensors, sets: Sequence[Observations]):
        self.map = LinearMap(sensors.layout)
        self.offsets: dict[Single, np.ndarray] = {}
        fields: list[Single] = []
        set_of_row = np.repeat(np.arange(len(sets)), np.diff(sensors.starts))
        for index, (data, prefix) in enumerate(zip(sets, prefixes(sets), strict=True)):
            if data.bias is None:
                continue
            placed, name = sensors.sets[index], f"{prefix}bias"
            if isinstance(data.bias, float | Free):
                rows = placed.matrices[None].rows
                source = Source(rows, Parameter(name, data.bias, "scale"))
                bias, read = LinearMap.of(source), Sparse.diagonal_of(np.ones(rows.owned), rows)
                self.offsets[Single(source)] = set_of_row == index
            else:
                own = _space_of(data, placed, placed.block_space or space)
                bias, read = data.bias.discretise(own, name), _reading(data, placed, own)
                operands = dict.fromkeys(bias.operands())
                fields += [Single(x) for x in operands if isinstance(x, Source)]
            self.map += bias.then(
                sensors.stacked([read if x is placed else None for x in sensors.sets])
            )
        self.fields = Product(fields)
        self.fields.review()
        self.law = Product([self.fields, *self.offsets])

    def offset_variance(self, values: Values) -> Array:
        """Return the variance of each row's independent offset, without communicating."""
        return offset_variance(self.offsets, values, self.map.layout.size)

    def covariance(self, values: Values) -> Array:
        """Return the covariance of b, shape (rows, rows), on every rank. Collective."""
        total = np.diag(self.offset_variance(values))
        if self.fields.parts:
            total += self.fields.at(values).covariance_matrix(self.map)
        return total


def offset_variance(offsets: Mapping[Single, np.ndarray], values: Values, rows: int) -> Array:
    """Return the variance of each row's offset, given which rows each law of offsets reaches."""
    parts = (part.at(values).scale ** 2 * reached for part, reached in offsets.items())
    return sum(parts, np.zeros(rows))


def _space_of(data: Observations, placed: SensorSet, space: Space) -> Space:
    """Return a space whose values have an entry for each entry of a reading. Collective."""
    entries = len(placed.entries)
    is_whole_field = data.quantity is None and entries == len(space.scalars)
    if is_whole_field and space.has_point_values and not space.is_mixed:
        return space
    shape = (entries,) if entries > 1 else ()
    return space.sibling(("Lagrange", max(space.degree, 1), shape), placed.parts == 2)


def _reading(data: Observations, placed: SensorSet, space: Space) -> Sparse:
    """Return the matrix of a function's values at the sensors, or its averages. Collective."""
    if placed.placement is not None:
        return real_rows(values_at(space, placed.placement), space, placed.parts)
    probe = OverRegions(data.regions, space.cells, placed.parts, average=True)
    return probe.read(Pointwise(ufl.TestFunction(space.V), space.cells), space)
