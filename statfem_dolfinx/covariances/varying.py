"""A standard deviation that varies in space.

The field is σ(x) s(x), where s has σ = 1. The product is taken at the nodes of the field's own
space, after s has been interpolated there, and each cell uses the values of σ on its own side of
an interface. So a σ that jumps between materials stays sharp on a discontinuous space. For an
element under a Piola map, the product is taken before the interpolation.
Everything here is collective.
"""

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.covariances.arguments import ComponentArgument
from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.linalg.layout import Array, Layout, largest
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.spaces.pointwise.evaluation import INSIDE, Pointwise
from statfem_dolfinx.spaces.space import Space, averaged

# How far σ in a cell may be from its mean at a shared node, relative to the largest σ.
_NOTABLE_JUMP = 0.1


class NodalSigma:
    """A varying σ at the nodes of a real scalar space.

    Attributes:
        values: At each owned node, the mean of its limits from inside the cells around the node.
        jump: The largest difference between a limit and that mean, relative to the largest σ.
    """

    def __init__(self, sigma: ComponentArgument, space: Space):
        space.require_point_values(f"A varying {sigma.name}")
        self._name, comm, count = sigma.name, space.comm, space.cells.count
        by_cell = _limits_from_inside(sigma, space)
        if not comm.allreduce(np.isfinite(by_cell).all(), op=MPI.LAND):
            raise InputError(
                f"{sigma.name} is NaN, infinite or complex somewhere on the mesh. Give finite real "
                "values. If it is singular at a node, use a space with no node there, such as "
                "('DG', 0)."
            )
        if comm.allreduce((by_cell < 0).any(), op=MPI.LOR):
            raise InputError(f"{sigma.name} is negative somewhere. Give a standard deviation.")
        nodes = space.cell_dofs(slice(count))
        column, one = np.zeros((count, 1), int), Layout.even(comm, 1)
        mean = averaged(nodes, by_cell[:, :, None], column, space.layout, one)
        self.values: Array = mean.csr.toarray()[:, 0]
        gaps = by_cell.ravel() - space.layout.fetch(self.values, nodes.ravel())
        self.jump = largest(comm, gaps) / (largest(comm, by_cell) or 1.0)

    def warn_if_smeared(self) -> None:
        """Warn if the means at the nodes are far from σ in some cell."""
        if self.jump > _NOTABLE_JUMP:
            warn(
                f"{self._name} jumps between cells, which a continuous field cannot follow. The "
                f"nodes between them take the mean, which is off by up to {self.jump:.0%} of its "
                "largest value. Put the field on a discontinuous space, such as ('DG', 1)."
            )


def _limits_from_inside(sigma: ComponentArgument, space: Space) -> Array:
    """Evaluate σ at each owned cell's nodes, as seen from inside that cell.

    Returns:
        Shape (cells, nodes), with NaN where σ is complex or has no finite limit.
    """
    expression, cells = Pointwise(sigma.value, space.cells, sigma.name), space.cells
    nodes, centre = space.scalars[0].points, cells.vertices.mean(axis=0)
    table = expression.at(np.arange(cells.count), nodes[None], from_inside=True)
    values = table.values[:, :, 0, 0]
    # Towards its node sin(r)/r settles, but 1/r does not: its extrapolated limit means nothing.
    which, node = table.singular.nonzero()
    shares = np.array([INSIDE, 2 * INSIDE, 1.0])[:, None]
    points = nodes[node, None] + shares * (centre - nodes[node, None])
    near, further, middle = expression.at(which, points, from_inside=False).values[:, :, 0, 0].T
    with np.errstate(invalid="ignore"):
        settles = np.abs(further - near) <= 100 * INSIDE * np.maximum(abs(near), abs(middle))
    # A limit of zero may be extrapolated to just below it.
    limits = np.where((values[which, node].real < 0) & (near.real > 0), 0.0, values[which, node])
    values[which, node] = np.where(settles, limits, np.nan)
    return np.where(np.iscomplex(values), np.nan, values.real)


def placed(
    part: LinearMap, sigma: ComponentArgument, carrier: Space, space: Space, component: int
) -> LinearMap:
    """Make a scalar field one component of a space, and multiply it by σ if that varies.

    Args:
        part: The field on `carrier`. A σ that is a number is the scale of its source already.
        sigma: The component's standard deviation.
        carrier: The real scalar space on which the field was built.
        space: The field's own space.
        component: Which of its components this is.

    Returns:
        A map to the rows of `space`, which is zero in the other components.
    """
    scalar = space.scalars[component // space.parts]
    if scalar.is_mirror:
        return LinearMap(space.layout)
    if sigma.varies and scalar.is_mapped:  # its own unknowns mix the components
        part = part.then(Sparse.diagonal_of(sigma_rows(sigma, carrier, 0), carrier.layout))
    if (embedding := space.embedding(component, carrier)) is not None:
        part = part.then(embedding)
    if not sigma.varies or scalar.is_mapped:
        return part
    return part.then(Sparse.diagonal_of(sigma_rows(sigma, space, component), space.layout))


def sigma_rows(sigma: ComponentArgument, space: Space, component: int) -> Array:
    """Return a varying σ at the owned rows of one component, and zero at the other rows."""
    if space.scalars[component // space.parts].is_mapped:
        space.require_point_values(f"A varying {sigma.name} on a list of functions")
    own = space.carrier(component, continuous=False)
    nodal, embedding = NodalSigma(sigma, own), space.embedding(component, own)
    nodal.warn_if_smeared()
    return nodal.values if embedding is None else (embedding @ nodal.values[:, None])[:, 0]
