"""A σ, a length or an anisotropy that jumps, is singular, or is given at quadrature points."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import statfem_dolfinx as sf

from support import COMM, Grid, assert_close, dense_posterior, everywhere, lagrange, square

POINTS = np.random.default_rng(0).uniform(0.02, 0.98, (30, 2))
BESIDE = np.array([[0.49, 0.3], [0.51, 0.3], [0.1, 0.7], [0.9, 0.2]])
COVARIANCES = {
    "Matern": lambda sigma: sf.Matern(sigma, 0.6, normalise=True),
    "kernel": lambda sigma: sf.MaternKernel(sigma, 0.6, 1.5),
    "white": sf.WhiteNoise,
}


def two_materials(domain, left, right):
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.interpolate(lambda x: np.where(x[0] < 0.5, left, right))
    return function


def at_quadrature_points(expression, domain, degree=2):
    Q = fem.functionspace(domain, basix.ufl.quadrature_element(domain.basix_cell(), degree=degree))
    function = fem.Function(Q)
    function.interpolate(fem.Expression(expression, Q.element.interpolation_points))
    return function


def assert_scaled_by(sigma, values, V, covariance, points=BESIDE, tolerance=1e-9):
    found, unit = (sf.random_field(V, covariance(x)).at(points).cov for x in (sigma, 1.0))
    assert_close(found / np.outer(values, values), unit, tolerance)


@pytest.mark.parametrize("degree", [0, pytest.param(1, marks=pytest.mark.parallel)])
@pytest.mark.parametrize("name", COVARIANCES)
def test_a_jump_stays_sharp_on_a_discontinuous_space(name, degree):
    V = fem.functionspace(square(8), ("DG", degree))
    written = ufl.conditional(ufl.real(ufl.SpatialCoordinate(V.mesh)[0]) < 0.5, 200.0, 2.0)
    for sigma in (two_materials(V.mesh, 200.0, 2.0), written):
        assert_scaled_by(sigma, [200, 2, 200, 2], V, COVARIANCES[name])


@settings(max_examples=5)
@given(st.floats(-8, 8), st.floats(-4, 4))
def test_each_component_has_its_own_jump_in_any_units(log_left, log_ratio):
    left, right = 10**log_left, 10 ** (log_left + log_ratio)
    W = fem.functionspace(square(4), ("DG", 0, (2,)))
    sigma = [two_materials(W.mesh, left, right), two_materials(W.mesh, right, left)]
    found, unit = (sf.random_field(W, sf.Matern(x, 0.8)).at(BESIDE[:2]).std for x in (sigma, 1.0))
    np.testing.assert_allclose(found / unit, [[left, right], [right, left]], rtol=1e-9)


def test_a_continuous_field_warns_that_it_cannot_jump():
    V = lagrange(square(8))
    with pytest.warns(sf.AccuracyWarning, match="jumps between cells.*discontinuous space"):
        sf.random_field(V, sf.Matern(two_materials(V.mesh, 200.0, 2.0), 0.5))
    gentle = sf.random_field(V, sf.SquaredExponential(two_materials(V.mesh, 1.0, 1.1), 0.5))
    assert_close(gentle.at([[0.25, 0.5], [0.5, 0.5], [0.75, 0.5]]).std, [1.0, 1.05, 1.1])


@pytest.mark.parametrize("method", ["sensor", pytest.param("sparse", marks=pytest.mark.parallel)])
def test_white_noise_on_half_of_a_continuous_space_has_the_weighted_mass_matrix(method):
    grid, V = Grid(4), lagrange(square(4))
    weighted = np.zeros((25, 25))
    for nodes in grid.triangles[grid.points[grid.triangles, 0].mean(axis=1) < 0.5]:
        weighted[np.ix_(nodes, nodes)] += 9 / 32 / 12 * (1 + np.eye(3))
    C = np.linalg.solve(grid.mass, np.linalg.solve(grid.mass, weighted).T)
    H = grid.evaluation(POINTS)
    field = sf.random_field(V, sf.WhiteNoise(two_materials(V.mesh, 3.0, 0.0)))
    assert field.integral(ufl.dx(V.mesh)).std ** 2 == pytest.approx(9 / 2)
    assert field.sample(4000, seed=0).at(POINTS).std(axis=0) == pytest.approx(
        np.sqrt(np.einsum("ij,jk,ik->i", H, C, H)), rel=0.05
    )
    posterior = sf.condition(field, sf.Observations(POINTS, POINTS[:, 0], 2.0), method=method)
    mean, covariance, evidence = dense_posterior(np.zeros(25), C, H, POINTS[:, 0], 4 * np.eye(30))
    assert_close(posterior.response.at(grid.points).mean, mean)
    assert_close(posterior.response.at(grid.points).cov, covariance)
    assert posterior.log_evidence == pytest.approx(evidence, rel=1e-9)


def test_a_sigma_that_is_singular_at_a_node():
    domain = mesh.create_unit_interval(COMM, 10)
    V, r, x = lagrange(domain), ufl.SpatialCoordinate(domain)[0], np.array([0.0, 0.1, 0.7])
    assert_scaled_by(ufl.sin(r) / r, np.sinc(x / np.pi), V, COVARIANCES["kernel"], x)
    Q, centres = fem.functionspace(domain, ("DG", 0)), x + 0.05
    assert_scaled_by(1 / r, 1 / centres, Q, COVARIANCES["Matern"], centres)
    assert_close(sf.random_field(V, sf.SquaredExponential(r**0.1, 1.0)).at(x).std, x**0.1)
    for sigma in (1 / r, -ufl.ln(r)):
        with pytest.raises(sf.InputError, match="no node there"):
            sf.random_field(V, sf.Matern(sigma, 0.5))


def test_a_sigma_at_quadrature_points():
    V = fem.functionspace(square(4), ("DG", 1))
    sigma = at_quadrature_points(1 + 10 * ufl.SpatialCoordinate(V.mesh)[0], V.mesh)
    std, x = everywhere(sf.random_field(V, sf.SquaredExponential(sigma, 0.5)).std())
    assert_close(std, 1 + 10 * x[:, 0])


@pytest.mark.long
@pytest.mark.parametrize("through", ["length", "anisotropy"])
def test_a_metric_at_quadrature_points(through):
    def covariance(length):
        options = {"length": 1.0, "anisotropy": length * ufl.Identity(2)}
        options = {"length": length} if through == "length" else options
        return sf.random_field(V, sf.Matern(1.0, **options)).at(POINTS).cov

    V = lagrange(square(6))
    length = 0.4 + 0.5 * ufl.SpatialCoordinate(V.mesh)[0]
    assert_close(covariance(at_quadrature_points(length, V.mesh)), covariance(length))


def test_a_length_is_judged_where_it_is_integrated():
    V = lagrange(mesh.create_unit_interval(COMM, 200))
    r, x = ufl.SpatialCoordinate(V.mesh)[0], np.array([0.5, 0.55, 0.6])
    # The length is infinite at r = 0. Distances are those in r²/0.1, and for ν = 1/2 the
    # correlation is exponential.
    field = sf.random_field(V, sf.Matern(1.0, 0.05 / r, 0.5, boundary="neumann"))
    warped = x**2 / 0.1
    exact = np.exp(-np.abs(warped - warped[:, None])) + np.exp(-warped - warped[:, None])
    assert_close(field.at(x).cov, exact, 1e-3)
    assert field.sample(500, seed=0).at(x).std() == pytest.approx(1.0, abs=0.1)
    with pytest.raises(sf.InputError, match="on the boundary too"):
        sf.random_field(V, sf.Matern(1.0, 0.05 / r, 0.5))
    with pytest.raises(sf.InputError, match="positive and finite all over"):
        sf.random_field(V, sf.Matern(1.0, 0.3 * ufl.cos(800 * np.pi * r)))  # 0.3 at each node
