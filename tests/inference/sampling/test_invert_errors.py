"""`invert` with a discrepancy, a trend, a bias and unknown noise, against quadrature."""

from functools import cache

import numpy as np
import pytest
import scipy.stats
import ufl
from scipy.special import logsumexp

import statfem_dolfinx as sf
from statfem_dolfinx.inference.sampling.pcn import Sampler

from support import assert_close, bar, constant

# The bar's displacement is x exp(−κ), for one uncertain number κ.
X, KAPPA = np.arange(1, 9) / 8, np.linspace(-2, 2, 401)
READINGS = 1.5 * X + 0.1 * np.sin(6 * X) + np.random.default_rng(0).normal(0, 0.03, 8)
SHORT = pytest.mark.filterwarnings("ignore:The chains have not converged")


@cache
def model():
    b = bar(8)
    log = constant(b.V.mesh, 0.0)
    a = ufl.replace(b.a, {b.kappa: log})
    return sf.pde_prior(a, b.L, bcs=b.bcs, uncertain={log: sf.Normal(0.5)}), log


def nodes(distribution, count):
    return distribution.ppf((np.arange(count) + 0.5) / count)


def posterior_of(log_likelihood):
    """The log evidence and the weights, on a grid over κ and then equally likely numbers."""
    prior = scipy.stats.norm.logpdf(KAPPA, 0, 0.5) + np.log(0.01 / log_likelihood[0].size)
    logs = (log_likelihood.T + prior).T
    return logsumexp(logs), np.exp(logs - logsumexp(logs))


def agrees(mean, std, weights, means, variances=0.0):
    """Equal to the moments of a mixture, within a fifth of its standard deviation."""
    centre = (weights * means).sum()
    width = np.sqrt((weights * (variances + (means - centre) ** 2)).sum())
    return abs(mean - centre) < 0.2 * width and abs(std - width) < 0.2 * width


@pytest.mark.long
def test_a_discrepancy_and_the_noise_are_learnt_with_the_modulus():
    (prior, log), noise, length = (
        model(),
        scipy.stats.lognorm(0.7, 0, 0.05),
        scipy.stats.lognorm(0.5, 0, 0.3),
    )
    result = sf.invert(
        prior,
        sf.Observations(X, READINGS, sf.Free(prior=noise)),
        discrepancy=sf.SquaredExponential(0.1, sf.Free(prior=length)),
        draws=400,
        chains=3,
    )
    noises, lengths = (x.ravel() for x in np.meshgrid(nodes(noise, 40), nodes(length, 20)))
    K = 0.01 * np.exp(-0.5 * ((X[:, None] - X) / lengths[:, None, None]) ** 2)
    P = np.linalg.inv(K + noises[:, None, None] ** 2 * np.eye(8))
    r = READINGS - np.exp(-KAPPA)[:, None] * X
    evidence, weights = posterior_of(
        0.5 * (np.linalg.slogdet(P / (2 * np.pi))[1] - np.einsum("ki,sij,kj->ks", r, P, r))
    )
    assert result.converged
    assert abs(result.log_evidence - evidence) < 3 * result.evidence_error < 0.15
    for name, values in (("noise", noises), ("discrepancy.length", lengths)):
        logs = np.log(result.draws[name])
        assert agrees(logs.mean(), logs.std(), weights, np.log(values))
    kappa = result.input(log)
    assert agrees(float(kappa.mean), float(kappa.std()), weights, KAPPA[:, None])
    gain = np.einsum("si,sij->sj", K[:, 3], P)
    d, variance = r @ gain.T, 0.01 - (gain * K[:, 3]).sum(axis=1)
    for field, means in (
        (result.discrepancy, d),
        (result.response, d + 0.5 * np.exp(-KAPPA)[:, None]),
    ):
        there = field.at([0.5])
        assert agrees(there.mean[0], there.std[0], weights, means, variance)


@pytest.mark.long
def test_a_trend_and_offsets_are_integrated_out():
    (prior, _), bias = model(), scipy.stats.lognorm(0.7, 0, 0.05)
    data = sf.Observations(X, READINGS + 2.0, 0.03, bias=sf.Free(prior=bias))
    result = sf.invert(prior, data, trend="constant", draws=400, chains=2)
    offsets = nodes(bias, 200) ** 2
    r, total = READINGS + 2.0 - np.exp(-KAPPA)[:, None] * X, offsets + 0.03**2
    level = r.mean(axis=1, keepdims=True)
    squares = ((r - level) ** 2).sum(axis=1, keepdims=True)
    evidence, weights = posterior_of(
        -0.5 * (squares / total + 7 * np.log(2 * np.pi * total) + np.log(8))
    )
    assert abs(result.log_evidence - evidence) < 3 * result.evidence_error < 0.15
    trend, found, share = result.trend(), result.bias(), offsets / total
    assert agrees(trend.mean[0], trend.std[0], weights, level, total / 8)
    variance = offsets * (1 - 7 / 8 * share)
    assert agrees(found.mean[1], found.std[1], weights, share * (r - level)[:, [1]], variance)
    there = result.response.at([0.0])
    assert agrees(there.mean[0], there.std[0], weights, level, total / 8)


@pytest.mark.long
def test_student_noise_on_a_nonlinear_sensor_is_exact_and_names_the_outlier():
    (prior, log), scale = model(), scipy.stats.lognorm(0.7, 0, 0.05)
    values = np.tanh(READINGS) + 3.0 * (np.arange(8) == 6)
    data = sf.Observations(X, values, sf.StudentT(sf.Free(prior=scale)), quantity=ufl.tanh)
    result = sf.invert(prior, data, draws=400, chains=2)
    r = values - np.tanh(np.exp(-KAPPA)[:, None, None] * X)
    evidence, weights = posterior_of(
        scipy.stats.t.logpdf(r, 4, 0, nodes(scale, 200)[:, None]).sum(2)
    )
    assert abs(result.log_evidence - evidence) < 3 * result.evidence_error < 0.15
    kappa = result.input(log)
    assert agrees(float(kappa.mean), float(kappa.std()), weights, KAPPA[:, None])
    assert result.outliers.tolist() == [6]
    assert "OUTLIERS" in repr(result)


@SHORT
def test_a_run_with_free_errors_resumes_to_the_same_chains(folder, monkeypatch):
    monkeypatch.setattr(sf.inference.sampling.invert, "_AT_ONCE", 2)
    data, advance = sf.Observations(X, READINGS, sf.Free()), Sampler.advance
    options = {"discrepancy": sf.SquaredExponential(sf.Free(), 0.3), "progress": False}
    options |= {"draws": 10, "burn_in": 10, "chains": 2}
    whole = sf.invert(model()[0], data, **options)

    def dies(sampler):
        if sampler.state.step == 7:
            raise KeyboardInterrupt
        advance(sampler)

    options |= {"checkpoint": folder / "run.npz", "checkpoint_every": 5}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Sampler, "advance", dies)
        sf.invert(model()[0], data, **options)
    monkeypatch.setattr(Sampler, "start", None)
    for name, draws in sf.invert(model()[0], data, **options).draws.items():
        assert_close(draws, whole.draws[name], 1e-10)


def test_errors_without_a_likelihood_are_refused():
    prior, robust = model()[0], sf.Observations(X, READINGS, sf.StudentT(0.1))
    with pytest.raises(sf.InputError, match="StudentT noise only without"):
        sf.invert(prior, robust, trend="constant")
    with pytest.raises(sf.InputError, match="needs readings"):
        sf.invert(prior, None, discrepancy=sf.Matern(1.0, 0.3))
    with pytest.raises(sf.InputError, match="transient_prior"):
        sf.invert(prior, sf.Observations(X, [READINGS], 0.1, times=[0.0]))
