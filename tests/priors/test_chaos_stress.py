"""Quantities of a chaos. By equilibrium, a pulled bar's stress is the pull whatever its modulus."""

from functools import cache

import numpy as np
import pytest
import scipy.stats
import ufl

import statfem_dolfinx as sf
from tests.fields.mixtures import mixture
from tests.support import assert_close, bar, everywhere


@cache
def pulled(order):
    p = bar(4)
    p.force.value = 100.0
    modes = sf.karhunen_loeve(p.Q, sf.SquaredExponential(0.3, 1.0), terms=2)
    uncertain = {p.kappa: modes, p.force: sf.Normal(2.0)}
    prior = sf.chaos_prior(p.a, p.L, bcs=p.bcs, uncertain=uncertain, order=order, progress=False)
    return prior, p, lambda u: ufl.exp(p.kappa) * u.dx(0)


@pytest.mark.parametrize(("order", "tolerance"), [(1, 0.15), (2, 0.1), (4, 1e-3)])
def test_the_stress_is_the_pull(order, tolerance):
    prior, _, stress = pulled(order)
    field = prior.derive(stress)
    found = field.at([0.4])
    assert found.mean[0] == pytest.approx(100, abs=2 * tolerance)
    assert found.std[0] == pytest.approx(2, rel=tolerance)
    assert everywhere(field.std())[0] == pytest.approx(2, rel=2 * tolerance)


def test_the_stress_stays_a_chaos_and_samples_agree():
    prior, p, stress = pulled(4)
    found = prior.derive(stress).at([0.4])
    assert found.sobol_indices().total["kappa"][0] < 1e-3
    assert found.exceedance(103.0)[0] == pytest.approx(scipy.stats.norm.sf(1.5), abs=1e-3)
    assert prior.average(ufl.dx, stress).std == pytest.approx(2, rel=1e-3)
    assert prior.derive(stress, p.Q).at([0.4]).std[0] == pytest.approx(2, rel=1e-3)
    assert prior.derive(stress, samples=2000).at([0.4]).std[0] == pytest.approx(2, rel=0.05)


def test_readings_of_the_displacement_leave_the_stress_in_equilibrium():
    prior, p, stress = pulled(4)
    posterior = sf.condition(prior, sf.Observations([0.5, 1.0], [60.0, 125.0], 0.1))
    found, force = posterior.solution.derive(stress).at([0.4]), posterior.input(p.force).at([0.4])
    assert_close([found.mean, found.std], [force.mean, force.std], 1e-3)
    assert found.std[0] == pytest.approx(force.std[0], rel=1e-2)

    table = [(1.0, 0.1, 0.5, 0.1), (1.0, 0.1, 0.5, 9.0), (1.0, 1.0, 0.8, 1.0)]
    solution, _, _, force = mixture(prior, [0.5, 1.0], [60.0, 125.0], [1, 2, 1], table, trend=None)
    found, force = solution.derive(stress).at([0.4]), force.at([0.4])
    assert found.mean[0] == pytest.approx(force.mean[0], abs=0.05)
    assert found.std[0] == pytest.approx(force.std[0], rel=1e-2)


def test_a_loaded_chaos_has_the_same_stress_or_says_what_it_lacks(folder):
    prior, p, stress = pulled(4)
    sf.save(folder / "chaos.npz", prior)
    whole = sf.load(folder / "chaos.npz", p.V, uncertain=[p.kappa, p.force])
    assert_close(whole.derive(stress).at([0.4]).std, prior.derive(stress).at([0.4]).std)
    for samples in (None, 10):
        with pytest.warns(sf.AccuracyWarning, match="taken as certain"):
            sf.load(folder / "chaos.npz", p.V).derive(stress, samples=samples)


def test_a_smooth_quantity_is_projected_and_a_kinked_one_warns():
    p = bar(2)
    uncertain = {p.force: sf.Normal(2.0)}
    prior = sf.chaos_prior(p.a, p.L, bcs=p.bcs, uncertain=uncertain, order=2, progress=False)
    square = prior.derive(lambda u: u**2).at([1.0])  # of N(1, 4)
    assert_close([square.mean, square.std], [[5.0], [np.sqrt(48)]])
    with pytest.warns(sf.AccuracyWarning, match="polynomial expansion"):
        prior.derive(abs)
