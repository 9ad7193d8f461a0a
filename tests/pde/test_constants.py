"""Correlated Constants, amplitudes of Dirichlet conditions and gauge factors, in closed form."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st

import statfem_dolfinx as sf
from statfem_dolfinx.inference.sampling.exact_readings import ExactReadings

from support import COMM, assert_close, clamped, constant, dense_posterior, lagrange, square

X = np.array([0.25, 0.5, 1.0])
MEAN, STD = np.array([2e3, 1.0, 3.0]), np.array([300.0, 0.2, 0.5])
COV = np.outer(STD, STD) * [[1, 0.6, -0.4], [0.6, 1, 0.1], [-0.4, 0.1, 1]]
G = np.column_stack([1e-3 * np.ones(3), X, X - X**2 / 2])
Y = G @ [2.2e3, 1.3, 2.5]


@pytest.fixture(scope="module")
def bar():
    """−u'' = q₁ with u(0) = U/1000 and u'(1) = q₀, so that u = G (U, q₀, q₁) at X."""
    V = lagrange(mesh.create_unit_interval(COMM, 4))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    U, q = constant(V.mesh, MEAN[0]), constant(V.mesh, MEAN[1:])
    a = ufl.inner(u.dx(0), v.dx(0)) * ufl.dx
    L = (ufl.inner(q[0], v.dx(0)) + ufl.inner(q[1], v)) * ufl.dx
    held = fem.locate_dofs_geometrical(V, lambda x: x[0] == 0)
    bc = fem.dirichletbc(constant(V.mesh, 1e-3), held, V)

    def prior(uncertain, method=sf.pde_prior, **options):
        return method(a, L, bcs=[(U, bc)], uncertain=uncertain, **options)

    return SimpleNamespace(V=V, a=a, L=L, U=U, q=q, bc=bc, prior=prior)


def inputs_of(result, bar):
    fields = [result.input(x) for x in (bar.U, bar.q)]
    return np.real(
        [np.hstack([x.mean.value for x in fields]), np.hstack([x.std().value for x in fields])]
    )


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_correlated_constants_are_learnt_as_dense_algebra_says(bar, method):
    prior = bar.prior({(bar.U, bar.q): sf.Normal(cov=COV)})
    assert_close(prior.at(X).mean, G @ MEAN)
    assert_close(prior.at(X).cov, G @ COV @ G.T)
    posterior = sf.condition(prior, sf.Observations(X[:2], Y[:2], 0.1), method=method)
    mean, cov, evidence = dense_posterior(MEAN, COV, G[:2], Y[:2], 0.01 * np.eye(2))
    assert_close(inputs_of(posterior, bar) / STD, [mean, np.sqrt(np.diag(cov))] / STD)
    assert_close(posterior.log_evidence, evidence)
    less = posterior.solution.derive(lambda u: u - bar.q[0]).at([1.0])
    assert_close(less.std**2, [(G[2] - [0, 1, 0]) @ cov @ (G[2] - [0, 1, 0])])


def test_the_components_of_one_constant_may_be_fully_correlated(bar):
    prior = bar.prior({bar.q: sf.Normal(cov=np.outer([0.2, -0.4], [0.2, -0.4]))})
    assert_close(prior.at(X).std, np.abs(G[:, 1:] @ [0.2, -0.4]))


@given(st.integers(0, 2**32), st.integers(1, 5), st.integers(1, 5))
def test_the_root_gives_the_matrix_back_in_any_units(seed, size, rank):
    random = np.random.default_rng(seed)
    factors, units = random.normal(size=(size, rank)), 10 ** random.uniform(-12, 12, (size, 1))
    root = sf.Normal(cov=(units * factors) @ (units * factors).T).root / units
    assert root.shape[1] == min(size, rank)
    assert_close(root @ root.T, factors @ factors.T)


def test_chaos_monte_carlo_and_files_keep_the_correlation(bar, folder):
    uncertain = {(bar.U, bar.q): sf.Normal(cov=COV)}
    sampled = bar.prior(uncertain, sf.monte_carlo, samples=1024, quasi=True)
    assert_close(sampled.at(X).cov, G @ COV @ G.T, 0.01)
    sf.save(folder / "chaos.npz", bar.prior(uncertain, sf.chaos_prior, order=1))
    chaos = sf.load(folder / "chaos.npz", bar.V, uncertain=[bar.U, bar.q])
    posterior = sf.condition(chaos, sf.Observations(X, Y, 0.1))
    mean, cov, _ = dense_posterior(MEAN, COV, G, Y, 0.01 * np.eye(3))
    assert_close(inputs_of(posterior, bar) / STD, [mean, np.sqrt(np.diag(cov))] / STD)


@pytest.mark.long
def test_invert_samples_correlated_constants(bar):
    prior = bar.prior({(bar.U, bar.q): sf.Normal(cov=COV)})
    result = sf.invert(prior, sf.Observations(X, Y, 0.1), draws=50, chains=32, seed=1)
    mean, cov, _ = dense_posterior(MEAN, COV, G, Y, 0.01 * np.eye(3))
    std = np.sqrt(np.diag(cov))
    assert np.abs((inputs_of(result, bar) - [mean, std]) / std).max() < 0.1


@pytest.mark.parallel
def test_the_amplitude_of_a_profile_in_a_nonlinear_problem():
    # Linear functions solve div((1 + |grad u|²) grad u) = 0, so u = U (x − 2y).
    V = lagrange(square(3))
    u, v, g, U = fem.Function(V), ufl.TestFunction(V), fem.Function(V), constant(V.mesh, 0.5)
    g.interpolate(lambda x: x[0] - 2 * x[1])
    F = (1 + ufl.dot(ufl.grad(u), ufl.grad(u))) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    prior = sf.pde_prior(F, u, bcs=[(U, *clamped(V, g))], uncertain={U: sf.Normal(0.1)})
    there = prior.at([[0.3, 0.6], [1.0, 0.2]])
    assert_close([there.mean, there.std], [[-0.45, 0.3], [0.09, 0.06]])
    assert U.value == 0.5


def test_a_later_condition_overrides_an_amplitude(bar):
    zero = fem.dirichletbc(constant(bar.V.mesh, 0.0), bar.bc.dof_indices()[0].copy(), bar.V)
    uncertain = {bar.U: sf.Normal(1.0), bar.q: sf.Normal([1.0, 0.0])}
    there = sf.pde_prior(bar.a, bar.L, bcs=[(bar.U, bar.bc), zero], uncertain=uncertain).at(X)
    assert_close([there.mean, there.std], [G[:, 1:] @ MEAN[1:], X])


@pytest.mark.parallel
def test_a_gauge_factor_is_learnt_with_the_load(bar):
    gauge, at = constant(bar.V.mesh, 2.0), np.array([0.125, 0.875])
    prior = bar.prior({bar.q: sf.Normal(STD[1:]), gauge: sf.Normal(0.1)})
    data = sf.Observations(at, [7.5, 2.9], 0.05, quantity=lambda u: gauge * u.dx(0))
    posterior, slopes = sf.condition(prior, data), np.c_[np.ones(2), 1 - at]
    strain = slopes @ MEAN[1:]
    mean, cov, evidence = dense_posterior(
        np.zeros(3), np.diag([*STD[1:], 0.1]) ** 2, np.c_[2 * slopes, strain],
        data.values.ravel() - 2 * strain, 0.05**2 * np.eye(2),
    )  # fmt: skip
    learnt = posterior.input(gauge)
    assert_close([float(learnt.mean), float(learnt.std())], [2 + mean[2], cov[2, 2] ** 0.5])
    assert_close(posterior.log_evidence, evidence)


def gauged(bar):
    gauge, load = constant(bar.V.mesh, 2.0), constant(bar.V.mesh, 1.0)
    L = ufl.inner(load, ufl.TestFunction(bar.V).dx(0)) * ufl.dx
    uncertain = {load: sf.Normal(0.3), gauge: sf.Normal(0.4)}
    data = [
        sf.Observations([1.0], [3.4], 0.1),
        sf.Observations([0.4], [3.6], 0.2, quantity=lambda u: gauge * ufl.grad(u), component=0),
    ]
    return sf.pde_prior(bar.a, L, bcs=[(bar.U, bar.bc)], uncertain=uncertain), data, load, gauge


@pytest.mark.long
def test_infer_and_invert_take_the_product_of_gauge_factor_and_load(bar):
    # The readings are u(1) = 2 + q and the strain g q.
    prior, data, load, gauge = gauged(bar)
    q, g = grid = np.mgrid[0.5:2.2:400j, 1:4.5:400j]
    misfits = [(q - 1) / 0.3, (g - 2) / 0.4, (q - 1.4) / 0.1, (g * q - 3.6) / 0.2]
    density = np.exp(-0.5 * np.square(misfits).sum(axis=0))
    mean = (grid * density).sum(axis=(1, 2)) / density.sum()
    std = np.sqrt((grid**2 * density).sum(axis=(1, 2)) / density.sum() - mean**2)
    peak = grid.reshape(2, -1)[:, density.argmax()]
    sampled = sf.invert(prior, data, draws=50, chains=32, seed=1)
    for result, centre in ((sf.infer(prior, data), peak), (sampled, mean)):
        fields = [result.input(x) for x in (load, gauge)]
        found = [[float(x.mean) for x in fields], [float(x.std()) for x in fields]]
        assert np.abs((np.array(found) - [centre, std]) / std).max() < 0.1


@pytest.mark.parallel
def test_exact_readings_at_points_and_over_regions(bar):
    prior, data, load, gauge = gauged(bar)
    data.append(sf.Observations.averages([ufl.dx], [0.0], 0.2, quantity=lambda u: gauge * u))
    field, steps = prior.discrete, {load: [0.5, np.nan, -0.5], gauge: [1.0, 0.0, 0.5]}
    sensors = field.sensors_for(data, "error")
    sources = {next(field.inputs[key].map.operands()): np.array([x]) for key, x in steps.items()}
    blocks = {source: x[source.layout.mine] for source, x in sources.items()}
    rows = sensors.layout.gather(ExactReadings(field, data, sensors)(blocks, 3))
    assert_close(rows.T, [[3.5, 4.5, 8.25], [np.nan] * 3, [2.5, 1.25, 5.625]])


def test_a_constant_that_nothing_holds_is_reported(bar):
    prior = bar.prior({bar.q: sf.Normal(0.1), constant(bar.V.mesh, 2.0): sf.Normal(0.1)})
    with pytest.warns(sf.AccuracyWarning, match="input1 is in neither"):
        sf.condition(prior, sf.Observations(X, G @ MEAN, 0.1))


MISTAKES = {
    "needs a standard deviation": lambda b: sf.Normal(),
    "not both": lambda b: sf.Normal(1.0, cov=COV),
    "square matrix": lambda b: sf.Normal(cov=[1.0, 2.0]),
    "not symmetric": lambda b: sf.Normal(cov=np.linalg.cholesky(COV)),
    "not positive semidefinite": lambda b: sf.Normal(cov=[[1e20, 2.0], [2.0, 1e-20]]),
    "array of numbers": lambda b: sf.Normal(cov=[[sf.Free()]]),
    "3 row.*2 component": lambda b: b.prior({b.q: sf.Normal(cov=COV)}),
    "need Normal.cov": lambda b: b.prior({(b.U, b.q): sf.Normal(STD)}),
    "holds Constants": lambda b: b.prior({(b.U, fem.Function(b.V)): sf.Normal(cov=COV)}),
    "twice": lambda b: b.prior({(b.U, b.q): sf.Normal(cov=COV), b.U: sf.Normal(1.0)}),
    "scalar Constant": lambda b: sf.pde_prior(b.a, b.L, bcs=[(b.q, b.bc)], uncertain={}),
    "both uncertain": lambda b: sf.pde_prior(
        b.a, b.L, bcs=[(b.U, *clamped(b.V, b.U))], uncertain={b.U: sf.Normal(1.0)}
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(bar, message):
    with pytest.raises(sf.InputError, match=message):
        MISTAKES[message](bar)
