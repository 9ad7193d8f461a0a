"""Square roots of assembled matrices, for sampling.

A matrix is a sum over cells, so the cells' Cholesky factors side by side are a root of it (Croci,
Giles, Rognes and Farrell, Efficient white noise sampling and coupling for multilevel Monte Carlo
with nonnested meshes).
"""

from collections.abc import Callable, Sequence

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import Keys, uniform
from statfem_dolfinx.spaces.space import Space


class Cellwise:
    """Each cell's matrices of some forms on a scalar space. Everything is collective.

    Attributes:
        matrices: For each form, shape (cells, nodes, nodes), in an order that the geometry fixes.
        keys: A name for each owned column of a root.
    """

    def __init__(self, space: Space, forms: Callable[[fem.FunctionSpace], Sequence[ufl.Form]]):
        cells, scalar, self._layout = space.cells, space.scalars[0], space.layout
        vertex_keys = cells.vertex_keys(slice(None))
        linear = basix.create_element(basix.ElementFamily.P, cells.type, 1)
        rank = uniform(vertex_keys) @ linear.tabulate(0, scalar.points)[0, :, :, 0].T
        order, width = np.argsort(rank, axis=1), len(scalar.points)
        cell_keys = vertex_keys.sum(axis=1, dtype=np.uint64, keepdims=True)
        self.keys: Keys = np.add(cell_keys, np.arange(width, dtype=np.uint64)).ravel()
        self._rows = np.take_along_axis(space.cell_dofs(slice(cells.count)), order, axis=1)

        element = scalar.element
        twin = basix.ufl.element(
            element.element_family, cells.type, scalar.degree, element.lagrange_variant,
            discontinuous=True,
        )  # fmt: skip
        broken = fem.functionspace(space.mesh, twin)
        nodes = np.take_along_axis(broken.dofmap.list[: cells.count], order, axis=1)
        i, j = (a.ravel() for a in np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :]))
        self.matrices = []
        for form in forms(broken):
            csr = fem.assemble_matrix(fem.form(form)).to_scipy()
            entries = np.asarray(csr[i, j]).real if len(i) else np.empty(0)
            self.matrices.append(entries.reshape(cells.count, width, width))

    def root(self, matrices: Array) -> Sparse:
        """A matrix R such that R Rᵀ is assembled from these cell matrices."""
        columns = Layout(self._layout.comm, self.keys.size)
        j = columns.indices.reshape(len(self._rows), 1, self._rows.shape[1])
        factors = np.linalg.cholesky(matrices)
        return Sparse.from_broadcast(self._rows[:, :, None], j, factors, self._layout, columns)
