from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc

import statfem_dolfinx as sf
from statfem_dolfinx.linalg.options import temporary_options
from statfem_dolfinx.pde.nonlinear import snes
from statfem_dolfinx.pde.nonlinear.newton import Newton
from statfem_dolfinx.spaces.assembly import COMPLEX_BUILD

from support import COMM, assert_close, bar, constant, everywhere, lagrange

X = np.array([0.25, 0.5, 1.0])


@pytest.fixture
def without_snes(monkeypatch):
    """Take away the last resort, so that a test sees our own method fail."""
    monkeypatch.setattr(snes, "snes_root", lambda *_: None)


def cantilever(traction, metre=1.0, pascal=1.0):
    """A Saint Venant-Kirchhoff strip, 12 by 1, with a dead load across its free end."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [12 * metre, metre]], [10, 1])
    V = lagrange(domain, 2, (2,))
    u, v = fem.Function(V), ufl.TestFunction(V)
    mu, q = constant(domain, 500 * pascal), constant(domain, traction * pascal)
    end = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > 11.99 * metre)
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, end, 1))
    F = ufl.Identity(2) + ufl.grad(u)
    strain = (F.T * F - ufl.Identity(2)) / 2
    stress = mu * (2 * strain + ufl.tr(strain) * ufl.Identity(2))
    R = ufl.inner(F * stress, ufl.grad(v)) * ufl.dx + ufl.inner(q, v[1]) * ds(1)
    held = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-6 * metre)
    bcs = [fem.dirichletbc(constant(domain, (0, 0)), held, V)]
    return SimpleNamespace(R=R, u=u, q=q, bcs=bcs, ds=ds(1))


def stepped_by_dolfinx(c, traction, increments):
    options = {"snes_linesearch_type": "basic", "snes_rtol": 1e-11, "snes_stol": 1e-11}
    options |= {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "ksp_type": "preonly"}
    problem = NonlinearProblem(
        c.R, c.u, bcs=c.bcs, petsc_options_prefix="test_newton_", petsc_options=options
    )
    for c.q.value in np.linspace(0, traction, increments + 1)[1:]:
        problem.solve()
        assert problem.solver.getConvergedReason() > 0
    return everywhere(c.u)[0]


@pytest.mark.parametrize(
    ("traction", "increments"), [pytest.param(0.4, 1, marks=pytest.mark.parallel), (12.0, 30)]
)
def test_a_cantilever_bends_as_under_plain_newton_with_stepped_loads(
    without_snes, traction, increments
):
    c = cantilever(traction)
    found = everywhere(sf.pde_prior(c.R, c.u, bcs=c.bcs, uncertain={}).mean)[0]
    assert_close(found, stepped_by_dolfinx(c, traction, increments))
    assert found[:, 1].min() < -1


@pytest.mark.serial
@pytest.mark.parametrize(("metre", "pascal"), [(1e-6, 1e9), (1e3, 1e-12)])
def test_the_cantilever_does_not_depend_on_units(without_snes, metre, pascal):
    tips = []
    for c, unit in ((cantilever(12.0), 1.0), (cantilever(12.0, metre, pascal), metre)):
        prior = sf.pde_prior(c.R, c.u, bcs=c.bcs, uncertain={})
        tips.append(prior.at([[11.9 * unit, 0.5 * unit]]).mean / unit)
    assert_close(*tips)


def test_a_bent_cantilever_springs_back_to_zero(without_snes):
    c = cantilever(0.04)
    assert np.abs(stepped_by_dolfinx(c, 0.04, 1)).max() > 0.1
    c.q.value = 0.0
    assert np.abs(everywhere(sf.pde_prior(c.R, c.u, bcs=c.bcs, uncertain={}).mean)[0]).max() < 1e-11


def test_samples_far_from_the_mean_converge_too():
    c = cantilever(0.0)
    quantities = {"q": lambda w: c.q * c.ds, "tip": lambda w: w[1] * c.ds}
    result = sf.monte_carlo(
        c.R, c.u, bcs=c.bcs, uncertain={c.q: sf.Normal(4.0)}, samples=5, quantities=quantities
    )
    tractions, tips = (result.quantities[name].values for name in quantities)
    worst = np.abs(tractions).argmax()
    stepped_by_dolfinx(c, tractions[worst], 20)
    expected = COMM.allreduce(fem.assemble_scalar(fem.form(c.u[1] * c.ds))).real
    assert abs(expected) > 5 and tips[worst] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("may_damp", [False, True])
def test_a_bar_is_crushed_although_a_full_step_inverts_it(without_snes, monkeypatch, may_damp):
    """The stress E ln(1 + u') is uniform, and E is 1 in one half and 3 in the other."""
    if not may_damp:  # which leaves only the stepping of the Dirichlet value
        monkeypatch.setattr(Newton, "_damp", lambda *_: None)
    b, stretches = bar(4), np.array([0.2**3, 0.2])
    u, v = fem.Function(b.V), ufl.TestFunction(b.V)
    b.kappa.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 3.0))
    tip = fem.locate_dofs_geometrical(b.V, lambda x: x[0] > 0.99)
    bcs = [*b.bcs, fem.dirichletbc(constant(b.V.mesh, stretches.mean() - 1), tip, b.V)]
    F = b.kappa * ufl.inner(ufl.ln(1 + u.dx(0)), v.dx(0)) * ufl.dx
    prior = sf.pde_prior(F, u, bcs=bcs, uncertain={})
    assert_close(prior.at([0.5, 1.0]).mean, np.cumsum(stretches - 1) / 2)


@pytest.fixture(scope="module")
def pointwise():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 3), ("DG", 0))
    u, v, f = fem.Function(V), ufl.TestFunction(V), constant(V.mesh, 1.0)

    def prior(law, value, start=0.0, **options):
        u.x.array[:], f.value = start, value
        F = ufl.inner(law(u) - f, v) * ufl.dx
        return sf.pde_prior(F, u, uncertain={f: sf.Normal(1.0)}, **options).at([0.5])

    return prior


# Full steps overshoot on the first law, and diverge on the second.
@pytest.mark.long
@pytest.mark.serial
@given(st.floats(-25, 25), st.floats(-1.5, 1.5), st.floats(-30, 30))
def test_roots_of_monotone_laws_from_any_start(pointwise, root, angle, start):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(snes, "snes_root", lambda *_: None)
        steep = pointwise(lambda u: ufl.sinh(u - 100), np.sinh(root), 100 + start)
        flat = pointwise(lambda u: ufl.atan(u - 100), angle, 100 + start)
    assert_close([steep.mean[0], flat.mean[0]], [100 + root, 100 + np.tan(angle)])
    assert_close([steep.std[0] * np.cosh(root), flat.std[0] * np.cos(angle) ** 2], [1, 1])


def test_a_field_that_is_tiny_beside_another_converges_and_one_of_zero_does_not_hinder(
    without_snes,
):
    line = mesh.create_unit_interval(COMM, 3)
    element = basix.ufl.element("P", "interval", 1)
    W = fem.functionspace(line, basix.ufl.mixed_element([element] * 3))
    w, (p, q, r) = fem.Function(W), ufl.TestFunctions(W)
    big, tiny, zero = ufl.split(w)
    terms = ((1e15 * (big - 1e5 / 3), p), (tiny + tiny**3 - 10, q), (zero + 3 * big - 1e5, r))
    F = sum(ufl.inner(*term) for term in terms) * ufl.dx
    found = sf.pde_prior(F, w, uncertain={}).at([0.4]).mean[0]
    assert_close(found / [1e5 / 3, 2, 1e3], [1, 1, 0], 1e-12)


def test_options_hold_for_one_call_only(pointwise):
    def cubic(**options):
        return pointwise(lambda u: u + u**3, 10.0, **options).mean[0]

    before = PETSc.Options().getAll()
    assert cubic(petsc_options={"snes_type": "ksponly"}) == pytest.approx(10)  # one step
    assert cubic() == pytest.approx(2)
    with pytest.raises(sf.InputError, match=r"did not converge.*snes_\*"):
        cubic(petsc_options={"snes_max_it": 1})
    assert PETSc.Options().getAll() == before
    with temporary_options("statfem_newton_", {}, {"snes_type": "ksponly"}):
        assert cubic() == pytest.approx(10)
        assert cubic(petsc_options={"snes_type": "newtonls"}) == pytest.approx(2)


@pytest.mark.parallel
def test_snes_takes_full_steps_where_its_line_search_fails():
    c = cantilever(0.4)
    c.bcs[0].g.value[:] = (0.01, 0.02)
    prior = sf.pde_prior(c.R, c.u, bcs=c.bcs, uncertain={}, petsc_options={"snes_max_it": 12})
    assert_close(everywhere(prior.mean)[0], stepped_by_dolfinx(c, 0.4, 1))


def conduction():
    """((1 + u) u')' = 0 with a flux q gives u + u²/2 = q x. J is that of Picard's iteration."""
    b = bar(8)
    u, du, v = fem.Function(b.V), ufl.TrialFunction(b.V), ufl.TestFunction(b.V)
    F, J = ((1 + u) * ufl.inner(w.dx(0), v.dx(0)) * ufl.dx for w in (u, du))
    return F - b.L, u, J, {"bcs": b.bcs, "uncertain": {b.force: sf.Normal(0.1)}}


@pytest.mark.parametrize(
    "options",
    [pytest.param(None, marks=pytest.mark.parallel), {"snes_rtol": 1e-12}, {"pc_type": "jacobi"}],
)
def test_an_approximate_jacobian_gives_the_true_mean_and_covariance(options):
    F, u, J, arguments = conduction()
    found = sf.pde_prior(F, u, J=J, petsc_options=options, **arguments).at(X)
    assert_close(found.mean, np.sqrt(1 + 2 * X) - 1)
    assert_close(found.std, 0.1 * X / np.sqrt(1 + 2 * X))


@pytest.mark.long
@pytest.mark.serial
def test_an_approximate_jacobian_drives_the_iteration_of_every_prior():
    F, u, J, arguments = conduction()
    for prior in (
        lambda J: sf.pde_prior(F, u, J=J, **arguments),
        lambda J: sf.monte_carlo(F, u, J=J, samples=4, **arguments),
        lambda J: sf.chaos_prior(F, u, J=J, order=2, **arguments),
    ):
        given, exact = prior(J).at(X), prior(None).at(X)
        assert_close([given.mean, given.std], [exact.mean, exact.std])
    with pytest.raises(sf.InputError, match="J may be too far"):
        sf.pde_prior(F, u, J=-J, **arguments)


@pytest.mark.skipif(not COMPLEX_BUILD, reason="needs the complex build of PETSc")
@pytest.mark.parametrize("options", [None, {"snes_max_it": 20}])
def test_a_complex_problem_with_an_uncertain_dirichlet_value(options):
    """(u u')' = 0 with a flux q and u(0) = g gives u² = g² + 2 q x."""
    b = bar(8)
    u, v, g = fem.Function(b.V), ufl.TestFunction(b.V), constant(b.V.mesh, 2 + 1j)
    u.x.array[:] = 2.0
    bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(b.V, lambda x: x[0] == 0), b.V)]
    F = ufl.inner(u * u.dx(0), v.dx(0)) * ufl.dx - b.L
    prior = sf.pde_prior(F, u, bcs=bcs, uncertain={g: sf.Normal(0.1)}, petsc_options=options)
    exact = np.sqrt((2 + 1j) ** 2 + 2 * X)
    change = (0.1 * (2 + 1j) / exact).view(float)
    assert_close(prior.at(X).mean, exact)
    assert_close(prior.at(X).cov, np.outer(change, change))


def test_a_jacobian_that_cannot_be_one_is_refused():
    (F, u, J, arguments), b = conduction(), bar()
    for message, call in {
        "J must be a bilinear": lambda: sf.pde_prior(F, u, J=F, **arguments),
        "J is compiled": lambda: sf.pde_prior(F, u, J=fem.form(J), **arguments),
        "unknown's space": lambda: sf.pde_prior(F, u, J=b.a, **arguments),
        "J is for a nonlinear": lambda: sf.pde_prior(b.a, b.L, bcs=b.bcs, J=b.a, uncertain={}),
    }.items():
        with pytest.raises(sf.InputError, match=message):
            call()
