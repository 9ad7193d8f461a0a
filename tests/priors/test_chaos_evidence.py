import numpy as np
import pytest
import scipy.stats
import ufl
from scipy.special import logsumexp

import statfem_dolfinx as sf
from statfem_dolfinx.priors.chaos import evidence

from support import bar, constant, lagrange, square


@pytest.fixture(scope="module")
def quadratic():
    """u = (1 + ξ/2 + η²/5) + x (η/2 + ξη/5 + ξ²/10), which an expansion of order 2 is exactly."""
    b = bar(4)
    xi, eta, x = (
        constant(b.V.mesh, 0.0),
        constant(b.V.mesh, 0.0),
        ufl.SpatialCoordinate(b.V.mesh)[0],
    )
    u, v = ufl.TrialFunction(b.V), ufl.TestFunction(b.V)
    a, L = ufl.inner(u, v) * ufl.dx, ufl.inner(formula(xi, eta, x), v) * ufl.dx
    return sf.chaos_prior(a, L, uncertain={xi: sf.Normal(1.0), eta: sf.Normal(1.0)}, order=2)


def formula(xi, eta, x):
    return 1 + xi / 2 + eta**2 / 5 + x * (eta / 2 + xi * eta / 5 + xi**2 / 10)


def brute_force(x, values, covariance, rho=1.0):
    """The trapezoidal rule, on a grid that closes in on where the integrand is not negligible."""
    mean, whiten = values.mean(axis=0), np.linalg.inv(np.linalg.cholesky(covariance))
    box = [(-7.0, 7.0)] * 2
    for points in (301, 901):
        axes, steps = zip(*(np.linspace(*ends, points, retstep=True) for ends in box), strict=True)
        xi, eta = (grid.ravel() for grid in np.meshgrid(*axes))
        white = whiten @ (mean[:, None] - rho * formula(xi, eta, x[:, None]))
        logs = -0.5 * (len(values) * (white**2).sum(axis=0) + xi**2 + eta**2)
        near = logs > logs.max() - 100
        box = [(grid[near].min() - 0.1, grid[near].max() + 0.1) for grid in (xi, eta)]
    scatter = scipy.stats.multivariate_normal(mean, covariance).logpdf(values).sum()
    return scatter + logsumexp(logs) + np.log(np.prod(steps) / (2 * np.pi))


def readings(x, count, noise, seed=0):
    return formula(0.8, -1.1, x) + np.random.default_rng(seed).normal(0, noise, (count, len(x)))


@pytest.mark.parametrize("count", [1, 1000])
@pytest.mark.parametrize(
    "x", [[0.3], [0.0, 0.1], [0.1, 0.5, 1.0]], ids=["ridge", "two peaks", "peak"]
)
def test_the_evidence_agrees_with_brute_force(quadratic, x, count):
    x = np.array(x)
    values = readings(x, count, 0.2)
    exact = brute_force(x, values, 0.04 * np.eye(len(x)))
    for method in ("sensor", "sparse"):
        data = sf.Observations(x, values, 0.2, repeated=True)
        posterior = sf.condition(quadratic, data, method=method)
        assert 0 < posterior.evidence_error < 0.03
        assert abs(posterior.log_evidence - exact) < min(3 * posterior.evidence_error, 0.02)


@pytest.mark.long
def test_fit_finds_the_peak_of_the_true_evidence(quadratic):
    x = np.linspace(0, 1, 5)
    values = 1.4 * readings(x, 200, 0.1)
    data = sf.Observations(x, values, sf.Free(), repeated=True)
    posterior = sf.fit(quadratic, data, rho=sf.Free(), progress=False)
    noise = posterior.hyperparameters["noise"]
    rhos = posterior.hyperparameters["rho"] * np.array([1, 0.5, 0.8, 0.95, 1.05, 1.25, 2])
    peak, *others = (brute_force(x, values, noise**2 * np.eye(5), rho) for rho in rhos)
    assert posterior.converged and noise == pytest.approx(0.14, rel=0.06)
    assert posterior.log_evidence == pytest.approx(peak, abs=0.02) and peak > max(others)


def derivatives(posterior, frees):
    """The analytic derivatives of the log evidence by logarithms, and central differences."""
    route, values = posterior.conditioning.route, dict(posterior.conditioning.values)
    values = {free: 1.3 * value for free, value in values.items()}

    def evaluate(values):
        conditioning = route.condition(values)
        correction = conditioning.correction(rough=True)
        return conditioning.log_evidence + correction.log, conditioning.gradient(correction)

    gradient = evaluate(values)[1]
    differences = [
        (
            evaluate(values | {x: values[x] * 1.0001})[0]
            - evaluate(values | {x: values[x] / 1.0001})[0]
        )
        / (2 * np.log(1.0001))
        for x in frees
    ]
    return [gradient[x] * values[x] for x in frees], differences


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("varies", [False, True])
def test_mode_deviations_have_analytic_gradients_with_a_gaussian_prior(varies, gaps):
    rng, domain = np.random.default_rng(1), square(5)
    prior = sf.random_field(
        lagrange(domain, shape=(2,)), sf.Matern(sf.Free(), 0.5), mean=[1.0, 2.0]
    )
    modes = sf.karhunen_loeve(lagrange(domain), sf.MaternKernel(1.0, 0.4, 2.5), terms=3).per_mode()
    points = rng.uniform(size=(8, 2))
    values = rng.normal(1.5, 0.3, (6, 8, 2)) + rng.normal(size=(6, 1, 2)) + np.sin(6 * points)
    values[:2, :3] += np.nan if gaps else 0
    posterior = sf.fit(
        prior, sf.Observations(points, values, sf.Free(), repeated=True), discrepancy=modes,
        rho=[sf.Free(), sf.Free()], discrepancy_varies=varies, progress=False,
    )  # fmt: skip
    assert posterior.converged and "discrepancy.sigma[1,2]" in posterior.hyperparameters
    np.testing.assert_allclose(
        *derivatives(posterior, list(posterior.conditioning.values)), atol=1e-5
    )


@pytest.mark.long
@pytest.mark.parametrize("varies", [False, True])
def test_and_with_a_chaos_prior(quadratic, varies, monkeypatch):
    x, V = np.linspace(0, 1, 5), quadratic.function_space
    modes = sf.karhunen_loeve(V, sf.SquaredExponential(1.0, 0.2), terms=4)
    errors = sf.random_field(V, modes.scaled(0.3)).sample(100, seed=0).at(x)
    values = 1.4 * readings(x, 100, 0.05) + (errors if varies else errors[0])
    posterior = sf.fit(
        quadratic, sf.Observations(x, values, sf.Free(), repeated=True), rho=sf.Free(),
        discrepancy=modes.per_mode(), discrepancy_varies=varies, progress=False,
    )  # fmt: skip
    monkeypatch.setattr(evidence, "_ROUGH_SAMPLES", 4096)
    analytic, differences = derivatives(posterior, list(posterior.conditioning.values))
    np.testing.assert_allclose(analytic, differences, atol=0.05, rtol=0.01)
    if varies:
        learnt = [posterior.hyperparameters[f"discrepancy.sigma[{i}]"] for i in range(4)]
        np.testing.assert_allclose(learnt, 0.3, rtol=0.3)
