"""Each mistake gets an InputError that names it, on every rank."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import statfem_dolfinx as sf

from support import COMM, lagrange, poisson, square

X, Y, Free, Matern, Data = [[0.3, 0.4], [0.6, 0.7]], [0.1, 0.2], sf.Free, sf.Matern, sf.Observations


@pytest.fixture(scope="module")
def p():
    p = poisson(lagrange(square(4)))
    p.x, p.data = ufl.SpatialCoordinate(p.V.mesh), Data(X, Y, 0.1)
    p.declare = lambda uncertain: sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain=uncertain)
    p.field = lambda *arguments, **options: sf.random_field(p.V, Matern(*arguments, **options))
    p.prior = p.declare({p.f: Matern(1.0, 0.5)})
    p.condition = lambda data=p.data, **options: sf.condition(p.prior, data, **options)
    return p


MISTAKES = {
    "sigma must be zero or positive": lambda p: Matern(-1.0, 1.0),
    "length must be positive": lambda p: Matern(1.0, 0.0),
    "nu must be a finite number": lambda p: Matern(1.0, 1.0, np.inf),
    "sigma must be a finite number": lambda p: Matern("1", 1.0),
    "boundary must be one of": lambda p: Matern(1.0, 1.0, boundary="periodic"),
    "either a tolerance": lambda p: Matern(1.0, 1.0, tolerance=1e-3, degree=2),
    "normalise=True would undo": lambda p: Matern(1, 1, boundary="dirichlet", normalise=True),
    "std must be zero or positive": lambda p: sf.Normal(-1.0),
    "no values": lambda p: Free(bounds=(2, 1)),
    "outside its range": lambda p: Free(3, bounds=(1, 2)),
    "frozen scipy.stats": lambda p: Free(prior=1.0),
    "positive start": lambda p: Matern(Free(-1.0), 1.0),
    "2 entries for 1 component": lambda p: p.field([1.0, 2.0], 1.0),
    "sigma is negative somewhere": lambda p: p.field(p.x[0] + p.x[1] - 0.1, 1.0),
    "length must be positive and finite": lambda p: p.field(1.0, p.x[0]),
    "positive definite": lambda p: p.field(1.0, 1.0, anisotropy=[[1, 2], [2, 1]]),
    "2 by 2 matrix": lambda p: p.field(1.0, 1.0, anisotropy=np.eye(3)),
    "prior.sigma is Free": lambda p: p.field(Free(), 1.0).std(),
    "needs a covariance": lambda p: sf.random_field(p.V, sf.Normal(1.0)),
    "Expected a function space": lambda p: sf.random_field(p.V.mesh, Matern(1, 1)),
    "not supported": lambda p: sf.random_field(
        fem.functionspace(p.V.mesh, basix.ufl.element("Regge", "triangle", 1)), Matern(1, 1)
    ),
    "mean must be a number": lambda p: sf.random_field(p.V, Matern(1, 1), [1.0, 2.0]),
    "another mesh": lambda p: sf.random_field(p.V, Matern(1, 1), fem.Function(lagrange(square(2)))),
    "neither a, L nor": lambda p: p.declare({fem.Function(p.V): Matern(1, 1)}),
    "needs Normal": lambda p: p.declare({p.k: Matern(1, 1)}),
    "Functions or Constants": lambda p: p.declare({2.0: sf.Normal(1.0)}),
    "is compiled": lambda p: sf.pde_prior(fem.form(p.a), p.L, uncertain={}),
    "must be a bilinear": lambda p: sf.pde_prior(p.L, p.a, uncertain={}),
    "singular": lambda p: sf.pde_prior(p.a, p.L, uncertain={p.f: Matern(1, 1)}),
    "another function space": lambda p: sf.pde_prior(
        p.a, p.L, bcs=poisson(lagrange(p.V.mesh)).bcs, uncertain={}
    ),
    "noise must be zero or positive": lambda p: Data(X, Y, -0.1),
    "-0.1 at sensor 1": lambda p: Data(X, Y, [0.1, -0.1]),
    "noise has shape": lambda p: Data(X, Y, [0.1, 0.1, 0.1]),
    "per sensor or per component": lambda p: Data(X, [Y, Y], [0.1, 0.2]),
    "repeated=True": lambda p: Data(X, [Y, Y, Y], 0.1),
    "infinity": lambda p: Data(X, [1.0, np.inf], 0.1),
    "Point 1 has a NaN": lambda p: Data([[0, 0], [np.nan, 0]], Y, 0.1),
    "rectangular": lambda p: Data([[0, 0], [1]], Y, 0.1),
    "at least one point": lambda p: Data([], [], 0.1),
    "1 coordinate": lambda p: p.condition(Data([0.3, 0.4], Y, 0.1)),
    "have 3 component": lambda p: p.condition(Data(X, np.ones((2, 3)), 0.1)),
    "No reading is left": lambda p: p.condition(Data(X, [np.nan] * 2, 0.1)),
    "repeated readings with zero noise": lambda p: p.condition(Data(X, [Y, Y], 0, repeated=True)),
    "Free: noise. Call infer or fit": lambda p: p.condition(Data(X, Y, Free())),
    "Free: rho, discrepancy.length": lambda p: p.condition(
        rho=Free(), discrepancy=Matern(1, Free())
    ),
    "determine only 2": lambda p: p.condition(trend="linear"),
    "trend must be": lambda p: p.condition(trend="quadratic"),
    "needs a displacement": lambda p: p.condition(trend="rigid"),
    "method must be": lambda p: p.condition(method="dense"),
    "outside must be": lambda p: p.condition(outside="ignore"),
    "needs a discrepancy": lambda p: p.condition(discrepancy_varies=True),
    "must be a Field": lambda p: sf.condition(p.condition(), p.data),
    "Expected Observations": lambda p: p.condition(Y),
    "not declared uncertain": lambda p: p.condition().input(p.k),
    "no effect on any reading": lambda p: sf.fit(
        p.declare({p.f: Matern(Free(), 0.5)}), Data([[0, 0.5]], [1.0], 0.1)
    ),
    "must be linear": lambda p: p.condition(Data(X, Y, 0.1, quantity=lambda u: u * u)),
    "n must be": lambda p: p.prior.sample(-1),
    "seed must be": lambda p: p.prior.sample(1, seed=0.5),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(p, message):
    with pytest.raises(sf.InputError, match=message):
        MISTAKES[message](p)
    assert COMM.allreduce(1) == COMM.size


@pytest.mark.skipif(COMM.size == 1, reason="needs ranks that can disagree")
@pytest.mark.parallel
def test_mistakes_made_on_one_rank_are_raised_on_all(p):
    last = COMM.rank == COMM.size - 1
    for data in (Data(np.add(X, 0.1 * last), Y, 0.1), Data(X, Y, 0.1 + last)):
        with pytest.raises(sf.InputError, match="differ between ranks"):
            p.condition(data)
    with pytest.raises(sf.InputError, match="NaN"):
        p.prior.at([[0.5, np.nan if last else 0.5]])
    with pytest.raises((ZeroDivisionError, RuntimeError), match="division"):
        sf.random_field(p.V, Matern(1, 1), lambda x: 1 / (not last))
