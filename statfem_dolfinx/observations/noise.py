"""Noise models: the standard deviation of each reading's error, given some hyperparameters.

To add one, subclass `NoiseModel` and pass an instance as the `noise` of `Observations`. Both
routes, `fit` and the diagnostics see it through `Likelihood` alone.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, listing
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.student import StudentT
from statfem_dolfinx.parameters import Free, Number, Parameter, checked_number
from statfem_dolfinx.spaces.points import real_array, with_nan

type NoiseLevels = ArrayLike | Free | Sequence[Number] | StudentT | NoiseModel


class NoiseModel(ABC):
    """Independent errors in the readings of one set of sensors. It never changes.

    Attributes:
        parameters: Its hyperparameters, each given or `Free`. They are positive.
        differs_between_readings: Whether it was given reading by reading, so that it says nothing
            of new readings.
        dof: Infinite for Gaussian errors. Otherwise they follow Student's t with these degrees of
            freedom, and `std` gives its scale.
    """

    parameters: tuple[Parameter, ...] = ()
    differs_between_readings = False
    dof = math.inf

    @abstractmethod
    def std(self, readings: Array, numbers: Sequence[float]) -> Array:
        """Return the standard deviation of each reading's error.

        Args:
            readings: Shape (readings, sensors, components), with NaN where one is missing.
            numbers: A value for each of `parameters`.

        Returns:
            An array that broadcasts against `readings`.
        """

    @property
    def levels(self) -> Any:
        """What a saved file keeps of it: standard deviations, with `Free()` where not given."""
        return Free()


class NoiseTable(NoiseModel):
    """A standard deviation, or a `Free`, for all readings or for each sensor, component or value.

    Args:
        levels: What the user gave as `noise`. It is copied.
        values: The readings in the user's shape.
        repeated: Whether their first axis runs over repeated readings.
    """

    def __init__(self, levels: Any, values: Array, repeated: bool):
        if isinstance(levels, StudentT):
            levels, self.dof = levels.scale, levels.dof
        if isinstance(levels, list | tuple):
            levels = with_nan(np.array(levels, dtype=object)).tolist()
        elif isinstance(levels, np.ndarray) or np.ndim(levels) > 0:
            levels = with_nan(np.array(levels, subok=True))
            levels.flags.writeable = False
        self._levels = levels
        given, index, self.parameters = _split(levels)
        self._given, self._index = (_as_table(x, values.shape, repeated) for x in (given, index))
        self.differs_between_readings = len(self._given) > 1

    @property
    def levels(self) -> Any:
        return self._levels

    def std(self, readings: Array, numbers: Sequence[float]) -> Array:
        return np.where(self._index < 0, self._given, np.array([*numbers, 0.0])[self._index])


def require_valid(model: NoiseModel, readings: Array) -> None:
    """Refuse noise that is negative or not finite at any reading that is not missing."""
    std = np.broadcast_to(
        model.std(readings, np.ones(len(model.parameters)).tolist()), readings.shape
    )
    bad = ~(np.isfinite(std) & (std >= 0)) & ~np.isnan(readings)
    if bad.any():
        raise InputError(
            f"noise is a standard deviation, so it must be finite and not negative; it is "
            f"{std[bad][0]:g} at sensor {listing(np.flatnonzero(bad.any(axis=(0, 2))))}."
        )
    exact = (std == 0) & ~np.isnan(readings)
    if math.isfinite(model.dof) and exact.any():
        raise InputError(
            "The scale of StudentT must be positive, and it is zero at sensor "
            f"{listing(np.flatnonzero(exact.any(axis=(0, 2))))}. Give exact readings as a set of "
            "their own, with noise=0."
        )


def _as_table(noise: np.ndarray, shape: tuple[int, ...], repeated: bool) -> np.ndarray:
    """Give noise the axes (reading, sensor, component), with one reading if all are alike."""
    sensors, *value_shape = shape[repeated:]
    if noise.shape == (sensors,) and value_shape and sensors > 1:
        if value_shape[-1] == sensors:
            raise InputError(
                f"noise of shape ({sensors},) could be per sensor or per component. Give it "
                f"the shape ({sensors}, 1) for the first or (1, {sensors}) for the second."
            )
        noise = noise.reshape(sensors, *(1 for _ in value_shape))
    try:
        spread = np.broadcast_to(noise, shape)
    except ValueError:
        raise InputError(
            f"noise has shape {noise.shape}, which does not fit values of shape "
            f"{shape}. Give one number, or one a sensor, a component or a value."
        ) from None
    if not repeated:
        return spread.reshape(1, sensors, -1)
    readings = len(noise) if noise.ndim == len(shape) else 1
    return spread[:readings].reshape(readings, sensors, -1)


def _split(noise: Any) -> tuple[Array, np.ndarray, tuple[Parameter, ...]]:
    """Return the given levels, the index of each entry's parameter or -1, and the parameters."""
    if not isinstance(noise, list) and np.ndim(noise) == 0:
        number = checked_number(noise, "noise", zero=True)
        return np.array(0.0), np.array(0), (Parameter("noise", number, "noise"),)
    entries, index, firsts = separate_frees(noise)
    names = {free: f"noise[{flat}]" for free, flat in firsts.items()}
    parameters = (Parameter(name, checked_number(x, name), "noise") for x, name in names.items())
    return real_array(entries, "noise"), index, tuple(parameters)


def separate_frees(noise: Any) -> tuple[np.ndarray, np.ndarray, dict[Free, int]]:
    """Take the `Free` entries out of an array of noise levels.

    Returns:
        The levels, with zero for each `Free`; the number of each entry's `Free`, or -1 where the
        level is given; and the flat index at which each `Free` first stands.
    """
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
