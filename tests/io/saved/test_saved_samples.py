"""Results that keep their correlations in a file."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import ufl

import statfem_dolfinx as sf

from support import COMM, assert_close, bar, everywhere

X = [0.31, 0.77]


def pulled(comm=COMM):
    b = bar(8, comm)
    b.uncertain = {b.kappa: sf.SquaredExponential(0.2, 0.4), b.force: sf.Normal(0.1)}
    b.prior = sf.pde_prior(b.a, b.L, bcs=b.bcs, uncertain=b.uncertain)
    b.stress = lambda u: ufl.exp(b.kappa) * u.dx(0)
    return b


def test_a_stress_and_a_new_point_can_be_had_after_loading_on_other_ranks(folder):
    b, alone = pulled(), pulled(MPI.COMM_SELF)
    data = sf.Observations([0.5, 1.0], [0.55, 1.1], 0.02)
    posterior = sf.condition(b.prior, data, discrepancy=sf.Matern(0.01, 0.5), trend="constant")
    sf.save(folder / "posterior.npz", posterior, samples=2000)
    loaded = sf.load(folder / "posterior.npz", alone.V, uncertain=alone.uncertain)

    force = posterior.input(b.force).at(X)
    # By equilibrium the stress is the force, which it can show only through the joint samples.
    for found, exact in (
        (loaded.response.at(X), posterior.response.at(X)),
        (loaded.solution.derive(alone.stress).at(X), posterior.solution.derive(b.stress).at(X)),
        (loaded.input(alone.force).at(X), force),
    ):
        assert_close(found.mean, exact.mean)
        assert found.relative_standard_error == pytest.approx(1 / np.sqrt(4000))
        np.testing.assert_allclose(found.std, exact.std, rtol=3.5 * found.relative_standard_error)
    std = loaded.response.std()
    assert std.relative_standard_error == 0
    assert_close(np.sort(everywhere(std)[0]), np.sort(everywhere(posterior.response.std())[0]))
    ranking = sf.compare({"loaded": loaded, "kept": posterior})
    assert ranking.probability == pytest.approx({"loaded": 0.5, "kept": 0.5})


def test_a_loaded_prior_has_the_stress_that_equilibrium_gives_or_warns(folder):
    b = pulled()
    sf.save(folder / "prior.npz", b.prior, samples=500)
    linked = sf.load(folder / "prior.npz", b.V, uncertain=b.uncertain)
    stress = linked.derive(b.stress).at(X)
    assert_close(stress.mean, np.ones(2))
    np.testing.assert_allclose(stress.std, 0.1, rtol=3.5 * stress.relative_standard_error)
    with pytest.warns(sf.AccuracyWarning, match="uncertain="):
        sf.load(folder / "prior.npz", b.V).derive(b.stress)


def test_a_field_that_is_not_gaussian_keeps_its_shape(folder):
    b = bar(4)
    a, L = b.a, ufl.inner(ufl.exp(b.force), b.L.arguments()[0].dx(0)) * ufl.dx
    chaos = sf.chaos_prior(a, L, bcs=b.bcs, uncertain={b.force: sf.Normal(0.5)}, order=6)
    sf.save(folder / "field.npz", chaos.derive(lambda u: 2 * u, b.V), samples=2000)
    tip, exact = (
        sf.load(folder / "field.npz", b.V).at([1.0]),
        scipy.stats.lognorm(0.5, scale=2 * np.e),
    )
    assert tip.mean[0] == pytest.approx(exact.mean(), rel=1e-6)
    assert 1.2 / np.sqrt(4000) < tip.relative_standard_error < 0.06
    assert tip.std[0] == pytest.approx(exact.std(), rel=3.5 * tip.relative_standard_error)
    assert exact.cdf(tip.quantile(0.05)[0]) == pytest.approx(0.05, abs=0.02)


def test_what_needs_the_correlations_says_how_to_keep_them(folder):
    b = pulled()
    sf.save(folder / "prior.npz", b.prior)
    with pytest.raises(AttributeError, match="samples="):
        sf.load(folder / "prior.npz", b.V).derive(ufl.grad)
    with pytest.raises(sf.InputError, match="saved whole"):
        sf.save(folder / "modes.npz", sf.karhunen_loeve(b.Q, b.uncertain[b.kappa]), samples=10)
    with pytest.raises(sf.InputError, match="samples must"):
        sf.save(folder / "none.npz", b.prior, samples=1)
