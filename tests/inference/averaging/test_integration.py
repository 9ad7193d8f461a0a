"""The rules that integrate over the free numbers, on densities with known answers."""

import numpy as np
import pytest
import scipy.special
import scipy.stats

import statfem_dolfinx as sf
from statfem_dolfinx.inference.averaging.design import design
from statfem_dolfinx.inference.averaging.integration import Effort, integrate
from statfem_dolfinx.inference.averaging.laplace import laplace
from statfem_dolfinx.inference.averaging.priors import NormalScore
from statfem_dolfinx.inference.fitting.axes import Axis

from support import COMM


def cloud_of(log_density, starts, shapes=1):
    peaks = laplace(log_density, np.array(starts, dtype=float))
    return integrate(COMM, log_density, peaks, shapes, Effort.of(len(starts[0]), True))


@pytest.mark.parametrize(
    "prior", [scipy.stats.lognorm(1e-3, scale=2.0), scipy.stats.gamma(0.7), scipy.stats.lognorm(3)]
)
def test_a_normal_score_is_that_of_the_prior_between_its_bounds(prior):
    axis = Axis(
        sf.Free(prior=prior), 1.0, 0.5, 40.0, "scale", lambda x: prior.logpdf(np.exp(x)) + x
    )
    scores, (low, high) = np.linspace(-4, 4, 9), prior.cdf([0.5, 40.0])
    shares = (prior.cdf(NormalScore(axis).value(scores)) - low) / (high - low)
    np.testing.assert_allclose(scipy.special.ndtri(shares), scores, atol=1e-3)


@pytest.mark.parametrize(("size", "rule"), [(1, "lattice"), (3, "lattice"), (6, "sampling")])
def test_two_unequal_peaks_get_their_shares(size, rule):
    normal = scipy.stats.multivariate_normal
    wide, narrow = normal(np.full(size, -0.8), 0.4**2), normal(np.full(size, 1.2), 0.3**2)

    def log_density(points):
        logs = np.logaddexp(np.log(3) + wide.logpdf(points), narrow.logpdf(points))
        return np.atleast_1d(logs)

    cloud = cloud_of(log_density, [wide.mean + 0.2, narrow.mean - 0.2, wide.mean])
    assert cloud.rule == rule and cloud.log_mass == pytest.approx(np.log(4), abs=0.05)
    for points, weights in ((cloud.points, cloud.weights), design(cloud, 1, 36, np.square)):
        assert (weights > 0).all() and weights.sum() == pytest.approx(1)
        assert weights @ (points.mean(axis=1) > 0.2) == pytest.approx(0.25, abs=0.04)
        np.testing.assert_allclose(weights @ points, -0.3, atol=0.06)
    assert len(set(points[:, 0])) <= 5


def test_a_thin_curved_ridge_is_followed():
    def log_density(points):
        x, y = points.T
        return scipy.stats.norm.logpdf(x, 0, 0.8) + scipy.stats.norm.logpdf(y, x**2 / 2, 0.15)

    cloud = cloud_of(log_density, [[0.1, 0.1]])
    assert cloud.log_mass == pytest.approx(0, abs=0.02)
    assert cloud.weights @ cloud.points[:, 1] == pytest.approx(0.32, abs=0.02)
    np.testing.assert_allclose(cloud.quantiles(0, [0.025, 0.975]), [-1.568, 1.568], atol=0.06)


def test_a_gaussian_takes_few_evaluations():
    root, count = np.array([[0.1, 0, 0], [0.05, 0.01, 0], [0, 0.3, 0.2]]), []
    gaussian = scipy.stats.multivariate_normal([1.0, -2.0, 0.5], root @ root.T)

    def log_density(points):
        count.append(len(points))
        return np.atleast_1d(gaussian.logpdf(points))

    cloud = cloud_of(log_density, [[1.1, -1.9, 0.3]])
    assert cloud.rule == "laplace" and sum(count) < 70 and abs(cloud.log_mass) < 1e-6
    points, weights = design(cloud, 0, 9, lambda rows: rows[:, :0])
    np.testing.assert_allclose(
        np.cov(points.T, aweights=weights, ddof=0).diagonal(), gaussian.cov.diagonal(), rtol=0.1
    )
