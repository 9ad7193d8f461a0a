"""Functions as arrays that can be evaluated anywhere in a cell, without compiling anything.

At the point X of the reference cell, a function is the sum over i of φ_i(X) c_i, where φ_i is the
basis of a scalar element and c_i are the cell's coefficients. The mesh's coordinates are such a
function too.
"""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from statfem_dolfinx.errors import InputError


@dataclass(frozen=True, eq=False)
class Nodal:
    """A function whose entries all lie in one scalar element, on this rank's cells.

    Attributes:
        element: The scalar element.
        dofmap: Each cell's rows of `coefficients`, shape (cells, basis functions).
        coefficients: Shape (rows, entries), ghosts included. The entries run row by row.
        shape: The shape of a value: () for a scalar.
    """

    element: basix.finite_element.FiniteElement
    dofmap: NDArray
    coefficients: NDArray
    shape: tuple[int, ...]

    @property
    def degree(self) -> int:
        """The lowest degree of a Lagrange element that holds the function.

        None holds a macro element, such as P1-iso-P2, so that gets one with the same nodes.
        """
        is_macro = self.element.polyset_type == basix.PolysetType.macroedge
        return 2 * self.element.degree if is_macro else self.element.embedded_superdegree

    @property
    def is_continuous(self) -> bool:
        """Whether neighbouring cells agree all along the facet between them."""
        smooth = (basix.SobolevSpace.H1, basix.SobolevSpace.H2)
        return not self.element.discontinuous and self.element.sobolev_space in smooth

    def in_cells(self, cells: NDArray, point: NDArray) -> NDArray:
        """Return the values at one reference point in many cells, shape (cells, entries)."""
        weights = self._basis(point[None])[0]
        # Leaving out the basis functions that vanish saves work, and keeps a NaN at its own node.
        # Rounding makes a value at a node come out to the last bit.
        used = np.flatnonzero(np.abs(weights) > 1e-12)
        weights = weights[used].round(12) if len(used) == 1 else weights[used]
        return np.einsum("i,cie->ce", weights, self.coefficients[self.dofmap[cells[:, None], used]])

    def at(self, cells: NDArray, points: NDArray) -> NDArray:
        """Return the values at a reference point for each cell, shape (cells, entries)."""
        return np.einsum("ci,cie->ce", self._basis(points), self.coefficients[self.dofmap[cells]])

    def _basis(self, points: NDArray) -> NDArray:
        return self.element.tabulate(0, points.astype(self.element.dtype))[0, :, :, 0]


def coordinates_of(mesh: Mesh) -> Nodal:
    """Return the map from the reference cell to the mesh's three coordinates."""
    cmap = mesh.geometry.cmaps[0]
    element = basix.create_element(
        basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, basix.LagrangeVariant(cmap.variant)
    )
    return Nodal(element, mesh.geometry.dofmaps[0], mesh.geometry.x, (3,))


def parts_of(function: fem.Function) -> dict[tuple[int, ...], Nodal]:
    """Copy a function, and take it apart if its space is mixed. Collective.

    Returns:
        Each part by the indices that `sub` would take to reach it: () if there is only one.
    """
    function = function.collapse() if len(function.function_space.component()) else function.copy()
    function.x.scatter_forward()
    V = function.function_space
    if not V.ufl_element().is_mixed:
        return {(): _as_nodal(function)}
    return {
        (index, *rest): part
        for index in range(V.num_sub_spaces)
        for rest, part in parts_of(function.sub(index)).items()
    }


def _as_nodal(function: fem.Function) -> Nodal:
    V = function.function_space
    element, shape = V.ufl_element(), tuple(V.value_shape)
    if element.is_quadrature:
        raise InputError(
            "A function has values at quadrature points only. Project it onto a discontinuous "
            "Lagrange space first."
        )
    scalar = element.basix_element
    if element.is_symmetric or len(scalar.value_shape) or V.element.needs_dof_transformations:
        # The coefficients of, say, Raviart-Thomas mean something else in each cell. On affine
        # cells, the discontinuous Lagrange element of the same degree holds the same function.
        dtype = function.x.array.dtype
        W = fem.functionspace(V.mesh, ("DG", element.embedded_superdegree, shape))
        copy = fem.Function(W, dtype=dtype)
        copy.interpolate(fem.Expression(function, W.element.interpolation_points, dtype=dtype))
        return _as_nodal(copy)
    return Nodal(scalar, V.dofmap.list, function.x.array.reshape(-1, V.dofmap.bs).copy(), shape)
