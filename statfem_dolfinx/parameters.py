"""Hyperparameters, which are either given or left for `fit` to learn, and checks of numbers.

Each check raises an `InputError` that names the argument.
"""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from statfem_dolfinx.errors import InputError


@dataclass(frozen=True, eq=False)
class Free:
    """A number for `fit` to learn. One `Free` used in several places is one parameter.

    Args:
        start: Where the search begins. By default it tries several values that suit the scales
            of the readings and the mesh.
        bounds: The lowest and highest value allowed. Either may be `None` for the default.
        prior: A frozen `scipy.stats` distribution. `fit` then maximises evidence times prior.

    Example:
        >>> import statfem_dolfinx as sf
        >>> length = sf.Free(0.3, bounds=(0.05, None))
        >>> discrepancy = sf.Matern(sf.Free(), length)
        >>> length.limits
        (0.05, inf)
    """

    start: float | None = None
    _: KW_ONLY
    bounds: tuple[float | None, float | None] | None = None
    prior: Any = None

    def __post_init__(self) -> None:
        if self.start is not None and not (_is_real(self.start) and math.isfinite(self.start)):
            raise InputError(f"A Free's start must be a finite number, not {self.start!r}.")
        if self.bounds is not None and not (
            np.asarray(self.bounds, dtype=object).shape == (2,)
            and all(bound is None or _is_real(bound) for bound in self.bounds)
        ):
            raise InputError(f"A Free's bounds must be a pair (low, high), not {self.bounds!r}.")
        if self.prior is not None and not all(
            hasattr(self.prior, method) for method in ("logpdf", "ppf", "support")
        ):
            raise InputError(
                "A Free's prior must be a frozen scipy.stats distribution, "
                f"such as scipy.stats.lognorm(0.5, scale=2.0), not {self.prior!r}."
            )
        # Keep plain floats: a list or an array that the user gave could change later.
        object.__setattr__(self, "start", _plain(self.start))
        if self.bounds is not None:
            object.__setattr__(self, "bounds", tuple(map(_plain, self.bounds)))
        low, high = self.limits
        if not low < high:
            raise InputError(
                f"A Free's bounds and prior leave it no values ({low:g} to {high:g}). "
                "Give bounds=(low, high) with low < high, inside the prior's support."
            )
        if self.start is not None and not low <= self.start <= high:
            raise InputError(
                f"A Free's start, {self.start:g}, is outside its range, {low:g} to {high:g}. "
                "Move the start or leave it out."
            )

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and highest value that the bounds and the prior allow, possibly infinite."""
        low, high = (None, None) if self.bounds is None else self.bounds
        least, most = (-math.inf, math.inf) if self.prior is None else self.prior.support()
        return (
            float(least if low is None else max(low, least)),
            float(most if high is None else min(high, most)),
        )


type Number = float | Free
type Values = Mapping[Free, float]
type Kind = Literal["scale", "length", "time", "smoothness", "stretch", "rho", "noise"]


@dataclass(frozen=True, eq=False)
class Parameter:
    """One place in a model where a hyperparameter stands.

    Attributes:
        name: The name under which it is reported, such as "discrepancy.length".
        number: Its value, or a `Free`.
        kind: What it measures, from which `fit` chooses its default range and starts.
    """

    name: str
    number: Number
    kind: Kind

    def value(self, values: Values) -> float:
        """Return the number itself or, if it is a `Free`, the value that `values` gives it."""
        if not isinstance(self.number, Free):
            return self.number
        if self.number not in values:
            raise InputError(
                f"{self.name} is Free, so it has no value yet. "
                "Call fit(...) to learn it, or give a number."
            )
        return values[self.number]


def real_number(value: object, name: str) -> Number:
    """Return `value` as a finite float, or unchanged if it is a `Free`."""
    if isinstance(value, Free):
        return value
    if not _is_real(value) or not math.isfinite(number := float(np.asarray(value))):
        raise InputError(f"{name} must be a finite number or Free(), not {value!r}.")
    return number


def checked_number(value: object, name: str, *, zero: bool = False) -> Number:
    """Check a number that must be positive, or may also be zero if `zero` is true.

    Returns:
        The number as a float, or the `Free` if its start and bounds allow a positive value.
    """
    number = real_number(value, name)
    if isinstance(number, Free):
        if number.limits[1] <= 0 or (number.start is not None and number.start <= 0):
            raise InputError(f"{name} is positive, so give its Free a positive start and bounds.")
    elif number < 0 or (number == 0 and not zero):
        least = "zero or positive" if zero else "positive"
        raise InputError(f"{name} must be {least}, not {number:g}.")
    return number


def checked_count(value: object, name: str, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def checked_probability(value: object) -> float:
    """Return `value` as a float, if it is strictly between 0 and 1."""
    if not _is_real(value) or not 0 < (number := float(np.asarray(value))) < 1:
        raise InputError(f"A probability is between 0 and 1, not {value!r}.")
    return number


def _plain(number: float | None) -> float | None:
    return None if number is None else float(number)


def _is_real(value: object) -> bool:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return isinstance(value, Real) and not isinstance(value, bool)
