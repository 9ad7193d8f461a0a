"""What `.sub(i)` takes: a block, a part of a mixed element, or an entry of a vector or tensor."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Indices
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.blocked import BlockedSpace, is_real
from statfem_dolfinx.spaces.space import Space, unrolled
from statfem_dolfinx.spaces.views import component_of


class Subspace(NamedTuple):
    """One part of a space.

    Attributes:
        space: Its own space.
        restriction: The matrix from the rows of the whole to its rows. Unless it `is_uniform`, the
            transpose extends a function on it by zero.
        is_outer: Whether it is an outer block, and so no part of a value of the whole.
        is_uniform: Whether it is on a real space, so that every cell holds the same value.
    """

    space: Space
    restriction: Sparse
    is_outer: bool = False
    is_uniform: bool = False


class InBlock(NamedTuple):
    """A sensor's quantity of one block. Called, it takes a function on the block's own space."""

    block: int
    quantity: Callable[[Any], Any] | None

    def __call__(self, u: Any) -> Any:
        return u if self.quantity is None else self.quantity(u)


def resolved(quantity: Any, space: Space) -> tuple[Any, Subspace | None]:
    """Say how to read a sensor's quantity, which may be `InBlock`. Collective.

    Returns:
        A quantity of the whole field and `None`, or else an `InBlock` and its outer block.
    """
    if not isinstance(quantity, InBlock):
        return quantity, None
    if (part := subspace(space, quantity.block)).is_outer:
        return quantity, part
    path = [int(quantity.block)]
    if isinstance(space, BlockedSpace):
        inner = [i for i, block in enumerate(space.blocks) if not block.is_outer]
        path = [inner.index(path[0])] if len(inner) > 1 else []
    return lambda w: quantity(component_of(w, path)), None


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
    block = space.blocks[index]
    own, rows = block.space, space.layout.start + block.rows
    if is_real(block.V):
        rows = np.concatenate(space.comm.allgather(rows))[own.row_components]
    return Subspace(own, _selection(rows, own, space), block.is_outer, is_real(block.V))


def _part(space: Space, index: int) -> Subspace:
    whole = space.V.ufl_element()
    *earlier, element = whole.sub_elements[: index + 1]
    own, picks = space.sibling(element, space.parts == 2), np.arange(element.dim)
    if whole.is_mixed:
        picks += sum(x.dim for x in earlier)
    else:
        picks = index + whole.block_size * picks
    rows = space.layout.start + unrolled(space.places_of(own, picks), space.parts)
    return Subspace(own, _selection(rows, own, space))


def _selection(rows: Indices, part: Space, whole: Space) -> Sparse:
    return Sparse(Sparse.selection(rows, whole.layout).csr, part.layout, whole.layout)
