"""A mixture over given hyperparameters, from the library and by dense algebra."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg

import statfem_dolfinx as sf
from statfem_dolfinx.inference.gaussian.choice import choose_route
from statfem_dolfinx.inference.mixing import mixed
from statfem_dolfinx.inference.model.declaration import declare
from statfem_dolfinx.inference.model.discrete import DiscreteModel
from statfem_dolfinx.inference.posterior import Posterior
from tests.support import dense_posterior


def mixture(prior, points, values, weights, table, method="sensor", trend="constant", **options):
    """Average over rows of (rho, sigma, length, noise). It gives the solution, response, inputs."""
    frees = rho, sigma, length, noise = [sf.Free() for _ in range(4)]
    data, discrepancy = sf.Observations(points, values, noise), sf.Matern(sigma, length, **options)
    model = DiscreteModel(declare(prior, data, discrepancy, rho, trend, False, "error"))
    route = choose_route(model, method, dict(zip(frees, table[0], strict=True)))
    route.make_exact()

    def component(k):
        posterior = Posterior(route.condition(dict(zip(frees, table[k], strict=True))))
        fields = [posterior.solution, posterior.response, *posterior.record.inputs.values()]
        return [x.discrete for x in fields]

    shapes = [row[2] for row in table] if method == "sensor" else None
    return [sf.Field(x) for x in mixed(weights, component, shapes)]


def dense_mixture(grid, points, values, weights, table):
    """The same for Poisson's equation. Rows are the solution's, the response's, then the load's."""
    n, H = len(grid.points), grid.evaluation(points)
    G, eye, zero = grid.inverse(grid.stiffness) @ grid.mass, np.eye(n), np.zeros((n, n))
    means, covariances = [], []
    for rho, sigma, length, noise in table:
        prior = scipy.linalg.block_diag(grid.matern(1, 0.4, 1), grid.matern(sigma, length, 1))
        reads, errors = H @ np.hstack([rho * G, eye]), noise**2 * np.eye(len(H))
        mean, covariance, _ = dense_posterior(
            np.r_[np.ones(n), np.zeros(n)], prior, reads, values, errors, np.ones((len(H), 1))
        )
        A = np.block(
            [[G, zero, zero[:, :1]], [rho * G, eye, np.ones((n, 1))], [eye, zero, zero[:, :1]]]
        )
        means.append(A @ mean)
        covariances.append(A @ covariance @ A.T)
    means, covariances, weights = np.array(means), np.array(covariances), weights / weights.sum()
    mean = weights @ means
    covariance = np.tensordot(weights, covariances, 1) + (means - mean).T * weights @ (means - mean)
    return SimpleNamespace(
        weights=weights, means=means, covariances=covariances, mean=mean, covariance=covariance
    )
