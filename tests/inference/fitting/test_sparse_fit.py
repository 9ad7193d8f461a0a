import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from dolfinx import mesh

import statfem_dolfinx as sf
from statfem_dolfinx.errors import Degenerate
from statfem_dolfinx.inference.fitting import newton
from statfem_dolfinx.inference.fitting.newton import NewtonSearch
from statfem_dolfinx.inference.fitting.objective import Objective
from statfem_dolfinx.inference.fitting.search import search
from statfem_dolfinx.inference.gaussian.sparse.bordered import BorderedSystem
from statfem_dolfinx.inference.gaussian.sparse.local import LocalEvidence, common_scales
from statfem_dolfinx.inference.gaussian.sparse.route import SparseRoute
from statfem_dolfinx.inference.model.declaration import declare
from statfem_dolfinx.inference.model.discrete import DiscreteModel

from support import COMM, Grid, dense_posterior, lagrange, poisson, poisson_prior, square

Free = sf.Free


def readings(count, noise=0.3, repeats=(), seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((count, 2))
    signal = np.sin(5 * points[:, 0]) * np.cos(3 * points[:, 1])
    return points, signal + rng.normal(0, noise, (*repeats, count))


def discrete(prior, data, discrepancy=None, rho=1.0, trend=None, varies=False):
    return DiscreteModel(declare(prior, data, discrepancy, rho, trend, varies, "error"))


def uncertain_constant(std):
    p = poisson(lagrange(square(8)), load=10.0)
    return sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.k: sf.Normal(std)})


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)

    def counting(*arguments, **options):
        calls.append(None)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, counting)
    return calls


@pytest.fixture
def factorisations(monkeypatch):
    return counted(monkeypatch, BorderedSystem, "__init__")


@pytest.fixture
def fallbacks(monkeypatch):
    return counted(monkeypatch, Objective, "climb")


@pytest.mark.parametrize(
    ("noise", "belief", "most"),
    [
        (Free(), None, 28),
        pytest.param(Free(), scipy.stats.gamma(20, scale=0.02), 28, marks=pytest.mark.long),
        pytest.param(0.3, None, 35, marks=pytest.mark.long),
    ],
)
def test_few_factorisations_find_the_dense_optimum(factorisations, fallbacks, noise, belief, most):
    grid, (points, values) = Grid(12), readings(200)
    covariance = sf.Matern(Free(prior=belief), Free(), boundary="neumann")
    prior, data = sf.random_field(lagrange(square(12)), covariance), (points, values, noise)
    posterior = sf.fit(prior, sf.Observations(*data), trend="constant", method="sparse")
    assert len(factorisations) <= most and not fallbacks
    H, count = grid.evaluation(points), 3 if isinstance(noise, Free) else 2

    def loss(logs):
        sigma, length, std = [*np.exp(logs), noise][:3]
        C, errors = grid.matern(sigma, length, 1), std**2 * np.eye(200)
        evidence = dense_posterior(np.zeros(169), C, H, values, errors, np.ones((200, 1)))[2]
        return -evidence - (belief.logpdf(sigma) if belief else 0.0)

    start = np.log([0.5, 0.4, 0.3][:count])
    best = scipy.optimize.minimize(loss, start, method="BFGS", jac="3-point", tol=1e-4)
    found = [posterior.hyperparameters[x] for x in ("prior.sigma", "prior.length", "noise")]
    assert loss(np.log(found[:count])) < best.fun + 2e-6
    # That gain is a step of half a percent along the ridge of σ and the length.
    np.testing.assert_allclose(found[:count], np.exp(best.x), rtol=5e-3)
    assert posterior.converged and not posterior.at_bounds


@pytest.mark.parametrize(("noise", "starts"), [(0.05, range(3, 6)), (1.0, [10])])
def test_starts_that_blame_the_noise_are_skipped_only_if_there_is_little(
    monkeypatch, noise, starts
):
    points, rng = readings(600)[0], np.random.default_rng(0)
    values = np.sin(6 * points[:, 0]) * np.cos(4 * points[:, 1]) + rng.normal(0, noise, 600)
    tried, rescaled = [], NewtonSearch.rescaled
    monkeypatch.setattr(NewtonSearch, "rescaled", lambda *x: tried.append(x) or rescaled(*x))
    prior = sf.random_field(lagrange(square(40)), sf.Matern(Free(), Free()))
    posterior = sf.fit(prior, sf.Observations(points, values, Free()), method="sparse")
    assert posterior.hyperparameters["noise"] == pytest.approx(noise, rel=0.1)
    assert len(tried) in starts


@pytest.mark.long
@pytest.mark.parametrize("ripple", [0.03, 0.1, 0.3])
def test_a_ripple_on_a_long_wave_gives_the_peak_that_the_sensor_route_finds(ripple):
    points, rng = readings(700)[0], np.random.default_rng(0)
    values = np.sin(3 * points[:, 0]) + ripple * np.sin(40 * points).prod(axis=1)
    data = sf.Observations(points, values + rng.normal(0, 0.003, 700), Free())
    prior = sf.random_field(lagrange(square(40)), sf.Matern(Free(), Free()))
    sparse, sensor = (sf.fit(prior, data, method=x).log_evidence for x in ("sparse", "sensor"))
    assert sparse == pytest.approx(sensor, abs=1e-3)


def test_the_derivatives_are_those_of_the_dense_formulas():
    grid, (points, values) = Grid(8), readings(50)
    sigma, length, noise, rho = frees = [Free() for _ in range(4)]
    covariance = sf.Matern(sigma, length, boundary="neumann")
    prior = sf.random_field(lagrange(square(8)), covariance, mean=0.7)
    model = discrete(prior, sf.Observations(points, values, noise), rho=rho)
    here, H, step = np.array([0.6, 0.4, 0.25, 1.3]), grid.evaluation(points), 1e-6
    at, *nearby = (dict(zip(frees, x, strict=True)) for x in (here, *(here + step * np.eye(4))))
    found = SparseRoute(model).condition(at).local.derivatives(nearby, 2000)

    def S(x):
        return x[3] ** 2 * H @ grid.matern(x[0], x[1], 1) @ H.T + x[2] ** 2 * np.eye(50)

    P = np.linalg.inv(S(here))
    weights = P @ (values - 0.7 * here[3])
    dS = np.array([(S(here + x) - S(here - x)) / (2 * step) for x in step * np.eye(4)])
    pulls, dm = dS @ weights, np.outer([0, 0, 0, 0.7], np.ones(50))
    np.testing.assert_allclose(found.of_misfit / step, (pulls / 2 + dm) @ weights, rtol=1e-4)
    information = pulls @ P @ pulls.T / 2 + dm @ P @ dm.T
    np.testing.assert_allclose(found.information / step**2, information, rtol=1e-3)
    np.testing.assert_allclose(found.of_logdet / step, -(dS * P).sum(axis=(1, 2)) / 2, rtol=0.03)


def test_four_probes_give_the_gradient_along_the_ridge_to_about_half_its_standard_deviation():
    points, values = readings(400)
    sigma, length = frees = Free(), Free()
    prior = sf.random_field(lagrange(square(24)), sf.Matern(sigma, length))
    route = SparseRoute(discrete(prior, sf.Observations(points, values, 0.01)))
    at, step = dict.fromkeys(frees, 1.5), 1e-4
    along = {x: value * (1 + step) for x, value in at.items()}
    here = route.condition(at)
    log, found = here.log_evidence, here.local.derivatives([along], 4)
    exact = route.condition(along).log_evidence - log - found.of_misfit
    # Along σ ∝ length only a few long waves change, so the standard deviation is about two.
    assert abs(found.of_logdet - exact) / step < 3


@pytest.mark.parametrize("varies", [False, True])
def test_repeats_constants_and_trends_are_rescaled_and_differentiated(varies):
    points, values = readings(30, repeats=(4,))
    values[0, 3] = np.nan
    sigma, length, noise, std = frees = [Free() for _ in range(4)]
    data = sf.Observations(points, values, noise, repeated=True)
    model = discrete(uncertain_constant(std), data, sf.Matern(sigma, length), 1.0, "linear", varies)
    route, at = SparseRoute(model), dict(zip(frees, (0.5, 0.4, 0.2, 0.3), strict=True))
    assert common_scales(model, at) == {sigma, noise}
    here, nearby = route.condition(at), [at | {x: at[x] * (1 + 1e-6)} for x in frees]
    log, gain, found = here.log_evidence, here.local.rescaled(), here.local.derivatives(nearby, 400)
    for c in (0.05, 3.0):
        there = route.condition(at | {sigma: c * at[sigma], noise: c * at[noise]})
        assert log + gain(np.log(c)) == pytest.approx(there.log_evidence, rel=1e-9)
    of_logdet = np.array([route.condition(x).log_evidence - log for x in nearby]) - found.of_misfit
    np.testing.assert_allclose(1e6 * found.of_logdet, 1e6 * of_logdet, rtol=0.05, atol=0.3)


def test_there_is_no_common_scale_if_any_size_is_given_or_tied():
    V, (points, values), tied = lagrange(square(4)), readings(3), Free()
    for covariance, noise, rho in (
        (sf.Matern(Free(), 0.5), 0.1, 1.0),
        (sf.Matern(Free(), 0.5), [Free(), 0.1, Free()], 1.0),
        (sf.Matern(1.0, Free()), Free(), 1.0),
        (sf.Matern(tied, tied), Free(), 1.0),
        (sf.Matern(tied, 0.5), Free(), tied),
    ):
        data = sf.Observations(points, values, noise)
        model = discrete(sf.random_field(V, covariance), data, rho=rho)
        assert not common_scales(model, dict.fromkeys(model.frees, 0.5))


def awkward(kind):
    V, (points, values) = lagrange(square(8)), readings(60)
    field = sf.random_field(V, sf.Matern(Free(), Free()))
    if kind == "bounds":
        prior = sf.random_field(V, sf.Matern(Free(bounds=(None, 0.2)), Free()))
        return prior, sf.Observations(points, values, Free(bounds=(0.5, 2.0))), {}
    if kind == "pde":
        values = 0.02 * values + np.prod(points * (1 - points), axis=1)
        options = {"discrepancy": sf.Matern(Free(), Free()), "rho": Free()}
        return poisson_prior(V), sf.Observations(points, values, Free()), options
    if kind == "varying":
        points, values = readings(40, 0.1, (4,))
        values += np.outer([0.3, -0.4, 0.1, 0.0], np.sin(7 * points[:, 1]))
        options = {"discrepancy": sf.Matern(Free(), 0.3), "discrepancy_varies": True}
        return field, sf.Observations(points, values, Free(), repeated=True), options
    gauges, rng = np.arange(300) % 10, np.random.default_rng(1)
    points, values = readings(300, 0.0)
    noises = np.array([Free() for _ in range(10)])[gauges].tolist()
    return field, sf.Observations(points, values + rng.normal(0, 0.1 + gauges / 20), noises), {}


@pytest.mark.parametrize(
    ("kind", "most"),
    [
        ("bounds", 55),
        pytest.param("pde", 60, marks=pytest.mark.long),
        pytest.param("varying", 100, marks=pytest.mark.long),
        pytest.param("a dozen numbers", 110, marks=pytest.mark.long),
    ],
)
def test_awkward_fits_end_where_the_sensor_route_does(factorisations, fallbacks, kind, most):
    prior, data, options = awkward(kind)
    ours = sf.fit(prior, data, method="sparse", **options)
    assert len(factorisations) <= most and not fallbacks and ours.converged
    dense = sf.fit(prior, data, method="sensor", **options)
    assert ours.log_evidence == pytest.approx(dense.log_evidence, abs=1e-4)
    assert ours.at_bounds == dense.at_bounds
    assert ours.hyperparameters == pytest.approx(dense.hyperparameters, rel=5e-3)


@pytest.mark.long
def test_a_fit_in_three_dimensions_ends_where_the_sensor_route_does(factorisations, fallbacks):
    rng = np.random.default_rng(0)
    points = rng.random((250, 3))
    values = np.sin(4 * points[:, 0]) * np.cos(3 * points[:, 1]) + points[:, 2]
    data = sf.Observations(points, values + rng.normal(0, 0.1, 250), Free())
    V = lagrange(mesh.create_unit_cube(COMM, 6, 6, 6))
    prior = sf.random_field(V, sf.Matern(Free(), Free(), 0.5))
    sparse = sf.fit(prior, data, method="sparse").log_evidence
    assert len(factorisations) <= 35 and not fallbacks
    assert sparse == pytest.approx(sf.fit(prior, data, method="sensor").log_evidence, abs=1e-3)


@pytest.mark.long
def test_both_of_two_peaks_are_climbed():
    V, rng = lagrange(mesh.create_unit_interval(COMM, 300)), np.random.default_rng(2)
    x = rng.random(30)
    values = 2 * np.sin(4 * x) + 0.5 * np.sin(60 * x) + rng.normal(0, 0.1, 30)
    prior = sf.random_field(V, sf.Matern(Free(), Free(), 1.5))
    model = discrete(prior, sf.Observations(x, values, Free()))
    first, second = search(model, "sparse", False)[2]
    route, axes, (highest, *_) = search(model, "sensor", False)
    other = Objective(route, list(axes.values()), {}, lambda _: None).climb(second.values)
    assert first.log_posterior > second.log_posterior + 1
    for found, expected in ((first, highest), (second, other)):
        assert found.converged and found.values == pytest.approx(expected.values, rel=5e-3)


def test_a_field_that_is_not_needed_ends_on_its_bound(factorisations, fallbacks):
    """Each place is read as 1 and as −1, so all of the scatter is noise."""
    points = np.repeat(readings(20)[0], 2, axis=0)
    prior = sf.random_field(lagrange(square(6)), sf.Matern(Free(), Free()))
    data = sf.Observations(points, np.resize([1.0, -1.0], 40), Free())
    posterior = sf.fit(prior, data, method="sparse")
    assert len(factorisations) <= 45 and not fallbacks
    assert posterior.converged and posterior.at_bounds["prior.sigma"] == "lower"
    assert posterior.hyperparameters["noise"] == pytest.approx(1.0, rel=1e-4)
    assert posterior.log_evidence == pytest.approx(40 * scipy.stats.norm.logpdf(1.0), abs=1e-6)


@pytest.mark.long
def test_the_sparse_fit_does_not_depend_on_units():
    def fitted(width, unit):
        domain, (points, values) = square(8), readings(100)
        domain.geometry.x[:] *= width
        prior = sf.random_field(lagrange(domain), sf.Matern(Free(), Free()))
        data = sf.Observations(width * points, unit * values, Free())
        found = sf.fit(prior, data, method="sparse").hyperparameters
        return found["prior.sigma"] / unit, found["prior.length"] / width, found["noise"] / unit

    np.testing.assert_allclose(fitted(2e-5, 1e8), fitted(1.0, 1.0), rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("failure", ["singular", "out of steps", "far too curved"])
def test_a_failed_climb_is_handed_over(monkeypatch, fallbacks, failure):
    prior = sf.random_field(lagrange(square(6)), sf.Matern(Free(), 0.4))
    data, derivatives = sf.Observations(*readings(60), Free()), LocalEvidence.derivatives
    expected = sf.fit(prior, data, method="sparse")

    def failing(*arguments):
        if failure == "singular":
            raise Degenerate("singular")
        found = derivatives(*arguments)
        return found._replace(information=1e3 * found.information)

    if failure == "out of steps":
        monkeypatch.setattr(newton, "_MOST_STEPS", 1)
    else:
        monkeypatch.setattr(LocalEvidence, "derivatives", failing)
    found = sf.fit(prior, data, method="sparse")
    assert len(fallbacks) == 1 and found.converged
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=1e-5)
