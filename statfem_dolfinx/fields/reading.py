"""A field read at points or over a region, as a few random numbers. Everything is collective."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl

from statfem_dolfinx.fields.derived import expansion
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.nonlinear.exact import WrittenQuantity
from statfem_dolfinx.fields.nonlinear.sampled import sampled_quantity
from statfem_dolfinx.fields.spread import standard_deviation, warn_if_unbounded
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.observations.operator import AtPoints, OverRegions, real_rows, values_at
from statfem_dolfinx.random.draws import Draws
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Variable
from statfem_dolfinx.spaces.placement import Placement
from statfem_dolfinx.spaces.quantity import QuantityFunction
from statfem_dolfinx.spaces.regions import checked_regions


class FieldValues(NamedTuple):
    """Some values of a field, with a real row for each of their components.

    Attributes:
        mean: The owned rows of their mean.
        deviation: They are this map of the field's variables, plus a constant.
        shape: Their shape as an array of real or complex numbers.
    """

    mean: Array
    deviation: LinearMap
    shape: tuple[int, ...]


def at_points(field: DiscreteField, placement: Placement) -> FieldValues:
    """Return a field's values at points."""
    space = field.space
    if field.formula is None:
        H = real_rows(values_at(space, placement), space, space.parts)
        mean, deviation = (H @ field.mean[:, None])[:, 0], field.value.map.then(H)
    else:
        probe = AtPoints(placement, space.parts)
        mean, deviation = _of_formula(field, probe)
        if space.comm.allreduce(int(probe.singular.any())):
            _check_limits(field, placement, probe.singular)
    return FieldValues(mean, deviation, (placement.count, *space.shape))


def read_at(field: DiscreteField, placement: Placement) -> tuple[Law, FieldValues]:
    """Return a field's values at points, with their law. A sampled quantity is evaluated there."""
    sampled, space = field.sampled, field.space
    if sampled is None or sampled.is_interpolated:
        return field.law, at_points(field, placement)
    rows = Layout.even(space.comm, placement.count * space.components)
    samples = sampled.at_points(placement, space.parts)
    return of_samples(rows, samples, (placement.count, *space.shape), *sampled.errors)


def over_region(
    field: DiscreteField, region: ufl.Measure, quantity: QuantityFunction | None, *, average: bool
) -> FieldValues:
    """Return the integral or the average of a field, or of a quantity's expansion."""
    measures = checked_regions([region])
    written = WrittenQuantity(field, _identity if quantity is None else quantity)
    formula, parts = expansion(written)
    probe = OverRegions(measures, field.space.cells, parts, average=average)
    mean, deviation = _of_formula(field.changed(formula=formula), probe)
    return FieldValues(mean, deviation, written.shape)


def read_over(
    field: DiscreteField, region: ufl.Measure, quantity: QuantityFunction | None, *, average: bool
) -> tuple[Law, FieldValues]:
    """Return what `over_region` does, with its law. Samples are integrated one by one."""
    if field.sampled is None:
        return field.law, over_region(field, region, quantity, average=average)
    (measure,) = checked_regions([region])
    written = WrittenQuantity(field, _identity if quantity is None else quantity)
    sampled = sampled_quantity(written, None)
    samples = sampled.over_region(measure, average=average)
    rows = Layout.even(field.space.comm, len(samples))
    return of_samples(rows, samples[rows.mine], written.shape, *sampled.errors)


def _identity(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return u


def of_samples(
    rows: Layout, samples: Array, shape: tuple[int, ...], error: float, inherited_error: float
) -> tuple[Law, FieldValues]:
    """Return values that are known by samples of shape (owned rows, samples), with their law.

    The errors are those that `Draws` takes.
    """
    law = Draws({(variable := Variable(rows)): samples}, error, inherited_error)
    return law, FieldValues(law.mean[variable][:, 0], LinearMap.of(variable), shape)


def _of_formula(field: DiscreteField, probe: AtPoints | OverRegions) -> tuple[Array, LinearMap]:
    """Return the mean and the deviation of what a probe reads of a field's formula."""
    assert field.formula is not None
    value, offset, deviation = field.formula.read_by(probe, kinks="warn")
    if field.formula.centred_for is field.law:
        return value, deviation
    return offset + deviation.forward(field.law.mean, 1)[:, 0], deviation


def _check_limits(field: DiscreteField, placement: Placement, singular: np.ndarray) -> None:
    """Warn if the field at singular points is far larger than at the centres of their cells."""
    space, held = field.space, int(singular.sum())
    counts = space.comm.allgather(held)
    points = replace(
        placement,
        count=sum(counts),
        held=sum(counts[: space.comm.rank]) + np.arange(held),
        cells=placement.cells[singular],
        reference=placement.reference[singular],
    )
    centres = replace(points, reference=np.tile(space.cells.vertices.mean(axis=0), (held, 1)))
    sizes = []
    for where in (points, centres):
        mean, deviation = _of_formula(field, AtPoints(where, space.parts))
        sizes.append(np.hypot(mean, standard_deviation(field.law, deviation)[0]))
    warn_if_unbounded(space.comm, sizes[0], sizes[1], "The field at some points")
