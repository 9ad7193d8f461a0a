"""Singular operators, with their null space and without it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import statfem_dolfinx as sf
from statfem_dolfinx.linalg.factors.scaled_inverse import ScaledInverse
from statfem_dolfinx.linalg.layout import Layout
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.spaces.assembly import COMPLEX_BUILD

from saddle_points import POINTS, SOURCE, Dense, assert_nodal, channel, insulated, laplace
from support import COMM, assert_close, clamped, constant, everywhere, lagrange, square

X, Y = POINTS.T


@pytest.mark.parallel
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_a_bordered_matrix_has_its_dense_solves_and_determinant(seed, count):
    rng, rows = np.random.default_rng(seed), Layout.even(COMM, 8)
    Z, B, C, b = rng.normal(size=(4, 8, count))
    A = rng.normal(size=(8, 8)) @ (np.eye(8) - Z @ np.linalg.pinv(Z))
    null = tuple(x[rows.mine] for x in (Z, B, C))
    matrix = Sparse.from_block(A[rows.mine], rows, rows)
    inverse = ScaledInverse(matrix, np.ones(rows.owned), Settings("general", "test_"), null)
    dense = np.linalg.inv(np.block([[A, B], [C.T, np.zeros((count, count))]]))[:8, :8]
    assert_close(rows.gather(inverse.solve(b[rows.mine])), dense @ b)
    D = inverse.scaling[:, None]
    assert_close(
        rows.gather(D * inverse.factor.solve(D * b[rows.mine], transpose=True)), dense.T @ b
    )
    border = inverse.constraints
    A, B, C = map(rows.gather, (inverse.factor.matrix.csr.toarray(), border.loads, border.weights))
    logdet = np.linalg.slogdet(np.block([[A, B], [C.T, np.zeros((count, count))]]))[1]
    assert inverse.factor.logdet == pytest.approx(logdet)


@pytest.mark.parametrize(
    ("method", "advection"),
    [
        ("sensor", 0),
        pytest.param("sparse", 0, marks=pytest.mark.parallel),
        ("sensor", 3),
        ("sparse", 3),
    ],
)
def test_a_neumann_problem_matches_dense_algebra(method, advection):
    p, dense = insulated(15), Dense(15, "mean", advection)
    a = p.singular[0] + constant(p.V.mesh, advection) * ufl.inner(p.u.dx(0), p.v) * ufl.dx
    prior = sf.pde_prior(a, p.singular[1], uncertain={p.f: SOURCE}, nullspace="constant")
    assert_nodal(prior, dense.grid.points, dense.mean, dense.covariance)
    post = sf.condition(prior, sf.Observations(POINTS, dense.readings(), 0.01), method=method)
    mean, covariance, evidence = dense.given(dense.sensors(POINTS), dense.readings(), 0.01)
    assert post.log_evidence == pytest.approx(evidence, abs=1e-8)
    assert_nodal(post.solution, dense.grid.points, mean, covariance)


def test_multigrid_and_a_list_of_functions_give_the_same():
    p, dense = insulated(15), Dense(15, "mean")
    one = fem.Function(p.V)
    one.x.array[:] = 7e-9
    options = {"nullspace": [one], "petsc_options": {"pc_type": "gamg"}}
    found = sf.pde_prior(*p.singular, uncertain={p.f: SOURCE}, **options).at(POINTS)
    H = dense.sensors(POINTS)
    assert_close(found.mean, H @ dense.mean, 1e-7)
    assert_close(found.cov, H @ dense.covariance @ H.T, 1e-7)


def floating(domain, modulus):
    """A body with ν = 0 that a traction pulls at x = 1, and that nothing holds."""
    V = lagrange(domain, 2, (domain.geometry.dim,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    E, pull = constant(domain, modulus), constant(domain, 1.0)
    a = E * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx
    end = ufl.conditional(ufl.gt(ufl.real(ufl.FacetNormal(domain)[0]), 0.5), 1.0, 0.0)
    return V, a, ufl.inner(pull * end, v[0]) * ufl.ds, E, pull


@pytest.mark.long
@pytest.mark.parametrize(
    ("dimension", "modulus"), [(2, 2e11), pytest.param(3, 1e-6, marks=pytest.mark.long)]
)
def test_a_floating_body_is_balanced_by_its_inertia(dimension, modulus):
    """The stress is x, so E u = (x² − 1/3)/2, which has no mean and no mean rotation."""
    domain = square(3) if dimension == 2 else mesh.create_unit_cube(COMM, 2, 2, 2)
    _, a, L, E, pull = floating(domain, modulus)
    uncertain = {E: sf.Normal(0.03 * modulus), pull: sf.Normal(0.04)}
    points = np.c_[POINTS, X * Y][:, :dimension]
    found = sf.pde_prior(a, L, uncertain=uncertain, nullspace="rigid").at(points)
    exact = np.outer((X**2 - 1 / 3) / (2 * modulus), np.eye(dimension)[0])
    assert_close(found.mean, exact)
    assert_close(found.std, 0.05 * np.abs(exact))


@pytest.mark.long
def test_both_routes_agree_on_a_floating_body_with_a_random_load():
    V, a, L, _, _ = floating(square(6), 3.0)
    f = fem.Function(V)
    L += ufl.inner(f, ufl.TestFunction(V)) * ufl.dx
    prior = sf.pde_prior(a, L, uncertain={f: sf.Matern(1.0, 0.5)}, nullspace="rigid")
    data = sf.Observations(POINTS, 0.02 * POINTS + 0.3, 0.01)
    sensor, sparse = (
        sf.condition(prior, data, trend="rigid", method=x) for x in ("sensor", "sparse")
    )
    assert sparse.log_evidence == pytest.approx(sensor.log_evidence, abs=1e-8)
    std, x = everywhere(sparse.solution.std())
    assert_close(std, sensor.solution.at(x).std, 1e-8)
    x = ufl.SpatialCoordinate(V.mesh)
    turn = sparse.solution.integral(ufl.dx(V.mesh), lambda u: x[0] * u[1] - x[1] * u[0])
    assert abs(turn.mean) + turn.std < 1e-7 * std.max()


@pytest.mark.parametrize("kind", ["space", pytest.param("mixed", marks=pytest.mark.long)])
def test_the_pressure_of_an_enclosed_flow_has_the_mean_zero(kind):
    c = channel(kind, 5, closed=True)
    options = {"bcs": c.bcs, "nullspace": [None, "constant"]}
    pressure = sf.pde_prior(*c.forms, uncertain={c.U: sf.Normal(0.2)}, **options).sub(1).at(POINTS)
    assert_close([pressure.mean, pressure.std], [16 * (0.5 - X), 3.2 * np.abs(0.5 - X)])
    prior = sf.pde_prior(*c.forms, uncertain={c.f: sf.Matern(5.0, 0.5)}, **options)
    data = sf.Observations(POINTS, 17 * (0.5 - X), 0.1, component=2)
    sensor, sparse = (sf.condition(prior, data, method=x) for x in ("sensor", "sparse"))
    assert sparse.log_evidence == pytest.approx(sensor.log_evidence, abs=1e-8)
    std, x = everywhere(sparse.solution.sub(1).std())
    assert_close(std, sensor.solution.sub(1).at(x).std, 1e-8)
    assert_close(*(everywhere(y.solution.sub(1).std())[0] for y in (sensor, sparse)), 1e-8)


@pytest.mark.long
def test_a_nonlinear_problem_is_that_with_a_multiplier_for_its_mean():
    p, found = insulated(5), []
    u, c, k = fem.Function(p.V), fem.Function(p.R), constant(p.V.mesh, 1.0)
    u.x.array[:] = 0.3
    F = ufl.inner(ufl.exp(20 * k * u) * ufl.grad(u), ufl.grad(p.v)) * ufl.dx - p.singular[1]
    blocks = [F + ufl.inner(c, p.v) * ufl.dx, ufl.inner(u, ufl.TestFunction(p.R)) * ufl.dx]
    for problem, nullspace in (((F, u), "constant"), ((blocks, [u, c]), None)):
        options = {
            "uncertain": {p.f: sf.Matern(0.2, 0.5), k: sf.Normal(0.1)},
            "nullspace": nullspace,
        }
        priors = sf.pde_prior(*problem, **options), sf.monte_carlo(*problem, samples=6, **options)
        found.append([[(x := prior.at(POINTS)).mean, x.std] for prior in priors])
    assert_close(*found, 1e-7)


@pytest.mark.long
@pytest.mark.skipif(COMPLEX_BUILD, reason="an energy is real")
def test_a_floating_body_takes_large_strains():
    """With the energy E : E, a pull t on all sides gives a stretch s with s³ − s = t."""
    V = lagrange(square(3), 1, (2,))
    u, v, pull = fem.Function(V), ufl.TestFunction(V), constant(V.mesh, 1.2**3 - 1.2)
    strain = ufl.sym(ufl.grad(u)) + ufl.grad(u).T * ufl.grad(u) / 2
    F = (
        ufl.derivative(strain**2 * ufl.dx, u, v)
        - pull * ufl.dot(ufl.FacetNormal(V.mesh), v) * ufl.ds
    )
    found = sf.pde_prior(F, u, uncertain={pull: sf.Normal(0.01)}, nullspace="rigid").at(POINTS)
    assert_close(found.mean, 0.2 * (POINTS - 0.5))
    assert_close(found.std, 0.01 / (3 * 1.2**2 - 1) * np.abs(POINTS - 0.5))


@pytest.mark.long
def test_two_separate_bodies_each_have_a_constant():
    whole = square(20)
    cells = mesh.locate_entities(whole, 2, lambda x: np.abs(x[0] - 0.5) > 0.09)
    V = lagrange(mesh.create_submesh(whole, 2, cells)[0])
    u, v, f, left = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), fem.Function(V)
    left.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    forms = laplace(u, v), ufl.inner(f, v) * ufl.dx
    with pytest.raises(sf.InputError, match=r"singular.*still lacks"):
        sf.pde_prior(*forms, uncertain={f: SOURCE}, nullspace="constant")
    for functions in ([left, 1 - left], [left, 1.0], [1.0, left]):
        prior = sf.pde_prior(*forms, uncertain={f: SOURCE}, nullspace=functions)
        std, x = everywhere(prior.std())
        assert_close(std[::9], prior.at(x[::9]).std, 1e-8)
        assert prior.integral(ufl.dx(V.mesh), lambda u: left * u).std < 1e-7 * std.max()


@pytest.mark.skipif(not COMPLEX_BUILD, reason="needs the complex build")
def test_a_complex_problem_has_complex_constants():
    p, dense = insulated(5), Dense(5, "mean")
    a = constant(p.V.mesh, 2 + 1j) * p.singular[0]
    prior = sf.pde_prior(a, p.singular[1], uncertain={p.f: SOURCE}, nullspace="constant")
    blocked = sf.pde_prior(
        constant(p.V.mesh, 2 + 1j) * p.blocked[0], p.blocked[1], uncertain={p.f: SOURCE}
    )
    for field in (prior, blocked, blocked.sub(0)):
        assert_close(field.at(POINTS).mean, dense.sensors(POINTS) @ dense.mean / (2 + 1j))
    assert_close(blocked.sub(1).mean.value, dense.mean[-1] / (2 + 1j))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pc_type": "lu", "mat_mumps_icntl_24": 1},
        {"pc_type": "lu", "mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-9, "mat_mumps_cntl_5": 1},
        {"pc_type": "lu", "mat_mumps_cntl_4": 1e-3, "ksp_error_if_not_converged": True},
        {"pc_type": "none", "ksp_type": "lsqr", "ksp_rtol": 1e-6},
        {"pc_type": "jacobi", "ksp_type": "minres", "ksp_rtol": 0.5},
        {"pc_type": "jacobi", "ksp_type": "gmres", "ksp_convergence_test": "skip", "ksp_max_it": 9},
        {"pc_type": "jacobi", "ksp_max_it": 200, "ksp_error_if_not_converged": True},
        {"pc_type": "redundant", "ksp_type": "preonly", "redundant_pc_type": "svd"},
    ],
)
def test_a_singular_operator_is_refused_whatever_the_options(options):
    p = insulated(4)
    with pytest.raises(sf.InputError, match=r"singular.*nullspace="):
        sf.pde_prior(*p.singular, uncertain={}, petsc_options=options)


@pytest.mark.parallel
def test_a_null_space_that_is_none_is_refused():
    p = insulated(4)
    (a, L), u = p.singular, fem.Function(p.V)
    reaction = a + constant(p.V.mesh, 1e-5) * ufl.inner(p.u, p.v) * ufl.dx
    F = ufl.action(a, u) - L
    for message, forms, options in [
        ("no null space.*leaves", (reaction, L), {"nullspace": "constant"}),
        (r"nullspace\[1\], the operator leaves", (a, L), {"nullspace": [1.0, p.f]}),
        ("Dirichlet condition holds", (a, L), {"nullspace": "constant", "bcs": clamped(p.V)}),
        ("zero or a combination", (a, L), {"nullspace": [1.0, 2.0]}),
        ("zero or a combination", (a, L), {"nullspace": [u]}),
        ("needs a displacement", (a, L), {"nullspace": "rigid"}),
        ("must be 'constant'", (a, L), {"nullspace": "constants"}),
        ("has 2 entries", (a, L), {"nullspace": [None, "constant"]}),
        ("another mesh", (a, L), {"nullspace": [fem.Function(lagrange(square(2)))]}),
        ("snes_", (F, u), {"nullspace": "constant", "petsc_options": {"snes_rtol": 1e-9}}),
    ]:
        with pytest.raises(sf.InputError, match=message):
            sf.pde_prior(*forms, uncertain={}, **options)


def test_a_pressure_that_an_outlet_fixes_has_no_null_space():
    c = channel("space", 2)
    with pytest.raises(sf.InputError, match=r"no null space.*nullspace\[1\]"):
        sf.pde_prior(*c.forms, bcs=c.bcs, uncertain={}, nullspace=[None, "constant"])
    with pytest.raises(sf.InputError, match=r"no null space.*\[None, 'constant'\]"):
        sf.pde_prior(*c.forms, bcs=c.bcs, uncertain={}, nullspace="constant")
