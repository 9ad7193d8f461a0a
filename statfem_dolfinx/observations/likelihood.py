"""The density of the readings given what the sensors see.

Reading j of channel i is y_ji = s_i + e_ji, with independent e_ji ~ N(0, σ_ji²). The routes learn
of σ only here, so they do not depend on which `NoiseModel` each set has. For `StudentT`
noise σ is the scale, and `weighted` gives the Gaussian likelihoods that stand in for it.
"""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from statfem_dolfinx.errors import InputError, failing_together, listing
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.observations.channels import Channels
from statfem_dolfinx.observations.readings import prefixes
from statfem_dolfinx.observations.repeats import Pooled, ReadingGroup, grouped
from statfem_dolfinx.observations.student import spread
from statfem_dolfinx.parameters import Free, Parameter, Values
from statfem_dolfinx.runtime import Last
from statfem_dolfinx.spaces.placement import require_same

# In a parameter's logarithm. Differences of log σ are exact where σ is a power of the parameter.
_STEP = 1e-4


class Likelihood:
    """The noise of all channels. Construction is collective; the methods do not communicate.

    Attributes:
        channels: The readings.
        parameters: The noise's hyperparameters. With several sets, each name has its set's in
            front.
        dof: The degrees of freedom of each channel's `StudentT`, or infinity for Gaussian noise.
        is_heavy: Whether each reading was made and has `StudentT` noise, (readings, channels).
        is_robust: Whether any has.
    """

    def __init__(self, channels: Channels):
        self.channels, comm = channels, channels.layout.comm
        parameters: list[Parameter] = []
        for data, prefix in zip(channels.sets, prefixes(channels.sets), strict=True):
            parameters += [replace(p, name=prefix + p.name) for p in data.noise_model.parameters]
        self.parameters = tuple(parameters)
        self._frees = [*dict.fromkeys(p.number for p in parameters if isinstance(p.number, Free))]
        self._last = Last[Array]()
        dofs = [np.array(data.noise_model.dof) for data in channels.sets]
        self.dof = channels.tabulate(dofs)[0]
        self.is_heavy = np.isfinite(self.dof) & ~np.isnan(channels.values)
        self.is_robust = bool(self.is_heavy.any())
        self._readings = channels.values
        self._factors: Array | None = None
        with failing_together(comm):
            if len({p.name for p in parameters}) < len(parameters):
                raise InputError("Two sets of observations have one name. Give each its own.")
            pattern = self._pattern
        require_same(comm, "The readings' noise levels", np.vstack([pattern, self.dof]))

    def weighted(self, weights: Array, shift: Array | None = None) -> "Likelihood":
        """Return this likelihood with other Gaussian readings in place of the heavy-tailed ones.

        Args:
            weights: For each reading that `is_heavy`, the factor on its precision 1/σ².
            shift: What is added to each of those readings.
        """
        other, factors, readings = copy.copy(self), np.ones(self.is_heavy.shape), self._readings
        factors[self.is_heavy] = weights**-0.5
        if shift is not None:
            readings = readings.copy()
            readings[self.is_heavy] += shift
        vars(other).update(_factors=factors, _readings=readings)
        return other

    def heavy_noise(self, values: Values) -> tuple[Array, Array]:
        """Return the scale and the degrees of freedom of each reading that `is_heavy`."""
        dof = np.broadcast_to(self.dof, self.is_heavy.shape)
        return self.std(values)[self.is_heavy], dof[self.is_heavy]

    def std(self, values: Values) -> Array:
        """Return each σ, shape (readings, channels), which is infinite for a missing reading."""
        numbers = [parameter.value(values) for parameter in self.parameters]
        std = self._last.get(numbers, lambda: self._std(numbers))
        return std if self._factors is None else std * self._factors

    def _std(self, numbers: list[float]) -> Array:
        by_set, start = [], 0
        for data in self.channels.sets:
            stop = start + len(data.noise_model.parameters)
            by_set.append(data.noise_model.std(data.as_table(data.values), numbers[start:stop]))
            start = stop
        return np.where(np.isnan(self.channels.values), np.inf, self.channels.tabulate(by_set))

    @cached_property
    def _pattern(self) -> Array:
        """The σ at unrelated values of the free numbers, where two agree only if they must."""
        return self.std({free: np.pi + i for i, free in enumerate(self._frees)})

    def pooled(self, values: Values) -> Pooled:
        """Return one mean for each channel, for readings that differ by their noise alone."""
        std = self.std(values)
        if len(clashing := np.flatnonzero((std == 0).sum(axis=0) > 1)):
            raise InputError(
                f"Sensor {listing(self.channels.sensor[clashing])} has repeated readings with zero "
                "noise. Give a positive noise, or noise=Free()."
            )
        return Pooled(self._readings, std)

    def reported(self, values: Values, weights: Array) -> tuple[Pooled, Array]:
        """Return the means of readings with these weights, and the variance of each mean's noise.

        That variance is what sound readings would have, so that an outlier stands out from it.
        """
        std = self.std(values)
        plain = Pooled(self._readings, std)
        if not self.is_robust:
            return plain, plain.variance.copy()
        pooled = Pooled(self._readings, std / np.sqrt(np.nan_to_num(weights, nan=1.0)))
        factors = np.where(np.isfinite(self.dof), spread(self.dof), 1.0)
        return pooled, plain.variance * factors**2

    def grouped(self, values: Values) -> list[ReadingGroup]:
        """Return the readings in groups that have the same noise and the same values missing.

        Readings with weights each stand alone.
        """
        pattern = np.arange(len(self._readings))[:, None] if self.is_robust else self._pattern
        return grouped(self._readings, self.std(values), pattern)

    def unit_effect(self, free: Free) -> Array:
        """Return the largest σ in each channel that one unit of a free number adds to no noise."""
        zeros = dict.fromkeys(self._frees, 0.0)
        return self._change(zeros, zeros | {free: 1.0}, logarithmic=False).max(axis=0)

    def gradient(self, values: Values, by_log_std: Array) -> dict[Free, float]:
        """Turn a function's derivatives by each log σ into its derivatives by the free numbers."""
        gradient = {}
        for free in self._frees:
            low, high = ({**values, free: values[free] * np.exp(x)} for x in (-_STEP, _STEP))
            change = self._change(low, high, logarithmic=True)
            gradient[free] = float(np.vdot(by_log_std, change)) / (2 * _STEP * values[free])
        return gradient

    def _change(self, old: Values, new: Values, *, logarithmic: bool) -> Array:
        before, after = self.std(old), self.std(new)
        moved, change = before != after, np.zeros(before.shape)
        before, after = before[moved], after[moved]
        change[moved] = np.log(after / before) if logarithmic else after - before
        return change
