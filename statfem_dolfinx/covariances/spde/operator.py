"""The operator of the Matérn SPDE on a mesh, at unit length.

With a length ℓ(x) and an anisotropy H(x), distances are measured in the metric H⁻¹/ℓ². The
matrices are those of the Laplace-Beltrami operator in that metric. They are symmetric for any
ℓ and H, and a power of the operator has the same variance everywhere, to leading order.
"""

import weakref
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from statfem_dolfinx.covariances.spde.anisotropy import Anisotropy
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import Keys
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.runtime import Last
from statfem_dolfinx.spaces.assembly import assemble_matrix, assemble_vector
from statfem_dolfinx.spaces.cellwise import Cellwise
from statfem_dolfinx.spaces.space import Space


class SpdeOperator:
    """Mass, stiffness and boundary matrices on a scalar continuous space. Collective.

    Degree 1 has a lumped mass, which keeps every correlation positive on a good mesh. Higher
    degrees have the consistent one: their row sums vanish at the vertices.
    """

    def __init__(self, space: Space, length: Any = None, anisotropy: Any = None):
        # The space's cache may hold this operator, and a cycle would delay freeing both.
        self.space: Space = weakref.proxy(space)
        self.is_lumped = space.degree == 1
        self._length, self._anisotropy = length, anisotropy
        mass, stiffness, _ = self._forms(space.V)
        if self.is_lumped:
            row_sums = ufl.replace(mass, {mass.arguments()[1]: 1.0})
            self.mass = Sparse.diagonal_of(assemble_vector(row_sums, space), space.layout)
        else:
            self.mass = assemble_matrix(mass, space, space)
        self.stiffness = assemble_matrix(stiffness, space, space)

    def _forms(
        self, V: fem.FunctionSpace, boundary: MeshTags | None = None
    ) -> tuple[ufl.Form, ufl.Form, ufl.Form]:
        mesh, H, length = self.space.mesh, self._anisotropy, self._length
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        volume, flux, across = 1.0, ufl.grad(u), 1.0
        if H is not None:
            # On a surface or a curve only the part of H in the tangent space counts.
            J, normal = ufl.Jacobian(mesh), ufl.FacetNormal(mesh)
            volume = ufl.sqrt(ufl.det(J.T * J) / ufl.det(J.T * H * J))
            flux, across = H * flux, ufl.sqrt(ufl.dot(normal, H * normal))
        if length is not None:
            volume = volume / length**self.space.cells.tdim
            flux, across = length**2 * flux, length * across
        # UFL's own estimate of the degree explodes on the quotients and roots above.
        varies = length is not None or H is not None
        exact = self.space.cells.is_affine and not varies
        metadata = {} if exact else {"quadrature_degree": 2 * self.space.degree + 1}
        dx, ds = (
            ufl.dx(mesh, metadata=metadata),
            ufl.ds(1, domain=mesh, subdomain_data=boundary, metadata=metadata),
        )
        return (
            volume * ufl.inner(u, v) * dx,
            volume * ufl.inner(flux, ufl.grad(v)) * dx,
            volume * across * ufl.inner(u, v) * ds,
        )

    @cached_property
    def boundary(self) -> Sparse:
        """The boundary's mass matrix."""
        return assemble_matrix(
            self._forms(self.space.V, self.space.cells.boundary)[2], self.space, self.space
        )

    @cached_property
    def spacing(self) -> float:
        """The distance between nodes, in units of length, averaged over the domain."""
        comm, mass = self.space.comm, self.mass.diagonal()
        # On a grid of spacing h, a node's stiffness over its mass is 2d/h².
        local = np.sqrt(2 * self.space.cells.tdim * mass / self.stiffness.diagonal())
        return comm.allreduce(float(mass @ local)) / comm.allreduce(float(mass.sum()))

    @cached_property
    def extent(self) -> float:
        """The diameter of the domain, in units of length."""
        cells = self.space.cells
        if self._anisotropy is None and self._length is None:
            return cells.diameter
        volume = cells.comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(cells.mesh))).real)
        measured = cells.comm.allreduce(float(self.mass.csr.sum()))
        return cells.diameter * (measured / volume) ** (1 / cells.tdim)

    @cached_property
    def spectral_radii(self) -> tuple[float, float]:
        """Bounds on the eigenvalues of the stiffness and boundary matrices, over the mass."""
        # A consistent mass has eigenvalues down to a fraction of its diagonal.
        mass = self.mass.diagonal() / (1 if self.is_lumped else 2**self.space.cells.tdim)
        bounds = (
            float((abs(matrix.csr).sum(axis=1) / mass).max(initial=0.0))
            for matrix in (self.stiffness, self.boundary)
        )
        stiffness, boundary = (self.space.comm.allreduce(b, op=MPI.MAX) for b in bounds)
        return stiffness, boundary

    def root(self, mass: float, stiffness: float, boundary: float) -> tuple[Sparse, Keys]:
        """A matrix R with R Rᵀ equal to this weighted sum, and a name for each owned column."""
        M, K, B = (cellwise := self._cellwise).matrices
        M = M.sum(axis=2)[:, :, None] * np.eye(M.shape[2]) if self.is_lumped else M
        return cellwise.root(mass * M + stiffness * K + boundary * B), cellwise.keys

    @cached_property
    def _cellwise(self) -> Cellwise:
        return Cellwise(self.space, lambda V: self._forms(V, self.space.cells.boundary))


class Metric:
    """A length that varies and an anisotropy on a space, with the operator that they give."""

    def __init__(self, space: Space, length: ufl.core.expr.Expr | None, anisotropy: Anisotropy):
        self.space, self._length, self._anisotropy = space, length, anisotropy
        self.parameters = anisotropy.parameters
        # The plain operator belongs to the space, so that all fields on it share its assembly.
        self.cache = space.cache if length is None and anisotropy.is_identity else {}

    def operator(self, values: Values) -> SpdeOperator:
        """The operator for these values of the anisotropy's parameters. Collective."""
        return self.cache.setdefault("spde operator", Last[SpdeOperator]()).get(
            tuple(parameter.value(values) for parameter in self.parameters),
            lambda: SpdeOperator(self.space, self._length, self._anisotropy.at(values)),
        )
