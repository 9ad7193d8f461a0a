"""A heated rod as a time loop, and dense answers to it that use nothing of the library."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.stats
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

from support import COMM, constant, lagrange

CELLS = 8
NODES = np.linspace(0, 1, CELLS + 1)


class Waves(sf.Covariance):
    """A covariance of a few cosines, which is known exactly on any mesh."""

    def __init__(self, sigma, count=5):
        super().__init__(sigma)
        self.count = count

    def functions(self, V):
        return [lambda x, j=j: np.cos(3 * j * x[0] + 0.3) / (1 + j) for j in range(self.count)]


def waves(sigma, count=5, x=NODES):
    """A root of the covariance of `Waves` at the nodes."""
    return sigma * np.transpose([np.cos(3 * j * x + 0.3) / (1 + j) for j in range(count)])


def matrices(cells=CELLS):
    """The mass and the stiffness of linear elements."""

    def assembled(diagonal, beside):
        matrix = scipy.linalg.toeplitz([2 * diagonal, beside, *[0] * (cells - 1)])
        matrix[0, 0] = matrix[-1, -1] = diagonal
        return matrix

    return assembled(2.0, 1.0) / (6 * cells), assembled(1.0, -1.0) * cells


def interpolation(points, grid=NODES):
    return np.transpose([np.interp(points, grid, unit) for unit in np.eye(len(grid))])


def solved(matrix, load, left):
    """Solve with the value `left` at the first node."""
    return np.append(left, np.linalg.solve(matrix[1:, 1:], load[1:] - matrix[1:, 0] * left))


def rod(cells=CELLS, comm=COMM):
    """u̇ = k u″ + f, with u = g at the left end. The load and g follow the time."""
    V = lagrange(mesh.create_unit_interval(comm, cells))
    p = SimpleNamespace(V=V, u=ufl.TrialFunction(V), v=ufl.TestFunction(V))
    p.old, p.f = fem.Function(V, name="old"), fem.Function(V, name="f")
    p.k, p.dt, p.g, p.theta = (constant(V.mesh, x) for x in (0.3, 1.0, 0.0, 1.0))
    p.old.interpolate(lambda x: x[0] ** 2)
    p.bcs = [fem.dirichletbc(p.g, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)]
    middle = p.theta * p.u + (1 - p.theta) * p.old
    F = ufl.inner((p.u - p.old) / p.dt - p.f, p.v) + p.k * ufl.inner(middle.dx(0), p.v.dx(0))
    p.a, p.L = ufl.system(F * ufl.dx)

    def before_step(t, dt):
        p.dt.value, p.g.value = dt, np.sin(3 * t)
        p.f.x.array[:] = t

    def prior(times, uncertain, **options):
        options = {"state": {p.old: lambda u: u}, "before_step": before_step} | options
        return sf.transient_prior(p.a, p.L, bcs=p.bcs, times=times, uncertain=uncertain, **options)

    p.before_step, p.prior = before_step, prior
    return p


def dense_rod(times, start=0.0, k=0.0, f=0.0, g=0.0, theta=1.0):
    """The rod's nodal values at all times, for deviations of its inputs at each time."""
    M, K = matrices()
    k, g = (np.broadcast_to(np.ravel(x), len(times)) for x in (k, g))
    f, u = np.broadcast_to(f, (len(times), len(NODES))), [NODES**2 + start]
    for n, (t, dt) in enumerate(zip(times[1:], np.diff(times), strict=True), start=1):
        A = (0.3 + k[n]) * K
        load = M @ (u[-1] / dt + t + f[n]) - (1 - theta) * A @ u[-1]
        u.append(solved(M / dt + theta * A, load, np.sin(3 * t) + g[n]))
    return np.array(u)


def in_time(root, times, correlation_time):
    """A root of the covariance of a fluctuating input at all times, shape (times, rows, germs)."""
    lower = np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(times, times)) / correlation_time))
    return np.kron(lower, root).reshape(len(times), len(root), -1)


class Dense:
    """One Gaussian over all steps: functions of independent inputs, to first order.

    Each input is given by a root, whose last axis runs over standard normal numbers.
    """

    def __init__(self, **roots):
        self.roots = {name: np.asarray(root, dtype=float) for name, root in roots.items()}
        self.ends = np.cumsum([x.shape[-1] for x in self.roots.values()])
        self.mean, self.cov = np.zeros(self.ends[-1]), np.eye(self.ends[-1])

    def value(self, function, germ):
        pairs = zip(self.roots.items(), np.split(germ, self.ends[:-1]), strict=True)
        return function(SimpleNamespace(**{name: root @ x for (name, root), x in pairs}))

    def linear(self, function, at=None):
        """The value at zero and the derivative, which a complex step gives to round-off."""
        at = np.zeros(len(self.mean)) if at is None else at
        steps = [self.value(function, at + 1e-30j * x).imag for x in np.eye(len(at))]
        derivative = np.moveaxis(steps, 0, -1) * 1e30
        return self.value(function, at).real - derivative @ at, derivative

    def given(self, function, values, noise, at=None, flat=0, linear=None):
        """Condition on readings. The last `flat` numbers have a flat prior."""
        offset, G = linear or self.linear(function, at)
        used = ~np.isnan(values)
        noise, offset, G = np.broadcast_to(noise, used.shape)[used], offset[used], G[used]
        other = Dense(**self.roots)
        prior = np.diag(np.arange(G.shape[1])[::-1] >= flat)
        other.cov = np.linalg.inv(prior + (G.T / noise**2) @ G)
        other.mean = other.cov @ (G.T / noise**2) @ (values[used] - offset)
        log = scipy.stats.norm(offset + G @ other.mean, noise).logpdf(values[used]).sum()
        log += 0.5 * (np.linalg.slogdet(other.cov)[1] - other.mean @ prior @ other.mean)
        other.log_evidence = log + 0.5 * flat * np.log(2 * np.pi)
        return other

    def moments(self, function, at=None):
        offset, G = self.linear(function, at)
        return offset + G @ self.mean, np.sqrt(np.abs(((G @ self.cov) * G).sum(axis=-1)))

    def covariance(self, function):
        G = self.linear(function)[1].reshape(-1, len(self.mean))
        return G @ self.cov @ G.T
