"""The arrays of a Karhunen-Loève expansion, and the field Σ √λ ξ φ that they give.

The ξ are independent standard normal numbers, so the covariance is Σ λ φ(x) φ(y) (Latz, Eisenberger
and Ullmann, Fast sampling of parameterised Gaussian random fields, equation 2.8).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from statfem_dolfinx.covariances.modes.eigenproblem import Modes, onto
from statfem_dolfinx.covariances.modes.factors import ModeFactors, weights_source
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.tall import Tall
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.spaces.space import Space


@dataclass(frozen=True, eq=False)
class ModeExpansion:
    """What a `KarhunenLoeve` holds. Modes are numbered from the largest eigenvalue down.

    Attributes:
        space: The space of the modes.
        parts: The modes of each component. If the components are correlated, there is one part
            for all of them.
        total: The whole covariance's variance, integrated over the mesh.
        factors: Those on the modes' standard deviations. The other attributes are without them.
    """

    space: Space
    parts: Sequence[Modes]
    total: float
    factors: ModeFactors = field(default_factory=ModeFactors)

    @cached_property
    def values(self) -> Array:
        """The eigenvalues of each part in turn."""
        return np.concatenate([part.values for part in self.parts])

    @property
    def left_out(self) -> float:
        """The share of the variance that is in no mode."""
        return max(1 - float(self.values.sum()) / self.total, 0.0)

    @property
    def is_correlated(self) -> bool:
        """Whether each mode spans several components."""
        return self.parts[0].space.components > 1

    def block(self) -> Array:
        """Return the modes of each part in turn, as columns on `space`. Collective."""
        parts = enumerate(self.parts)
        return np.hstack([onto(self.space, i, x.space, x.block, "A mode") for i, x in parts])

    def _numbers(self) -> list[Indices]:
        """Return the number of each of each part's modes."""
        ends = np.cumsum([len(part.values) for part in self.parts])
        return np.split(np.argsort(ranking(self.values)), ends[:-1])

    def with_factors_applied(self) -> "ModeExpansion":
        """Return the same covariance with its factors in its eigenvalues.

        The factors must be numbers, in at most one row.
        """
        squares = np.broadcast_to(self.factors.known**2, (1, len(self.values)))[0]
        parts = [
            Modes(part.space, part.values * squares[numbers], part.block)
            for part, numbers in zip(self.parts, self._numbers(), strict=True)
        ]
        growth = sum(float(part.values.sum()) for part in parts) / (self.values.sum() or 1.0)
        return replace(
            self, parts=parts, total=float(self.total * (growth or 1.0)), factors=ModeFactors()
        )

    def field_on(self, space: Space, name: str) -> LinearMap:
        """Return the field on any space of the mesh. See `Covariance.discretise`. Collective."""
        entries, own = len(space.scalars), len(self.space.scalars)
        if own not in (1, entries):
            raise InputError(
                f"{name} has {entries} component(s), and its modes have {own}. "
                "Call karhunen_loeve on its own space, or on a scalar one."
            )
        pairs = zip(self.space.scalars, space.scalars, strict=False)
        if any(ours.is_mirror and not theirs.is_mirror for ours, theirs in pairs):
            raise InputError(
                f"The modes are symmetric tensors, and {name} is not. Call karhunen_loeve on its "
                "own space."
            )
        copies = entries // own
        weights, tables = self.factors.for_field(copies, name)
        shape, numbers_of = (copies, len(self.values)), self._numbers()
        is_each = any(table.ndim for table in tables)
        weights, *tables = (np.broadcast_to(table, shape) for table in (weights, *tables))
        total = LinearMap(space.layout)
        for component in range(space.parts if self.is_correlated else space.components):
            entry = component // space.parts
            if space.scalars[entry].is_mirror:
                continue
            part, numbers = self.parts[entry % own], numbers_of[entry % own]
            stds = np.sqrt(part.values) * weights[entry % copies, numbers]
            block = onto(space, component, part.space, part.block * stds, name)
            # Modes with the same hyperparameters share a source.
            width = 1 if is_each else max(len(numbers), 1)
            for start in range(0, len(numbers), width):
                factors = [table[entry % copies, numbers[start]] for table in tables]
                source = weights_source(Layout.even(space.comm, width), factors, self.left_out)
                matrix = Tall(block[:, start : start + width], space.layout, source.layout)
                total += LinearMap.of(source, matrix)
        return total


def ranking(values: Array) -> Indices:
    """Order eigenvalues from the largest down.

    Single precision keeps round-off from deciding between the equal ones of two components.
    """
    return np.argsort(-(values / (values.max() or 1.0)).astype(np.float32), kind="stable")
