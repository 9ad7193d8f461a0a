from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

from support import COMM, Grid, assert_close, everywhere, lagrange, poisson, square

POINTS = np.random.default_rng(0).random((6, 3))


def assert_samples_follow(field, points, count=4000):
    prediction = field.at(points)
    samples = field.sample(count, seed=0).at(points).reshape(count, -1)
    white = np.linalg.solve(
        np.linalg.cholesky(prediction.cov), (samples - prediction.mean.ravel()).T
    )
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 5.5 / np.sqrt(count)


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0, 1.5, 2.1, 2.5, 3.2, 3.5])
def test_samples_have_the_covariance_for_every_kind_of_order(nu):
    V = lagrange(mesh.create_unit_interval(COMM, 12))
    assert_samples_follow(sf.random_field(V, sf.Matern(2.0, 0.3, nu), 1.0), [0, 1 / 12, 0.5, 0.7])


@pytest.mark.long
@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
@pytest.mark.parametrize("boundary", ["robin", "dirichlet"])
def test_samples_have_the_covariance_at_degree_2(cell, boundary):
    V = lagrange(square(5, cell_type=cell), 2)
    covariance = sf.Matern(1.0, 0.5, 2.0, boundary=boundary, anisotropy=[[2, 0.5], [0.5, 1]])
    assert_samples_follow(sf.random_field(V, covariance), POINTS[:, :2])


@pytest.mark.parametrize("method", ["sensor", "sparse"])
@pytest.mark.parametrize("varies", [False, True])
def test_posterior_samples_have_the_posterior_covariance(method, varies):
    p, rng = poisson(lagrange(square(5))), np.random.default_rng(1)
    prior = sf.pde_prior(
        p.a, p.L, bcs=p.bcs, uncertain={p.f: sf.Matern(1, 0.5), p.k: sf.Normal(0.3)}
    )
    values = rng.normal(0, 0.05, (3, 6))
    values[0, 0] = np.nan
    posterior = sf.condition(
        prior, sf.Observations(POINTS[:, :2], values, 0.02, repeated=True), trend="constant",
        discrepancy=sf.Matern(0.02, 0.5), discrepancy_varies=varies, method=method, rho=0.8,
    )  # fmt: skip
    for field in (posterior.response, posterior.solution, posterior.input(p.f)):
        assert_samples_follow(field, POINTS[:3, :2], count=2000)


def domains(comm):
    yield mesh.create_unit_cube(comm, 3, 3, 3), 2
    yield square(5, comm, cell_type=mesh.CellType.quadrilateral), 2
    coarse = mesh.create_unit_interval(comm, 6)
    yield mesh.refine(coarse)[0], 1


@pytest.mark.long
@pytest.mark.parametrize("method", ["sensor", "sparse"])
def test_a_seed_gives_the_same_sample_on_any_number_of_ranks(method):
    def samples(domain, degree):
        points, p = POINTS[:, : domain.geometry.dim], poisson(lagrange(domain, degree))
        uncertain = {p.f: sf.Matern(1.0, 0.6, 1.3, degree=2), p.k: sf.Normal(0.1)}
        prior = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain=uncertain)
        data = sf.Observations(points[:3], [0.1, 0.0, 0.05], 0.01)
        posterior = sf.condition(
            prior, data, discrepancy=sf.Matern(0.1, 0.7, 0.5, degree=1), method=method
        )
        return [field.sample(2, seed=5).at(points) for field in (prior, posterior.response)]

    for shared, alone in zip(domains(COMM), domains(MPI.COMM_SELF), strict=True):
        assert_close(samples(*shared), samples(*alone), 1e-10)


def test_samples_are_a_sequence_of_functions_that_depends_on_the_seed_alone():
    field = sf.random_field(lagrange(square(4)), sf.Matern(1.0, 0.5))
    many, few = field.sample(1500, seed=2), field.sample(3, seed=2)
    assert [type(x) for x in many[1:4]] == [fem.Function] * 3 and len(many) == 1500
    assert_close(everywhere(many[2])[0], everywhere(few[-1])[0], 1e-13)
    values, points = everywhere(few[0])
    assert_close(few.at(points)[0], values)
    assert (field.sample(seed=3).at(points) != few.at(points)[:1]).all()
    assert (field.sample().at(points) != field.sample().at(points)).all()


def test_one_seed_gives_joint_samples_of_input_and_solution():
    grid, p = Grid(6), poisson(lagrange(square(6)))
    prior = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.f: sf.Matern(1.0, 0.5)})
    posterior = sf.condition(prior, sf.Observations([[0.4, 0.5]], [0.1], 0.01))
    f, u = (x.sample(2, seed=1).at(grid.points) for x in (posterior.input(p.f), posterior.solution))
    assert_close(u.T, grid.inverse(grid.stiffness) @ grid.mass @ f.T)


def test_a_derived_gradient_is_the_difference_quotient_within_a_cell():
    field = sf.random_field(lagrange(square(8)), sf.Matern(1, 0.4, 2), lambda x: x[0] ** 2 + x[1])
    corners = field.at([[0.5, 0.25], [0.625, 0.25], [0.625, 0.375]])
    D = 8 * np.array([[-1, 1, 0], [0, -1, 1]])
    gradient = field.derive(ufl.grad)
    inside = gradient.at([[0.6, 0.27]])
    assert_close(inside.mean[0], D @ corners.mean)
    assert_close(inside.cov, D @ corners.cov @ D.T)
    cellwise = field.derive(ufl.grad, fem.functionspace(field.function_space.mesh, ("DG", 0, (2,))))
    std, centres = everywhere(cellwise.std())
    assert_close(std[np.argmin(np.linalg.norm(centres - [0.58, 0.29, 0], axis=1))], inside.std[0])


def test_covariance_with_a_point_is_a_column_of_the_covariance():
    grid = Grid(6)
    field = sf.random_field(
        lagrange(square(6), 1, (2,)), sf.Matern([1, 2], 0.4, boundary="neumann")
    )
    values, points = everywhere(field.covariance_with([0.3, 0.45], component=1))
    column = (
        grid.evaluation(points[:, :2]) @ grid.matern(2, 0.4, 1) @ grid.evaluation([[0.3, 0.45]])[0]
    )
    assert_close(values, np.c_[0 * column, column])
