"""A DOLFINx function space as rows of a distributed vector."""

from functools import cached_property, partial
from itertools import combinations
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.cells import Cells


class Space:
    """A Lagrange space, scalar or not, continuous or not. Construction is collective.

    Attributes:
        V: The DOLFINx space.
        shape: The shape of a value: () for a scalar.
        components: The number of entries in a value. They are adjacent in a vector.
        cache: Matrices that others have assembled on this space, by keys of their choice.
    """

    def __init__(self, V: fem.FunctionSpace, cells: Cells | None = None):
        _check_supported(V)
        self.V = V
        self.mesh = V.mesh
        self.comm = V.mesh.comm
        self.cells = cells if cells is not None and cells.mesh is V.mesh else Cells(V.mesh)
        self.element = V.element.basix_element
        self.shape = tuple(V.value_shape)
        self.components = V.dofmap.index_map_bs
        owned = V.dofmap.index_map.size_local * self.components
        self.layout = Layout(self.comm, owned, partial(_row_points, V))
        self.cache: dict[object, Any] = {}

    def sibling(self, element: tuple) -> "Space":
        """Another space on the same mesh."""
        return Space(fem.functionspace(self.mesh, element), self.cells)

    @property
    def points(self) -> Array:
        """Where the owned nodes lie, shape (nodes, 3)."""
        assert self.layout.points is not None
        return self.layout.points[:: self.components]

    @property
    def is_displacement(self) -> bool:
        """Whether a value has one component for each coordinate."""
        return self.components == self.cells.gdim and len(self.shape) <= 1

    def centred_points(self) -> Array:
        """The owned nodes relative to the mean of all, shape (nodes, gdim). Collective."""
        owned = (self.points - self.cells.box.mean(axis=0))[:, : self.cells.gdim]
        return owned - self.comm.allreduce(owned.sum(axis=0)) * self.components / self.layout.size

    def constants(self) -> Array:
        """A block with the function that is one in each component."""
        return np.tile(np.eye(self.components), (self.layout.owned // self.components, 1))

    def rotations(self) -> Array:
        """A block with a displacement's small rotation in each coordinate plane. Collective."""
        x, gdim = self.centred_points(), self.cells.gdim
        rotations = np.zeros((len(x), gdim, gdim * (gdim - 1) // 2))
        for index, (i, j) in enumerate(combinations(range(gdim), 2)):
            rotations[:, i, index], rotations[:, j, index] = -x[:, j], x[:, i]
        return rotations.reshape(self.layout.owned, rotations.shape[2])

    @cached_property
    def global_nodes(self) -> Indices:
        """The global index of each local node, ghosts included."""
        index_map = self.V.dofmap.index_map
        return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])

    @cached_property
    def interior(self) -> Array:
        """One at each owned node that is not on the boundary, and zero at the others."""
        fixed = fem.locate_dofs_topological(
            self.V, self.cells.tdim - 1, self.cells.boundary.indices
        )
        return 1.0 - np.isin(np.arange(self.layout.owned // self.components), fixed)

    def global_rows(self, cells: Indices | slice) -> Indices:
        """The global rows of these cells, shape (cells, nodes of a cell, components)."""
        nodes = self.global_nodes[self.V.dofmap.list[cells]]
        return nodes[:, :, None] * self.components + np.arange(self.components)

    def basis(self, reference_points: Array) -> Array:
        """The scalar basis functions at points of the reference cell, shape (points, nodes)."""
        values = self.element.tabulate(0, reference_points)[0, :, :, 0]
        values[np.abs(values) < 8 * np.finfo(float).eps] = 0.0
        return values

    def function(self, values: Array, name: str, kind: type = fem.Function) -> fem.Function:
        """A `Function` with these owned values and its ghosts filled. Collective."""
        function = kind(self.V, name=name)
        function.x.array[: self.layout.owned] = values
        function.x.scatter_forward()
        return function

    @property
    def carrier(self) -> "Space":
        """The scalar continuous space on which a component of a random field is built."""
        if self.components == 1 and not self.element.discontinuous:
            return self
        if "carrier" not in self.cache:
            self.cache["carrier"] = self.sibling(("Lagrange", max(self.element.degree, 1)))
        return self.cache["carrier"]

    def embedding(self, component: int) -> Sparse | None:
        """The matrix from the carrier into one component, or `None` if they are the same."""
        carrier, key = self.carrier, ("embedding", component)
        if carrier is not self and key not in self.cache:
            chosen = np.arange(self.components)[:, None] == component
            values = carrier.basis(self.element.points)[:, None, :] * chosen
            columns = carrier.global_rows(slice(self.cells.count))[:, None, None, :, 0]
            self.cache[key] = self.averaging(values, columns, carrier.layout)
        return self.cache.get(key)

    def averaging(self, cell_values: Array, cell_columns: Indices, columns: Layout) -> Sparse:
        """The matrix whose rows are given cell by cell, averaged where cells share a node.

        Args:
            cell_values: Shape (owned cells, nodes of a cell, components, entries).
            cell_columns: The global column of each entry, broadcast against the values.
            columns: The layout of the columns.
        """
        rows = self.global_rows(slice(self.cells.count))
        i, j, values = np.broadcast_arrays(rows[..., None], cell_columns, cell_values)
        used = values != 0
        total = Sparse.from_entries(i[used], j[used], values[used], self.layout, columns)
        every = rows.ravel()
        counts = Sparse.from_entries(every, every, np.ones(len(every)), self.layout, self.layout)
        return total.scaled(left=1 / counts.diagonal())


def _row_points(V: fem.FunctionSpace) -> Array:
    points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    return np.repeat(points, V.dofmap.index_map_bs, axis=0)


def _check_supported(V: object) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(
            f"Expected a function space, not {type(V).__name__}. "
            "Make one with dolfinx.fem.functionspace(mesh, ('Lagrange', 1))."
        )
    if len(V.component()) > 0:
        raise InputError("This is a view into another space. Use V.sub(i).collapse()[0].")
    element = V.ufl_element()
    if (
        element.is_mixed
        or element.is_quadrature
        or element.is_real
        or element.element_family != basix.ElementFamily.P
        or not V.element.interpolation_ident
        or V.dofmap.index_map_bs != ufl.product(V.value_shape)
    ):
        raise InputError(
            f"The element {element} is not supported. Use a Lagrange or discontinuous Lagrange "
            "space, with a shape if it is to hold vectors or tensors."
        )
    if V.mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh is in single precision. Create it with dtype=numpy.float64.")
