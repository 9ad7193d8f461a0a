"""The operator of the Matérn SPDE on a mesh, at unit length.

With a length ℓ(x) and an anisotropy H(x), distances are measured in the metric H⁻¹/ℓ², and the
matrices are those of the Laplace-Beltrami operator in that metric:

    M = ∫ w u v,    K = ∫ w ℓ² H ∇u · ∇v,    B = ∮ w ℓ √(n · H n) u v,    w = ℓ^-d/√(det H).

They are symmetric for any ℓ and H, and a power of M + K gives the same variance everywhere, to
leading order. For such fields see Koh and Cirak, Stochastic PDE representation of random fields for
large-scale Gaussian process regression and statistical finite element analysis, section 2.4.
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
from statfem_dolfinx.covariances.spde.coefficients import quadrature_degree
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, largest
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import Keys, RandomStream
from statfem_dolfinx.parameters import Values
from statfem_dolfinx.runtime import Last
from statfem_dolfinx.spaces.assembly import assemble_matrix, assemble_vector, mass_matrix
from statfem_dolfinx.spaces.cellwise import Cellwise
from statfem_dolfinx.spaces.space import Space

# A fit draws the same few samples at every length, so their white noise is worth keeping.
_FEW_SAMPLES = 8


class SpdeOperator:
    """Mass, stiffness and boundary matrices on a scalar continuous space. Collective.

    Degree 1 has a lumped mass, which keeps every correlation positive on a good mesh. Higher
    degrees have the consistent one: their row sums vanish at the vertices.

    Args:
        space: The space.
        length: A length that varies, as UFL, or `None` for one.
        anisotropy: H as UFL, or `None` for the identity.
    """

    def __init__(self, space: Space, length: Any = None, anisotropy: Any = None):
        # The space's cache may hold this operator, and a cycle would delay freeing both.
        self.space: Space = weakref.proxy(space)
        self.is_lumped = space.degree == 1
        self._length, self._anisotropy = length, anisotropy
        self._last_noise = Last[Array]()
        mass, stiffness = self._forms(space.V)
        if self.is_lumped:
            row_sums = ufl.replace(mass, {mass.arguments()[1]: 1.0})
            self.mass = Sparse.diagonal_of(assemble_vector(row_sums, space), space.layout)
        else:
            self.mass = assemble_matrix(mass, space, space)
        self.stiffness = assemble_matrix(stiffness, space, space)

    def _forms(self, V: fem.FunctionSpace, boundary: MeshTags | None = None) -> list[ufl.Form]:
        """Return the forms of M and K on V, and that of B if the boundary's facets are given."""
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
        metadata = {} if exact else {"quadrature_degree": quadrature_degree(self.space)}
        dx = ufl.dx(mesh, metadata=metadata)
        forms = [volume * ufl.inner(u, v) * dx, volume * ufl.inner(flux, ufl.grad(v)) * dx]
        if boundary is not None:
            ds = ufl.ds(1, domain=mesh, subdomain_data=boundary, metadata=metadata)
            forms.append(volume * across * ufl.inner(u, v) * ds)
        return forms

    @cached_property
    def boundary(self) -> Sparse:
        """B, the boundary's mass matrix. Only a Robin condition needs it."""
        space = self.space
        matrix = assemble_matrix(self._forms(space.V, space.cells.boundary)[2], space, space)
        is_valid = np.isfinite(matrix.csr.data).all() and (matrix.diagonal() >= 0).all()
        if not space.comm.allreduce(is_valid, op=MPI.LAND):
            raise InputError(
                "Under a Robin condition the length must be positive and finite on the boundary "
                "too, and so must the anisotropy. Change them there, or give boundary='neumann'."
            )
        return matrix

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
        volume = cells.comm.allreduce(float(mass_matrix(self.space).csr.sum()))
        measured = cells.comm.allreduce(float(self.mass.csr.sum()))
        return cells.diameter * (measured / volume) ** (1 / cells.tdim)

    @cached_property
    def stiffness_radius(self) -> float:
        """A bound on the eigenvalues of M⁻¹K."""
        return self._radius(self.stiffness)

    @cached_property
    def boundary_radius(self) -> float:
        """A bound on the eigenvalues of M⁻¹B."""
        return self._radius(self.boundary)

    def radius(self, stiffness: float, boundary: float = 0.0) -> float:
        """Return a bound on the eigenvalues of M⁻¹(M + stiffness · K + boundary · B)."""
        radius = 1 + stiffness * self.stiffness_radius
        return radius + boundary * self.boundary_radius if boundary else radius

    def _radius(self, matrix: Sparse) -> float:
        # A consistent mass has eigenvalues down to a fraction of its diagonal.
        mass = self.mass.diagonal() / (1 if self.is_lumped else 2**self.space.cells.tdim)
        return largest(self.space.comm, abs(matrix.csr).sum(axis=1) / mass)

    def white_noise(self, stream: RandomStream) -> Array:
        """Return random vectors whose covariance is M, which the caller must not change."""
        root, keys = self._mass_root
        if len(stream.samples) > _FEW_SAMPLES:
            return root @ stream.normal(keys)
        return self._last_noise.get(stream, lambda: root @ stream.normal(keys))

    @cached_property
    def _mass_root(self) -> tuple[Sparse, Keys]:
        cellwise = Cellwise(self.space, lambda V: self._forms(V)[:1])
        return cellwise.root(self._as_used(cellwise.matrices[0])), cellwise.keys

    def _as_used(self, masses: Array) -> Array:
        """Return the cells' mass matrices, lumped if M is."""
        return (
            masses.sum(axis=2)[:, :, None] * np.eye(masses.shape[2]) if self.is_lumped else masses
        )

    def root(self, mass: float, stiffness: float, boundary: float) -> tuple[Sparse, Keys]:
        """Find a root of the sum of M, K and B with these weights.

        Returns:
            A matrix R such that R Rᵀ is that sum, and a name for each of its owned columns.
        """
        M, K, B = (cellwise := self._cellwise).matrices
        total = mass * self._as_used(M) + stiffness * K
        # Without a Robin condition the length may be singular on the boundary, and B then NaN.
        return cellwise.root(total + boundary * B if boundary else total), cellwise.keys

    @cached_property
    def _cellwise(self) -> Cellwise:
        return Cellwise(self.space, lambda V: self._forms(V, self.space.cells.boundary))


class Metric:
    """A length that varies and an anisotropy on a space, with the operator that they give.

    Attributes:
        parameters: The anisotropy's free entries.
        varies: Whether the length or the anisotropy is an expression.
        cache: Where fields with this metric share their operator and their factorisations.
    """

    def __init__(self, space: Space, length: ufl.core.expr.Expr | None, anisotropy: Anisotropy):
        self.space, self._length, self._anisotropy = space, length, anisotropy
        self.parameters = anisotropy.parameters
        self.varies = length is not None or anisotropy.varies
        # The plain operator belongs to the space, so that all fields on it share its assembly.
        self.cache = space.cache if length is None and anisotropy.is_identity else {}

    def operator(self, values: Values) -> SpdeOperator:
        """Return the operator for these values of the anisotropy's parameters. Collective."""
        return self.cache.setdefault("spde operator", Last[SpdeOperator]()).get(
            tuple(parameter.value(values) for parameter in self.parameters),
            lambda: SpdeOperator(self.space, self._length, self._anisotropy.at(values)),
        )
