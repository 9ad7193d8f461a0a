"""What `.sub(i)` takes: a block, a part of a mixed element, or an entry of a vector or tensor."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import ufl

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Indices
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.blocked import BlockedSpace, is_real
from statfem_dolfinx.spaces.space import Space, unrolled


class Subspace(NamedTuple):
    """One part of a space.

    Attributes:
        space: Its own space.
        restriction: The matrix from the rows of the whole to its rows. Unless it `is_uniform`, the
            transpose extends a function on it by zero.
        first_entry: Where its entries begin in a value of the whole, or `None` for an outer block.
        is_uniform: Whether it is on a real space, so that every cell holds the same value.
    """

    space: Space
    restriction: Sparse
    first_entry: int | None
    is_uniform: bool = False


def subspace_count(space: Space) -> int:
    """Return how many parts a space has. A scalar has none."""
    if isinstance(space, BlockedSpace):
        return len(space.blocks)
    return len(space.V.ufl_element().sub_elements)


def subspace(space: Space, index: Any) -> Subspace:
    """Return one part of a space, which is made only once. Collective."""
    count = subspace_count(space)
    if not isinstance(index, Integral) or index not in range(count):
        raise InputError(f"The field has {count} parts; {index!r} is none of them.")
    if (key := ("subspace", int(index))) not in space.cache:
        is_blocked = isinstance(space, BlockedSpace)
        space.cache[key] = (_block if is_blocked else _part)(space, int(index))
    return space.cache[key]


def addressed(space: Space, entries: Sequence[Any], name: str) -> list[tuple[int, Subspace]]:
    """Return the parts, with their indices, that a list with an entry for each does not leave out.

    Args:
        space: The whole space.
        entries: Anything for each part, or `None`.
        name: The argument that holds them.
    """
    if len(entries) != (count := subspace_count(space)):
        raise InputError(
            f"{name} has {len(entries)} entries, one for each block, but the field has {count} "
            "blocks. Give None for those that it leaves out."
        )
    parts = [(i, subspace(space, i)) for i, entry in enumerate(entries) if entry is not None]
    for index, part in parts:
        if part.is_uniform:
            raise InputError(f"Block {index} is on a real space, so {name}[{index}] must be None.")
    return parts


def is_by_block(given: Any) -> bool:
    """Return whether a list has an entry for each block, and is no plain list of functions.

    Such an entry is `None`, a name like "rigid", or a list of functions. A list of numbers is the
    value of one function.
    """

    def is_entry(entry: Any) -> bool:
        if isinstance(entry, list | tuple):
            return any(callable(x) for x in entry)  # UFL expressions are callable too
        return entry is None or isinstance(entry, str)

    return isinstance(given, list | tuple) and any(map(is_entry, given))


def _block(space: Any, index: int) -> Subspace:
    block, earlier = space.blocks[index], space.blocks[:index]
    own, rows = block.space, space.layout.start + block.rows
    if is_real(block.V):
        rows = np.concatenate(space.comm.allgather(rows))[own.row_components]
    first = None if block.is_outer else sum(len(x.space.scalars) for x in earlier if not x.is_outer)
    return Subspace(own, _selection(rows, own, space), first, is_real(block.V))


def _part(space: Space, index: int) -> Subspace:
    whole, domain = space.V.ufl_element(), space.mesh.ufl_domain()
    *earlier, element = whole.sub_elements[: index + 1]
    own, picks = space.sibling(element, space.parts == 2), np.arange(element.dim)
    if whole.is_mixed:
        picks += sum(x.dim for x in earlier)
    else:
        picks = index + whole.block_size * picks
    rows = space.layout.start + unrolled(space.places_of(own, picks), space.parts)
    first = sum(ufl.FunctionSpace(domain, x).value_size for x in earlier)
    return Subspace(own, _selection(rows, own, space), first)


def _selection(rows: Indices, part: Space, whole: Space) -> Sparse:
    return Sparse(Sparse.selection(rows, whole.layout).csr, part.layout, whole.layout)
