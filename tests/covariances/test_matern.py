import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import eval_legendre

import statfem_dolfinx as sf

import meshes
from support import COMM, Grid, assert_close, everywhere, lagrange, matern, square

Cell = mesh.CellType


def slow(*cases):
    return [
        pytest.param(*x if isinstance(x, tuple) else (x,), marks=pytest.mark.long) for x in cases
    ]


def line(cells, degree=1):
    return lagrange(mesh.create_unit_interval(COMM, cells), degree)


def ray(distances, gdim, direction=(1, 0, 0)):
    return 0.5 + np.outer(distances, direction[:gdim])


@pytest.mark.parametrize("nu", [0.5, 2.0, *slow(0.3, 0.8, 1.0, 1.5, 2.5, 3.5, 3.95)])
def test_closed_form_in_1d(nu):
    r = np.array([0, 0.02, 0.05, 0.1, 0.2])
    found = sf.random_field(line(4000), sf.Matern(3.0, 0.08, nu)).at(ray(r, 1)).cov[0]
    resolution = (
        np.sqrt(2 * nu) / 0.08 / 4000
    )  # errors go as (κh)^2ν up to (κh)², where a log joins
    assert_close(found, 9 * matern(r, 0.08, nu), resolution ** min(2 * nu, 2))


@pytest.mark.parametrize(
    ("cell", "degree", "nu", "tolerance"),
    [
        (Cell.triangle, 1, 1.0, 0.02),
        (Cell.triangle, 2, 2.0, 1e-3),
        *slow(
            (Cell.triangle, 1, 0.5, 0.05),
            (Cell.quadrilateral, 1, 1.6, 0.025),
            (Cell.quadrilateral, 2, 2.4, 1e-3),
            (Cell.triangle, 2, 3.0, 1e-3),
        ),
    ],
)
def test_closed_form_in_2d(cell, degree, nu, tolerance):
    r = np.array([0, 0.05, 0.1, 0.2])
    V = lagrange(square(80 // degree, cell_type=cell), degree)
    found = sf.random_field(V, sf.Matern(3.0, 0.15, nu)).at(ray(r, 2)).cov[0]
    assert_close(found, 9 * matern(r, 0.15, nu), tolerance)


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell", "degree", "nu", "tolerance"),
    [
        (Cell.tetrahedron, 1, 1.5, 0.07),
        (Cell.hexahedron, 2, 2.5, 0.02),
        (Cell.tetrahedron, 2, 2.0, 0.03),
    ],
)
def test_closed_form_in_3d(cell, degree, nu, tolerance):
    r = np.array([0, 0.1, 0.2, 0.3])
    V = lagrange(mesh.create_unit_cube(COMM, *[20 // degree] * 3, cell), degree)
    found = sf.random_field(V, sf.Matern(3.0, 0.25, nu)).at(ray(r, 3)).cov[0]
    assert_close(found, 9 * matern(r, 0.25, nu), tolerance)


@pytest.mark.parametrize("nu", [1.0, 1.3, 2.0, *slow(0.2, 2.7, 3.0, 4.1)])
def test_exact_discrete_power_within_the_reported_error(nu):
    grid, whole = Grid(15), nu == round(nu)
    covariance = sf.Matern(2.0, 0.3, nu, boundary="neumann", tolerance=1e-7)
    field = sf.random_field(lagrange(square(15)), covariance)
    assert (field.covariance_error == 0) if whole else (0 < field.covariance_error <= 1e-7)
    exact, tolerance = grid.matern(2.0, 0.3, nu), max(3 * field.covariance_error, 1e-11)
    assert_close(field.at(grid.points[::7]).cov, exact[::7, ::7], tolerance)
    std, points = everywhere(field.std())
    assert_close(std**2, grid.evaluation(points[:, :2]) @ exact.diagonal(), tolerance)


def test_a_given_degree_overrides_the_tolerance():
    errors = [
        sf.random_field(line(200), sf.Matern(1, 0.2, 1.0, degree=d)).covariance_error
        for d in (1, 3, 6)
    ]
    assert errors[0] > 1e-2 > errors[1] > 1e-4 > errors[2] > 0


@pytest.mark.parametrize("nu", [1.0, *slow(1.5)])
def test_legendre_series_on_a_sphere(nu):
    V = lagrange(meshes.distributed(COMM, lambda: meshes.sphere(5), 3))
    points, kappa, n = meshes.sphere(2)[0][:24], np.sqrt(2 * nu) / 0.8, np.arange(2000)[:, None]
    spectrum = nu * kappa ** (2 * nu) * (2 * n + 1) / (kappa**2 + n * (n + 1)) ** (nu + 1)
    exact = (spectrum * eval_legendre(n, points @ points[0])).sum(axis=0)
    assert_close(sf.random_field(V, sf.Matern(1.0, 0.8, nu)).at(points).cov[0], exact, 0.01)


def test_a_helix_is_a_line_measured_by_arc_length():
    t = np.linspace(0, 12, 1201)
    points, own = np.c_[np.cos(t), np.sin(t), t], slice(None if COMM.rank == 0 else 0)
    cells = np.c_[np.arange(1200), np.arange(1, 1201)]
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(3,))
    V = lagrange(mesh.create_mesh(COMM, cells[own], element, points[own]))
    found = sf.random_field(V, sf.Matern(1.0, 1.0, 1.2)).at(points[600:900:50]).cov[0]
    assert_close(found, matern(np.sqrt(2) * (t[600:900:50] - 6), 1.0, 1.2), 2e-4)


def test_a_field_on_a_boundary_submesh_has_the_submeshs_dimension():
    domain = square(100)
    edge = mesh.create_submesh(
        domain, 1, mesh.locate_entities_boundary(domain, 1, lambda x: x[1] < 1e-9)
    )[0]
    r = np.array([0, 0.1, 0.2])
    field = sf.random_field(lagrange(edge), sf.Matern(1.0, 0.15, 1.5))
    assert_close(field.at(np.c_[0.5 + r, 0 * r]).cov[0], matern(r, 0.15, 1.5), 3e-3)


@pytest.mark.parametrize("nu", [1.0, 2.0])
def test_boundary_conditions(nu):
    V, points = lagrange(square(60)), np.c_[np.linspace(0, 0.5, 31), np.full(31, 0.5)]
    std = {
        boundary: sf.random_field(V, sf.Matern(1.0, 0.2, nu, boundary=boundary)).at(points).std
        for boundary in ("robin", "neumann", "dirichlet")
    }
    assert np.abs(std["robin"] - 1).max() < 0.07
    mirror = matern(2 * points[:, 0], 0.2, nu)
    assert_close(std["neumann"], np.sqrt(1 + mirror), 0.015)
    assert_close(std["dirichlet"] ** 2, 1 - mirror, 0.025)
    assert std["dirichlet"][0] == 0


@pytest.mark.parametrize("nu", [1.0, pytest.param(1.4, marks=pytest.mark.parallel)])
def test_normalised_variance_is_exact(nu):
    V = lagrange(square(16))
    sigma = 1 + ufl.SpatialCoordinate(V.mesh)[0]
    field = sf.random_field(V, sf.Matern(sigma, 0.3, nu, boundary="neumann", normalise=True))
    std, points = everywhere(field.std())
    assert_close(std, 1 + points[:, 0], 1e-10)
    assert_close(field.at([[0, 0], [1, 0.5]]).std, [1, 2], 1e-10)


def test_anisotropy_stretches_the_length_and_keeps_the_variance():
    R = np.array([[0.8, -0.6], [0.6, 0.8]])
    H = R @ np.diag([2.25, 0.36]) @ R.T
    field = sf.random_field(lagrange(square(40), 2), sf.Matern(2.0, 0.12, 1.5, anisotropy=H))
    r = np.array([0, 0.05, 0.1, 0.2])
    for axis, stretch in zip(R.T, (1.5, 0.6), strict=True):
        assert_close(field.at(ray(r, 2, axis)).cov[0], 4 * matern(r, 0.12 * stretch, 1.5), 3e-3)


def test_only_the_tangential_anisotropy_counts_on_a_surface():
    flat, standing = square(12), square(12, gdim=3)
    standing.geometry.x[:] = standing.geometry.x[:, [0, 2, 1]]
    points = np.random.default_rng(0).random((5, 2))
    expected = sf.random_field(lagrange(flat), sf.Matern(1, 0.4, anisotropy=np.diag([4.0, 1.0])))
    found = sf.random_field(
        lagrange(standing), sf.Matern(1, 0.4, anisotropy=np.diag([4.0, 9.0, 1.0]))
    )
    assert_close(found.at(np.insert(points, 1, 0, axis=1)).cov, expected.at(points).cov)


@pytest.mark.long
@pytest.mark.parametrize("through", ["length", "Function", "anisotropy"])
def test_a_varying_length_is_a_warp_of_the_line(through):
    V, x = line(2000), np.array([0.4, 0.42, 0.5, 0.6])
    length = 0.02 + 0.08 * ufl.SpatialCoordinate(V.mesh)[0]
    if through == "Function":
        length = fem.Function(V)
        length.interpolate(lambda x: 0.02 + 0.08 * x[0])
    options = (
        {"length": 1.0, "anisotropy": [[length**2]]}
        if through == "anisotropy"
        else {"length": length}
    )
    field = sf.random_field(V, sf.Matern(1.0, nu=1.2, **options))
    if through == "Function":
        length.x.array[:] = -1.0  # the field keeps the values that it was made with
        assert np.isfinite(field.sample(1, seed=0).at(x)).all()
    warped = np.log(0.02 + 0.08 * x) / 0.08
    assert_close(field.at(x).cov, matern(warped - warped[:, None], 1.0, 1.2), 1e-4)


@pytest.mark.parametrize("degree", [1, 2])
def test_components_are_independent_with_their_own_parameters(degree):
    domain, points = square(12), np.random.default_rng(0).random((4, 2))
    parameters = [(1.0, 0.3, 1.0), (5.0, 0.6, 1.5)]
    vector = sf.random_field(
        lagrange(domain, degree, (2,)), sf.Matern(*zip(*parameters, strict=True)), (3, 4)
    )
    expected = sum(
        np.kron(
            sf.random_field(lagrange(domain, degree), sf.Matern(*own)).at(points).cov, np.diag(unit)
        )
        for own, unit in zip(parameters, np.eye(2), strict=True)
    )
    assert_close(vector.at(points).cov, expected)
    assert_close(vector.at(points).mean, np.tile([3, 4], (4, 1)))


def test_a_coarse_mesh_is_warned_of():
    with pytest.warns(sf.AccuracyWarning, match="too coarse for prior's length") as caught:
        sf.random_field(lagrange(square(8)), sf.Matern(1.0, 0.1))
    assert caught[0].filename == __file__
