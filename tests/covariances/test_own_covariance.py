"""Covariances that a user writes, against dense NumPy."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import statfem_dolfinx as sf
from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.covariances.custom import precision
from statfem_dolfinx.spaces.assembly import COMPLEX_BUILD

from support import (
    COMM,
    Grid,
    assert_close,
    dense_posterior,
    everywhere,
    lagrange,
    poisson_prior,
    square,
)

GRID = Grid(15)
RNG = np.random.default_rng(0)
POINTS, VALUES, TARGETS = RNG.random((8, 2)), RNG.normal(0.05, 0.02, 8), RNG.random((250, 2))


class Membrane(Covariance):
    def __init__(self, sigma, length, tension=1.0):
        super().__init__(sigma, length=length, tension=tension)

    def precision(self, V, length, tension):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return (
            ufl.inner(u, v) / length**2 + tension * ufl.inner(ufl.grad(u), ufl.grad(v))
        ) * ufl.dx


class Bumps(Covariance):
    """One function of each kind."""

    def __init__(self, sigma, length):
        super().__init__(sigma, length=length)

    def functions(self, V, length):
        wave = fem.Function(V)
        wave.interpolate(lambda x: np.sin(x[0] / length))
        return [wave, ufl.exp(-ufl.SpatialCoordinate(V.mesh)[1] / length), lambda x: 1 + 0 * x[0]]


def membrane(length, tension=1.0, grid=GRID):
    return np.linalg.inv(grid.mass / length**2 + tension * grid.stiffness)


def bumps(length, grid=GRID):
    x, y = grid.points.T
    block = np.c_[np.sin(x / length), np.exp(-y / length), 1 + 0 * x]
    return block @ block.T


KINDS = pytest.mark.parametrize(("kind", "dense"), [(Membrane, membrane), (Bumps, bumps)])


def written(**methods):
    return type("Mine", (Covariance,), methods)


def mass(V):
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx


def stiffness(V):
    return ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


@pytest.mark.parametrize("method", ["sensor", pytest.param("sparse", marks=pytest.mark.parallel)])
@KINDS
def test_as_an_input_and_a_discrepancy(kind, dense, method):
    prior = poisson_prior(lagrange(square(15)), kind(2.0, 0.4))
    data = sf.Observations(POINTS, VALUES, 0.01)
    posterior = sf.condition(prior, data, discrepancy=kind(0.02, 0.2), method=method)
    G = GRID.inverse(GRID.stiffness) @ GRID.mass
    C, H = 4 * G @ dense(0.4) @ G.T + 4e-4 * dense(0.2), GRID.evaluation(POINTS)
    mean, covariance, evidence = dense_posterior(G.sum(axis=1), C, H, VALUES, 1e-4 * np.eye(8))
    P, prediction = GRID.evaluation(TARGETS), posterior.response.at(TARGETS)
    assert_close(prediction.mean, P @ mean)
    assert_close(prediction.std**2, (P @ covariance @ P.T).diagonal())
    assert posterior.log_evidence == pytest.approx(evidence, rel=1e-9)


@KINDS
def test_a_prior_has_the_exact_std_and_modes(kind, dense):
    V = lagrange(square(15))
    std, x = everywhere(sf.random_field(V, kind(1 + ufl.SpatialCoordinate(V.mesh)[0], 0.3)).std())
    assert_close(std**2, (1 + x[:, 0]) ** 2 * (GRID.evaluation(x[:, :2]) @ dense(0.3).diagonal()))
    roots = np.sqrt(GRID.mass.sum(axis=1))
    exact = np.linalg.eigvalsh(4 * roots[:, None] * dense(0.3) * roots)[::-1]
    assert_close(sf.karhunen_loeve(V, kind(2.0, 0.3), terms=5).eigenvalues, exact[:5])


@pytest.mark.parallel
@KINDS
def test_samples_have_the_covariance_on_any_ranks(kind, dense):
    grid, nodes = Grid(4), [0, 7, 24]
    fields = [
        sf.random_field(lagrange(square(4, x)), kind(1.0, 0.3)) for x in (COMM, MPI.COMM_SELF)
    ]
    assert_close(*(field.sample(2, seed=0).at(POINTS) for field in fields))
    samples = fields[0].sample(4000, seed=0).at(grid.points[nodes])
    white = np.linalg.solve(np.linalg.cholesky(dense(0.3, grid=grid)[nodes][:, nodes]), samples.T)
    assert np.abs(np.cov(white) - np.eye(3)).max() < 0.07


def test_samples_are_the_same_when_the_factors_cannot_be_kept(monkeypatch):
    def samples():
        return sf.random_field(lagrange(square(4)), Membrane(1.0, 0.3)).sample(2, seed=0).at(POINTS)

    expected = samples()
    monkeypatch.setattr(precision, "_MEMORY_SHARE_FOR_ROOT", 0.0)
    assert_close(samples(), expected)


@given(st.integers(2, 48), st.integers(-20, 20))
def test_the_inverse_root_meets_its_tolerance(span, power):
    bottom, top = 2.0 ** (power - span), 2.0**power
    weights, shifts = precision.inverse_root(bottom, top, 1e-6)
    x = np.geomspace(bottom, top, 500)
    np.testing.assert_allclose((weights / (x[:, None] + shifts)).sum(axis=1), x**-0.5, rtol=1.1e-6)


def test_a_form_on_interior_facets_is_a_random_walk_of_second_order():
    def second_differences(self, V):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return ufl.inner(ufl.jump(u.dx(0)), ufl.jump(v.dx(0))) * ufl.dS + ufl.inner(u, v) * ufl.ds

    V, x = lagrange(mesh.create_unit_interval(COMM, 6)), np.linspace(0, 1, 7)
    D = 6 * np.diff(np.eye(7), 2, axis=0)
    exact = np.linalg.inv(D.T @ D + np.diag([1, 0, 0, 0, 0, 0, 1]))
    field = sf.random_field(V, written(precision=second_differences)())
    assert_close(field.at(x).cov, exact)
    white = np.linalg.solve(np.linalg.cholesky(exact), field.sample(4000, seed=0).at(x).T)
    assert np.abs(np.cov(white) - np.eye(7)).max() < 0.08


@pytest.mark.parametrize(
    ("kind", "dense", "method"),
    [
        (Membrane, membrane, "sensor"),
        pytest.param(Membrane, membrane, "sparse", marks=pytest.mark.long),
        (Bumps, bumps, "auto"),
    ],
)
def test_fit_finds_the_dense_maximum_and_compiles_little(kind, dense, method, monkeypatch):
    grid, rng = Grid(6), np.random.default_rng(1)
    C, noise = 4 * dense(0.5, grid=grid), 0.01 * np.eye(49)
    y = np.linalg.cholesky(C + noise) @ rng.normal(size=49)

    def cost(logs):
        C = np.exp(2 * logs[0]) * dense(np.exp(logs[1]), grid=grid)
        return -dense_posterior(np.zeros(49), C, np.eye(49), y, noise)[2]

    best = scipy.optimize.minimize(cost, np.log([2, 0.5]), method="Nelder-Mead", tol=1e-8)
    signatures, form = set(), fem.form
    monkeypatch.setattr(
        fem, "form", lambda x, **more: signatures.add(x.signature()) or form(x, **more)
    )
    prior = sf.random_field(lagrange(square(6)), kind(sf.Free(), sf.Free()))
    posterior = sf.fit(prior, sf.Observations(grid.points, y, 0.1), method=method, progress=False)
    found = [posterior.hyperparameters[f"prior.{name}"] for name in ("sigma", "length")]
    assert found == pytest.approx(np.exp(best.x), rel=2e-3)
    assert posterior.log_evidence == pytest.approx(-best.fun, abs=1e-5)
    assert len(signatures) < 5
    C = found[0] ** 2 * dense(found[1], grid=grid)
    covariance = dense_posterior(np.zeros(49), C, np.eye(49), y, noise)[1]
    P = grid.evaluation(TARGETS)
    assert_close(posterior.response.at(TARGETS).std ** 2, (P @ covariance @ P.T).diagonal(), 1e-8)


@pytest.mark.long
@settings(max_examples=10)
@given(st.floats(-8, 8), st.floats(-8, 8), st.sampled_from(["sensor", "sparse"]))
def test_any_units(log_metre, log_value, method):
    """The unit of the field is in the form itself, and σ is one."""
    metre, unit, domain, grid = 10**log_metre, 10**log_value, square(4), Grid(4)
    domain.geometry.x[:] *= metre
    covariance = Membrane(1.0, sf.Free(bounds=(0.1 * metre * unit, metre * unit)), unit**-2)
    data = sf.Observations(metre * POINTS, unit * VALUES, 0.01 * unit)
    post = sf.fit(
        sf.random_field(lagrange(domain), covariance), data, method=method, progress=False
    )
    length, H = post.hyperparameters["prior.length"] / (metre * unit), grid.evaluation(POINTS)
    assert length == pytest.approx(0.1)
    mean, C, evidence = dense_posterior(
        np.zeros(25), membrane(length, grid=grid), H, VALUES, 1e-4 * np.eye(8)
    )
    assert_close(post.response.at(metre * grid.points).mean / unit, mean, 1e-8)
    assert_close(post.response.at(metre * grid.points).std / unit, np.sqrt(C.diagonal()), 1e-8)
    assert post.log_evidence + 8 * math.log(unit) == pytest.approx(evidence, rel=1e-8)


def test_a_precision_serves_each_component_with_its_own_numbers():
    grid, W = Grid(4), fem.functionspace(square(4), ("DG", 1, (2,)))
    field, H = sf.random_field(W, Membrane([1.0, 3.0], [0.3, 0.6], 2.0)), grid.evaluation(POINTS)
    first, second = (H @ membrane(length, 2.0, grid) @ H.T for length in (0.3, 0.6))
    expected = np.kron(first, np.diag([1, 0])) + np.kron(second, np.diag([0, 9]))
    assert_close(field.at(POINTS).cov, expected)


@pytest.mark.parallel
def test_vector_functions_correlate_the_components_also_in_their_modes(folder):
    shapes = [lambda x: np.array([-x[1], x[0]]), lambda x: np.array([x[0], 1 + x[1]])]
    covariance, W = written(functions=lambda self, V: shapes)(2.0), lagrange(square(4), shape=(2,))
    block = 2 * np.column_stack([shape(POINTS.T).T.ravel() for shape in shapes])
    modes = sf.karhunen_loeve(W, covariance, variance=1.0)
    assert modes.terms == 2
    for space, each in ((W, covariance), (W, modes), (lagrange(W.mesh, 2, (2,)), modes)):
        assert_close(sf.random_field(space, each).at(POINTS).cov, block @ block.T)
    with pytest.raises(sf.InputError, match="correlate the components"):
        sf.save(folder / "modes.npz", modes)


@pytest.mark.skipif(not COMPLEX_BUILD, reason="needs the complex build")
def test_a_complex_function_has_a_circular_weight():
    covariance = written(functions=lambda self, V: [lambda x: 3 * x[0] + 4j * x[0]])()
    field = sf.random_field(lagrange(square(4)), covariance, mean=1j)
    samples = (field.sample(4000, seed=0).at(POINTS[:2]) - 1j) / (5 * POINTS[:2, 0])
    assert_close(samples[:, 0], samples[:, 1])
    assert_close(np.cov(samples[:, 0].real, samples[:, 0].imag), np.eye(2), 0.08)


def test_the_repr_shows_the_numbers_as_they_are_now():
    covariance = Membrane(2, [0.3, 0.6])
    covariance.tension = -1.5
    assert repr(covariance) == "Membrane(sigma=2.0, length=[0.3, 0.6], tension=-1.5)"


def test_a_bad_subclass_is_refused():
    V, W = lagrange(domain := square(4)), lagrange(domain, shape=(2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def form(make, **numbers):
        return sf.random_field(V, written(precision=lambda self, V: make(V))(**numbers))

    def functions(answer, space=V, sigma=1.0):
        return sf.random_field(space, written(functions=lambda self, V: answer)(sigma))

    for message, call in [
        ("has neither", lambda: Covariance(1.0)),
        ("has both", lambda: written(precision=mass, functions=mass)()),
        ("Subclass Covariance itself", lambda: type("Mine", (sf.Matern,), {"precision": mass})),
        ("super", lambda: sf.random_field(V, written(precision=mass, __init__=lambda _: None)())),
        (r"arguments \(self, V, length\)", lambda: form(mass, length=0.3)),
        ("precision is taken", lambda: form(mass, precision=1.0)),
        ("length must be positive", lambda: Membrane(1.0, -0.3)),
        ("tension must be a finite number", lambda: Membrane(1.0, 0.3, "high")),
        ("only positive values", lambda: Membrane(1.0, 0.3, sf.Free(bounds=(-1, 1)))),
        ("must return a bilinear form", lambda: form(lambda V: None)),
        ("must return a bilinear form", lambda: form(lambda V: ufl.conj(v) * ufl.dx)),
        ("on the V that it is given", lambda: form(lambda V: mass(W))),
        ("not symmetric", lambda: form(lambda V: mass(V) + ufl.inner(u.dx(0), v) * ufl.dx)),
        ("not positive definite", lambda: form(stiffness)),
        ("not positive definite", lambda: form(lambda V: -mass(V))),
        ("not positive definite", lambda: form(lambda V: stiffness(V) - 12 * mass(V))),
        ("at least one", lambda: functions([])),
        ("at least one", lambda: functions(fem.Function(V))),
        ("trial or test", lambda: functions([u])),
        ("Function 1 of .* NaN", lambda: functions([1.0, lambda x: np.nan * x[0]])),
        ("has shape", lambda: functions([fem.Function(V)], W)),
        ("shape of the field's values", lambda: functions([lambda x: x[0]], W)),
        ("is a list", lambda: functions([fem.Function(W)], W, [1.0, 2.0])),
    ]:
        with pytest.raises(sf.InputError, match=message):
            call()
