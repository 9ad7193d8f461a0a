"""Values between the points of a Function that is stored at quadrature points.

In each cell such a Function k is replaced by the polynomial p that minimises

    Σⱼ wⱼ (p(xⱼ) − kⱼ)²

over the rule's points xⱼ and weights wⱼ, as stresses are recovered from Gauss points. The degree
is the highest that the points determine stably.
"""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.linalg.layout import Array, largest

_LARGEST_CONDITION = 10.0
# A fit that misses the stored values by this share of the largest is reported.
_POOR_FIT = 0.01


def with_fitted_quadrature(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the expression with a polynomial fit for each quadrature Function. Collective."""
    fits = {
        function: _fitted(function)
        for function in extract_coefficients(expression)
        if function.ufl_element().is_quadrature
    }
    return ufl.replace(expression, fits) if fits else expression


def _fitted(function: fem.Function) -> fem.Function:
    V, element = function.function_space, function.ufl_element()
    if element.is_mixed:
        raise InputError(
            f"{function.name} is on a mixed space with a quadrature element, so it has no value "
            f"between the quadrature points. Use its parts: {function.name}.sub(i).collapse()."
        )
    cell, (points, weights) = V.mesh.basix_cell(), element.custom_quadrature()
    roots = np.sqrt(np.abs(weights))
    degree = 0
    while _determines(cell, degree + 1, points, roots):
        degree += 1
    shape, symmetry = V.value_shape, element.is_symmetric or None
    polynomials = basix.ufl.element("DG", cell, degree, shape=shape, symmetry=symmetry)
    table = basix.ufl.element("DG", cell, degree).basix_element.tabulate(0, points)[0, :, :, 0]
    stored = function.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list]
    stored = stored.reshape(len(stored), len(points), element.block_size)
    nodal = (np.linalg.pinv(roots[:, None] * table) * roots) @ stored
    _report_misfit(V.mesh.comm, function.name, degree, table @ nodal, stored)
    fit = fem.Function(fem.functionspace(V.mesh, polynomials), dtype=function.dtype)
    fit.x.array.reshape(-1, element.block_size)[fit.function_space.dofmap.list] = nodal
    return fit


def _determines(cell: basix.CellType, degree: int, points: Array, roots: Array) -> bool:
    """Return whether values at the points fix a polynomial of this degree stably."""
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
    return len(table) <= len(points) and np.linalg.cond(table * roots) < _LARGEST_CONDITION


def _report_misfit(comm: MPI.Comm, name: str, degree: int, fit: Array, stored: Array) -> None:
    misfit, size = largest(comm, fit - stored), largest(comm, stored)
    if misfit > _POOR_FIT * size:
        warn(
            f"{name} is stored at quadrature points. Between them it is taken as a polynomial of "
            f"degree {degree} in each cell, which misses its values by up to {misfit / size:.0%} "
            "of the largest. Refine the mesh, or project it on a space of your choice."
        )
