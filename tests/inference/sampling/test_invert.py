from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import ufl
from scipy.special import logsumexp

import statfem_dolfinx as sf
from statfem_dolfinx.inference.sampling.pcn import Sampler

from support import COMM, assert_close, bar, constant

LENGTH, SIGMA = scipy.stats.loguniform(0.1, 1.0), scipy.stats.lognorm(0.4)
SHORT = pytest.mark.filterwarnings("ignore:The chains have not converged")


def hierarchical(comm=COMM):
    b = bar(16, comm)
    kernel = sf.MaternKernel(1.0, sf.Free(bounds=(0.1, 1.0)), 0.5)
    b.covariance = sf.reduced_basis(b.Q, kernel, terms=16, progress=False).covariance(SIGMA, LENGTH)
    return b


def agrees(result, name, mean, std):
    draws, error = result.draws[name], std / np.sqrt(result.ess[name])
    return abs(draws.mean() - mean) < 3.5 * error and abs(draws.std() - std) < 4 * error


@pytest.mark.long
def test_a_linear_gaussian_posterior_agrees_with_quadrature():
    b, rng = hierarchical(), np.random.default_rng(2)
    gaps, read = np.abs(b.centres[:, None] - b.centres), np.arange(16) != 7
    y = np.linalg.cholesky(np.exp(-gaps / 0.5))[read] @ rng.normal(size=16)
    result = sf.invert(
        sf.random_field(b.Q, b.covariance), sf.Observations(b.centres[read], y, 1e-3), draws=500
    )

    shares = (np.arange(80) + 0.5) / 80
    lengths, sigmas = (x.ravel() for x in np.meshgrid(LENGTH.ppf(shares), SIGMA.ppf(shares)))
    prior = sigmas[:, None, None] ** 2 * np.exp(-gaps / lengths[:, None, None])
    S = prior[:, read][:, :, read] + 1e-6 * np.eye(15)
    gains = np.linalg.solve(S, prior[:, read, 7:8])[..., 0]
    logs = -0.5 * (np.linalg.solve(S, y) @ y + np.linalg.slogdet(2 * np.pi * S)[1])
    weights = np.exp(logs - logsumexp(logs))
    assert result.converged
    for name, values in (("prior.length", lengths), ("prior.sigma", sigmas)):
        assert agrees(result, name, weights @ values, np.sqrt(np.cov(values, aweights=weights)))
    assert result.evidence_error < 0.03
    assert abs(result.log_evidence - logsumexp(logs) + np.log(6400)) < 3 * result.evidence_error
    std = np.sqrt(weights @ (prior[:, 7, 7] - (gains * prior[:, read, 7]).sum(axis=1)))
    there = result.solution.at(b.centres[7:8])
    assert_close([there.mean[0] - weights @ gains @ y, there.std[0]], [0, std], 0.1)
    assert set(result.to_arviz().posterior) >= {"prior.length", "log_likelihood"}


@pytest.mark.long
def test_without_data_it_returns_the_prior():
    b = hierarchical()
    result = sf.invert(sf.random_field(b.Q, b.covariance), None, draws=500, seed=1)
    assert agrees(result, "prior.length", LENGTH.mean(), LENGTH.std())
    assert agrees(result, "prior.sigma", SIGMA.mean(), SIGMA.std())
    assert agrees(result, "distance", 16, np.sqrt(32))
    assert (
        scipy.stats.kstest(result.draws["prior.length"][:, ::5].ravel(), LENGTH.cdf).pvalue > 0.01
    )
    assert_close(result.solution.at(b.centres).std, np.full(16, np.sqrt(SIGMA.moment(2))), 0.1)
    assert abs(result.log_evidence) < 3 * result.evidence_error < 0.1


@pytest.mark.long
def test_a_modulus_is_inverted_through_the_full_model_as_it_was_declared():
    b = bar(4)
    log = constant(b.V.mesh, 0.0)
    a = ufl.replace(b.a, {b.kappa: log})
    prior = sf.pde_prior(a, b.L, bcs=b.bcs, uncertain={log: sf.Normal(1.0)})
    b.force.value = 7.0
    result = sf.invert(prior, sf.Observations([1.0], [2.0], 0.7), draws=500, chains=3)

    grid = np.linspace(-6, 6, 4001)
    density = scipy.stats.norm.pdf(grid) * scipy.stats.norm.pdf(2.0, np.exp(-grid), 0.7)
    for field, values in ((result.input(log), grid), (result.solution, np.exp(-grid))):
        mean, std = (
            np.average(values, weights=density),
            np.sqrt(np.cov(values, aweights=density, ddof=0)),
        )
        there = field.at([1.0])
        assert_close([there.mean[0] - mean, there.std[0]], [0, std], 0.2)
    assert result.log_evidence == pytest.approx(np.log(np.trapezoid(density, grid)), abs=0.1)
    assert float(b.force.value.real) == 7.0 and log.value == 0.0


def short_run(b, values=(0.4, 1.1), **options):
    prior = sf.pde_prior(b.a, b.L, bcs=b.bcs, uncertain={b.kappa: b.covariance})
    data = sf.Observations([0.5, 1.0], values, 0.05)
    return sf.invert(prior, data, draws=12, burn_in=10, chains=2, progress=False, **options)


@SHORT
def test_a_killed_run_resumes_to_the_same_chains_on_other_ranks(folder, monkeypatch):
    b, path, advance = hierarchical(), folder / "run.npz", Sampler.advance
    monkeypatch.setattr(sf.inference.sampling.invert, "_AT_ONCE", 4)
    whole = short_run(b)

    def dies(sampler):
        if sampler.state.step == 7:
            raise KeyboardInterrupt
        advance(sampler)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Sampler, "advance", dies)
        short_run(b, checkpoint=path, checkpoint_every=5)
    copy = folder / f"{COMM.rank}.npz"
    copy.write_bytes(path.read_bytes())
    with pytest.raises(sf.InputError, match="not a checkpoint of this run"):
        short_run(b, values=(0.4, 1.2), checkpoint=path)
    with pytest.raises(sf.InputError, match="not a checkpoint of this run"):
        short_run(b, seed=1, checkpoint=path)
    assert path.read_bytes() == copy.read_bytes()

    monkeypatch.setattr(Sampler, "start", None)
    resumed, alone = (
        short_run(b, checkpoint=path),
        short_run(hierarchical(MPI.COMM_SELF), checkpoint=copy),
    )
    for name, draws in whole.draws.items():
        assert_close(resumed.draws[name], draws, 1e-12)
        assert_close(alone.draws[name], draws, 1e-7)
    assert alone.log_evidence == pytest.approx(whole.log_evidence, abs=1e-6)


def test_bad_input_is_refused():
    b = bar()
    modes = sf.karhunen_loeve(b.Q, sf.SquaredExponential(0.3, 0.3))
    field, data = sf.random_field(b.Q, modes), sf.Observations([0.5], [1.0], 0.1)
    for message, call in {
        "karhunen_loeve": lambda: sf.invert(sf.random_field(b.Q, sf.Matern(1.0, 0.3)), data),
        "straight from": lambda: sf.invert(sf.condition(field, data).solution, data),
        "cannot learn": lambda: sf.invert(sf.random_field(b.Q, modes.scaled(sf.Free())), data),
        "positive noise": lambda: sf.invert(field, sf.Observations([0.5], [1.0], 0.0)),
        "chains must": lambda: sf.invert(field, data, chains=1),
    }.items():
        with pytest.raises(sf.InputError, match=message):
            call()
