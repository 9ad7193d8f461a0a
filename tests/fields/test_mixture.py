"""Fields that are averaged over hyperparameters, against dense mixtures of Gaussians."""

from functools import cache
from itertools import product

import numpy as np
import pytest
import scipy.stats
import ufl
from hypothesis import given
from hypothesis import strategies as st

import statfem_dolfinx as sf
from statfem_dolfinx.fields.mixture import law as mixture_law
from statfem_dolfinx.fields.mixture.marginals import mixture_quantile
from tests.fields.mixtures import dense_mixture, mixture
from tests.support import (
    Grid,
    assert_close,
    dense_posterior,
    everywhere,
    lagrange,
    poisson,
    square,
)

RNG = np.random.default_rng(0)
SENSORS, POINTS = RNG.random((6, 2)), RNG.random((4, 2))
VALUES = 0.05 + 0.03 * np.sin(5 * SENSORS[:, 0])
TABLE = list(product([0.8, 1.3], [0.01, 0.04], [0.2, 0.3, 0.45, 0.7], [0.002, 0.008]))
WEIGHTS = RNG.random(len(TABLE))


@cache
def case(method, cells=6):
    """The solution, the response and the load, their dense twin, and the rows of each at POINTS."""
    p, grid = poisson(lagrange(square(cells))), Grid(cells)
    load = sf.Matern(1.0, 0.4, boundary="neumann")
    prior = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.f: load})
    some = slice(None, None, 1 if method == "sensor" else 7)
    given = SENSORS, VALUES, WEIGHTS[some], TABLE[some]
    fields = mixture(prior, *given, method, boundary="neumann")
    rows = [np.kron(unit, grid.evaluation(POINTS)) for unit in np.eye(3)]
    return fields, dense_mixture(grid, *given), rows, grid, p


def below(dense, H, values):
    """The dense distribution function of some rows."""
    stds = np.sqrt(((H @ dense.covariances) * H).sum(axis=2))
    return dense.weights @ scipy.stats.norm.cdf(values, dense.means @ H.T, stds)


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_moments_and_quantiles_at_points(method):
    fields, dense, rows, *_ = case(method)
    for field, H in zip(fields, rows, strict=True):
        found = field.at(POINTS)
        assert_close(found.mean, H @ dense.mean)
        assert_close(found.cov, H @ dense.covariance @ H.T, 1e-8)
        assert_close(found.std**2, found.cov.diagonal(), 1e-8)
        for probability in (1e-4, 0.3, 0.975):
            reached = below(dense, H, found.quantile(probability))
            assert reached == pytest.approx(probability, rel=1e-6)
        limits = found.mean + found.std
        assert_close(found.exceedance(limits), 1 - below(dense, H, limits), 1e-7)


def test_density_and_skewness():
    (_, response, _), dense, rows, *_ = case("sensor")
    found, x = response.at(POINTS), np.linspace(-0.3, 0.4, 1401)
    density = found.density(x)
    slopes = (below(dense, rows[1], x[700] + 1e-7) - below(dense, rows[1], x[700] - 1e-7)) / 2e-7
    assert_close(density[700], slopes, 1e-6)
    cubes = np.trapezoid(((x[:, None] - found.mean) / found.std) ** 3 * density, x, axis=0)
    assert_close(found.skewness(), cubes, 1e-6)


def test_averages_and_quantities_of_several_fields():
    (_, response, _), dense, rows, grid, p = case("sensor")
    H = np.kron([0, 1, 0], grid.mass.sum(axis=0))[None]
    found = response.average(ufl.dx(p.V.mesh))
    assert found.std**2 == pytest.approx((H @ dense.covariance @ H.T).item(), rel=1e-8)
    assert below(dense, H, found.quantile(0.9)) == pytest.approx(0.9)
    H = 20 * rows[1] - rows[2]
    found = response.derive(lambda u: 20 * u - p.f).at(POINTS)
    assert_close(found.mean, H @ dense.mean)
    assert_close(found.std**2, (H @ dense.covariance @ H.T).diagonal(), 1e-8)


def test_a_sampled_quantity_and_the_maximum_use_the_mixtures_own_samples():
    (_, response, load), _, _, grid, p = case("sensor")
    own, loads = (x.sample(20, seed=0).at(grid.points).real for x in (response, load))
    work = response.derive(lambda u: p.f * u, samples=20)
    assert_close(work.at(grid.points).mean, (own * loads).mean(axis=0))
    assert_close(response.maximum(samples=20).mean, own.max(axis=1).mean())


def test_samples_are_joint_and_do_not_depend_on_their_number():
    fields, dense, rows, *_ = case("sensor")
    H, count = np.vstack(rows), 3000
    samples = np.hstack([x.sample(count, seed=1).at(POINTS) for x in fields])
    covariance = H @ dense.covariance @ H.T
    std = np.sqrt(covariance.diagonal())
    assert np.abs((samples.mean(axis=0) - H @ dense.mean) / std).max() < 4 / np.sqrt(count)
    assert np.abs((np.cov(samples.T) - covariance) / np.outer(std, std)).max() < 0.12
    assert scipy.stats.kstest(below(dense, H[4:5], samples[:, 4]), "uniform").pvalue > 0.01
    assert_close(fields[1].sample(3, seed=1).at(POINTS), samples[:3, 4:8])


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_it_serves_as_the_next_prior_with_its_moments(method):
    (_, response, _), dense, rows, grid, p = case(method)
    more = np.array([[0.5, 0.5], [0.2, 0.9]])
    posterior = sf.condition(response, sf.Observations(more, [0.09, 0.04], 0.001))
    H = np.kron([0, 1, 0], grid.evaluation(more))
    mean, covariance, evidence = dense_posterior(
        dense.mean, dense.covariance, H, np.array([0.09, 0.04]), 1e-6 * np.eye(2)
    )
    assert posterior.log_evidence == pytest.approx(evidence)
    for field, H in ((posterior.response, rows[1]), (posterior.input(p.f), rows[2])):
        found = field.at(POINTS)
        assert_close(found.mean, H @ mean, 1e-8)
        assert_close(found.std**2, (H @ covariance @ H.T).diagonal(), 1e-7)


@pytest.mark.long
@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_the_std_on_a_mesh_reports_its_error(method):
    (_, response, _), dense, _, grid, _ = case(method, 15)
    exact = np.sqrt(dense.covariance.diagonal()[256:512])
    for tolerance, allowed in ((None, 0.05), (0.003, 0.003), (0, 1e-8)):
        std = response.std(tolerance=tolerance)
        values, points = everywhere(std)
        error = np.abs(values / (grid.evaluation(points[:, :2]) @ exact) - 1).max()
        assert error <= allowed
        assert error <= 2 * std.relative_standard_error + 1e-8
    values, points = everywhere(response.quantile(0.1))
    H = np.kron([0, 1, 0], grid.evaluation(points[::20, :2]))
    assert below(dense, H, values[::20]) == pytest.approx(0.1)


def test_a_derived_prior_is_read_between_nodes_under_every_rho(monkeypatch):
    monkeypatch.setattr(mixture_law, "_MOST_KEPT", 1)  # so that groups are made again and again
    V = lagrange(square(4), 2)
    prior = sf.random_field(V, sf.SquaredExponential(0.3, 0.6), mean=lambda x: x[0] ** 2)
    prior = prior.derive(lambda u: ufl.sin(3 * ufl.SpatialCoordinate(V.mesh)[1]) * u)
    table = [(1.0, 0.1, 0.5, 0.05), (1.4, 0.2, 0.5, 0.02), (0.6, 0.1, 0.8, 0.05)]
    found = mixture(prior, SENSORS, VALUES, [1, 1, 1], table, trend=None)[1].at(POINTS)
    each = [mixture(prior, SENSORS, VALUES, [1], [x], trend=None)[1].at(POINTS) for x in table]
    means = np.array([x.mean for x in each])
    assert_close(found.mean, means.mean(axis=0))
    assert_close(found.std**2, means.var(axis=0) + np.mean([x.std**2 for x in each], axis=0), 1e-8)


@given(st.integers(0, 1000), st.floats(1e-9, 1 - 1e-9))
def test_quantiles_of_peaks_that_lie_far_apart(seed, probability):
    rng = np.random.default_rng(seed)
    weights, (means, logs) = rng.dirichlet(np.ones(4)), rng.normal(size=(2, 30, 4))
    x = mixture_quantile(weights, 5 * means, np.exp(2 * logs), probability)
    reached = scipy.stats.norm.cdf(x[:, None], 5 * means, np.exp(2 * logs)) @ weights
    assert reached == pytest.approx(probability, rel=1e-6)
