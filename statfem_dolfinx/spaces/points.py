"""Checks on the arrays of points and numbers that users pass in."""

import sys

import numpy as np
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, listing
from statfem_dolfinx.linalg.layout import Array


def checked_points(points: ArrayLike) -> Array:
    """Return a copy of the points with shape (n, 1), (n, 2) or (n, 3), and refuse bad ones."""
    array = real_array(points, "points")
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3 or len(array) == 0:
        raise InputError(
            f"points has shape {array.shape}. Give at least one point, one a row: "
            "shape (n, gdim) or (n, 3)."
        )
    bad = np.flatnonzero(~np.isfinite(array).all(axis=1))
    if len(bad):
        raise InputError(f"Point {listing(bad)} has a NaN or infinite coordinate. Leave it out.")
    return array


def number_array(data: ArrayLike, name: str) -> Array:
    """Return a copy of the data as real or complex numbers, with NaN for missing entries.

    Those are masked entries, `None`, and the `NA` of pandas.
    """
    try:
        if hasattr(data, "to_numpy"):  # pandas and xarray
            data = np.asarray(data)
        data = np.ma.asarray(data)
        if data.dtype.kind in "mM":
            raise TypeError
        if data.dtype == object:
            data = np.array(with_nan(data).tolist())
        masked = np.ma.asarray(data, dtype=complex if np.iscomplexobj(data) else float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None
    return np.array(masked.filled(np.nan), order="C")


def with_nan(array: np.ndarray) -> np.ndarray:
    """Return an array with NaN in place of each missing entry that is an object, such as `None`."""
    if array.dtype != object:
        return array
    # Only a program that has imported pandas can hold its NA.
    markers = (None, np.ma.masked, getattr(sys.modules.get("pandas"), "NA", None))
    is_missing = np.vectorize(lambda x: any(x is marker for marker in markers), otypes=[bool])
    entries = np.ma.filled(array, np.nan)
    return np.where(is_missing(entries), np.nan, entries)


def real_array(data: ArrayLike, name: str) -> Array:
    """Return a copy of the data as `number_array` does, and refuse complex numbers."""
    if np.iscomplexobj(array := number_array(data, name)):
        raise InputError(f"{name} must be real.")
    return array
