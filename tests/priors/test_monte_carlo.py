from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import statfem_dolfinx as sf
from statfem_dolfinx.linalg import solver
from statfem_dolfinx.spaces.assembly import COMPLEX_BUILD

from support import COMM, assert_close, bar, constant, everywhere, lagrange, poisson, square

KERNEL = sf.SquaredExponential(0.4, 0.3)


def tip_moments(b):
    """Of the mean of exp(−κ) over the cells, for κ with that kernel."""
    covariance = 0.16 * np.exp(-0.5 * ((b.centres[:, None] - b.centres) / 0.3) ** 2)
    return np.exp(0.08), np.sqrt(np.exp(0.16) * np.expm1(covariance).mean())


def run(b, covariance=KERNEL, **options):
    quantities = {
        "tip": lambda u: u.dx(0) * ufl.dx,
        "force": lambda u: ufl.exp(b.kappa) * u.dx(0) * ufl.dx,
    }
    uncertain = {b.kappa: covariance}
    return sf.monte_carlo(
        b.a, b.L, bcs=b.bcs, uncertain=uncertain, quantities=quantities, progress=False, **options
    )


def test_moments_match_the_closed_form_within_their_standard_errors():
    b = bar()
    result, (mean, std) = run(b, samples=500), tip_moments(b)
    tip, there = result.quantities["tip"], result.at([1.0])
    assert abs(tip.mean - mean) < 3 * tip.mean_error and abs(tip.std - std) < 3 * tip.std_error
    assert tip.mean_error == pytest.approx(std / np.sqrt(500), rel=0.15)
    assert tip.std_error == pytest.approx(1.4 * std / np.sqrt(1000), rel=0.4)
    assert_close([there.mean[0], there.std[0]], [tip.values.mean(), tip.values.std(ddof=1)])
    assert everywhere(result.mean_error())[0].max() == pytest.approx(tip.mean_error)
    assert everywhere(result.std_error())[0].max() == pytest.approx(tip.std_error)
    assert_close(result.quantities["force"].values, np.ones(500))
    assert not b.kappa.x.array.any()
    assert (
        repr(result)
        == "MonteCarlo(500 samples, shape=(), unknowns=17, quantities=['tip', 'force'])"
    )


def test_sobol_points_are_far_more_accurate_and_say_so():
    b = bar()
    tip = run(b, sf.karhunen_loeve(b.Q, KERNEL, terms=7), samples=512, quasi=True).quantities["tip"]
    mean, std = tip_moments(b)
    assert abs(tip.mean - mean) < 4 * tip.mean_error < std / np.sqrt(512) * 1.5
    assert abs(tip.std - std) < 4 * tip.std_error


def test_any_number_of_ranks_gives_the_same_result_from_one_ordering(monkeypatch):
    orderings, original = [], solver._new_ksp
    monkeypatch.setattr(solver, "_new_ksp", lambda *x: orderings.append(1) or original(*x))
    results = [run(bar(comm=comm), samples=101, terms=4) for comm in (COMM, MPI.COMM_SELF)]
    assert len(orderings) == 4  # for the mean and for the samples, twice
    assert_close(*(x.quantities["tip"].values for x in results))
    assert_close(*(x.sample(2, seed=1).at([0.3, 0.9]) for x in results), 1e-8)
    assert 0 < results[0].covariance_error < 1e-3


def test_its_moments_are_those_of_the_samples_and_serve_as_a_prior():
    p, points = poisson(lagrange(square(6))), [[0.3, 0.4], [0.7, 0.6], [0.5, 0.2]]
    arguments = {"bcs": p.bcs, "uncertain": {p.f: sf.Matern(1.0, 0.4)}}
    prior = sf.monte_carlo(p.a, p.L, **arguments, samples=200, terms=30, seed=3, progress=False)
    samples = sf.pde_prior(p.a, p.L, **arguments).sample(200, seed=3).at(points)
    mean, covariance = samples.mean(axis=0), np.cov(samples.T)
    assert_close(prior.at(points).cov, covariance)
    posterior = sf.condition(prior, sf.Observations(points[:1], [0.08], 0.01))
    gain = covariance[0] / (covariance[0, 0] + 1e-4)
    assert_close(posterior.solution.at(points).mean, mean + gain * (0.08 - mean[0]))
    with pytest.raises(sf.InputError, match="was not kept"):
        prior.derive(lambda u: p.f * u)


def test_a_nonlinear_problem_with_a_random_boundary_value_is_solved_in_full():
    b = bar(8)
    u, v, start = fem.Function(b.V), ufl.TestFunction(b.V), constant(b.V.mesh, 0.5)
    bcs = [fem.dirichletbc(start, fem.locate_dofs_geometrical(b.V, lambda x: x[0] == 0), b.V)]
    F = ufl.inner(ufl.sinh(u.dx(0)) - b.force, v.dx(0)) * ufl.dx
    dx = ufl.dx(b.V.mesh)
    quantities = {
        "mean": lambda w: w * dx,
        "force": lambda w: b.force * dx,
        "start": lambda w: start * dx,
    }
    uncertain = {b.force: sf.Normal(30.0), start: sf.Normal(1.0)}
    result = sf.monte_carlo(
        F, u, bcs=bcs, uncertain=uncertain, samples=20, quantities=quantities, progress=False
    )
    mean, force, start = (result.quantities[name].values for name in quantities)
    assert np.abs(force).max() > 40
    assert_close(mean, start + np.arcsinh(force) / 2, 1e-12)


def test_a_term_that_breaks_the_symmetry_only_in_samples_is_kept():
    b = bar(8)
    u, v, speed = ufl.TrialFunction(b.V), ufl.TestFunction(b.V), constant(b.V.mesh, 0.0)
    a = b.a + speed * ufl.inner(u.dx(0), v) * ufl.dx
    x, dx = ufl.SpatialCoordinate(b.V.mesh)[0], ufl.dx
    balance = {"against x": lambda w: (w.dx(0) + speed * w.dx(0) * x) * dx}
    result = sf.monte_carlo(
        a, b.L, bcs=b.bcs, uncertain={speed: sf.Normal(1.0)}, samples=7, quantities=balance
    )
    assert_close(result.quantities["against x"].values, np.ones(7))


@pytest.mark.parallel
def test_a_modulus_that_turns_negative_is_reported_and_nan_is_refused():
    p = poisson(lagrange(square(3)))
    arguments = {"bcs": p.bcs, "uncertain": {p.k: sf.Normal(1.0)}, "samples": 30}
    if not COMPLEX_BUILD:  # MUMPS counts negative pivots in real arithmetic alone
        with pytest.warns(sf.AccuracyWarning, match="turns negative"):
            sf.monte_carlo(p.a, p.L, **arguments)
    singular = ufl.replace(p.a, {p.k: ufl.conditional(ufl.real(p.k) > 0, p.k, 0)})
    with pytest.raises(sf.InputError, match="singular or NaN"):
        sf.monte_carlo(singular, p.L, **arguments)


def test_bad_input_is_refused():
    b = bar()
    for message, call in {
        "32, 64": lambda: run(b, quasi=True, samples=100),
        "karhunen_loeve": lambda: run(b, quasi=True),
        "cannot learn": lambda: run(b, sf.Matern(sf.Free(), 0.3)),
        "samples must": lambda: run(b, samples=1),
        "something uncertain": lambda: sf.monte_carlo(b.a, b.L, bcs=b.bcs, uncertain={}),
        "to an integral": lambda: sf.monte_carlo(
            b.a, b.L, bcs=b.bcs, uncertain={b.kappa: KERNEL}, quantities={"u": lambda u: u}
        ),
    }.items():
        with pytest.raises(sf.InputError, match=message):
            call()
