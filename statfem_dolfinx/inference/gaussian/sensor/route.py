"""The sensor route: sparse solves give H C Hᵀ, and the rest is dense algebra on the sensors."""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from statfem_dolfinx.inference.gaussian.chaos_evidence import Correction
from statfem_dolfinx.inference.gaussian.conditioned import Border, Conditioned
from statfem_dolfinx.inference.gaussian.route import Evidence, Residuals, Route
from statfem_dolfinx.inference.gaussian.sensor.blocks import SensorBlocks
from statfem_dolfinx.inference.gaussian.sensor.covariance import SensorCovariance
from statfem_dolfinx.inference.gaussian.sensor.means import Means, SharedMeans, VaryingMeans
from statfem_dolfinx.inference.gaussian.sensor.system import ChaosView, SensorSystem
from statfem_dolfinx.inference.model.discrete import Model
from statfem_dolfinx.linalg.layout import Array, chunks
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.observations.repeats import LOG_2PI
from statfem_dolfinx.parameters import Free, Parameter, Values
from statfem_dolfinx.random.laws import Law, Product, Single
from statfem_dolfinx.random.maps import LinearMap, added
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.runtime import Last


class SensorRoute(Route):
    """For any prior, and up to a few thousand channels."""

    name = "sensor"
    scales_are_cheap = True

    def __init__(self, model: Model):
        super().__init__(model)
        self._prior = SensorBlocks(model.prior_observed, model.prior_law)
        self._discrepancy = SensorBlocks(model.discrepancy_observed, model.discrepancy_law)
        self._last = Last[SensorSystem]()

    def tidy(self) -> None:
        self._prior.keep_last()
        self._discrepancy.keep_last()

    def variances(self, part: Single, values: Values) -> Array:
        blocks = self._prior if part in self.model.prior_law.parts else self._discrepancy
        return blocks.variances(part, values)

    def evidence(self, values: Values) -> Evidence:
        model = self.model
        rho = model.rho_at_sensors(values)
        means: Means = (
            VaryingMeans(model.channels, values, self._discrepancy.total(values))
            if model.varies
            else SharedMeans(model.channels, values)
        )

        def factorise() -> SensorSystem:
            signal = self._prior.total(values) * np.outer(rho, rho)
            signal += means.varying if model.varies else self._discrepancy.total(values)
            return SensorSystem(SensorCovariance(signal, means.noise), model.trend_at_sensors)

        # New values at the same sensors, with the same noise, need no new factorisation.
        system = self._last.get((dict(values), model.channels.noise(values).tobytes()), factorise)
        residual = means.mean - rho * model.prior_at_sensors

        def law() -> Law:
            prior, discrepancy = model.prior_law.at(values), model.discrepancy_law.at(values)
            observe = model.scaled_prior_observed(values)
            if not model.varies:
                prior, discrepancy = Product([prior, discrepancy]), Product([])
                observe += model.discrepancy_observed
            border = Border((model.trend_variable,), model.trend_at_sensors, system.trend_root)
            return Product(
                [_SensorLaw(prior, observe, residual, border, system, means), discrepancy]
            )

        def residuals() -> Residuals:
            P, noise = system.precision, None if model.varies else means.noise
            return Residuals(
                means.mean, system.weights(residual), noise, P.__matmul__, P.diagonal()
            )

        @cache
        def view() -> ChaosView:
            assert model.chaos is not None
            return ChaosView(system, rho[:, None] * model.chaos.at_sensors, residual)

        misfit, freedom = system.misfit(residual), len(residual) - len(system.trend_root)
        log = means.log_scatter - 0.5 * (misfit + system.logdet + freedom * LOG_2PI)
        log, misfit = model.comm.bcast((float(log), misfit))
        gradient = partial(self._gradient, values, system, residual, means, view)
        return Evidence(
            lambda: log, misfit, freedom, residuals, law, lambda: view().shrinkage, gradient
        )

    def _gradient(
        self,
        values: Values,
        system: SensorSystem,
        residual: Array,
        means: Means,
        view: Callable[[], ChaosView],
        correction: Correction | None,
    ) -> dict[Free, float]:
        """The derivatives by ρ, the scales and the noise: ½ tr((ααᵀ − P) ∂S) + αᵀ ∂mean."""
        if not (system.covariance.is_plain and means.is_plain):
            return {}
        model, rho = self.model, self.model.rho_at_sensors(values)
        weights, prior = system.weights(residual), self._prior.total(values)
        sensitivity, by_channel = np.outer(weights, weights) - system.precision, 0.0
        if correction is not None and correction.polynomials is not None and model.chaos:
            weights, sensitivity, each = view().corrected(weights, sensitivity, correction)
            effect = model.chaos.at_sensors
            by_channel = (each * (effect @ correction.polynomials)) @ correction.weights
            prior -= effect @ effect.T
        by_channel += (sensitivity * prior) @ rho + weights * model.prior_at_sensors

        slopes: dict[Parameter, float] = {}
        by_component = np.bincount(np.maximum(model.channels.entry, 0), by_channel, len(model.rhos))
        for parameter, slope in zip(model.rhos, by_component, strict=True):
            slopes[parameter] = slopes.get(parameter, 0.0) + slope
        slopes |= self._prior.scale_gradient(values, sensitivity * np.outer(rho, rho))
        by_discrepancy, by_reading = means.slopes(weights, sensitivity)
        slopes |= self._discrepancy.scale_gradient(values, by_discrepancy)
        for index, parameter in enumerate(model.channels.parameters):
            if isinstance(parameter.number, Free):
                own = by_reading[model.channels.noise_index == index]
                slopes[parameter] = own.sum() / parameter.value(values)

        # A free number that also stands in another place needs the general method.
        known = {parameter.name for parameter in slopes}
        elsewhere = {p.number for p in model.parameters if p.name not in known}
        gradient = {free: 0.0 for free in model.frees if free not in elsewhere}
        for parameter, slope in slopes.items():
            if isinstance(parameter.number, Free) and parameter.number in gradient:
                gradient[parameter.number] += float(slope)
        return gradient


class _SensorLaw(Conditioned):
    def __init__(
        self,
        prior: Law,
        observe: LinearMap,
        residual: Array,
        border: Border,
        system: SensorSystem,
        means: Means,
    ):
        super().__init__(prior, observe, residual, border)
        self._system, self._means = system, means

    def _border_mean(self, residuals: Array) -> Array:
        return self._system.trend_mean(residuals)

    def _spread_out(self, white: Array) -> Blocks:
        """C Gᵀ Wᵀ white."""
        weights = self._system.covariance.weights(white)
        return self._prior.covariance(self._observe.adjoint(weights[self._observe.layout.mine]))

    def _held_gain(self, residuals: Array) -> Blocks:
        return self._spread_out(self._system.covariance.whiten(residuals))

    def _held_covariance(self, loads: Blocks) -> Blocks:
        products = self._prior.covariance(loads)
        if not products:
            return {}
        columns = next(iter(products.values())).shape[1]
        seen = self._observe.layout.gather(self._observe.forward(products, columns))
        return added(products, self._spread_out(self._system.covariance.whiten_signal(seen)), -1.0)

    def _held_variance(self, output: LinearMap) -> Array:
        variance = self._prior.variance_of_many(output)
        count = len(self._residual)
        for columns in chunks(count, self._prior.size + output.layout.size, output.layout.comm):
            units = np.eye(count, columns.stop - columns.start, -columns.start)
            explained = output.forward(self._spread_out(units), units.shape[1])
            variance -= np.einsum("ij,ij->i", explained, explained)
        return variance

    @cached_property
    def _error_root(self) -> Array:
        total = self._means.errors
        scale = np.sqrt(total.diagonal())
        squares, axes = np.linalg.eigh(total / np.outer(scale, scale))
        # The symmetric root is unique, so samples do not hang on the signs of eigenvectors.
        return scale[:, None] * (axes * np.sqrt(np.maximum(squares, 0.0))) @ axes.T

    def _draw_errors(self, stream: RandomStream) -> Array:
        white = stream.normal(np.arange(len(self._residual)))
        if self._means.noise.ndim == 1 and np.ndim(self._means.varying) == 0:
            return np.sqrt(self._means.noise)[:, None] * white
        return self._error_root @ white
