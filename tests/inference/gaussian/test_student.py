"""`StudentT` noise, against integrals over the weights that use nothing of the library."""

from functools import cache

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import statfem_dolfinx as sf
from statfem_dolfinx.observations.robust import robust_readings

from support import Grid, assert_close, lagrange, square

GRID, SENSORS = Grid(5), 24
POINTS = np.random.default_rng(0).random((SENSORS, 2))
H = GRID.evaluation(POINTS)
METHODS = pytest.mark.parametrize("method", ["sensor", "sparse"])


def matern(sigma, length=1.5):
    return sf.Matern(sigma, length, nu=1, boundary="neumann")


@cache
def space():
    return lagrange(square(5))


def prior(sigma=1.0):
    return sf.random_field(space(), matern(sigma))


def readings(count=1):
    """Synthetic readings with noise 0.1, of which sensor 7 and sensor 3 are far off once."""
    values = np.sin(2 * POINTS[:, 0]) + np.random.default_rng(1).normal(0, 0.1, (count, SENSORS))
    values[0, 7] += 6.0
    values[-1, 3] -= 3.0
    return values


def bound(y, K, scale, dof=4.0):
    """The variational bound and its weights, by the textbook's fixed-point iteration."""
    a, b = (dof + 1) / 2, np.full(len(y), (dof + 1) / 2)
    for _ in range(300):
        gain = K @ np.linalg.inv(K + np.diag(scale**2 * b / a))
        b = (dof + ((y - gain @ y) ** 2 + np.diag(K - gain @ K)) / scale**2) / 2
    log = scipy.stats.multivariate_normal(cov=K + np.diag(scale**2 * b / a)).logpdf(y)
    mean_log = scipy.special.digamma(a) - np.log(b)
    of_prior = dof / 2 * (np.log(dof / 2) + mean_log - a / b) - scipy.special.gammaln(dof / 2)
    entropy = scipy.stats.gamma(a, scale=1 / b).entropy()
    return log + (0.5 * (mean_log - np.log(a / b)) + of_prior - mean_log + entropy).sum(), a / b


@given(st.floats(-3, 4), st.floats(-3, 3), st.sampled_from([1.0, 2.5, 4.0, 30.0]))
def test_one_reading_has_the_exact_mean_and_evidence(log_miss, log_std, dof):
    y, std = np.exp(log_miss), np.exp(log_std)
    s = np.unique(np.r_[std * np.linspace(-12, 12, 4001), y + np.linspace(-30, 30, 4001)])
    density = scipy.stats.norm.pdf(s, 0, std) * scipy.stats.t.pdf(y - s, dof)
    evidence = np.trapezoid(density, s)
    _, found = robust_readings(*map(np.array, ([y], [[std**2]], [1.0], [dof])))
    mean = (y + found.shift[0]) * std**2 / (std**2 + found.std[0] ** 2)
    assert found.log_evidence == pytest.approx(np.log(evidence), abs=1e-3)
    assert mean == pytest.approx(np.trapezoid(s * density, s) / evidence, abs=1e-3 * std)


@METHODS
def test_the_posterior_matches_quadrature_over_all_weights(method):
    points = np.array([[0.3, 0.3], [0.4, 0.35], [0.35, 0.45]])
    y, G = np.array([0.1, 0.5, -0.2]), GRID.evaluation(points)
    K, logs = G @ GRID.matern(0.5, 1.5, 1) @ G.T, np.linspace(-9, 3, 25)
    weights = np.exp(np.stack(np.meshgrid(logs, logs, logs), axis=-1).reshape(-1, 3))
    S = K + 0.3**2 * np.eye(3) / weights[:, None]
    gain = K @ np.linalg.inv(S)
    mass = np.exp(-0.5 * np.linalg.inv(S) @ y @ y) / np.sqrt(np.linalg.det(2 * np.pi * S))
    mass *= (scipy.stats.gamma.pdf(weights, 2, scale=0.5) * weights * 0.5).prod(axis=1)
    mean = mass @ (gain @ y) / mass.sum()
    square = mass @ ((K - gain @ K).diagonal(0, 1, 2) + (gain @ y) ** 2) / mass.sum()

    posterior = sf.condition(
        prior(0.5), sf.Observations(points, y, sf.StudentT(0.3)), method=method
    )
    there = posterior.response.at(points)
    assert posterior.log_evidence == pytest.approx(np.log(mass.sum()), abs=0.03)
    np.testing.assert_allclose(there.mean, mean, atol=0.05 * there.std.min())
    np.testing.assert_allclose(there.std, np.sqrt(square - mean**2), rtol=0.03)


@METHODS
@pytest.mark.parametrize("case", ["once", "repeats", "bias", "varies"])
def test_weights_are_those_of_variational_bayes_and_name_the_outliers(method, case):
    values = readings(1 if case == "once" else 3)
    values[0, 11] = np.nan
    count, options = len(values), {}
    K = np.tile(
        H @ GRID.matern(1.0, 1.5, 1) @ H.T + (case == "bias") * 0.01 * np.eye(SENSORS),
        (count, count),
    )
    if case == "varies":
        options = {"discrepancy": matern(0.1), "discrepancy_varies": True}
        K += np.kron(np.eye(count), H @ GRID.matern(0.1, 1.5, 1) @ H.T)
    data = sf.Observations(
        POINTS, values, sf.StudentT(0.1), repeated=True, bias=0.1 if case == "bias" else None
    )
    posterior = sf.condition(prior(), data, method=method, **options)

    read = ~np.isnan(values.ravel())
    y, K = values.ravel()[read], K[np.ix_(read, read)]
    log, weights = bound(y, K, 0.1)
    assert np.isnan(posterior.weights[0, 11])
    np.testing.assert_allclose(posterior.weights.ravel()[read], weights, rtol=1e-4)
    assert posterior.conditioning.log_evidence == pytest.approx(log, abs=1e-7)
    assert log < posterior.log_evidence < log + 0.2 * len(y)
    assert posterior.outliers.tolist() == [7, 3]
    assert "OUTLIERS, given little weight: sensor 7, 3" in repr(posterior)
    assert min(posterior.p_value, posterior.scatter_p_value) > 0.05
    assert np.abs(posterior.at_sensors().mean - np.sin(2 * POINTS[:, 0]))[[3, 7]].max() < 0.2
    if case == "once":
        left_out = posterior.leave_one_out()
        assert left_out.suspects.tolist() == [7, 3]
        assert left_out.residuals[7] == pytest.approx(6.0, abs=0.3)


@METHODS
def test_many_degrees_of_freedom_give_gaussian_noise(method):
    values = np.sin(2 * POINTS[:, 0])
    robust, plain = (
        sf.condition(prior(), sf.Observations(POINTS, values, x), trend="linear", method=method)
        for x in (sf.StudentT(0.1, dof=1e9), 0.1)
    )
    assert robust.log_evidence == pytest.approx(plain.log_evidence, abs=1e-6)
    assert_close(robust.at_sensors(), plain.at_sensors(), 1e-7)


@METHODS
@pytest.mark.parametrize("wild", [1e2, 1e8])
def test_a_wild_reading_is_as_good_as_missing_however_precise_the_sensors(method, wild):
    values = H @ np.sin(2 * GRID.points[:, 0])
    spoilt, without = (
        sf.condition(
            prior(),
            sf.Observations(
                POINTS, np.where(np.arange(SENSORS) == 5, x, values), sf.StudentT(1e-2)
            ),
            method=method,
        )
        for x in (wild, np.nan)
    )
    assert spoilt.outliers.tolist() == [5]
    there, expected = (x.response.at(GRID.points) for x in (spoilt, without))
    assert np.abs((there.mean - expected.mean) / expected.std).max() < 0.02
    assert_close(there.std, expected.std, 1e-3)


@pytest.mark.long
def test_an_error_code_does_not_set_the_priors_of_infer():
    def inferred(wild):
        values = np.where(np.arange(SENSORS) == 7, wild, readings()[0])
        data = sf.Observations(POINTS, values, sf.StudentT(sf.Free()))
        return sf.infer(prior(sf.Free()), data, trend="constant", progress=False)

    mild, wild = inferred(-30.0), inferred(-1e9)
    assert mild.outliers.tolist() == wild.outliers.tolist() == [7, 3]
    for name in ("noise", "prior.sigma"):
        assert wild.hyperparameters[name] == pytest.approx(mild.hyperparameters[name], rel=0.05)
    assert wild.intervals["noise"][0] < 0.1 < wild.intervals["noise"][1]


def test_gaussian_and_exact_sets_keep_their_weight_and_an_update_weighs_anew():
    values = readings()[0]
    data = [
        sf.Observations([[0.5, 0.5]], [0.9], 0.0),
        sf.Observations(POINTS, values, sf.StudentT(0.1)),
    ]
    posterior = sf.condition(prior(), data)
    assert posterior.response.at([[0.5, 0.5]]).mean[0] == pytest.approx(0.9)
    assert posterior.weights[0].tolist() == [1.0]
    assert posterior.outliers.tolist() == [8, 4]
    values[7] -= 6.0
    assert posterior.update([[0.9], values]).outliers.tolist() == [4]


@pytest.mark.parametrize("method", ["sensor", pytest.param("sparse", marks=pytest.mark.long)])
def test_fit_finds_the_peak_of_the_bound_in_any_units(method):
    y, K, units = readings()[0], H @ GRID.matern(1.0, 1.5, 1) @ H.T, 1e-7
    best = scipy.optimize.minimize(
        lambda x: -bound(y, np.exp(2 * x[0]) * K, np.exp(x[1]))[0], [-0.5, -2.0], tol=1e-3
    )
    data = sf.Observations(POINTS, units * y, sf.StudentT(sf.Free()))
    found = sf.fit(prior(sf.Free()), data, method=method, progress=False)
    numbers = [found.hyperparameters[name] / units for name in ("prior.sigma", "noise")]
    np.testing.assert_allclose(numbers, np.exp(best.x), rtol=1e-2)
    assert found.converged
    assert found.outliers.tolist() == [7, 3]
