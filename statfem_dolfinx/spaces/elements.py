"""A supported finite element as a list of scalar elements, one for each entry of its value."""

from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices


class Scalar(NamedTuple):
    """One entry of a function's value.

    Attributes:
        element: Its UFL element.
        dofs: Where its degrees of freedom are among those of a cell.
    """

    element: Any
    dofs: Indices

    @property
    def points(self) -> Array:
        """Where each degree of freedom lies in the reference cell, shape (dofs, tdim)."""
        points = self.element.basix_element.points
        return np.repeat(points, self.element.dim // len(points), axis=0)

    @property
    def is_derivative(self) -> np.ndarray:
        """Whether each degree of freedom is a derivative, as Hermite's are, and not a value."""
        element = self.element.basix_element
        return np.arange(element.dim) % (element.dim // len(element.points)) > 0

    @property
    def degree(self) -> int:
        """The element's polynomial degree."""
        return self.element.basix_element.degree

    @property
    def is_lagrange(self) -> bool:
        """Whether it is the continuous Lagrange element."""
        return (
            self.element.element_family == basix.ElementFamily.P and not self.element.discontinuous
        )

    def basis(self, reference_points: Array) -> Array:
        """Return the basis functions at points of the reference cell, shape (points, dofs)."""
        return tabulated(self.element.basix_element, 0, reference_points)[0, :, :, 0]


def tabulated(element: Any, order: int, points: Array) -> Array:
    """Tabulate a Basix element and its derivatives up to an order, with exact zeros and ones.

    Exact zeros keep matrices sparse, and with exact ones a node keeps its own coordinates.

    Returns:
        Shape (derivatives, points, basis functions, components).
    """
    table = element.tabulate(order, points)
    whole = np.rint(table)
    return np.where(np.abs(table - whole) < 8 * np.finfo(float).eps, whole, table)


def scalars_of(V: object) -> list[Scalar]:
    """Return the entries of a space's value, row by row, and refuse a space that is unsupported."""
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(
            f"Expected a function space, not {type(V).__name__}. "
            "Make one with dolfinx.fem.functionspace(mesh, ('Lagrange', 1))."
        )
    if len(V.component()) > 0:
        raise InputError("This is a view into another space. Use V.sub(i).collapse()[0].")
    if V.mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh is in single precision. Create it with dtype=numpy.float64.")
    return _unfold(V.ufl_element(), 0)


def _unfold(element: Any, start: int) -> list[Scalar]:
    if element.is_mixed:
        starts = start + np.cumsum([0, *(part.dim for part in element.sub_elements)])
        parts = zip(element.sub_elements, starts, strict=False)
        return [scalar for part, first in parts for scalar in _unfold(part, first)]
    scalar = element.sub_elements[0] if element.sub_elements else element
    if (
        element.is_quadrature
        or element.is_real
        or element.is_symmetric
        or scalar.reference_value_shape != ()
        or scalar.map_type != basix.MapType.identity
        or not scalar.basix_element.interpolation_is_identity
    ):
        raise InputError(
            f"The element {element} is not supported: its unknowns must be values at points. Use "
            "Lagrange, discontinuous Lagrange or Crouzeix-Raviart, with a shape or mixed."
        )
    width = element.block_size
    return [Scalar(scalar, start + entry + width * np.arange(scalar.dim)) for entry in range(width)]
