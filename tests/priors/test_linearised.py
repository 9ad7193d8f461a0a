import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import statfem_dolfinx as sf

from support import (
    COMM,
    Grid,
    assert_close,
    clamped,
    constant,
    everywhere,
    lagrange,
    poisson,
    square,
)

POINTS = np.random.default_rng(0).random((7, 3))


def solve(a, L, bcs, points):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    u = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="test_", petsc_options=options).solve()
    return sf.random_field(u.function_space, sf.Matern(0.0, 10.0), u).at(points).mean


@pytest.mark.parallel
def test_a_random_source_in_a_non_symmetric_operator_matches_numpy():
    grid, p = Grid(15), poisson(lagrange(square(15)))
    a = p.a + 9 * ufl.inner(p.u.dx(0), p.v) * ufl.dx
    covariance = sf.Matern(2.0, 0.3, boundary="neumann")
    prior = sf.pde_prior(a, p.L, bcs=clamped(p.V, 0.7), uncertain={p.f: covariance})
    G = grid.inverse(grid.stiffness + 9 * grid.advection) @ grid.mass
    exact = G @ grid.matern(2.0, 0.3, 1.0) @ G.T
    H = grid.evaluation(POINTS[:, :2])
    assert_close(prior.at(POINTS[:, :2]).mean, 0.7 + H @ G.sum(axis=1))
    assert_close(prior.at(POINTS[:, :2]).cov, H @ exact @ H.T)
    std, points = everywhere(prior.std())
    assert_close(std**2, grid.evaluation(points[:, :2]) @ exact.diagonal())


@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_dirichlet_unknowns_keep_their_values_exactly(method):
    p = poisson(lagrange(square(8), 2))
    g = fem.Function(p.V)
    g.interpolate(lambda x: 1 + x[0] * x[1])
    uncertain = {p.f: sf.Matern(1.0, 0.4), p.k: sf.Normal(0.1)}
    prior = sf.pde_prior(p.a, p.L, bcs=clamped(p.V, g), uncertain=uncertain)
    data = sf.Observations([[0.5, 0.5], [0.0, 0.3], [0.02, 0.5]], [2.0, 5.0, 1.0], 0.1)
    for field in (prior, sf.condition(prior, data, method=method).solution):
        (mean, x), (std, _) = everywhere(field.mean), everywhere(field.std())
        edge = (np.abs(x[:, :2] - 0.5) > 0.499).any(axis=1)
        for values in (mean, everywhere(field.sample(seed=0)[0])[0]):
            assert (values[edge] == everywhere(g)[0][edge]).all()
        assert (std[edge] == 0).all() and (std[~edge] > 0).all()


@pytest.mark.long
@pytest.mark.parametrize(("dimension", "degree"), [(2, 2), (3, 1)])
def test_constants_in_volume_boundary_and_dirichlet_terms_match_finite_differences(
    dimension, degree
):
    domain = square(4) if dimension == 2 else mesh.create_unit_cube(COMM, 2, 2, 3)
    V, points = lagrange(domain, degree, (dimension,)), POINTS[:, :dimension]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    E, nu, spring = (constant(domain, x) for x in (5.0, 0.3, 2.0))
    traction, shift = (constant(domain, np.linspace(a, 1, dimension)) for a in (0.5, -0.2))
    stress = (
        E
        / (1 + nu)
        * (ufl.sym(ufl.grad(u)) + nu / (1 - 2 * nu) * ufl.div(u) * ufl.Identity(dimension))
    )
    a = ufl.inner(stress, ufl.grad(v)) * ufl.dx + spring * ufl.inner(u, v) * ufl.ds
    L = ufl.inner(spring * traction, v) * ufl.ds
    bcs = [fem.dirichletbc(shift, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    stds = {E: 0.5, nu: 0.02, spring: 0.3, traction: np.linspace(0.1, 0.2, dimension), shift: 0.05}
    prior = sf.pde_prior(a, L, bcs=bcs, uncertain={c: sf.Normal(std) for c, std in stds.items()})

    columns = []
    for coefficient, std in stds.items():
        mean = coefficient.value.copy()
        for step in np.eye(mean.size) * std:
            ends = []
            for sign in (1e-4, -1e-4):
                coefficient.value = mean + sign * step.reshape(mean.shape)
                ends.append(solve(a, L, bcs, points).ravel())
            columns.append((ends[0] - ends[1]) / 2e-4)
        coefficient.value = mean
    assert_close(prior.at(points).mean, solve(a, L, bcs, points))
    assert_close(prior.at(points).cov, np.transpose(columns) @ columns, 1e-7)


@pytest.mark.long
@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1), ("Lagrange", 2)])
def test_functions_in_every_kind_of_term_match_finite_differences(element):
    domain, points = square(5), POINTS[:, :2]
    V, W = lagrange(domain), fem.functionspace(domain, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    log_k, flux, wall = fem.Function(W), fem.Function(W), fem.Function(V)
    log_k.interpolate(lambda x: x[0] - x[1])
    flux.x.array[:], wall.x.array[:] = 1.0, 0.3
    dx, ds = ufl.dx(degree=4), ufl.ds(degree=4)
    a = ufl.exp(log_k) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + flux**2 * ufl.inner(u, v) * ds
    L = ufl.inner(flux, v) * ds + ufl.inner(log_k * wall, v) * dx
    bcs = [fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))]
    inputs = (log_k, flux, wall)
    before = [x.x.array.copy() for x in inputs]
    prior = sf.pde_prior(a, L, bcs=bcs, uncertain=dict.fromkeys(inputs, sf.Matern(1e-6, 0.5)))
    assert all((x.x.array == old).all() for x, old in zip(inputs, before, strict=True))

    joint = sf.condition(prior, sf.Observations(points[:1], [0.0], 1e9))
    for x in inputs:
        x.x.array[:] = joint.input(x).sample(seed=0)[0].x.array
    mean = prior.at(points).mean
    assert_close(
        joint.solution.sample(seed=0).at(points)[0] - mean, solve(a, L, bcs, points) - mean, 1e-4
    )


@pytest.mark.parallel
def test_a_load_on_a_boundary_submesh():
    domain, x = square(10), np.array([[1.0, 0.3], [0.5, 0.9]])
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > 1 - 1e-9)
    edge, entity_map = mesh.create_submesh(domain, 1, facets)[:2]
    p, g = poisson(lagrange(domain)), fem.Function(lagrange(edge))
    g.x.array[:] = 2.0
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))
    bcs = [
        fem.dirichletbc(
            constant(domain, 0), fem.locate_dofs_geometrical(p.V, lambda x: x[0] < 1e-9), p.V
        )
    ]
    # So long a length makes the flux uniform, and then u = g x.
    uncertain = {g: sf.Matern(0.5, 1e3, 1.5, normalise=True)}
    prior = sf.pde_prior(
        p.a, ufl.inner(g, p.v) * ds(1), bcs=bcs, uncertain=uncertain, entity_maps=[entity_map]
    )
    assert_close(prior.at(x).mean, 2 * x[:, 0])
    assert_close(prior.at(x).std, 0.5 * x[:, 0], 1e-3)


def test_later_changes_to_the_coefficients_leave_the_prior_alone():
    p = poisson(lagrange(square(6)))
    priors = [
        sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.f: sf.Matern(1, 0.5), p.k: sf.Normal(0.1)})
        for _ in range(2)
    ]
    before = priors[0].at(POINTS[:, :2])
    p.k.value, p.f.x.array[:] = 7.0, -3.0
    after = priors[1].at(POINTS[:, :2])
    assert_close([after.mean, after.std], [before.mean, before.std])


@pytest.mark.parametrize("size", [1e-5, 1.0, 1e4])
@pytest.mark.parametrize("held", [0, 1])
def test_a_singular_operator_is_refused_at_any_scale(size, held):
    domain = square(7)
    domain.geometry.x[:] *= size
    V = lagrange(domain, 1, (2,))
    u, v, E = ufl.TrialFunction(V), ufl.TestFunction(V), constant(domain, 2e11)
    a = E * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
    L = ufl.inner(constant(domain, (0, 0)), v) * ufl.dx
    pin = fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9 * size)  # it can still turn
    bcs = [fem.dirichletbc(constant(domain, (0, 0)), pin, V)][:held]
    with pytest.raises(sf.InputError, match=r"singular.*bcs="):
        sf.pde_prior(a, L, bcs=bcs, uncertain={E: sf.Normal(1e9)})
