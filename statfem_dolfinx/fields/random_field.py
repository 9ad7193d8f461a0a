"""Random functions and constants as fields."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.fields.covariance import Covariance, Normal, checked_covariance
from statfem_dolfinx.fields.field import Affine, Field
from statfem_dolfinx.fields.laws import Product, Single
from statfem_dolfinx.fields.maps import LinearMap
from statfem_dolfinx.fields.sources import Source
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.assembly import nodal_values
from statfem_dolfinx.spaces.space import Space


@single_threaded
def random_field(V: fem.FunctionSpace, covariance: Covariance, mean: Any = 0.0) -> Field:
    """A Gaussian random field. Conditioning it is Gaussian process regression. Collective.

    Args:
        V: A Lagrange space, scalar or vector, on any mesh or submesh.
        covariance: For example `Matern(sigma, length)`.
        mean: A number, a vector, a `Function`, a UFL expression, or a function of x.
    """
    space = Space(V)
    deviation = checked_covariance(covariance, "The field").discretise(space, "prior")
    value = Affine(space, nodal_values(mean, space, "mean"), deviation)
    return Field(value, independent([deviation]), {})


def independent(maps: Iterable[LinearMap]) -> Product:
    """The law of these maps' sources before any readings. Collective."""
    operands = dict.fromkeys(x for deviation in maps for x in deviation.operands())
    law = Product(Single(x) for x in operands if isinstance(x, Source))
    law.review()
    return law


class UniformFunction(fem.Function):
    """A `Function` with one value all over the mesh, which stands for a `Constant`."""

    @property
    def value(self) -> Array:
        """That value, shaped like the `Constant`'s. Collective."""
        V = self.function_space
        own = self.x.array[: V.dofmap.index_map_bs].real
        return max(V.mesh.comm.allgather(own), key=len).reshape(V.value_shape)

    def __float__(self) -> float:
        return float(self.value)


def random_constant(
    constant: fem.Constant, distribution: Normal, near: Space, name: str
) -> tuple[Affine, list[Source]]:
    """An uncertain `Constant` as a field on the mesh of `near`, and each component's source."""
    space = near.sibling(("DG", 0, constant.ufl_shape))
    one = Layout.even(space.comm, 1)
    sources = [
        Source(one, std.parameter("scale"))
        for std in distribution._std.spread(space.components, name)
    ]
    component = np.arange(space.layout.owned)[:, None] % space.components
    deviation = LinearMap(space.layout)
    for index, source in enumerate(sources):
        ones = Sparse.from_block((component == index).astype(float), space.layout, one)
        deviation += LinearMap.of(source, ones)
    mean = nodal_values(np.array(constant.value), space, name)
    return Affine(space, mean, deviation, UniformFunction), sources
