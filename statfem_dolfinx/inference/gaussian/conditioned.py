"""A law conditioned on linear readings, whichever route does the algebra."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statfem_dolfinx.linalg.layout import Array, inner
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.laws import Law, Single
from statfem_dolfinx.random.maps import LinearMap, added
from statfem_dolfinx.random.sources import Blocks, Variable


@dataclass(frozen=True)
class Border:
    """A few variables that are solved for densely: the trend, and on the sparse route Constants.

    Attributes:
        variables: They, in the order of the arrays.
        at_sensors: Their effect on the readings, shape (m, p).
        root: R, shape (p, p), such that R Rᵀ is their posterior covariance.
    """

    variables: tuple[Variable, ...]
    at_sensors: Array
    root: Array

    def blocks(self, coefficients: Array) -> Blocks:
        """Rows of an array of shape (p, k), shared among the variables and the ranks."""
        ends = np.cumsum([0, *(variable.layout.size for variable in self.variables)])
        return {
            variable: coefficients[start:stop][variable.layout.mine]
            for variable, start, stop in zip(self.variables, ends, ends[1:], strict=False)
        }


class Conditioned(Law, ABC):
    """A law given readings y = G z + e, where a trend among the z has a flat prior.

    Its covariance is that with the border held fixed, which a route supplies, plus the low-rank
    effect of the border's own uncertainty.

    Args:
        prior: The law before the readings, without the trend.
        observe: G, without the trend.
        residual: y less its prior mean, on every rank.
        border: The variables that are solved for densely.
    """

    def __init__(self, prior: Law, observe: LinearMap, residual: Array, border: Border):
        self._prior, self._observe, self._residual, self._border = prior, observe, residual, border
        self.variables = tuple(dict.fromkeys((*prior.variables, *border.variables)))
        self.depth = prior.depth + 1

    @abstractmethod
    def _border_mean(self, residuals: Array) -> Array:
        """The border's mean for each column of residuals, shape (p, k)."""

    @abstractmethod
    def _held_gain(self, residuals: Array) -> Blocks:
        """The change of the other variables' mean, with the border held at zero."""

    @abstractmethod
    def _held_covariance(self, loads: Blocks) -> Blocks:
        """`covariance`, with the border held fixed."""

    @abstractmethod
    def _held_variance(self, output: LinearMap) -> Array:
        """`variance_of_many`, with the border held fixed."""

    @abstractmethod
    def _draw_errors(self, stream: RandomStream) -> Array:
        """Samples of e, on every rank."""

    def gain(self, residuals: Array) -> Blocks:
        """The change of the mean that each column of residuals brings about."""
        coefficients = self._border_mean(residuals)
        rest = residuals - self._border.at_sensors @ coefficients
        return self._held_gain(rest) | self._border.blocks(coefficients)

    @cached_property
    def _mean(self) -> Blocks:
        return added(self._prior.mean, self.gain(self._residual[:, None]))

    @property
    def mean(self) -> Blocks:
        return self._mean

    @property
    def error(self) -> float:
        return self._prior.error

    @property
    def unconditioned(self) -> tuple[Single, ...]:
        return self._prior.unconditioned

    @property
    def is_gaussian(self) -> bool:
        return self._prior.is_gaussian

    @cached_property
    def _border_effect(self) -> Blocks:
        """Z, such that the border's uncertainty adds Z Zᵀ to the covariance."""
        border = self._border
        if len(border.root) == 0:
            return {}
        return self._held_gain(-border.at_sensors @ border.root) | border.blocks(border.root)

    def covariance(self, loads: Blocks) -> Blocks:
        if set(self.variables).isdisjoint(loads):
            return {}
        held, effect = self._held_covariance(loads), self._border_effect
        shared = [inner(x.layout.comm, effect[x], loads[x]) for x in loads if x in effect]
        if not shared:
            return held
        return added(held, {x: block @ sum(shared) for x, block in effect.items()})

    def variance_of_many(self, output: LinearMap) -> Array:
        effect = output.forward(self._border_effect, len(self._border.root))
        return self._held_variance(output) + (effect**2).sum(axis=1)

    def draw(self, stream: RandomStream) -> Blocks:
        # Matheron's rule: correct a prior sample by the readings that it would have given.
        sample = self._prior.draw(stream.child(0))
        signal = self._observe.layout.gather(self._observe.forward(sample, len(stream.samples)))
        return added(sample, self.gain(signal + self._draw_errors(stream.child(1))), -1.0)
