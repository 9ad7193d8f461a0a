"""A DOLFINx function space as rows of a real distributed vector.

All statistics are real. A complex function has two adjacent rows for each degree of freedom, its
real and imaginary *parts*, so that their correlation is treated like any other. A *component* is
one part of one entry of the value.
"""

from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.elements import Scalar, scalars_of


class Space:
    """A space whose unknowns are values at points. Construction is collective.

    Attributes:
        V: The DOLFINx space.
        shape: The shape of a value: () for a scalar.
        scalars: The entries of a value.
        parts: 2 for complex functions, else 1.
        dofs: The layout of the degrees of freedom.
        layout: The layout of the rows.
        cache: Matrices that others have assembled on this space, by keys of their choice.
    """

    def __init__(self, V: fem.FunctionSpace, cells: Cells | None = None, is_complex: bool = False):
        self.scalars = scalars_of(V)
        self.V, self.mesh, self.comm = V, V.mesh, V.mesh.comm
        self.cells = cells if cells is not None and cells.mesh is V.mesh else Cells(V.mesh)
        self.shape = tuple(V.value_shape)
        self.parts = 1 + is_complex
        self.components = len(self.scalars) * self.parts
        self.degree = max(scalar.degree for scalar in self.scalars)
        self.is_mixed = V.ufl_element().is_mixed
        owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        locate = partial(_row_points, V, self.cells, self.scalars, self.parts)
        self.layout = Layout(self.comm, owned * self.parts, locate)
        self.dofs = Layout(self.comm, owned) if is_complex else self.layout
        self.cache: dict[object, Any] = {}

    def sibling(self, element: Any, is_complex: bool = False) -> "Space":
        """Another space on the same mesh."""
        return Space(fem.functionspace(self.mesh, element), self.cells, is_complex)

    @property
    def points(self) -> Array:
        """Where the owned rows lie, shape (rows, 3)."""
        assert self.layout.points is not None
        return self.layout.points

    @property
    def block_size(self) -> int:
        """How many consecutive rows belong to one node."""
        return self.V.dofmap.index_map_bs * self.parts

    @cached_property
    def row_components(self) -> Indices:
        """The component of each owned row."""
        if not self.is_mixed:
            return np.arange(self.layout.owned) % self.components
        entries = np.empty(len(self.global_dofs), dtype=int)
        for entry, scalar in enumerate(self.scalars):
            entries[self.V.dofmap.list[:, scalar.dofs]] = entry
        return (entries[: self.dofs.owned, None] * self.parts + np.arange(self.parts)).ravel()

    @cached_property
    def global_dofs(self) -> Indices:
        """The global index of each local degree of freedom, ghosts included."""
        index_map = self.V.dofmap.index_map
        return self._unrolled(np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]))

    def cell_dofs(self, cells: Indices | slice) -> Indices:
        """The global degrees of freedom of these cells, one cell a row."""
        return self.global_dofs[self._unrolled(self.V.dofmap.list[cells])]

    def _unrolled(self, nodes: Indices) -> Indices:
        width = self.V.dofmap.index_map_bs
        dofs = nodes[..., None] * width + np.arange(width)
        return dofs.reshape(*nodes.shape[:-1], nodes.shape[-1] * width)

    @cached_property
    def interior(self) -> Array:
        """For a real scalar space: one at each owned row off the boundary, and zero on it."""
        facets = self.cells.boundary.indices
        fixed = fem.locate_dofs_topological(self.V, self.cells.tdim - 1, facets)
        return 1.0 - np.isin(np.arange(self.layout.owned), fixed)

    def function(self, rows: Array, name: str, kind: type = fem.Function) -> fem.Function:
        """A `Function` with these owned rows and its ghosts filled. Collective."""
        function = kind(self.V, name=name)
        function.x.array[: self.dofs.owned] = joined(rows, self.parts)
        function.x.scatter_forward()
        return function

    @property
    def is_displacement(self) -> bool:
        """Whether a value is real, with one entry for each coordinate."""
        return self.block_size == len(self.scalars) == self.cells.gdim and len(self.shape) <= 1

    def centred_points(self) -> Array:
        """The owned rows' positions relative to the mean of all, shape (rows, gdim). Collective."""
        owned = (self.points - self.cells.box.mean(axis=0))[:, : self.cells.gdim]
        return owned - self.comm.allreduce(owned.sum(axis=0)) / self.layout.size

    def constants(self) -> Array:
        """A block with the function that is one in each component."""
        return np.eye(self.components)[self.row_components]

    def rotations(self) -> Array:
        """A block with a displacement's small rotation in each coordinate plane. Collective."""
        x, along = self.centred_points().T, self.constants().T
        planes = combinations(range(self.cells.gdim), 2)
        return np.column_stack([x[:0].T, *(x[i] * along[j] - x[j] * along[i] for i, j in planes)])

    def carrier(self, component: int, *, continuous: bool) -> "Space":
        """A real scalar space on which to build a component of a random field.

        It has the component's own element, or the Lagrange one if it must be `continuous`.
        """
        scalar = self.scalars[component // self.parts]
        keeps_element = scalar.is_lagrange or not continuous
        if keeps_element and self.components == 1 and self.shape == ():
            return self
        element = scalar.element if keeps_element else ("Lagrange", max(scalar.degree, 1))
        if ("carrier", element) not in self.cache:
            self.cache["carrier", element] = self.sibling(element)
        return self.cache["carrier", element]

    def embedding(self, component: int, carrier: "Space") -> Sparse | None:
        """The matrix from a carrier into one component, or `None` if they are the same."""
        key = ("embedding", component, carrier.layout)
        if carrier is not self and key not in self.cache:
            entry, part = divmod(component, self.parts)
            scalar, owned = self.scalars[entry], slice(self.cells.count)
            rows = self.cell_dofs(owned)[:, scalar.dofs] * self.parts + part
            weights = carrier.scalars[0].basis(scalar.points)
            self.cache[key] = averaged(
                rows, weights, carrier.cell_dofs(owned), self.layout, carrier.layout
            )
        return self.cache.get(key)


def averaged(i: Indices, values: Array, j: Indices, rows: Layout, columns: Layout) -> Sparse:
    """The matrix whose rows are given cell by cell, averaged where cells share a row. Collective.

    Args:
        i: Global rows, shape (cells, r).
        values: Their entries, broadcast to (cells, r, c).
        j: Global columns, shape (cells, c).
        rows: The layout of the rows.
        columns: The layout of the columns.
    """
    every = i.ravel()
    counts = Sparse.from_entries(every, every, np.ones(len(every)), rows, rows).diagonal()
    total = Sparse.from_broadcast(i[:, :, None], j[:, None, :], values, rows, columns)
    return total.scaled(left=1 / np.maximum(counts, 1))


def split(values: Array, parts: int) -> Array:
    """Numbers as real rows along the first axis. With one part they must be real."""
    if parts == 1:
        return np.array(values.real, dtype=float)
    return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), *values.shape[1:])


def joined(rows: Array, parts: int) -> Array:
    """The reverse of `split`."""
    return rows if parts == 1 else rows[0::2] + 1j * rows[1::2]


def _row_points(V: fem.FunctionSpace, cells: Cells, scalars: list[Scalar], parts: int) -> Array:
    index_map = V.dofmap.index_map
    if V.ufl_element().is_mixed:
        points = np.empty((index_map.size_local + index_map.num_ghosts, 3))
        nodes = cells.x[V.mesh.geometry.dofmaps[0]]
        for scalar in scalars:
            weights = cells.shape_functions.tabulate(0, scalar.points)[0, :, :, 0]
            points[V.dofmap.list[:, scalar.dofs]] = weights @ nodes
    else:
        points = V.tabulate_dof_coordinates()
    return np.repeat(points[: index_map.size_local], V.dofmap.index_map_bs * parts, axis=0)
