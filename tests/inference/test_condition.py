import gc

from mpi4py import MPI

import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf
from statfem_dolfinx.inference.gaussian import choice

from support import (
    COMM,
    Grid,
    assert_close,
    dense_posterior,
    everywhere,
    lagrange,
    matern,
    poisson,
    poisson_prior,
    square,
)

ROUTES = pytest.mark.parametrize("method", ["sensor", "sparse"])


@ROUTES
def test_convergence_at_second_order_to_the_greens_function_answer(method):
    x, y, targets = (
        np.array([0.25, 0.5, 0.875]),
        np.array([0.12, 0.1, 0.03]),
        np.array([0.125, 0.625]),
    )
    # With ν = 1/2 the Robin condition is exact, so the source's covariance is exp(−r/ℓ).
    s = (np.arange(4096) + 0.5) / 4096
    both = np.r_[x, targets][:, None]
    green = np.minimum(both, s) * (1 - np.maximum(both, s)) / len(s)
    prior_covariance = green @ matern(s - s[:, None], 0.3, 0.5) @ green.T
    mean, covariance, evidence = dense_posterior(
        green.sum(axis=1), prior_covariance, np.eye(5)[:3], y, 1e-4 * np.eye(3)
    )
    errors = []
    for cells in (16, 32, 64):
        prior = poisson_prior(
            lagrange(mesh.create_unit_interval(COMM, cells)), sf.Matern(1, 0.3, 0.5)
        )
        posterior = sf.condition(prior, sf.Observations(x, y, 0.01), method=method)
        found = posterior.solution.at(targets)
        misses = (
            found.mean - mean[3:],
            found.cov - covariance[3:, 3:],
            posterior.log_evidence - evidence,
        )
        errors.append([np.abs(miss).max() for miss in misses])
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.1)


@pytest.mark.long
def test_the_routes_agree_on_90000_nodes():
    prior, rng = poisson_prior(lagrange(square(299)), sf.Matern(1.0, 0.3)), np.random.default_rng(0)
    points = rng.random((60, 2))
    data = sf.Observations(
        points, prior.sample(seed=0).at(points)[0] + rng.normal(0, 1e-3, 60), 1e-3
    )
    sensor, sparse = (sf.condition(prior, data, method=method) for method in ("sensor", "sparse"))
    assert_close(everywhere(sparse.solution.mean)[0], everywhere(sensor.solution.mean)[0], 1e-8)
    assert sparse.log_evidence == pytest.approx(sensor.log_evidence, abs=1e-5)
    many = rng.random((300, 2))
    np.testing.assert_allclose(
        sparse.solution.at(many).std[:20], sensor.solution.at(many[:20]).std, rtol=5e-8
    )


@ROUTES
@pytest.mark.parametrize("noise", [1e-10, 0.0])
@pytest.mark.parametrize("sensors", [1, 12])
@pytest.mark.parallel
def test_negligible_noise_interpolates(method, noise, sensors):
    grid, rng = Grid(15), np.random.default_rng(0)
    prior = sf.random_field(lagrange(square(15)), sf.Matern(1.0, 0.3, boundary="neumann"))
    points, values = (
        np.vstack([grid.points[[40]], rng.random((sensors - 1, 2))]),
        rng.normal(size=sensors),
    )
    posterior = sf.condition(prior, sf.Observations(points, values, noise), method=method)
    mean, covariance, evidence = dense_posterior(
        np.zeros(256), grid.matern(1, 0.3, 1), grid.evaluation(points), values, 0.0
    )
    prediction = posterior.response.at(grid.points)
    assert_close(prediction.mean, mean)
    assert_close(prediction.std**2, covariance.diagonal())
    assert posterior.log_evidence == pytest.approx(evidence, rel=1e-10)
    at_sensors = posterior.response.at(points)
    assert (at_sensors.std >= 0).all() and at_sensors.std.max() < 1e-6


@pytest.mark.parametrize("trend", [None, "constant"])
@pytest.mark.parametrize("gap", [1e-10, 0.1])
def test_two_precise_sensors_at_one_place_are_one_sensor_read_twice(trend, gap):
    prior = poisson_prior(lagrange(square(8)))
    points, values = (
        np.array([[0.3, 0.4], [0.7, 0.6], [0.3, 0.4]]),
        np.array([0.05, 0.08, 0.05 + gap]),
    )
    twins = sf.condition(prior, sf.Observations(points, values, 1e-10), trend=trend)
    table = [values[:2], [values[2], np.nan]]
    twice = sf.condition(
        prior, sf.Observations(points[:2], table, 1e-10, repeated=True), trend=trend
    )
    found, expected = (x.response.at([[0.5, 0.5], [0.2, 0.9]]) for x in (twins, twice))
    assert_close(found.mean, expected.mean)
    assert_close(found.cov, expected.cov)
    assert twins.log_evidence == pytest.approx(twice.log_evidence, rel=1e-7)


@ROUTES
def test_more_precise_sensors_than_the_prior_has_freedom(method):
    p, x = poisson(lagrange(mesh.create_unit_interval(COMM, 4), 2)), np.linspace(0, 1, 9)
    prior = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.k: sf.Normal(0.1)})
    shape, errors = x * (1 - x) / 2, np.random.default_rng(0).normal(size=9)
    posterior = sf.condition(
        prior, sf.Observations(x, 0.95 * shape + 1e-10 * errors, 1e-10), method=method
    )
    assert float(posterior.input(p.k).mean) == pytest.approx(1.05, abs=1e-8)
    misfit = errors @ errors - (errors @ shape) ** 2 / (shape @ shape) + 0.5**2
    logdet = 16 * np.log(1e-10) + np.log(0.01 * shape @ shape)
    assert posterior.log_evidence == pytest.approx(
        -0.5 * (misfit + logdet + 9 * np.log(2 * np.pi)), abs=1e-3
    )


@pytest.mark.parametrize(("method", "noise"), [("sensor", 1e-10), ("sparse", 1e-7)])
def test_far_more_precise_sensors_than_nodes_give_least_squares(method, noise):
    grid, rng = Grid(15), np.random.default_rng(0)
    prior, points = poisson_prior(lagrange(square(15))), rng.random((1200, 2))
    H = grid.evaluation(points)[:, grid.free]
    values = prior.sample(seed=0).at(points)[0] + rng.normal(0, noise, 1200)
    posterior = sf.condition(prior, sf.Observations(points, values, noise), method=method)
    prediction = posterior.solution.at(grid.points)
    # The sensor route subtracts from the prior's variance, and resolves 1e-7 of its root.
    resolution = {"sensor": 2e-7 * prior.at(points).std.max(), "sparse": 1e-2 * noise}[method]
    exact = np.linalg.lstsq(H, values)[0], noise * np.sqrt(np.linalg.inv(H.T @ H).diagonal())
    found = prediction.mean[grid.free], prediction.std[grid.free]
    np.testing.assert_allclose(found, exact, rtol=0, atol=resolution)


@pytest.mark.parallel
def test_auto_falls_back_where_the_sparse_route_cannot_cope(monkeypatch):
    monkeypatch.setattr(choice, "_QUICK", -1.0)
    prior, points = sf.random_field(lagrange(square(6)), sf.Matern(1, 0.4)), [[0.3, 0.4]] * 2
    noisy, precise = (sf.condition(prior, sf.Observations(points, [1, 2], x)) for x in (0.1, 1e-10))
    assert (noisy.method, precise.method) == ("sparse", "sensor")
    assert_close(precise.response.at(points).mean, [1.5, 1.5])


@ROUTES
@pytest.mark.parallel
def test_exact_readings_that_must_agree_are_refused(method):
    prior = poisson_prior(lagrange(square(6)))
    for points in ([[0.3, 0.4], [0.3, 0.4]], [[0.3, 0.4], [0.0, 0.5]]):
        with pytest.raises(sf.InputError, match="noise"):
            sf.condition(prior, sf.Observations(points, [1.0, 2.0], 0.0), method=method)


@ROUTES
def test_two_batches_give_the_same_answer_as_one(method):
    p, rng = poisson(lagrange(square(15))), np.random.default_rng(0)
    prior = sf.pde_prior(
        p.a, p.L, bcs=p.bcs, uncertain={p.f: sf.Matern(1, 0.4), p.k: sf.Normal(0.1)}
    )
    points, values = rng.random((10, 2)), rng.normal(0.05, 0.02, 10)
    options = {"discrepancy": sf.Matern(0.02, 0.3), "trend": "linear", "rho": 1.2, "method": method}
    whole = sf.condition(prior, sf.Observations(points, values, 0.01), **options)
    first = sf.condition(prior, sf.Observations(points[:6], values[:6], 0.01), **options)
    second = sf.condition(first.response, sf.Observations(points[6:], values[6:], 0.01))
    assert first.log_evidence + second.log_evidence == pytest.approx(whole.log_evidence, rel=1e-10)
    for found, expected in (
        (second.response, whole.response),
        (second.input(p.f), whole.input(p.f)),
    ):
        assert_close(everywhere(found.mean)[0], everywhere(expected.mean)[0])
        assert_close(everywhere(found.std())[0], everywhere(expected.std())[0])


def test_a_fitted_posterior_is_a_prior_with_nothing_left_free():
    prior, rng = (
        poisson_prior(lagrange(square(6)), sf.Matern(sf.Free(), 0.4)),
        np.random.default_rng(0),
    )
    data = sf.Observations(rng.random((5, 2)), rng.normal(0.05, 0.02, (4, 5)), 0.01, repeated=True)
    response = sf.fit(
        prior, data, discrepancy=sf.Matern(sf.Free(), sf.Free()), discrepancy_varies=True
    ).response
    before = response.at([[0.5, 0.5]])
    after = sf.condition(response, sf.Observations([[0.5, 0.5]], before.mean, before.std))
    assert_close(after.response.at([[0.5, 0.5]]).std, before.std / np.sqrt(2))


@pytest.mark.parallel
def test_results_can_be_shown_by_one_rank_alone():
    p = poisson(lagrange(square(4)))
    prior = sf.pde_prior(
        p.a, p.L, bcs=p.bcs, uncertain={p.f: sf.Matern(1, 0.5), p.k: sf.Normal(0.1)}
    )
    posterior = sf.condition(prior, sf.Observations([[0, 0.5]], [0.0], 0.1), method="sparse")
    k = posterior.input(p.k).mean
    if COMM.rank == 0:
        assert f"log evidence {-np.log(0.1 * np.sqrt(2 * np.pi)):.3f}" in str(posterior)
        assert float(k) == 1.0


def test_a_trend_may_be_any_list_of_functions():
    V, rng = lagrange(square(5)), np.random.default_rng(0)
    prior, one = sf.random_field(V, sf.Matern(1, 0.5)), fem.Function(V)
    one.x.array[:] = 1.0
    data = sf.Observations(rng.random((6, 2)), rng.normal(size=6), 0.1)
    listed = sf.condition(
        prior, data, trend=[one, lambda x: x[0], ufl.SpatialCoordinate(V.mesh)[1]]
    )
    named = sf.condition(prior, data, trend="linear")
    assert listed.log_evidence == pytest.approx(named.log_evidence, rel=1e-12)
    assert_close(everywhere(listed.response.mean)[0], everywhere(named.response.mean)[0])


def test_auto_follows_cost_and_memory(monkeypatch):
    prior, rng = sf.random_field(lagrange(square(30)), sf.Matern(1, 0.3)), np.random.default_rng(0)
    few, many = (sf.Observations(rng.random((n, 2)), rng.normal(size=n), 0.1) for n in (20, 5000))
    assert [sf.condition(prior, data).method for data in (few, many)] == ["sensor", "sparse"]
    monkeypatch.setattr(choice, "memory_per_rank", lambda comm: 1e8)
    with pytest.raises(sf.InputError, match=r"would need about 1\.\d+ GB.*method='sparse'"):
        sf.condition(prior, many, method="sensor")


@pytest.mark.long
def test_3000_calls_exhaust_neither_communicators_nor_memory():
    prior = poisson_prior(lagrange(square(4)))
    data = sf.Observations([[0.3, 0.4], [0.6, 0.5]], [0.05, 0.06], 0.01)
    # A call takes longer in parallel, so most of MPICH's 2,048 communicators are taken beforehand.
    calls, memory = 3000 if COMM.size == 1 else 700, []
    taken = [MPI.COMM_SELF.Dup() for _ in range(1400 * (COMM.size > 1))]
    gc.disable()  # nothing may wait for the collector, which ranks run at different times
    try:
        for call in range(calls):
            discrepancy = sf.Matern(0.01, 0.5 + call / 3000)
            posterior = sf.condition(
                prior, data, discrepancy=discrepancy, method=("sensor", "sparse")[call % 3 == 0]
            )
            assert np.isfinite(posterior.response.mean.x.array).all()
            if call in (calls // 6, calls - 1):
                memory.append(psutil.Process().memory_info().rss)
    finally:
        gc.enable()
        for comm in taken:
            comm.Free()
    assert memory[1] - memory[0] < 1e4 * calls


def test_a_mean_and_a_trend_that_jump_stay_sharp_on_a_discontinuous_space():
    Q = fem.functionspace(mesh.create_unit_interval(COMM, 8), ("DG", 1))
    step = ufl.conditional(ufl.real(ufl.SpatialCoordinate(Q.mesh)[0]) < 0.5, 3.0, 1.0)
    prior = sf.random_field(Q, sf.SquaredExponential(0.0, 0.3), mean=step)
    posterior = sf.condition(prior, sf.Observations([0.2], [6.0], 0.01), trend=[step])
    assert_close(posterior.response.at([0.46, 0.51]).mean, [6.0, 2.0])
