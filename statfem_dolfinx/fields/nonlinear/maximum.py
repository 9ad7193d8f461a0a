"""The largest value of a field, from its samples."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.derived import derived
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.estimate import column_seconds
from statfem_dolfinx.fields.reading import FieldValues, of_samples
from statfem_dolfinx.fields.spread import deviations
from statfem_dolfinx.linalg.factors.cost import SLOW_SECONDS
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.draws import Draws
from statfem_dolfinx.random.laws import Law
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import progress_bar
from statfem_dolfinx.spaces.integration.samples import nodes_in
from statfem_dolfinx.spaces.regions import checked_regions


def largest_value(
    field: DiscreteField, region: ufl.Measure | None, count: int
) -> tuple[Law, FieldValues]:
    """Return the largest nodal value in a region, as `Field.maximum` describes it. Collective."""
    if field.space.shape != () or field.space.parts == 2:
        raise InputError(
            "maximum needs a real scalar field. Take one entry with .sub(i), or a magnitude with "
            "derive(lambda u: ufl.sqrt(ufl.inner(u, u)), samples=1000)."
        )
    if field.law.has_free:
        raise InputError("Samples need numbers, but this field holds a Free(). Call fit or infer.")
    if not field.space.has_point_values or field.space.main is not field.space:
        field = derived(field, lambda u: u, None)
    space, mean, output = field.space, field.mean, field.value.map
    if region is not None:
        is_inside = nodes_in(space, checked_regions([region])[0])
        selection = Sparse.selection(space.layout.indices[is_inside], space.layout)
        mean, output = mean[is_inside], output.then(selection)
    blocks = _blocks(field.law, output, count)
    peaks = np.concatenate([(mean[:, None] + x).max(axis=0, initial=-np.inf) for x in blocks])
    space.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
    rows = Layout.even(space.comm, 1)
    # The samples of a law that is known only by samples have no error but their own.
    inherited = 0.0 if isinstance(field.law, Draws) else field.law.sampling_error(output)
    return of_samples(rows, peaks[None][rows.mine], (), field.law.error, inherited)


def _blocks(law: Law, output: LinearMap, count: int) -> Iterator[Array]:
    if isinstance(law, Draws):
        yield from law.blocks(output)
        return
    is_slow = count * column_seconds(law, output) > SLOW_SECONDS
    with progress_bar(output.layout.comm, "maximum", count, is_slow) as progress:
        for _, block in deviations(law, output, range(count), 0):
            yield block
            progress.update(block.shape[1])
