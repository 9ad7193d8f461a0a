"""Sensor readings."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, listing
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.parameters import Free, Number, Parameter, checked_number
from statfem_dolfinx.spaces.points import checked_points, number_array, real_array

type NoiseLevels = ArrayLike | Free | Sequence[Number]


class Observations:
    """Readings at points, with independent Gaussian noise. Pass the same arrays on every rank.

    Args:
        points: Shape (n, gdim) or (n, 3); (n,) will do in 1D.
        values: Shape (n,) or (n, components), with a leading axis of readings if `repeated`.
            NaN means missing. They are complex if the field is, with this noise in each part.
        noise: The noise's standard deviation, broadcast against `values`. Shape (n,) is one a
            sensor, also for vectors. It may be `Free()`, or a list that holds some.
        repeated: Whether the sensors were read several times.
        quantity: What is read, if not the field itself: a linear UFL expression of it, such as
            `lambda u: ufl.sym(ufl.grad(u))`. It may hold uncertain coefficients.
        component: The one entry that is read, counted row by row.
        direction: The direction d that is read, shape (gdim,) or (n, gdim), of any length: d·u
            of a vector, and d·ε·d of a tensor, as a strain gauge does.
        name: In a list of several sets, the prefix of this one's hyperparameters.
        sensor_names: A name for each sensor, which `write_table` puts beside the results.
    """

    regions: tuple[ufl.Measure, ...] = ()
    # In place of sensors, as for the equations of a coarse mesh: a row for each value.
    _operator: Sparse | None = None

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
    ):
        self.points = checked_points(points)
        self.points.flags.writeable = False
        if component is not None and direction is not None:
            raise InputError("Give a component or a direction, not both.")
        self.quantity, self.component, self.name = quantity, component, name
        self.direction = None if direction is None else _unit_directions(direction, len(self))
        self.sensor_names = checked_names(sensor_names, len(self))
        self._take(values, noise, repeated)

    @classmethod
    def averages(
        cls, regions: Sequence[ufl.Measure], values: ArrayLike, noise: NoiseLevels, **options: Any
    ) -> "Observations":
        """Readings of the average over each of some regions, such as `[dx(1), ds(2)]`.

        The other arguments are as for points. The result's `points` are NaN.
        """
        measures = checked_regions(regions)
        result = cls(np.zeros((len(measures), 3)), values, noise, **options)
        result.regions, result.points = measures, np.full((len(measures), 3), np.nan)
        return result

    def _take(self, values: ArrayLike, noise: NoiseLevels, repeated: bool) -> None:
        self.values = _checked_values(values, len(self), repeated)
        self.values.flags.writeable = False
        self.noise, self.repeated = noise, repeated
        known, index, self._noise_parameters = _split_noise(noise)
        known, index = (self.as_table(self._spread(array)) for array in (known, index))
        bad = ~(np.isfinite(known) & (known >= 0)) & ~np.isnan(self.as_table(self.values))
        if bad.any():
            raise InputError(
                f"noise is a standard deviation, so it must be finite and not negative; it is "
                f"{known[bad][0]:g} at sensor {listing(np.flatnonzero(bad.any(axis=(0, 2))))}."
            )
        self._known_noise, self._noise_index = known, index

    def _with_values(self, values: ArrayLike, keep: bool) -> "Observations":
        """The same sensors with one new reading or several, after the old ones if they are kept."""
        shape, new = self.values.shape[self.repeated :], number_array(values, "values")
        if shape not in (new.shape, new.shape[1:]):
            raise InputError(
                f"The new values have shape {new.shape}. Give {shape}, with a leading axis if "
                "there are several readings."
            )
        if keep:
            new = np.concatenate([self.values.reshape(-1, *shape), new.reshape(-1, *shape)])
        noise_shape = np.asarray(self.noise, dtype=object).shape
        if len(noise_shape) > len(shape) and noise_shape[0] > 1:
            raise InputError("The noise differs between readings, so call condition with the new.")
        other, repeated = copy.copy(self), self.repeated or new.ndim > len(shape)
        other._take(new.reshape(-1, *shape) if repeated else new, self.noise, repeated)
        return other

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        readings, sensors, components = self.as_table(self.values).shape
        return (
            f"Observations({sensors} sensors, {components} component(s), {readings} reading(s), "
            f"{np.isnan(self.values).sum()} values missing)"
        )

    def as_table(self, array: np.ndarray) -> np.ndarray:
        """An array shaped like the values, with axes (reading, sensor, component)."""
        return array.reshape(len(array) if self.repeated else 1, len(self.points), -1)

    def _spread(self, noise: np.ndarray) -> np.ndarray:
        sensors, *value_shape = self.values.shape[self.repeated :]
        if noise.shape == (sensors,) and value_shape and sensors > 1:
            if value_shape[-1] == sensors:
                raise InputError(
                    f"noise of shape ({sensors},) could be per sensor or per component. Give it "
                    f"the shape ({sensors}, 1) for the first or (1, {sensors}) for the second."
                )
            noise = noise.reshape(sensors, *(1 for _ in value_shape))
        try:
            return np.broadcast_to(noise, self.values.shape)
        except ValueError:
            raise InputError(
                f"noise has shape {noise.shape}, which does not fit values of shape "
                f"{self.values.shape}. Give one number, or one a sensor, a component or a value."
            ) from None


def checked_names(names: ArrayLike | None, sensors: int) -> np.ndarray | None:
    """A copy of the names, as text."""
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


def _checked_values(values: ArrayLike, sensors: int, repeated: bool) -> Array:
    array = number_array(values, "values")
    if array.shape[repeated:][:1] != (sensors,) or array.size == 0:
        lead = "readings, " if repeated else ""
        hint = "" if repeated else " For several readings of each sensor, pass repeated=True."
        raise InputError(
            f"values has shape {array.shape}, but there are {sensors} points. Give it the shape "
            f"({lead}{sensors},) or ({lead}{sensors}, components).{hint}"
        )
    if np.isinf(array).any():
        raise InputError("values holds an infinity. Mark a failed reading with NaN.")
    return array


def checked_regions(regions: Sequence[ufl.Measure]) -> tuple[ufl.Measure, ...]:
    """UFL measures of cells or of boundary facets."""
    if (
        not isinstance(regions, list | tuple)
        or not regions
        or not all(
            isinstance(x, ufl.Measure) and x.integral_type() in ("cell", "exterior_facet")
            for x in regions
        )
    ):
        raise InputError(
            "A region must be a UFL measure such as dx(1) or ds(2), and several a list."
        )
    return tuple(regions)


def _unit_directions(direction: ArrayLike, sensors: int) -> Array:
    array = real_array(direction, "direction")
    if array.ndim not in (1, 2) or (array.ndim == 2 and len(array) != sensors):
        raise InputError(f"direction has shape {array.shape}. Give one, or one for each sensor.")
    lengths = np.linalg.norm(array, axis=-1, keepdims=True)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError("A direction is zero or not finite. Give the axis along which it reads.")
    return np.broadcast_to(array / lengths, (sensors, array.shape[-1]))


def _split_noise(noise: Any) -> tuple[Array, np.ndarray, list[Parameter]]:
    """The given part of the noise, and the index of the parameter that sets each entry, or -1."""
    if np.ndim(np.asarray(noise, dtype=object) if isinstance(noise, list | tuple) else noise) == 0:
        number = checked_number(noise, "noise", zero=True)
        known = np.array(0.0 if isinstance(number, Free) else number)
        return known, np.array(0), [Parameter("noise", number, "noise")]
    entries, index, firsts = separate_frees(noise)
    names = {free: f"noise[{flat}]" for free, flat in firsts.items()}
    parameters = [Parameter(name, checked_number(x, name), "noise") for x, name in names.items()]
    return real_array(entries, "noise"), index, parameters


def separate_frees(noise: Any) -> tuple[np.ndarray, np.ndarray, dict[Free, int]]:
    """Zero for each `Free`; its number, or -1 for a given entry; and where each first stands."""
    entries = np.asarray(noise, dtype=None if isinstance(noise, np.ndarray) else object)
    index = np.full(entries.shape, -1)
    frees: dict[Free, int] = {}
    firsts: dict[Free, int] = {}
    if entries.dtype == object:
        entries = entries.copy()
        for flat, entry in enumerate(entries.flat):
            if isinstance(entry, Free):
                firsts.setdefault(entry, flat)
                index.flat[flat], entries.flat[flat] = frees.setdefault(entry, len(frees)), 0.0
    return entries, index, firsts
