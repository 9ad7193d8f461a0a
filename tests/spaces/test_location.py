from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st

import statfem_dolfinx as sf

import meshes
from support import COMM, assert_close, lagrange, square

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


def known(domain, function, degree=1):
    """A field whose mean is a polynomial of the space."""
    return sf.random_field(lagrange(domain, degree), sf.Matern(1.0, 5.0, 1.5), mean=function)


def plane(x):
    return 1 + 2 * x[0] - 3 * x[1] + 5 * x[2]


def padded(points):
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T


def from_cells(cell, points, cells, degree=1):
    element = basix.ufl.element("Lagrange", cell, degree, shape=(len(points[0]),))
    own = slice(None) if COMM.rank == 0 else slice(0)
    return mesh.create_mesh(COMM, np.array(cells)[own], element, np.array(points, float)[own])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_points_on_vertices_edges_and_borders_count_once_and_keep_their_order(cell, degree):
    kind = getattr(mesh.CellType, cell)
    d = mesh.cell_dim(kind)
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][d - 1]
    domain = create(COMM, *[3] * d, *([kind] if d > 1 else []))
    rng = np.random.default_rng(0)
    points = rng.permutation(
        np.vstack([np.indices([7] * d).reshape(d, -1).T / 6, rng.random((9, d))])
    )

    def function(x):
        return plane(x) ** degree

    assert_close(known(domain, function, degree).at(points).mean, function(padded(points)), 1e-13)


@given(st.integers(-7, 4), st.sampled_from([0.0, 5e6]), st.integers(0, 99))
def test_the_boundary_is_inside_and_3_percent_beyond_is_not_at_any_scale(power, offset, seed):
    width = 10.0**power
    offset *= min(width, 1.0)
    domain = square(
        3, cell_type=mesh.CellType.quadrilateral if seed % 2 else mesh.CellType.triangle
    )
    domain.geometry.x[:, :2] = offset + width * domain.geometry.x[:, :2]
    field = sf.random_field(
        lagrange(domain), sf.Matern(1.0, width), lambda x: (x[1] - offset) / width
    )
    t = np.random.default_rng(seed).random()
    points = offset + width * np.array([[1, t], [t, 1], [1.03, t]])
    assert_close(field.at(points[:2]).mean, [t, 1.0], 1e-7)
    with pytest.raises(sf.InputError, match="outside the mesh: index 2"):
        field.at(points)


@pytest.mark.parallel
def test_a_sensor_in_a_hole_is_refused_dropped_or_snapped():
    domain = meshes.distributed(COMM, lambda: meshes.plate_with_hole(1, 1, 0.5, 16, 3), 2)
    prior = known(domain, plane)
    points = np.array([[0.8, 0.1], [0.45, 0.0], [-0.7, 0.7], [1.2, 1.3]])
    values = np.array([1.0, 2.0, 3.0, 4.0])
    data = sf.Observations(points, values, 0.1)
    with pytest.raises(sf.InputError, match=r"index 1, 3.*outside='drop'"):
        sf.condition(prior, data)

    with pytest.warns(sf.AccuracyWarning, match="Dropped 2 sensor.*1, 3"):
        dropped = sf.condition(prior, data, outside="drop")
    assert list(dropped.dropped) == [1, 3] and "dropped" in str(dropped)
    kept = sf.condition(prior, sf.Observations(points[::2], values[::2], 0.1))
    assert dropped.log_evidence == pytest.approx(kept.log_evidence, rel=1e-12)

    points[1] = 0.45 * np.array([np.cos(np.pi / 16), np.sin(np.pi / 16)])
    moved = np.array([points[0], points[1] / 0.9 * np.cos(np.pi / 16), points[2], [1, 1]])
    with pytest.warns(sf.AccuracyWarning, match="Snapped 2 sensor.*0.361"):
        snapped = sf.condition(prior, sf.Observations(points, values, 0.1), outside="snap")
    assert list(snapped.snapped) == [1, 3]
    expected = sf.condition(prior, sf.Observations(moved, values, 0.1))
    assert snapped.log_evidence == pytest.approx(expected.log_evidence, rel=1e-10)

    with pytest.warns(sf.AccuracyWarning):
        prediction = prior.at(points, outside="drop")
    assert list(np.isnan(prediction.std)) == list(np.isnan(prediction.cov[0])) == [0, 1, 0, 1]


def test_inside_a_tetrahedrons_box_is_not_inside_it():
    field = known(from_cells("tetrahedron", np.vstack([np.zeros(3), np.eye(3)]), [range(4)]), plane)
    assert_close(field.at([[0.2, 0.3, 0.5]]).mean, [3.0])
    with pytest.raises(sf.InputError, match="index 1"):
        field.at([[0.1, 0.1, 0.1], [0.4, 0.4, 0.3]])


def test_curved_cells_hold_their_bulge_and_not_their_hollow():
    points = [[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0.1, 0.5], [0.5, 0]]
    field = known(from_cells("triangle", points, [range(6)], degree=2), plane, degree=2)
    inside = np.array([[0.68, 0.68], [0.7, 0.7], [0.9, 0.35], [0.11, 0.5]])
    assert_close(field.at(inside).mean, plane(padded(inside)), 1e-12)
    for outside in ([0.72, 0.72], [0.05, 0.5]):
        with pytest.raises(sf.InputError, match="outside"):
            field.at([outside])


def test_a_point_off_a_surface_is_refused_or_snapped():
    field = known(meshes.distributed(COMM, lambda: meshes.sphere(0), 3), plane)
    with pytest.raises(sf.InputError, match="outside"):
        field.at([[0.5, 0.5, 0.5]])
    with pytest.warns(sf.AccuracyWarning):
        assert_close(field.at([[0.5] * 3], outside="snap").mean, [plane(np.ones(3) / 3)])


@pytest.mark.parallel
def test_a_point_on_a_facet_takes_the_same_cell_on_any_number_of_ranks():
    points = np.indices((5, 5)).reshape(2, -1).T / 4
    means = [
        sf.random_field(fem.functionspace(square(4, comm), ("DG", 0)), sf.Matern(1, 1), plane)
        .at(points)
        .mean
        for comm in (COMM, MPI.COMM_SELF)
    ]
    assert_close(*means)


def test_wrong_units_are_suggested():
    with pytest.raises(sf.InputError, match=r"mesh spans \(0, 0\) to \(1, 1\).*units"):
        known(square(2), plane).at([[200, 300], [500, 100]])


@pytest.mark.parametrize("outside", ["drop", "snap"])
def test_wrong_units_are_suggested_when_most_points_are_dropped_or_snapped(outside):
    field = sf.random_field(lagrange(square(4)), sf.Matern(1.0, 0.6))
    boxes = r"spans \(0, 0\) to \(1, 1\) and the points span \(0.5, 0.5\) to \(900, 700\).*units"
    with pytest.warns(sf.AccuracyWarning, match=boxes):
        field.at([[0.5, 0.5], [900, 300], [200, 700]], outside=outside)
