"""`Samples`: realisations of a field, as Functions or at points."""

import secrets
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple, overload

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.reading import at_points
from statfem_dolfinx.fields.spread import deviations
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.observations.operator import real_rows, values_at
from statfem_dolfinx.parameters import checked_count
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.placement import Outside, Placement, place
from statfem_dolfinx.spaces.space import joined


def shared_seed(comm: MPI.Comm, n: int, seed: int | None) -> int:
    """Check the arguments of `Field.sample`, and return one seed for all ranks. Collective."""
    with failing_together(comm):
        if not isinstance(n, Integral) or n < 0:
            raise InputError(f"n must be a whole number of samples, not {n!r}.")
        if seed is not None and (not isinstance(seed, Integral) or seed < 0):
            raise InputError(f"seed must be None or an integer from 0 up, not {seed!r}.")
    if len(set(comm.allgather((n, seed)))) > 1:
        raise InputError("n and seed differ between ranks. Pass the same on every rank.")
    return comm.bcast(secrets.randbits(128) if seed is None else int(seed))


def shared_count(comm: MPI.Comm, samples: int) -> int:
    """Return a number of samples, if it is at least two and the same on all ranks. Collective."""
    with failing_together(comm):
        count = checked_count(samples, "samples", 2)
    if len(set(comm.allgather(count))) > 1:
        raise InputError("samples differs between ranks. Pass the same on every rank.")
    return count


class Realisations(NamedTuple):
    """Some samples of a field's random variables, which can be drawn again and again."""

    field: DiscreteField
    seed: int
    numbers: range

    def of(self, mean: Array, deviation: LinearMap) -> Array:
        """Sample values of this mean and map, with shape (owned rows, samples). Collective."""
        values = np.empty((len(mean), len(self.numbers)), order="F")
        for columns, block in deviations(self.field.law, deviation, self.numbers, self.seed):
            values[:, columns] = mean[:, None] + block
        return values

    def at_nodes(self) -> Array:
        """Sample the nodal values, with shape (owned rows, samples). Collective."""
        field, sampled = self.field, self.field.sampled
        if sampled is None:
            return self.of(field.mean, field.value.map)
        batches = sampled.anew(self.seed, self.numbers)
        return sampled.at_nodes(field.space, batches, len(self.numbers))[0]

    def at_points(self, placement: Placement) -> Array:
        """Sample the values at points, with shape (all rows, samples). Collective."""
        space, sampled = self.field.space, self.field.sampled
        if sampled is None:
            mean, deviation, _ = at_points(self.field, placement)
            return deviation.layout.gather(self.of(mean, deviation))
        rows = Layout.even(space.comm, placement.count * space.components)
        batches = sampled.anew(self.seed, self.numbers)
        blocks = [sampled.at_points(placement, space.parts, tables) for tables in batches]
        return rows.gather(np.hstack([np.empty((rows.owned, 0)), *blocks]))


class Samples(Sequence[fem.Function]):
    """Samples of a field, as a sequence of `Function`s. Taking one is collective.

    Each becomes a new `Function` only when it is taken, because in parallel every `Function` holds
    MPI communicators, of which there are about two thousand.
    """

    def __init__(self, value: Affine, columns: Array, realisations: Realisations | None = None):
        """Keep nodal values of shape (owned rows, samples).

        Their `realisations` are needed where the field is not the interpolant of those values.
        """
        self._value, self._columns, self._realisations = value, columns, realisations

    def __repr__(self) -> str:
        space = self._value.space
        return f"Samples({len(self)} of shape={space.shape}, unknowns={space.layout.size})"

    def __len__(self) -> int:
        return self._columns.shape[1]

    @overload
    def __getitem__(self, index: int) -> fem.Function: ...
    @overload
    def __getitem__(self, index: slice) -> "Samples": ...
    def __getitem__(self, index: int | slice) -> "fem.Function | Samples":
        if not isinstance(index, slice):
            return self._value.function(self._columns[:, index], "sample")
        drawn = self._realisations
        drawn = None if drawn is None else drawn._replace(numbers=drawn.numbers[index])
        return Samples(self._value, self._columns[:, index], drawn)

    @single_threaded
    def at(self, points: ArrayLike, *, outside: Outside = "error") -> Array:
        """Evaluate all samples at points, with the arguments of `Field.at`. Collective.

        Returns:
            Shape (samples, n, *shape of a value), the same on every rank.
        """
        space, drawn = self._value.space, self._realisations
        placement = place(space.cells, points, outside, "point")
        if drawn is None:
            H = real_rows(values_at(space, placement), space, space.parts)
            rows = H.rows.gather(H @ self._columns)
        else:
            rows = drawn.at_points(placement)
        values = joined(rows, space.parts).T.reshape(len(self), placement.count, *space.shape)
        values[:, placement.dropped] = np.nan
        return values
