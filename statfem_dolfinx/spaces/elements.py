"""Any supported element as a list of scalar ones."""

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
        """Its nodes in the reference cell."""
        return self.element.basix_element.points

    @property
    def degree(self) -> int:
        """Its polynomial degree."""
        return self.element.basix_element.degree

    @property
    def is_lagrange(self) -> bool:
        """Whether it is the continuous Lagrange element."""
        return (
            self.element.element_family == basix.ElementFamily.P and not self.element.discontinuous
        )

    def basis(self, reference_points: Array) -> Array:
        """Its basis functions at points of the reference cell, shape (points, nodes)."""
        values = self.element.basix_element.tabulate(0, reference_points)[0, :, :, 0]
        values[np.abs(values) < 8 * np.finfo(float).eps] = 0.0
        return values


def scalars_of(V: object) -> list[Scalar]:
    """The entries of a space's values, row by row and part by part."""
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
        or not scalar.basix_element.interpolation_is_identity
    ):
        raise InputError(
            f"The element {element} is not supported: its unknowns must be values at points. Use "
            "Lagrange, discontinuous Lagrange or Crouzeix-Raviart, with a shape or mixed."
        )
    width = element.block_size
    return [Scalar(scalar, start + entry + width * np.arange(scalar.dim)) for entry in range(width)]
