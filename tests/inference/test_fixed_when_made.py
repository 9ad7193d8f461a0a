"""A result changes neither with the objects that it was made from, nor with those it returns."""

import numpy as np
import pytest
from dolfinx import fem

import statfem_dolfinx as sf

from support import assert_close, bar, constant, dense_posterior

X = np.array([0.25, 0.5, 0.75])


def kernel(sigma, length):
    return sigma**2 * np.exp(-0.5 * ((X - X[:, None]) / length) ** 2)


@pytest.mark.parallel
@pytest.mark.parametrize("new", [[1.0, 1.5, 2.0], [1.0, np.nan, 2.0]])
def test_an_update_reads_nothing_of_the_users_again(new):
    V = bar().V
    sigma, function, factor = fem.Function(V), fem.Function(V), constant(V.mesh, 2.0)
    sigma.x.array[:], function.x.array[:] = 0.2, 1.0
    noise, rho, trend = np.full(3, 0.1), [1.1], [function]
    data = [sf.Observations(X, np.ones(3), noise, quantity=lambda u: factor * u)]
    posterior = sf.condition(
        sf.random_field(V, sf.SquaredExponential(1.0, 0.3)), data, rho=rho, trend=trend,
        discrepancy=sf.SquaredExponential(sigma, 0.2),
    )  # fmt: skip
    sigma.x.array[:], function.x.array[:], factor.value, noise[:], rho[0] = 2.0, 7.0, 9.0, 1.0, 3.0
    data[0].noise, posterior.hyperparameters["rho[0]"] = 4.0, 5.0
    trend.clear()
    data.clear()

    updated, read = posterior.update([new]), ~np.isnan(new)
    mean, _, evidence = dense_posterior(
        np.zeros(3), kernel(1.1, 0.3) + kernel(0.2, 0.2), 2 * np.eye(3)[read], np.array(new)[read],
        0.01 * np.eye(read.sum()), np.full((read.sum(), 1), 2.0),
    )  # fmt: skip
    assert_close(updated.response.at(X).mean, mean[:3] + mean[3])
    assert updated.log_evidence == pytest.approx(evidence, rel=1e-10)


def test_an_update_with_new_gaps_keeps_the_fitted_modes():
    V, x = bar().V, np.arange(1, 8) / 8
    modes = sf.karhunen_loeve(V, sf.SquaredExponential(1.0, 0.3), terms=2)
    prior, holed = (
        sf.random_field(V, sf.SquaredExponential(0.1, 0.2)),
        np.where(x == 0.5, np.nan, x),
    )
    fitted = sf.fit(prior, sf.Observations(x, np.sin(3 * x) + x, 0.1), discrepancy=modes.per_mode())
    sigmas = [fitted.hyperparameters[f"discrepancy.sigma[{i}]"] for i in range(2)]
    fresh = sf.condition(prior, sf.Observations(x, holed, 0.1), discrepancy=modes.per_mode(sigmas))
    assert_close(fitted.update(holed).response.at(x).mean, fresh.response.at(x).mean)


def test_editing_what_a_posterior_returned_changes_nothing_else():
    prior = sf.random_field(bar().V, sf.SquaredExponential(1.0, 0.3))
    with pytest.warns(sf.AccuracyWarning, match="Dropped"):
        posterior = sf.condition(prior, sf.Observations([*X, 2.0], np.ones(4), 0.1), outside="drop")
    first = posterior.at_sensors()
    expected = np.array(first)
    posterior.dropped[:], first.mean[:], first.std[:] = 0, 0.0, 0.0
    assert_close(posterior.update(np.ones(4)).at_sensors(), expected)
