"""Quantities of a field are evaluated where they are asked for."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf
from statfem_dolfinx.fields.field import Field

from support import (
    COMM,
    Grid,
    assert_close,
    bar,
    constant,
    dense_posterior,
    everywhere,
    lagrange,
    poisson_prior,
    square,
)

GRID, POINTS = Grid(4), np.random.default_rng(0).random((5, 2))
MEAN, COVARIANCE = 1 + GRID.points @ [1.0, 2.0], GRID.matern(0.3, 0.8, 1)
# These tests pin the expansion itself, with spreads that are too wide for it.
of_first_order = pytest.mark.filterwarnings("ignore:The first-order expansion")


def plane_field(shape=()):
    """The field whose nodal values have the mean MEAN and the covariance COVARIANCE."""
    V = lagrange(square(4), 1, shape)
    covariance = sf.Matern(0.3, 0.8, boundary="neumann")
    return sf.random_field(V, covariance, lambda x: 1 + x[0] + 2 * x[1]), ufl.SpatialCoordinate(
        V.mesh
    )


def wavy(points):
    """The matrix that reads sin(9x) u, which is far from any polynomial within a cell."""
    return np.sin(9 * points[:, :1]) * GRID.evaluation(points)


def assert_reads(prediction, H, mean=MEAN, covariance=COVARIANCE):
    assert_close(prediction.mean.ravel(), H @ mean)
    assert_close(prediction.cov, H @ covariance @ H.T)
    assert_close(prediction.std.ravel() ** 2, (H @ covariance @ H.T).diagonal())


def two_materials():
    """A bar with an interface on a node, whose stress is the pull everywhere."""
    b = bar(8)
    u, v = ufl.TrialFunction(b.V), ufl.TestFunction(b.V)
    E = ufl.conditional(ufl.SpatialCoordinate(b.V.mesh)[0] < 0.5, 210.0, 70.0)
    a = E * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx
    prior = sf.pde_prior(a, b.L, bcs=b.bcs, uncertain={b.force: sf.Normal(0.5)})
    return prior, b.force, lambda u: E * u.dx(0)


@pytest.mark.parallel
def test_each_side_of_an_interface_has_its_own_modulus():
    prior, pull, stress = two_materials()
    field = prior.derive(stress)
    there = field.at([0.46, 0.5, 0.5 - 1e-9, 0.54])
    assert_close([there.mean, there.std], [[1.0] * 4, [0.5] * 4])
    for nodal in (field, prior.derive(stress, prior.function_space)):
        assert_close(everywhere(nodal.mean)[0], np.ones(nodal.discrete.space.layout.size))
        assert_close(np.unique(everywhere(nodal.std())[0].round(10)), [0.5])
    for x in (0.46, 0.5):
        posterior = sf.condition(prior, sf.Observations([x], [1.1], 0.5, quantity=stress))
        assert_close(float(posterior.input(pull).mean), 1.05)


@pytest.mark.parallel
def test_values_samples_and_covariances_are_of_the_quantity_itself():
    field, x = plane_field()
    derived = field.derive(lambda u: ufl.sin(9 * x[0]) * u)
    assert_reads(derived.at(POINTS), wavy(POINTS))
    samples, own = derived.sample(5, seed=1), field.sample(5, seed=1).at(POINTS)
    assert_close(samples.at(POINTS), np.sin(9 * POINTS[:, 0]) * own)
    assert_close(samples[::-2].at(POINTS), np.sin(9 * POINTS[:, 0]) * own[::-2])
    values, nodes = everywhere(derived.covariance_with(POINTS[0]))
    assert_close(values, wavy(nodes[:, :2]) @ COVARIANCE @ wavy(POINTS)[0])


@pytest.mark.parametrize("gdim", [2, 3])
def test_a_gradient_on_a_curved_cell_and_on_a_curved_surface(gdim):
    """The cell is the image of (s, t) under (s, t + s²/4, st/2), where u = s is exact."""
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(gdim,))

    def mapped(s, t):
        return np.c_[s, t + s * s / 4, s * t / 2][:, :gdim].copy()

    own = slice(None) if COMM.rank == 0 else slice(0)
    nodes = mapped(*element.basix_element.points.T)
    domain = mesh.create_mesh(COMM, np.arange(6)[None][own], element, nodes[own])
    field = sf.random_field(lagrange(domain, 2), sf.WhiteNoise(0.1), lambda x: x[0])
    s, t = POINTS.T / 2
    J = np.array([[s**0, s / 2, t / 2], [0 * s, s**0, s / 2]]).T[:, :gdim]
    assert_close(field.derive(ufl.grad).at(mapped(s, t)).mean, np.linalg.pinv(J)[:, 0])


def test_with_a_space_the_field_is_the_interpolant():
    field, x = plane_field()
    derived = field.derive(lambda u: ufl.sin(9 * x[0]) * u, field.function_space)
    assert_reads(derived.at(POINTS), GRID.evaluation(POINTS) @ wavy(GRID.points))


@of_first_order
def test_chains_of_derive_and_sub():
    field, x = plane_field()
    pair = field.derive(lambda u: ufl.as_vector([u, ufl.sin(9 * x[0]) * u]))
    assert_reads(pair.sub(1).at(POINTS), wavy(POINTS))
    assert_close(everywhere(pair.sub(1).mean)[0], everywhere(pair.mean)[0][:, 1])
    step = np.array([1e-3, 0])
    along = (GRID.evaluation(POINTS + step) - GRID.evaluation(POINTS)) / step[0]
    angle = 9 * POINTS[:, :1]
    gradient = 9 * np.cos(angle) * GRID.evaluation(POINTS) + np.sin(angle) * along
    assert_reads(pair.derive(ufl.grad).sub(2).at(POINTS), gradient)

    squared, mean = pair.sub(1).derive(lambda w: w**2).at(POINTS), wavy(POINTS) @ MEAN
    H = 2 * mean[:, None] * wavy(POINTS)
    assert_close(squared.mean, mean**2)
    assert_close(squared.cov, H @ COVARIANCE @ H.T)
    flat = field.derive(ufl.grad).derive(ufl.div).at(POINTS)
    assert not flat.mean.any() and not flat.std.any()


@of_first_order
def test_integrals_are_of_the_quantity_itself():
    field, x = plane_field()
    whole = field.derive(lambda u: x[0] ** 4 * u).integral(ufl.dx)
    assert_close(whole.mean, 2 / 5 + 1 / 6)
    assert_close(whole.std, field.integral(ufl.dx, lambda u: x[0] ** 4 * u).std)
    energy = field.derive(lambda u: ufl.inner(ufl.grad(u), ufl.grad(u))).integral(ufl.dx)
    gradient = 2 * GRID.stiffness @ MEAN
    assert_close([energy.mean, energy.std**2], [5.0, gradient @ COVARIANCE @ gradient])


def test_the_degree_of_a_quadrature_is_bounded_unless_it_is_given():
    line = mesh.create_unit_interval(COMM, 3)
    field = sf.random_field(lagrange(line), sf.WhiteNoise(0.1), 1.0)
    steep = field.derive(lambda u: ufl.SpatialCoordinate(line)[0] ** 600 * u)
    points, weights = np.polynomial.legendre.leggauss(21)  # exact up to degree 41
    assert_close(steep.integral(ufl.dx).mean, weights @ ((5 + points) / 6) ** 600 / 6)
    assert_close(steep.integral(ufl.dx(degree=150)).mean, 1 / 601)


@pytest.mark.parametrize("method", [pytest.param("sensor", marks=pytest.mark.parallel), "sparse"])
@of_first_order
def test_a_derived_field_is_conditioned_at_the_sensors_themselves(method):
    field, x = plane_field()
    derived, y = field.derive(lambda u: ufl.sin(9 * x[0]) * u), np.array([1.0, 2.0, 0.5, -1.0, 3.0])
    data = [
        sf.Observations(POINTS[:3], y[:3], 0.1),
        sf.Observations(POINTS[3:], y[3:], 0.1, quantity=lambda w: ufl.exp(x[1]) * w),
    ]
    H = wavy(POINTS) * np.r_[1, 1, 1, np.exp(POINTS[3:, 1])][:, None]
    mean, covariance, evidence = dense_posterior(MEAN, COVARIANCE, H, y, 0.01 * np.eye(5))
    posterior = sf.condition(derived, data, method=method)
    assert posterior.log_evidence == pytest.approx(evidence, rel=1e-9)
    targets = POINTS[:, ::-1]
    assert_reads(posterior.solution.at(targets), wavy(targets), mean, covariance)
    squared = posterior.solution.derive(lambda w: w**2).at(targets)
    assert_close(squared.mean, (wavy(targets) @ mean) ** 2)


def test_the_response_of_a_derived_field_and_where_to_read_it():
    field, x = plane_field()
    derived, y = field.derive(lambda u: ufl.sin(9 * x[0]) * u), np.array([1.0, 2.0, 0.5, -1.0, 3.0])
    posterior = sf.condition(derived, sf.Observations(POINTS, y, 0.1), rho=0.8, trend="constant")
    ones, targets = np.ones((5, 1)), POINTS[:, ::-1]
    joint = dense_posterior(MEAN, COVARIANCE, 0.8 * wavy(POINTS), y, 0.01 * np.eye(5), ones)
    assert_reads(posterior.response.at(targets), np.c_[0.8 * wavy(targets), ones], *joint[:2])
    among = wavy(POINTS) @ COVARIANCE @ wavy(POINTS).T
    gains = (among**2).sum(axis=0) / (among.diagonal() + 0.01)
    design = sf.place_sensors(derived, POINTS, 1, noise=0.1)
    assert_close(5 * design.variance, among.trace() - np.array([0, gains.max()]))


def test_a_scaled_derived_field_plus_a_deviation_stays_exact():
    field, x = plane_field()
    pair = field.derive(lambda u: ufl.as_vector([u, ufl.sin(9 * x[0]) * u])).discrete
    nodal = field.derive(lambda u: ufl.as_vector([u, u])).discrete.value.map
    response = Field(pair.scaled(np.array([2.0, 3.0])).plus(nodal)).at(POINTS)
    H = np.stack([2 * GRID.evaluation(POINTS), 3 * wavy(POINTS)], axis=1).reshape(10, -1)
    G = H + np.repeat(GRID.evaluation(POINTS), 2, axis=0)
    assert_close(response.mean.ravel(), H @ MEAN)
    assert_close(response.cov, G @ COVARIANCE @ G.T)


@pytest.mark.parallel
@pytest.mark.parametrize("axis", [0.0, 6e-17])
def test_a_hoop_strain_has_its_limit_on_the_axis(axis):
    """The solution is u = p (r − r²/2), so u/r = p (1 − r/2)."""
    domain = mesh.create_rectangle(COMM, [[axis, 0], [1, 1]], [3, 2])
    V, p, r = lagrange(domain, 2), constant(domain, 2.0), ufl.SpatialCoordinate(domain)[0]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = fem.dirichletbc(
        constant(domain, 0), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V
    )
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(p, v) * ufl.dx
    hoop = sf.pde_prior(a, L, bcs=[bc], uncertain={p: sf.Normal(0.1)}).derive(lambda u: u / r)
    points = np.array([[0.0, 0.3], [0.0, 0.5], [0.01, 0.2], [0.6, 0.4]])
    there = hoop.at(points)
    assert_close([there.mean / 2, there.std / 0.1], [1 - points[:, 0] / 2] * 2)
    for function, size in ((hoop.mean, 2.0), (hoop.std(), 0.1)):
        values, nodes = everywhere(function)
        assert_close(values, size * (1 - nodes[:, 0] / 2))


def test_a_hoop_strain_that_is_unbounded_on_the_axis_says_so():
    V = lagrange(square(4))
    field = sf.random_field(V, sf.Matern(0.3, 0.8, boundary="neumann"), lambda x: x[0])
    hoop = field.derive(lambda u: u / ufl.SpatialCoordinate(V.mesh)[0])
    assert_reads(hoop.at(POINTS), GRID.evaluation(POINTS) / POINTS[:, :1], GRID.points[:, 0])
    assert_close(np.unique(everywhere(hoop.mean)[0].round(9)), [1.0])
    for call in (hoop.std, lambda: hoop.at([[0.0, 0.3]])):
        with pytest.warns(sf.AccuracyWarning, match=r"unbounded.*\('DG', 0\)"):
            call()


@pytest.mark.parallel
@of_first_order
def test_a_magnitude_has_a_derivative_wherever_the_field_is_random():
    """Two corner cells have all their nodes on the supports, so √(u²) is √0 throughout them."""
    prior = poisson_prior(lagrange(square(4)))
    magnitude, points = prior.derive(lambda u: ufl.sqrt(u * u)), np.r_[POINTS, [[0.95, 0.05]]]
    assert_close(magnitude.at(points).cov, prior.at(points).cov)
    std, nodes = everywhere(magnitude.std())
    assert_close(std, prior.at(nodes).std)

    around_zero = sf.random_field(prior.function_space, sf.SquaredExponential(1.0, 0.5))
    with pytest.warns(sf.AccuracyWarning, match="no derivative in some cells"):
        kinked = around_zero.derive(lambda u: ufl.sqrt(u * u))
    assert np.abs(everywhere(kinked.mean)[0]).max() < 1e-12
    assert np.isfinite(everywhere(kinked.std())[0]).all()
    assert_close(kinked.at(POINTS).std, around_zero.at(POINTS).std)


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
@pytest.mark.parametrize("degree", [2, 4])
def test_a_quadrature_function_has_values_between_its_points(cell, degree):
    domain = square(3, cell_type=cell)
    Q = fem.functionspace(domain, basix.ufl.quadrature_element(cell.name, (2,), degree=degree))
    k, power = fem.Function(Q), degree // 2
    x = Q.tabulate_dof_coordinates()
    k.x.array[:] = np.c_[1 + 10 * x[:, 0] ** power, x[:, 1]].ravel()
    field = sf.random_field(lagrange(domain), sf.SquaredExponential(0.1, 0.5), 2.0)
    expected = np.c_[1 + 10 * POINTS[:, 0] ** power, POINTS[:, 1]]
    assert_close(field.derive(lambda u: k * u).at(POINTS).mean, 2 * expected)
    mean = (
        sf.random_field(lagrange(domain, 2), sf.SquaredExponential(0.1, 0.5), k[0]).at(POINTS).mean
    )
    assert_close(mean, expected[:, 0])


def test_integrals_of_a_quadrature_function_and_a_poor_fit():
    field, _ = plane_field()
    Q = fem.functionspace(
        field.function_space.mesh, basix.ufl.quadrature_element("triangle", degree=6)
    )
    k = fem.Function(Q, name="history")
    k.x.array[:] = Q.tabulate_dof_coordinates()[:, 0]
    derived = field.derive(lambda u: k * u)
    assert_close([derived.integral(x).mean for x in (ufl.dx, ufl.ds)], [4 / 3, 17 / 3])
    k.x.array[:] = Q.tabulate_dof_coordinates()[:, 0] > 0.4
    with pytest.warns(sf.AccuracyWarning, match="history is stored at quadrature points"):
        field.derive(lambda u: k * u)


def test_an_uncertain_function_keeps_its_uncertainty_through_a_view():
    V = lagrange(mesh.create_unit_interval(COMM, 4), 1, (2,))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    g.x.array[:] = 2.0
    uncertain = {g: sf.SquaredExponential([0.1, 0.3], 0.5)}
    prior = sf.pde_prior(ufl.inner(u, v) * ufl.dx, ufl.inner(g, v) * ufl.dx, uncertain=uncertain)
    for view in (g.sub(1), g.split()[1]):  # u = g, so the quantity is g[1] squared
        square_of = prior.derive(lambda u, view=view: view * u[1]).at([0.5])
        assert_close([square_of.mean, square_of.std], [[4.0], [1.2]], 1e-7)
    data = sf.Observations([0.5], [4.6], 1.2, quantity=lambda u: g.sub(1) * u[1])
    assert_close(sf.condition(prior, data).solution.at([0.5]).mean, [[2.0, 2.075]], 1e-7)


def stiffness_prior():
    """A bar with u = p x / k, whose stress k u′ is p."""
    b = bar(4)
    k, (u, v) = constant(b.V.mesh, 1.5), (ufl.TrialFunction(b.V), ufl.TestFunction(b.V))
    a, uncertain = (
        k * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx,
        {k: sf.Normal(0.3), b.force: sf.Normal(0.3)},
    )
    return (
        k,
        b.force,
        lambda about: sf.pde_prior(a, b.L, bcs=b.bcs, uncertain=uncertain, about=about),
    )


def test_quantities_are_linearised_where_the_model_was():
    k, p, prior_about = stiffness_prior()
    tip = sf.Observations([1.0], [0.5], 1e-3)
    prior = prior_about(sf.condition(prior_about(None), tip))
    # Only at the model's own point is the linearised stress p, whatever k is.
    stresses = [
        prior.derive(lambda u: k * u.dx(0)).at([0.53]),
        prior.derive(lambda u: u.dx(0)).derive(lambda e: k * e).at([0.53]),
        prior.derive(ufl.grad, lagrange(prior.function_space.mesh, 1, (1,)))
        .sub(0).derive(lambda e: k * e).at([0.53]),
    ]  # fmt: skip
    for stress in stresses:
        assert_close([stress.mean, stress.std], [[1.0], [0.3]])
    gauge = sf.Observations([0.53], [1.2], 0.3, quantity=lambda u: k * u.dx(0))
    posterior = sf.condition(prior, gauge)
    assert_close([float(posterior.input(x).mean) for x in (k, p)], [1.5, 1.1])


def test_a_field_that_does_not_know_its_inputs_warns_of_any_coefficient():
    k, _, prior_about = stiffness_prior()
    field = Field(prior_about(None).discrete.changed(inputs={}, has_unknown_inputs=True))
    strain = field.derive(ufl.grad).sub(0)
    with pytest.warns(sf.AccuracyWarning, match=r"load\(..., uncertain="):
        strain.derive(lambda e: k * e)


@pytest.mark.skipif(default_scalar_type is not np.complex128, reason="needs the complex build")
def test_a_complex_quantity_of_a_real_field():
    field, x = plane_field()
    wave = field.derive(lambda u: ufl.exp(9j * x[0]) * u)
    phase = np.exp(9j * POINTS[:, :1]) * GRID.evaluation(POINTS)
    H = np.stack([phase.real, phase.imag], axis=1).reshape(10, -1)
    assert_close(wave.at(POINTS).mean, phase @ MEAN)
    assert_close(wave.at(POINTS).cov, H @ COVARIANCE @ H.T)
    assert_close(wave.derive(lambda w: 1j * w).at(POINTS).mean, 1j * phase @ MEAN)
    parts = field.integral(ufl.dx, lambda u: ufl.conj((1 + 2j) * u) + ufl.imag(3j * u))
    whole = field.integral(ufl.dx)
    assert_close([parts.mean, parts.std], [(4 - 2j) * whole.mean, (4 + 2j) * whole.std])


@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        (lambda u, x: u * ufl.FacetNormal(ufl.domain.extract_unique_domain(x)), "only on facets"),
        (lambda u, x: u("+"), "no value at a point"),
        (lambda u, x: u.dx(ufl.i), "free index"),
        (lambda u, x: u / (x[0] - x[0]), "NaN or infinite"),
        (lambda u, x: u * ufl.SpatialCoordinate(square(2))[0], "another mesh"),
        (lambda u, x: x[0], "does not depend"),
    ],
)
def test_a_quantity_with_no_value_at_points_is_refused(quantity, message):
    field, x = plane_field()
    with pytest.raises(sf.InputError, match=message):
        field.derive(lambda u: quantity(u, x))
