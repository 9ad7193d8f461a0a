"""Problems in blocks or with a null space, and dense answers to them."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

from support import Grid, assert_close, constant, dense_posterior, everywhere, lagrange, square

POINTS = np.random.default_rng(0).random((7, 2))
SOURCE = sf.Matern(1.0, 0.4, nu=1.0, boundary="neumann")


def real_space(domain, shape=()):
    return fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell(), shape))


def source(V):
    f = fem.Function(V, name="f")
    f.interpolate(lambda x: 1 + x[0] * x[1])
    return f


def laplace(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def insulated(cells):
    """−Δu = f with no boundary condition, alone and with a multiplier for the mean of u."""
    V = lagrange(square(cells))
    R, f = real_space(V.mesh), source(V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    Z = ufl.MixedFunctionSpace(V, R)
    (w, c), (z, d) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    a = laplace(w, z) + (ufl.inner(c, z) + ufl.inner(w, d)) * ufl.dx
    singular, blocked = (laplace(u, v), ufl.inner(f, v) * ufl.dx), (a, ufl.inner(f, z) * ufl.dx)
    return SimpleNamespace(V=V, R=R, f=f, u=u, v=v, singular=singular, blocked=blocked)


def held_by_multiplier(cells, degree=1, element=("Lagrange", 1)):
    """−Δu = f, where a multiplier on the boundary's own mesh holds u at zero."""
    V = lagrange(square(cells), degree)
    V.mesh.topology.create_connectivity(1, 2)
    edge, entity_map = mesh.create_submesh(V.mesh, 1, mesh.exterior_facet_indices(V.mesh.topology))[
        :2
    ]
    Q, f, ds = fem.functionspace(edge, element), source(V), ufl.ds(V.mesh)
    u, v, p, q = (kind(W) for W in (V, Q) for kind in (ufl.TrialFunction, ufl.TestFunction))
    a = [[laplace(u, v), ufl.inner(p, v) * ds], [ufl.inner(u, q) * ds, None]]
    L = [ufl.inner(f, v) * ufl.dx, ufl.ZeroBaseForm((q,))]
    options = {"uncertain": {f: SOURCE}, "entity_maps": [entity_map]}
    return SimpleNamespace(V=V, Q=Q, f=f, forms=(a, L), options=options)


class Dense:
    """The solution and the multipliers of [[K, B], [Bᵀ, 0]] for the random source, in NumPy."""

    def __init__(self, cells, multipliers, advection=0.0):
        self.grid = grid = Grid(cells)
        self.nodes, self.edge = len(grid.points), grid.points[~grid.free]
        if multipliers == "mean":
            B = grid.mass.sum(axis=1, keepdims=True)
        else:
            gaps = np.linalg.norm(grid.points[:, None] - self.edge, axis=2) * cells
            along = (
                np.isin(grid.points, (0, 1))[:, None] & (grid.points[:, None] == self.edge)
            ).any(2)
            B = (4 * (gaps == 0) + (np.isclose(gaps, 1) & along)) / (6 * cells)
        K = grid.stiffness + advection * grid.advection
        inverse = np.linalg.inv(np.block([[K, B], [B.T, np.zeros((B.shape[1],) * 2)]]))
        self.gain = gain = inverse[:, : self.nodes] @ grid.mass
        self.mean = gain @ (1 + grid.points.prod(axis=1))
        self.covariance = gain @ grid.matern(1.0, 0.4, 1.0) @ gain.T

    def sensors(self, points):
        H = self.grid.evaluation(points)
        return np.pad(H, ((0, 0), (0, len(self.mean) - self.nodes)))

    def readings(self):
        """Readings of a function that the prior might well give."""
        return self.sensors(POINTS) @ (self.mean + self.gain @ np.cos(3 * self.grid.points[:, 0]))

    def given(self, H, values, noise):
        return dense_posterior(self.mean, self.covariance, H, values, noise**2 * np.eye(len(H)))


def assert_nodal(field, points, mean, covariance, tolerance=1e-8):
    """The field's mean and std at every node are these, which belong to those points."""
    for function, expected in ((field.mean, mean), (field.std(), np.diag(covariance) ** 0.5)):
        values, where = everywhere(function)
        nearest = np.linalg.norm(where[:, None, :2] - points, axis=2).argmin(axis=1)
        assert_close(values, expected[nearest], tolerance)


def channel(kind, cells=4, closed=False):
    """Stokes flow with u = U (4y(1 − y), 0) at the inlet, so that p = 8μU(1 − x).

    If it is closed, the outlet has that velocity too, and p = 8μU(1/2 − x) has the mean zero.
    """
    domain = square(cells)
    V, Q = lagrange(domain, 2, (2,)), lagrange(domain)
    mu, U, f = constant(domain, 2.0), constant(domain, 1.0), fem.Function(V, name="f")
    profile = fem.Function(V)
    profile.interpolate(lambda x: np.array([4 * x[1] * (1 - x[1]), 0 * x[0]]))

    def is_held(x):
        return np.isclose(x[0] * x[1] * (1 - x[1]) * (1 - closed * x[0]), 0)

    if kind == "mixed":
        W = fem.functionspace(domain, basix.ufl.mixed_element([V.ufl_element(), Q.ufl_element()]))
        bc = fem.dirichletbc(profile, fem.locate_dofs_geometrical((W.sub(0), V), is_held), W.sub(0))
    else:
        W = ufl.MixedFunctionSpace(V, Q)
        bc = fem.dirichletbc(profile, fem.locate_dofs_geometrical(V, is_held))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)

    def stokes(u, p):
        return mu * laplace(u, v) - (ufl.inner(p, ufl.div(v)) + ufl.inner(ufl.div(u), q)) * ufl.dx

    forms = stokes(u, p), ufl.inner(f, v) * ufl.dx
    forms = tuple(map(ufl.extract_blocks, forms)) if kind == "lists" else forms
    state = fem.Function(W) if kind == "mixed" else [fem.Function(V), fem.Function(Q)]
    u, p = ufl.split(state) if kind == "mixed" else state
    F = stokes(u, p) + ufl.inner(20 * ufl.grad(u) * u - f, v) * ufl.dx
    nonlinear = ufl.extract_blocks(F) if kind == "lists" else F, state
    return SimpleNamespace(
        V=V, Q=Q, mu=mu, U=U, f=f, forms=forms, nonlinear=nonlinear, bcs=[(U, bc)]
    )
