"""The statistical model y = H(ρu + d + Tβ) + e, checked and discretised."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.covariances.base import Covariance, checked_covariance
from statfem_dolfinx.covariances.random_field import independent
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.inference.model.trend import Trend, require_determined, trend_basis
from statfem_dolfinx.linalg.layout import Array, Layout, largest
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.observations.channels import Channels, Data
from statfem_dolfinx.observations.sensors import Sensors, SensorSet
from statfem_dolfinx.parameters import Free, Number, Parameter, Values, real_number
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.chaos import Chaos
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Variable
from statfem_dolfinx.spaces.placement import Outside


class SeenChaos(NamedTuple):
    """A polynomial chaos in the prior, and the readings of each polynomial as columns."""

    source: Chaos
    at_sensors: Array


class Model:
    """The arguments of `condition` and `fit`. Construction is collective.

    Attributes:
        prior_law: The independent parts of u's law.
        discrepancy: d as a map, which has no terms if there is none.
        trend: Tβ as a map of `trend_variable`.
        prior_observed: The readings of u less their mean, as a map.
        discrepancy_observed: H d.
        prior_at_sensors: H times the mean of u.
        trend_at_sensors: H T.
        chaos: The prior's chaos, if it is not Gaussian and has not yet been conditioned.
    """

    def __init__(
        self,
        prior: Field,
        observations: Data,
        discrepancy: Covariance | None,
        rho: Number | Sequence[Number],
        trend: Trend,
        discrepancy_varies: bool,
        outside: Outside,
    ):
        if not isinstance(prior, Field):
            raise InputError(
                f"The prior must be a Field, not a {type(prior).__name__}. Use pde_prior or "
                "random_field, or a Posterior's .response."
            )
        if discrepancy_varies and discrepancy is None:
            raise InputError("discrepancy_varies=True needs a discrepancy=... to vary.")
        self.prior, self.varies = prior, discrepancy_varies
        self._options = (discrepancy, rho, trend, discrepancy_varies, outside)
        self.space = space = prior.discrete.value.space
        self.comm = space.comm
        self.rhos = _rho_parameters(rho, len(space.scalars))
        self.channels = channels = Channels(
            observations,
            space,
            lambda x: (
                Sensors([SensorSet(len(x[0]), {None: x[0]._operator}, 1, [-1], None)])
                if x[0]._operator
                else prior.discrete.sensors_for(x, outside)
            ),
        )
        if len(set(self.rhos)) > 1 and (channels.entry < 0).any():
            raise InputError(
                "A rho for each component needs sensors that each read one component, with no "
                "quantity or direction. Give one rho."
            )
        offset, seen = prior.discrete.read_by(channels.sensors)
        self.prior_observed = seen.then(channels.pick)
        self.prior_law = Product([prior.discrete.law])
        self.prior_at_sensors = (
            offset[channels.rows]
            + channels.layout.gather(self.prior_observed.forward(prior.discrete.law.mean, 1))[:, 0]
        )

        self.chaos = None
        for part in self.prior_law.parts:
            if isinstance(part, Single) and isinstance(part.source, Chaos) and not part.is_gaussian:
                self.chaos = SeenChaos(part.source, self.prior_observed.columns_of(part.source))

        self.discrepancy = LinearMap(space.layout)
        if discrepancy is not None:
            covariance = checked_covariance(discrepancy, "The discrepancy")
            self.discrepancy = covariance.discretise(space, "discrepancy")
        self.discrepancy_observed = self.discrepancy.then(channels.matrix)
        self.discrepancy_law = independent([self.discrepancy])

        basis = trend_basis(trend, space)
        self.trend_at_sensors = self.channels.measure(basis)
        reach = channels.layout.gather(abs(channels.matrix).csr.sum(axis=1))[:, None]
        sizes = np.array([largest(self.comm, function) for function in basis.T])
        require_determined(self.trend_at_sensors / np.where(reach > 0, reach, 1.0), sizes)
        self.trend_variable = Variable(Layout.even(self.comm, basis.shape[1]))
        self.trend = LinearMap(space.layout)
        if basis.shape[1]:
            matrix = Sparse.from_block(basis, space.layout, self.trend_variable.layout)
            self.trend = LinearMap.of(self.trend_variable, matrix)

        laws = (self.prior_law, self.discrepancy_law)
        everything = (
            *self.rhos,
            *self.channels.parameters,
            *(p for x in laws for p in x.parameters),
        )
        self.parameters = tuple({parameter.name: parameter for parameter in everything}.values())

    @property
    def frees(self) -> list[Free]:
        """The distinct free numbers."""
        return list(dict.fromkeys(p.number for p in self.parameters if isinstance(p.number, Free)))

    def rho(self, values: Values) -> Array:
        """ρ for each component."""
        return np.array([parameter.value(values) for parameter in self.rhos])

    def rho_at_sensors(self, values: Values) -> Array:
        """ρ for each channel."""
        return self.rho(values)[self.channels.entry]

    def with_data(self, observations: Data) -> "Model":
        """The model for other readings of the same sensors. Collective.

        It shares everything with this one, its `channels.matrix` included, unless other channels
        are missing.
        """
        if (channels := self.channels.with_data(observations)) is None:
            return Model(self.prior, observations, *self._options)
        other = copy.copy(self)
        other.channels = channels
        return other

    def scaled_prior_observed(self, values: Values) -> LinearMap:
        """The readings of ρu less their mean."""
        rho, layout = self.rho(values), self.channels.layout
        if (rho == rho[0]).all():
            return float(rho[0]) * self.prior_observed
        return self.prior_observed.then(
            Sparse.diagonal_of(self.rho_at_sensors(values)[layout.mine], layout)
        )

    def response_observed(self, values: Values) -> LinearMap:
        """The readings without their noise, less their prior mean."""
        rest = self.discrepancy_observed + self.trend.then(self.channels.matrix)
        return self.scaled_prior_observed(values) + rest

    def scaled_prior(self, values: Values) -> Affine:
        """ρu."""
        value, rho = self.prior.discrete.value, self.rho(values)
        if (rho == rho[0]).all():
            return replace(value, offset=rho[0] * value.offset, map=float(rho[0]) * value.map)
        factors = rho[self.space.row_components // self.space.parts]
        return value.then(Sparse.diagonal_of(factors, self.space.layout), self.space)


def _rho_parameters(rho: Number | Sequence[Number], components: int) -> tuple[Parameter, ...]:
    if not isinstance(rho, list | tuple) and np.ndim(rho) == 0:  # type: ignore[arg-type]
        return (Parameter("rho", real_number(rho, "rho"), "rho"),) * components
    entries = list(rho)  # type: ignore[arg-type]
    if len(entries) != components:
        raise InputError(
            f"rho has {len(entries)} entries for {components} component(s). "
            "Give one number, or one for each component."
        )
    return tuple(
        Parameter(f"rho[{i}]", real_number(x, "rho"), "rho") for i, x in enumerate(entries)
    )
