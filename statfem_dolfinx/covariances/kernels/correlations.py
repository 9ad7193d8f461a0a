"""Correlation functions at unit length.

The Matérn one is 2^(1−ν)/Γ(ν) (κr)^ν K_ν(κr) at a distance r, with κ = √(2ν) (Koh and Cirak,
Stochastic PDE representation of random fields for large-scale Gaussian process regression and
statistical finite element analysis, section 2.1). As ν grows it tends to exp(−r²/2).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln, k1, kve

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array


class Correlation(NamedTuple):
    """A kernel k(x, y), in the two ways in which it is evaluated. Neither communicates.

    Attributes:
        pairs: For arrays of points that broadcast, with the coordinates on their last axis.
        table: For points of shapes (m, gdim) and (n, gdim), giving all pairs with shape (m, n).
        is_radial: Whether it depends on the distance alone.
    """

    pairs: Callable[[Array, Array], Array]
    table: Callable[[Array, Array], Array]
    is_radial: bool = False


def squared_exponential() -> Correlation:
    """Return the correlation exp(−r²/2)."""
    return _radial(lambda r: np.exp(-0.5 * r * r))


def matern(nu: float) -> Correlation:
    """Return the Matérn correlation of smoothness ν."""
    return _radial(partial(_matern_profile, nu))


def watched(function: Callable[[Array, Array], Array], probes: Array) -> Correlation:
    """Return a user's kernel, which refuses to be evaluated once it has changed.

    A field evaluates its kernel whenever it is used, and what the function reads, such as a global
    variable or an array, cannot be copied. So each call first repeats a few early values.

    Args:
        function: k(x, y).
        probes: A few points at which the kernel will be needed, shape (n, gdim).
    """

    def at_probes() -> Array:
        return np.array(function(probes[:, None], probes[None]))

    before = at_probes()

    def pairs(x: Array, y: Array) -> Array:
        now = at_probes()
        if now.shape != before.shape or not np.allclose(now, before, 1e-12, 0.0, equal_nan=True):
            raise InputError(
                "The kernel's function gives other values than when the field was made, so "
                "something that it reads has changed. Restore that, or make the field again."
            )
        return function(x, y)

    return Correlation(pairs, lambda x, y: pairs(x[:, None], y[None]))


def _radial(profile: Callable[[Array], Array]) -> Correlation:
    return Correlation(
        lambda x, y: profile(np.linalg.norm(x - y, axis=-1)),
        lambda x, y: profile(cdist(x, y)),
        is_radial=True,
    )


def _matern_profile(nu: float, distance: Array) -> Array:
    r = math.sqrt(2 * nu) * distance
    if nu in (0.5, 1.5, 2.5):
        return np.exp(-r) * (1 + r * ((nu > 1) + (nu > 2) * r / 3) if nu > 1 else 1.0)
    with np.errstate(all="ignore"):
        if nu == 1:
            values = r * k1(r)
        else:
            values = np.exp(
                (1 - nu) * math.log(2) - gammaln(nu) + nu * np.log(r) - r + np.log(kve(nu, r))
            )
    # The Bessel function overflows only where the series' first terms are enough.
    return np.where(np.isfinite(values), values, 1 - r * r / (4 * max(nu - 1, 1)))
