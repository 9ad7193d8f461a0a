"""`infer` on models that are not linear, against SciPy's optimisers and `invert`."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import default_scalar_type, fem

import statfem_dolfinx as sf
from statfem_dolfinx.inference import steady
from statfem_dolfinx.inference.averaging import relinearise
from statfem_dolfinx.linalg.factors import shared
from statfem_dolfinx.linalg.factors.factor import Factor
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.maps import unit_blocks

from support import assert_close, bar, constant, dense_posterior

X = np.arange(1, 9) / 8


@pytest.fixture(scope="module")
def rod():
    """A bar whose displacement is force · x / k."""
    p = bar(8)
    k, u, v = constant(p.V.mesh, 1.0), ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    a = k * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx
    declared = {k: sf.Normal(0.5), p.force: sf.Normal(0.02)}
    prior = sf.pde_prior(a, p.L, bcs=p.bcs, uncertain=declared)
    return SimpleNamespace(**vars(p), k=k, stiff=a, declared=declared, prior=prior)


def most_probable(misfits, start):
    """The least-squares point, and the standard deviations there."""
    found = scipy.optimize.least_squares(misfits, start, xtol=1e-14, ftol=1e-14)
    return found.x, np.sqrt(np.linalg.inv(found.jac.T @ found.jac).diagonal())


def assert_finds(posterior, keys, expected, tolerance=2e-3):
    for key, mean, std in zip(keys, *expected, strict=True):
        assert float(posterior.input(key).mean) == pytest.approx(mean, abs=tolerance * std)
        assert float(posterior.input(key).std()) == pytest.approx(std, rel=tolerance)


@pytest.mark.parametrize("k", [0.2, 2.2])
def test_it_reaches_the_most_probable_inputs_where_a_whole_step_overshoots(rod, k):
    posterior = sf.infer(rod.prior, sf.Observations([1.0], [1 / k], 0.01 / k))

    def misfits(x):
        return [(x[0] - 1) / 0.5, (x[1] - 1) / 0.02, (x[1] / x[0] - 1 / k) * k / 0.01]

    assert_finds(posterior, (rod.k, rod.force), most_probable(misfits, [k, 1.0]))
    assert posterior.converged and "linearised at the most probable inputs" in repr(posterior)


@pytest.mark.parallel
def test_the_steps_of_a_uniform_modulus_need_no_new_factorisation(rod, monkeypatch):
    made = []
    monkeypatch.setattr(shared, "Factor", lambda *x: made.append(x) or Factor(*x))
    posterior = sf.infer(rod.prior, sf.Observations([1.0], [2.0], 0.02))
    assert float(posterior.input(rod.k).mean) == pytest.approx(0.5, rel=0.01)
    assert len(made) <= 1


@pytest.mark.parallel
@pytest.mark.parametrize("trend", [None, "constant"])
def test_a_few_constants_are_drawn_from_their_posterior_covariance(rod, trend):
    data = sf.Observations(X, 1.2 * X, 0.05)
    posterior = sf.condition(rod.prior, data, discrepancy=sf.WhiteNoise(0.1), trend=trend)
    law, inputs = posterior.response.discrete.law, rod.prior.discrete.law.variables
    draws = relinearise._draws_of_few(law, inputs, RandomStream(0, range(20_000)))
    stacked = np.vstack([x.layout.gather(draws[x]) for x in inputs])
    # The discrepancy's variance at the sensors is taken as given.
    D = sf.random_field(rod.V, sf.WhiteNoise(0.1)).at(X).cov
    C, T = np.diag([0.5, 0.02]) ** 2, None if trend is None else np.ones((8, 1))
    errors = D + 0.05**2 * np.eye(8)
    expected = dense_posterior(np.zeros(2), C, np.c_[-X, X], X, errors, T)[1][:2, :2]
    scales = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(law.gram(unit_blocks(inputs)), expected, rtol=1e-8)
    np.testing.assert_allclose(np.cov(stacked) / scales, expected / scales, atol=0.04)


@pytest.mark.parallel
def test_the_check_of_a_small_random_field_does_not_depend_on_the_ranks(monkeypatch):
    errors, check = [], relinearise.linearisation_error
    monkeypatch.setattr(
        steady, "linearisation_error", lambda *x: errors.append(check(*x)) or errors[-1]
    )
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        p = bar(16, comm)
        prior = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.kappa: sf.Matern(0.2, 0.3, nu=1.5)})
        sf.infer(prior, sf.Observations(X, 1.2 * X, 0.01))
    shared_out, alone = errors
    assert alone > 0 and shared_out == pytest.approx(alone, rel=1e-6)


def test_a_sensor_that_holds_an_input_moves_with_it(rod):
    stress = sf.Observations([0.3], [1.03], 0.01, quantity=lambda u: rod.k * u.dx(0))
    posterior = sf.infer(rod.prior, [sf.Observations([1.0], [1.7], 0.02), stress])

    def misfits(x):
        return [2 * (x[0] - 1), 50 * (x[1] - 1), 50 * (x[1] / x[0] - 1.7), 100 * (x[1] - 1.03)]

    assert_finds(posterior, (rod.k, rod.force), most_probable(misfits, [0.6, 1.0]))


@pytest.mark.skipif(np.iscomplexobj(default_scalar_type()), reason="the square is complex there")
def test_a_sensor_may_be_nonlinear_in_the_response(rod):
    prior = sf.random_field(rod.V, sf.SquaredExponential(0.3, 0.3), mean=1.0)
    data = sf.Observations([0.5], [4.0], 0.05, quantity=lambda u: u**2)
    posterior = sf.infer(prior, data, discrepancy=sf.SquaredExponential(0.4, 0.3))
    mean, std = most_probable(lambda x: [(x[0] - 1) / 0.5, (x[0] ** 2 - 4) / 0.05], [2.0])
    assert_close(posterior.response.at([0.5]).mean, mean, 1e-5)
    assert_close(posterior.response.at([0.5]).std, std, 2e-3)
    with pytest.raises(sf.InputError, match="Call infer"):
        sf.condition(prior, data)


@pytest.mark.skipif(np.iscomplexobj(default_scalar_type()), reason="Newton's method is real")
def test_a_nonlinear_equation_from_any_earlier_point(rod):
    u, v = fem.Function(rod.V), ufl.TestFunction(rod.V)
    F = (u.dx(0) + u.dx(0) ** 3 - rod.force) * v.dx(0) * ufl.dx
    options, data = (
        {"bcs": rod.bcs, "uncertain": {rod.force: sf.Normal(3.0)}},
        sf.Observations([1.0], [1.8], 0.02),
    )
    first = sf.infer(sf.pde_prior(F, u, **options), data)
    again = sf.infer(sf.pde_prior(F, u, about=first, **options), data)

    def tip(force):
        return scipy.optimize.brentq(lambda x: x + x**3 - force, 0, 9, xtol=1e-15)

    expected = most_probable(lambda x: [(x[0] - 1) / 3, (tip(x[0]) - 1.8) / 0.02], [7.0])
    for posterior in (first, again):
        assert_finds(posterior, [rod.force], expected)


def test_two_experiments_move_together(rod):
    double = sf.pde_prior(rod.stiff, 2 * rod.L, bcs=rod.bcs, uncertain=rod.declared)
    data = {"a": sf.Observations([1.0], [2.0], 0.02), "b": sf.Observations([1.0], [4.1], 0.02)}
    posterior = sf.infer({"a": rod.prior, "b": double}, data)

    def misfits(x):
        return [2 * (x[0] - 1), 50 * (x[1] - 1), *(50 * (x[1] / x[0] * np.r_[1, 2] - [2, 4.1]))]

    assert_finds(posterior, (rod.k, rod.force), most_probable(misfits, [0.5, 1.0]))


def test_it_warns_when_the_posterior_is_too_wide_for_a_linear_model(rod):
    with pytest.warns(sf.AccuracyWarning, match="far from linear.*invert"):
        sf.infer(rod.prior, sf.Observations([1.0], [1.0], 2.0))


def test_it_warns_when_it_runs_out_of_steps(rod, monkeypatch):
    monkeypatch.setattr(relinearise, "_MOST_STEPS", 2)
    with pytest.warns(sf.AccuracyWarning, match="did not find the most probable inputs"):
        assert not sf.infer(rod.prior, sf.Observations([1.0], [5.0], 0.05)).converged


def test_a_linear_model_is_conditioned_as_it_is(rod):
    prior = sf.pde_prior(rod.stiff, rod.L, bcs=rod.bcs, uncertain={rod.force: sf.Normal(1.0)})
    data = sf.Observations([1.0], [2.0], 0.1)
    assert repr(sf.infer(prior, data)) == repr(sf.condition(prior, data))


def test_the_noise_is_learnt_at_the_most_probable_inputs(rod):
    values = 3 * X + np.random.default_rng(0).normal(0, 0.02, 8)
    posterior = sf.infer(rod.prior, sf.Observations(X, values, sf.Free()))
    low, high = posterior.intervals["noise"]
    assert low < 0.02 < high < 0.05
    assert float(posterior.input(rod.k).mean) == pytest.approx(1 / 3, rel=0.01)


@pytest.mark.long
@pytest.mark.skipif(np.iscomplexobj(default_scalar_type()), reason="invert is for real problems")
def test_a_modulus_field_agrees_with_invert():
    p = bar(16)
    modes = sf.karhunen_loeve(p.Q, sf.SquaredExponential(0.7, 0.3), terms=4)
    prior = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.kappa: modes})
    values = (p.centres < X[:, None]) @ np.exp(0.5 - np.sin(4 * p.centres)) / 16
    data = sf.Observations(X, values, 0.005)
    ours, theirs = sf.infer(prior, data), sf.invert(prior, data, draws=600)
    a, b = (x.input(p.kappa).at(p.centres) for x in (ours, theirs))
    assert np.abs((a.mean - b.mean) / b.std).max() < 0.15
    np.testing.assert_allclose(a.std, b.std, rtol=0.1)
    assert ours.log_evidence == pytest.approx(theirs.log_evidence, abs=0.1)
    once = sf.condition(prior, data).input(p.kappa).at(p.centres)
    assert np.abs((once.mean - b.mean) / b.std).max() > 3
