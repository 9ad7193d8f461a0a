"""What the demos after Latz, Eisenberger and Ullmann share: a log-permeability on a square."""

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf

LONGEST = np.sqrt(2)


def cellwise(cells):
    """Piecewise constants on a grid of squares."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
    return fem.functionspace(square, ("DG", 0))


def exponential(length, sigma=1.0):
    return sf.MaternKernel(sigma, length, nu=0.5)


def basis_for(Q, shortest, terms, **options):
    """A reduced basis of the exponential covariance, for lengths up to the square's diagonal."""
    return sf.reduced_basis(
        Q, exponential(sf.Free(bounds=(shortest, LONGEST))), terms=terms, **options
    )


def length_prior(shortest):
    """The length whose inverse is uniform, as in the paper."""
    return scipy.stats.truncpareto(1, LONGEST / shortest, scale=shortest)


class Darcy:
    """−div(exp(θ) grad p) = f, with bilinear elements."""

    def __init__(self, Q):
        self.V, self.theta = (
            fem.functionspace(Q.mesh, ("Lagrange", 1)),
            fem.Function(Q, name="theta"),
        )
        self.v = ufl.TestFunction(self.V)
        self.a = self.flux(ufl.TrialFunction(self.V), self.v)

    def flux(self, p, v):
        return ufl.exp(self.theta) * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx(degree=2)

    def held(self, value, where):
        nodes = fem.locate_dofs_geometrical(self.V, where)
        return fem.dirichletbc(default_scalar_type(value), nodes, self.V)
