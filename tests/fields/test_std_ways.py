"""The ways to a standard deviation: pole by pole, and low rank plus a sampled remainder."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf
from statfem_dolfinx.fields import estimate, spread
from statfem_dolfinx.linalg.factors.cost import Cost
from statfem_dolfinx.random import markov, nearby
from statfem_dolfinx.runtime import progress

from support import (
    COMM,
    Grid,
    assert_close,
    clamped,
    everywhere,
    lagrange,
    poisson_prior,
    square,
)


@pytest.fixture
def inversions(monkeypatch):
    """Treat small models as large ones, forbid the block system, and list the inversions."""
    calls, original = [], nearby.selected_entries
    monkeypatch.setattr(nearby, "_QUICK_SECONDS", 0.0)
    monkeypatch.setattr(nearby, "selected_entries", lambda *x: calls.append(1) or original(*x))
    monkeypatch.delattr(markov.MarkovSystem, "variance")
    return calls


@pytest.fixture
def slow_blocks(monkeypatch):
    monkeypatch.setattr(Cost, "inversion_seconds", 1e6)


def on_grid(function, grid):
    values, points = everywhere(function)
    return values[np.lexsort(np.round(points[:, 1::-1], 9).T)].reshape(len(grid.points), -1)


def dense_std(field):
    """The root of the diagonal of the whole covariance, which takes only solves."""
    discrete = field.discrete
    output = discrete.value.map
    return np.sqrt(discrete.law.covariance_matrix(output).diagonal())


def rows_of(function, field):
    layout = field.discrete.space.layout
    return layout.gather(function.x.array[: layout.owned].real)


@pytest.mark.parametrize("nu", [0.4, 1.0, 1.5, 2.0, 2.7])
def test_poles_add_up_to_the_dense_power(nu, inversions):
    grid, points = Grid(15), np.random.default_rng(1).random((150, 2))
    covariance = sf.Matern([2.0, 0.5], 0.4, nu, boundary="neumann", tolerance=1e-8)
    field = sf.random_field(lagrange(square(15), 1, (2,)), covariance)
    C, H = grid.matern(1.0, 0.4, nu), grid.evaluation(points)
    assert_close(on_grid(field.std(), grid), np.sqrt(C.diagonal())[:, None] * [2, 0.5], 1e-6)
    assert_close(field.at(points).std, np.sqrt(np.diag(H @ C @ H.T))[:, None] * [2, 0.5], 1e-6)
    D = (grid.evaluation(points + np.array([1e-7, 0])) - H) / 1e-7
    gradients = field.derive(lambda u: u.dx(0)).at(points).std
    assert_close(gradients, np.sqrt(np.diag(D @ C @ D.T))[:, None] * [2, 0.5], 1e-5)
    assert len(inversions) == 1


@pytest.mark.parametrize(
    ("dimension", "degree", "nu", "boundary", "varies"),
    [
        (1, 1, 0.3, "robin", False),
        (1, 2, 1.0, "dirichlet", True),
        (2, 2, 1.5, "robin", True),
        (2, 1, 1.0, "dirichlet", False),
        pytest.param(3, 1, 1.5, "neumann", True, marks=pytest.mark.long),
        pytest.param(3, 2, 2.0, "robin", False, marks=pytest.mark.long),
    ],
)
def test_poles_match_solves_for_any_mesh_and_boundary(
    dimension, degree, nu, boundary, varies, inversions
):
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)
    domain = create[dimension - 1](COMM, *[(220, 16, 6)[dimension - 1] // degree] * dimension)
    factor = 1 + ufl.SpatialCoordinate(domain)[0] / 2 if varies else 1.0
    length = (0.05 if dimension == 1 else 0.5) * factor
    V = lagrange(domain, degree)
    field = sf.random_field(V, sf.Matern(3 * factor, length, nu, boundary=boundary))
    for x in (field, field.derive(lambda u: u.dx(0))):
        assert_close(rows_of(x.std(), x), dense_std(x), 1e-7)
    assert len(inversions) == 1
    # The cells around a node are averaged, so these rows need entries between cells.
    averaged = field.derive(lambda u: u.dx(0), V)
    assert_close(rows_of(averaged.std(), averaged), dense_std(averaged), 1e-7)
    assert len(inversions) == 2


def test_a_normalised_field_shares_the_inversion_that_scaled_it(inversions):
    field = sf.random_field(lagrange(square(15)), sf.Matern(2.0, 0.4, 1.5, normalise=True))
    assert_close(dense_std(field), np.full(256, 2.0))
    gradient = field.derive(lambda u: u.dx(1))
    assert_close(rows_of(gradient.std(), gradient), dense_std(gradient), 1e-8)
    assert len(inversions) == 1


def test_poles_that_would_cancel_give_way_to_the_block_system(monkeypatch):
    monkeypatch.setattr(nearby, "_QUICK_SECONDS", 0.0)
    field = sf.random_field(lagrange(square(15)), sf.Matern(1.0, 10.0, 3.5))
    gradient = field.derive(lambda u: u.dx(0))
    np.testing.assert_allclose(rows_of(gradient.std(), gradient), dense_std(gradient), rtol=1e-7)


@pytest.mark.parallel
def test_the_poles_round_off_does_not_show_beside_precise_sensors(inversions):
    grid, covariance = Grid(15), sf.Matern(1.0, 2.0, 2.5, boundary="neumann")
    data = sf.Observations(grid.points[[17, 100, 200]], np.zeros(3), 1e-5)
    prior = sf.random_field(lagrange(square(15)), covariance)
    std = on_grid(sf.condition(prior, data, method="sensor").response.std(), grid)
    np.testing.assert_allclose(std[[17, 100, 200]], 1e-5, rtol=1e-3)


def poisson_posterior(comm=COMM, noise=1e-3, batches=1):
    """A posterior with a rough load, a discrepancy and sensors on nodes, and its dense std."""
    grid = Grid(16)
    sensors = np.flatnonzero(grid.free)[3::19]
    load, discrepancy = (sf.Matern(s, 0.2, 1.0, boundary="neumann") for s in (1.0, 1e-3))
    field = poisson_prior(lagrange(square(16, comm)), load)
    for number, some in enumerate(np.array_split(sensors, batches), start=1):
        data = sf.Observations(grid.points[some], np.full(len(some), 0.04), noise)
        own = discrepancy if number == batches else None
        field = sf.condition(field, data, discrepancy=own, method="sensor").response
    A = grid.inverse(grid.stiffness) @ grid.mass
    C = A @ grid.matern(1.0, 0.2, 1.0) @ A.T + grid.matern(1e-3, 0.2, 1.0)
    G, errors = np.eye(len(C))[sensors], noise**2 * np.eye(len(sensors))
    gain = np.linalg.solve(G @ C @ G.T + errors, G @ C).T
    # Joseph's form: at a precise sensor, C − gain G C would keep only three digits.
    rest = np.eye(len(C)) - gain @ G
    covariance = rest @ C @ rest.T + gain @ errors @ gain.T
    return field, grid, np.sqrt(covariance.diagonal())[:, None]


quiet = pytest.mark.filterwarnings("ignore::statfem_dolfinx.ConflictWarning")


@quiet
@pytest.mark.parametrize("noise", [1e-3, 1e-7])
@pytest.mark.parametrize("tolerance", [None, 0.05, 5e-4])
def test_the_worst_node_is_within_the_tolerance(noise, tolerance, slow_blocks):
    field, grid, truth = poisson_posterior(noise=noise)
    std = field.std(tolerance=tolerance)
    worst = np.abs(on_grid(std, grid) / truth - 1).max()
    assert worst < (tolerance or 0.005)
    assert 0.5 < worst / std.relative_standard_error < 5
    exact = field.std(tolerance=0)
    assert exact.relative_standard_error == 0
    assert_close(on_grid(exact, grid) ** 2, truth**2, 1e-10)


@quiet
def test_the_estimate_is_that_of_one_rank_and_serves_many_points(slow_blocks):
    shared, alone = (poisson_posterior(comm, batches=2)[0] for comm in (COMM, MPI.COMM_SELF))
    points = np.random.default_rng(2).random((250, 2))
    found, expected = shared.at(points), alone.at(points)
    assert 0 < found.relative_standard_error == pytest.approx(expected.relative_standard_error)
    assert_close(found.std, expected.std, 1e-8)
    np.testing.assert_allclose(found.std, np.sqrt(found.cov.diagonal()), rtol=0.005)


@quiet
def test_a_posterior_is_split_as_a_whole_if_its_readings_do_not_fit(slow_blocks, monkeypatch):
    field, grid, truth = poisson_posterior()
    monkeypatch.setattr(estimate, "memory_per_rank", lambda comm: 1e3)
    std = field.std(tolerance=0.1)
    assert 0.02 < std.relative_standard_error < 0.1 / 3
    np.testing.assert_allclose(on_grid(std, grid), truth, rtol=0.1)


@quiet
@pytest.mark.parametrize("fits", [pytest.param(True, marks=pytest.mark.parallel), False])
def test_a_remainder_that_stays_large_gives_way_to_an_exact_way_that_fits(fits, monkeypatch):
    field, grid, truth = poisson_posterior()
    # The exact way counts as 100 solves, which is too many to be the first choice.
    monkeypatch.setattr(Cost, "inversion_seconds", 100.0)
    monkeypatch.setattr(estimate, "column_seconds", lambda law, output: 1.0)
    if not fits:
        monkeypatch.setattr(
            "statfem_dolfinx.linalg.selected.inverse.memory_per_rank", lambda c: 1e3
        )
    tried, original = [], spread.estimated_variance
    monkeypatch.setattr(spread, "estimated_variance", lambda *x: tried.append(1) or original(*x))
    monkeypatch.setattr(estimate, "_MOST_SECONDS", 1e5)
    std = field.std()
    assert tried
    assert (std.relative_standard_error == 0) == fits
    np.testing.assert_allclose(on_grid(std, grid), truth, rtol=1e-8 if fits else 0.005)


@quiet
def test_a_tolerance_out_of_reach_is_reported_with_the_error(slow_blocks, monkeypatch):
    field, grid, truth = poisson_posterior()
    monkeypatch.setattr(estimate, "_MOST_COLUMNS", 256)
    with pytest.warns(sf.AccuracyWarning, match="tolerance of 0.0001.*error is up to 0.0"):
        std = field.std(tolerance=1e-4)
    np.testing.assert_allclose(on_grid(std, grid), truth, rtol=4 * std.relative_standard_error)


@quiet
@pytest.mark.long
def test_a_stress_under_a_random_modulus_is_within_the_tolerance(slow_blocks):
    domain = mesh.create_unit_cube(COMM, 6, 6, 6)
    V, kappa = lagrange(domain, 1, (3,)), fem.Function(lagrange(domain))

    def stress(u):
        return ufl.exp(kappa) * (ufl.sym(ufl.grad(u)) + ufl.div(u) * ufl.Identity(3))

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, ufl.inner(1.0, v[2]) * ufl.dx
    prior = sf.pde_prior(a, L, bcs=clamped(V), uncertain={kappa: sf.Matern(0.1, 0.6, 1.5)})
    points = np.random.default_rng(3).uniform(0.2, 0.8, (5, 3))
    data = sf.Observations(points, prior.at(points).mean, 1e-6)
    field = sf.condition(prior, data, trend="rigid", method="sensor").response.derive(stress)
    found, exact = field.std(), field.std(tolerance=0)
    assert found.relative_standard_error > 0
    assert_close(rows_of(found, field), rows_of(exact, field), 0.005)
    used = rows_of(exact, field) > 1e-9 * rows_of(exact, field).max()
    np.testing.assert_allclose(rows_of(found, field)[used], rows_of(exact, field)[used], rtol=0.005)


@quiet
@pytest.mark.serial
def test_slow_steps_show_a_bar(slow_blocks, monkeypatch, capsys):
    field = poisson_posterior()[0]
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    field.std(samples=10)
    assert capsys.readouterr().err == ""
    for module in ("fields.estimate", "linalg.selected.sweep"):
        monkeypatch.setattr(f"statfem_dolfinx.{module}.SLOW_SECONDS", 0.0)
    field.std()
    shown = capsys.readouterr().err
    assert all(f"std: {x}" in shown for x in ("inversion", "readings", "low rank", "samples"))


@pytest.mark.parametrize(
    "arguments",
    [{"tolerance": x} for x in (-0.1, 1, np.nan, "0.1")] + [{"tolerance": 0.1, "samples": 9}],
)
def test_a_bad_tolerance_is_refused(arguments):
    field = sf.random_field(lagrange(square(4)), sf.Matern(1.0, 0.5))
    with pytest.raises(sf.InputError, match="tolerance"):
        field.std(**arguments)
