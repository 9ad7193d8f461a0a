"""The field of a quantity as its values for joint samples of a field and of its inputs.

Its law is that of those samples, each equally likely. The samples of the field are kept too, so
that the quantity itself can be read at any point and over any region, with no further solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from statfem_dolfinx.errors import InputError, TooLarge
from statfem_dolfinx.fields.estimate import column_seconds
from statfem_dolfinx.fields.nonlinear.exact import ExactQuantity, WrittenQuantity
from statfem_dolfinx.fields.spread import draws
from statfem_dolfinx.linalg.factors.cost import SLOW_SECONDS
from statfem_dolfinx.linalg.layout import Array, Layout, chunks, largest, send, summed
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.draws import Draws
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sharing import stand_ins
from statfem_dolfinx.random.sources import Blocks, Variable
from statfem_dolfinx.runtime import memory_per_rank, progress_bar
from statfem_dolfinx.spaces.integration.samples import RegionOfSamples
from statfem_dolfinx.spaces.placement import Placement
from statfem_dolfinx.spaces.pointwise.samples import SamplesAtNodes, Tables
from statfem_dolfinx.spaces.space import Space, split

if TYPE_CHECKING:
    from statfem_dolfinx.fields.discrete import DiscreteField

# An imaginary part below this share of the modulus is round-off, as that of z times its conjugate.
_ROUND_OFF = 1e-14
_SECONDS_A_VALUE = 1e-7


@dataclass(frozen=True, eq=False)
class SampledQuantity:
    """A quantity with the samples that it was evaluated for. Every method is collective.

    Attributes:
        quantity: The quantity.
        tables: The samples of its stand-ins.
        inputs: The same samples of the variables behind the field's uncertain coefficients.
        is_interpolated: Whether the field is the quantity's interpolant, not the quantity itself.
    """

    quantity: ExactQuantity
    tables: Tables
    inputs: Blocks
    is_interpolated: bool = False

    @property
    def count(self) -> int:
        """The number of samples."""
        return next(iter(self.tables.values())).shape[1]

    @cached_property
    def errors(self) -> tuple[float, float]:
        """The covariance error and the sampling error of the law that the samples came from."""
        law = self.quantity.law
        return law.error, max(law.sampling_error(x.value.map) for x in self.quantity.stand_ins)

    def at_points(self, placement: Placement, parts: int, tables: Tables | None = None) -> Array:
        """Return the owned rows at points, of a `Layout.even`, in shape (rows, samples)."""
        pointwise, tables = self.quantity.pointwise, tables or self.tables
        table = pointwise.sampled(tables, placement.cells, placement.reference[:, None]).values
        comm, width = pointwise.cells.comm, pointwise.size * parts
        values = _checked(comm, split(table.reshape(-1, table.shape[-1]), parts))
        rows = Layout.even(comm, placement.count * width)
        indices = (placement.held[:, None] * width + np.arange(width)).ravel()
        indices, values = send(comm, rows.owner(indices), indices, values)
        block = np.zeros((rows.owned, table.shape[-1]))
        block[indices - rows.start] = values
        return block

    def over_region(self, region: ufl.Measure, *, average: bool) -> Array:
        """Return the integrals or averages on every rank, in shape (real rows, samples)."""
        cells = self.quantity.pointwise.cells
        integrator = RegionOfSamples(region, cells)
        values = integrator.sampled(self.quantity.expression, self.tables)
        values = values / integrator.size if average else values
        return _checked(cells.comm, split(values, _parts(cells.comm, values)))

    def anew(self, seed: int, numbers: range) -> Iterator[Tables]:
        """Yield the stand-ins for the samples that `Field.sample` gives of the underlying field."""
        quantity = self.quantity
        for columns, variables in draws(quantity.law, numbers, seed, quantity.pointwise.cells.comm):
            yield quantity.tables(quantity.deviations(variables, columns.stop - columns.start))

    def at_nodes(self, target: Space, batches: Iterator[Tables], count: int) -> tuple[Array, Array]:
        """Return the owned rows of a space for all samples, and whether each row is singular."""
        nodes = SamplesAtNodes(self.quantity.pointwise, target)
        values, done = np.empty((target.layout.owned, count)), 0
        is_slow = _SECONDS_A_VALUE * count * target.layout.size > SLOW_SECONDS
        with progress_bar(target.comm, "derive: quantity", count, is_slow) as progress:
            for tables in batches:
                block = split(nodes.values(tables), target.parts)
                values[:, done : (done := done + block.shape[1])] = block
                progress.update(block.shape[1])
        return _checked(target.comm, values), np.repeat(nodes.singular, target.parts)


def sampled_quantity(written: WrittenQuantity, count: int | None) -> SampledQuantity:
    """Draw the samples for a quantity. A field that is itself sampled lends its own. Collective."""
    field, quantity = written.field, written.exact()
    if (earlier := field.sampled) is not None and count in (None, earlier.count):
        return _with_earlier_samples(field, earlier, quantity)
    law, comm = quantity.law, field.space.comm
    assert count is not None
    if law.has_free:
        raise InputError("Samples need numbers, but this field holds a Free(). Call fit or infer.")
    used = {x for value in field.inputs.values() if value for x in value.map.operands()}
    inputs = {x: np.empty((x.layout.owned, count)) for x in law.variables if x in used}
    functions = [x.value for x in quantity.stand_ins]
    _require_room(comm, count, sum(x.space.layout.size for x in functions))
    tables = {
        x.function: np.empty((len(x.function.x.array), count), default_scalar_type)
        for x in quantity.stand_ins
    }
    is_slow = count * column_seconds(law, functions[0].map) > SLOW_SECONDS
    with progress_bar(comm, "derive: samples", count, is_slow) as progress:
        for columns, variables in draws(law, range(count), 0, comm):
            width = columns.stop - columns.start
            for function, table in quantity.tables(quantity.deviations(variables, width)).items():
                tables[function][:, columns] = table
            for variable, table in inputs.items():
                table[:, columns] = variables.get(variable, 0.0) + law.mean.get(variable, 0.0)
            progress.update(width)
    return SampledQuantity(quantity, tables, inputs)


def _with_earlier_samples(
    field: "DiscreteField", earlier: SampledQuantity, quantity: ExactQuantity
) -> SampledQuantity:
    """Return a quantity of a sampled field, for the very samples that the field has."""
    law = field.law
    assert isinstance(law, Draws)
    new = [x for x in quantity.stand_ins if x.function not in earlier.tables]
    tables = {} if earlier.is_interpolated else dict(earlier.tables)
    if new:
        rest = ExactQuantity(quantity.expression, new, law)
        tables |= rest.tables([law.deviations(x.value.map) for x in new])
    return SampledQuantity(quantity, tables, earlier.inputs)


def sampled_field(
    written: WrittenQuantity, count: int | None, V: fem.FunctionSpace | None
) -> "DiscreteField":
    """Return the field of a quantity from samples, as `Field.derive` describes it. Collective."""
    field, shape = written.field, written.shape
    target, comm = field.target_space(shape, V, 1), field.space.comm
    inputs = {x for value in field.inputs.values() if value for x in value.map.operands()}
    rows = 2 * target.layout.size + 2 * sum(x.layout.size for x in inputs)
    _require_room(comm, count or 0, rows + field.space.layout.size)
    sampled = replace(sampled_quantity(written, count), is_interpolated=V is not None)
    if _is_complex(sampled):
        target = Space(target.V, target.cells, True)
    columns = chunks(sampled.count, target.layout.size, comm)
    batches = (_some(sampled.tables, x) for x in columns)
    values, singular = sampled.at_nodes(target, batches, sampled.count)
    nodal = Variable(target.layout)
    nodal.summarises = stand_ins(sampled.quantity.law.variables)
    return field.changed(
        value=Affine(target, np.zeros(target.layout.owned), LinearMap.of(nodal)),
        law=Draws({nodal: values} | sampled.inputs, *sampled.errors),
        linearised_at={},
        formula=None,
        singular=singular if comm.allreduce(int(singular.any())) else None,
        sampled=sampled,
    )


def _some(tables: Tables, columns: slice) -> Tables:
    return {function: table[:, columns] for function, table in tables.items()}


def _is_complex(sampled: SampledQuantity) -> bool:
    """Say whether a quantity is complex, from a few samples at the centres of the cells."""
    if not np.issubdtype(default_scalar_type, np.complexfloating):
        return False
    pointwise, tables = sampled.quantity.pointwise, _some(sampled.tables, slice(4))
    cells = pointwise.cells
    centre = cells.vertices.mean(axis=0)[None, None]
    return _parts(cells.comm, pointwise.sampled(tables, np.arange(cells.count), centre).values) == 2


def _parts(comm: MPI.Comm, values: Array) -> int:
    return 1 + (largest(comm, values.imag) > _ROUND_OFF * largest(comm, values))


def _checked(comm: MPI.Comm, values: Array) -> Array:
    """Return values of shape (owned rows, samples), unless some are not finite."""
    if failed := np.count_nonzero(summed(comm, 1.0 * ~np.isfinite(values).all(axis=0))):
        raise InputError(
            f"The quantity is NaN or infinite for {failed} of {values.shape[1]} samples. Look for "
            "a division by zero, or a logarithm or root of a negative number. Where round-off is "
            "the cause, guard against it, as in ufl.sqrt(ufl.max_value(x, 0))."
        )
    return values


def _require_room(comm: MPI.Comm, count: int, rows: int) -> None:
    if (needed := 8 * count * rows) > 0.6 * memory_per_rank(comm) * comm.size:
        raise TooLarge(
            f"{count} samples of this quantity would need about {needed / 1e9:.3g} GB. Give fewer "
            "samples, or a space with fewer nodes, such as ('DG', 0)."
        )
