"""Conditioning on one batch after another."""

import numpy as np
import pytest

import statfem_dolfinx as sf
from statfem_dolfinx.linalg.factors.factor import Factor

from support import Grid, assert_close, dense_posterior, everywhere, lagrange, poisson_prior, square


def in_batches(field, points, values, size, noise=0.1):
    evidence = 0.0
    for start in range(0, len(points), size):
        own = slice(start, start + size)
        posterior = sf.condition(field, sf.Observations(points[own], values[own], noise))
        field, evidence = posterior.response, evidence + posterior.log_evidence
    return field, evidence


@pytest.mark.parametrize(
    "batches",
    [13, pytest.param(200, marks=pytest.mark.long)],
)
def test_many_batches_give_the_dense_answer_for_all_their_readings(batches):
    grid, rng = Grid(15), np.random.default_rng(0)
    prior = sf.random_field(lagrange(square(15)), sf.Matern(1.0, 0.3, boundary="neumann"))
    points = rng.random((3 * batches, 2))
    values = np.sin(3 * points[:, 0]) + rng.normal(0, 0.1, len(points))
    field, evidence = in_batches(prior, points, values, 3)
    mean, covariance, exact = dense_posterior(
        np.zeros(256),
        grid.matern(1, 0.3, 1),
        grid.evaluation(points),
        values,
        0.01 * np.eye(len(values)),
    )
    found = field.at(grid.points)
    assert_close(found.mean, mean)
    assert_close(found.std**2, covariance.diagonal())
    assert_close(found.cov, covariance)
    assert evidence == pytest.approx(exact, rel=1e-9)


def test_a_late_batch_takes_no_more_solves_than_an_early_one(monkeypatch):
    field, rng = poisson_prior(lagrange(square(6))), np.random.default_rng(0)
    solve, columns = Factor.solve, []

    def counting(self, block, **options):
        columns[-1] += block.shape[1]
        return solve(self, block, **options)

    monkeypatch.setattr(Factor, "solve", counting)
    for _ in range(12):
        columns.append(0)
        points = rng.uniform(0.2, 0.8, (3, 2))  # a sensor in a cell that is held needs fewer
        field = in_batches(field, points, rng.normal(0.05, 0.01, 3), 3)[0]
    # For each reading: one adjoint solve, two for the source, and one forward.
    assert columns[1:] == [4 * 3] * 11


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_samples_after_batches_with_trends_and_discrepancies_have_the_covariance(method):
    rng, field = np.random.default_rng(0), poisson_prior(lagrange(square(5)))
    for options in ({"trend": "constant", "method": method}, {}, {"trend": [lambda x: x[0]]}):
        data = sf.Observations(rng.random((4, 2)), rng.normal(0.05, 0.02, 4), 0.01)
        field = sf.condition(field, data, discrepancy=sf.Matern(0.02, 0.5), **options).response
    targets = rng.random((4, 2))
    exact, samples = field.at(targets), field.sample(4000, seed=0).at(targets)
    white = np.linalg.solve(np.linalg.cholesky(exact.cov), (samples - exact.mean).T)
    np.testing.assert_allclose(white @ white.T / 4000, np.eye(4), atol=4 * np.sqrt(2 / 4000))


def test_a_second_trend_and_discrepancy_add_to_the_first():
    grid, rng = Grid(15), np.random.default_rng(0)
    prior = sf.random_field(lagrange(square(15)), sf.Matern(1.0, 0.3, boundary="neumann"))
    points, values = rng.random((10, 2)), rng.normal(size=10)
    first = sf.condition(prior, sf.Observations(points[:5], values[:5], 0.1), trend="constant")
    second = sf.condition(
        first.response, sf.Observations(points[5:], values[5:], 0.1), rho=2.0,
        trend=[lambda x: x[0]], discrepancy=sf.Matern(0.5, 0.4, boundary="neumann"),
    )  # fmt: skip
    H, late, unit = grid.evaluation(points), 1.0 * (np.arange(10) >= 5)[:, None], np.eye(256)
    mean, covariance, evidence = dense_posterior(
        np.zeros(512),
        np.block([[grid.matern(1, 0.3, 1), 0 * unit], [0 * unit, grid.matern(0.5, 0.4, 1)]]),
        np.c_[(1 + late) * H, late * H],
        values,
        0.01 * np.eye(10),
        np.c_[1 + late, late * points[:, :1]],
    )
    response = np.c_[2 * unit, unit, np.full(256, 2.0), grid.points[:, 0]]
    std, nodes = everywhere(second.response.std())
    order = np.round(nodes[:, :2] * 15).astype(int) @ [16, 1]
    assert_close(second.response.at(grid.points).mean, response @ mean)
    assert_close(std**2, (response @ covariance @ response.T).diagonal()[order])
    assert first.log_evidence + second.log_evidence == pytest.approx(evidence, rel=1e-10)


def test_a_single_reading_is_of_a_new_structure_or_has_a_discrepancy_of_its_own():
    prior, x = sf.random_field(lagrange(square(4)), sf.SquaredExponential(1.0, 0.3)), [[0.5, 0.5]]
    options = {"discrepancy": sf.SquaredExponential(2.0, 0.3), "discrepancy_varies": True}
    first = sf.condition(prior, sf.Observations(x, [1.0], 0.0), **options)
    more = sf.Observations(x, [3.0], 0.0)
    this = sf.condition(first.response, more).response.at(x)
    assert this.mean[0] == pytest.approx(3.0) and this.std[0] < 1e-6
    # Two readings with the variance 4 leave u with the precision 1 + 2/4.
    further = sf.condition(first.response, more, discrepancy_varies=True).response.at(x)
    assert_close([further.mean[0], further.std[0] ** 2], [2 / 3, 2 / 3 + 4])
