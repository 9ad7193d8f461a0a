"""Warnings about sensors that do not read what the user meant them to. All is collective."""

import copy
from collections.abc import Iterator, Sequence

import numpy as np

from statfem_dolfinx.errors import listing, warn
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.linalg.layout import Array, summed
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.observations.operator import AtPoints
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.observations.sensors import Sensors, SensorSet
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Variable

# The limit of 1/r at r = 0 comes out as some 10,000 times its value at the cell's centre.
_UNBOUNDED = 300.0
_TRIALS = 8


def review_sensors(
    prior: DiscreteField, sets: Sequence[Observations], sensors: Sensors, added: LinearMap
) -> None:
    """Warn of uncertain Constants that nothing holds, and of sensors at a singularity.

    Args:
        prior: The prior, which the sensors have already read.
        sets: The observations.
        sensors: Their operators.
        added: What the response adds to the prior: the discrepancy and the trend.
    """
    for key, name in getattr(prior.forward_model, "idle", {}).items():
        if key not in sensors.input_matrices:
            warn(
                f"The uncertain Constant {name} is in neither a, L, a Dirichlet condition nor a "
                "sensor's quantity, so only a derived quantity can depend on it. If that is not "
                "meant, declare the very object that the forms were written with."
            )
    first = 0
    for data, own in zip(sets, sensors.sets, strict=True):
        if len(unbounded := _unbounded(prior, data, own, added)):
            warn(
                f"The quantity is unbounded at sensor {listing(first + unbounded)}, as u/r is at "
                "r = 0 unless u is held at zero there, so the model of that reading means nothing. "
                "Move the sensor, or hold the field, its discrepancy and its trend at zero there."
            )
        first += own.count


def _unbounded(
    prior: DiscreteField, data: Observations, own: SensorSet, added: LinearMap
) -> np.ndarray:
    """Return the sensors that take a limit, and read far more than at their cells' centres."""
    cells, placement = prior.space.cells, own.placement
    if placement is None or not isinstance(own.probe, AtPoints):
        return np.empty(0, int)
    counts = np.bincount(placement.held[own.probe.singular], minlength=own.count)
    if not (is_singular := summed(cells.comm, counts) > 0).any():
        return np.empty(0, int)
    centres, middle = np.zeros((own.count, 3)), cells.vertices.mean(axis=0, keepdims=True)
    weights = cells.shape_functions.tabulate(0, middle)[0, 0, :, 0]
    centres[placement.held] = weights @ cells.x[cells.nodes[placement.cells]]
    moved = copy.copy(data)
    moved.points = summed(cells.comm, centres)
    moved.points[placement.dropped] = moved.points[is_singular][0]
    pair = (Sensors([own]), prior.sensors_for([moved], "error"))
    there, inside = (np.array(list(_sizes(prior, sensors, added))) for sensors in pair)
    return np.flatnonzero(is_singular & (there > _UNBOUNDED * inside).any(axis=0))


def _sizes(prior: DiscreteField, sensors: Sensors, added: LinearMap) -> Iterator[Array]:
    """Yield each sensor's largest reading of the offset, and then of trials of each variable."""
    offset, deviation = prior.read_by(sensors)
    deviation, count = deviation + added.then(sensors.matrix), sensors.sets[0].count
    yield np.abs(offset).reshape(count, -1).max(axis=1)
    variables = (x for x in (prior.value.map + added).operands() if isinstance(x, Variable))
    for variable in dict.fromkeys(variables):
        trials = RandomStream(0, range(_TRIALS)).normal(variable.layout.indices)
        readings = sensors.layout.gather(deviation.forward({variable: trials}, _TRIALS))
        yield np.abs(readings).reshape(count, -1).max(axis=1)
