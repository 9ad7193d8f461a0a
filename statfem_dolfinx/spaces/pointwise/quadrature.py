"""Values between the points of a Function that is stored at quadrature points.

In each cell such a Function stands for the polynomial of its `QuadratureFit`. `Terminals` evaluates
that itself, and FFCx needs it as a discontinuous Function.
"""

from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.linalg.layout import Array, largest
from statfem_dolfinx.spaces.elements import quadrature_fit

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


def fitted_element(V: fem.FunctionSpace) -> Any:
    """Return the discontinuous UFL element of the fits to a quadrature space's functions."""
    element = V.ufl_element()
    degree, symmetry = quadrature_fit(element).element.degree, element.is_symmetric or None
    return basix.ufl.element(
        "DG", element.cell_type, degree, shape=V.value_shape, symmetry=symmetry
    )


def review_fit(function: fem.Function) -> None:
    """Warn if the fit to a quadrature Function is far from its values. Collective."""
    _nodal_values(function)


def _fitted(function: fem.Function) -> fem.Function:
    V, nodal = function.function_space, _nodal_values(function)
    fit = fem.Function(fem.functionspace(V.mesh, fitted_element(V)), dtype=function.dtype)
    fit.x.array.reshape(-1, nodal.shape[-1])[fit.function_space.dofmap.list] = nodal
    return fit


def _nodal_values(function: fem.Function) -> Array:
    """Return the fit in each cell, shape (cells, nodes, entries), and warn if it is poor."""
    V, element, name = function.function_space, function.ufl_element(), function.name
    if element.is_mixed:
        raise InputError(
            f"{name} is on a mixed space with a quadrature element, so it has no value between "
            f"the quadrature points. Use its parts: {name}.sub(i).collapse()."
        )
    (points, _), (scalar, matrix) = element.custom_quadrature(), quadrature_fit(element)
    stored = function.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list]
    stored = stored.reshape(len(stored), len(points), element.block_size)
    nodal, comm = matrix @ stored, V.mesh.comm
    misfit = largest(comm, scalar.tabulate(0, points)[0, :, :, 0] @ nodal - stored)
    if misfit > _POOR_FIT * (size := largest(comm, stored)):
        warn(
            f"{name} is stored at quadrature points. Between them it is taken as a polynomial of "
            f"degree {scalar.degree} in each cell, which misses its values by up to "
            f"{misfit / size:.0%} of the largest. Refine the mesh, or project it on a space of "
            "your choice."
        )
    return nodal
