"""Blocked problems, against closed forms, dense algebra and the same on a mixed element."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import statfem_dolfinx as sf
from statfem_dolfinx.spaces.assembly import COMPLEX_BUILD

from saddle_points import (
    POINTS,
    SOURCE,
    Dense,
    assert_nodal,
    channel,
    held_by_multiplier,
    insulated,
    laplace,
    real_space,
)
from support import (
    COMM,
    assert_close,
    clamped,
    constant,
    dense_posterior,
    everywhere,
    lagrange,
    square,
)

X, Y = POINTS.T


@pytest.mark.parametrize("kind", ["space", pytest.param("lists", marks=pytest.mark.parallel)])
def test_poiseuille_flow_has_its_closed_form_in_each_block(kind):
    c = channel(kind)
    prior = sf.pde_prior(*c.forms, bcs=c.bcs, uncertain={c.mu: sf.Normal(0.3), c.U: sf.Normal(0.2)})
    velocity, pressure = prior.sub(0), prior.sub(1)
    assert velocity.function_space is c.V and pressure.function_space is c.Q
    profile = np.c_[4 * Y * (1 - Y), 0 * X]
    assert_close(velocity.at(POINTS).mean.real, profile)
    assert_close(velocity.at(POINTS).std.real, 0.2 * profile)
    assert_close(prior.at(POINTS).mean[:, 2].real, 16 * (1 - X))
    std, x = everywhere(pressure.std())
    assert_close(std, 8 * (1 - x[:, 0]) * np.hypot(0.3, 2 * 0.2))
    shear = prior.derive(lambda w: c.mu * ufl.split(w)[0][0].dx(1)).at(POINTS)
    assert_close(shear.std.real, np.abs(4 - 8 * Y) * np.hypot(0.3, 2 * 0.2))


@pytest.mark.long
@pytest.mark.parametrize("options", [None, {"snes_type": "newtonls"}])
def test_a_nonlinear_flow_in_blocks_is_that_on_a_mixed_element(options):
    found = []
    for kind in ("mixed", "space", "lists"):
        c = channel(kind)
        c.f.interpolate(lambda x: np.array([0 * x[0], 50 * x[0]]))
        uncertain = {c.f: sf.Matern(5.0, 0.5), c.mu: sf.Normal(0.3), c.U: sf.Normal(0.2)}
        prior = sf.pde_prior(*c.nonlinear, bcs=c.bcs, uncertain=uncertain, petsc_options=options)
        found.append([(x := prior.at(POINTS)).mean, x.std])
    assert_close(found[1:], [found[0]] * 2)
    assert not any(u.x.array.any() for u in c.nonlinear[1])


@pytest.mark.parametrize("method", ["sensor", pytest.param("sparse", marks=pytest.mark.parallel)])
def test_a_multiplier_on_a_real_space_matches_dense_algebra(method):
    p, dense = insulated(15), Dense(15, "mean")
    prior = sf.pde_prior(*p.blocked, uncertain={p.f: SOURCE})
    post = sf.condition(prior, sf.Observations(POINTS, dense.readings(), 0.01), method=method)
    *posterior, evidence = dense.given(dense.sensors(POINTS), dense.readings(), 0.01)
    assert post.log_evidence == pytest.approx(evidence, abs=1e-8)
    for field, (mean, covariance) in (
        (prior, (dense.mean, dense.covariance)),
        (post.solution, posterior),
    ):
        assert_nodal(field, dense.grid.points, mean, covariance)
        assert float(field.sub(1).mean) == pytest.approx(mean[-1])
        assert float(field.sub(1).std()) == pytest.approx(covariance[-1, -1] ** 0.5)


@pytest.mark.parametrize("method", ["sensor", pytest.param("sparse", marks=pytest.mark.parallel)])
def test_a_multiplier_on_a_submesh_is_read_and_matches_dense_algebra(method):
    p, dense = held_by_multiplier(15), Dense(15, "edge")
    prior, n = sf.pde_prior(*p.forms, **p.options), dense.nodes
    H = np.vstack([dense.sensors(POINTS), np.eye(len(dense.mean))[n + np.array([3, 20])]])
    values = H @ dense.mean * 1.3
    inside = sf.Observations(POINTS, values[:-2], 0.01, block=0)
    fluxes = sf.Observations(dense.edge[[3, 20]], values[-2:], 0.01, block=1)
    post = sf.condition(prior, [inside, fluxes], method=method)
    mean, covariance, evidence = dense.given(H, values, 0.01)
    assert post.log_evidence == pytest.approx(evidence, abs=1e-8)
    assert_nodal(post.solution.sub(0), dense.grid.points, mean[:n], covariance[:n, :n], 1e-7)
    assert_nodal(post.solution.sub(1), dense.edge, mean[n:], covariance[n:, n:])
    # All that is put in flows out through the boundary.
    outflow = post.solution.sub(1).integral(ufl.dx(p.Q.mesh))
    put_in = post.input(p.f).integral(ufl.dx(p.V.mesh))
    assert_close([outflow.mean, outflow.std], [put_in.mean, put_in.std])


@pytest.mark.long
def test_multipliers_with_no_node_of_the_solution_beside_them_get_their_exact_std():
    p = held_by_multiplier(14, degree=3, element=("DG", 0))
    prior = sf.pde_prior(*p.forms, **p.options)
    std, x = everywhere(prior.std(tolerance=0))
    assert_close(std[::40], prior.at(x[::40]).std)


@pytest.mark.long
def test_two_subdomains_that_an_interface_joins_give_the_flux_through_it():
    """u = x + jump on the right, with the conductivity k: the multiplier is the flux k."""
    domain = square(4, ghost_mode=mesh.GhostMode.shared_facet)
    halves = [
        mesh.locate_entities(domain, 2, lambda x, s=s: s * (x[0] - 0.5) > -1e-9) for s in (-1, 1)
    ]
    cut = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5))
    parts = [
        mesh.create_submesh(domain, *x)[:2] for x in ((2, halves[0]), (2, halves[1]), (1, cut))
    ]
    spaces = [lagrange(part) for part, _ in parts]
    Z, k, end = ufl.MixedFunctionSpace(*spaces), constant(domain, 3.0), constant(domain, 1.0)
    (u0, u1, p), (v0, v1, q) = ufl.TrialFunctions(Z), ufl.TestFunctions(Z)
    sides = [
        fem.compute_integration_domains(
            fem.IntegralType.interior_facet, domain.topology, cut
        ).reshape(-1, 2)
    ] * 2
    is_left = np.isin(sides[0][:, 0], halves[0])
    ds = ufl.ds(
        domain, subdomain_data=[(0, sides[0][is_left].ravel()), (1, sides[1][~is_left].ravel())]
    )
    a = k * laplace(u0, v0) + k * laplace(u1, v1)
    a += (ufl.inner(u1, q) + ufl.inner(p, v1)) * ds(1) - (ufl.inner(u0, q) + ufl.inner(p, v0)) * ds(
        0
    )
    bcs = [
        fem.dirichletbc(g, fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)), V)
        for g, V, at in ((constant(domain, 0.0), spaces[0], 0), (end, spaces[1], 1))
    ]
    uncertain, maps = {k: sf.Normal(0.4), end: sf.Normal(0.1)}, [x for _, x in parts]
    prior = sf.pde_prior(a, [None] * 3, bcs=bcs, uncertain=uncertain, entity_maps=maps)
    flux, right = prior.sub(2).at([[0.5, 0.3]]), prior.sub(1).at([[0.8, 0.3]])
    assert_close([flux.mean, flux.std, right.mean, right.std], [[3.0], [0.5], [0.8], [0.08]])
    slope = sf.Observations([[0.8, 0.3]], [1.1], 0.1, block=1, quantity=lambda u: u.dx(0))
    assert float(sf.condition(prior, slope).input(end).mean) == pytest.approx(1.05)


@pytest.mark.parametrize("kind", ["space", pytest.param("mixed", marks=pytest.mark.long)])
def test_a_discrepancy_and_a_trend_address_one_block(kind):
    c = channel(kind)
    prior = sf.pde_prior(*c.forms, bcs=c.bcs, uncertain={c.U: sf.Normal(0.2)})
    values, d = 20 * (1 - X) + np.sin(5 * Y), sf.Matern(1.0, 0.5)
    data = sf.Observations(POINTS, values, 0.1, block=1)
    post = sf.condition(prior, data, discrepancy=[None, d], trend=[None, "constant"])
    covariance = sf.random_field(c.Q, d).at(POINTS).cov + np.outer(*[3.2 * (1 - X)] * 2)
    mean, _, evidence = dense_posterior(
        16 * (1 - X), covariance, np.eye(7), values, 0.01 * np.eye(7), np.ones((7, 1))
    )
    assert post.log_evidence == pytest.approx(evidence, abs=1e-8)
    assert_close(post.response.sub(1).at(POINTS).mean.real, mean[:7] + mean[7])
    assert not post.discrepancy.sub(0).at(POINTS).std.any()
    assert "discrepancy[1].sigma" in post.hyperparameters


@pytest.mark.long
@pytest.mark.parametrize(
    "make",
    [
        lambda V: sf.Matern(0.02, 0.4),
        lambda V: sf.SquaredExponential(0.02, 0.4),
        lambda V: sf.WhiteNoise(0.002),
        lambda V: sf.karhunen_loeve(V, sf.Matern(0.02, 0.4), terms=5),
    ],
)
def test_a_plain_discrepancy_and_trend_leave_the_multipliers_out(make):
    p = held_by_multiplier(4)
    priors = [sf.pde_prior(*p.forms, **p.options)]
    priors += [sf.pde_prior(p.forms[0][0][0], p.forms[1][0], bcs=clamped(p.V), **p.options)]
    data, x = sf.Observations(POINTS, 0.05 * X, 0.01), ufl.SpatialCoordinate(p.V.mesh)
    for trend in ("linear", [p.f, x[0], lambda x: x[1] ** 2]):
        blocked, plain = (sf.condition(y, data, discrepancy=make(p.V), trend=trend) for y in priors)
        assert blocked.log_evidence == pytest.approx(plain.log_evidence)
        assert_close(*(everywhere(y.response.std())[0] for y in (blocked, plain)))
        assert_close(*(everywhere(y.sub(1).mean)[0] for y in (blocked.response, blocked.solution)))


@pytest.mark.long
def test_a_multiplier_for_the_mean_pressure_gives_the_std_of_its_null_space():
    c = channel("lists", 10, closed=True)
    (a, L), R = c.forms, real_space(c.V.mesh)
    mean = ufl.inner(ufl.TrialFunction(R), ufl.TestFunction(c.Q)) * ufl.dx
    bordered = [[*a[0], None], [*a[1], mean], [None, ufl.adjoint(mean), None]]
    options = {"bcs": c.bcs, "uncertain": {c.f: sf.Matern([5.0, 0.0], 0.5)}}
    std, x = everywhere(sf.pde_prior(bordered, L, **options).sub(0).std())
    singular = sf.pde_prior(a, L, nullspace=[None, "constant"], **options)
    assert_close(std[::9], singular.sub(0).at(x[::9]).std, 1e-7)


@pytest.mark.long
@pytest.mark.parametrize(("size", "viscosity"), [(1e-6, 1e-3), (1e5, 1e21), (1e-6, 1e12)])
def test_a_fluid_at_rest_has_its_pressure_in_any_units(size, viscosity):
    domain = mesh.create_rectangle(COMM, [[0, 0], [size, size]], [3, 3])
    V, mu, g = lagrange(domain, 2, (2,)), constant(domain, viscosity), constant(domain, 1.0)
    W = ufl.MixedFunctionSpace(V, lagrange(domain), real_space(domain))
    (u, p, c), (v, q, d) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = mu * laplace(u, v) - (ufl.inner(p, ufl.div(v)) + ufl.inner(ufl.div(u), q)) * ufl.dx
    mean = (ufl.inner(c, q) + ufl.inner(p, d)) * ufl.dx
    for form, nullspace in ((a + mean, None), (a, [None, "constant"])):
        options = {"bcs": clamped(V), "uncertain": {g: sf.Normal(0.1)}, "nullspace": nullspace}
        prior = sf.pde_prior(form, ufl.inner(g, v[0]) * ufl.dx, **options)
        assert_close(prior.sub(1).at(size * POINTS).mean, size * (X - 0.5))


@pytest.mark.long
@pytest.mark.skipif(COMPLEX_BUILD, reason="an energy is real")
def test_the_derivative_of_an_energy_is_taken_with_a_jacobian_in_either_style():
    p, dense = insulated(4), Dense(4, "mean")
    state, W = [fem.Function(p.V), fem.Function(p.R)], ufl.MixedFunctionSpace(p.V, p.R)
    energy = (ufl.grad(state[0]) ** 2 / 2 + (state[1] - p.f) * state[0]) * ufl.dx
    F = ufl.derivative(energy, state, ufl.TestFunctions(W))
    J = ufl.derivative(F, state, ufl.TrialFunctions(W))
    for given in (None, 1.1 * J, ufl.extract_blocks(J)):
        prior = sf.pde_prior(F, state, J=given, uncertain={})
        assert_close(prior.at(POINTS).mean, dense.sensors(POINTS) @ dense.mean)


@pytest.mark.parallel
def test_a_rank_may_have_no_cell():
    """−exp(κ) u'' = x − 1/2 gives u(1) = exp(−κ)/24, and the multiplier is the mean load."""
    V = lagrange(mesh.create_unit_interval(COMM, 2), 2)
    u, v, kappa, R = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        constant(V.mesh, 0),
        real_space(V.mesh),
    )
    a, L = ufl.exp(kappa) * laplace(u, v), ufl.inner(ufl.SpatialCoordinate(V.mesh)[0], v) * ufl.dx
    border = ufl.inner(ufl.TrialFunction(R), v) * ufl.dx
    options = {"uncertain": {kappa: sf.Normal(0.1)}, "order": 3}
    blocked = sf.chaos_prior([[a, border], [ufl.adjoint(border), None]], [L], **options)
    for prior in (blocked, sf.chaos_prior(a, L, nullspace="constant", **options)):
        assert_close(prior.at([1.0]).mean, [np.exp(0.005) / 24])
    assert float(blocked.sub(1).mean) == pytest.approx(0.5)


def test_mistakes_in_blocks_are_named():
    p, c = insulated(2), channel("lists", 2)
    (a, L), (F, state), R = c.forms, c.nonlinear, real_space(c.V.mesh)
    r, s = ufl.TrialFunction(R), ufl.TestFunction(R)
    on_real = fem.dirichletbc(constant(p.V.mesh, 0.0), np.zeros(0, np.int32), p.R)
    mistakes = {
        "square list of lists": (a[:1], L, []),
        "no test function of block 1": ([a[0], [None, None]], L, []),
        "in one order": (a, [None, L[0]], []),
        "Give both alike": (p.blocked[0], p.singular[1], []),
        "must be a bilinear": (p.blocked[0] - p.blocked[1], p.blocked[1], []),
        r"Block \[0\] of L must be a linear": (a, [a[0][0]], []),
        "holds several blocks": ([[p.blocked[0]]], [None], []),
        r"2 block\(s\), and there are 1": (F, state[0], []),
        "space of its test function": (F, state[::-1], []),
        "space of no block": (a, L, clamped(p.V)),
        "on a real space. Make": (*p.blocked, [on_real]),
        "Every block is on a real": ([[ufl.inner(r, s) * ufl.dx]], [None], []),
    }
    for message, (first, second, bcs) in mistakes.items():
        with pytest.raises(sf.InputError, match=message):
            sf.pde_prior(first, second, bcs=bcs, uncertain={})
    prior, data = sf.pde_prior(*p.blocked, uncertain={}), sf.Observations(POINTS, X, 1.0)
    for message, call in {
        "2 parts; 2 is none": lambda: prior.sub(2),
        "2 parts; 3 is none": lambda: sf.condition(prior, sf.Observations(POINTS, X, 1, block=3)),
        "takes no blocks": lambda: sf.discretisation_error(*p.blocked, coarse_space=p.V),
        "has 1 entries": lambda: sf.condition(prior, data, discrepancy=[SOURCE]),
        r"trend\[1\] must be None": lambda: sf.condition(prior, data, trend=[None, "constant"]),
        "for no block": lambda: sf.condition(prior, data, discrepancy=[None, None]),
    }.items():
        with pytest.raises(sf.InputError, match=message):
            call()
