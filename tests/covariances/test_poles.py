"""Poles that share one solver, and products that are remembered, against dense powers."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st

import statfem_dolfinx as sf
from statfem_dolfinx.covariances.spde import poles
from statfem_dolfinx.covariances.spde.order import robin_coefficient
from statfem_dolfinx.linalg.known_products import KnownProducts
from statfem_dolfinx.linalg.layout import Layout

from support import COMM, Grid, assert_close, dense_posterior, lagrange, square


@pytest.fixture
def passes(monkeypatch):
    """Every pass over the poles, which are all taken for large."""
    found, original = [], poles.Poles.summed
    monkeypatch.setattr(poles, "_SMALL_BYTES", 0)
    monkeypatch.setattr(poles.Poles, "summed", lambda *x: found.append(x[0]) or original(*x))
    return found


@pytest.mark.parallel
@pytest.mark.parametrize("nu", [0.5, 1.3])
def test_a_vector_posterior_takes_one_pass_and_later_work_keeps_the_factors(nu, passes):
    grid, rng = Grid(15), np.random.default_rng(0)
    points, values = rng.uniform(size=(5, 2)), rng.normal(size=(5, 2))
    covariance = sf.Matern(1.0, 0.4, nu, boundary="neumann", tolerance=1e-9)
    prior = sf.random_field(lagrange(square(15), shape=(2,)), covariance)
    post = sf.condition(prior, sf.Observations(points, values, 0.1), method="sensor")
    _ = post.response.mean, post.response.std()
    assert len(passes) == 1 and "kept" not in vars(passes[0])

    C, H = grid.matern(1.0, 0.4, nu), grid.evaluation(points)
    mean, spread, _ = dense_posterior(np.zeros(256), C, H, values[:, 1], 0.01 * np.eye(5))
    for node in (3, 50, 111, 200):
        there = post.response.at(grid.points[[node]])
        assert_close(
            [there.mean[0, 1], there.std[0, 1]], [mean[node], spread[node, node] ** 0.5], 1e-6
        )
    assert "kept" in vars(passes[0])


@given(st.integers(0, 99), st.integers(-12, 12), st.sampled_from([0.0, 1e-9, 1e-4, 1.0]))
def test_remembered_products_are_right_however_close_the_columns_are(seed, decades, gap):
    rng, rows, calls = np.random.default_rng(seed), Layout.even(COMM, 12), []
    matrix, first = rng.normal(size=(12, 12)), rng.normal(size=(12, 4)) * 10.0**decades
    first[:, 1] = first[:, 0] + gap * first[:, 1]

    def product(block):
        calls.append(block)
        return matrix[rows.mine] @ rows.gather(block)

    known, inside = KnownProducts(COMM), first @ rng.normal(size=(4, 2))
    outside = inside + 1e-9 * np.abs(inside).max() * rng.normal(size=(12, 2))
    for block in (first, inside, outside):
        assert_close(rows.gather(known.times(block[rows.mine], product)), matrix @ block, 1e-11)
    assert len(calls) == 2 or gap == 1e-9


@pytest.mark.long
def test_a_length_beyond_a_solids_thickness_takes_only_the_shifts_that_it_needs(passes):
    V = lagrange(mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [10, 1, 1]], [10, 2, 2]))
    u, v, reach = ufl.TrialFunction(V), ufl.TestFunction(V), 30.0 / 2
    forms = ufl.inner(u, v) * ufl.dx, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    M, K, B = (
        fem.assemble_matrix(fem.form(x)).to_dense().real for x in (*forms, ufl.inner(u, v) * ufl.ds)
    )
    M = np.diag(M.sum(axis=1))
    values, modes = scipy.linalg.eigh(M + reach**2 * K + robin_coefficient(2.0) * reach * B, M)
    scale = scipy.special.gamma(3.5) * (4 * np.pi) ** 1.5 * reach**3
    field = sf.random_field(V, sf.Matern(1.0, 30.0, 2.0))
    found = field.at(V.tabulate_dof_coordinates()).cov
    # Every mode has its variance, down to the roughest.
    np.testing.assert_allclose(np.diag(modes.T @ M @ found @ M @ modes), scale * values**-3.5, 1e-3)
    assert_close(found, scale * modes * values**-3.5 @ modes.T, 2 * field.covariance_error)
    assert field.covariance_error < 1e-4
    assert values[0] > 16 and passes[0].kept[0].shift > 1
