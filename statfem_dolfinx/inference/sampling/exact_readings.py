"""What sensors read of full solves, when their quantities hold uncertain coefficients.

A reading such as g ε(u), with an uncertain gauge factor g, is no matrix times the solution. So the
quantity itself is evaluated, for each solution and the coefficients that gave it.
"""

from collections.abc import Sequence

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.nonlinear.exact import WrittenQuantity
from statfem_dolfinx.fields.nonlinear.sampled import SampledQuantity
from statfem_dolfinx.linalg.layout import Array, summed
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.observations.sensors import Sensors, SensorSet, entry_weights
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.spaces.subspaces import resolved


class ExactReadings:
    """A function like `ForwardModel.readings`, for any sensors. Everything is collective."""

    def __init__(self, prior: DiscreteField, sets: Sequence[Observations], sensors: Sensors):
        assert prior.forward_model is not None
        self._prior, self._model, self._sensors = prior, prior.forward_model, sensors
        pairs = enumerate(zip(sets, sensors.sets, strict=True))
        self._quantities = {
            sensors.starts[index]: _SetQuantity(prior, data, own)
            for index, (data, own) in pairs
            if len(own.matrices) > 1 or not own.is_linear
        }

    def __call__(self, sources: Blocks, count: int) -> Array:
        """Return the sensors' owned rows, shape (rows, count), with NaN where a solve fails."""
        layout, solutions = self._sensors.layout, self._model.values(sources, count)
        is_solved = summed(layout.comm, 1.0 * ~np.isfinite(solutions).all(axis=0)) == 0
        rows = layout.gather(self._sensors.matrix @ solutions)
        if is_solved.any():
            deviations = solutions[:, is_solved] - self._prior.mean[:, None]
            solved = {source: block[:, is_solved] for source, block in sources.items()}
            for start, quantity in self._quantities.items():
                values = quantity.read(deviations, solved)
                rows[start : start + len(values), is_solved] = values
        return np.where(is_solved, rows[layout.mine], np.nan)


class _SetQuantity:
    """The quantity of one set of sensors."""

    def __init__(self, prior: DiscreteField, data: Observations, own: SensorSet):
        quantity, outer = resolved(data.quantity, prior.space)
        if outer is not None:
            raise InputError(
                "On a multiplier's block, invert takes only a quantity that is linear and holds no "
                "uncertain coefficient. Read the multiplier itself, or use infer."
            )
        written = WrittenQuantity(prior, quantity)
        self._exact, self._data, self._own = written.exact(), data, own
        is_whole = data.component is None and data.direction is None
        self._weights = None if is_whole else entry_weights(data, written.shape)

    def read(self, deviations: Array, sources: Blocks) -> Array:
        """Return all the set's rows on every rank, for solutions less the prior's mean."""
        exact, count, placement = self._exact, deviations.shape[1], self._own.placement
        inputs = [x.value.map.forward(sources, count) for x in exact.stand_ins if x.is_input]
        sampled = SampledQuantity(exact, exact.tables([deviations, *inputs]), {})
        if placement is None:
            values = np.concatenate(
                [sampled.over_region(x, average=True) for x in self._data.regions]
            )
        else:
            values = np.concatenate(
                exact.pointwise.cells.comm.allgather(sampled.at_points(placement, 1))
            )
        if self._weights is None:
            return values
        return np.einsum("se,sen->sn", self._weights, values.reshape(*self._weights.shape, count))
