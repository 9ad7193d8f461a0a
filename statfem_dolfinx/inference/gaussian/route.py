"""What `condition`, `fit` and the diagnostics need of a way to do the algebra.

Let ȳ hold one mean reading for each of m channels, r be ȳ less its prior mean, S the covariance of
r, and T the p functions of the trend at the sensors. With the trend integrated out, r has the
precision P = S⁻¹ − S⁻¹T (TᵀS⁻¹T)⁻¹ TᵀS⁻¹, and

    log p(y) = −½ (rᵀ P r + log det S + log det TᵀS⁻¹T + (m − p) log 2π) + log p(scatter).

Without repeats and a trend this is equation 81 of Koh and Cirak, Stochastic PDE representation of
random fields for large-scale Gaussian process regression and statistical finite element analysis.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.inference.interfaces import BaseConditioning, BaseRoute
from statfem_dolfinx.inference.interfaces import EvidenceError as EvidenceError
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.correction import Correction, Shrinkage
from statfem_dolfinx.random.laws import Law, Product, Renewed

# With no more channels than this, a conditioning's dense matrices take a few megabytes.
_FEW_CHANNELS = 500


class ReadingPrecision(NamedTuple):
    """What leaving readings out needs of P.

    Attributes:
        weights: P r.
        entries: Gives the entries P[i, j] for two arrays of channels, each pair of one sensor. It
            gives `None` if round-off has left them no digits.
        times: Multiplies columns by P.
    """

    weights: Array
    entries: Callable[[Indices, Indices], Array | None]
    times: Callable[[Array], Array]


class Conditioning(BaseConditioning):
    """A model conditioned at one set of hyperparameters. It is collective unless a method says not.

    Attributes:
        route: The route that made it.
        model: The route's model.
        values: The values of the free numbers.
    """

    route: "Route"

    def __init__(self, route: "Route", values: Values):
        self.route, self.model, self.values = route, route.model, values

    @abstractmethod
    def misfits(self) -> tuple[float, float]:
        """Return rᵀ P r, and the χ² of the repeated readings about their means."""

    @abstractmethod
    def _shared_law(self) -> Law:
        """Return the posterior law of the variables that all readings share."""

    @cached_property
    def law(self) -> Product:
        """The posterior law of all variables. Those that vary are the ones of a new reading."""
        model = self.model
        varying = model.discrepancy_law.unconditioned if model.discrepancy_varies else ()
        fresh = (Renewed(part.source, self.values) for part in varying)
        return Product([self._shared_law(), model.renewed_law, *fresh])

    @abstractmethod
    def at_sensors(self) -> tuple[Array, Array]:
        """Return the posterior mean and variance of each channel, without noise."""

    @abstractmethod
    def precision(self) -> ReadingPrecision | None:
        """Return P, or `None` if the route has no one mean for each channel."""

    def by_reading(self) -> tuple[Array, Array]:
        """Return P r and the diagonal of P for the readings one by one, as reweighting needs them.

        Each has the shape (readings, channels).
        """
        raise NotImplementedError

    def weights(self) -> Array:
        """Return each reading's weight, (readings, channels), without communicating.

        It is one unless the noise is `StudentT`, and NaN for a missing reading.
        """
        return np.where(np.isnan(self.model.channels.values), np.nan, 1.0)

    def bias(self) -> tuple[Array, Array]:
        """Return the posterior mean and variance of each channel's bias, if the model has any."""
        raise NotImplementedError

    @abstractmethod
    def shrinkage(self) -> Shrinkage:
        """Return what the readings say of the non-Gaussian source, without communicating."""

    def correction(self, *, rough: bool) -> Correction:
        """Return what a non-Gaussian prior adds to `log_evidence`, without communicating."""
        if (part := self.model.non_gaussian) is None:
            return Correction()
        return (part.correction.rough if rough else part.correction.accurate)(self.shrinkage())


class Route(BaseRoute):
    """A way to do a `DiscreteModel`'s algebra. It is collective."""

    def __init__(self, model: DiscreteModel):
        self.model, self.comm = model, model.comm
        self.is_sampled = model.non_gaussian is not None
        self.is_light = self.scales_are_cheap and len(model.channels) <= _FEW_CHANNELS

    @abstractmethod
    def condition(self, values: Values) -> Conditioning:
        """Condition the model with its free numbers set to these values."""

    def with_model(self, model: DiscreteModel) -> "Route":
        """Return the route for new readings of the same sensors, with what work it can keep."""
        if model.channels.layout is not self.model.channels.layout:
            return type(self)(model)
        other = copy.copy(self)
        other.model = model
        return other
