"""`scaled` and `per_mode`, in any order."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import statfem_dolfinx as sf

from support import assert_close, bar, dense_posterior, lagrange, matern

NUMBER = st.one_of(st.just(0.0), st.floats(0.1, 10))
FACTORS = st.lists(st.one_of(NUMBER, st.lists(NUMBER, min_size=3, max_size=3)), max_size=4)


@pytest.fixture(scope="module")
def line():
    """Three modes on 16 cells, with their eigenvalues and their √λ φ from NumPy."""
    b = bar(16)
    values, axes = np.linalg.eigh(matern(b.centres[:, None] - b.centres, 0.4, 1.5) / 16)
    modes = sf.karhunen_loeve(b.Q, sf.MaternKernel(1.0, 0.4, 1.5), terms=3)
    values, root = values[:-4:-1], (4 * axes * np.sqrt(values))[:, :-4:-1]
    return SimpleNamespace(Q=b.Q, x=b.centres, modes=modes, values=values, root=root)


@given(FACTORS)
def test_factors_multiply(line, factors):
    modes, product = line.modes, np.ones(3)
    for factor in factors:
        modes = modes.per_mode(factor) if isinstance(factor, list) else modes.scaled(factor)
        product = product * factor
    assert_close(modes.eigenvalues, line.values * product**2)
    assert_close(
        sf.random_field(line.Q, modes).at(line.x).cov, line.root * product**2 @ line.root.T
    )
    assert_close(line.modes.eigenvalues, line.values)


def test_rows_for_components_multiply_too(line):
    rows, W = np.array([[1.0, 2, 3], [0, 5, 1]]), lagrange(line.Q.mesh, shape=(2,))
    modes = line.modes.scaled(2.0).per_mode(rows).per_mode([1.0, 0.5, 2.0])
    squares = (rows * [2, 1, 4]) ** 2
    assert_close(modes.eigenvalues, squares * line.values)
    middle = line.root[7:9].mean(axis=0)
    assert_close(sf.random_field(W, modes).at([0.5]).std ** 2, [squares @ middle**2])
    for message, call in {
        "for 2 and for 3 components": lambda: modes.per_mode(np.ones((3, 3))),
        "one for each component": lambda: sf.random_field(line.Q, modes),
        r"sigma\[1\] must be zero or positive": lambda: modes.per_mode([1.0, -1.0, 1.0]),
    }.items():
        with pytest.raises(sf.InputError, match=message):
            call()


def known(value):
    return sf.Free(prior=scipy.stats.lognorm(0.1, scale=value))


MIXTURES = {
    "numbers, then one Free": (
        lambda modes: modes.per_mode([1.0, 2.0, 3.0]).scaled(sf.Free()).scaled(2.0),
        lambda found: found("sigma") * np.array([2, 4, 6]),
    ),
    "a number, then a Free each": (
        lambda modes: modes.scaled(3.0).per_mode(),
        lambda found: 3 * np.array([found(f"sigma[{i}]") for i in range(3)]),
    ),
    "Frees times Frees": (
        lambda modes: modes.scaled(known(2)).per_mode([sf.Free(), 0.5, 1.0]).scaled(known(3)),
        lambda found: found("sigma") * found("sigma2") * np.array([found("sigma[0]"), 0.5, 1]),
    ),
}


@pytest.mark.parametrize("name", MIXTURES)
def test_fit_learns_the_free_factors_beside_the_others(line, name):
    (scale, product), y = MIXTURES[name], line.root @ [4.0, -3.0, 5.0]
    prior = sf.random_field(line.Q, scale(line.modes))
    posterior = sf.fit(prior, sf.Observations(line.x, y, 0.01), progress=False)
    factors = product(lambda key: posterior.hyperparameters[f"prior.{key}"])
    C = line.root * factors**2 @ line.root.T
    _, covariance, evidence = dense_posterior(np.zeros(16), C, np.eye(16), y, 1e-4 * np.eye(16))
    assert posterior.log_evidence == pytest.approx(evidence, rel=1e-8)
    assert_close(posterior.response.at(line.x).cov, covariance, 1e-4)
    # With exact readings the best factor is its mode's weight, or their root mean square.
    ratios = np.array([4, 3, 5]) / factors
    assert (ratios[0] if "Frees" in name else np.mean(ratios**2)) == pytest.approx(1, rel=1e-2)


@pytest.mark.parallel
def test_per_mode_keeps_its_frees_for_each_number_of_components(line):
    def frees(V, modes):
        return [x.number for x in sf.random_field(V, modes).discrete.law.parameters]

    modes, W = line.modes.per_mode(), lagrange(line.Q.mesh, shape=(2,))
    scalar, vector = frees(line.Q, modes), frees(W, modes)
    assert len(set(scalar)) == 3 and len(set(vector)) == 6
    assert frees(lagrange(line.Q.mesh), modes.scaled(2.0)) == scalar and frees(W, modes) == vector
    assert set(scalar).isdisjoint(frees(line.Q, line.modes.per_mode()))


@pytest.mark.parallel
@pytest.mark.parametrize("each", [[1.0, 1.0, 1.0], [0.1, 0.0, 7.0], [0.0, 0.0, 0.0]])
def test_plain_factors_are_saved(line, folder, each):
    sf.save(folder / "modes.npz", line.modes.per_mode(each).scaled(2.0))
    loaded, squares = sf.load(folder / "modes.npz", line.Q), 4 * np.square(each)
    assert_close(sf.random_field(line.Q, loaded).at(line.x).cov, line.root * squares @ line.root.T)
    assert_close(loaded.eigenvalues, np.sort(squares * line.values)[::-1])
    assert loaded.left_out == pytest.approx(1 - line.values.sum() if any(each) else 1)


def test_what_a_file_cannot_hold_is_refused(line, folder):
    modes = line.modes
    for scaled in (modes.scaled(sf.Free()), modes.per_mode(), modes.per_mode(np.ones((2, 3)))):
        with pytest.raises(sf.InputError, match="after loading it"):
            sf.save(folder / "modes.npz", scaled)
