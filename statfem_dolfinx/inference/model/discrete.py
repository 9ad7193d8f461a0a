"""The model y = H(ρu + d + Tβ) + b + e as laws and linear maps to the channels.

It is the observation model of Koh and Cirak, Stochastic PDE representation of random fields for
large-scale Gaussian process regression and statistical finite element analysis, equation 72, with
a factor ρ, a trend Tβ and the sensors' bias b added.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.covariances.random_field import independent
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.inference.model.declaration import Model
from statfem_dolfinx.inference.model.review import review_sensors
from statfem_dolfinx.inference.model.trend import DiscreteTrend
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.bias import SensorBias, offset_variance
from statfem_dolfinx.observations.channels import Channels
from statfem_dolfinx.observations.likelihood import Likelihood
from statfem_dolfinx.observations.readings import Data, copied_sets, require_static
from statfem_dolfinx.observations.sensors import Sensors
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.correction import EvidenceCorrection
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Source


class PriorReadings(NamedTuple):
    """What the sensors read of the prior: `offset`, on every rank, plus `map` of its variables."""

    sensors: Sensors
    offset: Array
    map: LinearMap


class NonGaussian(NamedTuple):
    """A source for which the evidence is corrected, with the readings of its entries as columns."""

    source: Source
    correction: EvidenceCorrection
    at_sensors: Array


class DiscreteModel:
    """A declared model on its mesh. Construction is collective, and reads the user's objects once.

    Args:
        declared: The model.
        readings: How the sensors see the prior, for a caller that knows a cheaper map than H u.

    Attributes:
        channels: The readings, as a table.
        likelihood: Their noise.
        prior_law: The independent parts of the law of u that all readings share.
        renewed_law: The parts that each reading draws anew. They are the varying discrepancy of an
            earlier batch, whose response is this prior.
        prior_observed: H u less its offset, as a map to the channels.
        discrepancy: d as a map, which has no terms if there is no discrepancy.
        discrepancy_law: The law of its sources.
        discrepancy_observed: H d, as a map to the channels.
        discrepancy_varies: Whether each reading draws those sources anew.
        bias_law: The law of the sources of the sensors' bias.
        bias_observed: The bias, as a map to the channels.
        bias_offsets: The parts of `bias_law` that are independent offsets, each with whether it
            reaches each channel.
        trend: T and β.
        trend_at_sensors: H T, shape (channels, functions).
        non_gaussian: The prior's source that corrects the evidence, if it has one.
        parameters: All hyperparameters, given or free.
    """

    def __init__(self, declared: Model, readings: PriorReadings | None = None):
        require_static(declared.sets)
        self.declared, prior = declared, declared.prior
        self.space, self.comm = prior.space, prior.space.comm
        if readings is None:
            sensors = prior.sensors_for(
                declared.sets, declared.outside, nonlinear=declared.relinearises
            )
            readings = PriorReadings(sensors, *prior.read_by(sensors))
        self.sensors, self._readings = readings.sensors, readings
        if not self.sensors.is_linear and any(rho.number != 1 for rho in declared.rhos):
            raise InputError(
                "rho scales the field, so it needs sensors whose quantity is proportional to the "
                "field. Leave rho at 1, and declare the load or the modulus as uncertain."
            )
        # One plain reading is of the very structure that such a prior describes.
        renews = declared.discrepancy_varies or any(data.repeated for data in declared.sets)
        self.renewed_law = Product(prior.law.renewed if renews else ())
        parts = Product([prior.law]).parts
        self.prior_law = Product(x for x in parts if x not in self.renewed_law.parts)

        self.discrepancy = LinearMap(self.space.layout)
        if declared.discrepancy is not None:
            self.discrepancy = declared.discrepancy.discretise(self.space, "discrepancy")
        self.discrepancy_law = independent([self.discrepancy])
        self.discrepancy_varies = declared.discrepancy_varies
        self.trend = DiscreteTrend(declared.trend, self.space, self.sensors)
        review_sensors(prior, declared.sets, self.sensors, self.discrepancy + self.trend.map)
        self.channels = Channels(self.sensors, declared.sets)
        self.likelihood = Likelihood(self.channels)
        self._bias = SensorBias(self.space, self.sensors, declared.sets)
        self.bias_law = self._bias.law
        self._restrict_to_channels()

        laws = Product([self.bias_law, self.prior_law, self.discrepancy_law]).parameters
        everything = (*declared.settled, *declared.rhos, *self.likelihood.parameters, *laws)
        self.parameters = tuple({parameter.name: parameter for parameter in everything}.values())

    def _restrict_to_channels(self) -> None:
        channels = self.channels
        if len(set(self.declared.rhos)) > 1 and (channels.entry < 0).any():
            raise InputError(
                "A rho for each component needs sensors that each read one component, with no "
                "quantity or direction. Give one rho."
            )
        self.prior_observed = channels.picked(self._readings.map)
        self.discrepancy_observed = channels.picked(self.discrepancy.then(self.sensors.matrix))
        self.bias_observed = channels.picked(self._bias.map)
        self.bias_offsets = {x: rows[channels.rows] for x, rows in self._bias.offsets.items()}
        self.trend_at_sensors = self.trend.read_by(channels)
        vars(self).pop("prior_at_sensors", None)
        self.non_gaussian = None
        for part in self.prior_law.parts:
            if isinstance(part, Single) and (correction := part.source.correction) is not None:
                columns = self.prior_observed.columns_of(part.source)
                self.non_gaussian = NonGaussian(part.source, correction, columns)

    def with_observations(self, observations: Data) -> "DiscreteModel":
        """Return the model for other readings of the same sensors. Collective.

        It shares its sources with this one. If the same channels were read, it shares their maps
        too.
        """
        other = copy.copy(self)
        DiscreteModel._take_readings(other, observations)
        return other

    def with_likelihood(self, likelihood: Likelihood) -> "DiscreteModel":
        """Return the model with another likelihood of the same channels. Collective."""
        _ = self.prior_at_sensors  # for all copies to share
        other = copy.copy(self)
        other.likelihood = likelihood
        return other

    def knowing(self, predicted: Array) -> "DiscreteModel":
        """Return the model of the errors alone, if H u is known to be this at the channels."""
        other = copy.copy(self)
        other.prior_law = other.renewed_law = Product(())
        other.prior_observed, other.non_gaussian = LinearMap(self.channels.layout), None
        other.prior_at_sensors = predicted
        return other

    def _take_readings(self, observations: Data) -> None:
        """Put other readings into a model that nothing uses yet. Collective."""
        sets, earlier = copied_sets(observations), self.channels
        self.declared = replace(self.declared, observations=observations, sets=sets)
        self.channels = Channels(self.sensors, sets, like=earlier)
        self.likelihood = Likelihood(self.channels)
        if self.channels.layout is not earlier.layout:
            self._restrict_to_channels()

    @cached_property
    def prior_at_sensors(self) -> Array:
        """The prior mean of H u for each channel. Its first use is collective."""
        offset = self._readings.offset[self.channels.rows]
        return offset + self.prior_law.mean_of(self.prior_observed)

    @property
    def frees(self) -> list[Free]:
        """The distinct free numbers."""
        return list(dict.fromkeys(p.number for p in self.parameters if isinstance(p.number, Free)))

    @property
    def free_sources(self) -> list[Single]:
        """The laws of the sources that have a free scale or shape."""
        parts = (*self.prior_law.parts, *self.discrepancy_law.parts, *self.bias_law.parts)
        return [part for part in parts if isinstance(part, Single) and part.has_free]

    @property
    def bias_fields(self) -> Product:
        """The part of `bias_law` that is correlated in space."""
        return Product(part for part in self.bias_law.parts if part not in self.bias_offsets)

    def offset_variance(self, values: Values) -> Array:
        """Return the variance of each channel's independent offset."""
        return offset_variance(self.bias_offsets, values, len(self.channels))

    def observed(self, part: Single) -> LinearMap:
        """Return the map to the channels that holds a source, apart from any factor ρ."""
        if part in self.prior_law.parts:
            return self.prior_observed
        return self.bias_observed if part in self.bias_law.parts else self.discrepancy_observed

    @property
    def anything_varies(self) -> bool:
        """Whether repeated readings differ by more than their noise."""
        return self.discrepancy_varies or self.renewed_law.affects(self.prior_observed)

    def shaped(self, by_channel: Array) -> Any:
        """Return a number for each channel in the shape of one reading, or of one for each set."""
        return self.declared.as_given(self.channels.shaped(by_channel))

    def rho(self, values: Values) -> Array:
        """Return ρ for each entry of the field's value."""
        given = [parameter.value(values) for parameter in self.declared.rhos]
        return np.array(given or [1.0] * len(self.space.scalars))

    def rho_at_sensors(self, values: Values) -> Array:
        """Return ρ for each channel."""
        return self.rho(values)[self.channels.entry]

    def expected(self, values: Values) -> Array:
        """Return the prior mean of each channel, without the trend."""
        return self.rho_at_sensors(values) * self.prior_at_sensors

    def scaled_prior_observed(self, values: Values) -> LinearMap:
        """Return H ρu less its offset, as a map to the channels."""
        rho, layout = self.rho(values), self.channels.layout
        if (rho == rho[0]).all():
            return float(rho[0]) * self.prior_observed
        factors = self.rho_at_sensors(values)[layout.mine]
        return self.prior_observed.then(Sparse.diagonal_of(factors, layout))

    def response_observed(self, values: Values) -> LinearMap:
        """Return H(ρu + d + Tβ) less its offset, as a map to the channels."""
        trend = self.channels.picked(self.trend.map.then(self.sensors.matrix))
        return self.scaled_prior_observed(values) + self.discrepancy_observed + trend
