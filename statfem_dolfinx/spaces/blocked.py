"""The spaces of a blocked problem, as one `Space`.

The blocks on the main mesh make up one mixed element, so that the solution is read, plotted and
differentiated as that of a mixed problem is. The *outer* blocks cannot be part of it: they are on
another mesh, or on a real space. Their rows follow the mixed element's on each rank.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.space import Space, unrolled


@dataclass(frozen=True, eq=False)
class Block:
    """One block of a `BlockedSpace`.

    Attributes:
        V: The user's space.
        space: The same as a `Space`. For a real space, one with a value in each cell.
        dofs: How the ranks share the degrees of freedom of V.
        places: Where the owned ones are among the owned ones of the whole.
        is_outer: Whether it is outside the mixed element.
    """

    V: fem.FunctionSpace
    space: Space
    dofs: Layout
    places: Indices
    is_outer: bool

    @property
    def rows(self) -> Indices:
        """Where the block's owned rows are among the owned rows of the whole."""
        return unrolled(self.places, self.space.parts)


def is_real(V: fem.FunctionSpace) -> bool:
    """Return whether a space holds one value for the whole mesh."""
    return bool(V.ufl_element().is_real)


class BlockedSpace(Space):
    """The rows of several function spaces. Construction is collective.

    The main mesh is that of the first block of the highest dimension. All that `Space` says of
    values, components and cells is about the blocks on it.

    Attributes:
        blocks: The blocks, in the user's order.
    """

    def __init__(
        self,
        spaces: Sequence[fem.FunctionSpace],
        cells: Cells | None = None,
        is_complex: bool = False,
    ):
        check_blocks(spaces)
        mesh = max((V.mesh for V in spaces if not is_real(V)), key=lambda x: x.topology.dim)
        is_inner = [V.mesh is mesh and not is_real(V) for V in spaces]
        V, *others = inner = [V for V, flag in zip(spaces, is_inner, strict=True) if flag]
        if others:
            V = fem.functionspace(mesh, basix.ufl.mixed_element([x.ufl_element() for x in inner]))
        self._main = main = Space(V, cells, is_complex)
        super().__init__(V, main.cells, is_complex)

        self.blocks: list[Block] = []
        first, owned = 0, main.dofs.owned
        for W, flag in zip(spaces, is_inner, strict=True):
            if is_real(W):
                count = W.dofmap.index_map.size_local * W.dofmap.index_map_bs
                space = main.sibling(("DG", 0, tuple(W.value_shape)), is_complex)
                dofs = Layout(self.comm, count)
            else:
                space = main if W is V else Space(W, main.cells, is_complex)
                dofs = space.dofs
            if flag:
                picks = first + np.arange(W.ufl_element().dim)
                places, first = main.places_of(space, picks), first + len(picks)
            else:
                places, owned = owned + np.arange(dofs.owned), owned + dofs.owned
            self.blocks.append(Block(W, space, dofs, places, not flag))

        self.outer = [block for block in self.blocks if block.is_outer]
        self.layout, self.dofs = main.layout, main.dofs
        if self.outer:
            locate = partial(_stacked, main, self.outer, _points)
            self.layout = Layout(self.comm, owned * self.parts, locate)
            self.dofs = Layout(self.comm, owned) if is_complex else self.layout
            self.groups += sum(block.space.components for block in self.outer)

    @property
    def main(self) -> Space:
        return self._main

    def stacked(self, table: Callable[[Space], Array]) -> Array:
        """Join tables of positions, with a row for each row of a space. Collective.

        A real space has no position, so it gets one of its own beyond the mesh.
        """
        return _stacked(self.main, self.outer, table)

    def block_dofs(self, block: Block, dofs: Indices) -> Indices:
        """Convert global degrees of freedom of a block to those of the whole. Collective."""
        return block.dofs.fetch(self.dofs.start + block.places, dofs)

    @property
    def block_size(self) -> int:
        return self.parts if self.outer else self.main.block_size

    @cached_property
    def global_dofs(self) -> Indices:
        dofs, own = self.main.global_dofs, self.main.dofs
        return dofs + (self.dofs.offsets - own.offsets)[own.owner(dofs)]

    @cached_property
    def row_components(self) -> Indices:
        return self.padded(self.main.row_components)

    @cached_property
    def row_groups(self) -> Indices:
        groups, first = [self.main.row_components], self.components
        for block in self.outer:
            own = np.arange(len(block.rows)) if is_real(block.V) else block.space.row_components
            groups.append(first + own)
            first += block.space.components
        return np.concatenate(groups)

    @cached_property
    def derivative_rows(self) -> np.ndarray:
        flags = self.padded(self.main.derivative_rows)
        for block in self.outer:
            flags[block.rows] = False if is_real(block.V) else block.space.derivative_rows
        return flags

    @property
    def is_displacement(self) -> bool:
        return self.main.is_displacement

    def centred_points(self) -> Array:
        return self.padded(self.main.centred_points())

    def constants(self) -> Array:
        return self.padded(self.main.constants())

    def carrier(self, component: int, *, continuous: bool) -> Space:
        return self.main.carrier(component, continuous=continuous)

    def embedding(self, component: int, carrier: Space) -> Sparse | None:
        matrix = self.main.embedding(component, carrier)
        if not self.outer:
            return matrix
        return self.padding if matrix is None else self.padding @ matrix

    @cached_property
    def padding(self) -> Sparse:
        """The matrix that does what `padded` does. Its first use is collective."""
        own = self.main.layout
        places = self.layout.start + np.arange(own.owned)
        return Sparse.from_entries(places, own.indices, np.ones(own.owned), self.layout, own)


def _points(space: Space) -> Array:
    assert space.layout.points is not None
    return space.layout.points


def _stacked(main: Space, outer: Sequence[Block], table: Callable[[Space], Array]) -> Array:
    tables, cells = [table(main)], main.cells
    for number, block in enumerate(outer, 1):
        if is_real(block.V):
            beyond = cells.box[1] + number * cells.diameter / 16
            tables.append(np.resize(beyond, (len(block.rows), tables[0].shape[1])))
        else:
            tables.append(table(block.space))
    return np.concatenate(tables)


def check_blocks(spaces: Sequence[Any]) -> None:
    """Refuse anything but the function spaces of some blocks."""
    for index, V in enumerate(spaces):
        if not isinstance(V, fem.FunctionSpace) or len(V.component()):
            raise InputError(
                f"Block {index} is not on a function space of its own. Make each with "
                "dolfinx.fem.functionspace, and pass forms on a mixed element whole."
            )
        if V.mesh.topology.dim == 0:
            raise InputError(
                f"Block {index} is on a mesh of points. Use a real space for each point's unknown."
            )
    if all(map(is_real, spaces)):
        raise InputError("Every block is on a real space. At least one must vary over a mesh.")


def space_of(V: Any, cells: Cells | None = None, is_complex: bool = False) -> Space:
    """Return the rows of a function space, or of a list or `MixedFunctionSpace` of several."""
    if isinstance(V, ufl.MixedFunctionSpace):
        V = V.ufl_sub_spaces()
    kind = BlockedSpace if isinstance(V, list | tuple) else Space
    return kind(V, cells, is_complex)
