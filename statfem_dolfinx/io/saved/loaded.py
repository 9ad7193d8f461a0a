"""Fields as `load` returns them, with and without their correlations."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.fields.handout import Handout
from statfem_dolfinx.fields.prediction import NOT_ORDERED
from statfem_dolfinx.io.saved.marginals import SavedMarginals
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.piola.nodes import node_space, to_nodes
from statfem_dolfinx.spaces.subspaces import subspace


class Statistics(NamedTuple):
    """What a file says of a field, node by node. Every method is collective.

    Attributes:
        value: Its mean, and any samples as a map.
        std: The standard deviation of the owned rows of its `node_space`.
        std_error: The relative standard error of that.
        marginals: The distribution of the same rows.
        covariance_error: As for `Field`.
    """

    value: Affine
    std: Array
    std_error: float
    marginals: SavedMarginals
    covariance_error: float

    @property
    def nodal_mean(self) -> Affine:
        """The mean on the space of the other statistics."""
        space, nodes = self.value.space, node_space(self.value.space)
        mean = to_nodes(space, self.value.offset[:, None])[:, 0]
        return Affine(nodes, mean, LinearMap(nodes.layout), self.value.is_uniform)

    def sub(self, index: int) -> "Statistics":
        """Return those of one block, part or entry."""
        part, nodes = (subspace(x, index) for x in (self.value.space, node_space(self.value.space)))
        is_uniform = part.is_uniform or self.value.is_uniform
        value = replace(self.value.then(part.restriction, part.space), is_uniform=is_uniform)
        rows = nodes.restriction @ np.column_stack([self.std, self.marginals.columns])
        marginals = self.marginals._replace(columns=rows[:, 1:])
        return self._replace(value=value, std=rows[:, 0], marginals=marginals)

    def quantile(self, probability: float) -> fem.Function:
        """Return what `Field.quantile` does."""
        mean = self.nodal_mean
        return self._function(
            mean, mean.offset + self.marginals.quantile(self.std, probability), "quantile"
        )

    def exceedance(self, limit: Any) -> fem.Function:
        """Return what `Field.exceedance` does."""
        mean = self.nodal_mean
        if mean.space.parts == 2:
            raise InputError(NOT_ORDERED)
        gaps = nodal_values(limit, mean.space, "The limit") - mean.offset
        return self._function(mean, self.marginals.exceedance(self.std, gaps), "exceedance")

    def _function(self, like: Affine, rows: Array, name: str) -> fem.Function:
        function = like.function(rows, name)
        function.probability_error = self.marginals.error
        return function


class SavedField:
    """The statistics of a field at its nodes, from a file that was saved without `samples`.

    Attributes:
        function_space: The space of the mean.
        covariance_error: As for `Field`.
    """

    def __init__(self, statistics: Statistics):
        self.statistics, value = statistics, statistics.value
        self._mean = Handout(value.function(value.offset, "mean"))
        self._std = Handout(statistics.nodal_mean.function(statistics.std, "std"))
        self.space, self.function_space = value.space, value.space.V
        self.covariance_error = statistics.covariance_error
        self.has_quantiles = statistics.marginals.kind in ("mixture", "quantiles")

    @property
    def mean(self) -> fem.Function:
        """The mean at every node."""
        return self._mean.function()

    def std(self) -> fem.Function:
        """Look up the standard deviation.

        Returns:
            Its value at every node.
        """
        function = self._std.function()
        function.relative_standard_error = self.statistics.std_error
        return function

    def quantile(self, probability: float) -> fem.Function:
        """Find the value that the field stays below with a probability. Collective.

        It is exact for a Gaussian field and for one from `infer`. A field that was known from
        samples has it from a table, for probabilities from 0.001 to 0.999.

        Returns:
            Its value at every node, with a `probability_error` as from `Field.quantile`.
        """
        return self.statistics.quantile(probability)

    def exceedance(self, limit: Any) -> fem.Function:
        """Find the probability of being above a limit, as `Field.exceedance` does. Collective.

        Returns:
            Its value at every node.
        """
        return self.statistics.exceedance(limit)

    def sub(self, index: int) -> "SavedField":
        """Take one block, part or entry, as `Field.sub` does. Collective.

        Returns:
            A `SavedField` on that part's own space.
        """
        return SavedField(self.statistics.sub(index))

    def __getattr__(self, name: str) -> Any:
        hint = " It needs the correlations: save with samples=1000." if hasattr(Field, name) else ""
        raise AttributeError(f"A SavedField has no {name!r}.{hint}")

    def __repr__(self) -> str:
        return f"SavedField(shape={self.space.shape}, unknowns={self.space.layout.size})"


class SampledField(Field):
    """A `Field` of saved samples, whose statistics at the nodes are those that were saved."""

    def __init__(self, discrete: DiscreteField, statistics: Statistics):
        super().__init__(replace(discrete, known_std=(statistics.std, statistics.std_error)))
        self._statistics = statistics

    def quantile(self, probability: float, **options: Any) -> fem.Function:
        kind, _, kept, _ = self._statistics.marginals
        if kind == "mixture" or (kind == "quantiles" and kept[0] <= probability <= kept[-1]):
            return self._statistics.quantile(probability)
        return super().quantile(probability, **options)

    def exceedance(self, limit: Any, **options: Any) -> fem.Function:
        if self._statistics.marginals.kind in ("mixture", "quantiles"):
            return self._statistics.exceedance(limit)
        return super().exceedance(limit, **options)

    def sub(self, index: int) -> Field:
        return SampledField(super().sub(index).discrete, self._statistics.sub(index))
