"""Posteriors with several modes, against quadrature."""

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import mesh

import statfem_dolfinx as sf
from statfem_dolfinx.inference.sampling.bridge import log_evidence

from support import COMM, constant, lagrange


def prior_of(function, mean):
    """u = function(c), for a Constant c with a standard deviation of one."""
    V = lagrange(mesh.create_unit_interval(COMM, 4))
    u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, mean)
    a, L = ufl.inner(u, v) * ufl.dx, ufl.inner(function(c), v) * ufl.dx
    return sf.pde_prior(a, L, uncertain={c: sf.Normal(1.0)}), c


@pytest.mark.parametrize(
    ("mean", "function"),
    [
        (0.3, lambda c: c**2),
        pytest.param(0.0, lambda c: c**2, marks=pytest.mark.long),
        pytest.param(0.2, lambda c: c**3 - 2 * c + 0.7, marks=pytest.mark.long),
    ],
)
def test_invert_weighs_the_modes(mean, function):
    prior, c = prior_of(function, mean)
    result = sf.invert(prior, sf.Observations([0.5], [1.0], 0.03), draws=200, burn_in=50)
    grid = np.linspace(-6, 6, 100_001)
    density = scipy.stats.norm.pdf(grid, mean) * scipy.stats.norm.pdf(1.0, function(grid), 0.03)
    evidence, centre = np.trapezoid(density, grid), np.average(grid, weights=density)
    spread = np.sqrt(np.average((grid - centre) ** 2, weights=density))
    assert result.converged and 0 < result.evidence_error < 0.05
    assert abs(result.log_evidence - np.log(evidence)) < 3.5 * result.evidence_error
    assert abs(float(result.input(c).mean) - centre) < 3.5 * spread / np.sqrt(
        min(result.ess.values()) / 2
    )
    std = result.input(c).std()
    assert 0 < std.relative_standard_error < 0.1
    assert abs(float(std) / spread - 1) < 3.5 * std.relative_standard_error


def test_invert_says_when_there_are_more_modes_than_it_can_find():
    prior, _ = prior_of(lambda c: ufl.sin(20 * c), 0.0)
    with pytest.warns(sf.AccuracyWarning, match="may be missing"):
        result = sf.invert(prior, sf.Observations([0.5], [0.3], 0.01), draws=10)
    assert not result.converged


def test_the_evidences_error_is_honest_where_the_proposal_is_too_narrow():
    """The weights of N(0, 3²) under a standard normal proposal have no variance."""
    rng, misses = np.random.default_rng(0), []
    for _ in range(100):
        draws, proposals = rng.normal(0, 3, (4, 250)), rng.normal(size=500)
        logs = (
            scipy.stats.norm.logpdf(x, 0, 3) - scipy.stats.norm.logpdf(x)
            for x in (draws, proposals)
        )
        log, error = log_evidence(*(2.5 + x for x in logs))
        misses.append((log - 2.5) / error)
    assert abs(np.mean(misses)) < 0.35 and 0.75 < np.std(misses) < 1.25


def test_mcmc_finds_both_signs_of_rho():
    """The prior's mean hardly tells ρ from −ρ, and between them the evidence vanishes."""
    V, x = lagrange(mesh.create_unit_interval(COMM, 8)), np.arange(9) / 8
    y, C = 2 * np.cos(7 * x) + 0.3, np.exp(-((x - x[:, None]) ** 2) / 0.02)
    prior = sf.random_field(V, sf.SquaredExponential(1.0, 0.1), mean=0.3)
    chains = sf.mcmc(prior, sf.Observations(x, y, 0.05), rho=sf.Free(bounds=(-4, 4)), draws=400)
    grid = np.linspace(-4, 4, 400)
    density = [
        scipy.stats.multivariate_normal.pdf(
            y, np.full(9, 0.3 * rho), rho**2 * C + 0.05**2 * np.eye(9)
        )
        for rho in grid
    ]
    share = np.average(grid < 0, weights=density)
    assert chains.converged and 0.1 < share < 0.5
    error = np.sqrt(share * (1 - share) / chains.ess["rho"])
    assert abs((chains.draws["rho"] < 0).mean() - share) < 3.5 * error


def test_the_error_of_a_sampled_std_allows_for_heavy_tails():
    """A log-normal with σ = 0.3 has the kurtosis 4.6, and a third more error than a normal one."""
    V = lagrange(mesh.create_unit_interval(COMM, 4))
    u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, 0.0)
    a, L = ufl.inner(u, v) * ufl.dx, ufl.inner(ufl.exp(c), v) * ufl.dx
    std = sf.chaos_prior(a, L, uncertain={c: sf.Normal(0.3)}, order=6).std(samples=20_000)
    kurtosis = 3 + scipy.stats.lognorm(0.3).stats("k")
    assert std.relative_standard_error == pytest.approx(np.sqrt((kurtosis - 1) / 8e4), rel=0.1)
