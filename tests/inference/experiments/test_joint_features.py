"""Several experiments together with the other features, where one posterior gives the answer."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem

import statfem_dolfinx as sf

from support import assert_close, bar, constant, everywhere, lagrange, square

pytestmark = pytest.mark.long
X = np.array([[0.3, 0.4], [0.6, 0.7], [0.8, 0.2]])


def nonlinear(V, f):
    u, v = fem.Function(V), ufl.TestFunction(V)
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u + u**3 - f, v)) * ufl.dx, u, {}


def floating(V, f):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return a, ufl.inner(f * ufl.SpatialCoordinate(V.mesh)[0], v) * ufl.dx, {"nullspace": "constant"}


def blocked(V, f):
    W = ufl.MixedFunctionSpace(V, V.clone())
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.inner(u, v) + ufl.inner(2 * p - u, q)) * ufl.dx
    return a, (ufl.inner(f, v) + ufl.inner(f, q)) * ufl.dx, {}


def damped(V, f):
    if default_scalar_type != np.complex128:
        pytest.skip("It needs the complex build.")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (1 + 2j) * ufl.inner(u, v)) * ufl.dx
    return a, ufl.inner(f, v) * ufl.dx, {}


@pytest.mark.parametrize("problem", [nonlinear, floating, blocked, damped])
def test_two_experiments_on_one_problem_are_two_sets_of_its_readings(problem):
    V, spread = lagrange(square(4)), sf.Matern(0.1, 0.7)
    f = fem.Function(V)
    f.x.array[:] = 1.0
    a, L, options = problem(V, f)
    priors = {x: sf.pde_prior(a, L, uncertain={f: spread}, **options) for x in "ab"}
    field = sf.random_field(V, spread, mean=1.0)
    chained = sf.pde_prior(a, L, uncertain={f: field}, **options)
    values = 1.05 * chained.at(X).mean
    data = {
        "a": sf.Observations(X[:2], values[:2], 0.01),
        "b": sf.Observations(X[2:], values[2:], 0.02),
    }
    joint, single = sf.condition(priors, data), sf.condition(chained, list(data.values()))
    assert joint.log_evidence == pytest.approx(single.log_evidence, rel=1e-8)
    for found, expected in (
        (joint.input(f), single.input(f)),
        (joint["b"].response, single.response),
    ):
        assert_close(found.at(X).mean, expected.at(X).mean, 1e-8)
        assert_close(found.at(X).std, expected.at(X).std, 1e-8)


def correlated():
    """A bar whose tip moves by force + extra in one test, and by force − extra in the other."""
    p = bar(3)
    extra, covariance = constant(p.V.mesh, 0.0), np.array([[0.04, 0.01], [0.01, 0.09]])
    spread, more = sf.Normal(cov=covariance), ufl.replace(p.L, {p.force: extra})
    priors = {
        name: sf.pde_prior(p.a, L, bcs=p.bcs, uncertain={(p.force, extra): spread})
        for name, L in (("sum", p.L + more), ("difference", p.L - more))
    }
    data = {
        "sum": sf.Observations([1.0], [1.3], 0.1),
        "difference": sf.Observations([1.0], [0.9], 0.1),
    }
    return p, extra, covariance, priors, data


def test_correlated_constants_are_shared_and_stay_correlated_in_the_next_prior():
    p, extra, covariance, priors, data = correlated()
    posterior, G = sf.condition(priors, data), np.array([[1.0, 1.0], [1.0, -1.0]])
    given = np.linalg.inv(np.linalg.inv(covariance) + G.T @ G / 0.01)
    mean = [1.0, 0.0] + given @ G.T @ [0.3, -0.1] / 0.01
    L, row = p.L + 3 * ufl.replace(p.L, {p.force: extra}), np.array([1.0, 3.0])
    learnt = {x: posterior.input(x) for x in (p.force, extra)}
    tip = sf.pde_prior(p.a, L, bcs=p.bcs, uncertain=learnt).at([1.0])
    assert_close(np.r_[tip.mean, tip.std], [row @ mean, np.sqrt(row @ given @ row)])


def test_the_responses_of_a_joint_result_take_a_further_batch():
    p, _, _, priors, data = correlated()
    first = sf.condition(priors, data)
    second = sf.condition({x: first[x].response for x in first}, data)
    both = sf.condition(priors, {x: [own, own] for x, own in data.items()})
    assert first.log_evidence + second.log_evidence == pytest.approx(both.log_evidence)
    assert float(second.input(p.force).std()) == pytest.approx(float(both.input(p.force).std()))


def test_an_experiment_is_saved_and_its_loaded_input_is_the_next_prior(folder):
    p, extra, _, priors, data = correlated()
    own = sf.condition(priors, data)["sum"]
    sf.save(folder / "sum.npz", own, samples=2000)
    loaded = sf.load(folder / "sum.npz", p.V, uncertain=[p.force, extra])
    tip = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.force: loaded.input(p.force)}).at([1.0])
    assert tip.mean[0] == pytest.approx(float(own.input(p.force).mean))
    assert tip.std[0] == pytest.approx(float(own.input(p.force).std()), rel=0.05)

    sf.save(folder / "brief.npz", own)
    brief = sf.load(folder / "brief.npz", p.V, uncertain=[p.force, extra])
    with pytest.raises(sf.InputError, match="holds no correlations"):
        sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.force: brief.input(p.force)})


def test_a_monte_carlo_prior_cannot_share_its_declaration():
    p = bar(3)
    declared, data = (
        {"bcs": p.bcs, "uncertain": {p.force: sf.Normal(0.2)}},
        sf.Observations([1.0], [1.1], 0.1),
    )
    priors = {
        "sampled": sf.monte_carlo(p.a, p.L, samples=8, progress=False, **declared),
        "linear": sf.pde_prior(p.a, p.L, **declared),
    }
    with pytest.raises(sf.InputError, match="linear cannot share an input with sampled"):
        sf.condition(priors, dict.fromkeys(priors, data))


def test_a_joint_result_is_saved_whole(folder):
    p, extra, _, priors, data = correlated()
    posterior = sf.condition(priors, data)
    sf.save(folder / "both.npz", posterior)
    loaded = sf.load(folder / "both.npz", p.V, uncertain=[p.force, extra])
    assert loaded.log_evidence == pytest.approx(posterior.log_evidence)
    assert float(loaded.input(extra).std()) == pytest.approx(float(posterior.input(extra).std()))
    for name in priors:
        assert_close(*(everywhere(x[name].response.mean)[0] for x in (loaded, posterior)))
