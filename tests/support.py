"""Small problems, and dense answers to them that use nothing of the library."""

import os
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.special import gamma, kv

import statfem_dolfinx as sf

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]


def public_data(name):
    """A published data set, which is not part of the project."""
    path = Path(os.environ.get("STATFEM_DATA", ROOT.parent / "shared" / "data"), name)
    if not path.exists():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{path} is missing")
    return path


def assert_close(actual, expected, tolerance=1e-9):
    """Equal in shape, and to a tolerance relative to the largest expected value."""
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * np.nanmax(np.abs(expected))
    )


def everywhere(function):
    """All of a Function's values and their positions, on every rank."""
    V = function.function_space
    owned, width = V.dofmap.index_map.size_local, V.dofmap.index_map_bs
    values = function.x.array[: owned * width].reshape(owned, *V.value_shape)
    parts = (np.real_if_close(values), V.tabulate_dof_coordinates()[:owned])
    return tuple(np.concatenate(V.mesh.comm.allgather(part)) for part in parts)


def constant(domain, value):
    return fem.Constant(domain, np.asarray(value, dtype=default_scalar_type))


def lagrange(domain, degree=1, shape=()):
    return fem.functionspace(domain, ("Lagrange", degree, shape))


def square(cells=8, comm=COMM, **options):
    return mesh.create_unit_square(comm, cells, cells, **options)


def clamped(V, value=0.0):
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    nodes = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    if not isinstance(value, fem.Constant | fem.Function):
        value = constant(V.mesh, np.full(V.value_shape, value))
    return [fem.dirichletbc(value, nodes, *([] if isinstance(value, fem.Function) else [V]))]


def poisson(V, load=1.0):
    """−div(k grad u) = f with u = 0 on the boundary."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, f = constant(V.mesh, 1.0), fem.Function(V)
    f.x.array[:] = load
    a, L = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(f, v) * ufl.dx
    return SimpleNamespace(V=V, u=u, v=v, k=k, f=f, a=a, L=L, bcs=clamped(V))


def poisson_prior(V, covariance=None):
    p = poisson(V)
    return sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.f: covariance or sf.Matern(1.0, 0.4)})


def matern(distance, length, nu):
    r = np.maximum(np.sqrt(2 * nu) * np.abs(distance) / length, 1e-14)
    return 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)


class Grid:
    """Linear triangles on the unit square, cut as DOLFINx cuts them, assembled in NumPy."""

    def __init__(self, cells):
        n = cells + 1
        self.points = np.indices((n, n)).reshape(2, -1).T / cells
        corners = [i * n + j for i in range(cells) for j in range(cells)]
        self.triangles = np.array([[c, c + side, c + n + 1] for c in corners for side in (1, n)])
        self.free = ((self.points > 0) & (self.points < 1)).all(axis=1)
        self.mass, self.stiffness, self.advection = np.zeros((3, n * n, n * n))
        area = 0.5 / cells**2
        for nodes in self.triangles:
            gradients = np.linalg.inv(np.c_[np.ones(3), self.points[nodes]])[1:].T
            self.mass[np.ix_(nodes, nodes)] += area / 12 * (1 + np.eye(3))
            self.stiffness[np.ix_(nodes, nodes)] += area * gradients @ gradients.T
            self.advection[np.ix_(nodes, nodes)] += area / 3 * gradients[:, 0]

    def evaluation(self, points):
        H = np.zeros((len(points), len(self.points)))
        for nodes in self.triangles:
            weights = np.c_[np.ones(len(points)), points] @ np.linalg.inv(
                np.c_[np.ones(3), self.points[nodes]]
            )
            inside = np.flatnonzero((weights >= -1e-13).all(axis=1) & ~H.any(axis=1))
            H[np.ix_(inside, nodes)] = weights[inside]
        return H

    @cached_property
    def spectrum(self):
        return scipy.linalg.eigh(self.stiffness, np.diag(self.mass.sum(axis=1)))

    def matern(self, sigma, length, nu):
        """The exact power of the discrete operator, with a Neumann boundary."""
        kappa = np.sqrt(2 * nu) / length
        squares, modes = self.spectrum
        factor = sigma**2 * 4 * np.pi * nu * kappa ** (2 * nu)
        return factor * (modes * (kappa**2 + squares) ** -(nu + 1)) @ modes.T

    def inverse(self, matrix):
        result, free = np.zeros_like(matrix), np.ix_(self.free, self.free)
        result[free] = np.linalg.inv(matrix[free])
        return result


def dense_posterior(mean, covariance, G, y, errors, T=None):
    """Mean, covariance and log evidence of (z, β) given y = G z + T β + e, with β flat."""
    T = np.empty((len(y), 0)) if T is None else T
    S = G @ covariance @ G.T + errors
    inverse, r = np.linalg.inv(S), y - G @ mean
    spread = np.linalg.inv(T.T @ inverse @ T)
    beta, gain = spread @ T.T @ inverse @ r, covariance @ G.T @ inverse
    rest = r - T @ beta
    effect = np.vstack([-gain @ T, np.eye(len(beta))])
    held = scipy.linalg.block_diag(covariance - gain @ G @ covariance, np.zeros_like(spread))
    logdet = np.linalg.slogdet(S)[1] - np.linalg.slogdet(spread)[1]
    evidence = -0.5 * (rest @ inverse @ rest + logdet + (len(y) - len(beta)) * np.log(2 * np.pi))
    return np.r_[mean + gain @ rest, beta], held + effect @ spread @ effect.T, evidence


def bar(cells=16, comm=COMM, length=1.0):
    """−(exp(κ) u')' = 0, held at 0 and pulled at the tip: u(tip) = force ∫ exp(−κ)."""
    domain = mesh.create_interval(comm, cells, [0.0, length])
    V, kappa = lagrange(domain), fem.Function(fem.functionspace(domain, ("DG", 0)), name="kappa")
    u, v, force = ufl.TrialFunction(V), ufl.TestFunction(V), constant(domain, 1.0)
    a = ufl.exp(kappa) * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx
    L = ufl.inner(force, v.dx(0)) * ufl.dx
    held = fem.locate_dofs_geometrical(V, lambda x: x[0] == 0)
    bcs = [fem.dirichletbc(constant(domain, 0.0), held, V)]
    centres = (np.arange(cells) + 0.5) * length / cells
    return SimpleNamespace(
        V=V, Q=kappa.function_space, kappa=kappa, force=force, a=a, L=L, bcs=bcs, centres=centres
    )
