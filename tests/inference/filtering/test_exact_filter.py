"""The exact filter and smoother, against one dense Gaussian over all steps and against pykalman."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import ufl

import statfem_dolfinx as sf

from loops import NODES, Dense, Waves, dense_rod, in_time, interpolation, matrices, rod, waves
from support import assert_close, everywhere

TIMES = np.array([0.0, 0.1, 0.2, 0.3, 0.45, 0.5, 0.7, 0.9])
# At the start, on steps and between them, twice within one step, and not up to the end.
READ = np.array([0.0, 0.1, 0.14, 0.3, 0.33, 0.41, 0.5, 0.62])
SENSORS, POINTS = np.array([0.2, 0.55, 1.0]), np.array([0.0, 0.3, 0.81])
EXACT = 1e-8


def assert_moments(found, expected, tolerance=EXACT):
    assert_close(found.mean, expected[0], tolerance)
    assert_close(found.std**2, expected[1] ** 2, tolerance)


def step_ends(times):
    return np.searchsorted(TIMES, np.asarray(times) - 1e-12)


@pytest.fixture(scope="module")
def case():
    """Every kind of input and error at once."""
    p = rod()
    uncertain = {
        p.old: Waves(0.3),
        p.k: sf.Normal(0.03),
        p.f: sf.InTime(Waves(2.0, 4), 0.3),
        p.g: sf.InTime(sf.Normal(0.2), 0.15),
    }
    dense = Dense(
        start=waves(0.3),
        k=[0.03],
        f=in_time(waves(2.0, 4), TIMES, 0.3),
        g=in_time([[0.2]], TIMES, 0.15),
        d=in_time(waves(0.1), TIMES, 0.5),
        bias=0.04 * np.eye(3),
    )

    def solution(x, times=TIMES, points=POINTS):
        nodal = dense_rod(TIMES, x.start, x.k, x.f, x.g)
        return interpolation(times, TIMES) @ nodal @ interpolation(points).T

    def response(x, times=TIMES, points=POINTS):
        return 0.9 * solution(x, times, points) + x.d[step_ends(times)] @ interpolation(points).T

    def read(x):
        return response(x, READ, SENSORS) + x.bias

    rng = np.random.default_rng(0)
    values = dense.value(read, rng.normal(size=len(dense.mean))) + rng.normal(0, 0.02, (8, 3))
    values[1, 0] = values[4] = np.nan
    prior, data = (
        p.prior(TIMES, uncertain),
        sf.Observations(SENSORS, values, 0.02, times=READ, bias=0.04),
    )
    options = {"discrepancy": sf.InTime(Waves(0.1), 0.5), "rho": 0.9}
    post, linear = sf.condition(prior, data, **options), dense.linear(read)
    given = dense.given(read, values, 0.02, linear=linear)

    def until(time):
        return dense.given(
            read, np.where(READ[:, None] <= time, values, np.nan), 0.02, linear=linear
        )

    return SimpleNamespace(**locals())


def test_prior(case):
    assert_moments(case.prior.at(POINTS), case.dense.moments(case.solution))


def test_smoothed_history_forecast_and_evidence(case):
    post, given = case.post, case.given
    assert post.method == "exact filter" and post.lost_variance == 0
    assert post.log_evidence == pytest.approx(given.log_evidence, abs=EXACT)
    assert_moments(post.solution.at(POINTS), given.moments(case.solution))
    assert_moments(post.response.at(POINTS), given.moments(case.response))
    between = [0.03, 0.3, 0.37, 0.88]
    expected = given.moments(lambda x: case.response(x, between))
    assert_moments(post.response.at(POINTS, times=between), expected)


def test_filtered_history(case):
    times = [0.0, 0.12, 0.15, 0.3, 0.42, 0.9]
    each = [case.until(t).moments(lambda x, t=t: case.response(x, [t])[0]) for t in times]
    assert_moments(case.post.filtered.at(POINTS, times=times), np.swapaxes(each, 0, 1))
    assert_moments(case.post.filtered.at_time(0.42).at(POINTS), each[4])


def test_inputs_bias_and_sensors(case):
    post, given, p, H = case.post, case.given, case.p, interpolation(POINTS)
    assert_moments(post.input(p.old).at(POINTS), given.moments(lambda x: H @ (NODES**2 + x.start)))
    k = post.input(p.k)
    assert_close([float(k.mean), float(k.std())], given.moments(lambda x: 0.3 + x.k), EXACT)
    assert_moments(
        post.input(p.f).at(POINTS), given.moments(lambda x: (TIMES[:, None] + x.f) @ H.T)
    )
    expected = given.moments(lambda x: np.sin(3 * TIMES)[:, None] + x.g)
    assert_moments(post.input(p.g).at([0.5]), expected)
    assert_moments(post.discrepancy.at(POINTS), given.moments(lambda x: x.d @ H.T))
    assert_moments(post.bias(), given.moments(lambda x: x.bias))
    assert_moments(post.at_sensors(), given.moments(lambda x: case.response(x, TIMES, SENSORS)))


@pytest.mark.parametrize("time", [0.0, 0.3, 0.37])
def test_one_time_is_an_ordinary_field(case, time):
    field = case.post.response.at_time(time)
    (mean, x), (std, _) = everywhere(field.mean), everywhere(field.std())
    expected = case.given.moments(lambda z: case.response(z, [time], x[:, 0])[0])
    assert_moments(SimpleNamespace(mean=mean, std=std), expected)
    expected = case.given.covariance(lambda z: case.response(z, [time]))
    assert_close(field.at(POINTS).cov, expected, EXACT)


def test_innovations(case):
    found = case.post.innovations
    assert np.array_equal(np.isnan(found), np.isnan(case.values))
    for row, before in ((0, -1.0), (3, 0.2), (5, 0.3), (7, 0.5)):
        mean, std = case.until(before).moments(case.read)
        assert_close(found[row], ((case.values - mean) / np.hypot(std, 0.02))[row], EXACT)


def test_derived_quantities(case):
    post, given, p = case.post, case.given, case.p

    def slope(x):
        return 8 * np.diff(case.solution(x, points=[0.25, 0.375]))

    assert_moments(post.solution.derive(lambda u: u.dx(0)).at([0.3]), given.moments(slope))
    # The flux is a product, of first order about the posterior mean.
    (mean, _), (k, _) = given.moments(slope), given.moments(lambda x: x.k)
    expected = given.moments(lambda x: (0.3 + k) * slope(x) + (x.k - k) * mean)
    flux = post.solution.derive(lambda u: p.k * u.dx(0))
    assert_moments(flux.at([0.3]), expected)
    assert_moments(flux.at_time(0.45).at([0.3]), [x[4] for x in expected])
    expected = given.moments(lambda x: case.response(x, points=NODES) @ matrices()[0].sum(axis=0))
    assert_moments(post.response.integral(ufl.dx), expected)


def test_samples_are_joint_over_times_and_histories(case):
    count, post = 4000, case.post
    histories = (post.response, post.input(case.p.g))
    found = [x.sample(count, seed=1).at([0.3]).reshape(count, -1) for x in histories]

    def both(x):
        return np.append(case.response(x, points=[0.3]), np.sin(3 * TIMES) + x.g[:, 0])

    mean, std = case.given.moments(both)
    scores = (np.hstack(found) - mean) / std
    expected = case.given.covariance(both) / np.outer(std, std)
    assert np.abs(scores.T @ scores / count - expected).max() < 5 * np.sqrt(2 / count)
    paths = post.response.sample(3, seed=2)
    assert_close(paths.at_time(0.37).at(POINTS), paths.at(POINTS, times=[0.37])[:, 0])


def test_fixed_inputs_a_fixed_discrepancy_and_a_trend():
    p, rng = rod(), np.random.default_rng(1)
    p.theta.value = 0.5  # Crank-Nicolson
    prior = p.prior(TIMES, {p.f: Waves(1.0), p.g: sf.Normal(0.1)})
    values = rng.normal(size=(len(READ), 3))
    data = [
        sf.Observations(SENSORS[:2], values[:, :2], 0.3, times=READ),
        sf.Observations(SENSORS[2:], values[:3, 2:], 0.5, times=READ[5:]),
    ]
    post = sf.condition(prior, data, discrepancy=Waves(0.2), trend="constant")
    dense = Dense(f=waves(1.0), g=[0.1], d=waves(0.2), trend=[1.0])

    def response(x, times=TIMES, points=POINTS):
        nodal = dense_rod(TIMES, f=x.f, g=x.g, theta=0.5) + x.d + x.trend
        return interpolation(times, TIMES) @ nodal @ interpolation(points).T

    table = np.column_stack([values[:, :2], np.append([np.nan] * 5, values[:3, 2])])
    given = dense.given(lambda x: response(x, READ, SENSORS), table, [0.3, 0.3, 0.5], flat=1)
    assert_moments(post.response.at(POINTS), given.moments(response))
    assert_moments(post.trend(), given.moments(lambda x: np.array([x.trend])))
    assert post.log_evidence == pytest.approx(given.log_evidence, abs=EXACT)


def test_against_pykalman():
    """The state is the nodal values, followed by the weights of the fluctuating load.

    pykalman's smoother inverts each predicted covariance, so all modes are made uncertain.
    """
    pykalman = pytest.importorskip("pykalman")
    p, times, rng = rod(), np.linspace(0, 3, 61), np.random.default_rng(2)
    (M, K), dt, root, kept = matrices(), 0.05, waves(2.0, 9), np.exp(-0.05 / 0.4)
    solve = np.pad(np.linalg.inv((M / dt + 0.3 * K)[1:, 1:]), [(1, 0), (1, 0)])
    noise = np.vstack([solve @ M @ root, np.eye(9)])
    mean, H = dense_rod(times), interpolation(SENSORS)
    values = mean @ H.T + rng.normal(0, 0.1, (61, 3))
    peer = pykalman.KalmanFilter(
        transition_matrices=np.hstack(
            [np.vstack([solve @ M / dt, np.zeros((9, 9))]), kept * noise]
        ),
        transition_covariance=(1 - kept**2) * noise @ noise.T,
        observation_matrices=np.pad(H, [(0, 0), (0, 9)]),
        observation_covariance=0.1**2 * np.eye(3),
        initial_state_mean=np.zeros(18),
        initial_state_covariance=scipy.linalg.block_diag(root @ root.T, np.eye(9)),
    )
    prior = p.prior(times, {p.old: Waves(2.0, 9), p.f: sf.InTime(Waves(2.0, 9), 0.4)})
    post = sf.condition(prior, sf.Observations(SENSORS, values, 0.1, times=times))
    residuals = values - mean @ H.T
    assert post.log_evidence == pytest.approx(peer.loglikelihood(residuals), abs=EXACT)
    for history, method in ((post.filtered, peer.filter), (post.response, peer.smooth)):
        means, covariances = method(residuals)
        stds = np.sqrt(np.abs(np.einsum("tii->ti", covariances)))
        assert_moments(history.at(NODES), (mean + means[:, :9], stds[:, :9]))
