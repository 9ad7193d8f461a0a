"""The private copy of the user's problem: views, later changes, and options of the compiler."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, mesh

import statfem_dolfinx as sf

from support import COMM, assert_close, bar, constant, lagrange

UNIFORM = sf.SquaredExponential([0.1, 0.3], 1e5)  # so long that each component is one number


@pytest.fixture
def pair():
    V = lagrange(mesh.create_unit_interval(COMM, 6), shape=(2,))
    g = fem.Function(V)
    g.x.array[:] = np.resize([1.0, 2.0], len(g.x.array))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), g


@pytest.mark.parallel
def test_a_view_in_a_form_is_as_uncertain_as_its_function(pair):
    _, u, v, g = pair
    a, L = ufl.inner(u, v) * ufl.dx, ufl.inner(ufl.as_vector([g.sub(1), g[0]]), v) * ufl.dx
    found = sf.pde_prior(a, L, uncertain={g: UNIFORM}).at([0.5])
    assert_close([found.mean[0], found.std[0]], [[2, 1], [0.3, 0.1]], 1e-8)
    quantities = {
        "solution": lambda w: w.sub(0) * ufl.dx,
        "view": lambda w: g.sub(1) * ufl.dx,
        "component": lambda w: g[1] * ufl.dx,
    }
    result = sf.monte_carlo(a, L, uncertain={g: UNIFORM}, samples=5, quantities=quantities)
    *others, expected = (x.values for x in result.quantities.values())
    assert expected.std() > 0.05
    assert_close(others, [expected, expected])


@pytest.mark.parallel
def test_a_view_as_a_dirichlet_value_is_uncertain(pair):
    V, u, v, g = pair
    bcs = []
    for i in range(2):  # each component is held at the other one of g
        value = g.sub(1 - i)
        V.mesh.topology.create_connectivity(0, 1)
        end = mesh.locate_entities_boundary(V.mesh, 0, lambda x: x[0] == 0)
        dofs = fem.locate_dofs_topological((V.sub(i), value.function_space), 0, end)
        bcs.append(fem.dirichletbc(value, dofs, V.sub(i)))
    a, L = ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.inner(constant(V.mesh, (0, 0)), v) * ufl.dx
    found = sf.pde_prior(a, L, bcs=bcs, uncertain={g: UNIFORM}).at([0.5])
    assert_close([found.mean[0], found.std[0]], [[2, 1], [0.3, 0.1]])


def test_views_into_the_unknown_are_solved_for(pair):
    V, _, v, g = pair
    w = fem.Function(V)
    x, y = w.split()
    F = ufl.inner(ufl.as_vector([x + x**3 - 2 * g[0], y - x * g[1]]), v) * ufl.dx
    found = sf.pde_prior(F, w, uncertain={g: UNIFORM}).at([0.5])
    assert_close([found.mean[0], found.std[0]], [[1, 2], [0.05, np.hypot(0.1, 0.3)]], 1e-8)


def test_keys_and_unknowns_that_share_values_are_refused(pair):
    V, u, v, g = pair
    a, L, twin = ufl.inner(u, v) * ufl.dx, ufl.inner(g, v) * ufl.dx, fem.Function(V, g.x)
    for message, arguments, uncertain in (
        ("share one vector", (a, L), {g: UNIFORM, twin: UNIFORM}),
        ("Pass the whole Function", (L, g.sub(0)), {}),
        ("unknown cannot be a key", (L, g), {g: UNIFORM}),
    ):
        with pytest.raises(sf.InputError, match=message):
            sf.pde_prior(*arguments, uncertain=uncertain)
    advised = sf.pde_prior(a, L, uncertain={g: sf.Matern([0.1, 0.0], 0.5, normalise=True)})
    assert_close(advised.at([0.5]).std[0], [0.1, 0.0])


@pytest.mark.parallel
def test_where_an_uncertain_and_a_certain_condition_meet_the_later_holds():
    b = bar(4)
    g, held = constant(b.V.mesh, 5.0), fem.locate_dofs_geometrical(b.V, lambda x: x[0] == 0)
    both = [*b.bcs, fem.dirichletbc(g, held, b.V)]
    for bcs, expected in ((both, [5.5, 0.2]), (both[::-1], [0.5, 0.0])):
        found = sf.pde_prior(b.a, b.L, bcs=bcs, uncertain={g: sf.Normal(0.2)}).at([0.5])
        assert_close([found.mean[0], found.std[0]], expected)
    assert g.value == 5


@pytest.mark.parallel
@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_the_model_does_not_read_the_users_objects_again(is_nonlinear):
    """u(1) = start + force · exp(−κ − log) for uniform coefficients."""
    b = bar(4)
    log, start, w = constant(b.V.mesh, 0.0), fem.Function(b.V), fem.Function(b.V)
    start.x.array[:] = 3.0
    cells = [(1, np.arange(b.V.mesh.topology.index_map(1).size_local, dtype=np.int32))]
    dx = ufl.Measure("dx", b.V.mesh, subdomain_data=cells)(1)
    u, v = w if is_nonlinear else ufl.TrialFunction(b.V), ufl.TestFunction(b.V)
    a = ufl.exp(b.kappa + log) * ufl.inner(u.dx(0), v.dx(0)) * dx
    L = ufl.inner(b.force, v.dx(0)) * dx
    bcs = [fem.dirichletbc(start, fem.locate_dofs_geometrical(b.V, lambda x: x[0] == 0))]
    options = {"petsc_options": {}, "jit_options": {}, "entity_maps": []}
    forms = (a - L, w) if is_nonlinear else (a, L)
    prior = sf.pde_prior(*forms, bcs=bcs, uncertain={log: sf.Normal(1.0)}, **options).discrete

    for function in (b.kappa, start, w):
        function.x.array[:] = np.nan
    log.value = b.force.value = np.nan
    bcs.clear()
    cells.clear()
    options["petsc_options"] |= {"pc_type": "none", "ksp_max_it": 1, "snes_max_it": 0}
    options["entity_maps"].append(None)

    (source,), x = prior.law.variables, prior.space.points[:, 0]
    values = prior.forward_model.values({source: np.full((source.layout.owned, 1), 0.5)}, 1)
    moved = prior.forward_model.linearise({log: prior.inputs[log].offset + 0.5})
    for found in (values[:, 0], moved.linearised_at[None]):
        np.testing.assert_allclose(found, 3 + x * np.exp(-0.5), rtol=1e-12)
    assert np.isnan(log.value) and np.isnan(w.x.array).all()

    b.V.mesh.geometry.x[:] *= 2
    for call in (prior.forward_model.linearise, lambda: prior.forward_model.values({}, 1)):
        with pytest.raises(sf.InputError, match="mesh has moved"):
            call()


def test_compiler_options_reach_every_form_of_the_problem(monkeypatch):
    b, seen, original = bar(4), [], jit.ffcx_jit

    def spy(comm, form, **options):
        # The problem's own forms are those that hold a Function or Constant.
        if isinstance(form, ufl.Form) and (form.coefficients() or form.constants()):
            seen.append((options["form_compiler_options"]["verbosity"], options["jit_options"]))
        return original(comm, form, **options)

    monkeypatch.setattr(jit, "ffcx_jit", spy)
    options = {"form_compiler_options": {"verbosity": 40}, "jit_options": {"timeout": 77}}
    arguments = {"bcs": b.bcs, "uncertain": {b.force: sf.Normal(0.1)}, **options}
    sf.pde_prior(b.a, b.L, **arguments)
    sf.chaos_prior(b.a, b.L, order=1, **arguments)
    sf.monte_carlo(b.a, b.L, samples=2, quantities={"u": lambda u: u * ufl.dx}, **arguments)
    assert seen == [(40, {"timeout": 77})] * 8
    assert options["form_compiler_options"] == {"verbosity": 40}
    with pytest.raises(sf.InputError, match="jit_options must be a dict"):
        sf.pde_prior(b.a, b.L, **arguments | {"jit_options": "-O3"})
