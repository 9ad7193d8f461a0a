from types import SimpleNamespace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import statfem_dolfinx as sf
from statfem_dolfinx.linalg.solver import Solver

from support import (
    COMM,
    Grid,
    assert_close,
    bar,
    clamped,
    constant,
    dense_posterior,
    everywhere,
    lagrange,
    poisson,
    square,
)  # fmt: skip

POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (6, 2))


def source(x):
    return 1 + 4 * np.sin(7 * x[0]) * x[1]


def scattered(cells):
    """A mesh whose cells are dealt out to the ranks at random."""

    def deal(comm, parts, _, cells):
        count = len(cells[0]) // 3
        ranks = np.random.default_rng(0).integers(parts, size=(count, 1), dtype=np.int32)
        return dolfinx.graph.adjacencylist(ranks)._cpp_object

    return mesh.create_rectangle(COMM, [[0, 0], [1, 1]], [cells, cells], partitioner=deal)


@pytest.fixture(scope="module")
def case():
    """Poisson's equation on 16 by 16 squares, seen from 4 by 4, and its dense matrices."""
    c, grid, coarse = poisson(lagrange(square(16))), Grid(16), Grid(4)
    c.f.interpolate(source)
    c.coarse, c.grid, free = lagrange(scattered(4)), grid, grid.free
    c.K, c.M = (matrix[np.ix_(free, free)] for matrix in (grid.stiffness, grid.mass))
    c.Phi = coarse.evaluation(grid.points)[np.ix_(free, coarse.free)]
    c.load, c.H = (grid.mass @ source(grid.points.T))[free], grid.evaluation(POINTS)[:, free]
    c.error = lambda **options: sf.discretisation_error(
        c.a, c.L, c.coarse, **{"bcs": c.bcs} | options
    )
    return c


def dense(c, covariance, noise=0.0, mean=0.0, load=None):
    """The solution's mean and covariance, and the evidence, for a prior of the load."""
    load, errors = c.load if load is None else load, noise**2 * np.eye(9)
    m, C, evidence = dense_posterior(mean + 0 * load, covariance, c.Phi.T, c.Phi.T @ load, errors)
    inverse = np.linalg.inv(c.K)
    return SimpleNamespace(mean=inverse @ m, cov=inverse @ C @ inverse, evidence=evidence)


def check(c, posterior, exact, boundary=0.0):
    there = posterior.solution.at(POINTS)
    assert_close(there.mean, c.H @ exact.mean + boundary)
    assert_close(there.cov, c.H @ exact.cov @ c.H.T)
    std, nodes = everywhere(posterior.solution.std())
    H = c.grid.evaluation(nodes[:, :2])[:, c.grid.free]
    assert_close(std, np.sqrt(np.diag(H @ exact.cov @ H.T)))
    assert posterior.log_evidence == pytest.approx(exact.evidence, abs=1e-8)


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_the_dense_formulas_with_and_without_noise(case, noise):
    posterior = case.error(alpha=1.7, noise=noise)
    assert isinstance(posterior, sf.Posterior)
    check(case, posterior, exact := dense(case, 1.7**2 * case.M, noise))
    slope = (case.grid.evaluation(POINTS + np.array([1e-4, 0]))[:, case.grid.free] - case.H) / 1e-4
    std = posterior.solution.derive(lambda u: u.dx(0)).std()
    assert_close(
        sf.random_field(std.function_space, sf.WhiteNoise(0.0), std).at(POINTS).mean,
        np.sqrt(np.diag(slope @ exact.cov @ slope.T)),
        1e-8,
    )
    samples = posterior.solution.sample(1500, seed=0).at(POINTS)
    assert_close(np.cov(samples.T), case.H @ exact.cov @ case.H.T, 0.12)


@pytest.mark.parallel
def test_alpha_has_its_closed_form_and_leaves_the_mean_alone(case):
    g, posterior = case.Phi.T @ case.load, case.error()
    alpha = np.sqrt(g @ np.linalg.solve(case.Phi.T @ case.M @ case.Phi, g) / 9)
    assert posterior.hyperparameters["alpha"] == pytest.approx(alpha, rel=1e-12)
    ours, other = posterior.solution.at(POINTS), case.error(alpha=1e6 * alpha).solution.at(POINTS)
    assert_close(ours.mean, other.mean, 1e-12)
    assert_close(1e6 * ours.std, other.std)
    best = scipy.optimize.minimize_scalar(
        lambda x: -dense(case, x**2 * case.M, 0.05).evidence, (0.1, 1)
    )
    assert case.error(noise=0.05).hyperparameters["alpha"] == pytest.approx(abs(best.x), rel=1e-3)


def test_the_error_estimate_is_the_contraction_of_the_fine_solution(case):
    posterior, exact = case.error(alpha=1.0), dense(case, case.M)
    estimate = exact.cov @ case.K @ np.linalg.solve(case.M, case.load)
    assert_close(estimate, np.linalg.solve(case.K, case.load) - exact.mean)
    coarse = case.Phi @ np.linalg.solve(case.Phi.T @ case.K @ case.Phi, case.Phi.T @ case.load)
    for function, expected in (
        (posterior.error_estimate(), estimate),
        (posterior.coarse_solution(), coarse),
    ):
        values, nodes = everywhere(function)
        assert_close(values, case.grid.evaluation(nodes[:, :2])[:, case.grid.free] @ expected)


@pytest.mark.parametrize("kind", ["spde", "kernel"])
def test_a_matern_load(case, kind):
    grid = case.grid
    if kind == "spde":
        load, C = sf.Matern(1.0, 0.3, boundary="neumann"), grid.matern(1.0, 0.3, 1.0)
    else:
        load = sf.MaternKernel(1.0, 0.3, 0.5)
        C = np.exp(-np.linalg.norm(grid.points[:, None] - grid.points, axis=-1) / 0.3)
    covariance = (grid.mass @ C @ grid.mass)[np.ix_(grid.free, grid.free)]
    check(case, case.error(alpha=2.0, load=load), dense(case, 4 * covariance))


@pytest.mark.parametrize(("gamma", "is_weak"), [(0.0, False), (0.5, False), (0.5, True)])
def test_a_point_load_is_enforced_strongly_or_given_a_variance(case, gamma, is_weak):
    domain, force = case.V.mesh, constant(case.V.mesh, 0.8)
    vertex = mesh.locate_entities(
        domain, 0, lambda x: np.hypot(x[0] - 5 / 16, x[1] - 9 / 16) < 1e-9
    )
    dP = ufl.Measure("dP", domain, subdomain_data=mesh.meshtags(domain, 0, vertex, 1))
    posterior = sf.discretisation_error(
        case.a, case.L + ufl.inner(force, case.v) * dP(1), case.coarse, bcs=case.bcs, alpha=1.0,
        uncertain={force: sf.Normal(gamma)}, weak=[force] if is_weak else [],
    )  # fmt: skip
    unit = case.grid.evaluation([[5 / 16, 9 / 16]])[0, case.grid.free]
    covariance, mean = case.M + gamma**2 * np.outer(unit, unit), 0.8 * (not is_weak) * unit
    check(case, posterior, dense(case, covariance, 0.0, mean, case.load + 0.8 * unit))
    assert force.value == 0.8


@pytest.mark.parametrize(("beta", "is_weak"), [(None, False), (0.5, False), (0.5, True)])
def test_a_boundary_that_moves_as_one(case, beta, is_weak):
    lift, free = constant(case.V.mesh, 0.3), case.grid.free
    declared = (
        {"uncertain": {lift: sf.Normal(beta)}, "weak": [lift] if is_weak else []} if beta else {}
    )
    posterior = case.error(bcs=clamped(case.V, lift), alpha=1.0, noise=0.01, **declared)
    column = -case.grid.stiffness[np.ix_(free, ~free)].sum(axis=1)
    covariance = case.M + (beta or 0) ** 2 * np.outer(column, column)
    exact = dense(case, covariance, 0.01, 0.3 * (not is_weak) * column, case.load + 0.3 * column)
    inner = case.grid.points[free][::17]
    there = posterior.solution.at(inner)
    assert_close(there.mean, exact.mean[::17])
    assert_close(there.cov, exact.cov[::17, ::17])
    edge = posterior.solution.at([[0.0, 0.3], [1.0, 0.8]])
    assert_close(edge.mean, np.full(2, float(posterior.input(lift).mean) if beta else 0.3))


def test_an_uncertain_function_beside_the_white_load(case):
    posterior = case.error(alpha=0.5, uncertain={case.f: sf.WhiteNoise(2.0)}, weak=[case.f])
    check(case, posterior, dense(case, 4.25 * case.M))


def test_the_std_shrinks_with_the_coarse_mesh_and_vanishes_with_the_fine(case):
    stds = [
        everywhere(
            sf.discretisation_error(case.a, case.L, V, bcs=case.bcs, alpha=1).solution.std()
        )[0]
        for V in (
            lagrange(square(2)),
            case.coarse,
            lagrange(square(8)),
            lagrange(square(16)),
            case.V,
        )
    ]
    sizes = [np.linalg.norm(std) for std in stds]
    assert sizes[0] > 1.8 * sizes[1] > 1.8**2 * sizes[2] and max(sizes[3:]) < 1e-6 * sizes[0]


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
@pytest.mark.parametrize("by", ["degree", "mesh"])
def test_an_elastic_body_has_the_coarse_spaces_own_solution_and_equations(cell, by):
    def forms(V):
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        a = (
            ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.inner(ufl.div(u), ufl.div(v))
        ) * ufl.dx
        return a, ufl.inner(ufl.as_vector([x[1], 1.0]), v) * ufl.dx, clamped(V, 0.01)

    coarse = lagrange(square(4, cell_type=cell), shape=(2,))
    fine = lagrange(
        *((coarse.mesh, 2) if by == "degree" else (square(12, cell_type=cell), 1)), shape=(2,)
    )
    (a, L, bcs), (ac, Lc, bcs_c) = forms(fine), forms(coarse)
    posterior, own = (
        sf.discretisation_error(a, L, coarse, bcs=bcs),
        sf.pde_prior(ac, Lc, bcs=bcs_c, uncertain={}),
    )
    values, nodes = everywhere(posterior.coarse_solution())
    assert_close(values, own.at(nodes).mean)
    misses = sf.pde_prior(a, L, bcs=bcs, uncertain={}).at(nodes).mean - values
    assert np.linalg.norm(everywhere(posterior.error_estimate())[0]) < np.linalg.norm(misses)
    assert_close(
        everywhere(posterior.solution.std())[0][::29], posterior.solution.at(nodes[::29]).std
    )


@settings(max_examples=2)
@given(st.floats(-6, 6), st.floats(-8, 8))
def test_neither_units_nor_ranks_matter(log_metre, log_force):
    def result(comm, metre, force):
        b, coarse = bar(12, comm, metre), bar(3, comm, metre)
        b.force.value = force
        posterior = sf.discretisation_error(b.a, b.L, coarse.V, bcs=b.bcs, noise=0.1 * force)
        x = metre * np.array([0.2, 0.9])
        return [posterior.solution.at(x).std, posterior.solution.sample(1, seed=0).at(x)[0]]

    metre, force = 10**log_metre, 10**log_force
    assert_close(
        np.divide(result(COMM, metre, force), metre * force), result(MPI.COMM_SELF, 1, 1), 1e-6
    )


def test_the_error_is_a_term_of_the_statistical_model(case):
    error, exact, coarse = case.error(alpha=1.0), dense(case, case.M), poisson(case.coarse)
    prior = sf.pde_prior(coarse.a, coarse.L, bcs=coarse.bcs, uncertain={coarse.k: sf.Normal(0.2)})
    y = np.linspace(0.02, 0.07, 4)
    posterior = sf.condition(error.added_to(prior), sf.Observations(POINTS[:4], y, 0.005))

    model, K = prior.at(POINTS), case.Phi.T @ case.K @ case.Phi
    shift = case.H @ (exact.mean - case.Phi @ np.linalg.solve(K, case.Phi.T @ case.load))
    joint = np.kron([[1, 0], [0, 0]], model.cov) + np.kron(
        [[0, 0], [0, 1]], case.H @ exact.cov @ case.H.T
    )
    total = np.tile(np.eye(6), 2)
    m, C, evidence = dense_posterior(
        np.r_[model.mean, shift], joint, total[:4], y, 25e-6 * np.eye(4)
    )
    for field, rows in ((posterior.solution, total), (posterior.input(error), np.eye(12)[6:])):
        assert_close(field.at(POINTS).mean, rows @ m)
        assert_close(field.at(POINTS).cov, rows @ C @ rows.T)
    assert posterior.log_evidence == pytest.approx(evidence)
    std, nodes = everywhere(posterior.solution.std())
    assert_close(std[::23], posterior.solution.at(nodes[::23]).std)


@pytest.mark.parametrize("element", [("Lagrange", 2), ("DG", 0), ("CR", 1)])
@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_white_noise_has_integrals_that_do_not_depend_on_the_mesh(element, method):
    V = fem.functionspace(square(5), element)
    field = sf.random_field(V, sf.WhiteNoise(3.0))
    assert field.integral(ufl.dx(V.mesh)).std == pytest.approx(3.0)
    covariance = field.at(POINTS).cov
    assert_close(np.cov(field.sample(2000, seed=0).at(POINTS).T), covariance, 0.1)
    data = sf.Observations(POINTS, np.arange(6.0), 10.0)
    evidence = dense_posterior(np.zeros(6), covariance, np.eye(6), np.arange(6.0), 100 * np.eye(6))[
        2
    ]
    assert sf.condition(field, data, method=method).log_evidence == pytest.approx(evidence)


def test_spaces_that_are_not_nested_and_other_bad_input_are_refused(case):
    crossed = square(4, diagonal=mesh.DiagonalType.left)
    half = mesh.create_rectangle(COMM, [[0, 0], [0.5, 1]], [2, 4])
    for V in (
        lagrange(square(5)),
        lagrange(crossed),
        lagrange(half),
        lagrange(square(4), 2),
        lagrange(square(32)),
    ):
        with pytest.raises(sf.InputError, match="not nested"):
            sf.discretisation_error(case.a, case.L, V, bcs=case.bcs)
    for message, call in {
        "shape": lambda: sf.discretisation_error(case.a, case.L, lagrange(crossed, shape=(2,))),
        "every coarse unknown": lambda: sf.discretisation_error(
            case.a, case.L, lagrange(square(1)), bcs=case.bcs
        ),
        "in the operator": lambda: case.error(uncertain={case.k: sf.Normal(0.1)}),
        "need a variance": lambda: case.error(weak=[case.f]),
        "alpha is zero": lambda: case.error(uncertain={case.f: sf.WhiteNoise(0.0)}),
        "alpha must be positive": lambda: case.error(alpha=-1.0),
        "not Free": lambda: case.error(load=sf.Matern(1.0, sf.Free())),
        "very coarse_space": lambda: case.error().added_to(
            sf.random_field(case.V, sf.WhiteNoise(1.0))
        ),
    }.items():
        with pytest.raises(sf.InputError, match=message):
            call()


def test_estimating_alpha_factorises_the_coarse_mass_matrix_once(monkeypatch):
    p, set_up, sizes = poisson(lagrange(square(4), 2)), Solver.set_up, []
    monkeypatch.setattr(
        Solver, "set_up", lambda s, x, y: sizes.append(x.rows.size) or set_up(s, x, y)
    )
    posterior = sf.discretisation_error(p.a, p.L, lagrange(p.V.mesh), bcs=p.bcs)
    assert sizes.count(9) == 1
    again = sf.condition(posterior.prior, posterior.observations)
    assert_close(everywhere(again.solution.mean)[0], everywhere(posterior.solution.mean)[0])
