"""Random functions and random Constants as fields: a mean plus a linear map of sources."""

from collections.abc import Iterable
from typing import Any

import ufl
from dolfinx import fem

from statfem_dolfinx.covariances.base import Covariance, checked_covariance
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.fields.forward_model import LinearModel
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.laws import Product, Single
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Source
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.assembly import is_complex
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.space import Space


@single_threaded
def random_field(V: fem.FunctionSpace, covariance: Covariance, mean: Any = 0.0) -> Field:
    """Make a Gaussian random field. Conditioning it is Gaussian process regression. Collective.

    Args:
        V: A space of scalars, vectors or tensors, on any mesh or submesh.
        covariance: For example `Matern(sigma, length)`.
        mean: A number, a vector, a `Function`, a UFL expression, or a function of x with shape
            (3, n). On the complex build, a complex one makes the field complex, with independent
            real and imaginary parts.

    Returns:
        The `Field`. Later changes to the mean, the covariance or their Functions do not affect it.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 10), ("Lagrange", 1))
        >>> field = sf.random_field(V, sf.SquaredExponential(2.0, 0.3), mean=lambda x: x[0])
        >>> middle = field.at([0.5])
        >>> middle.mean.round(3), middle.std.round(3)
        (array([0.5]), array([2.]))
    """
    space = Space(V)
    if not callable(mean) or isinstance(mean, ufl.core.expr.Expr):
        space = Space(V, space.cells, True) if is_complex(space.comm, mean) else space
    deviation = checked_covariance(covariance, "The field").discretise(space, "prior")
    value = Affine(space, nodal_values(mean, space, "mean"), deviation)
    return Field(DiscreteField(value, independent([deviation]), {}, LinearModel(value)))


def independent(maps: Iterable[LinearMap]) -> Product:
    """Return the joint law of these maps' sources before any readings. Collective.

    It warns of any source that the mesh is too coarse for.
    """
    operands = dict.fromkeys(x for deviation in maps for x in deviation.operands())
    law = Product(Single(x) for x in operands if isinstance(x, Source))
    law.review()
    return law
