import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

from support import (
    COMM,
    Grid,
    assert_close,
    clamped,
    constant,
    everywhere,
    lagrange,
    matern,
    poisson,
    square,
)

X = np.array([0.25, 0.5, 1.0])


def bar(cells, degree=1):
    V = lagrange(mesh.create_unit_interval(COMM, cells), degree)
    held = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    return (
        V,
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        [fem.dirichletbc(constant(V.mesh, 0), held, V)],
    )


def test_a_random_modulus_to_first_order_against_monte_carlo():
    V, u, v, bcs = bar(40)
    E, rng = fem.Function(fem.functionspace(V.mesh, ("DG", 0))), np.random.default_rng(0)
    E.x.array[:] = 2.0
    a, L = E * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.inner(constant(V.mesh, 1), v) * ufl.ds
    prior = sf.pde_prior(a, L, bcs=bcs, uncertain={E: sf.MaternKernel(0.06, 0.3, 1.5)}).at(X)
    centres = (np.arange(40) + 0.5) / 40
    moduli = rng.multivariate_normal(
        np.full(40, 2.0), 0.06**2 * matern(centres - centres[:, None], 0.3, 1.5), 100_000
    )
    exact = np.cumsum(1 / (40 * moduli), axis=1)[:, [9, 19, 39]]
    assert_close(prior.mean, exact.mean(axis=0), 2e-3)
    assert_close(prior.cov, np.cov(exact.T), 0.02)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_nonlinear_problem_against_its_closed_form(unit):
    """((1 + c u) u')' = 0 with a flux q gives u + c u²/2 = q x."""
    V, _, v, bcs = bar(16, 2)
    u, c, q = fem.Function(V), constant(V.mesh, 3.0 / unit), constant(V.mesh, 2.0 * unit)
    F = (1 + c * u) * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx - ufl.inner(q, v) * ufl.ds
    prior = sf.pde_prior(
        F, u, bcs=bcs, uncertain={c: sf.Normal(0.2 / unit), q: sf.Normal(0.1 * unit)}
    )
    exact = (np.sqrt(1 + 12 * X) - 1) / 3
    slopes = np.array([-0.2 * exact**2 / 2, 0.1 * X]) / (1 + 3 * exact)
    assert_close(prior.at(X).mean, unit * exact)
    assert_close(prior.at(X).cov, unit**2 * slopes.T @ slopes)
    assert not u.x.array.any()
    u.x.array[:] = prior.mean.x.array
    assert_close(sf.pde_prior(F, u, bcs=bcs, uncertain={}).at(X).mean, unit * exact)


def test_a_problem_with_no_root_is_refused():
    V, _, v, bcs = bar(8)
    u = fem.Function(V)
    F = (ufl.inner(u.dx(0), v.dx(0)) - ufl.inner(50 * (1 + u**2), v)) * ufl.dx
    with pytest.raises(sf.InputError, match="did not converge"):
        sf.pde_prior(F, u, bcs=bcs, uncertain={})


def test_relinearising_finds_the_most_probable_inputs():
    V, u, v, bcs = bar(4)
    log_E, q = fem.Function(fem.functionspace(V.mesh, ("DG", 0))), constant(V.mesh, 1.0)
    a, L = ufl.exp(log_E) * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.inner(q, v) * ufl.ds
    uncertain = {log_E: sf.MaternKernel(0.5, 0.5, 0.5), q: sf.Normal(0.1)}
    data, posterior = sf.Observations(X, [0.6, 1.0, 1.4], 0.01), None
    for _ in range(12):
        posterior = sf.condition(
            sf.pde_prior(a, L, bcs=bcs, uncertain=uncertain, about=posterior), data
        )
    assert not log_E.x.array.any() and q.value == 1.0

    centres = (np.arange(4) + 0.5) / 4
    root = scipy.linalg.block_diag(
        0.5 * np.linalg.cholesky(matern(centres - centres[:, None], 0.5, 0.5)), 0.1
    )

    def misfits(white):
        *logs, load = root @ white
        return np.r_[
            white,
            ((1 + load) * np.cumsum(np.exp(-np.array(logs)) / 4)[[0, 1, 3]] - data.values) / 0.01,
        ]

    best = (
        root
        @ scipy.optimize.least_squares(
            misfits, np.zeros(5), xtol=1e-14, ftol=1e-14, jac="3-point"
        ).x
    )
    found = [*posterior.input(log_E).at(centres).mean, float(posterior.input(q).mean) - 1]
    assert_close(found, best, 1e-6)


@pytest.mark.parallel
def test_an_uncertain_dirichlet_field_against_numpy():
    grid, p = Grid(15), poisson(lagrange(square(15)), load=0.0)
    g = fem.Function(p.V)
    prior = sf.pde_prior(
        p.a, p.L, bcs=clamped(p.V, g), uncertain={g: sf.Matern(1, 0.3, boundary="neumann")}
    )
    G = (np.eye(256) - grid.inverse(grid.stiffness) @ grid.stiffness) * ~grid.free
    assert_close(prior.at(grid.points).std ** 2, (G @ grid.matern(1, 0.3, 1) @ G.T).diagonal())


@pytest.fixture(scope="module")
def channel():
    """Stokes flow, exact in Taylor-Hood elements: u = (f y (1 − y)/2μ, 0), p = g (1 − y)."""
    domain = square(5)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    mu, f, g = (constant(domain, x) for x in (2.0, 4.0, 3.0))
    y, n = ufl.SpatialCoordinate(domain)[1], ufl.FacetNormal(domain)
    a = (
        mu * ufl.inner(ufl.grad(u), ufl.grad(v))
        - ufl.inner(p, ufl.div(v))
        - ufl.inner(ufl.div(u), q)
    ) * ufl.dx
    L = ufl.inner(ufl.as_vector([f, -g]), v) * ufl.dx - ufl.inner(g * (1 - y) * n, v) * ufl.ds
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.abs(x[1] - 0.5) > 0.49)
    bcs = [
        fem.dirichletbc(
            constant(domain, 0),
            fem.locate_dofs_topological(W.sub(0).sub(i), 1, walls),
            W.sub(0).sub(i),
        )
        for i in range(2)
    ]
    return sf.pde_prior(a, L, bcs=bcs, uncertain={mu: sf.Normal(0.2), g: sf.Normal(0.6)})


@pytest.mark.parallel
def test_a_mixed_space(channel):
    points = np.random.default_rng(0).random((5, 2))
    y = points[:, 1]
    exact = np.c_[y * (1 - y), 0 * y, 3 * (1 - y)]
    assert_close(channel.at(points).mean, exact)
    assert_close(channel.at(points).std, exact * [0.1, 0, 0.2])
    std, nodes = everywhere(channel.sub(1).std())
    assert_close(std, 0.6 * (1 - nodes[:, 1]))
    assert_close(everywhere(channel.std().sub(1).collapse())[0].max(), 0.6)


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_a_mixed_space_takes_readings_a_discrepancy_and_a_trend(channel, method):
    rng = np.random.default_rng(0)
    points, values = rng.random((300, 2)), rng.normal(size=4)
    options = {"trend": "constant", "method": method}
    part = sf.condition(
        channel.sub(1),
        sf.Observations(points[:4], values, 0.1),
        discrepancy=sf.Matern(0.3, 0.5),
        **options,
    )
    options["trend"] = [(0, 0, 1)]
    data = sf.Observations(points[:4], values, 0.1, component=2)
    whole = sf.condition(channel, data, discrepancy=sf.Matern([0.1, 0.2, 0.3], 0.5), **options)
    assert whole.log_evidence == pytest.approx(part.log_evidence, rel=1e-9)
    found, expected = whole.response.at(points), part.response.at(points)
    assert_close([found.mean[:, 2], found.std[:, 2]], [expected.mean, expected.std])
