"""The posterior of the sparse route.

Its covariance is that of the fields with the border held fixed, which is part of the inverse of the
sparse system, plus Z Zᵀ. The columns of Z are the changes of all variables that go with the columns
of a root of the border's covariance.
"""

from functools import cached_property

import numpy as np

from statfem_dolfinx.inference.gaussian.sparse.bordered import BorderedSystem
from statfem_dolfinx.inference.gaussian.sparse.rows import IndependentRows
from statfem_dolfinx.linalg.layout import Array, inner
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.laws import Law, Single
from statfem_dolfinx.random.maps import LinearMap, added
from statfem_dolfinx.random.sources import Blocks


class SparseLaw(Law):
    """The law of the sources and the trend, given some rows and their factorised system."""

    depth = 1

    def __init__(self, rows: IndependentRows, system: BorderedSystem):
        self._rows, self._system = rows, system
        self.variables = tuple(dict.fromkeys((*rows.law.variables, *system.variables)))

    def _gain(self, residuals: Array) -> Blocks:
        """Return the change of the mean that each column of residuals brings about."""
        return self._system.change(residuals, self._system.border_mean(residuals))

    @cached_property
    def _mean(self) -> Blocks:
        return self._gain(self._rows.residual[:, None])

    @property
    def mean(self) -> Blocks:
        return self._mean

    @property
    def error(self) -> float:
        return self._rows.law.error

    @property
    def unconditioned(self) -> tuple[Single, ...]:
        return self._rows.law.unconditioned

    @cached_property
    def _border_effect(self) -> Blocks:
        """The matrix Z."""
        system = self._system
        if len(system.root) == 0:
            return {}
        return system.change(np.zeros_like(system.at_sensors), system.root)

    def covariance(self, adjoints: Blocks) -> Blocks:
        if set(self.variables).isdisjoint(adjoints):
            return {}
        held, effect = self._system.held.covariance(adjoints), self._border_effect
        shared = [inner(x.layout.comm, effect[x], adjoints[x]) for x in adjoints if x in effect]
        if not shared:
            return held
        return added(held, {x: block @ sum(shared) for x, block in effect.items()})

    def variance_of_many(self, output: LinearMap) -> Array:
        effect = output.forward(self._border_effect, len(self._system.root))
        return self._system.held.variance(output) + (effect**2).sum(axis=1)

    def draw(self, stream: RandomStream) -> Blocks:
        # Matheron's rule: correct a prior sample by the readings that it would have given.
        observe, variance = self._rows.observe, self._rows.variance
        sample = self._rows.law.draw(stream.child(0))
        signal = observe.layout.gather(observe.forward(sample, len(stream.samples)))
        errors = np.sqrt(variance)[:, None] * stream.child(1).normal(np.arange(len(variance)))
        return added(sample, self._gain(signal + errors), -1.0)
