from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem

import statfem_dolfinx as sf

from support import COMM, assert_close, bar, constant, everywhere, lagrange, poisson, square


def uniform_bar(order, comm=COMM):
    """u(x) = x · force · exp(−κ), with κ and the force Constants."""
    b = bar(4, comm)
    b.log = constant(b.V.mesh, 0.0)
    b.log.name, b.force.name = "log", "force"
    b.a = ufl.replace(b.a, {b.kappa: b.log})
    b.declare = lambda uncertain: sf.chaos_prior(
        b.a, b.L, bcs=b.bcs, uncertain=uncertain, order=order, progress=False
    )
    return b


def test_a_log_normal_solution_has_its_closed_form_distribution():
    b = uniform_bar(8)
    prior, exact = b.declare({b.log: sf.Normal(0.3)}), scipy.stats.lognorm(0.3)
    tip = prior.at([1.0])
    assert_close(
        [tip.mean[0], tip.std[0], tip.skewness()[0]], [exact.mean(), exact.std(), exact.stats("s")]
    )
    assert tip.quantile(0.975)[0] == pytest.approx(exact.ppf(0.975), rel=1e-3)
    grid = np.linspace(0.4, 2.2, 10)
    assert_close(tip.density(grid)[:, 0], exact.pdf(grid), 0.01)
    values, points = everywhere(prior.quantile(0.1))
    assert_close(values, points[:, 0] * exact.ppf(0.1), 1e-3)
    assert_close(everywhere(prior.skewness())[0], (points[:, 0] > 0) * exact.stats("s"))
    samples = prior.sample(4000, seed=0).at([1.0])[:, 0]
    assert scipy.stats.kstest(samples, exact.cdf).pvalue > 0.01
    assert scipy.stats.normaltest(samples).pvalue < 1e-9
    assert prior.solves == 9 and prior.error < 1e-6


def test_sobol_indices_of_a_product():
    b = uniform_bar(7)
    indices = b.declare({b.log: sf.Normal(0.3), b.force: sf.Normal(0.4)}).at([1.0]).sobol_indices()
    one, two = np.expm1(0.09), 0.16
    shares = np.array([one, two, one * two]) / (one + two + one * two)
    assert_close([indices.first["log"][0], indices.first["force"][0]], shares[:2], 1e-7)
    assert_close([indices.total["log"][0], indices.total["force"][0]], shares[:2] + shares[2], 1e-7)


def test_a_field_is_reduced_and_the_error_falls_with_the_order_as_reported():
    b, kernel = bar(), sf.SquaredExponential(0.3, 0.4)
    modes = sf.karhunen_loeve(b.Q, kernel)
    covariance = sf.random_field(b.Q, modes).at(b.centres).cov
    means = np.exp(covariance.diagonal() / 2)
    std = np.sqrt((np.outer(means, means) * np.expm1(covariance)).mean())
    priors = [
        sf.chaos_prior(b.a, b.L, bcs=b.bcs, uncertain={b.kappa: kernel}, order=order)
        for order in (2, 3, 5)
    ]
    misses = [1 - prior.at([1.0]).std[0] / std for prior in priors]
    assert 0 < misses[2] < 1e-6 and misses[0] < 5e-3
    assert priors[0].error > 4 * priors[1].error > 100 * priors[2].error
    assert priors[0].error == pytest.approx(0.3**2 / np.sqrt(6), rel=0.8)  # the cubic term's share
    assert priors[0].variables == {"kappa": 3} and priors[0].covariance_error == modes.left_out


@pytest.mark.parallel
def test_a_nonlinear_vector_problem():
    domain = square(2)
    V, load = lagrange(domain, shape=(2,)), constant(domain, [1.0, 2.0])
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = ufl.inner(ufl.as_vector([ufl.exp(u[0]) - ufl.exp(2 * load[0]), u[1] - u[0] * load[1]]), v)
    u.x.array[:] = 2.0
    prior = sf.chaos_prior(F * ufl.dx, u, uncertain={load: sf.Normal([0.1, 0.3])}, order=2)
    there = prior.at([[0.3, 0.6]])
    assert_close(there.mean[0], [2.0, 4.0])
    assert_close(there.std[0], [0.2, 2 * np.sqrt(0.04 + 0.09 + 0.0009)])


@pytest.mark.parametrize("readings", [1, 40])
@pytest.mark.parametrize("varies", [False, True])
def test_a_linear_expansion_gives_the_gaussian_posterior(readings, varies):
    p, rng = poisson(lagrange(square(5))), np.random.default_rng(0)
    arguments = {
        "bcs": p.bcs,
        "uncertain": {p.f: sf.karhunen_loeve(p.V, sf.Matern(1, 0.5), terms=4)},
    }
    points = rng.uniform(0.1, 0.9, (6, 2))
    data = sf.Observations(points, rng.normal(0.05, 0.01, (readings, 6)), 0.01, repeated=True)
    chaos, gaussian = (
        sf.condition(
            prior, data, discrepancy=sf.Matern(0.01, 0.5), rho=1.2, discrepancy_varies=varies
        )
        for prior in (
            sf.chaos_prior(p.a, p.L, **arguments, order=2),
            sf.pde_prior(p.a, p.L, **arguments),
        )
    )
    assert chaos.log_evidence == pytest.approx(gaussian.log_evidence, abs=1e-9)
    for pick in (lambda x: x.solution, lambda x: x.response, lambda x: x.input(p.f)):
        ours, theirs = pick(chaos).at(points), pick(gaussian).at(points)
        assert_close(ours.mean, theirs.mean, 1e-11)
        assert_close(ours.cov, theirs.cov, 1e-10)


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_the_update_is_the_kalman_filter_applied_to_samples_and_stays_skewed(method):
    b = uniform_bar(6)
    prior, exact = b.declare({b.log: sf.Normal(0.4)}), scipy.stats.lognorm(0.4)
    data = sf.Observations([1.0], [[1.9], [2.3], [1.5], [2.0]], 1.6, repeated=True)
    posterior = sf.condition(prior, data, rho=1.5, method=method)
    gain = 1.5 * exact.var() / (1.5**2 * exact.var() + 0.64)
    kept, tip = 1 - 1.5 * gain, posterior.solution.at([1.0])
    std = np.hypot(kept * exact.std(), gain * 0.8)
    expected = [
        kept * exact.mean() + gain * 1.925,
        std,
        exact.stats("s") * (kept * exact.std() / std) ** 3,
    ]
    assert_close([tip.mean[0], tip.std[0], tip.skewness()[0]], expected, 1e-4)
    samples = posterior.solution.sample(8000, seed=1).at([1.0])
    assert scipy.stats.skew(samples)[0] == pytest.approx(expected[2], abs=0.15)
    assert (samples < tip.quantile(0.9)).mean() == pytest.approx(0.9, abs=0.012)


@pytest.mark.parallel
def test_ranks_do_not_matter():
    results = []
    for b in (uniform_bar(3), uniform_bar(3, MPI.COMM_SELF)):
        prior = b.declare({b.log: sf.Normal(0.3), b.force: sf.Normal(0.1)})
        posterior = sf.condition(prior, sf.Observations([0.1], [0.12], 0.01))
        results.append(
            [posterior.log_evidence, *posterior.response.sample(2, seed=0).at([0.7])[:, 0]]
        )
    assert_close(*results)


def test_log_normal_numbers_and_gaussian_fields_have_closed_forms():
    assert_close(sf.log_normal(200.0, 40.0), (5.2787, 0.1980), 2e-5)
    there = sf.random_field(bar().Q, sf.SquaredExponential(2.0, 0.3), mean=1.0).at([0.3, 0.6])
    assert_close(there.quantile(0.9), np.full(2, scipy.stats.norm(1, 2).ppf(0.9)))
    assert_close(there.density([0.0, 4.0, 5.0])[:, 1], scipy.stats.norm(1, 2).pdf([0, 4, 5]))
    assert not there.skewness().any()
    with pytest.raises(sf.InputError, match="chaos_prior"):
        there.sobol_indices()


def test_absurd_expansions_are_refused_with_their_count():
    b = bar(64)
    for message, covariance, order in (
        ("needs 7,321 solves", sf.karhunen_loeve(b.Q, sf.MaternKernel(1, 0.1, 0.5), terms=60), 2),
        (r"over [\d,]+ solves at order 3", sf.MaternKernel(1.0, 0.05, 0.5), 3),
        ("order must", sf.Matern(1.0, 0.5), 0),
        ("cannot learn", sf.Matern(sf.Free(), 0.5), 2),
    ):
        with pytest.raises(sf.InputError, match=message):
            sf.chaos_prior(
                b.a, b.L, bcs=b.bcs, uncertain={b.kappa: covariance}, order=order, max_solves=5000
            )
    with pytest.warns(sf.AccuracyWarning, match="Raise the order"):
        (u := uniform_bar(1)).declare({u.log: sf.Normal(1.0)})


def test_a_loaded_expansion_does_not_take_an_uncertain_modulus_as_certain(folder):
    b = uniform_bar(4)
    prior = b.declare({b.log: sf.Normal(0.1)})
    sf.save(folder / "chaos.npz", prior)

    def stress(field):
        return field.derive(lambda u: ufl.exp(b.log) * u.dx(0)).at([0.4]).std

    # The true stress is certain; with the modulus taken as certain its std would be 0.1.
    assert stress(sf.load(folder / "chaos.npz", b.V, uncertain=[b.log])) < 0.01
    assert sf.load(folder / "chaos.npz", b.V).discrete.has_unknown_inputs
