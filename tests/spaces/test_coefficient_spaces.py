"""Uncertain coefficients on quadrature and symmetric-tensor elements, and jumps in given means."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

from support import COMM, assert_close, bar, dense_posterior, lagrange, poisson, square

CELLS = 4
GAUSS = ((np.arange(CELLS)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5) / CELLS).ravel()


@pytest.fixture(scope="module")
def pulled():
    """A bar of stiffness exp(κ), with κ at two Gauss points in each cell."""
    b = bar(CELLS)
    b.Q = fem.functionspace(b.V.mesh, basix.ufl.quadrature_element("interval", degree=3))
    b.kappa, u, v = fem.Function(b.Q), ufl.TrialFunction(b.V), ufl.TestFunction(b.V)
    b.a = ufl.exp(b.kappa) * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx(degree=3)
    b.prior = lambda x, method=sf.pde_prior, **options: method(
        b.a, b.L, bcs=b.bcs, uncertain={b.kappa: x}, **options
    )
    return b


@pytest.mark.parallel
@pytest.mark.parametrize("is_white", [False, True])
def test_a_modulus_at_quadrature_points_is_learnt(pulled, is_white, folder):
    C = 0.04 * np.exp(-0.5 * (GAUSS[:, None] - GAUSS) ** 2 / 0.3**2)
    C = 0.04 * 2 * CELLS * np.eye(len(GAUSS)) if is_white else C
    prior = pulled.prior(sf.WhiteNoise(0.2) if is_white else sf.SquaredExponential(0.2, 0.3))
    x, y = np.array([0.5, 1.0]), np.array([0.03, -0.05])
    G = (x[:, None] > GAUSS) / -len(GAUSS)
    posterior = sf.condition(prior, sf.Observations(x, x + y, 0.01))
    mean, cov, evidence = dense_posterior(0 * GAUSS, C, G, y, 1e-4 * np.eye(2))
    kappa = posterior.input(pulled.kappa)
    assert_close(posterior.log_evidence, evidence)
    assert_close(kappa.at(GAUSS).mean, mean)
    own = np.searchsorted(GAUSS, pulled.Q.tabulate_dof_coordinates()[:, 0] - 1e-9)
    assert_close(kappa.std().x.array, np.sqrt(np.diag(cov))[own])
    assert kappa.sample(2, seed=0).at(GAUSS).shape == (2, len(GAUSS))
    sf.save(folder / "kappa.npz", kappa)
    assert_close(sf.load(folder / "kappa.npz", pulled.Q).mean.x.array, mean[own])


def test_a_stress_holds_the_modulus_between_quadrature_points(pulled):
    # The stress exp(κ) u' differs from the force by κ less its mean in the cell.
    prior = pulled.prior(sf.Kernel(lambda x, y: (x * y)[..., 0], 0.2))

    def stress(u):
        return ufl.exp(pulled.kappa) * u.dx(0)

    there, ends = (
        prior.derive(stress).at([0.1, 0.7]),
        prior.integral(ufl.ds, lambda u: stress(u) * ufl.SpatialCoordinate(pulled.V.mesh)[0]),
    )
    assert_close([there.mean, there.std], [[1, 1], 0.2 * np.array([0.025, 0.075])])
    assert_close([ends.mean, ends.std], [1.0, 0.2 * 0.125])


def test_a_matern_modulus_at_quadrature_points_in_chaos(pulled):
    covariance = sf.Matern(0.01, 2.0, 1.5)
    expected = sf.random_field(pulled.V, covariance).integral(ufl.dx).std
    assert_close(pulled.prior(covariance).at([1.0]).std[0], expected)
    assert_close(pulled.prior(covariance, sf.chaos_prior, order=1).at([1.0]).std[0], expected, 1e-2)


@pytest.mark.parallel
@pytest.mark.parametrize("gdim", [2, pytest.param(3, marks=pytest.mark.long)])
def test_a_symmetric_tensor_stays_symmetric(gdim, folder):
    # u is the projection of S w, where each of the tensor's own entries is one random number.
    domain = square(2) if gdim == 2 else mesh.create_unit_cube(COMM, 2, 1, 1)
    element = basix.ufl.element("DG", domain.basix_cell(), 1, shape=(gdim, gdim), symmetry=True)
    V, S = lagrange(domain, 1, (gdim,)), fem.Function(fem.functionspace(domain, element))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), np.array([1.0, 2.0, -3.0][:gdim])
    a, L = ufl.inner(u, v) * ufl.dx, ufl.inner(S * ufl.as_vector(w), v) * ufl.dx
    sigma = np.array([[1.0, 2.0, 3.0], [2.0, 4.0, 5.0], [3.0, 5.0, 6.0]])[:gdim, :gdim]
    uniform = sf.Kernel(lambda x, y: 1 + 0 * (x * y)[..., 0], sigma)
    prior, point = sf.pde_prior(a, L, uncertain={S: uniform}), [[0.3, 0.4, 0.6][:gdim]]
    y = np.arange(gdim) + 1.0
    posterior = sf.condition(prior, sf.Observations(point, [y], 0.5))

    units = np.zeros((gdim * (gdim + 1) // 2, gdim, gdim))
    for unit, i, j in zip(units, *np.triu_indices(gdim), strict=True):
        unit[i, j] = unit[j, i] = sigma[i, j]
    count = len(units)
    mean, cov, _ = dense_posterior(
        np.zeros(count), np.eye(count), (units @ w).T, y, np.eye(gdim) / 4
    )
    mean, std = np.tensordot(mean, units, 1), np.einsum("aij,ab,bij->ij", units, cov, units) ** 0.5
    learnt = posterior.input(S)
    assert_close([learnt.at(point).mean[0], learnt.at(point).std[0]], [mean, std], 1e-7)
    rest = posterior.solution.derive(lambda u: 1e-20 * ufl.sym(ufl.grad(u)) + S, S.function_space)
    assert_close(rest.at(point).std[0], std, 1e-7)
    sf.save(folder / "S.npz", learnt)
    loaded = sf.load(folder / "S.npz", S.function_space).std()
    assert_close(sf.random_field(S.function_space, uniform, loaded).at(point).mean[0], std, 1e-7)


def test_what_is_not_symmetric_is_refused():
    element = basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True)
    V, tensor = fem.functionspace(square(2), element), np.array([[1.0, 2.0], [3.0, 4.0]])
    with pytest.raises(sf.InputError, match="sigma is not symmetric"):
        sf.random_field(V, sf.SquaredExponential(tensor, 1.0))
    with pytest.raises(sf.InputError, match="mean is not symmetric"):
        sf.random_field(V, sf.SquaredExponential(1.0, 1.0), tensor)


@pytest.mark.parallel
def test_each_discontinuous_cell_takes_its_own_side_of_a_function_of_x():
    V, points = fem.functionspace(square(2), ("DG", 1)), [[0.49, 0.3], [0.51, 0.3]]
    field = sf.random_field(V, sf.SquaredExponential(1.0, 1.0), lambda x: x[1] + (x[0] < 0.5))
    assert_close(field.at(points).mean, [1.3, 0.3])


@pytest.mark.parallel
def test_a_sensor_where_the_quantity_is_unbounded_is_reported():
    p = poisson(lagrange(square(4)))
    prior = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.f: sf.Matern(1.0, 0.4)})
    r, points = ufl.SpatialCoordinate(p.V.mesh)[0], [[0.5, 0.4], [0.0, 0.4]]
    data = sf.Observations(points, [0.1, 0.3], 0.1, quantity=lambda u: u / r)
    sf.condition(prior, data)  # u is held at zero on the axis
    with pytest.warns(sf.AccuracyWarning, match="unbounded at sensor 1,"):
        sf.condition(prior, data, discrepancy=sf.Matern(0.1, 0.5))
    with pytest.warns(sf.AccuracyWarning, match="unbounded at sensor 1,"):
        field = sf.random_field(p.V, sf.Matern(0.1, 0.5)).derive(lambda u: u / r)
        sf.condition(field, sf.Observations(points, [0.1, 0.3], 0.1))
