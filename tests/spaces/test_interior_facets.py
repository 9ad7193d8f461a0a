import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf

from support import COMM, Grid, assert_close, dense_posterior, lagrange, square

GRID = Grid(4)
COVARIANCE = GRID.matern(0.3, 0.8, 1)
ALONG_CUT = (GRID.points[:, 0] == 0.5) * np.where(GRID.points[:, 1] % 1 == 0, 1 / 8, 1 / 4)


def kinked(x):
    """Its derivative by x is 1 to the left of the cut and 3 to the right."""
    return x[0] + 2 * np.maximum(x[0] - 0.5, 0) + x[1]


def cut_field(domain):
    """A field, and the measure of the plane x = 0.5, whose facets only their owners tag."""
    dim = domain.topology.dim - 1
    cut = mesh.locate_entities(domain, dim, lambda x: np.isclose(x[0], 0.5))
    tags = mesh.meshtags(domain, dim, cut[cut < domain.topology.index_map(dim).size_local], 7)
    nu = 2 - domain.topology.dim / 2
    field = sf.random_field(lagrange(domain), sf.Matern(0.3, 0.8, nu, boundary="neumann"), kinked)
    return field, ufl.Measure("dS", domain, subdomain_data=tags)(7)


@pytest.mark.parametrize(
    "ghosts",
    [pytest.param(mesh.GhostMode.none, marks=pytest.mark.parallel), mesh.GhostMode.shared_facet],
)
def test_averages_over_a_cut_and_readings_of_them(ghosts):
    field, cut = cut_field(square(4, ghost_mode=ghosts))
    average = field.average(cut)
    assert_close([average.mean, average.std**2], [1.0, ALONG_CUT @ COVARIANCE @ ALONG_CUT])
    assert_close(field.integral(cut, ufl.grad).mean, [2.0, 1.0])
    everything = field.integral(ufl.dS).mean / field.average(ufl.dS).mean
    assert_close(everything, 6 + 4 * np.sqrt(2))
    posterior = sf.condition(field, sf.Observations.averages([cut], [1.2], 0.1))
    prior_mean = kinked(GRID.points.T)
    mean, *_ = dense_posterior(prior_mean, COVARIANCE, ALONG_CUT[None], [1.2], [[0.01]])
    assert_close(posterior.solution.at(GRID.points).mean, mean)


@pytest.mark.long
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_plus_side_is_behind_a_normal_that_points_to_larger_x(dim):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    domain = create(COMM, *[4] * dim, ghost_mode=mesh.GhostMode.shared_facet)
    (field, cut), n = cut_field(domain), ufl.FacetNormal(domain)

    def fluxes(u):
        gradient = ufl.grad(u)
        return ufl.as_vector([u.dx(0)("+"), ufl.dot(gradient, n("+")), ufl.jump(gradient, n)])

    assert_close(field.integral(cut, fluxes).mean, [1.0, 2.0, -2.0])
    assert_close(field.average(cut, lambda u: u.dx(0)).mean, 2.0)


def test_each_side_of_an_interface_takes_its_own_branch():
    field, cut = cut_field(square(4))
    k = ufl.conditional(ufl.SpatialCoordinate(field.function_space.mesh)[0] < 0.5, 3.0, 1.0)
    assert_close(field.derive(lambda u: k * u.dx(0)).average(cut).mean, 3.0)


@pytest.mark.long
def test_a_flux_whose_sides_cancel_is_reported_and_a_normal_stress_is_not():
    field, cut = cut_field(square(4))
    n = ufl.FacetNormal(field.function_space.mesh)
    with pytest.warns(sf.AccuracyWarning, match="two sides of an interior facet cancel"):
        assert_close(field.integral(cut, lambda u: ufl.dot(ufl.grad(u), n)).mean, -1.0)
    assert_close(field.integral(cut, lambda u: ufl.dot(ufl.grad(u), n) * n[0]).mean, 2.0)


def test_an_empty_or_foreign_region_is_refused():
    field, cut = cut_field(square(4))
    with pytest.raises(sf.InputError, match="is empty"):
        field.average(cut(8))
    with pytest.raises(sf.InputError, match="another mesh"):
        field.average(ufl.dx(square(2)))


@pytest.mark.parallel
@pytest.mark.skipif(COMM.size == 1, reason="one rank has all cells")
def test_a_jump_without_ghost_cells_names_the_mend():
    V = fem.functionspace(square(4, ghost_mode=mesh.GhostMode.none), ("DG", 0))
    with pytest.raises(sf.InputError, match="shared_facet"):
        sf.random_field(V, sf.SquaredExponential(1.0, 0.5)).integral(ufl.dS, ufl.jump)
