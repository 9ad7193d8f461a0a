import warnings

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import mesh

import statfem_dolfinx as sf
from statfem_dolfinx.inference.gaussian.sensor import system
from statfem_dolfinx.linalg.solver import Solver

from support import (
    COMM,
    Grid,
    assert_close,
    dense_posterior,
    lagrange,
    poisson,
    poisson_prior,
    square,
)

ROUTES = pytest.mark.parametrize("method", ["sensor", "sparse"])
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (30, 2))


@pytest.fixture(scope="module")
def prior():
    return poisson_prior(lagrange(square(10)))


def readings(prior, seed, noise=1e-3):
    return prior.sample(seed=seed).at(POINTS)[0] + np.random.default_rng(seed).normal(
        0, noise, len(POINTS)
    )


@ROUTES
def test_leave_one_out_is_conditioning_on_the_others(prior, method):
    values, options = (
        readings(prior, 0),
        {"trend": "constant", "discrepancy": sf.Matern(1e-3, 0.3), "method": method},
    )
    values[3] = np.nan
    found = sf.condition(prior, sf.Observations(POINTS, values, 1e-3), **options).leave_one_out()
    assert np.isnan(found.z[3]) and len(found.suspects) == 0 and found.coverage > 0.85
    for sensor in (0, 17):
        others = sf.Observations(POINTS, np.where(np.arange(30) == sensor, np.nan, values), 1e-3)
        prediction = sf.condition(prior, others, **options).response.at(POINTS[[sensor]])
        assert_close(found.residuals[sensor], values[sensor] - prediction.mean[0])
        assert_close(found.std[sensor], np.hypot(prediction.std[0], 1e-3))


@ROUTES
@pytest.mark.parallel
def test_faulty_sensors_are_named_and_their_neighbours_cleared(prior, method):
    values = readings(prior, 1) + 0.05 * (np.arange(30) == 4) - 0.02 * (np.arange(30) == 21)
    with pytest.warns(sf.ConflictWarning, match="leave_one_out"):
        posterior = sf.condition(prior, sf.Observations(POINTS, values, 1e-3), method=method)
    check = posterior.leave_one_out()
    assert list(check.suspects) == [4, 21] and (np.abs(check.z) > 4).sum() > 2
    assert "CONFLICT" in str(posterior) and "sensor 4, 21" in str(check)


@ROUTES
@pytest.mark.long
def test_95_percent_intervals_cover_95_percent_of_draws_from_the_model(method):
    p, rng, count = poisson(lagrange(square(6))), np.random.default_rng(0), 400
    prior = sf.pde_prior(
        p.a,
        p.L,
        bcs=p.bcs,
        uncertain={p.f: sf.Matern(1, 0.4, boundary="neumann"), p.k: sf.Normal(0.1)},
    )
    # The truths come from NumPy alone, and the last sensor is never read.
    grid, points = Grid(6), POINTS[:9]
    G, H = grid.inverse(grid.stiffness) @ grid.mass, grid.evaluation(points)
    loads = rng.multivariate_normal(np.ones(49), grid.matern(1, 0.4, 1) + 0.1**2, count)
    errors = rng.multivariate_normal(np.zeros(49), grid.matern(0.01, 0.3, 1), count)
    truths = (1.2 * loads @ G.T + errors + 5.0) @ H.T
    values = truths[:, :8] + rng.normal(0, 0.005, (count, 8))
    options = {
        "rho": 1.2,
        "trend": "constant",
        "discrepancy": sf.Matern(0.01, 0.3, boundary="neumann"),
        "method": method,
    }
    posterior = sf.condition(prior, sf.Observations(points[:8], values[0], 0.005), **options)
    inside, chances = [], []
    with warnings.catch_warnings(action="error", category=sf.ConflictWarning):
        for index in range(count if COMM.size < 3 else 100):
            posterior = posterior.update(values[index])
            prediction = posterior.response.at(points[7:])
            inside.append(np.abs(prediction.mean - truths[index, 7:]) <= 1.96 * prediction.std)
            chances.append(posterior.p_value)
    assert (np.abs(np.mean(inside, axis=0) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / len(inside))).all()
    assert scipy.stats.kstest(chances, "uniform").pvalue > 0.01


@ROUTES
@pytest.mark.parametrize("varies", [False, True])
def test_an_update_is_conditioning_afresh(prior, method, varies):
    options = {
        "discrepancy": sf.Matern(2e-3, 0.3),
        "trend": "linear",
        "method": method,
        "discrepancy_varies": varies,
    }
    old, new = readings(prior, 0), readings(prior, 1)
    holed = np.where(np.arange(30) == 2, np.nan, new)
    first = sf.condition(prior, sf.Observations(POINTS, old, 1e-3), **options)
    for updated, table in (
        (first.update(new), [new]),
        (first.update(new, keep=True), [old, new]),
        (first.update(holed), [holed]),
    ):
        fresh = sf.condition(prior, sf.Observations(POINTS, table, 1e-3, repeated=True), **options)
        assert updated.log_evidence == pytest.approx(fresh.log_evidence, rel=1e-10)
        expected, read = fresh.response.at(POINTS), np.where(np.isnan(table).all(axis=0), np.nan, 1)
        assert_close(updated.response.at(POINTS).mean, expected.mean)
        assert_close(updated.at_sensors(), (read * expected.mean, read * expected.std))
    assert_close(first.observations.values, old)


@ROUTES
def test_an_update_factorises_nothing(prior, method, monkeypatch):
    new, data = readings(prior, 1), sf.Observations(POINTS, readings(prior, 0), sf.Free())
    first = sf.fit(prior, data, method=method)
    before = first.at_sensors()
    monkeypatch.setattr(Solver, "set_up", None)
    monkeypatch.setattr(system, "SensorCovariance", None)
    if method == "sensor":
        monkeypatch.setattr(Solver, "solve", None)
    after = first.update(new).at_sensors()
    assert_close(after.std, before.std)
    assert np.abs(after.mean - new).max() < 4e-3 < np.abs(before.mean - new).max()


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parallel
def test_each_placed_sensor_is_the_best_of_the_candidates(width, monkeypatch):
    grid, sigmas = Grid(6), [1.0, 0.3][:width]
    field = sf.random_field(
        lagrange(square(6), 1, (width,)), sf.Matern(sigmas, 0.5, boundary="neumann")
    )
    targets = POINTS[20:] / 2
    field.at(targets)
    monkeypatch.setattr(Solver, "set_up", None)
    design = sf.place_sensors(field, POINTS[:20], 3, noise=0.3, targets=targets)
    C, P = (
        np.kron(grid.matern(1, 0.5, 1), np.diag(sigmas) ** 2),
        np.kron(grid.evaluation(targets), np.eye(width)),
    )

    def left(chosen):
        H = np.kron(grid.evaluation(POINTS[chosen]), np.eye(width))
        covariance = dense_posterior(
            np.zeros(len(C)), C, H, np.zeros(len(H)), 0.09 * np.eye(len(H))
        )[1]
        return (P @ covariance @ P.T).diagonal().mean()

    for step in range(3):
        chosen = list(design.indices[:step])
        options = {i: left([*chosen, i]) for i in range(20) if i not in chosen}
        assert design.indices[step] == min(options, key=options.get)
        assert design.variance[step + 1] == pytest.approx(min(options.values()), rel=1e-9)


def test_models_are_ranked_and_only_on_equal_terms(prior):
    data, V = sf.Observations(POINTS, readings(prior, 0), 1e-3), prior.function_space
    models = {
        sigma: sf.condition(poisson_prior(V, sf.Matern(sigma, 0.4)), data)
        for sigma in (0.1, 1.0, 10.0)
    }
    ranking = sf.compare(models)
    unit = prior.at(POINTS)
    logs = {
        x: scipy.stats.multivariate_normal.logpdf(
            data.values, unit.mean, x**2 * unit.cov + 1e-6 * np.eye(30)
        )
        for x in models
    }
    assert ranking.best == 1.0 and list(ranking.probability) == sorted(logs, key=logs.get)[::-1]
    total = np.logaddexp.reduce(list(logs.values()))
    assert ranking.probability == pytest.approx(
        {x: np.exp(logs[x] - total) for x in logs}, rel=1e-6, abs=0
    )
    with pytest.raises(sf.InputError, match="equal readings"):
        sf.compare({"a": models[1.0], "b": models[1.0].update(2 * data.values)})
    with pytest.raises(sf.InputError, match="same trend"):
        sf.compare({"a": models[1.0], "b": sf.condition(prior, data, trend="constant")})


@pytest.mark.long
def test_mcmc_against_quadrature():
    """One number has a prior, and the other is uniform in its logarithm."""
    V, x = lagrange(mesh.create_unit_interval(COMM, 8)), np.arange(9) / 8
    y, C = (
        np.sin(5 * x[:6]) + np.array([0.3, -0.2, 0.1, -0.3, 0.2, 0.0]),
        np.exp(-((x - x[:, None]) ** 2) / 0.18),
    )
    belief = scipy.stats.gamma(3, scale=0.4)
    prior = sf.random_field(V, sf.SquaredExponential(sf.Free(prior=belief), 0.3))
    chains = sf.mcmc(
        prior, sf.Observations(x[:6], y, sf.Free(bounds=(0.05, 2.0))), draws=1000, seed=1
    )
    assert chains.converged and chains.to_arviz().posterior["noise"].shape == (4, 1000)

    nodes = np.array(
        [(s, e) for s in np.linspace(0.02, 6, 90) for e in np.geomspace(0.05, 2, 81)[1::2]]
    )
    fits = [dense_posterior(0 * x, s**2 * C, np.eye(9)[:6], y, e**2 * np.eye(6)) for s, e in nodes]
    weights = np.exp([fit[2] for fit in fits]) * belief.pdf(nodes[:, 0])
    weights /= weights.sum()
    for name, grid in zip(("prior.sigma", "noise"), nodes.T, strict=True):
        mean = weights @ grid
        error = np.sqrt(weights @ (grid - mean) ** 2 / chains.ess[name])
        assert abs(chains.draws[name].mean() - mean) < 3.5 * error
    means, stds = np.array([(fit[0][8], np.sqrt(fit[1][8, 8])) for fit in fits]).T
    mixture = chains.at([1.0], draws=300)
    assert mixture.mean[0] == pytest.approx(weights @ means, abs=0.05)
    assert mixture.std[0] ** 2 == pytest.approx(
        weights @ (means**2 + stds**2) - (weights @ means) ** 2, rel=0.15
    )
    assert weights @ scipy.stats.norm.cdf(mixture.quantile(0.9)[0], means, stds) == pytest.approx(
        0.9, abs=0.015
    )


def test_short_chains_are_reproducible_and_warned_of(prior):
    data = sf.Observations(POINTS, readings(prior, 0), sf.Free())
    with pytest.warns(sf.AccuracyWarning, match="have not converged"):
        first, second = (sf.mcmc(prior, data, draws=20, chains=2).draws["noise"] for _ in range(2))
    assert_close(first, second)
    assert first.std() > 0


@ROUTES
@pytest.mark.parallel
def test_a_sensors_other_component_does_not_vouch_for_it(method):
    V = lagrange(square(10))
    twice = sf.random_field(V, sf.Matern(1.0, 0.2)).derive(
        lambda u: ufl.as_vector([u, u]), lagrange(V.mesh, shape=(2,))
    )
    values = np.zeros((30, 2))
    values[7] = 6.0
    check = sf.condition(
        twice, sf.Observations(POINTS, values, 0.05), method=method
    ).leave_one_out()
    H = Grid(10).evaluation(POINTS)
    covariance = sf.random_field(V, sf.Matern(1.0, 0.2)).at(Grid(10).points).cov
    others = np.delete(H, 7, axis=0)
    left = dense_posterior(
        np.zeros(121), covariance, others, np.zeros(29), 0.05**2 / 2 * np.eye(29)
    )[1]
    assert_close(check.z[7], np.full(2, 6 / np.sqrt(H[7] @ left @ H[7] + 0.05**2)), 1e-7)
    assert list(check.suspects) == [7]


@ROUTES
def test_a_reading_that_alone_fixes_the_trend_is_not_predicted(method):
    prior = sf.random_field(lagrange(square(4), shape=(2,)), sf.Matern(1e-5, 0.5))
    values = [[1.0, 5.0], [2.0, np.nan], [4.0, np.nan]]
    data = sf.Observations(POINTS[:3], values, 1.0)
    check = sf.condition(prior, data, trend="constant", method=method).leave_one_out()
    assert_close(check.residuals, [[-2.0, np.nan], [-0.5, np.nan], [2.5, np.nan]], 1e-7)
    assert_close(check.std[:, 0], np.full(3, np.sqrt(1.5)), 1e-7)


@ROUTES
@pytest.mark.parametrize("varies", [False, True])
def test_repeats_that_scatter_beyond_their_noise_conflict(prior, method, varies):
    values = readings(prior, 0) + np.outer([1, -1], np.cos(np.arange(30)))
    options = {"discrepancy": sf.Matern(1e-3, 0.3), "discrepancy_varies": varies, "method": method}
    with pytest.warns(sf.ConflictWarning, match="repeated readings scatter"):
        posterior = sf.condition(
            prior, sf.Observations(POINTS, values, 1e-3, repeated=True), **options
        )
    assert posterior.scatter_p_value < 1e-100 and posterior.p_value > 1e-3
    assert "repeats CONFLICT" in str(posterior)


def test_the_sensors_own_means_are_weighted_by_their_noise(prior):
    data = sf.Observations(POINTS[:2], [[1.0, 2.0], [6.0, np.nan]], [[1.0], [2.0]], repeated=True)
    mean, std = seen = sf.condition(prior, data).at_sensors()
    assert mean is seen.mean and std is seen.std
    assert_close([seen.measured, seen.noise], [[2.0, 2.0], [np.sqrt(0.8), 1.0]])


def test_one_trend_in_any_units_or_basis_is_one_model(prior):
    data = sf.Observations(POINTS, readings(prior, 0), 1e-3)
    trends = {
        "named": "linear",
        "in mm": [1.0, lambda x: 1e3 * x[0], lambda x: 1e3 * x[1]],
        "mixed": [lambda x: 1 + x[0], lambda x: x[0] - x[1], lambda x: 1e-4 * x[1]],
    }
    models = {name: sf.condition(prior, data, trend=trend) for name, trend in trends.items()}
    assert_close(list(sf.compare(models).probability.values()), np.full(3, 1 / 3), 1e-8)
    wavy = sf.condition(prior, data, trend=[1.0, lambda x: x[0], lambda x: np.sin(9 * x[1])])
    with pytest.warns(sf.AccuracyWarning, match="different trends"):
        sf.compare({"named": models["named"], "wavy": wavy})
