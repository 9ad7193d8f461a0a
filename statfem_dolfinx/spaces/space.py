"""A DOLFINx function space as rows of a real distributed vector.

All statistics are real. A complex function has two adjacent rows for each degree of freedom, its
real and imaginary *parts*, so that their correlation is treated like any other. A *component* is
one part of one entry of the value.
"""

from functools import cached_property, partial
from itertools import combinations
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.elements import Scalar, scalars_of
from statfem_dolfinx.spaces.piola.maps import embedding_weights


class Space:
    """A function space whose unknowns are numbered as real rows. Construction is collective.

    Most unknowns are values at points. Hermite elements have derivatives among them, and those
    under a Piola map have moments. What would take those for values calls `require_point_values`.

    Attributes:
        V: The DOLFINx space.
        shape: The shape of a value: () for a scalar.
        scalars: The element of each entry of a value.
        parts: 2 for complex functions, else 1.
        components: The number of entries times the number of parts.
        groups: The number of kinds of row, each with units of its own. See `row_groups`.
        is_mapped: Whether any element is under a Piola map, as Raviart-Thomas and Nédélec ones are.
        has_point_values: Whether every unknown is the function's value at a point.
        dofs: How the ranks share the degrees of freedom.
        layout: How the ranks share the rows.
        cache: Matrices that others have assembled on this space, by keys of their choice.
    """

    def __init__(self, V: fem.FunctionSpace, cells: Cells | None = None, is_complex: bool = False):
        self.scalars = scalars_of(V)
        self.V, self.mesh, self.comm = V, V.mesh, V.mesh.comm
        self.cells = cells if cells is not None and cells.mesh is V.mesh else Cells(V.mesh)
        self.shape = tuple(V.value_shape)
        self.parts = 1 + is_complex
        self.components = self.groups = len(self.scalars) * self.parts
        self.degree = max(scalar.degree for scalar in self.scalars)
        self.is_mixed = V.ufl_element().is_mixed
        self.is_mapped = any(scalar.is_mapped for scalar in self.scalars)
        self.has_point_values = not any(x.is_mapped or x.is_derivative.any() for x in self.scalars)
        owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        locate = partial(_row_points, V, self.cells, self.scalars, self.parts)
        self.layout = Layout(self.comm, owned * self.parts, locate)
        self.dofs = Layout(self.comm, owned) if is_complex else self.layout
        self.cache: dict[object, Any] = {}

    @property
    def main(self) -> "Space":
        """The space of V alone. It is this one, unless this is a `BlockedSpace`."""
        return self

    def padded(self, rows: Array) -> Array:
        """Return a block of the rows of `main` as one of this space, with zeros in the others."""
        missing = self.layout.owned - len(rows)
        return np.pad(rows, [(0, missing), *[(0, 0)] * (rows.ndim - 1)])

    def places_of(self, part: "Space", picks: Indices) -> Indices:
        """Find a part's owned degrees of freedom among this space's owned ones.

        Args:
            part: A space on the same mesh, whose element is a part of this one's.
            picks: Where the part's degrees of freedom are among those of a cell.
        """
        places = np.empty(len(part.global_dofs), dtype=np.int32)
        own, theirs = (unrolled(x.V.dofmap.list, x.V.dofmap.index_map_bs) for x in (self, part))
        places[theirs] = own[:, picks]
        return places[: part.dofs.owned]

    def sibling(self, element: Any, is_complex: bool = False) -> "Space":
        """Return the space of another element on the same mesh. Collective."""
        return Space(fem.functionspace(self.mesh, element), self.cells, is_complex)

    def require_point_values(self, purpose: str) -> None:
        """Refuse a space with derivatives or moments as unknowns, for a purpose that is named."""
        if self.is_mapped:
            raise InputError(
                f"{purpose} needs unknowns that are values at points, and those of Raviart-Thomas "
                "and Nédélec elements are moments. A field moves to a space of values with "
                "field.derive(lambda u: u). A trend can be given as a list of functions."
            )
        if not self.has_point_values:
            raise InputError(
                f"{purpose} needs unknowns that are values at points, and those of a Hermite "
                "element include derivatives. Use a Lagrange space for it. A field that you "
                "already have moves to one with field.derive(lambda u: u, space)."
            )

    @property
    def points(self) -> Array:
        """The points at which the owned rows are the function's values, shape (rows, 3)."""
        self.require_point_values("A covariance kernel, or any other function of position,")
        assert self.layout.points is not None
        return self.layout.points

    @property
    def block_size(self) -> int:
        """How many consecutive rows belong to one node."""
        return self.V.dofmap.index_map_bs * self.parts

    @cached_property
    def row_components(self) -> Indices:
        """The component to which each owned row belongs, or the first of those that share it."""
        if not self.is_mixed and self.block_size == self.components:
            return np.arange(self.layout.owned) % self.components
        entries = np.empty(len(self.global_dofs), dtype=int)
        dofs = self._unrolled(self.V.dofmap.list)
        for entry, scalar in reversed(list(enumerate(self.scalars))):
            entries[dofs[:, scalar.dofs]] = entry
        return (entries[: self.dofs.owned, None] * self.parts + np.arange(self.parts)).ravel()

    @cached_property
    def row_groups(self) -> Indices:
        """Like `row_components`, but the components of a `BlockedSpace`'s outer blocks count on."""
        return self.row_components

    @cached_property
    def derivative_rows(self) -> np.ndarray:
        """Whether each owned row is a derivative of the function and not a value."""
        flags = np.zeros(len(self.global_dofs), dtype=bool)
        if not self.has_point_values:
            dofs = self._unrolled(self.V.dofmap.list)
            for scalar in self.scalars:
                flags[dofs[:, scalar.dofs]] = scalar.is_derivative
        return np.repeat(flags[: self.dofs.owned], self.parts)

    @cached_property
    def global_dofs(self) -> Indices:
        """The global index of each local degree of freedom, ghosts included."""
        index_map = self.V.dofmap.index_map
        return self._unrolled(np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]))

    def cell_dofs(self, cells: Indices | slice) -> Indices:
        """Return the global degrees of freedom of these cells, shape (cells, dofs of a cell)."""
        return self.global_dofs[self._unrolled(self.V.dofmap.list[cells])]

    def _unrolled(self, nodes: Indices) -> Indices:
        return unrolled(nodes, self.V.dofmap.index_map_bs)

    @cached_property
    def interior(self) -> Array:
        """For a real scalar space: one at each owned row off the boundary, and zero on it."""
        facets = self.cells.boundary.indices
        fixed = fem.locate_dofs_topological(self.V, self.cells.tdim - 1, facets)
        return 1.0 - np.isin(np.arange(self.layout.owned), fixed)

    def function(self, rows: Array, name: str, kind: type = fem.Function) -> fem.Function:
        """Return a new `Function` with these owned rows and its ghosts filled. Collective."""
        function, main = kind(self.V, name=name), self.main
        function.x.array[: main.dofs.owned] = joined(rows[: main.layout.owned], self.parts)
        function.x.scatter_forward()
        return function

    @property
    def is_displacement(self) -> bool:
        """Whether a value is real, with one entry for each coordinate."""
        return self.block_size == len(self.scalars) == self.cells.gdim and len(self.shape) <= 1

    def centred_points(self) -> Array:
        """Return the owned rows' positions less the mean of all, (rows, gdim). Collective."""
        self.require_point_values("A linear trend or a rotation")
        owned = (self.points - self.cells.box.mean(axis=0))[:, : self.cells.gdim]
        return owned - self.comm.allreduce(owned.sum(axis=0)) / self.layout.size

    def constants(self) -> Array:
        """Return the function that is one in each component in turn, shape (rows, components)."""
        ones = np.eye(self.components)[self.row_components] * ~self.derivative_rows[:, None]
        for component in range(self.components):
            if self.scalars[component // self.parts].is_mapped:  # which is collective
                embedding = self.embedding(component, self.carrier(component, continuous=True))
                assert embedding is not None
                ones[:, component] = embedding.csr.sum(axis=1)
        return ones

    def rotations(self) -> Array:
        """Return a displacement's small rotation in each coordinate plane. Collective.

        The shape is (rows, planes), with no plane in 1D, one in 2D and three in 3D.
        """
        if self.cells.gdim == 1:
            return np.empty((self.layout.owned, 0))
        x, along = self.centred_points().T, self.constants().T
        planes = combinations(range(self.cells.gdim), 2)
        return np.column_stack([x[i] * along[j] - x[j] * along[i] for i, j in planes])

    def carrier(self, component: int, *, continuous: bool) -> "Space":
        """Return a real scalar space on which to build a component of a random field. Collective.

        It has the component's own element, or the Lagrange one if that is mapped or if it must be
        `continuous`.
        """
        scalar = self.scalars[component // self.parts]
        keeps_element = scalar.is_lagrange or not (continuous or scalar.is_mapped)
        if continuous and scalar.is_derivative.any():
            self.require_point_values("A Matérn field")
        if keeps_element and self.components == 1 and self.shape == ():
            return self
        element = scalar.element if keeps_element else ("Lagrange", max(scalar.degree, 1))
        if ("carrier", element) not in self.cache:
            self.cache["carrier", element] = self.sibling(element)
        return self.cache["carrier", element]

    def embedding(self, component: int, carrier: "Space") -> Sparse | None:
        """Return the matrix that interpolates a carrier into one component. Collective.

        It is `None` if the carrier is this very space, and zero below a symmetric diagonal.
        """
        key = ("embedding", component, carrier.layout)
        if carrier is not self and key not in self.cache:
            entry, part = divmod(component, self.parts)
            scalar, owned = self.scalars[entry], slice(self.cells.count)
            rows = self.cell_dofs(owned)[:, scalar.dofs] * self.parts + part
            if scalar.is_mapped:
                weights = embedding_weights(scalar, carrier.scalars[0], self.cells)
            elif not scalar.is_derivative.any():
                weights = carrier.scalars[0].basis(scalar.points) * (not scalar.is_mirror)
            else:
                if carrier.scalars[0].element != scalar.element:
                    self.require_point_values("Interpolating a random field")
                weights = np.eye(len(scalar.dofs))
            self.cache[key] = averaged(
                rows, weights, carrier.cell_dofs(owned), self.layout, carrier.layout
            )
        return self.cache.get(key)


def unrolled(nodes: Indices, width: int) -> Indices:
    """Replace each index along the last axis by the `width` consecutive ones that it stands for."""
    dofs = nodes[..., None] * width + np.arange(width)
    return dofs.reshape(*nodes.shape[:-1], nodes.shape[-1] * width)


def averaged(i: Indices, values: Array, j: Indices, rows: Layout, columns: Layout) -> Sparse:
    """Build a matrix from rows given cell by cell, averaged where cells share one. Collective.

    Args:
        i: Global rows, shape (cells, r).
        values: Their entries, broadcast to (cells, r, c).
        j: Global columns, shape (cells, c).
        rows: The layout of the rows.
        columns: The layout of the columns.
    """
    every = i.ravel()
    order = np.argsort(every, kind="stable") if len(every) == rows.owned else None
    is_unshared = order is not None and np.array_equal(every[order], rows.indices)
    if rows.comm.allreduce(is_unshared, op=MPI.LAND):
        # No row is shared, as in a discontinuous space, so the cells' rows are the matrix's.
        shape = (*i.shape, j.shape[1])
        small = np.int32 if max(columns.size, np.prod(shape)) < 2**31 else np.int64
        entries = (np.broadcast_to(x, shape).flatten() for x in (values, j[:, None].astype(small)))
        pointers = np.arange(rows.owned + 1, dtype=small) * shape[2]
        csr = csr_array((*entries, pointers), (rows.owned, columns.size))
        csr.eliminate_zeros()
        return Sparse(csr[order], rows, columns)
    counts = Sparse.from_entries(every, every, np.ones(len(every)), rows, rows).diagonal()
    total = Sparse.from_broadcast(i[:, :, None], j[:, None, :], values, rows, columns)
    return total.scaled(left=1 / np.maximum(counts, 1))


def split(values: Array, parts: int) -> Array:
    """Return real or complex numbers as real rows along the first axis, `parts` for each."""
    if parts == 1:
        return np.array(values.real, dtype=float)
    return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), *values.shape[1:])


def joined(rows: Array, parts: int) -> Array:
    """Return real rows as real or complex numbers, which undoes `split`."""
    return rows if parts == 1 else rows[0::2] + 1j * rows[1::2]


def _row_points(V: fem.FunctionSpace, cells: Cells, scalars: list[Scalar], parts: int) -> Array:
    """Return where the owned rows lie on the mesh as it was when `cells` was made, (rows, 3)."""
    index_map, width = V.dofmap.index_map, V.dofmap.index_map_bs
    # DOLFINx reads the mesh as it is now, and misplaces the unknowns of Hermite elements.
    is_plain = not (V.ufl_element().is_mixed or scalars[0].is_mapped)
    if not is_plain or scalars[0].is_derivative.any() or cells.has_moved_here():
        points = np.empty((index_map.size_local + index_map.num_ghosts, 3))
        nodes = cells.x[V.mesh.geometry.dofmaps[0]]
        for scalar in scalars[::width]:
            weights = cells.shape_functions.tabulate(0, scalar.points)[0, :, :, 0]
            points[V.dofmap.list[:, scalar.dofs // width]] = weights @ nodes
    else:
        points = V.tabulate_dof_coordinates()
    return np.repeat(points[: index_map.size_local], width * parts, axis=0)
