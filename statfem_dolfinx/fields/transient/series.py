"""`Series`: a history's values at points or over a region, against time."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.mixture.marginals import mixture_quantile
from statfem_dolfinx.fields.spread import standard_deviation
from statfem_dolfinx.fields.transient.estimate import Component, Estimate, Instant
from statfem_dolfinx.fields.transient.law import InstantLaw, Span
from statfem_dolfinx.fields.transient.parts import Part, Readout
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.parameters import checked_probability
from statfem_dolfinx.random.sources import Variable
from statfem_dolfinx.runtime import progress_bar


class Series:
    """A history's values at points or over a region, against time. It is the same on every rank.

    It comes from `History.at`, `integral` and `average`. It holds plain arrays, so nothing here is
    collective, and it can be pickled.

    Attributes:
        times: Shape (times,).
        points: The points as they were given, one a row, or `None` for a region.
        dropped: The indices of points outside the mesh, whose results are NaN.
        snapped: The indices of points that were moved onto the mesh.
        components: The weights of the Gaussians that it is the average of, shape (k,), and their
            means and standard deviations, each of shape (k, *mean.shape). `infer` gives several.
    """

    def __init__(
        self,
        times: Array,
        points: Array | None,
        components: tuple[Array, Array, Array],
        dropped: Indices | None = None,
        snapped: Indices | None = None,
    ):
        self.times, self.points, self.components = times, points, components
        self.dropped, self.snapped = (
            np.empty(0, int) if x is None else x for x in (dropped, snapped)
        )

    def __repr__(self) -> str:
        return f"Series({len(self.times)} times, shape={self.components[1].shape[2:]})"

    def moments(self) -> dict[str, Array]:
        """Return new arrays of the mean and the standard deviation as they were computed."""
        weights, means, stds = self.components
        mean = np.tensordot(weights, means, 1)
        return {
            "mean": mean,
            "std": np.sqrt(np.tensordot(weights, stds**2 + (means - mean) ** 2, 1)),
        }

    @cached_property
    def mean(self) -> Array:
        """The mean: shape (times, n, *shape of a value) at n points, without n over a region."""
        return self.moments()["mean"]

    @cached_property
    def std(self) -> Array:
        """The standard deviation, shaped like `mean`. It does not include any sensor's noise."""
        return self.moments()["std"]

    def quantile(self, probability: float) -> Array:
        """Find the value that each entry stays below with a probability.

        Returns:
            An array shaped like `mean`.
        """
        weights, means, stds = self.components
        known, result = ~np.isnan(means).any(axis=0), np.full(means.shape[1:], np.nan)
        rows = means[:, known].T, stds[:, known].T
        result[known] = mixture_quantile(weights, *rows, checked_probability(probability))
        return result

    def exceedance(self, limit: ArrayLike) -> Array:
        """Find the probability that each entry is above a limit, at each time by itself.

        Args:
            limit: A number, or an array that broadcasts against `mean`.

        Returns:
            An array shaped like `mean`.
        """
        weights, means, stds = self.components
        try:
            gaps = means - np.broadcast_to(np.asarray(limit, dtype=float), means.shape[1:])
        except (TypeError, ValueError):
            raise InputError(
                f"limit must be a number or an array that fits the shape {means.shape[1:]}."
            ) from None
        certain = np.where(np.isnan(gaps), np.nan, np.where(gaps > 0, np.inf, -np.inf))
        return np.tensordot(weights, ndtr(np.divide(gaps, stds, out=certain, where=stds > 0)), 1)


class Rows:
    """What a readout reads at one instant, as rows on the entries of `Moments.mean`.

    The work that does not depend on the hyperparameters is done once, on construction.
    """

    def __init__(self, estimate: Estimate, readout: Readout, instant: Instant):
        self.readout, view = readout, estimate.view(instant)
        self.entries, self._by_rho = view.entries, dict[bytes, Array]()
        for own in estimate.components:
            if (key := own.rho.tobytes()) not in self._by_rho:
                self._by_rho[key] = readout.layout.gather(readout.of_state(view.block, own.rho))
        offset = readout.of_means(estimate.experiment.evolution, estimate.setting(instant))
        self.offset = readout.layout.gather(offset)

    def matrix(self, component: Component, direct: Array, size: int) -> Array:
        """Return the rows, shape (rows, size), given those that `direct_rows` returns."""
        matrix = np.zeros((len(direct), size))
        matrix[:, : direct.shape[1]] = direct
        np.add.at(matrix.T, self.entries, self._by_rho[component.rho.tobytes()].T)
        matrix[:, 0] += self.offset
        return matrix


def direct_rows(component: Component, readout: Readout) -> Array:
    """Return what a readout reads of the coordinates by way of the sources. Collective."""
    coordinates = component.coordinates
    width = coordinates.unknowns.width
    matrix = np.zeros((readout.layout.size, width + coordinates.size))
    for variable in variables_of(readout):
        rows = readout.of_source(variable, component.block(variable))
        matrix[:, component.entries(variable, width)] = rows
    return matrix


def variables_of(readout: Readout) -> list[Variable]:
    """Return the variables that a readout reads directly."""
    return [x for x in dict.fromkeys(readout.map.operands()) if isinstance(x, Variable)]


def _remainder(component: Component, readout: Readout, is_local: bool) -> Array:
    """Return the variance that the sources' remainders give each row."""
    splits = {x: component.splits[x] for x in variables_of(readout) if x in component.splits}
    if not (splits := {x: own for x, own in splits.items() if not own.basis.is_complete}):
        return np.zeros(readout.layout.size)
    spans = {x: Span(np.empty((x.layout.owned, 0)), slice(0, 0)) for x in splits}
    law = InstantLaw(np.empty(0), np.empty((0, 1)), spans, splits, 1)
    return readout.layout.gather(standard_deviation(law, readout.map, is_local=is_local)[0] ** 2)


def marginals(
    estimate: Estimate,
    instants: Sequence[Instant],
    readout_at: Callable[[int], Readout],
    *,
    is_local: bool,
) -> tuple[Array, Array]:
    """Read an estimate at some instants. Collective.

    Args:
        estimate: The estimate.
        instants: The instants, in increasing order.
        readout_at: Gives the readout for each, by its index. It may be the same one for all.
        is_local: Whether each of its rows is local in space.

    Returns:
        The means and the standard deviations, each of shape (components, instants, rows).
    """
    comm, count = estimate.experiment.evolution.layout.comm, len(estimate.components)
    with progress_bar(comm, "history", len(instants) + count, True) as bar:
        table = []
        for index, instant in enumerate(instants):
            table.append(Rows(estimate, readout_at(index), instant))
            bar.update()
        means, variances = np.empty((2, count, len(instants), table[0].readout.layout.size))
        for number, own in enumerate(estimate.components):
            last: Any = None
            for index, (belief, fixed) in enumerate(estimate.walk(own, instants)):
                if (rows := table[index]).readout is not last:
                    last = rows.readout
                    direct, rest = direct_rows(own, last), _remainder(own, last, is_local)
                width = len(fixed.mean)
                matrix = rows.matrix(own, direct, width + len(belief.columns))
                on_state = matrix[:, width:]
                on_columns = matrix[:, :width] + on_state @ belief.columns
                means[number, index] = on_columns @ fixed.mean
                within = ((on_state @ belief.covariance) * on_state).sum(axis=1)
                variances[number, index] = (
                    within + ((on_columns @ fixed.spread) ** 2).sum(axis=1) + rest
                )
            if instants[0].step == 0:
                _complete_start(estimate, own, table[0].readout, variances[number, 0], is_local)
            bar.update()
    return means, np.sqrt(np.maximum(variances, 0.0))


def _complete_start(
    estimate: Estimate, own: Component, readout: Readout, variance: Array, is_local: bool
) -> None:
    """Add the variance of what the initial state's modes leave out."""
    inputs, terms = estimate.experiment.evolution.inputs, []
    for matrix, part in readout.terms:
        if part.rows is not None and part.key in inputs:
            initial = Part(part.space, None, inputs[part.key].value.map)
            terms.append((matrix.scaled(right=part.factors(own.rho)), initial))
    variance += _remainder(own, Readout(readout.layout, readout.offset, terms), is_local)
