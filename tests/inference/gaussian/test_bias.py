"""The sensors' bias and the trend's coefficients, against one dense Gaussian of all readings."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import ufl

import statfem_dolfinx as sf

from support import Grid, assert_close, dense_posterior, lagrange, square

GRID, NODES, SENSORS = Grid(5), 36, 9
POINTS = np.random.default_rng(0).random((SENSORS, 2))
H = GRID.evaluation(POINTS)
METHODS = pytest.mark.parametrize("method", ["sensor", "sparse"])


def matern(sigma, length):
    return sf.Matern(sigma, length, nu=1, boundary="neumann")


@cache
def prior():
    return sf.random_field(lagrange(square(5)), matern(1.0, 0.8))


def readings(count, gaps=True):
    rng = np.random.default_rng(1)
    values = np.sin(3 * POINTS[:, 0]) + rng.normal(0, 0.4, SENSORS)
    values = values + rng.normal(0, 0.1, (count, SENSORS))
    if gaps:
        values[0, 2] = values[-1, 5] = np.nan
    return values


def dense(values, noise, bias, varies=False):
    """The moments of (u, b, constant, x, y) and the evidence, with a discrepancy if it `varies`."""
    read, count = ~np.isnan(values.ravel()), len(values)
    errors = noise**2 * np.eye(SENSORS) + varies * H @ GRID.matern(0.2, 0.6, 1) @ H.T
    return dense_posterior(
        np.zeros(NODES + SENSORS),
        scipy.linalg.block_diag(GRID.matern(1.0, 0.8, 1), bias),
        np.tile(np.c_[H, np.eye(SENSORS)], (count, 1))[read],
        values.ravel()[read],
        np.kron(np.eye(count), errors)[np.ix_(read, read)],
        np.tile(np.c_[np.ones(SENSORS), POINTS], (count, 1))[read],
    )


BIASES = {
    "offsets": (0.3, 0.09 * np.eye(SENSORS)),
    "field": (matern(0.3, 0.5), H @ GRID.matern(0.3, 0.5, 1) @ H.T),
}


@METHODS
@pytest.mark.parametrize("kind", BIASES)
@pytest.mark.parametrize("varies", [pytest.param(False, marks=pytest.mark.parallel), True])
def test_a_bias_is_shared_by_repeats_and_is_no_part_of_the_response(method, kind, varies):
    values, (bias, covariance) = readings(3), BIASES[kind]
    data = sf.Observations(POINTS, values, 0.1, repeated=True, bias=bias)
    varying = {"discrepancy": matern(0.2, 0.6), "discrepancy_varies": True} if varies else {}
    posterior = sf.condition(prior(), data, trend="linear", method=method, **varying)
    mean, cov, evidence = dense(values, 0.1, covariance, varies)
    assert posterior.log_evidence == pytest.approx(evidence, abs=1e-8)

    seen = np.c_[H, np.zeros((SENSORS, SENSORS)), np.ones(SENSORS), POINTS]
    variance = np.diag(seen @ cov @ seen.T + varies * H @ GRID.matern(0.2, 0.6, 1) @ H.T)
    for there in (posterior.response.at(POINTS), posterior.at_sensors()):
        assert_close(there.mean, seen @ mean, 1e-8)
        assert_close(there.std, np.sqrt(variance), 1e-8)
    noise = 0.01 / np.isfinite(values).sum(axis=0) + covariance.diagonal()
    assert_close(posterior.at_sensors().noise, np.sqrt(noise), 1e-8)

    offsets, trend = posterior.bias(), posterior.trend()
    assert_close(offsets.mean, mean[NODES:-3], 1e-8)
    assert_close(offsets.std, np.sqrt(cov.diagonal()[NODES:-3]), 1e-8)
    assert trend.names == ("constant", "x", "y")
    assert_close(trend.mean, mean[-3:], 1e-8)
    assert_close(trend.cov, cov[-3:, -3:], 1e-8)


@METHODS
@pytest.mark.parametrize("kind", BIASES)
def test_samples_updates_and_leaving_out_allow_for_the_bias(method, kind):
    values, (bias, covariance) = readings(2, gaps=False), BIASES[kind]
    first = sf.condition(
        prior(), sf.Observations(POINTS, values[0], 0.1, bias=bias), trend="linear", method=method
    )
    posterior = first.update(values[1], keep=True)
    assert posterior.log_evidence == pytest.approx(dense(values, 0.1, covariance)[2], abs=1e-8)

    mean, cov, _ = dense(np.where(np.arange(SENSORS) == 4, np.nan, values), 0.1, covariance)
    row, left_out = np.r_[H[4], np.eye(SENSORS)[4], 1, POINTS[4]], posterior.leave_one_out()
    assert left_out.residuals[4] == pytest.approx(values[:, 4].mean() - row @ mean, rel=1e-7)
    assert left_out.std[4] ** 2 == pytest.approx(row @ cov @ row + 0.01 / 2, rel=1e-7)

    there = posterior.response.at(POINTS)
    samples = posterior.response.sample(1000, seed=0).at(POINTS)
    assert_close(samples.std(axis=0), there.std, 0.1)


@METHODS
@pytest.mark.parametrize("kind", BIASES)
def test_fit_learns_the_size_of_the_bias(method, kind):
    values, unit = readings(4), BIASES[kind][1] / 0.09
    bias, name = (
        (sf.Free(), "bias") if kind == "offsets" else (matern(sf.Free(), 0.5), "bias.sigma")
    )
    data = sf.Observations(POINTS, values, sf.Free(), repeated=True, bias=bias)
    found = sf.fit(prior(), data, trend="linear", method=method, progress=False)
    best = scipy.optimize.minimize(
        lambda x: -dense(values, np.exp(x[0]), np.exp(2 * x[1]) * unit)[2], [-2.0, -1.0]
    )
    assert found.log_evidence == pytest.approx(-best.fun, abs=1e-4)
    assert_close([found.hyperparameters[x] for x in ("noise", name)], np.exp(best.x), 1e-2)


@METHODS
def test_each_set_has_its_own_bias_in_the_units_of_its_readings(method):
    values = readings(2, gaps=False)
    slopes = (GRID.evaluation(POINTS + np.array([1e-7, 0])) - H) / 1e-7
    data = [
        sf.Observations(POINTS, values[0], 0.1, bias=0.3, name="gauges"),
        sf.Observations(POINTS, values[1], 0.1, quantity=ufl.grad, component=0, bias=matern(2, 1)),
        sf.Observations(POINTS[:1], values[1, :1], 0.1),
    ]
    posterior = sf.condition(prior(), data, method=method)
    assert {"gauges.bias", "observations1.bias.length"} <= posterior.hyperparameters.keys()
    G = np.vstack([H, slopes, H[:1]])
    bias = scipy.linalg.block_diag(0.09 * np.eye(SENSORS), H @ GRID.matern(2, 1, 1) @ H.T, 0.0)
    S = G @ GRID.matern(1.0, 0.8, 1) @ G.T + bias + 0.01 * np.eye(len(G))
    found = posterior.bias()
    expected = bias @ np.linalg.solve(S, np.r_[values.ravel(), values[1, 0]])
    assert_close(np.concatenate(found.mean), expected, 1e-6)
    assert found.std[2] == 0


@METHODS
def test_a_rigid_trend_gives_the_translation_at_the_origin_and_the_angle(method):
    field = sf.random_field(lagrange(square(5), shape=(2,)), matern(1e-6, 0.8))
    values = np.array([0.3, -0.2]) + 0.05 * POINTS[:, ::-1] * [-1, 1]
    data = sf.Observations(POINTS, values, 1e-3, bias=matern([1e-3, 2e-3], 0.5))
    posterior = sf.condition(field, data, trend="rigid", method=method)
    trend = posterior.trend()
    assert trend.names == ("constant[0]", "constant[1]", "rotation_xy")
    assert_close(trend.mean, [0.3, -0.2, 0.05], 1e-8)
    assert posterior.bias().std.shape == (SENSORS, 2)
    assert "rotation_xy" in repr(trend)


def test_asking_for_what_the_model_lacks_is_refused():
    posterior = sf.condition(prior(), sf.Observations(POINTS, readings(1)[0], 0.5))
    with pytest.raises(sf.InputError, match="No sensor has a bias"):
        posterior.bias()
    with pytest.raises(sf.InputError, match="has no trend"):
        posterior.trend()
