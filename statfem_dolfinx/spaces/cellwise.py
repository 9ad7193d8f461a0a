"""Square roots of assembled matrices, for sampling.

An assembled matrix is a sum over cells, M = Σₑ Pₑ Mₑ Pₑᵀ, where Pₑ places a cell's unknowns. With
the Cholesky factors Mₑ = Lₑ Lₑᵀ, the sparse matrix R = [P₁L₁, P₂L₂, ...] has R Rᵀ = M (Croci,
Giles, Rognes and Farrell, Efficient white noise sampling and coupling for multilevel Monte Carlo
with nonnested meshes).
"""

from collections.abc import Callable, Sequence
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import Keys, uniform
from statfem_dolfinx.spaces.elements import Scalar
from statfem_dolfinx.spaces.space import Space


class Cellwise:
    """Each cell's matrices of some forms on a scalar space. Everything is collective.

    Attributes:
        matrices: For each form, shape (cells, nodes, nodes), in an order that the geometry fixes.
        keys: A hash for each owned column of a root, to which its random number is tied.
    """

    def __init__(self, space: Space, forms: Callable[[fem.FunctionSpace], Sequence[ufl.Form]]):
        cells, scalar, self._layout = space.cells, space.scalars[0], space.layout
        cells.require_unmoved()
        vertex_keys = cells.vertex_keys(slice(None))
        linear = basix.create_element(basix.ElementFamily.P, cells.type, 1)
        rank = uniform(vertex_keys) @ linear.tabulate(0, scalar.points)[0, :, :, 0].T
        order, width = np.argsort(rank, axis=1, kind="stable"), len(scalar.points)
        cell_keys = vertex_keys.sum(axis=1, dtype=np.uint64, keepdims=True)
        self.keys: Keys = np.add(cell_keys, np.arange(width, dtype=np.uint64)).ravel()
        self._rows = np.take_along_axis(space.cell_dofs(slice(cells.count)), order, axis=1)

        # On a discontinuous space the assembled matrix is the cells' matrices side by side.
        element, expansion = _discontinuous(scalar, cells.type)
        broken = fem.functionspace(space.mesh, element)
        nodes = broken.dofmap.list[: cells.count]
        if expansion is None:
            nodes = np.take_along_axis(nodes, order, axis=1)
        i, j = (a.ravel() for a in np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :]))
        self.matrices = []
        for form in forms(broken):
            csr = fem.assemble_matrix(fem.form(form)).to_scipy()
            entries = np.asarray(csr[i, j]).real if len(i) else np.empty(0)
            matrices = entries.reshape(cells.count, element.dim, element.dim)
            if expansion is not None:
                matrices = expansion[order] @ matrices @ expansion[order].transpose(0, 2, 1)
            self.matrices.append(matrices)

    def root(self, matrices: Array) -> Sparse:
        """Return R such that R Rᵀ is assembled from matrices of shape (cells, nodes, nodes)."""
        columns = Layout(self._layout.comm, self.keys.size)
        j = columns.indices.reshape(len(self._rows), 1, self._rows.shape[1])
        factors = np.linalg.cholesky(matrices)
        return Sparse.from_broadcast(self._rows[:, :, None], j, factors, self._layout, columns)


def _discontinuous(scalar: Scalar, cell: basix.CellType) -> tuple[Any, Array | None]:
    """Return a discontinuous element that holds an element's functions.

    Returns:
        That element, and each of the given basis functions as a row of its coefficients. These
        are `None` if it has the same basis; Basix has no such twin of an enriched element.
    """
    if scalar.element.is_quadrature:
        return scalar.element, None
    family, variant = scalar.element.element_family, scalar.element.lagrange_variant
    has_twin = family in (basix.ElementFamily.P, basix.ElementFamily.iso)
    if has_twin and variant != basix.LagrangeVariant.bernstein:
        return basix.ufl.element(family, cell, scalar.degree, variant, discontinuous=True), None
    lagrange = basix.ufl.element("DG", cell, scalar.element.embedded_superdegree)
    return lagrange, scalar.basis(lagrange.basix_element.points).T
