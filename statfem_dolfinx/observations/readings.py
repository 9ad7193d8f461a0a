"""Sensor readings as the user gives them, checked and copied."""

import copy
import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.noise import NoiseLevels, NoiseModel, NoiseTable, require_valid
from statfem_dolfinx.observations.student import StudentT
from statfem_dolfinx.observations.times import checked_times
from statfem_dolfinx.parameters import Free, checked_count, checked_number
from statfem_dolfinx.spaces.points import checked_points, number_array, real_array
from statfem_dolfinx.spaces.regions import checked_regions
from statfem_dolfinx.spaces.subspaces import InBlock


class Observations:
    """Readings of sensors at points, with independent noise and perhaps a bias.

    Pass the same arrays on every rank. They are copied, so changing them later has no effect.

    Args:
        points: Shape (n, gdim) or (n, 3); (n,) will do in 1D.
        values: Shape (n,) or (n, components), with a leading axis of readings if `repeated` or if
            there are `times`. NaN, `None`, a masked entry and the `NA` of pandas mean missing. They
            are complex if the field is, with this noise in each part.
        noise: The noise's standard deviation, broadcast against `values`. Shape (n,) is one a
            sensor, also for vectors. It may be `Free()`, or a list that holds some. For readings
            with outliers, give `StudentT(scale)`.
        repeated: Whether the sensors were read several times.
        quantity: What is read, if not the field itself: a linear UFL expression of it, such as
            `lambda u: ufl.sym(ufl.grad(u))`. It may hold uncertain coefficients.
        component: The one entry that is read, counted row by row.
        direction: The direction d that is read, shape (gdim,) or (n, gdim), of any length: d·u
            of a vector, and d·ε·d of a tensor, as a strain gauge does.
        name: In a list of several sets, the prefix of this one's hyperparameters.
        sensor_names: A name for each sensor, which `write_table` puts beside the results.
        bias: An error of the sensors that all repeats and times share, and that is no part of the
            response. A standard deviation or `Free()` gives each component of each sensor an
            independent offset. A covariance such as `Matern(sigma, length)` gives errors that are
            correlated in space, in the units of the readings.
        times: For a `transient_prior`, the increasing time of each reading, shape (readings,). The
            sensors then count as `repeated`. Each set in a list may have times of its own.
        block: The block that is read, or the part of a mixed element, as `Field.sub` counts them.
            `quantity`, `component` and `direction` then refer to that block.

    Example:
        >>> import statfem_dolfinx as sf
        >>> sf.Observations([0.2, 0.7], [[1.0, 2.1], [1.1, float("nan")]], 0.1, repeated=True)
        Observations(2 sensors, 1 component(s), 2 reading(s), 1 values missing)
    """

    regions: tuple[ufl.Measure, ...] = ()

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise: NoiseLevels,
        *,
        repeated: bool = False,
        quantity: Callable[[Any], Any] | None = None,
        component: int | None = None,
        direction: ArrayLike | None = None,
        name: str | None = None,
        sensor_names: ArrayLike | None = None,
        bias: Any = None,
        times: ArrayLike | None = None,
        block: int | None = None,
    ):
        self.points = checked_points(points)
        self.points.flags.writeable = False
        if component is not None and direction is not None:
            raise InputError("Give a component or a direction, not both.")
        self.quantity = (
            quantity if block is None else InBlock(checked_count(block, "block", 0), quantity)
        )
        self.component, self.name = component, name
        self.direction = None if direction is None else _unit_directions(direction, len(self))
        self.sensor_names = checked_names(sensor_names, len(self))
        self.times = None if times is None else checked_times(times)
        self.repeated = bool(repeated) or times is not None
        self.values = _checked_values(values, len(self), self.repeated, self.times)
        self.noise, self.bias = noise, bias

    @property
    def bias(self) -> Any:
        """The bias: `None`, a standard deviation, a `Free` or a covariance."""
        return self._bias

    @bias.setter
    def bias(self, bias: Any) -> None:
        self._bias = _checked_bias(bias)

    @property
    def noise(self) -> Any:
        """A copy of the noise as it was given."""
        model = self.noise_model
        if not isinstance(model, NoiseTable):
            return model
        levels = _copied(model.levels)
        return StudentT(levels, model.dof) if math.isfinite(model.dof) else levels

    @noise.setter
    def noise(self, noise: NoiseLevels) -> None:
        is_model = isinstance(noise, NoiseModel)
        model: Any = noise if is_model else NoiseTable(noise, self.values, self.repeated)
        require_valid(model, self.as_table(self.values))
        self.noise_model: NoiseModel = model

    @classmethod
    def averages(
        cls, regions: Sequence[ufl.Measure], values: ArrayLike, noise: NoiseLevels, **options: Any
    ) -> "Observations":
        """Make readings of the average over each of some regions.

        Args:
            regions: UFL measures of cells or facets, such as `[dx(1), ds(2), dS(3)]`.
            values: As for sensors at points, with one sensor for each region.
            noise: As for sensors at points. The other options are too.

        Returns:
            The observations. Their `points` are NaN.
        """
        measures = checked_regions(regions)
        result = cls(np.zeros((len(measures), 3)), values, noise, **options)
        result.regions, result.points = measures, np.full((len(measures), 3), np.nan)
        return result

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        readings, sensors, components = self.as_table(self.values).shape
        rows = "reading(s)" if self.times is None else "time(s)"
        return (
            f"Observations({sensors} sensors, {components} component(s), {readings} {rows}, "
            f"{np.isnan(self.values).sum()} values missing)"
        )

    def as_table(self, array: np.ndarray) -> np.ndarray:
        """Give an array that is shaped like the values the axes (reading, sensor, component)."""
        return array.reshape(len(array) if self.repeated else 1, len(self.points), -1)


class MatrixObservations(Observations):
    """Readings of a matrix times the field's unknowns, such as the equations of a coarse mesh.

    Attributes:
        matrix: The observation operator, with a row for each value. The points only say where each
            row belongs.
    """

    def __init__(self, points: ArrayLike, values: ArrayLike, noise: NoiseLevels, matrix: Sparse):
        super().__init__(points, values, noise)
        self.matrix = matrix


type Data = Observations | Sequence[Observations]


def copied_sets(data: Data) -> tuple[Observations, ...]:
    """Return one set of observations, or a list of them, as copies that the user cannot change."""
    sets: Any = data if isinstance(data, list | tuple) else [data]
    if not sets or not all(isinstance(x, Observations) for x in sets):
        raise InputError(
            f"Expected Observations(points, values, noise) or a list, not {data!r:.60}."
        )
    return tuple(copy.copy(x) for x in sets)


def prefixes(sets: Sequence[Observations]) -> list[str]:
    """Return what stands in front of the names of each set's hyperparameters."""
    names = (x.name or (f"observations{i}" if len(sets) > 1 else "") for i, x in enumerate(sets))
    return [name and f"{name}." for name in names]


def require_static(sets: Sequence[Observations]) -> None:
    """Refuse readings in time, for a prior that has no time."""
    if any(data.times is not None for data in sets):
        raise InputError(
            "The observations have times, and the prior does not change in time. Make it with "
            "transient_prior. If the readings are all of one state, give repeated=True in place of "
            "times."
        )


def read_again(data: Observations, values: ArrayLike, keep: bool) -> Observations:
    """Return the same sensors with one new reading or several, after the old if those are kept."""
    shape, new = data.values.shape[data.repeated :], number_array(values, "values")
    if shape not in (new.shape, new.shape[1:]):
        raise InputError(
            f"The new values have shape {new.shape}. Give {shape}, with a leading axis if "
            "there are several readings."
        )
    if data.noise_model.differs_between_readings:
        raise InputError("The noise differs between readings, so call condition with the new.")
    if keep:
        new = np.concatenate([data.values.reshape(-1, *shape), new.reshape(-1, *shape)])
    other = copy.copy(data)
    other.repeated = data.repeated or new.ndim > len(shape)
    new = new.reshape(-1, *shape) if other.repeated else new
    other.values = _checked_values(new, len(data), other.repeated)
    require_valid(other.noise_model, other.as_table(other.values))
    return other


def checked_names(names: ArrayLike | None, sensors: int) -> np.ndarray | None:
    """Return a copy of the sensors' names as text, or `None` if they have none."""
    if names is None:
        return None
    array = np.asarray(names, dtype=None if isinstance(names, np.ndarray) else object)
    if array.shape != (sensors,):
        raise InputError(
            f"sensor_names has shape {array.shape}. Give a list of {sensors}, one for each point."
        )
    array = array.astype(np.dtypes.StringDType())
    array.flags.writeable = False
    return array


def _copied(levels: Any) -> Any:
    """Return noise levels in new lists. A `Free` stays the same object, as it is one parameter."""
    return [_copied(x) for x in levels] if isinstance(levels, list) else levels


def _checked_bias(bias: Any) -> Any:
    if bias is None or (hasattr(bias, "discretise") and not isinstance(bias, type)):
        return bias
    if not isinstance(bias, Free | Real) and getattr(bias, "shape", None) != ():
        raise InputError(
            "bias must be one standard deviation, Free(), or a covariance such as "
            f"Matern(sigma, length), not {bias!r:.60}. Subtract known offsets from the values, and "
            "give sensors whose offsets differ in size as separate sets."
        )
    return checked_number(bias, "bias", zero=True)


def _checked_values(
    values: ArrayLike, sensors: int, repeated: bool, times: Array | None = None
) -> Array:
    array = number_array(values, "values")
    if times is not None and array.shape[:2] != (len(times), sensors):
        raise InputError(
            f"values has shape {array.shape}, but there are {len(times)} times and {sensors} "
            f"points. Give it the shape ({len(times)}, {sensors}) or ({len(times)}, {sensors}, "
            "components), with NaN where a sensor was not read."
        )
    if array.shape[repeated:][:1] != (sensors,) or array.size == 0:
        lead = "readings, " if repeated else ""
        hint = "" if repeated else " For several readings of each sensor, pass repeated=True."
        raise InputError(
            f"values has shape {array.shape}, but there are {sensors} points. Give it the shape "
            f"({lead}{sensors},) or ({lead}{sensors}, components).{hint}"
        )
    if np.isinf(array).any():
        raise InputError("values holds an infinity. Mark a failed reading with NaN.")
    array.flags.writeable = False
    return array


def _unit_directions(direction: ArrayLike, sensors: int) -> Array:
    array = real_array(direction, "direction")
    if array.ndim not in (1, 2) or (array.ndim == 2 and len(array) != sensors):
        raise InputError(f"direction has shape {array.shape}. Give one, or one for each sensor.")
    lengths = np.linalg.norm(array, axis=-1, keepdims=True)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError("A direction is zero or not finite. Give the axis along which it reads.")
    return np.broadcast_to(array / lengths, (sensors, array.shape[-1]))
