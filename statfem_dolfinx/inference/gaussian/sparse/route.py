"""The sparse route: one sparse system for the fields, with a dense border for the rest.

It gives the posterior of Koh and Cirak, Stochastic PDE representation of random fields for
large-scale Gaussian process regression and statistical finite element analysis, equations 77 and
78, without multiplying out their precision matrices, which would lose all digits on a fine mesh.
"""

from collections import defaultdict
from functools import cached_property, partial

import numpy as np

from statfem_dolfinx.inference.gaussian.route import Conditioning, ReadingPrecision, Route
from statfem_dolfinx.inference.gaussian.sparse.bordered import BorderedSystem
from statfem_dolfinx.inference.gaussian.sparse.held import FactorSeries
from statfem_dolfinx.inference.gaussian.sparse.law import SparseLaw
from statfem_dolfinx.inference.gaussian.sparse.local import EvidenceTerm, LocalEvidence
from statfem_dolfinx.inference.gaussian.sparse.rows import (
    IndependentRows,
    contrast_rows,
    grouped_rows,
    pooled_rows,
    single_reading_rows,
)
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.observations.repeats import LOG_2PI, ReadingGroup
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.correction import Shrinkage
from statfem_dolfinx.random.laws import Law, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import Last

# P is a difference from 1/σ² here, and below this share of it too few digits are left.
_LEAST_SHARE = 1e-6


class SparseRoute(Route):
    """The route for Markov fields and Constants, and any number of channels.

    Args:
        model: The model.
        series: The factors of an earlier route of the same pattern, to be reused.

    Attributes:
        last_variance: The posterior variance at the sensors, which new values do not change.
    """

    name = "sparse"
    scales_are_cheap = False

    def __init__(self, model: DiscreteModel, series: FactorSeries | None = None):
        super().__init__(model)
        self._series = series or FactorSeries()
        self._series_of_groups = defaultdict[int, FactorSeries](FactorSeries)
        self._last, self.last_variance = Last[BorderedSystem](), Last[Array]()

    def variances(self, part: Single, values: Values) -> Array:
        observe = self.model.observed(part)
        draws = part.at(values).distribution.draw(RandomStream(0, range(8)))
        return (observe.layout.gather(observe.forward({part.source: draws}, 8)) ** 2).mean(axis=1)

    def condition(self, values: Values) -> "SparseConditioning":
        model, likelihood = self.model, self.model.likelihood
        terms: list[EvidenceTerm] = []
        if model.discrepancy_varies:
            groups, log_scatter, scatter_misfit = likelihood.grouped(values), 0.0, 0.0
            for index, group in enumerate(groups):
                if group.count > 1:
                    terms.append(term := self._scatter(values, index, group))
                    misfit = term.system.misfit(group.scatter)
                    log_scatter += group.log_scatter(term.system.logdet, misfit)
                    scatter_misfit += misfit
            rows = grouped_rows(model, values, groups)
        else:
            groups, pooled = [], likelihood.pooled(values)
            log_scatter, scatter_misfit = pooled.log_scatter, pooled.scatter_misfit
            rows = pooled_rows(model, values, pooled)
        # New values at the same sensors, with the same noise, need no new factorisation. Groups
        # have new sources each time, so they do.
        key = (dict(values), likelihood.std(values).tobytes(), rows if groups else None)
        system = self._last.get(key, lambda: BorderedSystem(rows, model, self._series))
        terms.append(EvidenceTerm(system, rows.residual[:, None], 1, partial(_mean_rows, model)))
        local = LocalEvidence(model, values, terms)
        return SparseConditioning(
            self, values, rows, system, groups, local, log_scatter, scatter_misfit
        )

    def _scatter(self, values: Values, index: int, group: ReadingGroup) -> EvidenceTerm:
        """Return the evidence's term for the scatter of a group's readings about their mean."""
        rows = single_reading_rows(self.model, values, group)
        system = BorderedSystem(rows, self.model, self._series_of_groups[index])
        rows_at = partial(_scatter_rows, self.model, index)
        return EvidenceTerm(system, group.scatter, group.count - 1, rows_at)


def _mean_rows(model: DiscreteModel, values: Values) -> IndependentRows:
    if model.discrepancy_varies:
        return grouped_rows(model, values, model.likelihood.grouped(values))
    return pooled_rows(model, values, model.likelihood.pooled(values))


def _scatter_rows(model: DiscreteModel, index: int, values: Values) -> IndependentRows:
    return single_reading_rows(model, values, model.likelihood.grouped(values)[index])


class SparseConditioning(Conditioning):
    """The model at one set of hyperparameters, with its factorised sparse system.

    Attributes:
        local: What its factors say of the evidence at other hyperparameters.
    """

    def __init__(
        self,
        route: SparseRoute,
        values: Values,
        rows: IndependentRows,
        system: BorderedSystem,
        groups: list[ReadingGroup],
        local: LocalEvidence,
        log_scatter: float,
        scatter_misfit: float,
    ):
        super().__init__(route, values)
        self._rows, self._system, self._groups, self.local = rows, system, groups, local
        self._last_variance, self._log_scatter = route.last_variance, log_scatter
        misfits = (system.misfit(rows.residual[:, None]), float(scatter_misfit))
        self._misfit, self._scatter_misfit = self.model.comm.bcast(misfits)

    @cached_property
    def _log_evidence(self) -> float:
        freedom = len(self._rows.residual) - self._rows.trend.shape[1]
        log = self._log_scatter - 0.5 * (self._misfit + freedom * LOG_2PI + self._system.logdet)
        return self.model.comm.bcast(float(log))

    @property
    def log_evidence(self) -> float:
        return self._log_evidence

    def misfits(self) -> tuple[float, float]:
        between, model = 0.0, self.model
        if len(self._rows.residual) > len(model.channels):
            # The rows hold a channel once for each group, and their differences are scatter too.
            rows = contrast_rows(model, self._rows, self._groups)
            system = BorderedSystem(rows, model, FactorSeries())
            between = model.comm.bcast(system.misfit(rows.residual[:, None]))
        return self._misfit - between, self._scatter_misfit + between

    def _shared_law(self) -> Law:
        return SparseLaw(self._rows, self._system)

    @cached_property
    def _weights(self) -> Array:
        return self._system.times_precision(self._rows.residual[:, None])[:, 0]

    def at_sensors(self) -> tuple[Array, Array]:
        model, values = self.model, self.values
        if self._groups or model.bias_fields.parts:
            change = self.law.mean_of(model.response_observed(values))
        else:
            change = self._rows.residual - self._rows.variance * self._weights
        return model.expected(values) + change, self._variance()

    def _variance(self) -> Array:
        model, values = self.model, self.values
        return self._last_variance.get(
            (dict(values), model.likelihood.std(values).tobytes()),
            lambda: model.channels.layout.gather(
                self.law.variance(model.response_observed(values))
            ),
        )

    @cached_property
    def _signal(self) -> LinearMap:
        """What the rows would be without their independent errors."""
        return self._rows.signal(self.model.trend.variable)

    @cached_property
    def _shares(self) -> Array:
        """The posterior variance of each row's signal, over the variance of its error."""
        if self._groups or self.model.bias_fields.parts:
            variance = self._signal.layout.gather(self._shared_law().variance(self._signal))
        else:
            variance = self._variance()
        noise = self._rows.variance
        return np.divide(variance, noise, out=np.ones(len(noise)), where=noise > 0)

    @property
    def _diagonal(self) -> Array:
        """The diagonal of P for the rows that have errors, with a floor where it has no digits."""
        noise = np.where(self._rows.variance > 0, self._rows.variance, np.inf)
        return np.maximum(1 - self._shares, _LEAST_SHARE**2) / noise

    def by_reading(self) -> tuple[Array, Array]:
        likelihood = self.model.likelihood
        if not self._groups:
            return likelihood.pooled(self.values).by_reading(self._weights, self._diagonal)
        assert all(group.count == 1 for group in self._groups)
        is_read = ~np.isnan(likelihood.channels.values)
        pulls, precisions = np.zeros(is_read.shape), np.zeros(is_read.shape)
        pulls[is_read], precisions[is_read] = self._weights, self._diagonal
        return pulls, precisions

    def bias(self) -> tuple[Array, Array]:
        model, law = self.model, self._shared_law()
        mean = law.mean_of(model.bias_observed)
        variance = model.channels.layout.gather(law.variance(model.bias_observed))
        if model.bias_offsets and not self._groups:  # they are part of the rows' errors
            prior = model.offset_variance(self.values)
            mean += prior * self._weights
            variance += prior * (1 - prior * self._diagonal)
        return mean, variance

    def precision(self) -> ReadingPrecision | None:
        if self._groups or not self._rows.variance.all():
            return None
        return ReadingPrecision(self._weights, self._entries, self._system.times_precision)

    def _entries(self, i: Indices, j: Indices) -> Array | None:
        """Return entries of P = R⁻¹ − R⁻¹ V R⁻¹, with V the posterior covariance at the sensors."""
        model, noise = self.model, np.sqrt(self._rows.variance)
        shares, is_pair = self._shares, i != j
        if shares.max() > 1 - _LEAST_SHARE:
            return None
        entries = 1 - shares[i]
        if is_pair.any():  # a covariance follows from the variance of a sum
            pairs = np.column_stack([i[is_pair], j[is_pair]])
            layout = Layout.even(model.comm, len(pairs))
            own = pairs[layout.mine]
            sums = Sparse.from_broadcast(
                layout.indices[:, None], own, 1 / noise[own], layout, model.channels.layout
            )
            of_sums = self.law.variance(self._signal.then(sums))
            entries[is_pair] = (shares[pairs].sum(axis=1) - layout.gather(of_sums)) / 2
        return entries / (noise[i] * noise[j])

    def shrinkage(self) -> Shrinkage:
        assert self.model.non_gaussian is not None
        return self._system.shrinkage(self.model.non_gaussian.source, self._rows.residual)
