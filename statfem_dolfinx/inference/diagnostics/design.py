"""Where to put the next sensors: a greedy A-optimal design.

A sensor at candidate c lowers the targets' covariance by C_tc (C_cc + σ² I)⁻¹ C_ct, whatever it
will read. Each step takes the candidate for which that has the largest trace.
"""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.observations.readings import Observations
from statfem_dolfinx.parameters import Free, checked_number
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import memory_per_rank, single_threaded
from statfem_dolfinx.spaces.placement import place
from statfem_dolfinx.spaces.points import checked_points


@dataclass(frozen=True)
class Design:
    """Sensors in the order of their worth. It comes from `place_sensors`.

    Attributes:
        indices: Which of the candidates they are, shape (count,).
        points: Where they are, one a row.
        variance: The targets' mean variance with no sensor, with the first, and so on, shape
            (count + 1,).
    """

    indices: Indices
    points: Array
    variance: Array


@single_threaded
def place_sensors(
    field: Field,
    candidates: ArrayLike,
    count: int,
    *,
    noise: float,
    targets: ArrayLike | None = None,
) -> Design:
    """Choose sensors one by one, each to lower the targets' mean variance the most. Collective.

    It takes the solves for one covariance matrix, and no factorisation. Readings are not needed:
    a Gaussian's variance does not depend on them.

    Args:
        field: What the sensors read in full, such as a prior or a posterior's `response`. For
            strain gauges, pass a derived field.
        candidates: Where a sensor could go, shape (n, gdim).
        count: How many to choose.
        noise: The standard deviation of their noise.
        targets: Where the field matters. By default, at the candidates.

    Returns:
        The chosen candidates, and the variance that is left after each.
    """
    if not isinstance(field, Field):
        raise InputError("place_sensors needs a Field, such as a Posterior's .response.")
    if isinstance(level := checked_number(noise, "noise"), Free):
        raise InputError(
            "Sensors are placed before they are read, so give their noise as a number."
        )
    space, points = field.discrete.space, checked_points(candidates)
    if not isinstance(count, Integral) or not 1 <= count <= len(points):
        raise InputError(f"count must be from 1 to the {len(points)} candidates, not {count!r}.")
    wanted = points if targets is None else checked_points(targets)
    width, both = space.components, len(points) + (targets is not None) * len(wanted)
    if 32 * (width * both) ** 2 > memory_per_rank(space.comm):
        raise InputError(f"The covariance of {both} points does not fit in memory. Use fewer.")

    def at(where: Array, noun: str) -> LinearMap:
        place(space.cells, where, "error", noun)  # so that an error calls them by their name
        blank = Observations(where, np.zeros((len(where), *space.shape)), level)
        return field.discrete.read_by(field.discrete.sensors_for([blank], "error"))[1]

    reads = at(points, "candidate")
    among = field.discrete.law.covariance_matrix(reads)
    cross, total = among, among.trace()
    if targets is not None:
        aims = at(wanted, "target")
        cross = field.discrete.law.covariance_matrix(reads, aims)
        total = space.comm.allreduce(float(field.discrete.law.variance(aims).sum()))
    indices, gains = space.comm.bcast(
        _greedy(among, cross, width, level, count) if space.comm.rank == 0 else None
    )
    variance = np.maximum(total - np.cumsum([0.0, *gains]), 0.0) / len(cross)
    return Design(np.array(indices), points[indices], variance)


def _greedy(
    among: Array, cross: Array, width: int, noise: float, count: int
) -> tuple[list[int], list[float]]:
    """Return the chosen candidates and the variance that each removes from the targets."""
    rows = np.arange(len(among)).reshape(-1, width)
    indices: list[int] = []
    gains = []
    # What earlier sensors leave of a variance is blurred by the round-off in all of it.
    error = max(noise**2, 1e-12 * among.diagonal().max())
    for _ in range(count):
        squares, axes = np.linalg.eigh(among[rows[:, :, None], rows[:, None, :]])
        whitening = axes / np.sqrt(np.maximum(squares, 0.0) + error)[:, None, :]
        effects = np.einsum("tcw,cwv->tcv", cross.reshape(len(cross), -1, width), whitening)
        gain = np.einsum("tcv,tcv->c", effects, effects)
        gain[indices] = -1.0
        # The first among equals, so that round-off does not choose between symmetric places.
        best = int(np.argmax(gain >= (1 - 1e-8) * gain.max()))
        shared = among[:, rows[best]] @ whitening[best]
        among, cross = among - shared @ shared.T, cross - effects[:, best] @ shared.T
        indices.append(best)
        gains.append(float(gain[best]))
    return indices, gains
