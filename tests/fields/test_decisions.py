"""Sampled quantities, exceedance and the maximum, against closed forms."""

import pickle
from functools import cache

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem, mesh

import statfem_dolfinx as sf
from statfem_dolfinx.covariances.spde.distribution import SpdeField
from tests.support import COMM, Grid, assert_close, bar, constant, everywhere, lagrange, square

POINTS = np.array([[0.3, 0.4], [0.85, 0.1], [0.52, 0.77]])
COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def pulled(mean, std):
    """A bar whose strain is its force, everywhere."""
    p = bar(4)
    p.force.value = mean
    return sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.force: sf.Normal(std)}), p


def magnitude(u):
    return ufl.sqrt(u.dx(0) ** 2)


@cache
def plane(degree=1, shape=()):
    V = lagrange(square(4), degree, shape)
    return sf.random_field(V, sf.Matern(1.0, 0.5, boundary="neumann"), mean=0.5)


def von_mises(u):
    deviator = ufl.dev(ufl.sym(ufl.grad(u)))
    return ufl.sqrt(1.5 * ufl.inner(deviator, deviator))


@pytest.mark.parallel
@pytest.mark.parametrize("units", [1.0, 1e-9])
def test_a_magnitude_is_folded_normal(units):
    field = pulled(10 * units, 100 * units)[0].derive(magnitude, samples=4000)
    exact, found = scipy.stats.foldnorm(0.1, scale=100 * units), field.at([0.4])
    assert abs(found.mean[0] - exact.mean()) < 3 * exact.std() / np.sqrt(4000)
    assert abs(found.std[0] / exact.std() - 1) < 3 * found.relative_standard_error < 0.06
    assert found.quantile(0.05)[0] == pytest.approx(exact.ppf(0.05), rel=0.2)
    assert found.exceedance(150 * units)[0] == pytest.approx(exact.sf(150 * units), abs=0.016)
    chance = field.exceedance(150 * units)
    assert everywhere(chance)[0] == pytest.approx(found.exceedance(150 * units)[0])
    assert chance.probability_error == pytest.approx(np.sqrt(0.135 * 0.865 / 4000), rel=0.1)
    assert field.std().relative_standard_error == pytest.approx(found.relative_standard_error)
    assert field.maximum().mean == pytest.approx(found.mean[0])


def test_the_first_order_default_warns_only_when_it_is_poor():
    with pytest.warns(sf.AccuracyWarning, match=r"poor in 4 of 4 cells.*samples=1000"):
        pulled(10, 100)[0].derive(magnitude)
    found = pulled(100, 10)[0].derive(magnitude).at([0.4])
    assert_close([found.mean, found.std], [[100], [10]])
    prior, p = pulled(0.0, 1.0)
    with pytest.warns(sf.AccuracyWarning, match="poor"):
        prior.derive(lambda u: p.force * u)
    with pytest.warns(sf.AccuracyWarning, match="poor"):
        prior.derive(abs)  # UFL gives it a derivative of zero at zero


def with_discrepancy(force, std):
    """A bar given one reading, of which the force explains little."""
    prior, p = pulled(force, std)
    data = sf.Observations([0.5], [0.0], noise=100.0)
    return sf.condition(prior, data, discrepancy=sf.Matern(50.0, 0.5, 1.5)), p


@pytest.mark.parallel
def test_an_input_that_hardly_varies_is_checked_without_sampling_the_discrepancy(monkeypatch):
    posterior, p = with_discrepancy(10.0, 0.5)
    monkeypatch.setattr(SpdeField, "draw", lambda *_: pytest.fail("The discrepancy was sampled."))
    response = posterior.response
    found = response.derive(lambda u: p.force * u).at([0.5]).mean
    assert_close(found, float(posterior.input(p.force).mean) * response.at([0.5]).mean)


@pytest.mark.parallel
def test_an_input_that_multiplies_only_the_discrepancy_is_still_checked():
    posterior, p = with_discrepancy(0.0, 1e-3)
    with pytest.warns(sf.AccuracyWarning, match="poor"):
        posterior.response.derive(lambda u: (1e-3 + p.force) * u)


@pytest.mark.parallel
def test_von_mises_is_the_quantity_of_the_very_samples_and_never_negative():
    u = plane(2, (2,))
    field, gradients = u.derive(von_mises, samples=50), u.derive(ufl.grad)

    def by_hand(g):
        return np.sqrt(
            0.75 * ((g[..., 0, 0] - g[..., 1, 1]) ** 2 + (g[..., 0, 1] + g[..., 1, 0]) ** 2)
        )

    own, found = by_hand(gradients.sample(50, seed=0).at(POINTS).real), field.at(POINTS)
    assert_close(found.mean, own.mean(axis=0))
    assert_close(found.cov, np.cov(own.T, bias=True))
    assert_close(found.quantile(0.02), np.quantile(own, 0.02, axis=0))
    assert everywhere(field.quantile(1e-6))[0].min() >= 0
    others = by_hand(gradients.sample(3, seed=7).at(POINTS).real)
    assert_close(field.sample(3, seed=7).at(POINTS), others)
    assert_close(field.sample(3, seed=7)[1:].at(POINTS), others[1:])


def test_uncertain_coefficients_in_the_quantity_are_sampled_jointly():
    prior, p = pulled(1.0, 0.5)
    posterior = sf.condition(prior, sf.Observations([1.0], [2.0], 0.5))  # the force is N(1.5, 1/8)
    work = posterior.solution.derive(lambda u: p.force * u, samples=4000)
    p.force.value = 7.0
    found = work.at([1.0])
    assert found.mean[0] == pytest.approx(1.5**2 + 1 / 8, abs=0.05)
    assert found.std[0] == pytest.approx(np.sqrt(4 * 1.5**2 / 8 + 2 / 64), rel=0.04)
    assert work.derive(lambda w: w - p.force**2).at([1.0]).std[0] < 1e-12
    later = sf.condition(work, sf.Observations([1.0], [4.0], 0.01))
    assert float(later.input(p.force).mean.value.real) == pytest.approx(2.0, abs=0.06)


def test_parts_quantities_and_interpolants_of_a_sampled_field():
    u = plane(1, (2,))
    own = u.sample(40, seed=0)
    squares = u.derive(lambda u: ufl.elem_mult(u, u), samples=40)
    there = own.at(POINTS).real
    assert_close(squares.sub(1).at(POINTS).std, (there[..., 1] ** 2).std(axis=0))
    lengths = squares.derive(lambda w: ufl.sqrt(w[0] + w[1]))
    assert_close(lengths.at(POINTS).mean, np.linalg.norm(there, axis=2).mean(axis=0))

    grid, V = Grid(4), lagrange(u.function_space.mesh)
    nodal = own.at(grid.points).real[..., 0] ** 2
    smooth = u.derive(lambda u: u[0] ** 2, V, samples=40)
    between = nodal @ grid.evaluation(POINTS).T
    assert_close(smooth.at(POINTS).std, between.std(axis=0))
    assert_close(smooth.derive(ufl.sqrt).at(POINTS).mean, np.sqrt(between).mean(axis=0))
    assert_close(smooth.maximum().std, nodal.max(axis=1).std())


def test_the_integral_of_a_sampled_field_is_that_of_the_quantity():
    grid = Grid(4)
    own = plane().sample(30, seed=0).at(grid.points).real
    found = plane().derive(lambda u: u * u, samples=30).integral(ufl.dx)
    exact = np.einsum("si,ij,sj->s", own, grid.mass, own)
    assert_close([found.mean, found.std], [exact.mean(), exact.std()])


@pytest.mark.parametrize("element", ["RT", "mixed", "quadrature", "symmetric"])
def test_samples_of_a_linear_quantity_are_its_samples_on_any_element(element):
    domain, space = square(3), None
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    vector = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    own, quantity = {
        "RT": (("RT", 2), lambda u: ufl.div(u) + u[1]),
        "mixed": (basix.ufl.mixed_element([vector, scalar]), lambda w: w[1].dx(0) + w[2]),
        "quadrature": (basix.ufl.quadrature_element("triangle", degree=2), lambda u: 2 * u),
        "symmetric": (vector, lambda u: ufl.sym(ufl.grad(u))),
    }[element]
    if element == "symmetric":
        tensors = basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True)
        space = fem.functionspace(domain, tensors)
    field = sf.random_field(fem.functionspace(domain, own), sf.Matern(1.0, 0.6))
    expected = field.derive(quantity, space).sample(8, seed=0).at(POINTS)
    assert_close(field.derive(quantity, space, samples=8).at(POINTS).std, expected.std(axis=0))


def test_a_sampled_quantity_keeps_its_side_of_an_interface_and_its_limit_on_an_axis():
    prior, p = pulled(2.0, 0.1)
    x = ufl.SpatialCoordinate(p.V.mesh)[0]
    E = ufl.conditional(ufl.lt(ufl.real(x), 0.5), 3.0, 1.0)
    field = prior.derive(lambda u: E * (u / x) ** 2, samples=20)
    values, nodes = everywhere(field.mean)
    level = field.at([0.9]).mean[0]
    assert sorted(values[nodes[:, 0] == 0.5]) == pytest.approx([level, 3 * level])
    assert values[nodes[:, 0] == 0] == pytest.approx(3 * level)


@pytest.mark.skipif(not COMPLEX, reason="needs the complex build")
def test_the_modulus_of_a_complex_field_is_real():
    V = lagrange(square(2))
    field = sf.random_field(V, sf.SquaredExponential(1.0, 0.5), mean=1 + 2j)
    own = field.sample(20, seed=0).at(POINTS)
    modulus = field.derive(abs, samples=20).at(POINTS)
    assert modulus.mean.dtype == float
    assert_close(modulus.mean, np.abs(own).mean(axis=0))
    assert_close(field.derive(lambda u: u * u, samples=20).at(POINTS).mean, (own**2).mean(axis=0))
    for thing in (field, field.at(POINTS)):
        with pytest.raises(sf.InputError, match="modulus"):
            thing.exceedance(1.0)


@pytest.mark.parallel
def test_gaussian_exceedance_is_exact_for_every_kind_of_limit():
    prior, p = pulled(1.0, 0.5)  # u = x N(1, 0.5²)
    x, limit = ufl.SpatialCoordinate(p.V.mesh)[0], fem.Function(p.V)
    limit.interpolate(lambda x: 4 * x[0])
    for given in (limit, 4 * x, lambda x: 4 * x[0]):
        chance = prior.exceedance(given)
        values, nodes = everywhere(chance)
        assert_close(values, np.where(nodes[:, 0] > 0, scipy.stats.norm.sf(6), 0))
        assert chance.probability_error == 0
    with pytest.warns(sf.AccuracyWarning, match="outside"):
        found = prior.at([0.0, 0.5, 1.0, 2.0], outside="drop")
    expected = [1.0, 0.5, scipy.stats.norm.sf(1), np.nan]
    assert_close(pickle.loads(pickle.dumps(found)).exceedance([-1e-9, 0.5, 1.5, 0]), expected)
    assert_close(found.exceedance(np.inf)[:3] + 1, np.ones(3))


@pytest.mark.parallel
def test_the_maximum_of_independent_values():
    cells = fem.functionspace(mesh.create_unit_interval(COMM, 10), ("DG", 0))
    peak = sf.random_field(cells, sf.WhiteNoise(0.1**0.5), mean=3.0).maximum(samples=4000)
    assert peak.mean.shape == ()
    assert peak.mean == pytest.approx(3 + 1.53875, abs=0.03)  # the expected largest of ten
    assert peak.exceedance(5.0) == pytest.approx(1 - scipy.stats.norm.cdf(2) ** 10, abs=0.02)
    assert scipy.stats.norm.cdf(peak.quantile(0.5) - 3) ** 10 == pytest.approx(0.5, abs=0.025)


@pytest.mark.parametrize("kind", ["dx", "ds", "dS"])
def test_the_maximum_over_a_region_is_that_of_its_nodes(kind):
    field, nodes = plane(2), Grid(8).points
    domain = field.function_space.mesh
    dim, where = {
        "dx": (2, lambda x: x[0] < 0.26),
        "ds": (1, lambda x: x[1] > 0.99),
        "dS": (1, lambda x: np.isclose(x[0], 0.5)),
    }[kind]
    tags = mesh.meshtags(domain, dim, mesh.locate_entities(domain, dim, where), 4)
    region = ufl.Measure(kind, domain, subdomain_data=tags)
    own = field.sample(12, seed=0).at(nodes[where(nodes.T)]).real
    assert_close(field.maximum(region(4), samples=12).mean, own.max(axis=1).mean())
    cubes = field.derive(lambda u: u**3, samples=12)
    assert_close(cubes.maximum(region(4)).std, (own**3).max(axis=1).std())
    with pytest.raises(sf.InputError, match="is empty"):
        field.maximum(region(5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: u.derive(abs, samples=1), "samples must be"),
        (lambda u: u.derive(abs, samples=10**13), "GB"),
        (
            lambda u: u.derive(lambda u: 1 / ufl.max_value(ufl.real(u), 0), samples=9),
            "of 9 samples",
        ),
        (lambda u: u.derive(lambda _: constant(u.function_space.mesh, 1), samples=9), "not depend"),
        (lambda u: u.derive(ufl.grad, u.function_space, samples=9), "have shape"),
        (lambda u: u.derive(ufl.grad).maximum(), "scalar field"),
        (lambda u: u.maximum("left"), "UFL measure"),
        (lambda u: u.maximum(ufl.dx(square(2))), "another mesh"),
        (lambda u: u.exceedance([1.0, 2.0]), "limit must be"),
        (lambda u: u.exceedance(np.nan), "NaN"),
        (lambda u: u.at(POINTS).exceedance([1.0, 2.0]), "broadcasts"),
        (lambda u: u.at(POINTS).exceedance(np.nan), "NaN"),
        (lambda u: u.at(POINTS).exceedance(1j), "real number"),
        (lambda u: sf.random_field(u.function_space, sf.WhiteNoise(sf.Free())).maximum(), "Free"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sf.InputError, match=message):
        call(plane())
