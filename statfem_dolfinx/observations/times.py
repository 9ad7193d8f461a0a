"""The times of readings, checked and copied."""

import datetime

import numpy as np
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.spaces.points import real_array

_STAMPS = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def checked_times(times: ArrayLike) -> Array:
    """Return a read-only copy of times that are finite numbers and increase, shape (times,)."""
    given = np.asarray(times, dtype=None if hasattr(times, "dtype") else object)
    if given.size and isinstance(given.flat[0], _STAMPS):
        raise InputError(
            "times must be numbers in the model's unit of time, not dates or durations. For "
            "seconds since a start, give (times - start) / np.timedelta64(1, 's')."
        )
    array = real_array(times, "times")
    if array.ndim != 1 or len(array) == 0:
        raise InputError(f"times has shape {array.shape}. Give a list of at least one time.")
    if len(bad := np.flatnonzero(~np.isfinite(array))):
        raise InputError(f"times[{bad[0]}] is {array[bad[0]]}. Leave that reading out.")
    if len(bad := np.flatnonzero(np.diff(array) <= 0) + 1):
        raise InputError(
            f"times must increase, but times[{bad[0]}] = {array[bad[0]]:.15g} comes after "
            f"{array[bad[0] - 1]:.15g}. Sort the readings, and give each time once."
        )
    array.flags.writeable = False
    return array
