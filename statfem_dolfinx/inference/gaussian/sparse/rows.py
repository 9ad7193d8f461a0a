"""The readings as rows with independent noise, which is what a sparse system can take.

Readings that share their discrepancy reduce to one row for each channel. Otherwise each group of
readings with the same noise and the same values missing has rows of its own, with the mean of its
discrepancies as a further source. A bias is made of further sources too, but the offset of a
channel with one row just adds to its noise. Everything here is collective.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.observations.channels import rows_of
from statfem_dolfinx.observations.repeats import Pooled, ReadingGroup
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Variable


@dataclass(frozen=True, eq=False)
class IndependentRows:
    """Rows y = G z + T β + e, with independent errors e.

    Attributes:
        law: The law of z.
        observe: G.
        trend: T, on every rank.
        residual: y less its prior mean, on every rank.
        variance: The variance of each error, on every rank.
    """

    law: Product
    observe: LinearMap
    trend: Array
    residual: Array
    variance: Array

    def samples(self, count: int) -> Array:
        """Return samples of G z + e less its mean, as columns on every rank. Collective."""
        stream = RandomStream(0, range(count))
        errors = stream.child(0).normal(np.arange(len(self.variance)))
        samples = np.sqrt(self.variance)[:, None] * errors
        if count:
            signal = self.observe.forward(self.law.draw(stream.child(1)), count)
            samples += self.observe.layout.gather(signal)
        return samples

    def signal(self, coefficients: Variable) -> LinearMap:
        """Return G z + T β as a map, given the variable that holds β."""
        if not self.trend.size:
            return self.observe
        layout = self.observe.layout
        trend = Sparse.from_block(self.trend[layout.mine], layout, coefficients.layout)
        return self.observe + LinearMap.of(coefficients, trend)


def pooled_rows(model: DiscreteModel, values: Values, pooled: Pooled) -> IndependentRows:
    """Return the mean of each channel as a row."""
    return IndependentRows(
        Product([model.prior_law, model.discrepancy_law, model.bias_fields]).at(values),
        model.scaled_prior_observed(values) + model.discrepancy_observed + model.bias_observed,
        model.trend_at_sensors,
        pooled.mean - model.expected(values),
        pooled.variance + model.offset_variance(values),
    )


def grouped_rows(
    model: DiscreteModel, values: Values, groups: Sequence[ReadingGroup]
) -> IndependentRows:
    """Return the mean of each channel in each group as a row."""
    channels = np.concatenate([group.channels for group in groups])
    member = np.repeat(np.arange(len(groups)), [len(group.channels) for group in groups])
    pick = rows_of(model.channels.layout, channels)
    laws = [Product([model.prior_law, model.bias_law]).at(values)]
    observe = (model.scaled_prior_observed(values) + model.bias_observed).then(pick)
    for index, group in enumerate(groups):
        sources = [part.source for part in model.discrepancy_law.unconditioned]
        copies = [copy.copy(source) for source in sources]
        names = dict[Variable, Variable](zip(sources, copies, strict=True))
        share = (member == index)[pick.rows.mine] / math.sqrt(group.count)
        laws.append(Product(Single(source, values) for source in copies))
        observe += model.discrepancy_observed.renamed(names).then(pick.scaled(left=share))
    return IndependentRows(
        Product(laws),
        observe,
        model.trend_at_sensors[channels],
        np.concatenate([group.mean for group in groups]) - model.expected(values)[channels],
        np.concatenate([group.variance / group.count for group in groups]),
    )


def single_reading_rows(
    model: DiscreteModel, values: Values, group: ReadingGroup
) -> IndependentRows:
    """Return the errors H d + e of one reading in a group, by which its scatter is judged."""
    count = len(group.channels)
    observe = model.discrepancy_observed.then(rows_of(model.channels.layout, group.channels))
    law = model.discrepancy_law.at(values)
    return IndependentRows(law, observe, np.empty((count, 0)), np.zeros(count), group.variance)


def contrast_rows(
    model: DiscreteModel, rows: IndependentRows, groups: Sequence[ReadingGroup]
) -> IndependentRows:
    """Return the differences between the groups' means, in which all that they share cancels.

    Each is a group's mean less the weighted mean of the groups before it (a Helmert contrast), so
    their noise is independent.
    """
    count, total = len(model.channels), len(rows.residual)
    mean, variance = scipy.sparse.csr_array((count, total)), np.full(count, np.inf)
    contrasts, variances, start = [], [], 0
    for group in groups:
        own, before = start + np.arange(len(group.channels)), variance[group.channels]
        units = scipy.sparse.csr_array((np.ones(len(own)), (own - start, own)), (len(own), total))
        difference, is_repeat = units - mean[group.channels], np.isfinite(before)
        both = before + rows.variance[own]
        contrasts.append(difference[np.flatnonzero(is_repeat)])
        variances.append(both[is_repeat])
        gain = np.divide(before, both, out=np.ones(len(own)), where=is_repeat & (both > 0))
        spread = scipy.sparse.csr_array((gain, (group.channels, own - start)), (count, len(own)))
        mean, start = mean + spread @ difference, start + len(own)
        variance[group.channels] = gain * rows.variance[own]
    matrix = scipy.sparse.vstack(contrasts, format="csr")
    layout = Layout.even(model.comm, matrix.shape[0])
    shared = {*model.prior_law.variables, *model.bias_law.variables}
    law = Product(x for x in rows.law.parts if shared.isdisjoint(x.variables))
    own_terms = tuple(term for term in rows.observe.terms if term.operand in law.variables)
    observe = LinearMap(rows.observe.layout, own_terms)
    observe = observe.then(Sparse(matrix[layout.mine], layout, observe.layout))
    trend, residual = np.empty((layout.size, 0)), matrix @ rows.residual
    return IndependentRows(law, observe, trend, residual, np.concatenate(variances))
