from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.spatial.distance import cdist

import statfem_dolfinx as sf
from statfem_dolfinx.covariances.kernels import distribution as kernel_field

from support import (
    COMM,
    Grid,
    assert_close,
    dense_posterior,
    everywhere,
    lagrange,
    matern,
    poisson_prior,
    square,
)


def separable(x, y):
    return np.exp(-np.abs(x - y).sum(axis=-1))


KERNELS = {
    "squared exponential": (
        lambda s: sf.SquaredExponential(s, 0.4),
        lambda x: np.exp(-(cdist(x, x) ** 2) / 0.32),
    ),
    "own": (
        lambda s: sf.Kernel(separable, s, 0.4),
        lambda x: np.exp(-cdist(x, x, "cityblock") / 0.4),
    ),
    **{
        f"Matérn {nu}": (
            lambda s, nu=nu: sf.MaternKernel(s, 0.4, nu),
            lambda x, nu=nu: matern(cdist(x, x), 0.4, nu),
        )
        for nu in (0.5, 0.8, 1.0, 1.5, 2.5, 7.3)
    },
}


QUICK = ("squared exponential", "own", "Matérn 0.8", "Matérn 1.5")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x in QUICK else [pytest.mark.long]) for x in KERNELS]
)
def test_as_source_and_discrepancy_against_dense_formulas(name):
    (kernel, table), grid, rng = KERNELS[name], Grid(15), np.random.default_rng(0)
    points, values = rng.random((8, 2)), rng.normal(0.05, 0.02, 8)
    prior = poisson_prior(lagrange(square(15)), kernel(2.0))
    posterior = sf.condition(prior, sf.Observations(points, values, 0.01), discrepancy=kernel(0.02))
    G, C = grid.inverse(grid.stiffness) @ grid.mass, table(grid.points)
    mean, covariance, evidence = dense_posterior(
        G.sum(axis=1), 4 * G @ C @ G.T + 4e-4 * C, grid.evaluation(points), values, 1e-4 * np.eye(8)
    )
    P = grid.evaluation(targets := rng.random((250, 2)))
    prediction = posterior.response.at(targets)
    assert_close(prediction.mean, P @ mean)
    assert_close(prediction.std**2, (P @ covariance @ P.T).diagonal())
    assert posterior.log_evidence == pytest.approx(evidence, rel=1e-10)


@pytest.mark.parametrize("name", ["squared exponential", "Matérn 0.5"])
@pytest.mark.long
def test_beyond_the_rank_that_is_kept(name, monkeypatch):
    """A smooth kernel goes through its root, and a rough one through products."""
    monkeypatch.setattr(kernel_field, "_MOST_RANK", 20 if name == "Matérn 0.5" else 200)
    monkeypatch.setattr(kernel_field, "_DENSE", 0)
    monkeypatch.setattr(kernel_field, "_FEW_ROWS", np.inf)
    (kernel, table), grid = KERNELS[name], Grid(15)
    G, C = grid.inverse(grid.stiffness) @ grid.mass, table(grid.points)
    prior = poisson_prior(lagrange(square(15)), kernel(1.0))
    assert_close(prior.at(grid.points).std ** 2, (G @ C @ G.T).diagonal())
    assert_close(prior.at(grid.points[40:45]).cov, (G @ C @ G.T)[40:45, 40:45])

    fields = [
        sf.random_field(lagrange(square(15, comm)), kernel(1.0)) for comm in (COMM, MPI.COMM_SELF)
    ]
    assert_close(*(field.sample(2, seed=0).at(grid.points) for field in fields), 1e-6)
    nodes = [0, 1, 17, 100]
    samples = fields[0].sample(3000, seed=0).at(grid.points[nodes])
    white = np.linalg.solve(np.linalg.cholesky(C[np.ix_(nodes, nodes)]), samples.T)
    assert np.abs(np.cov(white) - np.eye(4)).max() < 0.09


@pytest.mark.parallel
def test_cellwise_vectors_with_a_varying_sigma_at_any_scale():
    domain = square(12)
    domain.geometry.x[:] *= 1e-6
    V, sigma = fem.functionspace(domain, ("DG", 0, (2,))), 1e-3 * ufl.SpatialCoordinate(domain)[0]
    std, x = everywhere(sf.random_field(V, sf.SquaredExponential([sigma, 2e-9], 1e-6)).std())
    assert_close(std, np.c_[1e-3 * x[:, 0], np.full(len(x), 2e-9)])


def test_a_kernels_length_can_be_learnt():
    V, points = lagrange(square(12)), Grid(12).points
    values = sf.random_field(V, sf.Kernel(separable, 2.0, 0.3)).sample(seed=0).at(points)[0]
    posterior = sf.fit(
        sf.random_field(V, sf.Kernel(separable, 2.0, sf.Free())),
        sf.Observations(points, values, 1e-3),
    )
    assert posterior.hyperparameters["prior.length"] == pytest.approx(0.3, rel=0.2)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: 1 - 9 * ((x - y) ** 2).sum(axis=-1), "positive semidefinite"),
        (lambda x, y: np.exp(-np.abs(x - y)), "sum over axis=-1"),
    ],
)
def test_a_function_that_is_no_covariance_is_refused(function, message):
    with pytest.raises(sf.InputError, match=message):
        sf.random_field(lagrange(square(4)), sf.Kernel(function))
