"""All that stands between a model's predictions g and the readings, for `invert`.

In y = g + H(d + Tβ) + b + e, the discrepancy d, the trend Tβ and the bias b are Gaussian, so they
are integrated out and the chains never hold them. Their free numbers and those of the noise e have
the priors of `infer`, and are sampled as standard normal scores. Everything here is collective.
"""

import math

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.inference.averaging.priors import NormalScore, with_priors
from statfem_dolfinx.inference.fitting.axes import ScaleSearch, shape_search
from statfem_dolfinx.inference.gaussian.choice import choose_route
from statfem_dolfinx.inference.gaussian.route import Conditioning
from statfem_dolfinx.inference.gaussian.sensor.route import SensorRoute
from statfem_dolfinx.inference.gaussian.sensor.shaped import recall
from statfem_dolfinx.inference.interfaces import Outcome, Remade
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.inference.sampling.misfits import GaussianMisfits, Misfits, StudentMisfits
from statfem_dolfinx.inference.steady import SteadyModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.observations.repeats import LOG_2PI
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.maps import added
from statfem_dolfinx.runtime import progress_bar

# Lengths and other shapes take values this far apart in their logarithm, so that the chains meet
# the same ones again and need no new solves for them.
_SHAPE_STEP = 0.02
_KEPT_MISFITS = 16


class ReadingErrors:
    """The errors of a model's readings, at any values of their free numbers.

    Args:
        model: The model, in which the prior has no free number.

    Attributes:
        model: That model.
        names: The name of each free number.
    """

    def __init__(self, model: DiscreteModel):
        self.model, self._alone = model, model.knowing(np.zeros(len(model.channels)))
        self._is_correlated = bool(model.discrepancy.terms or model.bias_fields.parts)
        _require_likelihood(model, self._is_correlated)
        steady = SteadyModel(model)
        axes, shapes = shape_search(steady)
        middle = shapes[len(shapes) // 2]
        if self._is_correlated:
            choose_route(self._alone, "sensor", middle)  # which refuses too many channels
        self._route = SensorRoute(self._alone)
        self._route.blocks.keep_many()
        if model.frees:
            scales = ScaleSearch(steady, self._route, middle)
            axes = with_priors(axes | scales.axes, scales)
        self._scores = [NormalScore(axis) for axis in axes.values()]
        names = {p.number: p.name for p in reversed(model.parameters)}
        self.names = [names[free] for free in axes]
        self._kept: dict[tuple[float, ...], Misfits] = {}

    def numbers(self, scores: Array) -> Array:
        """Return the free numbers for columns of scores, without communicating."""
        numbers = np.empty(scores.shape)
        for row, own, score in zip(numbers, self._scores, scores, strict=True):
            row[:], axis = own.value(score), own.axis
            if axis.is_shape:
                # A narrow prior gets a finer grid.
                step = min(_SHAPE_STEP, math.log(np.divide(*own.value(np.array([0.1, 0.0])))))
                rounded = axis.typical * np.exp(np.round(np.log(row / axis.typical) / step) * step)
                row[:] = rounded.clip(axis.low, axis.high)
        return numbers

    def _values(self, scores: Array) -> dict[Free, float]:
        numbers = self.model.comm.bcast(self.numbers(scores[:, None])[:, 0].tolist())
        return {own.axis.free: x for own, x in zip(self._scores, numbers, strict=True)}

    def misfits(self, scores: Array) -> Misfits:
        """Return the likelihood for one value of each free number, given as its score."""
        key = tuple(scores.tolist())
        return recall(self._kept, key, lambda: self._misfits(self._values(scores)), _KEPT_MISFITS)

    def _misfits(self, values: Values) -> Misfits:
        model, likelihood = self.model, self.model.likelihood
        if likelihood.is_robust:
            return StudentMisfits(model.channels.values, likelihood.std(values), likelihood.dof)
        if not self._is_correlated:
            pooled = likelihood.pooled(values)
            variance = pooled.variance + model.offset_variance(values)
            return GaussianMisfits.independent(
                pooled.mean, variance, model.trend_at_sensors, pooled.log_scatter
            )
        conditioning = self._route.condition(values)
        system, means = conditioning.system, conditioning.means
        freedom = len(means.mean) - len(system.trend_root)
        constant = means.log_scatter - 0.5 * (system.logdet + freedom * LOG_2PI)
        return GaussianMisfits(means.mean, system.unexplained, constant)

    def given(self, predicted: Array, scores: Array) -> Outcome[Conditioning]:
        """Return the errors given the readings, for each column of predictions and of scores."""
        values = [self._values(own) for own in scores.T]
        route = self._route if self._is_correlated else choose_route(self._alone, "auto", values[0])
        route.make_exact()

        def conditioned(index: int) -> Conditioning:
            return route.with_model(self.model.knowing(predicted[:, index])).condition(
                values[index]
            )

        count = len(values)
        return Outcome(
            Remade(conditioned, range(count), conditioned(0)), [1 / count] * count, values
        )

    def drawn(self, outcome: Outcome[Conditioning]) -> tuple[Array, Array]:
        """Draw d and Tβ once for each component of what `given` returned, as two blocks."""
        model, values = self.model, outcome.points
        shapes = [own.axis.free for own in self._scores if own.axis.is_shape]
        order = sorted(range(len(values)), key=lambda index: [values[index][x] for x in shapes])
        discrepancy, trend = np.empty((2, model.space.layout.owned, len(values)))
        with progress_bar(model.comm, "invert: response", len(values), bool(shapes)) as bar:
            for index in order:  # in which equal shapes follow each other, and share their factors
                law = outcome.components[index].law
                sample = added(law.mean, law.draw(RandomStream(0, range(index, index + 1))))
                discrepancy[:, [index]] = model.discrepancy.forward(sample, 1)
                trend[:, [index]] = model.trend.map.forward(sample, 1)
                bar.update()
        return discrepancy, trend


def _require_likelihood(model: DiscreteModel, is_correlated: bool) -> None:
    """Refuse errors under which the readings have no density that can be written down."""
    likelihood, ones = model.likelihood, dict.fromkeys(model.frees, 1.0)
    if likelihood.is_robust and (is_correlated or model.bias_offsets or model.trend.names):
        raise InputError(
            "invert takes StudentT noise only without a discrepancy, a trend or a bias. Let infer "
            "name the outliers, set those readings to NaN, and invert with Gaussian noise."
        )
    is_exact = (likelihood.std(ones) == 0).any(axis=0) & (model.offset_variance(ones) == 0)
    if is_exact.any() and not is_correlated:
        raise InputError("invert needs a positive noise, or noise=Free().")
