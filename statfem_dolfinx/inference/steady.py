"""The usual kind of model: one `Field` as the prior, and readings that have no times."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from statfem_dolfinx.errors import Degenerate, InputError, warn
from statfem_dolfinx.inference.averaging.relinearise import (
    Models,
    is_linear,
    linearisation_error,
    most_probable,
)
from statfem_dolfinx.inference.gaussian.choice import choose_route
from statfem_dolfinx.inference.gaussian.route import Conditioning, Route
from statfem_dolfinx.inference.gaussian.sensor.blocks import is_mode
from statfem_dolfinx.inference.interfaces import (
    BaseRoute,
    NotSettled,
    Outcome,
    ReadingScales,
    StatisticalModel,
)
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.inference.model.taming import tamed_readings
from statfem_dolfinx.inference.posterior import Posterior, finished
from statfem_dolfinx.inference.result import BasePosterior
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.laws import Law, Single, Unscaled

# The samples that give a source's variance at many sensors.
_DRAWS = 32
# This share of that variance is taken to be left even if a trend can take up all.
_LEAST_SHARE = 1e-3


class SteadyModel(StatisticalModel):
    """A `DiscreteModel`, as `condition`, `fit` and `infer` see it."""

    def __init__(self, discrete: DiscreteModel):
        self.discrete, self.comm, self.parameters = discrete, discrete.comm, discrete.parameters

    @property
    def free_sources(self) -> Sequence[Single]:
        return self.discrete.free_sources

    def is_scaled_by_rho(self, part: Single) -> bool:
        return part in self.discrete.prior_law.parts

    def reading_scales(self) -> ReadingScales:
        return reading_scales(self.discrete)

    def noise_effect(self, free: Free) -> Array:
        return self.discrete.likelihood.unit_effect(free)

    def variances_beside_trend(self, route: BaseRoute, part: Single, shapes: Values) -> Array:
        # The route is not asked, since both routes must lead to the same priors.
        observe, law = self.discrete.observed(part), Unscaled(part.source, shapes)
        if is_mode(part):
            root = observe.columns_of(part.source)
        elif observe.layout.size <= 2 * _DRAWS:
            squares, axes = np.linalg.eigh(law.covariance_matrix(observe))
            root = axes * np.sqrt(np.maximum(squares, 0.0))
        else:
            draws = law.draw(RandomStream(0, range(_DRAWS)))
            root = observe.layout.gather(observe.forward(draws, _DRAWS)) / np.sqrt(_DRAWS)
        scatter = self._scales.scatter[:, None]
        basis = np.linalg.qr(self.discrete.trend_at_sensors / scatter)[0]
        left = root - scatter * (basis @ (basis.T @ (root / scatter)))
        return self.comm.bcast((left**2 + _LEAST_SHARE * root**2).sum(axis=1))

    @cached_property
    def _scales(self) -> ReadingScales:
        return self.reading_scales()

    def route(self, method: str, values: Values) -> Route:
        return choose_route(self.discrete, method, values)

    def conditioned(self, method: str, values: Values | None = None) -> Conditioning:
        """Condition the model exactly at one set of values, or at none if nothing is free."""
        values = values or {}
        route = self.route(method, values)
        try:
            conditioning = route.condition(values)
            conditioning.misfits()
        except Degenerate:
            if method != "auto" or route.name == "sensor":
                raise
            # Readings that fix each other to within their noise defeat the sparse route alone.
            return self.route("sensor", values).condition(values)
        return conditioning

    @property
    def experiments(self) -> Sequence[DiscreteModel]:
        """The models that each have a prior and sensors of their own."""
        return [self.discrete]

    def with_experiments(self, experiments: Sequence[DiscreteModel]) -> "SteadyModel":
        """Return a model like this one, made of other such models."""
        return SteadyModel(experiments[0])

    def is_linear(self) -> bool:
        return is_linear(self.experiments)

    def relinearised(self, method: str, values: Values, tolerance: float) -> "SteadyModel":
        def condition(experiments: Sequence[DiscreteModel] | None) -> tuple[Models, Law]:
            model = self if experiments is None else self.with_experiments(experiments)
            return model.experiments, model.conditioned(method, values).law

        moved, is_settled = most_probable(condition, values, tolerance)
        model = self if moved is None else self.with_experiments(moved)
        if not is_settled:
            raise NotSettled(model)
        return model

    def linearisation_error(self, conditioning: Conditioning) -> float:
        law = copy.copy(conditioning).law  # the conditioning itself need not keep its factors
        return linearisation_error(self.experiments, conditioning.values, law)

    def result(self, outcome: Outcome[Conditioning]) -> BasePosterior:
        """Return what `posterior` does, with no checks and no warnings."""
        return Posterior(outcome)

    def posterior(self, outcome: Outcome[Conditioning]) -> BasePosterior:
        posterior = self.result(outcome)
        if self.frees:
            for law in (
                self.discrete.prior_law,
                self.discrete.discrepancy_law,
                self.discrete.bias_law,
            ):
                law.review(outcome.values)
        readings = np.isfinite(self.discrete.channels.values).sum()
        if outcome.quantiles and readings == self.discrete.trend_at_sensors.shape[1]:
            warn(
                "The trend takes up all the readings, so they say nothing of the free numbers, nor "
                "of the sizes for their default priors. Add sensors, or give each Free a prior."
            )
        return finished(posterior)


def reading_scales(model: DiscreteModel) -> ReadingScales:
    """Return a least-squares ρ, and each channel's set's scatter about that fit and about ρ = 0.

    Sets are sized apart because they may be in different units, as strains and forces are.
    """
    channels = model.channels

    def by_set(squares: Array) -> Array:
        sets = channels.set_index
        return np.sqrt(np.bincount(sets, squares)[sets] / np.bincount(sets)[sets])

    expected = model.expected(dict.fromkeys(model.frees, 1.0))
    readings = tamed_readings(model, expected)
    mean = np.nanmean(readings, axis=0)
    within = np.nanmean((readings - mean) ** 2, axis=0)
    noise = model.likelihood.std(dict.fromkeys(model.frees, 0.0)).min(axis=0)
    level = by_set(mean**2 + within + expected**2 + noise**2)
    if not level.all():
        raise InputError(
            "The readings and the prior's mean are all zero, so there is no scale to fit. "
            "Give the noise as a number."
        )
    basis = np.linalg.qr(model.trend_at_sensors / level[:, None])[0]
    data, prior = (x / level - basis @ (basis.T @ (x / level)) for x in (mean, expected))
    rho, factor = float(np.abs(model.rho(dict.fromkeys(model.frees, 1.0))).mean()), 1.0
    if (
        any(isinstance(p.number, Free) for p in model.declared.rhos)
        and prior @ prior > 1e-20 * ((expected / level) ** 2).sum()
    ):
        rho = factor = float(data @ prior / (prior @ prior))
    # Readings that the model fits to round-off, or to within their noise, still have a size.
    floor = np.maximum(1e-7 * level, 0.1 * by_set(noise**2))
    scatter = np.maximum(by_set((level * (data - factor * prior)) ** 2 + within), floor)
    size = np.maximum(scatter, level * by_set(np.maximum(data**2, (factor * prior) ** 2)))
    return model.comm.bcast(ReadingScales(rho or 1.0, scatter, size))
