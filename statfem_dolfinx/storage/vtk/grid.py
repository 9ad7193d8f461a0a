"""The cells that a rank owns, as VTK cells on which several functions are all exact.

VTK has Lagrange cells of any degree, with evenly spaced nodes. The grid takes the highest degree
among the functions and the mesh's geometry, so interpolating at its nodes loses nothing. If any
function jumps between cells, each cell gets nodes of its own. A function that is constant in each
cell needs no nodes, and becomes cell data.
"""

from collections.abc import Iterable

import basix
import basix.ufl
import numpy as np
from dolfinx import cpp, fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.storage.vtk.nodal import Nodal, coordinates_of

# VTK's numbers for cells of degree one, which more of ParaView's filters accept.
_LINEAR_TYPES = {
    "interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12,
    "prism": 13, "pyramid": 14,
}  # fmt: skip
_HIGHEST_DEGREES = {"prism": 2, "pyramid": 1}


class VtkGrid:
    """A VTK unstructured grid of this rank's cells, without ghosts. Construction is collective.

    Attributes:
        degree: The degree of its cells.
        is_continuous: Whether neighbouring cells share their points.
        cell_type: VTK's number for them.
        cells: The points of each cell in VTK's order, shape (cells, nodes).
        points: Shape (points, 3).
    """

    def __init__(self, mesh: Mesh, functions: Iterable[Nodal]):
        coordinates, topology = coordinates_of(mesh), mesh.topology
        varying = [coordinates, *(function for function in functions if function.degree > 0)]
        self.degree, name = max(function.degree for function in varying), topology.cell_name()
        if self.degree > _HIGHEST_DEGREES.get(name, self.degree):
            raise InputError(
                f"A {name} can be shown up to degree {_HIGHEST_DEGREES[name]}, not {self.degree}. "
                "Interpolate the fields into a space of that degree."
            )
        element = basix.ufl.element(
            "Lagrange", name, self.degree, basix.LagrangeVariant.equispaced,
            dtype=mesh.geometry.x.dtype,
        )  # fmt: skip
        self._nodes = element.basix_element.points
        count, width = topology.index_map(topology.dim).size_local, len(self._nodes)
        self.is_continuous = all(function.is_continuous for function in varying)
        if self.is_continuous:
            cells = fem.functionspace(mesh, element).dofmap.list[:count]
        else:
            cells = np.arange(count * width).reshape(count, width)
        cells = self._number_points(cells)
        self.points = self.values(coordinates).astype(float)
        if topology.dim == mesh.geometry.dim > 1:
            self._turn_right_side_out(cells)
        self.cells = cells[:, np.argsort(cell_perm_vtk(topology.cell_type, width))]
        self.cell_type = (
            _LINEAR_TYPES[name]
            if self.degree == 1
            else cpp.io.get_vtk_cell_type(topology.cell_type, topology.dim)
        )

    def values(self, function: Nodal) -> NDArray:
        """Return a function's values, shape (points, entries); for degree 0, (cells, entries)."""
        if function.degree == 0:
            return function.coefficients[function.dofmap[: len(self.cells), 0]]
        coefficients = function.coefficients
        values = np.empty((len(self._cell_of), coefficients.shape[1]), coefficients.dtype)
        for index, node in enumerate(self._nodes):
            points = np.flatnonzero(self._node_of == index)
            values[points] = function.in_cells(self._cell_of[points], node)
        return values

    def _number_points(self, cells: NDArray) -> NDArray:
        """Number without gaps the points in use, and note for each a cell and a node that it is."""
        places = np.full(cells.max(initial=-1) + 1, -1)
        places[cells.ravel()] = np.arange(cells.size)
        self._cell_of, self._node_of = np.divmod(places[places >= 0], cells.shape[1])
        return (np.cumsum(places >= 0) - 1)[cells]

    def _turn_right_side_out(self, cells: NDArray) -> None:
        """Mirror the cells whose Jacobian is negative.

        DOLFINx allows them, but ParaView would give them a negative volume in every integral.
        """
        nodes, dim = self._nodes, self._nodes.shape[1]

        def index_of(points: NDArray) -> NDArray:
            return np.abs(points[:, None] - nodes).sum(axis=2).argmin(axis=1)

        # The edges from vertex 0 to the nodes next to it, along each axis of the reference cell.
        origin = self.points[cells[:, 0], :dim]
        edges = [
            self.points[cells[:, i], :dim] - origin for i in index_of(np.eye(dim) / self.degree)
        ]
        inverted = np.linalg.det(np.stack(edges, axis=1)) < 0
        # Swapping the first two coordinates maps every reference cell onto itself.
        cells[inverted] = cells[inverted][:, index_of(nodes[:, [1, 0, 2][:dim]])]
