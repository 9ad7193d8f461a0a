"""Pairs of experiments that share inputs, and one dense Gaussian over both."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem

import statfem_dolfinx as sf

from support import (
    Grid,
    assert_close,
    bar,
    clamped,
    constant,
    dense_posterior,
    lagrange,
    square,
)

GRID = Grid(4)
NODES = len(GRID.points)
ONES, ZEROS = np.ones((NODES, 1)), np.zeros((NODES, NODES))
RNG = np.random.default_rng(0)
POINTS = {"left": RNG.uniform(0.1, 0.9, (5, 2)), "right": RNG.uniform(0.1, 0.9, (4, 2))}
VALUES = {"left": RNG.normal(0.07, 0.02, 5), "right": RNG.normal(0.2, 0.02, (2, 4))}


def matern(sigma, length):
    return sf.Matern(sigma, length, boundary="neumann")


@cache
def membrane(sigma=0.5):
    """−Δu + c u = f + g, where both experiments share f, and each has its own c and g."""
    V = lagrange(square(4))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="f")
    c, g, f.x.array[:] = constant(V.mesh, 0.0), constant(V.mesh, 0.0), 1.0
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + c * ufl.inner(u, v)) * ufl.dx
    L, load, priors = ufl.inner(f + g, v) * ufl.dx, matern(sigma, 0.7), {}
    for name, c.value, g.value, std in (("left", 0.0, 0.0, 0.2), ("right", 3.0, 2.0, 0.4)):
        priors[name] = sf.pde_prior(a, L, bcs=clamped(V), uncertain={f: load, g: sf.Normal(std)})
    return SimpleNamespace(priors=priors, f=f, g=g)


def readings(noise=(0.01, 0.02), values=VALUES, **options):
    return {
        name: sf.Observations(x, values[name], std, repeated=np.ndim(values[name]) == 2, **options)
        for (name, x), std in zip(POINTS.items(), noise, strict=True)
    }


class Dense:
    """The variables f, g_left, g_right, d_left and d_right, and a constant trend on the right."""

    def __init__(self, sigma=0.5, noise=(0.01, 0.02), rho=1.2, values=VALUES, errors=0.0):
        left, right = (GRID.inverse(GRID.stiffness + c * GRID.mass) @ GRID.mass for c in (0, 3))
        self.solution = {
            "left": np.hstack([left, left @ ONES, 0 * ONES, ZEROS, ZEROS, 0 * ONES]),
            "right": np.hstack([right, 0 * ONES, right @ ONES, ZEROS, ZEROS, 0 * ONES]),
        }
        unit = np.eye(3 * NODES + 3)
        self.f, self.g, d = unit[:NODES], unit[NODES : NODES + 2], unit[NODES + 2 : -1]
        self.response = {
            "left": rho * self.solution["left"] + d[:NODES],
            "right": self.solution["right"] + d[NODES:] + unit[-1],
        }
        self.prior_mean = np.r_[np.ones(NODES), 0.0, 2.0, np.zeros(2 * NODES)]
        self.prior = scipy.linalg.block_diag(
            GRID.matern(sigma, 0.7, 1), 0.2**2, 0.4**2,
            GRID.matern(0.01, 0.6, 1), GRID.matern(0.02, 0.8, 1),
        )  # fmt: skip
        self.seen = {name: GRID.evaluation(x) @ self.response[name] for name, x in POINTS.items()}
        tables = {name: np.atleast_2d(x) for name, x in values.items()}
        self.G = np.vstack([self.seen[name] for name, x in tables.items() for _ in x])
        self.y = np.concatenate([x.ravel() for x in tables.values()])
        stds = np.repeat(noise, [x.size for x in tables.values()])
        self.errors = np.diag(stds**2) + errors
        self.mean, self.cov, self.evidence = self.given(~np.isnan(self.y))

    def given(self, rows):
        G, errors = self.G[rows], self.errors[np.ix_(rows, rows)]
        return dense_posterior(
            self.prior_mean, self.prior, G[:, :-1], self.y[rows], errors, G[:, -1:]
        )

    def check(self, prediction, rows, tolerance=1e-8):
        assert_close(prediction.mean, rows @ self.mean, tolerance)
        assert_close(prediction.std, np.sqrt(np.diag(rows @ self.cov @ rows.T)), tolerance)


def options(**changes):
    discrepancy = {"left": matern(0.01, 0.6), "right": matern(0.02, 0.8)}
    return {
        "discrepancy": discrepancy,
        "rho": {"left": 1.2},
        "trend": {"right": "constant"},
    } | changes


def bars(meshes, uncertain):
    """Bars of several lengths that one force pulls, so that each tip moves by force · length."""
    specimens = {name: bar(*x) for name, x in meshes.items()}
    force = next(iter(specimens.values())).force
    return force, {
        name: sf.pde_prior(
            p.a, ufl.replace(p.L, {p.force: force}), bcs=p.bcs, uncertain={force: uncertain}
        )
        for name, p in specimens.items()
    }
