"""A `Field` as an uncertain input, against dense algebra and closed forms."""

from functools import cache
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from dolfinx import fem

import statfem_dolfinx as sf

from support import (
    COMM,
    Grid,
    assert_close,
    bar,
    clamped,
    dense_posterior,
    everywhere,
    lagrange,
    poisson,
    square,
)

GRID = Grid(4)
NODES = len(GRID.points)
SOLVE = GRID.inverse(GRID.stiffness) @ GRID.mass
X, THERMOMETERS = np.split(np.random.default_rng(0).uniform(0.1, 0.9, (7, 2)), [4])
STRESSES, TEMPERATURES = np.array([0.03, 0.05, 0.02, 0.04]), np.array([0.06, 0.05, 0.08])


@cache
def chain():
    """Two Poisson problems, of which the first one's solution T is the second one's load."""
    V = lagrange(square(4))
    return poisson(V), poisson(V, load=-7.0)  # a Field gives the mean, whatever the value is


def prior_of(p, uncertain):
    return sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain=uncertain)


def thermal_prior(sigma=0.5):
    p = chain()[0]
    return prior_of(p, {p.f: sf.Matern(sigma, 0.7, boundary="neumann"), p.k: sf.Normal(0.1)})


def stresses():
    """Readings of a quantity that holds the input itself, as a thermal stress does."""
    T = chain()[1].f
    return sf.Observations(X, STRESSES, 0.005, quantity=lambda u: T - 3 * u)


def dense(*, thermometers, sigma=0.5):
    """The variables are the first load, and the changes of the two conductivities."""
    mean_T = SOLVE @ np.ones(NODES)
    T = np.column_stack([SOLVE, -mean_T, 0 * mean_T])
    mean = np.r_[np.ones(NODES), 0.0, 0.0]
    covariance = scipy.linalg.block_diag(GRID.matern(sigma, 0.7, 1), 0.1**2, 0.2**2)
    if thermometers:
        seen = GRID.evaluation(THERMOMETERS) @ T
        mean, covariance, _ = dense_posterior(
            mean, covariance, seen, TEMPERATURES, 1e-4 * np.eye(3)
        )
    u = SOLVE @ T
    u[:, -1] = -u @ mean
    seen = GRID.evaluation(X) @ (T - 3 * u)
    given = dense_posterior(mean, covariance, seen, STRESSES, 0.005**2 * np.eye(4))
    return SimpleNamespace(
        T=T, u=u, seen=seen, prior=(mean, covariance), posterior=given[:2], evidence=given[2]
    )


def check(field, rows, law, points=GRID.points):
    found, (mean, covariance) = field.at(points), law
    assert_close(found.mean, rows @ mean, 1e-8)
    assert_close(found.cov, rows @ covariance @ rows.T, 1e-8)


@pytest.mark.parametrize(
    ("earlier", "method"),
    [
        (None, "sensor"),
        (None, "sparse"),
        pytest.param("sensor", "auto", marks=pytest.mark.parallel),
        ("sparse", "auto"),
    ],
)
def test_readings_of_the_second_problem_inform_the_first_and_its_inputs(earlier, method):
    (first, second), T, expected = chain(), thermal_prior(), dense(thermometers=bool(earlier))
    if earlier:
        T = sf.condition(
            T, sf.Observations(THERMOMETERS, TEMPERATURES, 0.01), method=earlier
        ).solution
    prior = prior_of(second, {second.f: T, second.k: sf.Normal(0.2)})
    check(prior, expected.u, expected.prior)

    posterior = sf.condition(prior, stresses(), method=method)
    assert posterior.log_evidence == pytest.approx(expected.evidence, rel=1e-9)
    check(posterior.solution, expected.u, expected.posterior)
    check(posterior.input(second.f), expected.T, expected.posterior)
    check(posterior.input(first.f), np.eye(NODES, NODES + 2), expected.posterior)
    stress = posterior.solution.derive(lambda u: second.f - 3 * u, second.V)
    rows, (_, covariance) = expected.T - 3 * expected.u, expected.posterior
    check(stress, rows, expected.posterior)
    values, points = everywhere(stress.std())
    nodes = GRID.evaluation(points[:, :2]) @ rows
    assert_close(values, np.sqrt(np.diag(nodes @ covariance @ nodes.T)), 1e-7)
    assert float(posterior.input(first.k).mean) == pytest.approx(1 + expected.posterior[0][-2])


def test_fit_learns_a_free_number_of_the_field_under_a_name_of_its_own():
    second = chain()[1]
    prior = prior_of(second, {second.f: thermal_prior(sf.Free()), second.k: sf.Normal(0.2)})
    fitted = sf.fit(prior, stresses(), progress=False)
    numbers = fitted.hyperparameters
    assert {0.1, 0.2} <= set(numbers.values())
    evidence = [
        dense(thermometers=False, sigma=x * numbers["f.sigma"]).evidence for x in (0.97, 1, 1.03)
    ]
    assert fitted.log_evidence == pytest.approx(evidence[1], rel=1e-9)
    assert np.argmax(evidence) == 1


@pytest.mark.parallel
def test_a_constant_learnt_on_one_specimen_is_the_prior_of_one_on_another_mesh():
    short, long = bar(3), bar(5, length=2.0)
    tip = sf.Observations([1.0], [1.3], 0.1)
    learnt = sf.condition(prior_of(short, {short.force: sf.Normal(0.2)}), tip).input(short.force)
    prior = prior_of(long, {long.force: learnt})
    precision, pull = 1 / 0.2**2 + 1 / 0.1**2, 1 / 0.2**2 + 1.3 / 0.1**2
    assert_close(prior.at([2.0]).mean, [2 * pull / precision])

    posterior = sf.condition(prior, sf.Observations([2.0], [2.2], 0.1))
    precision, pull = precision + 4 / 0.1**2, pull + 2 * 2.2 / 0.1**2
    for force in (posterior.input(long.force), posterior.input(short.force)):
        assert float(force.mean) == pytest.approx(pull / precision)
        assert float(force.std()) == pytest.approx(precision**-0.5)


def learnt_modulus(p):
    prior = prior_of(p, {p.kappa: sf.SquaredExponential(0.3, 0.4)})
    return sf.condition(prior, sf.Observations([0.5, 1.0], [0.4, 0.9], 0.02)).input(p.kappa)


def test_the_next_specimen_is_linearised_at_the_learnt_modulus():
    p = bar(4)
    kappa = learnt_modulus(p)
    p.force.value, known = 3.0, kappa.at(p.centres)
    tip, gradient = prior_of(p, {p.kappa: kappa}).at([1.0]), 3 * np.exp(-known.mean) / 4
    assert_close(tip.mean, [gradient.sum()])
    assert_close(tip.std, [np.sqrt(gradient @ known.cov @ gradient)])


def test_monte_carlo_samples_a_posterior_about_its_own_mean():
    p = bar(4)
    kappa = learnt_modulus(p)
    known = kappa.at(p.centres)
    sampled = sf.monte_carlo(
        p.a, p.L, bcs=p.bcs, uncertain={p.kappa: kappa}, samples=256, progress=False
    ).at([1.0])
    means = np.exp(-known.mean + known.std**2 / 2) / 4
    std = np.sqrt(means @ np.expm1(known.cov) @ means)
    assert abs(sampled.mean[0] - means.sum()) < 3 * std / 16
    assert sampled.std[0] == pytest.approx(std, rel=0.15)


def test_a_posterior_gives_the_values_of_a_dirichlet_condition():
    p = chain()[1]
    g = fem.Function(p.V)
    edge = sf.random_field(p.V, sf.Matern(0.5, 0.7, boundary="neumann"), mean=1.0)
    edge = sf.condition(edge, sf.Observations([[0.0, 0.5]], [2.0], 0.1)).solution
    prior = sf.pde_prior(p.a, p.L, bcs=clamped(p.V, g), uncertain={g: edge})
    lift = (np.eye(NODES) - GRID.inverse(GRID.stiffness) @ GRID.stiffness) * ~GRID.free
    known, found = edge.at(GRID.points), prior.at(GRID.points)
    assert_close(found.mean, lift @ known.mean - 7 * SOLVE.sum(axis=1))
    assert_close(found.cov, lift @ known.cov @ lift.T)


def test_a_declaration_that_the_field_has_made_too_is_one_input():
    first, second = chain()
    a, spread = first.a, sf.Normal(0.1)
    T = prior_of(first, {first.k: spread})
    shared = sf.pde_prior(a, second.L, bcs=second.bcs, uncertain={second.f: T, first.k: spread})
    own = sf.pde_prior(
        a, second.L, bcs=second.bcs, uncertain={second.f: T, first.k: sf.Normal(0.1)}
    )
    # u goes with 1/k², if both problems have the same k.
    for prior, share in ((shared, 0.2), (own, 0.1 * np.sqrt(2))):
        found = prior.at(X)
        assert_close(found.std, share * found.mean)


def test_a_coefficient_that_the_new_forms_hold_as_certain_is_not_inherited():
    p = bar(4)
    prior = prior_of(p, {p.kappa: sf.SquaredExponential(0.3, 0.4), p.force: sf.Normal(0.2)})
    kappa = sf.condition(prior, sf.Observations([1.0], [1.2], 0.02)).input(p.kappa)
    p.force.value = 3.0
    force = prior_of(p, {p.kappa: kappa}).derive(lambda u: p.force + 1e-30 * u).at([0.5])
    assert force.mean[0] == pytest.approx(3.0) and force.std[0] < 1e-20


def test_a_field_on_an_equal_space_is_taken_as_it_is():
    p, T = (
        chain()[1],
        sf.random_field(lagrange(chain()[1].V.mesh), sf.SquaredExponential(1.0, 0.4), 2.0),
    )
    known, found = T.at(GRID.points), prior_of(p, {p.f: T}).at(GRID.points)
    assert_close(found.mean, SOLVE @ known.mean)
    assert_close(found.cov, SOLVE @ known.cov @ SOLVE.T)


@pytest.mark.parallel
def test_what_cannot_be_an_input_is_refused_on_every_rank():
    p, domain = chain()[1], chain()[1].V.mesh

    def field(V):
        return sf.random_field(V, sf.SquaredExponential(1.0, 0.4))

    own = field(p.V)
    first, second = (sf.condition(own, sf.Observations([x], [1.0], 0.1)) for x in X[:2])
    cases = [
        ({p.f: field(lagrange(square(4)))}, "on another mesh"),
        ({p.f: field(lagrange(domain, 2))}, "another element"),
        ({p.f: field(lagrange(domain, 1, (2,)))}, "has shape"),
        ({p.k: own}, "varies in space"),
        ({p.f: first}, "Give one of its fields"),
        ({p.f: first.solution, fem.Function(p.V): second.solution}, "different readings"),
    ]
    if COMM.size > 1:
        cases.append(({p.f: field(lagrange(square(4, MPI.COMM_SELF)))}, "different ranks"))
    for uncertain, message in cases:
        with pytest.raises(sf.InputError, match=message):
            prior_of(p, uncertain)
    with pytest.raises(sf.InputError, match="Field, which this method does not take"):
        sf.chaos_prior(p.a, p.L, bcs=p.bcs, uncertain={p.f: own}, order=2)


def test_a_mixture_gives_its_mean_and_covariance_and_its_other_inputs():
    first, second = chain()
    load, noise = sf.Matern(0.5, 0.7), sf.Free(prior=scipy.stats.lognorm(0.5, scale=0.01))
    thermometers = sf.Observations(THERMOMETERS, TEMPERATURES, noise)
    T = sf.infer(prior_of(first, {first.f: load}), thermometers, progress=False).solution
    known, prior = T.at(GRID.points), prior_of(second, {second.f: T})
    check(prior, SOLVE, (known.mean, known.cov))
    values, points = everywhere(prior.std())
    assert_close(values, prior.at(points).std, 1e-2)

    seen, posterior = (
        GRID.evaluation(X) @ (np.eye(NODES) - 3 * SOLVE),
        sf.condition(prior, stresses()),
    )
    given = dense_posterior(known.mean, known.cov, seen, STRESSES, 0.005**2 * np.eye(4))
    check(posterior.input(second.f), np.eye(NODES), given[:2])
    assert_close(SOLVE @ posterior.input(first.f).at(GRID.points).mean, given[0], 1e-8)
    with pytest.raises(sf.InputError, match="cannot share an input"):
        prior_of(second, {second.f: T, first.f: load})


def test_thermometers_and_stresses_are_two_experiments():
    second, T, expected = chain()[1], thermal_prior(), dense(thermometers=False)
    priors = {"heat": T, "stress": prior_of(second, {second.f: T, second.k: sf.Normal(0.2)})}
    data = {"heat": sf.Observations(THERMOMETERS, TEMPERATURES, 0.01), "stress": stresses()}
    posterior = sf.condition(priors, data)
    seen = np.vstack([GRID.evaluation(THERMOMETERS) @ expected.T, expected.seen])
    errors = np.diag(np.repeat([0.01, 0.005], [3, 4]) ** 2)
    given = dense_posterior(*expected.prior, seen, np.r_[TEMPERATURES, STRESSES], errors)
    check(posterior["heat"].solution, expected.T, given[:2])
    check(posterior.input(second.f), expected.T, given[:2])
    check(posterior.input(chain()[0].f), np.eye(NODES, NODES + 2), given[:2])
