"""Fits and chains that approximate the sensors' covariance, against dense NumPy."""

import numpy as np
import pytest
import scipy.optimize
from dolfinx import mesh

import statfem_dolfinx as sf
from statfem_dolfinx.covariances.spde import subspace
from statfem_dolfinx.inference.gaussian.choice import choose_route
from statfem_dolfinx.inference.gaussian.sensor import shaped, surrogates
from statfem_dolfinx.inference.gaussian.sensor.interpolation import LengthSpline
from statfem_dolfinx.inference.gaussian.sensor.route import SensorRoute
from statfem_dolfinx.inference.model.declaration import declare
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.linalg.factors.factor import Factor

from support import COMM, Grid, lagrange, matern, square

Free = sf.Free
CELLS = 24
GRID = Grid(CELLS)
WAYS = ["subspace", "spline"]


@pytest.fixture
def force(monkeypatch):
    """Choose the way to get blocks, which on these small meshes would be the exact one."""
    return lambda way: monkeypatch.setattr(shaped, "plan", lambda *_: surrogates.Plan(0.0, way))


@pytest.fixture
def solves(monkeypatch):
    """The factor and the number of columns of each solve."""
    solved, solve = [], Factor.solve

    def counting(self, block, **options):
        solved.append((self, block.shape[1]))
        return solve(self, block, **options)

    monkeypatch.setattr(Factor, "solve", counting)
    return solved


def synthetic(count, nu=1.0, noise=0.05, columns=()):
    rng = np.random.default_rng(1)
    points = rng.random((count, 2))
    covariance = matern(np.linalg.norm(points[:, None] - points, axis=2), 0.3, nu)
    values = np.linalg.cholesky(covariance) @ rng.normal(size=(count, *columns))
    return points, values + noise * rng.normal(size=values.shape)


def dense_evidence(points, values, noise):
    squares, modes = GRID.spectrum
    seen = GRID.evaluation(points) @ modes

    def log_evidence(sigma, length, nu):
        kappa = np.sqrt(2 * nu) / length
        spectrum = 4 * np.pi * nu * kappa ** (2 * nu) * (kappa**2 + squares) ** -(nu + 1)
        S = sigma**2 * (seen * spectrum) @ seen.T + noise**2 * np.eye(len(points))
        logdet = np.linalg.slogdet(2 * np.pi * S)[1]
        return -0.5 * (values @ np.linalg.solve(S, values) + logdet)

    return log_evidence


def assert_dense_optimum(points, values, noise, nu, **options):
    covariance = sf.Matern(Free(), Free(), nu, boundary="neumann", **options)
    prior = sf.random_field(lagrange(square(CELLS)), covariance)
    posterior = sf.fit(prior, sf.Observations(points, values, noise), method="sensor")
    evidence, given = dense_evidence(points, values, noise), () if isinstance(nu, Free) else (nu,)
    start = np.log([1.0, 0.3, 1.0][: 3 - len(given)])
    best = scipy.optimize.minimize(lambda x: -evidence(*np.exp(x), *given), start, jac="3-point")
    found = [posterior.hyperparameters[f"prior.{name}"] for name in ("sigma", "length", "nu")]
    assert posterior.converged
    assert evidence(*found) > -best.fun - 2e-4
    np.testing.assert_allclose(found[: len(start)], np.exp(best.x), rtol=1e-2)
    return posterior.log_evidence - evidence(*found)


@pytest.mark.parametrize(
    ("way", "count"), [pytest.param("subspace", 12, marks=pytest.mark.parallel), ("spline", 60)]
)
def test_the_peak_is_the_dense_one_and_the_posterior_is_exact(force, way, count):
    force(way)
    assert abs(assert_dense_optimum(*synthetic(count), 0.05, 1.0)) < 1e-9


@pytest.mark.long
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("nu", [0.6, 2.0])
def test_close_sensors_without_noise_to_speak_of(force, way, nu):
    force(way)
    points, values = synthetic(14, nu, 0.0)
    points, values = np.vstack([points, points[:2] + 1e-3]), np.r_[values, values[:2] + 3e-3]
    assert abs(assert_dense_optimum(points, values, 1e-9, nu, tolerance=1e-9)) < 1e-4


@pytest.mark.long
def test_a_subspace_serves_a_free_smoothness(force):
    force("subspace")
    assert abs(assert_dense_optimum(*synthetic(30, 1.5, 0.01), 0.01, Free())) < 1e-2


@pytest.mark.parametrize("can_enrich", [True, pytest.param(False, marks=pytest.mark.long)])
def test_a_poor_subspace_is_enriched_or_given_up(force, monkeypatch, can_enrich):
    force("subspace")
    monkeypatch.setattr(subspace, "_STEPS", 1)
    monkeypatch.setattr(subspace, "_LENGTH_RATIO", 1e3)
    if not can_enrich:
        monkeypatch.setattr(surrogates.Projected, "refine", lambda *_: None)
    assert abs(assert_dense_optimum(*synthetic(12, 2.0), 0.05, 2.0)) < 1e-9


def model_of(V, covariance, data):
    prior = sf.random_field(V, covariance)
    return DiscreteModel(declare(prior, data, None, 1.0, None, False, "error"))


@pytest.mark.parametrize(
    ("boundary", "degree", "nu", "anisotropy", "width"),
    [
        ("robin", 2, 1.0, None, 1e-6),
        ("dirichlet", 1, 2.0, None, 1e5),
        ("robin", 1, 0.5, [[2.0, 0.3], [0.3, 1.0]], 1.0),
    ],
)
def test_the_subspace_gives_each_length_and_knows_its_error(
    force, boundary, degree, nu, anisotropy, width
):
    force("subspace")
    V = lagrange(mesh.create_rectangle(COMM, [[0, 0], [width, width]], [14, 14]), degree)
    points, values = synthetic(6)
    # One sensor has a twin, and one is on the boundary.
    points = np.vstack([points, points[:1], [[0.0, 0.5]]]) * width
    data = sf.Observations(points, np.r_[values, values[0], 0.0], 0.01)
    covariance = sf.Matern(1.0, length := Free(), nu, boundary=boundary, anisotropy=anisotropy)
    model = model_of(V, covariance, data)
    rough, exact = SensorRoute(model, {length: width}), SensorRoute(model)
    for at in ({length: share * width} for share in (0.13, 0.7, 4.0)):
        error = abs(rough.condition(at).log_evidence - exact.condition(at).log_evidence)
        assert 0 < error <= rough.approximation_error(at).of_value + 1e-9 < 2e-2


@pytest.mark.parallel
def test_components_share_one_subspace_and_one_exact_block(force, solves):
    force("subspace")
    points, values = synthetic(8, columns=(3,))
    prior = sf.random_field(lagrange(square(CELLS), 1, (3,)), sf.Matern(Free(), Free()))
    sf.fit(prior, sf.Observations(points, values, 0.05), method="sensor")
    # Four steps at each of three lengths, and the exact block at the peak.
    lengths = sum(divmod(3, COMM.size))  # the ranks share them out
    assert [columns for _, columns in solves] == [8] * (4 * lengths + 1)
    assert len({factor for factor, _ in solves}) == lengths + 1


def test_a_spline_takes_few_exact_blocks(force, solves):
    force("spline")
    prior = sf.random_field(lagrange(square(CELLS)), sf.Matern(Free(), Free()))
    sf.fit(prior, sf.Observations(*synthetic(60), Free()), method="sensor")
    assert len(solves) <= 8


@pytest.mark.long
@pytest.mark.parametrize("way", WAYS)
def test_a_length_for_each_component_and_a_discrepancy_that_varies(force, way):
    points, values = synthetic(10, columns=(12,))
    values = values.reshape(10, 2, 6).transpose(2, 0, 1)
    values[:, 3, 1] = np.nan
    data = sf.Observations(points, values, 0.05, repeated=True)
    prior = sf.random_field(lagrange(square(CELLS), 1, (2,)), sf.Matern(0.2, 0.5))
    found = []
    for each in (way, "exact"):
        force(each)
        discrepancy = sf.Matern(Free(), [Free(), Free()])
        found.append(
            sf.fit(prior, data, discrepancy=discrepancy, discrepancy_varies=True, method="sensor")
        )
    assert found[0].log_evidence == pytest.approx(found[1].log_evidence, abs=2e-4)
    assert found[0].hyperparameters == pytest.approx(found[1].hyperparameters, rel=5e-3)


@pytest.mark.long
@pytest.mark.parametrize("way", WAYS)
def test_chains_have_the_dense_density_for_few_solves(force, solves, way):
    force(way)
    points, values = synthetic(20)
    covariance = sf.Matern(1.0, Free(), boundary="neumann")
    prior = sf.random_field(lagrange(square(CELLS)), covariance)
    chains = sf.mcmc(prior, sf.Observations(points, values, 0.05), method="sensor", draws=300)
    assert len(solves) < 20
    evidence = dense_evidence(points, values, 0.05)
    dense = [evidence(1.0, length, 1.0) for length in chains.draws["prior.length"].ravel()]
    np.testing.assert_allclose(chains.log_densities.ravel(), dense, atol=0.05)


def test_only_a_search_on_a_large_mesh_is_approximated():
    def is_approximate(V, at=0.4, **options):
        covariance = sf.Matern(1.0, length := Free(), **options)
        model = model_of(V, covariance, sf.Observations(*synthetic(5), 0.05))
        route = choose_route(model, "sensor", {length: 0.3})
        route.condition({length: at})
        return route.is_approximate

    large = lagrange(square(100))
    assert is_approximate(large)
    assert not is_approximate(lagrange(square(CELLS)))
    assert not is_approximate(large, at=0.3)  # as leave_one_out asks
    assert not is_approximate(large, petsc_options={"pc_type": "gamg"})


@pytest.mark.parametrize("seed", range(3))
def test_the_spline_follows_powers_of_the_length_and_keeps_a_null_space(seed):
    rng = np.random.default_rng(seed)
    vectors, powers = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.uniform(-3, 3, 4)
    # The rows have different units, the fifth repeats the first, and the last reads nothing.
    rows = np.vstack([np.diag(10.0 ** rng.uniform(-8, 8, 4)), np.zeros((2, 4))])
    rows[4] = rows[0]

    def matrix(length):
        return rows @ (vectors * length**powers) @ vectors.T @ rows.T

    spline = LengthSpline()
    for length in (1.0, *np.geomspace(0.25, 4.0, 6)):
        spline.add(length, matrix(length))
    found, scale = spline(1.5), np.sqrt(matrix(1.5).diagonal()[:5])
    correlation = found[:5, :5] / np.outer(scale, scale)
    np.testing.assert_allclose(correlation, matrix(1.5)[:5, :5] / np.outer(scale, scale), atol=1e-3)
    assert abs(np.linalg.eigvalsh(correlation)[0]) < 1e-14 and not found[5].any()
