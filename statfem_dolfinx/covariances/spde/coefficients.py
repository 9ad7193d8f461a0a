"""A length or an anisotropy that varies in space, as the SPDE's integrals see it."""

import basix
import numpy as np
import ufl

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.spaces.expressions import snapshot
from statfem_dolfinx.spaces.pointwise.evaluation import Pointwise
from statfem_dolfinx.spaces.pointwise.quadrature import with_fitted_quadrature
from statfem_dolfinx.spaces.space import Space


def quadrature_degree(space: Space) -> int:
    """Return the degree of the rule for the SPDE's integrals where they cannot be exact."""
    return 2 * space.degree + 1


def fixed_coefficient(
    expression: ufl.core.expr.Expr, space: Space, name: str
) -> tuple[ufl.core.expr.Expr, Array]:
    """Copy an expression, and evaluate it where the SPDE's integrals will. Collective.

    Those points are inside the cells. So the expression may jump between cells or be singular at a
    node, and a bad value between the nodes is seen. A Function on a quadrature space becomes a
    polynomial in each cell, since its own rule suits neither the mass matrix nor the boundary.

    Returns:
        The copy, which later changes to the user's Functions do not affect, and its values at the
        owned cells' quadrature points, shape (points, *shape). Complex values become NaN.
    """
    expression = with_fitted_quadrature(snapshot(expression))
    points, _ = basix.make_quadrature(space.cells.type, quadrature_degree(space))
    cells = np.arange(space.cells.count)
    values = (
        Pointwise(expression, space.cells, name).at(cells, points[None], from_inside=False).values
    )
    values = np.where(np.iscomplex(values), np.nan, values.real)
    return expression, values.reshape(-1, *expression.ufl_shape)
