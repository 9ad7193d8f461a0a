"""The Dirichlet conditions of a blocked problem, each of which is on the space of one block."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from statfem_dolfinx.compat import constrains
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.pde.dirichlet import Condition, Dirichlet, plain
from statfem_dolfinx.pde.inputs import Input, Inputs
from statfem_dolfinx.spaces.blocked import BlockedSpace, is_real
from statfem_dolfinx.spaces.subspaces import subspace


def conditions_by_block(
    bcs: Sequence[Condition], spaces: Sequence[fem.FunctionSpace]
) -> list[list[Condition]]:
    """Sort conditions by block. As in DOLFINx, one holds in every block that has its space."""
    table = [[constrains(bc, V) for V in spaces] for bc in plain(bcs)]
    if not all(map(any, table)):
        raise InputError(
            "A Dirichlet condition is on the space of no block. Build it with a block's own "
            "space, or a V.sub(i) of it."
        )
    by_block = [
        [bc for bc, row in zip(bcs, table, strict=True) if row[i]] for i in range(len(spaces))
    ]
    if any(own and is_real(V) for own, V in zip(by_block, spaces, strict=True)):
        raise InputError("A Dirichlet condition is on a real space. Make that block a Constant.")
    return by_block


class BlockDirichlet:
    """What `Dirichlet` is, on the rows of all blocks. Construction is collective."""

    def __init__(self, bcs: Sequence[Condition], space: BlockedSpace, inputs: Inputs):
        self.free = np.ones(space.layout.owned)
        self.derivatives: dict[Input, Sparse] = {}
        self._blocks = []
        for index, own in enumerate(conditions_by_block(bcs, [x.V for x in space.blocks])):
            if not own:
                continue
            block = space.blocks[index]
            self._blocks.append((block.rows, dirichlet := Dirichlet(own, block.space, inputs)))
            self.free[block.rows] = dirichlet.free
            for given, matrix in dirichlet.derivatives.items():
                terms = [(1.0, subspace(space, index).restriction.T @ matrix)]
                terms += [(1.0, self.derivatives[given])] if given in self.derivatives else []
                self.derivatives[given] = Sparse.sum(terms)

    def values(self, blocks: Sequence[Array], count: int) -> Array:
        """Return the prescribed values, as `Dirichlet.values` does. Collective."""
        total = np.zeros((len(self.free), count))
        for rows, dirichlet in self._blocks:
            total[rows] = dirichlet.values(blocks, count)
        return total
