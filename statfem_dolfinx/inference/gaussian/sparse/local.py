"""What the factors at one set of hyperparameters say of the evidence at others.

The log evidence is a sum of terms −½ (rᵀ P r + log det S). With α = P r, and a subscript for the
derivative by a free number, such a term has the gradient and the average information

    ½ αᵀ Sᵢ α − αᵀ rᵢ − ½ tr(P Sᵢ)    and    ½ (Sᵢ α)ᵀ P (Sⱼ α) + rᵢᵀ P rⱼ.

The second is close to minus the Hessian (Gilmour, Thompson and Cullis, Average information REML: an
efficient algorithm for variance parameter estimation in linear mixed models). The trace is the mean
of (P z)ᵀ Sᵢ (P z) over samples z of the readings. With k of them, the gradient is off by about 1/√k
of its own standard deviation. (Hutchinson's random signs do far worse for a length, whose Sᵢ does
not commute with S.) So all of it takes only solves. And multiplying the noise and every field's
scale by one number leaves the sparse factor as it is.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.inference.gaussian.sparse.bordered import BorderedSystem, singles
from statfem_dolfinx.inference.gaussian.sparse.rows import IndependentRows
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.random.laws import Product
from statfem_dolfinx.random.sources import Markov, Variable


class Derivatives(NamedTuple):
    """The log evidence's derivatives along some steps.

    Attributes:
        of_misfit: The gradient of −½ rᵀ P r.
        of_logdet: An estimate of the gradient of −½ log det S, or zeros if there were no probes.
        information: The average information.
    """

    of_misfit: Array
    of_logdet: Array
    information: Array


@dataclass(frozen=True, eq=False)
class EvidenceTerm:
    """Independent readings that have one covariance S. Every method is collective.

    Attributes:
        system: The factorised system of S.
        residuals: Columns whose outer products add up to those of the readings' residuals.
        count: The number of readings.
        rows_at: Gives their rows at any values of the free numbers.
    """

    system: BorderedSystem
    residuals: Array
    count: int
    rows_at: Callable[[Values], IndependentRows]

    def derivatives(
        self, model: DiscreteModel, values: Values, nearby: Sequence[Values], probes: int
    ) -> Derivatives:
        """Return its derivatives along the steps from the system's values to nearby ones."""
        width, samples = self.residuals.shape[1], self.rows_at(values).samples(probes)
        solved = self.system.times_precision(np.hstack([self.residuals, samples]))
        weights, probing = solved[:, :width], solved[:, width:]

        times_covariance = _CovarianceProducts(model, solved)

        def products(values: Values) -> tuple[Array, Array, float]:
            rows = self.rows_at(values)
            block = times_covariance(rows, values)
            return block[:, :width], rows.residual[:, None], (probing * block[:, width:]).sum()

        here, there = products(values), [products(x) for x in nearby]
        of_covariance, of_mean, traces = (
            np.array([x[part] - here[part] for x in there]) for part in range(3)
        )
        return Derivatives(
            ((0.5 * of_covariance - of_mean) * weights).sum(axis=(1, 2)),
            -0.5 * self.count * traces / max(probes, 1),
            0.5 * self._gram(of_covariance) + self._gram(of_mean),
        )

    def _gram(self, blocks: Array) -> Array:
        """Return tr(Aᵀ P B) for each pair of blocks, which have the shape (blocks, rows, k)."""
        gram, used = np.zeros((len(blocks),) * 2), np.flatnonzero(blocks.any(axis=(1, 2)))
        if len(used):
            columns = np.hstack(list(blocks[used]))
            solved = np.array(np.hsplit(self.system.times_precision(columns), len(used)))
            gram[np.ix_(used, used)] = np.einsum("irk,jrk->ij", blocks[used], solved)
        return (gram + gram.T) / 2


class _CovarianceProducts:
    """S times fixed columns, at several values. Only a new shape or ρ needs a new product."""

    def __init__(self, model: DiscreteModel, columns: Array):
        self._model, self._columns = model, columns
        self._unscaled: dict[tuple[float, ...], Array] = {}

    def __call__(self, rows: IndependentRows, values: Values) -> Array:
        layout, blocks = rows.observe.layout, dict[Variable, Array]()
        rho = self._model.rho(values)
        adjoints = cache(lambda: rows.observe.adjoint(self._columns[layout.mine]))
        for index, part in enumerate(singles(rows.law)):
            if part.affects(rows.observe):
                shape = {parameter.number for parameter in part.source.shape}
                key = (index, *rho, *(values[free] for free in self._model.frees if free in shape))
                if key not in self._unscaled:
                    self._unscaled[key] = part.distribution.covariance(adjoints()[part.source])
                blocks[part.source] = part.scale**2 * self._unscaled[key]
        signal = layout.gather(rows.observe.forward(blocks, self._columns.shape[1]))
        return signal + rows.variance[:, None] * self._columns


class LocalEvidence:
    """The log evidence around the values at which its terms were factorised.

    Args:
        model: The model.
        values: Those values.
        terms: The mean readings' term, and one for the scatter of each group of repeats.
    """

    def __init__(self, model: DiscreteModel, values: Values, terms: Sequence[EvidenceTerm]):
        self._model, self._values, self._terms = model, values, terms

    def derivatives(self, nearby: Sequence[Values], probes: int) -> Derivatives:
        """Differentiate along the steps to some nearby values, without factorising S. Collective.

        Args:
            nearby: Values that differ little from those of the factors.
            probes: The number of vectors z. They are the same in every call and on any ranks.

        Returns:
            The derivatives, with an entry for each step, the same on every rank.
        """
        parts = [
            term.derivatives(self._model, self._values, nearby, probes) for term in self._terms
        ]
        if self._plain_repeats:
            distances, logdet = self._scatter(self._values)
            there = [self._scatter(x) for x in nearby]
            changes = np.array([x[0] - distances for x in there])
            of_logdet = -0.5 * np.array([x[1] - logdet for x in there])
            parts.append(Derivatives(-changes @ distances, of_logdet, 2 * changes @ changes.T))
        return self._model.comm.bcast(
            Derivatives(*(np.sum(x, axis=0) for x in zip(*parts, strict=True)))
        )

    def rescaled(self) -> Callable[[float], float]:
        """Prepare to multiply all of `common_scales` by one number. Collective.

        Returns:
            The gain in log evidence as a function of that number's logarithm. It solves nothing,
            and does not communicate.
        """
        changes = [term.system.rescaled(term.residuals, term.count) for term in self._terms]
        repeats = self._plain_repeats
        misfit = self._model.likelihood.pooled(self._values).scatter_misfit if repeats else 0.0

        def gain(log: float) -> float:
            of_scatter = 2 * repeats * log + misfit * math.expm1(-2 * log)
            return -0.5 * (of_scatter + sum(change(log) for change in changes))

        return gain

    @property
    def _plain_repeats(self) -> int:
        """The number of readings that differ from their channel's first by noise alone."""
        channels = self._model.channels
        repeats = int(np.isfinite(channels.values).sum()) - len(channels)
        return 0 if self._model.discrepancy_varies else repeats

    def _scatter(self, values: Values) -> tuple[Array, float]:
        """Return the repeats' distances from their means over their noise, and their log det."""
        likelihood = self._model.likelihood
        std, pooled = likelihood.std(values), likelihood.pooled(values)
        inexact = np.isfinite(std) & (std > 0)
        distances = (likelihood.channels.values - pooled.mean)[inexact] / std[inexact]
        return distances, -2 * pooled.log_scatter - pooled.scatter_misfit


def common_scales(model: DiscreteModel, values: Values) -> set[Free]:
    """Find the free numbers to which the noise and all Markov fields are proportional. Collective.

    Returns:
        Those numbers. There are none if some noise or field has a given size, or if one of the
        numbers also stands for something else. Nor are there with `StudentT` noise, whose weights
        change with them.
    """
    if model.likelihood.is_robust:
        return set()
    scales = [x for x in model.likelihood.parameters if isinstance(x.number, Free)]
    for part in singles(Product([model.prior_law, model.discrepancy_law, model.bias_law])):
        is_noise = part in model.bias_offsets and not model.discrepancy_varies
        if is_noise or isinstance(part.at(values).distribution, Markov):
            scale = part.source.scale
            if scale is None or scale not in part.parameters or not isinstance(scale.number, Free):
                return set()
            scales.append(scale)
    frees, names = {x.number for x in scales}, {x.name for x in scales}
    if any(x.number in frees and x.name not in names for x in model.parameters):
        return set()
    doubled = {free: value * (2 if free in frees else 1) for free, value in values.items()}
    std = model.likelihood.std
    is_proportional = np.allclose(std(doubled), 2 * std(values), rtol=1e-12, atol=0)
    return {free for free in model.frees if free in frees and is_proportional}
