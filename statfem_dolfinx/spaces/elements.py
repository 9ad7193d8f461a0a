"""A supported finite element as a list of scalars, one for each entry of its value.

Most entries have unknowns of their own, which are values at points. The entries of an element under
a Piola map all share its unknowns, and those below the diagonal of a symmetric tensor share theirs
with those above it.
"""

from functools import cache
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices

_LARGEST_CONDITION = 10.0


class Scalar(NamedTuple):
    """One entry of a function's value.

    Attributes:
        element: Its UFL element, which is a scalar one unless it `is_mapped`.
        dofs: Where its degrees of freedom are among those of a cell.
        entry: Which entry of a mapped element's vector it is.
        is_mirror: Whether it is below the diagonal of a symmetric tensor.
    """

    element: Any
    dofs: Indices
    entry: int = 0
    is_mirror: bool = False

    @property
    def is_mapped(self) -> bool:
        """Whether its element is under a Piola map, so that the unknowns are moments."""
        return is_mapped(self.element)

    @property
    def points(self) -> Array:
        """Where each degree of freedom lies in the reference cell, shape (dofs, tdim).

        A moment lies at the centre of its edge, face or cell.
        """
        if self.element.is_quadrature:
            return self.element.custom_quadrature()[0]
        element = self.element.basix_element
        if not self.is_mapped:
            return np.repeat(element.points, element.dim // len(element.points), axis=0)
        points, cell = np.empty((element.dim, element.points.shape[1])), element.cell_type
        for entities, dofs in zip(basix.topology(cell), element.entity_dofs, strict=True):
            for vertices, own in zip(entities, dofs, strict=True):
                points[own] = basix.geometry(cell)[vertices].mean(axis=0)
        return points

    @property
    def is_derivative(self) -> np.ndarray:
        """Whether each degree of freedom is a derivative, as Hermite's are, and not a value."""
        if self.is_mapped or self.element.is_quadrature:
            return np.zeros(len(self.dofs), bool)
        element = self.element.basix_element
        return np.arange(element.dim) % (element.dim // len(element.points)) > 0

    @property
    def degree(self) -> int:
        """The element's polynomial degree, or that of the fit to a quadrature element's values."""
        if self.element.is_quadrature:
            return quadrature_fit(self.element).element.degree
        element = self.element.basix_element
        return element.embedded_superdegree if self.is_mapped else element.degree

    @property
    def is_lagrange(self) -> bool:
        """Whether it is the continuous Lagrange element."""
        return (
            self.element.element_family == basix.ElementFamily.P and not self.element.discontinuous
        )

    def basis(self, reference_points: Array) -> Array:
        """Return a scalar element's basis at points of the reference cell, shape (points, dofs)."""
        if not self.element.is_quadrature:
            return tabulated(self.element.basix_element, 0, reference_points)[0, :, :, 0]
        if np.array_equal(reference_points, self.points):
            return np.eye(len(self.dofs))
        element, matrix = quadrature_fit(self.element)
        return tabulated(element, 0, reference_points)[0, :, :, 0] @ matrix


def is_mapped(element: Any) -> bool:
    """Return whether a UFL element that is not mixed is in H(div) or H(curl) by a Piola map."""
    return element.map_type in (basix.MapType.contravariantPiola, basix.MapType.covariantPiola)


class QuadratureFit(NamedTuple):
    """The polynomial p that stands for values kⱼ at the points xⱼ of a quadrature rule.

    It minimises Σⱼ wⱼ (p(xⱼ) − kⱼ)² with the rule's weights wⱼ, as stresses are recovered from
    Gauss points. Its degree is the highest that the points determine stably.

    Attributes:
        element: The discontinuous Lagrange element of p, from Basix.
        matrix: From the kⱼ to the nodal values of p, shape (nodes, points).
    """

    element: Any
    matrix: Array


@cache
def quadrature_fit(element: Any) -> QuadratureFit:
    """Return the fit for a quadrature element of any shape."""
    cell, (points, weights) = element.cell_type, element.custom_quadrature()
    roots = np.sqrt(np.abs(weights))

    def is_determined(degree: int) -> bool:
        table = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
        return len(table) <= len(points) and np.linalg.cond(table * roots) < _LARGEST_CONDITION

    degree = 0
    while is_determined(degree + 1):
        degree += 1
    polynomials = basix.ufl.element("DG", cell, degree).basix_element
    table = polynomials.tabulate(0, points)[0, :, :, 0]
    return QuadratureFit(polynomials, np.linalg.pinv(roots[:, None] * table) * roots)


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
    return scalars_of_element(V.ufl_element(), 0, V.mesh.geometry.dim)


def scalars_of_element(element: Any, start: int, gdim: int) -> list[Scalar]:
    """Return the entries of a UFL element whose degrees of freedom in a cell begin at `start`."""
    if element.is_mixed:
        starts = start + np.cumsum([0, *(part.dim for part in element.sub_elements)])
        parts = zip(element.sub_elements, starts, strict=False)
        return [scalar for part, first in parts for scalar in scalars_of_element(part, first, gdim)]
    scalar = element.sub_elements[0] if element.sub_elements else element
    if element.is_real or not _is_supported(scalar):
        raise InputError(
            f"The element {element} is not supported: its unknowns must be values at points, as "
            "those of Lagrange, discontinuous Lagrange, Crouzeix-Raviart and quadrature elements "
            "are, or it must be of Raviart-Thomas, Brezzi-Douglas-Marini or Nédélec."
        )
    if is_mapped(scalar):
        return [Scalar(scalar, start + np.arange(scalar.dim), entry) for entry in range(gdim)]
    width = element.block_size
    dofs = start + width * np.arange(scalar.dim)
    if not element.is_symmetric:
        return [Scalar(scalar, dofs + entry) for entry in range(width)]
    # Basix stores the lower triangle, row by row.
    indices = np.ndindex(side := int((2 * width) ** 0.5), side)
    places = ((max(i, j) * (max(i, j) + 1) // 2 + min(i, j), i > j) for i, j in indices)
    return [Scalar(scalar, dofs + place, is_mirror=is_below) for place, is_below in places]


def _is_supported(element: Any) -> bool:
    if element.is_quadrature:
        return element.map_type == basix.MapType.identity
    if is_mapped(element):
        return element.basix_element.interpolation_nderivs == 0
    return (
        element.reference_value_shape == ()
        and element.map_type == basix.MapType.identity
        and element.basix_element.interpolation_is_identity
    )
