"""`infer` against dense quadrature over the hyperparameters, closed forms and `mcmc`."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.special
import scipy.stats
from dolfinx import fem, mesh

import statfem_dolfinx as sf

from support import COMM, Grid, assert_close, everywhere, lagrange, poisson_prior, square

CELLS = 10
POINTS, CHECKED = np.split(np.random.default_rng(3).uniform(0.05, 0.95, (22, 2)), [10])
LENGTHS = (0.25, 3.0)


def matern(*arguments):
    return sf.Matern(*arguments, boundary="neumann")


@pytest.fixture(scope="module")
def prior():
    return poisson_prior(lagrange(square(CELLS)), matern(1.0, 0.4))


@pytest.fixture(scope="module")
def dense():
    """Readings, and their model at every node of a fine grid, under the documented priors."""
    grid, rng = Grid(CELLS), np.random.default_rng(1)
    G, H = grid.inverse(grid.stiffness) @ grid.mass, grid.evaluation(np.r_[POINTS, CHECKED])
    mean, of_prior = H @ G.sum(axis=1), H @ G @ grid.matern(1, 0.4, 1) @ G.T @ H.T
    truth = rng.multivariate_normal(mean, of_prior + H @ grid.matern(0.08, 0.3, 1) @ H.T)
    values = truth[:10] + rng.normal(0, 0.02, 10)
    scatter = np.sqrt(np.mean((values - mean[:10]) ** 2))

    def cells(low, high, count, distribution):
        edges = np.geomspace(low, high, count + 1)
        masses = np.diff(distribution.cdf(edges))
        return np.sqrt(edges[1:] * edges[:-1]), masses / masses.sum(), edges

    # On average the discrepancy explains all the scatter, if its length is the prior's median.
    length = scipy.stats.invweibull(1, scale=np.log(20) * np.sqrt(2) / 20)
    unit = np.sqrt((H @ grid.matern(1, length.median(), 1) @ H.T).diagonal()[:10].mean())
    axes = [
        cells(scatter / 500, 9 * scatter, 45, scipy.stats.expon(scale=scatter / unit)),
        cells(*LENGTHS, 14, length),
        cells(scatter / 1000, 4 * scatter, 45, scipy.stats.expon(scale=scatter / 2)),
    ]
    (sigmas, a, _), (lengths, b, _), (noises, c, _) = axes
    blocks = np.array([H @ grid.matern(1, x, 1) @ H.T for x in lengths])
    K = (of_prior + sigmas[:, None, None, None] ** 2 * blocks)[:, :, None]

    def given(used, readings=values):
        squares, vectors = np.linalg.eigh(K[..., used, :][..., used])
        squares = squares + noises[:, None] ** 2
        r, cross = (readings - mean[:10])[used] @ vectors, K[..., used] @ vectors
        logs = -0.5 * (r**2 / squares + np.log(2 * np.pi * squares)).sum(axis=-1)
        logs += np.log(np.einsum("i,j,k", a, b, c))
        means = mean + (r / squares) @ cross[:, :, 0].mT
        variances = K.diagonal(axis1=3, axis2=4) - (1 / squares) @ cross[:, :, 0].mT ** 2
        weights = scipy.special.softmax(logs)
        average = np.tensordot(weights, means, 3)
        return SimpleNamespace(
            log_evidence=scipy.special.logsumexp(logs),
            weights=weights,
            mean=average,
            std=np.sqrt(np.tensordot(weights, variances + (means - average) ** 2, 3)),
            noise=np.sqrt(weights.sum(axis=(0, 1)) @ noises**2),
            p_value=(weights * scipy.stats.chi2.sf((r**2 / squares).sum(-1), len(used))).sum(),
        )

    return SimpleNamespace(values=values, given=given, edges=[x[2] for x in axes])


def inferred(prior, values, **options):
    discrepancy = matern(sf.Free(), sf.Free(bounds=LENGTHS))
    data = sf.Observations(POINTS, values, sf.Free())
    return sf.infer(prior, data, discrepancy=discrepancy, **options)


@pytest.fixture(scope="module")
def posterior(prior, dense):
    return inferred(prior, dense.values)


def assert_predicts(posterior, expected, tolerance):
    there = posterior.response.at(CHECKED)
    assert np.abs((there.mean - expected.mean[10:]) / expected.std[10:]).max() < tolerance
    np.testing.assert_allclose(there.std, expected.std[10:], rtol=tolerance)
    assert posterior.log_evidence == pytest.approx(expected.log_evidence, abs=tolerance)


def test_it_is_the_dense_average_under_the_documented_priors(posterior, dense):
    expected = dense.given(np.arange(10))
    assert_predicts(posterior, expected, 0.05)
    assert posterior.converged and not posterior.at_bounds and "95% in" in repr(posterior)
    for axis, name in enumerate(("discrepancy.sigma", "discrepancy.length", "noise")):
        below = np.append(0, np.moveaxis(expected.weights, axis, 0).sum(axis=(1, 2)).cumsum())
        low, high = posterior.intervals[name]
        found = np.log([low, posterior.hyperparameters[name], high])
        chances = np.interp(found, np.log(dense.edges[axis]), below)
        assert (np.abs(chances - [0.025, 0.5, 0.975]) < [0.01, 0.08, 0.01]).all(), name  # 0.2 std


@pytest.mark.long
def test_the_sparse_route_gives_the_same_average(prior, dense):
    posterior = inferred(prior, dense.values, method="sparse")
    assert posterior.method == "sparse"
    assert_predicts(posterior, dense.given(np.arange(10)), 0.15)


@pytest.mark.parallel
def test_the_diagnostics_are_averaged_too(posterior, dense):
    expected, there = dense.given(np.arange(10)), posterior.at_sensors()
    assert posterior.p_value == pytest.approx(expected.p_value, abs=0.02)
    assert np.abs((there.mean - expected.mean[:10]) / there.std).max() < 0.06
    np.testing.assert_allclose(there.std, expected.std[:10], rtol=0.03)
    assert_close(there.std, posterior.response.at(POINTS).std, 1e-6)
    left_out = posterior.leave_one_out()
    for sensor in (0, 4, 7):
        others = dense.given(np.delete(np.arange(10), sensor))
        std, miss = np.hypot(others.std[sensor], others.noise), dense.values - others.mean[:10]
        assert left_out.std[sensor] == pytest.approx(std, rel=0.08)
        assert left_out.residuals[sensor] == pytest.approx(miss[sensor], abs=0.08 * std)


def test_a_gross_error_is_suspected_although_it_inflates_the_average(prior):
    points = np.random.default_rng(0).uniform(0.05, 0.95, (30, 2))
    values = prior.at(points).mean + np.random.default_rng(1).normal(0, 0.003, 30)
    values[7] += 0.1
    assert (
        sf.infer(prior, sf.Observations(points, values, sf.Free())).leave_one_out().suspects[0] == 7
    )


def test_an_update_keeps_the_average_over_the_hyperparameters(posterior, dense):
    same, shifted = posterior.update(dense.values), posterior.update(dense.values + 0.01)
    assert_close(same.response.at(CHECKED).std, posterior.response.at(CHECKED).std)
    assert shifted.intervals == posterior.intervals
    change = shifted.at_sensors().mean - posterior.at_sensors().mean
    assert (change > 0.005).all() and (change < 0.012).all()  # the prior holds back a little
    # A repeat has about the density of its noise, which is far above that of the first reading.
    assert posterior.update(dense.values, keep=True).log_evidence > 2 * posterior.log_evidence


def test_as_the_next_prior_it_is_the_gaussian_with_its_moments(posterior):
    before, noise = posterior.response.at(CHECKED), 0.01
    data = sf.Observations(CHECKED[:3], before.mean[:3] + 0.02, noise)
    after = sf.infer(posterior.response, data).response.at(CHECKED)
    gain = before.cov[:, :3] @ np.linalg.inv(before.cov[:3, :3] + noise**2 * np.eye(3))
    assert_close(after.mean, before.mean + gain @ np.full(3, 0.02), 1e-6)
    assert_close(after.cov, before.cov - gain @ before.cov[:3], 1e-6)


def test_its_fields_are_ordinary_ones(posterior):
    std, nodes = everywhere(posterior.response.std())
    assert_close(std[::9], posterior.response.at(nodes[::9, :2]).std, 0.02)
    samples, there = posterior.response.sample(1000).at(CHECKED), posterior.response.at(CHECKED)
    assert np.mean(samples < there.quantile(0.1)) == pytest.approx(0.1, abs=0.02)


@pytest.mark.long
def test_it_does_not_depend_on_units():
    def result(metre, volt):
        V = lagrange(mesh.create_interval(COMM, 40, [0.0, metre]))
        x = np.linspace(0.1, 0.9, 7)
        values = volt * (np.sin(5 * x) + 0.1 * np.cos(40 * x))
        prior = sf.random_field(V, sf.Matern(sf.Free(), sf.Free(), nu=1.5))
        posterior = sf.infer(prior, sf.Observations(metre * x, values, sf.Free()), trend="constant")
        there = posterior.response.at([0.33 * metre])
        evidence = posterior.log_evidence + 6 * np.log(volt)
        return [
            *there.mean / volt,
            *there.std / volt,
            evidence,
            posterior.intervals["noise"][1] / volt,
        ]

    np.testing.assert_allclose(result(1e-4, 1e9), result(1.0, 1.0), rtol=1e-4)


@pytest.fixture(scope="module")
def line():
    return lagrange(mesh.create_unit_interval(COMM, 8))


def level(V, std):
    return sf.random_field(V, sf.SquaredExponential(std, 0.3))


def test_an_unknown_noise_gives_students_t(line):
    values = np.array([1.0, 1.4, 2.1, 2.4, 3.2, 1.7])
    noise = sf.Free(prior=scipy.stats.loguniform(1e-2, 1e2))
    data = sf.Observations([0.5], values[:, None], noise, repeated=True)
    posterior = sf.infer(level(line, 1e3), data)
    expected = scipy.stats.t(5, values.mean(), scipy.stats.sem(values))
    there = posterior.response.at([0.5])
    assert there.std[0] == pytest.approx(expected.std(), rel=0.02)
    assert there.quantile(0.975)[0] == pytest.approx(expected.ppf(0.975), abs=0.03 * expected.std())
    ends = np.sqrt(5 * values.var(ddof=1) / scipy.stats.chi2(5).ppf([0.975, 0.025]))
    np.testing.assert_allclose(posterior.intervals["noise"], ends, rtol=0.03)


def test_where_the_readings_say_nothing_the_prior_comes_back(line):
    length = scipy.stats.lognorm(0.3, scale=0.5)
    prior = sf.random_field(line, sf.SquaredExponential(1.0, sf.Free(prior=length)))
    posterior = sf.infer(prior, sf.Observations([0.5], [1.0], 0.5))
    ((low, high),) = posterior.intervals.values()
    np.testing.assert_allclose([low, high], length.interval(0.95), rtol=0.01)
    assert posterior.log_evidence == pytest.approx(
        scipy.stats.norm.logpdf(1, 0, 1.25**0.5), abs=1e-3
    )


def test_a_bound_that_the_readings_press_against_is_named(line):
    data = sf.Observations([0.5], [[0.0], [1.0]] * 5, sf.Free(bounds=(None, 0.2)), repeated=True)
    posterior = sf.infer(level(line, 1.0), data)
    assert posterior.at_bounds == {"noise": "upper"}
    assert 0.18 < posterior.intervals["noise"][0] < posterior.intervals["noise"][1] <= 0.2


def test_both_signs_of_rho_are_found(line):
    # The prior's mean is nearly zero, so the readings tell the size of ρ and hardly its sign.
    x, rho = np.linspace(0, 1, 9), scipy.stats.norm(0, 2)
    prior = sf.random_field(line, sf.SquaredExponential(1.0, 0.2), mean=0.1)
    moments, values = prior.at(x), 2 * np.sin(9 * x) + 0.5
    data = sf.Observations(x, values, 0.05)
    posterior = sf.infer(prior, data, rho=sf.Free(bounds=(-9, 9), prior=rho))

    rhos = np.linspace(-9, 9, 720)
    covariances = (r**2 * moments.cov + 0.05**2 * np.eye(9) for r in rhos)
    normal = scipy.stats.multivariate_normal
    densities = [
        normal.pdf(values, 0.1 * r + 0 * x, C) for r, C in zip(rhos, covariances, strict=True)
    ]
    masses = densities * rho.pdf(rhos) * (rhos[1] - rhos[0])
    assert 0.2 < masses[rhos < 0].sum() / masses.sum() < 0.5
    assert posterior.log_evidence == pytest.approx(np.log(masses.sum()), abs=0.02)
    ends = np.interp([0.025, 0.975], masses.cumsum() / masses.sum(), rhos)
    np.testing.assert_allclose(posterior.intervals["rho"], ends, rtol=0.03)


@pytest.mark.long
@pytest.mark.parametrize(("count", "repeats"), [(12, 5), (26, 12)])
def test_many_free_numbers(count, repeats):
    # Each sensor has a noise of its own and a cell of its own, so the integral is a product.
    V = fem.functionspace(mesh.create_unit_interval(COMM, count), ("DG", 0))
    x, noise = (np.arange(count) + 0.5) / count, scipy.stats.lognorm(1.0, scale=0.3)
    prior = sf.random_field(V, sf.WhiteNoise(count**-0.5))
    values = np.random.default_rng(0).normal(0.5, 0.3, (count, repeats))
    sets = [
        sf.Observations([at], y[:, None], sf.Free(prior=noise), repeated=True)
        for at, y in zip(x, values, strict=True)
    ]
    with pytest.warns(sf.AccuracyWarning, match="rough") if count > 24 else nullcontext():
        posterior = sf.infer(prior, sets)

    s = noise.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    y, total = values.mean(axis=1), 1 + s**2 / repeats
    logs = -repeats * values.var(axis=1) / (2 * s**2) - (repeats - 1) * np.log(2 * np.pi * s**2) / 2
    logs += scipy.stats.norm.logpdf(y, 0, np.sqrt(total)) - np.log(repeats) / 2
    weights = scipy.special.softmax(logs, axis=0)
    mean = (weights * y / total).sum(axis=0)
    std = np.sqrt((weights * (1 - 1 / total + (y / total - mean) ** 2)).sum(axis=0))
    np.testing.assert_allclose(posterior.response.at(x).std, std, rtol=0.06)
    evidence = scipy.special.logsumexp(logs, b=1 / 4000, axis=0).sum()
    assert posterior.log_evidence == pytest.approx(
        evidence, abs=max(2 * posterior.evidence_error, 0.1)
    )
    assert ("Laplace's approximation alone" in repr(posterior)) == (count > 24)


def test_compare_no_longer_flatters_a_needless_discrepancy(prior):
    values = prior.sample(1, seed=2).at(POINTS)[0].real + np.random.default_rng(2).normal(
        0, 0.01, 10
    )
    data, extra = sf.Observations(POINTS, values, 0.01), matern(sf.Free(), 0.3)
    plain, fitted = sf.infer(prior, data), sf.fit(prior, data, discrepancy=extra)
    assert fitted.log_evidence >= plain.log_evidence - 1e-4
    ranking = sf.compare({"plain": plain, "extra": sf.infer(prior, data, discrepancy=extra)})
    assert ranking.best == "plain" and not plain.intervals


def test_a_trend_does_not_shrink_the_prior_of_a_long_field():
    V, points = lagrange(square(5)), np.random.default_rng(0).uniform(0, 1, (16, 2))
    values = np.sin(4 * points[:, 0]) + np.random.default_rng(1).normal(0, 0.05, 16)
    prior, data = (
        sf.random_field(V, matern(sf.Free(), 1.5)),
        sf.Observations(points, values, sf.Free()),
    )
    (name,) = (x for x in sf.infer(prior, data, trend="linear").intervals if x != "noise")
    low, high = sf.infer(prior, data, trend="linear").intervals[name]
    assert low < sf.fit(prior, data, trend="linear").hyperparameters[name] < high
    with pytest.warns(sf.AccuracyWarning, match="takes up all the readings"):
        sf.infer(prior, sf.Observations(points[:3], values[:3], 0.1), trend="linear")


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_fit_says_when_its_numbers_are_too_uncertain(prior, method):
    def summary(repeats):
        values = np.random.default_rng(0).normal(0.05, 0.01, (repeats, 1))
        data = sf.Observations([[0.5, 0.5]], values, sf.Free(), repeated=True)
        return repr(sf.fit(prior, data, method=method))

    # The standard error of log(noise) is 1/√(2n − 2).
    assert "too uncertain to be taken as known: noise" in summary(5)
    assert "too uncertain" not in summary(10)


@pytest.mark.long
def test_it_agrees_with_mcmc(prior, dense):
    sigma, noise = (sf.Free(prior=scipy.stats.lognorm(1.0, scale=x)) for x in (0.05, 0.02))
    data = sf.Observations(POINTS, dense.values, noise)
    options = {"discrepancy": matern(sigma, 0.4), "trend": "constant"}
    posterior, chains = (
        sf.infer(prior, data, **options),
        sf.mcmc(prior, data, draws=400, chains=2, **options),
    )
    for name, draws in chains.draws.items():
        low, high = posterior.intervals[name]
        assert np.mean(draws < posterior.hyperparameters[name]) == pytest.approx(0.5, abs=0.1)
        assert np.mean((low < draws) & (draws < high)) == pytest.approx(0.95, abs=0.03)
    ours, theirs = posterior.response.at(CHECKED), chains.at(CHECKED, draws=100)
    np.testing.assert_allclose(ours.std, theirs.std, rtol=0.1)
