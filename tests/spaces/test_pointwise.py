"""The NumPy evaluation of UFL against FFCx's, at points that FFCx is compiled for."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from hypothesis import given
from hypothesis import strategies as st

from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.pointwise.evaluation import Pointwise

import meshes
from support import COMM, constant, lagrange, square

IS_COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def filled(domain, element):
    function, rng = fem.Function(fem.functionspace(domain, element)), np.random.default_rng(0)
    parts = 1 + rng.random((2, len(function.x.array)))
    function.x.array[:] = parts[0] + 0.1j * parts[1] if IS_COMPLEX else parts[0]
    return function


def bent(cell, gdim=2):
    """One curved cell of degree 2, in the plane or in space."""
    element = basix.ufl.element("Lagrange", cell, 2, shape=(gdim,))
    x, y = element.basix_element.points.T
    points = np.c_[x + 0.2 * y * y, y - 0.1 * x * x, 0.3 * x * x + 0.2 * x * y][:, :gdim]
    own = slice(None) if COMM.rank == 0 else slice(0)
    return mesh.create_mesh(COMM, np.arange(len(points))[None][own], element, points[own].copy())


def assert_as_ffcx(domain, *expressions):
    entries = [x[i] if i else x for x in expressions for i in np.ndindex(x.ufl_shape)]
    expression, cells = ufl.as_vector(entries), Cells(domain)
    points = np.random.default_rng(1).random((3, cells.tdim)) / cells.tdim
    which = np.arange(cells.count, dtype=np.int32)
    domain.topology.create_entity_permutations()
    expected = fem.Expression(expression, points, comm=COMM).eval(domain, which)
    pointwise = Pointwise(expression, cells)
    shared = pointwise.at(which, points[None], from_inside=False).values
    scattered = pointwise.at(
        np.repeat(which, 3), np.tile(points, (len(which), 1))[:, None], from_inside=True
    ).values
    for values in (shared, scattered):
        np.testing.assert_allclose(values.reshape(expected.shape), expected, rtol=1e-9, atol=1e-10)


def test_every_function_and_operator():
    domain = square(2)
    f, w = filled(domain, ("Lagrange", 1)), filled(domain, ("Lagrange", 1, (2,)))
    x, A = ufl.SpatialCoordinate(domain), constant(domain, [[2.0, 0.3], [-0.1, 1.0]])
    s, i, j = ufl.variable(f), *ufl.indices(2)
    F = ufl.Identity(2) + 0.1 * ufl.grad(w)
    smooth = (ufl.sqrt, ufl.exp, ufl.ln, ufl.cos, ufl.sin, ufl.tan, ufl.cosh, ufl.sinh, ufl.tanh)
    inverse = (ufl.acos, ufl.asin, ufl.atan, abs, ufl.conj, ufl.real)
    either = ufl.Or(ufl.And(x[0] < 0.4, ufl.Not(x[1] >= 0.7)), ufl.eq(x[0], x[1]))
    assert_as_ffcx(
        domain,
        *(function(f / 3) for function in (*smooth, *inverse)),
        ufl.erf(x[0]), ufl.atan2(x[1], 1 + x[0]), ufl.bessel_J(1, x[0]), ufl.bessel_Y(0, 1 + x[0]),
        f**-2, f ** x[0], ufl.max_value(x[0], x[1]), ufl.min_value(x[0], 0.3),
        ufl.PermutationSymbol(2) * w,
        ufl.conditional(either, w, 2 * x), ufl.diff(s**3, s), ufl.inv(F) * ufl.det(F),
        ufl.dev(A * F),
        ufl.outer(w, x), ufl.inner(F, A), ufl.curl(w), ufl.nabla_grad(w), ufl.perp(w), ufl.skew(F),
        ufl.as_tensor(A[j, i] * w[0] + F[i, j], (j, i)), ufl.CellVolume(domain),
        ufl.CellDiameter(domain), ufl.Circumradius(domain), ufl.MinCellEdgeLength(domain),
    )  # fmt: skip


DOMAINS = {
    "curved triangle": lambda: bent("triangle"),
    "curved surface": lambda: bent("quadrilateral", 3),
    "sphere": lambda: meshes.distributed(COMM, lambda: meshes.sphere(0), 3),
    "hexahedra": lambda: mesh.create_unit_cube(COMM, 2, 1, 1, mesh.CellType.hexahedron),
    "tetrahedra": lambda: mesh.create_unit_cube(COMM, 1, 1, 1),
    "interval": lambda: mesh.create_unit_interval(COMM, 3),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("curved triangle", marks=pytest.mark.parallel),
        *(pytest.param(name, marks=pytest.mark.long) for name in list(DOMAINS)[1:]),
    ],
)
def test_a_test_function_and_its_derivatives_on_every_kind_of_cell(name):
    domain = DOMAINS[name]()
    gdim, x = domain.geometry.dim, ufl.SpatialCoordinate(domain)
    v, k = ufl.TestFunction(lagrange(domain, 2, (gdim,))), filled(domain, ("Lagrange", 3))
    expressions = [ufl.exp(x[0]) * k * ufl.sym(ufl.grad(v)), ufl.dot(v, ufl.grad(k)) / k]
    if gdim == domain.topology.dim:
        expressions.append(v[0].dx(0).dx(gdim - 1))
    else:
        expressions.append(ufl.cross(v, ufl.CellNormal(domain)))
    assert_as_ffcx(domain, *expressions)


@pytest.mark.long
def test_coefficients_on_other_elements():
    domain = mesh.create_unit_cube(COMM, 2, 1, 1)

    def element(family, degree, **options):
        return basix.ufl.element(family, "tetrahedron", degree, **options)

    edge = filled(domain, element("N1curl", 2))
    mixed = filled(domain, basix.ufl.mixed_element([element("RT", 1), element("P", 1, shape=(3,))]))
    symmetric = filled(domain, element("DG", 1, shape=(3, 3), symmetry=True))
    legendre = filled(domain, element("DG", 1, lagrange_variant=basix.LagrangeVariant.legendre))
    real = filled(domain, basix.ufl.real_element("tetrahedron", (2,)))
    assert_as_ffcx(
        domain, edge, ufl.curl(edge), mixed, mixed.sub(1), mixed.sub(1).sub(2), symmetric, legendre,
        real,
    )  # fmt: skip


def formulas(leaves):
    def joined(parts):
        pairs = st.tuples(parts, parts)
        return st.one_of(
            pairs.map(lambda p: f"({p[0]} + {p[1]})"),
            pairs.map(lambda p: f"({p[0]} * {p[1]})"),
            pairs.map(lambda p: f"({p[0]} / (2 + m.sin({p[1]})))"),
            pairs.map(lambda p: f"where(x < 0.4, {p[0]}, {p[1]})"),
            parts.map(lambda p: f"m.cos({p})**2"),
        )

    return st.recursive(st.sampled_from(leaves), joined, max_leaves=8)


@given(formulas(["x", "y", "0 * x", "(1.5 + 0 * x)", "(x - y)"]), st.integers(0, 99))
def test_a_random_formula_has_the_values_that_numpy_gives_it(formula, seed):
    domain, rng = square(2), np.random.default_rng(seed)
    cells = Cells(domain)
    which, reference = np.arange(cells.count), rng.random((cells.count, 1, 2)) / 2
    corners = domain.geometry.x[cells.nodes]
    x, y, _ = (corners[:, :1] + reference @ (corners[:, 1:] - corners[:, :1]))[:, 0].T
    expected = eval(formula, {"m": np, "where": np.where, "x": x, "y": y})
    X = ufl.SpatialCoordinate(domain)
    expression = eval(formula, {"m": ufl, "where": ufl.conditional, "x": X[0], "y": X[1]})
    values = Pointwise(ufl.as_ufl(expression), cells).at(which, reference, from_inside=False).values
    np.testing.assert_allclose(values[:, 0, 0, 0], expected, rtol=1e-12, atol=1e-13)
