"""`fit`, `infer`, `mcmc` and `compare` on several experiments."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import ufl

import statfem_dolfinx as sf
from tests.inference.experiments.cases import (
    Dense,
    bars,
    membrane,
    options,
    readings,
)

from support import (
    COMM,
    assert_close,
    bar,
)


@pytest.mark.parametrize("method", ["sensor", pytest.param("sparse", marks=pytest.mark.long)])
def test_fit_finds_the_peak_of_the_joint_evidence(method):
    noise = sf.Free()
    posterior = sf.fit(
        membrane(sf.Free()).priors, readings((noise, noise)), method=method, progress=False,
        **options(rho={"left": sf.Free()}),
    )  # fmt: skip

    def loss(logs):
        sigma, noise, rho = np.exp(logs)
        return -Dense(sigma, (noise, noise), rho).evidence

    found = np.log([posterior.hyperparameters[x] for x in ("f.sigma", "left.noise", "left.rho")])
    assert posterior.log_evidence == pytest.approx(-loss(found), rel=1e-8)
    assert loss(found) < scipy.optimize.minimize(loss, found).fun + 2e-3
    assert posterior.hyperparameters["right.noise"] == posterior.hyperparameters["left.noise"]


def test_compare_ranks_joint_results_but_not_their_parts():
    p = membrane()
    both = {
        rho: sf.condition(p.priors, readings(), **options(rho={"left": rho})) for rho in (1.2, 2.0)
    }
    ranking = sf.compare(both)
    assert ranking.log_evidence[2.0] == pytest.approx(Dense(rho=2.0).evidence, rel=1e-9)
    with pytest.raises(sf.InputError, match="all its experiments"):
        sf.compare(
            {"part": both[1.2]["left"], "alone": sf.condition(p.priors["left"], readings()["left"])}
        )


@cache
def unknown_noise():
    """Two bars with one force and one unknown noise, and the exact posterior on a grid of that."""
    force, priors = bars({"short": (3, COMM, 1.0), "long": (7, COMM, 2.0)}, sf.Normal(0.2))
    spread, x, y = (
        scipy.stats.lognorm(0.7, scale=0.1),
        np.array([0.5, 1, 1, 2]),
        [0.6, 1.0, 1.2, 2.3],
    )
    noise = sf.Free(prior=spread)
    data = {
        "short": sf.Observations(x[:2], y[:2], noise),
        "long": sf.Observations(x[2:], y[2:], noise),
    }
    levels = spread.ppf((np.arange(2000) + 0.5) / 2000)
    logs = [
        scipy.stats.multivariate_normal.logpdf(y, x, 0.04 * np.outer(x, x) + s**2 * np.eye(4))
        for s in levels
    ]
    weights, variances = scipy.special.softmax(logs), 1 / (25 + x @ x / levels**2)
    means = variances * (25 + x @ y / levels**2)
    mean = weights @ means
    return SimpleNamespace(
        force=force, priors=priors, data=data, mean=mean,
        std=np.sqrt(weights @ (variances + (means - mean) ** 2)),
        evidence=np.log(np.mean(np.exp(logs))), noise=levels[np.cumsum(weights).searchsorted(0.5)],
    )  # fmt: skip


def test_infer_averages_all_experiments_over_one_posterior_of_the_free_numbers():
    exact = unknown_noise()
    posterior = sf.infer(exact.priors, exact.data, progress=False)
    tip = posterior["long"].response.at([2.0])
    assert tip.mean[0] == pytest.approx(2 * exact.mean, abs=0.02 * exact.std)
    assert tip.std[0] == pytest.approx(2 * exact.std, rel=0.02)
    assert float(posterior.input(exact.force).std()) == pytest.approx(exact.std, rel=0.02)
    assert posterior.log_evidence == pytest.approx(exact.evidence, abs=0.02)
    assert posterior["short"].hyperparameters["noise"] == pytest.approx(exact.noise, rel=0.03)
    assert posterior.intervals["long.noise"] == posterior["long"].intervals["noise"]
    short, long = (posterior[x].solution.sample(3, seed=1).at([1.0]) for x in posterior)
    assert_close(short, long)
    same = posterior.update({"long": exact.data["long"].values})
    assert_close(same["long"].response.at([2.0]).std, tip.std)
    same = posterior["long"].update(exact.data["long"].values)
    assert_close(same.response.at([2.0]).std, tip.std)


@pytest.mark.long
def test_mcmc_samples_the_free_numbers_of_all_experiments():
    exact = unknown_noise()
    chains = sf.mcmc(exact.priors, exact.data, progress=False)
    assert np.median(chains.draws["long.noise"]) == pytest.approx(exact.noise, rel=0.07)
    tip = chains.at([2.0], lambda posterior: posterior["long"].response, draws=60)
    assert tip.std[0] == pytest.approx(2 * exact.std, rel=0.15)


def test_infer_linearises_all_experiments_at_the_most_probable_shared_input():
    p, modulus, priors = bar(4), sf.SquaredExponential(0.5, 0.4), {}
    for name, p.force.value in (("light", 1.0), ("heavy", 3.0)):
        priors[name] = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.kappa: modulus})
    data = {
        "light": sf.Observations([0.25, 0.5], [0.4, 0.8], 0.02),
        "heavy": sf.Observations([0.75, 1.0], [3.3, 4.0], 0.05),
    }
    posterior = sf.infer(priors, data, progress=False)
    root = np.linalg.cholesky(0.25 * np.exp(-0.5 * ((p.centres - p.centres[:, None]) / 0.4) ** 2))

    def misfits(z):
        u = np.cumsum(np.exp(-root @ z)) / 4
        return np.r_[z, (u[:2] - [0.4, 0.8]) / 0.02, (3 * u[2:] - [3.3, 4.0]) / 0.05]

    best = scipy.optimize.least_squares(misfits, np.zeros(4), xtol=1e-12)
    found = posterior.input(p.kappa).at(p.centres)
    assert_close(found.mean, root @ best.x, 1e-3)
    assert_close(found.cov, root @ np.linalg.inv(best.jac.T @ best.jac) @ root.T, 1e-3)


@pytest.mark.long
def test_a_frequency_joins_a_static_test_on_either_route():
    p, modulus = bar(1200), sf.Matern(0.1, 0.5, nu=1.5)
    u, v = ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    declared = {"bcs": p.bcs, "uncertain": {p.kappa: modulus}}
    priors = {
        "pull": sf.pde_prior(p.a, p.L, **declared),
        "ring": sf.frequency_prior(p.a, ufl.inner(u, v) * ufl.dx, modes=1, **declared),
    }
    data = {
        "pull": sf.Observations([1.0], [1.05], 0.01),
        "ring": sf.Observations([1], [0.24], 1e-3),
    }
    sensor, sparse = (sf.condition(priors, data, method=x) for x in ("sensor", "sparse"))
    assert sparse.log_evidence == pytest.approx(sensor.log_evidence, rel=1e-6)
    assert_close(*(x.input(p.kappa).at([0.2, 0.9]).std for x in (sensor, sparse)), 1e-6)
