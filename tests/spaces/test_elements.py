"""Elements other than Lagrange's are handled properly, or refused by name."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf
from statfem_dolfinx.spaces.assembly import mass_form, mass_matrix
from statfem_dolfinx.spaces.cellwise import Cellwise
from statfem_dolfinx.spaces.space import Space

from support import COMM, assert_close, constant, everywhere, square

HERMITE = basix.ufl.element(basix.ElementFamily.Hermite, "interval", 3)
BUBBLE = basix.ufl.element("Bubble", "triangle", 3)
MINI = basix.ufl.enriched_element([basix.ufl.element("Lagrange", "triangle", 1), BUBBLE])
X = np.array([0.1, 0.5, 0.83])


def on_mesh(element):
    cell = element.cell_type.name
    if cell == "interval":
        return fem.functionspace(mesh.create_unit_interval(COMM, 4), element)
    return fem.functionspace(square(3, cell_type=mesh.CellType[cell]), element)


def cubic(element=HERMITE):
    """The prior of p x³ in each component, with p = 2 ± 0.5. Hermite elements hold it."""
    V = on_mesh(element)
    u, v, p = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, 2.0)
    target = p * ufl.SpatialCoordinate(V.mesh)[0] ** 3
    target = ufl.as_vector([target] * V.value_size) if V.value_shape else target
    a, L = ufl.inner(u, v) * ufl.dx, ufl.inner(target, v) * ufl.dx
    return sf.pde_prior(a, L, uncertain={p: sf.Normal(0.5)}), p


@pytest.mark.parallel
def test_a_hermite_prior_is_read_at_points_and_by_sensors():
    prior, p = cubic()
    there, curvature = prior.at(X), prior.derive(lambda u: u.dx(0).dx(0)).at(X)
    assert_close([there.mean, there.std], [2 * X**3, 0.5 * X**3])
    assert_close([curvature.mean, curvature.std], [12 * X, 3 * X])
    tilt = sf.Observations([0.5], [1.8], 0.375, quantity=lambda u: u.dx(0))
    assert_close(float(sf.condition(prior, tilt).input(p).mean), 2.2)
    with pytest.warns(sf.AccuracyWarning, match="Hermite.*not between them"):
        prior.std()
    std, nodes = everywhere(prior.derive(lambda u: u).std())
    assert_close(std, 0.5 * nodes[:, 0] ** 3)


def test_a_constant_trend_on_hermite_elements_has_no_derivative():
    prior, _ = cubic()
    posterior = sf.condition(prior, sf.Observations([0.0], [1.0], 1e-3), trend="constant")
    assert_close(posterior.response.at(X).mean, 1 + 2 * X**3)


@pytest.mark.parametrize(
    "element",
    [
        basix.ufl.mixed_element([basix.ufl.element("Lagrange", "interval", 3), HERMITE]),
        basix.ufl.blocked_element(HERMITE, (2,)),
    ],
    ids=["mixed", "vector"],
)
def test_a_hermite_part_of_a_larger_element(element):
    there = cubic(element)[0].sub(1).at(X)
    assert_close([there.mean, there.std], [2 * X**3, 0.5 * X**3])


@pytest.mark.parallel
def test_a_hermite_field_is_saved_with_its_derivatives(folder):
    prior, _ = cubic()
    sf.save(folder / "beam.npz", prior)
    loaded = sf.load(folder / "beam.npz", prior.function_space)
    assert_close(loaded.mean.x.array, prior.mean.x.array)


@pytest.mark.parametrize(
    "call",
    [
        lambda V, prior, data: sf.random_field(V, sf.SquaredExponential(1.0, 0.5)),
        lambda V, prior, data: sf.random_field(V, sf.Matern(1.0, 0.5)),
        lambda V, prior, data: sf.random_field(V, sf.WhiteNoise(1.0), lambda x: x[0]),
        lambda V, prior, data: sf.condition(
            prior, data, discrepancy=sf.MaternKernel(1.0, 0.5, 2.5)
        ),
        lambda V, prior, data: sf.condition(prior, data, trend="linear"),
        lambda V, prior, data: sf.condition(prior, data, trend=[ufl.SpatialCoordinate(V.mesh)[0]]),
        lambda V, prior, data: prior.derive(lambda u: 2 * u, V),
    ],
)
def test_what_would_take_derivatives_for_values_is_refused(call):
    prior, _ = cubic()
    with pytest.raises(sf.InputError, match="Hermite"):
        call(prior.function_space, prior, sf.Observations(X, X, 0.1))


@pytest.mark.parametrize(
    ("name", "element"),
    [
        ("serendipity", basix.ufl.element("S", "quadrilateral", 2)),
        ("Hermite", basix.ufl.element(basix.ElementFamily.Hermite, "triangle", 3)),
        ("legendre", basix.ufl.element("DG", "triangle", 1, basix.LagrangeVariant.legendre)),
        ("bernstein", basix.ufl.element("P", "triangle", 2, basix.LagrangeVariant.bernstein)),
    ],
)
def test_an_element_of_moments_is_refused_by_name(name, element):
    with pytest.raises(sf.InputError, match=f"{name}.*values at points"):
        sf.random_field(on_mesh(element), sf.SquaredExponential(1.0, 0.5))


def test_an_enriched_element_has_point_values():
    field = sf.random_field(on_mesh(MINI), sf.SquaredExponential(0.3, 0.5), lambda x: x[0])
    nodes = np.array([[1 / 3, 2 / 3], [2 / 9, 1 / 9]])
    there = field.at(nodes)
    assert_close(there.mean, nodes[:, 0])
    assert_close(there.cov[0], 0.09 * np.exp(-2 * ((nodes - nodes[0]) ** 2).sum(axis=1)))


@pytest.mark.parametrize(
    "element",
    [MINI, BUBBLE, HERMITE, basix.ufl.element("CR", "triangle", 1)],
    ids=["enriched", "bubble", "Hermite", "Crouzeix-Raviart"],
)
def test_the_root_for_sampling_white_noise_gives_the_mass_matrix(element):
    space = Space(on_mesh(element))
    cellwise = Cellwise(space, lambda V: [mass_form(V)])
    root = cellwise.root(cellwise.matrices[0])
    products = (space.layout.gather(x.csr.toarray()) for x in (root @ root.T, mass_matrix(space)))
    assert_close(*products)
