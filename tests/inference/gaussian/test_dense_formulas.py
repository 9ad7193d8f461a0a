"""Both routes against textbook formulas, with every matrix assembled in NumPy."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from hypothesis import example, given, settings
from hypothesis import strategies as st

import statfem_dolfinx as sf
from statfem_dolfinx.inference.gaussian.sensor import blocks as sensor_blocks

from support import Grid, assert_close, dense_posterior, everywhere, lagrange, poisson, square

CELLS = 15
pytestmark = pytest.mark.parametrize("method", ["sensor", "sparse"])


@pytest.fixture(scope="module")
def case():
    """A problem, its prior, and the prior as u = G z of z = (f, k)."""
    grid, p = Grid(CELLS), poisson(lagrange(square(CELLS)))
    a = p.a + 4 * ufl.inner(p.u.dx(0), p.v) * ufl.dx
    uncertain = {p.f: sf.Matern(2.0, 0.3, boundary="neumann"), p.k: sf.Normal(0.2)}
    p.prior = sf.pde_prior(a, p.L, bcs=p.bcs, uncertain=uncertain)
    inverse = grid.inverse(grid.stiffness + 4 * grid.advection)
    p.mean = inverse @ grid.mass.sum(axis=1)
    p.G = np.c_[inverse @ grid.mass, -inverse @ grid.stiffness @ p.mean]
    p.grid, p.covariance = grid, scipy.linalg.block_diag(grid.matern(2.0, 0.3, 1), 0.2**2)
    return p


def check(case, method, readings, varies, trend, missing, rho, seed):
    grid, rng, n = case.grid, np.random.default_rng(seed), len(case.mean)
    points = np.vstack([rng.random((7, 2)), [[0, 0.5], [0.4, 0.6], [0.4, 0.6]]])
    values = rng.normal(0.05, 0.03, (readings, len(points)))
    noise = rng.uniform(0.005, 0.02, values.shape if seed % 2 else len(points))
    values[:, 3:][rng.random(values[:, 3:].shape) < 0.3 * missing] = np.nan
    posterior = sf.condition(
        case.prior,
        sf.Observations(points, values, noise, repeated=True),
        rho=rho,
        trend=trend,
        discrepancy=sf.Matern(0.02, 0.25, 2.0, boundary="neumann"),
        discrepancy_varies=varies,
        method=method,
    )
    assert posterior.method == method

    reading, sensor = np.nonzero(~np.isnan(values))
    H, Cd = grid.evaluation(points)[sensor], grid.matern(0.02, 0.25, 2.0)
    T = np.c_[np.ones(n), grid.points][:, : {None: 0, "constant": 1, "linear": 3}[trend]]
    errors = np.diag(np.broadcast_to(noise, values.shape)[reading, sensor] ** 2)
    errors += varies * H @ Cd @ H.T * (reading == reading[:, None])
    response = np.c_[rho * case.G, np.eye(n)]
    mean, covariance, evidence = dense_posterior(
        np.zeros(2 * n + 1),
        scipy.linalg.block_diag(case.covariance, Cd),
        H @ np.c_[rho * case.G, (not varies) * np.eye(n)],
        values[reading, sensor] - rho * H @ case.mean,
        errors,
        H @ T,
    )
    assert posterior.log_evidence == pytest.approx(evidence, rel=1e-10, abs=1e-9)

    unit, targets = np.eye(len(mean)), rng.random((5, 2))
    for field, offset, matrix in (
        (posterior.response, rho * case.mean, np.c_[response, T]),
        (posterior.solution, case.mean, case.G @ unit[: n + 1]),
        (posterior.input(case.f), 1.0, unit[:n]),
    ):
        expected, P = matrix @ covariance @ matrix.T, grid.evaluation(targets)
        assert_close(field.at(targets).mean, P @ (offset + matrix @ mean))
        assert_close(field.at(targets).cov, P @ expected @ P.T)
        std, nodes = everywhere(field.std())
        order = np.round(nodes[:, :2] * CELLS).astype(int) @ [CELLS + 1, 1]
        assert_close(std**2, expected.diagonal()[order])
    k = posterior.input(case.k)
    assert_close([float(k.mean), float(k.std())], [1 + mean[n], np.sqrt(covariance[n, n])])


@settings(max_examples=6)
@given(
    readings=st.integers(1, 4),
    varies=st.booleans(),
    trend=st.sampled_from([None, "constant", "linear"]),
    missing=st.booleans(),
    rho=st.floats(0.5, 2.0),
    seed=st.integers(0, 99),
)
@example(readings=3, varies=True, trend="linear", missing=False, rho=1.3, seed=0)
@example(readings=4, varies=True, trend="constant", missing=True, rho=-0.7, seed=2)
@example(readings=3, varies=False, trend="linear", missing=True, rho=1.3, seed=1)
def test_mean_covariance_and_evidence(case, method, readings, varies, trend, missing, rho, seed):
    check(case, method, readings, varies, trend, missing, rho, seed)


def test_the_same_when_the_sensors_adjoints_are_not_kept(case, method, monkeypatch):
    monkeypatch.setattr(sensor_blocks, "_MEMORY_SHARE_FOR_ADJOINTS", 0.0)
    check(case, method, 2, False, "constant", True, 1.1, 0)


@pytest.mark.parallel
def test_vectors_with_a_rigid_trend_missing_components_and_rho_for_each(method):
    grid, rng, rho = Grid(6), np.random.default_rng(0), np.array([0.8, 1.4])
    V = lagrange(square(6), 1, (2,))
    prior = sf.random_field(V, sf.Matern([1, 2], 0.5, boundary="neumann"), mean=(1.0, -1.0))
    points, values, noise = rng.random((8, 2)), rng.normal(size=(8, 2)), rng.uniform(0.1, 0.3, 8)
    values[[1, 4, 4], [0, 0, 1]] = np.nan
    posterior = sf.condition(
        prior, sf.Observations(points, values, noise), rho=rho, trend="rigid", method=method
    )

    read, (x, y) = ~np.isnan(values.ravel()), grid.points.T
    H = np.kron(grid.evaluation(points), np.eye(2))
    T = np.array([[x**0, 0 * x, -y], [0 * x, x**0, x]]).transpose(2, 0, 1).reshape(-1, 3)
    mean, covariance, evidence = dense_posterior(
        np.tile(rho * [1, -1], len(x)),
        np.kron(grid.matern(1, 0.5, 1), np.diag((rho * [1, 2]) ** 2)),
        H[read],
        values.ravel()[read],
        np.diag(np.repeat(noise, 2)[read] ** 2),
        H[read] @ T,
    )
    P, prediction = np.c_[H, H @ T], posterior.response.at(points)
    assert_close(prediction.mean, (P @ mean).reshape(8, 2))
    assert_close(prediction.cov, P @ covariance @ P.T)
    assert posterior.log_evidence == pytest.approx(evidence, rel=1e-10)


@pytest.mark.parametrize("nu", [0.4, 1.6, 2.3])
def test_fractional_source_and_discrepancy(method, nu):
    grid, p, rng = Grid(CELLS), poisson(lagrange(square(CELLS))), np.random.default_rng(0)
    source, discrepancy = (
        sf.Matern(s, 0.3, nu, boundary="neumann", tolerance=1e-9) for s in (2, 0.02)
    )
    prior = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.f: source})
    points, values = rng.random((40, 2)), rng.normal(0.05, 0.02, 40)
    posterior = sf.condition(
        prior, sf.Observations(points, values, 0.01), discrepancy=discrepancy, method=method
    )
    G, C = grid.inverse(grid.stiffness) @ grid.mass, grid.matern(1, 0.3, nu)
    mean, covariance, evidence = dense_posterior(
        G.sum(axis=1),
        4 * G @ C @ G.T + 4e-4 * C,
        grid.evaluation(points),
        values,
        1e-4 * np.eye(40),
    )
    prediction = posterior.response.at(grid.points)
    assert_close(prediction.mean, mean, 1e-7)
    assert_close(prediction.std**2, covariance.diagonal(), 1e-7)
    assert posterior.log_evidence == pytest.approx(evidence, abs=1e-6)
    assert "covariances approximated" in str(posterior)
