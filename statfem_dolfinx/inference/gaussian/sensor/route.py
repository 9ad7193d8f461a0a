"""The sensor route: sparse solves give H C Hᵀ, and the rest is dense algebra on the sensors.

The mean readings have the covariance S = K + E. The signal K = H (ρ² C_u + C_d) Hᵀ holds what all
readings share. The errors E hold their noise, whatever each reading draws anew, and the sensors'
bias, which is no part of the response.
"""

from functools import cached_property

import numpy as np

from statfem_dolfinx.inference.gaussian.route import (
    Conditioning,
    EvidenceError,
    ReadingPrecision,
    Route,
)
from statfem_dolfinx.inference.gaussian.sensor.blocks import ModelBlocks
from statfem_dolfinx.inference.gaussian.sensor.gradient import evidence_gradient
from statfem_dolfinx.inference.gaussian.sensor.law import conditioned
from statfem_dolfinx.inference.gaussian.sensor.means import (
    BiasedMeans,
    Means,
    SharedMeans,
    VaryingMeans,
)
from statfem_dolfinx.inference.gaussian.sensor.system import SensorSystem, SourceView
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.repeats import LOG_2PI
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.correction import Correction, Shrinkage
from statfem_dolfinx.random.laws import Law, Single
from statfem_dolfinx.runtime import Last


class SensorRoute(Route):
    """The route for any prior, and up to a few thousand channels.

    Args:
        model: The model.
        typical: Typical values for at least the free shape parameters. From the first call with
            any other values until `make_exact`, blocks are approximated where that saves time.

    Attributes:
        blocks: The covariance of each part of the model at the sensors.
    """

    name = "sensor"
    scales_are_cheap = True

    def __init__(self, model: DiscreteModel, typical: Values | None = None):
        super().__init__(model)
        self.blocks = ModelBlocks(model)
        self._last = Last[SensorSystem]()
        self._typical = typical

    def _begin_search(self) -> None:
        if self._typical is not None:
            self.blocks.approximate(self._typical)
            self._typical = None

    @property
    def is_approximate(self) -> bool:
        return self.blocks.is_approximate

    def approximation_error(self, values: Values) -> EvidenceError:
        if not self.is_approximate:
            return EvidenceError()
        rough, rough_signal = self.condition(values), self._signal(values)
        self._last = Last()
        with self.blocks.exactly():
            exact, signal = self.condition(values), self._signal(values)
        self._last = Last()
        # Errors may cancel in the evidence at one point. They cannot in this norm, which is the
        # standard deviation of its error over readings that the model could have given.
        whiten = exact.system.covariance.whiten_signal
        spread = np.linalg.norm(whiten(whiten(rough_signal - signal).T)) / np.sqrt(2)
        error = max(abs(rough.log_evidence - exact.log_evidence), float(spread))
        return self.model.comm.bcast(EvidenceError(error, error / self.blocks.error_scale(values)))

    def _signal(self, values: Values) -> Array:
        blocks = self.blocks
        return blocks.shared(values) + blocks.varying(values) + blocks.correlated_bias(values)

    def refine(self, values: Values) -> None:
        self.blocks.refine(values)
        self._last = Last()

    def make_exact(self) -> None:
        self.blocks.make_exact()
        self._typical, self._last = None, Last()

    def tidy(self) -> None:
        self.blocks.keep_last()

    def variances(self, part: Single, values: Values) -> Array:
        self._begin_search()
        return self.blocks.variances(part, values)

    def covariances(self, values: Values) -> tuple[Array, Array]:
        """Return the covariance of all that readings share, and of what each draws beside noise."""
        if values != self._typical:
            self._begin_search()
        shared = self.blocks.shared(values) + self.blocks.correlated_bias(values)
        shared += np.diag(self.model.offset_variance(values))
        varies = self.model.anything_varies
        return shared, self.blocks.varying(values) if varies else np.zeros(shared.shape)

    def condition(self, values: Values) -> "SensorConditioning":
        if values != self._typical:
            self._begin_search()
        model, likelihood = self.model, self.model.likelihood
        means: Means = (
            VaryingMeans(likelihood, values, self.blocks.varying(values))
            if model.anything_varies
            else SharedMeans(likelihood, values)
        )
        if model.bias_law.parts:
            correlated = self.blocks.correlated_bias(values)
            means = BiasedMeans(means, model.offset_variance(values), correlated)

        def factorise() -> SensorSystem:
            signal = self.blocks.shared(values)
            return SensorSystem(signal, means.varying, means.noise, model.trend_at_sensors)

        # New values at the same sensors, with the same noise, need no new factorisation.
        system = self._last.get((dict(values), likelihood.std(values).tobytes()), factorise)
        return SensorConditioning(self, values, system, means)


class SensorConditioning(Conditioning):
    """The model at one set of hyperparameters, with its factorised covariance between sensors."""

    def __init__(self, route: SensorRoute, values: Values, system: SensorSystem, means: Means):
        super().__init__(route, values)
        self._blocks, self.system, self.means = route.blocks, system, means
        self._residual = means.mean - self.model.expected(values)
        misfit, freedom = system.misfit(self._residual), len(means.mean) - len(system.trend_root)
        log = means.log_scatter - 0.5 * (misfit + system.logdet + freedom * LOG_2PI)
        self._log, *self._misfits = self.model.comm.bcast(
            (float(log), misfit, means.scatter_misfit)
        )

    @property
    def log_evidence(self) -> float:
        return self._log

    def misfits(self) -> tuple[float, float]:
        return self._misfits[0], self._misfits[1]

    def _shared_law(self) -> Law:
        return conditioned(self.model, self.values, self.system, self.means, self._residual)

    def at_sensors(self) -> tuple[Array, Array]:
        system = self.system
        mean = self.model.expected(self.values) + system.signal_mean(self._residual)
        if not self.model.anything_varies:
            return mean, system.signal_variance
        return mean, system.signal_variance + self._blocks.varying(self.values).diagonal()

    def precision(self) -> ReadingPrecision:
        P = self.system.precision
        weights = self.system.weights(self._residual)
        return ReadingPrecision(weights, lambda i, j: P[i, j], lambda columns: P @ columns)

    def by_reading(self) -> tuple[Array, Array]:
        return self.means.by_reading(self.system.weights(self._residual), self.system.precision)

    def bias(self) -> tuple[Array, Array]:
        prior = np.diag(self.model.offset_variance(self.values))
        prior += self._blocks.correlated_bias(self.values)
        explained = self.system.unexplained(prior)
        mean = explained.T @ self.system.unexplained(self._residual[:, None])[:, 0]
        return mean, prior.diagonal() - (explained**2).sum(axis=0)

    @cached_property
    def _view(self) -> SourceView | None:
        if (part := self.model.non_gaussian) is None:
            return None
        effect = self.model.rho_at_sensors(self.values)[:, None] * part.at_sensors
        return SourceView(self.system, effect, self._residual)

    def shrinkage(self) -> Shrinkage:
        assert self._view is not None
        return self._view.shrinkage

    def gradient(self, correction: Correction) -> dict[Free, float]:
        system, means = self.system, self.means
        if not (system.covariance.is_plain and means.is_plain):
            return {}
        weights = system.weights(self._residual)
        derivatives: tuple[Array, Array, Array | None] = (
            weights,
            np.outer(weights, weights) - system.precision,
            None,
        )
        if self._view is not None and correction.samples is not None:
            derivatives = self._view.corrected(*derivatives[:2], correction)
        return evidence_gradient(self.model, self._blocks, self.values, means, *derivatives)
