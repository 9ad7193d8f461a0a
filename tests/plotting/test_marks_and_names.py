"""Outliers, offsets, experiments, lopsided bands, exceedance maps and named components."""

import numpy as np
import pytest
import scipy.stats
import ufl

import statfem_dolfinx as sf

from support import assert_close, bar, lagrange, square

X = np.linspace(0.125, 1, 8)


def labelled(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_xydata()


@pytest.mark.parallel
def test_outliers_and_offsets_are_marked_in_each_experiment_also_after_loading(folder):
    b = bar(8)
    prior = sf.pde_prior(b.a, b.L, bcs=b.bcs, uncertain={b.force: sf.Normal(1e-9)})
    data = {
        "faulty": sf.Observations(
            X, X + 0.3 * (X == 0.5), sf.StudentT(0.01), sensor_names=[*"ABCDEFGH"]
        ),
        "shifted": sf.Observations(X[:2], X[:2] + np.array([0.02, -0.04]), 0.01, bias=0.01),
    }
    sf.save(folder / "a.npz", post := sf.condition(dict.fromkeys(data, prior), data))
    for result in (post, sf.load(folder / "a.npz")):
        if figure := sf.plot(result):
            parity, differences, _, shifted = figure.axes
            assert parity.get_title().startswith("faulty: ")
            assert_close(labelled(parity, "outliers"), [[0.8, 0.5]], 1e-6)
            assert_close(labelled(differences, "outliers"), [[3, 0.3]], 1e-6)
            assert [x.get_text() for x in differences.texts] == ["D"] and not shifted.texts
            # With equal noise and bias, half of each difference is put down to the bias.
            assert_close(labelled(shifted, "estimated bias"), [[0, 0.01], [1, -0.02]], 1e-6)


def test_the_band_of_a_field_that_is_not_gaussian_is_between_its_quantiles(folder):
    V = bar(4).V
    field = sf.random_field(V, sf.SquaredExponential(1.0, 5.0)).derive(ufl.exp, V, samples=2000)
    sf.save(folder / "a.npz", field)
    for result in (field, sf.load(folder / "a.npz", V)):
        if figure := sf.plot(result):
            edges = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
            shares = scipy.stats.lognorm(1.0).cdf([edges.min(), edges.max()])
            assert shares == pytest.approx([0.025, 0.975], abs=0.012)


def test_components_take_the_names_that_they_are_given():
    domain = square(2)
    strain = sf.random_field(lagrange(domain, shape=(3,)), sf.SquaredExponential(1.0, 0.5)).mean
    names = ["xx", "yy", "2 xy"]
    if figure := sf.plot({"e": strain}, component_names=names, component="2 xy"):
        assert [axes.get_title() for axes in figure.axes] == ["e: 2 xy"]
    for given, message in [
        (names[:2], "has 3 component"),
        (["a", "a", "b"], "different names"),
        ("xyz", "different names"),
        ({"f": names}, "not among"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            sf.plot({"e": strain}, component_names=given)


def test_a_small_risk_looks_small():
    risk = sf.random_field(lagrange(square(2)), sf.SquaredExponential(1.0, 0.5)).exceedance(4.0)
    if figure := sf.plot(risk):
        assert figure.axes[0].child_axes[0].get_ylim() == (0, 1)
