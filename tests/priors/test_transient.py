"""Schemes, elements and errors of `transient_prior`, against loops written in NumPy."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import statfem_dolfinx as sf
from statfem_dolfinx.priors.transient import solves

from loops import (
    NODES,
    Dense,
    Waves,
    dense_rod,
    in_time,
    interpolation,
    matrices,
    rod,
    solved,
    waves,
)
from support import assert_close, constant, lagrange

TIMES, POINTS = np.array([0.0, 0.1, 0.2, 0.35, 0.4, 0.6]), np.array([0.3, 0.81])
STEPS = list(enumerate(zip(TIMES[1:], np.diff(TIMES), strict=True), start=1))
H, (M, K) = interpolation(POINTS), matrices()


def assert_moments(found, expected):
    assert_close(found.mean, expected[0], 1e-8)
    assert_close(found.std**2, expected[1] ** 2, 1e-8)


def test_bdf2_with_uneven_steps():
    p = rod()
    older, ratio = fem.Function(p.V), constant(p.V.mesh, 0.0)
    rate = (
        (1 + 2 * ratio) / (1 + ratio) * p.u - (1 + ratio) * p.old + ratio**2 / (1 + ratio) * older
    )
    F = ufl.inner(rate / p.dt - p.f, p.v) + p.k * ufl.inner(p.u.dx(0), p.v.dx(0))
    p.a, p.L = ufl.system(F * ufl.dx)

    def before_step(t, dt):
        ratio.value = 0.0 if t == TIMES[1] else dt / p.dt.value
        p.before_step(t, dt)

    def loop(x):
        u = [0 * NODES, NODES**2 + x.start]
        for n, (t, dt) in STEPS:
            w = 0.0 if n == 1 else dt / (TIMES[n - 1] - TIMES[n - 2])
            load = M @ (((1 + w) * u[-1] - w**2 / (1 + w) * u[-2]) / dt + t + x.f[n])
            u.append(solved((1 + 2 * w) / (1 + w) * M / dt + 0.3 * K, load, np.sin(3 * t)))
        return np.array(u[1:]) @ H.T

    uncertain = {p.old: Waves(0.3), p.f: sf.InTime(Waves(1.0), 0.2)}
    state = {p.old: lambda u: u, older: lambda u: p.old}
    prior = p.prior(TIMES, uncertain, state=state, before_step=before_step)
    dense = Dense(start=waves(0.3), f=in_time(waves(1.0), TIMES, 0.2))
    assert_moments(prior.at(POINTS), dense.moments(loop))


@pytest.mark.parametrize("is_interpolated", [False, True])
def test_newmark_with_an_accelerometer(is_interpolated):
    """A next value with a position in it is interpolated, and any other is a sum of vectors."""
    p = rod()
    velocity, acceleration = fem.Function(p.V), fem.Function(p.V)
    one = 1 + constant(p.V.mesh, 0.0) * ufl.SpatialCoordinate(p.V.mesh)[0] if is_interpolated else 1

    def new(u):
        return 4 * (u - p.old - p.dt * velocity) / p.dt**2 - acceleration

    F = ufl.inner(new(p.u) - p.f, p.v) + p.k * ufl.inner(p.u.dx(0), p.v.dx(0))
    p.a, p.L = ufl.system(F * ufl.dx)
    state = {
        p.old: lambda u: u,
        velocity: lambda u: velocity + one * p.dt / 2 * (acceleration + new(u)),
        acceleration: new,
    }

    def loop(x):
        states = [(NODES**2, x.v, 0 * NODES)]
        for n, (t, dt) in STEPS:
            u, v, a = states[-1]
            known = 4 * (u + dt * v) / dt**2 + a
            u = solved(4 * M / dt**2 + (0.3 + x.k) * K, M @ (known + t + x.f[n]), np.sin(3 * t))
            b = 4 * u / dt**2 - known
            states.append((u, v + dt / 2 * (a + b), b))
        return np.swapaxes(states, 0, 1) @ H.T

    uncertain = {velocity: Waves(0.3), p.f: sf.InTime(Waves(1.0), 0.2), p.k: sf.Normal(0.02)}
    dense = Dense(v=waves(0.3), f=in_time(waves(1.0), TIMES, 0.2), k=[0.02])
    values = dense.value(loop, np.random.default_rng(0).normal(size=len(dense.mean)))[2]
    data = sf.Observations(POINTS, values, 0.3, times=TIMES, quantity=lambda u: acceleration)
    post = sf.condition(p.prior(TIMES, uncertain, state=state), data)
    mean, std = dense.given(lambda x: loop(x)[2], values, 0.3).moments(loop)
    assert_moments(post.solution.at(POINTS), (mean[0], std[0]))
    assert_moments(post.solution.derive(lambda u: velocity).at(POINTS), (mean[1], std[1]))


@pytest.mark.long
@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_vector_or_mixed_state_with_a_boundary_function(is_mixed):
    """Its second component is the rod. The value of its condition is a fluctuating Function."""
    p, element = rod(), basix.ufl.element("Lagrange", "interval", 1)
    domain = p.V.mesh
    W = lagrange(domain, 1, (2,))
    W = fem.functionspace(domain, basix.ufl.mixed_element([element] * 2)) if is_mixed else W
    u, v, old, own = (
        ufl.TrialFunction(W),
        ufl.TestFunction(W),
        fem.Function(W),
        W.sub(1).collapse()[0],
    )
    g = fem.Function(own)
    old.sub(1).interpolate(lambda x: x[0] ** 2)
    F = ufl.inner((u - old) / p.dt, v) - ufl.inner(p.f, v[1]) + p.k * ufl.inner(u.dx(0), v.dx(0))
    left = fem.locate_dofs_geometrical((W.sub(1), own), lambda x: x[0] == 0)

    def before_step(t, dt):
        p.before_step(t, dt)
        g.x.array[:] = np.sin(3 * t)

    prior = sf.transient_prior(
        *ufl.system(F * ufl.dx),
        bcs=[fem.dirichletbc(g, left, W.sub(1))],
        times=TIMES,
        state={old: lambda u: 2 * (0.5 * u)},
        uncertain={g: sf.InTime(Waves(0.2), 0.2)},
        before_step=before_step,
    )
    dense = Dense(g=in_time(waves(0.2)[:1], TIMES, 0.2))
    values = np.random.default_rng(1).normal(0.4, 0.1, (6, 2))
    post = sf.condition(prior, sf.Observations(POINTS, values, 0.2, times=TIMES, component=1))

    def loop(x):
        return dense_rod(TIMES, g=x.g) @ H.T

    assert_moments(post.response.sub(1).at(POINTS), dense.given(loop, values, 0.2).moments(loop))


def test_a_factorisation_serves_until_the_matrix_changes(monkeypatch):
    made, original = [], solves.Linearisation
    monkeypatch.setattr(solves, "Linearisation", lambda *x: made.append(1) or original(*x))
    p = rod()
    times = np.append(np.linspace(7, 8, 31), np.linspace(8, 9, 8)[1:])
    p.prior(times, {p.f: sf.InTime(Waves(1.0), 0.2)})
    assert len(made) == 2
    # Each of the Gauss-Newton method's runs has one conductivity, and a source that changes.
    prior = p.prior(times[:31], {p.f: sf.InTime(Waves(0.1), 0.2), p.k: sf.Normal(0.01)})
    sf.infer(prior, sf.Observations([0.5], prior.at([0.5]).mean + 0.05, 0.05, times=times[:31]))
    assert len(made) < 15


def test_the_prior_and_the_users_objects_leave_each_other_alone():
    p = rod()
    prior = p.prior(TIMES, {p.old: Waves(0.3)})
    assert (p.dt.value, p.g.value, np.abs(p.f.x.array).sum()) == (1, 0, 0)
    p.k.value, p.old.x.array[:] = 5.0, 3.0
    expected = Dense(start=waves(0.3)).moments(lambda x: dense_rod(TIMES, x.start) @ H.T)
    assert_moments(prior.at(POINTS), expected)


def test_a_steady_posterior_as_the_initial_state():
    p = rod()
    field = sf.random_field(p.V, Waves(0.3), mean=lambda x: x[0] ** 2)
    start = sf.condition(field, sf.Observations([0.5], [0.6], 0.1)).response
    dense = Dense(start=waves(0.3)).given(lambda x: 0.25 + x.start[4:5], np.array([0.6]), 0.1)
    expected = dense.moments(lambda x: dense_rod(TIMES, x.start) @ H.T)
    assert_moments(p.prior(TIMES, {p.old: start}).at(POINTS), expected)


def test_errors_name_the_time():
    p, times = rod(), np.linspace(0, 10, 101)
    with pytest.raises(sf.InputError, match=r"times\[2\] = 0.1 comes after 0.2"):
        p.prior([0.0, 0.2, 0.1], {})
    stray = fem.Function(p.V, name="stray")
    with pytest.raises(
        sf.InputError, match=r"stray of state is in no form, so the step from t = 0"
    ):
        p.prior(TIMES, {}, state={p.old: lambda u: u, stray: lambda u: u})
    prior = p.prior(TIMES, {p.old: Waves(0.3)})
    with pytest.raises(sf.InputError, match=r"reading at t = 0.7 is outside the run.* 0 to 0.6"):
        sf.condition(prior, sf.Observations([0.5], [[0.0], [0.0]], 0.1, times=[0.1, 0.7]))
    with pytest.raises(sf.InputError, match=r"t = -1 is outside the run"):
        prior.at_time(-1.0)
    with pytest.raises(sf.InputError, match=r"readings at t = 0.1 have a singular covariance"):
        sf.condition(prior, sf.Observations([0.5], [[0.0]], 0.0, times=[0.1]))

    def failing(t, dt):
        p.before_step(t, dt)
        p.f.x.array[:] = np.nan if t > 0.3 else 0.0

    with pytest.raises(sf.InputError, match=r"t = 0.35"):
        p.prior(TIMES, {}, before_step=failing)
    p.theta.value = 0.0  # explicit Euler, with steps that are far too long
    with pytest.raises(sf.InputError, match=r"diverges at t = 1\.\d"):
        p.prior(times, {})


@pytest.mark.long
def test_a_nonlinear_step_without_a_solution_names_its_time():
    """u = u_old + 0.1 u² has no root once u_old is above 2.5."""
    p = rod(2)
    w = fem.Function(p.V)
    p.old.x.array[:] = 2.0
    F = ufl.inner(w - p.old - 0.1 * w**2, p.v) * ufl.dx
    with pytest.raises(sf.InputError, match=r"The step to t = 0.2 failed. Newton"):
        sf.transient_prior(F, w, times=TIMES, state={p.old: lambda u: u}, uncertain={})


def test_bad_declarations():
    p = rod()
    for options, message in (
        ({"state": [p.old]}, "state must be a dict"),
        ({"state": {p.old: lambda u: 1.0}}, "must map the new solution"),
        ({"state": {p.old: ufl.grad}}, "has the shape"),
        ({"before_step": lambda t, dt: p.old.x.array.fill(t)}, "changed a key of state at t = 0.1"),
        ({"tolerance": 5}, "tolerance is the share"),
    ):
        with pytest.raises(sf.InputError, match=message):
            p.prior(TIMES, {}, **options)
    with pytest.raises(sf.InputError, match=r"cannot be InTime"):
        p.prior(TIMES, {p.old: sf.InTime(Waves(1.0), 1.0)})
    with pytest.raises(sf.InputError, match=r"correlation_time must be positive"):
        sf.InTime(Waves(1.0), 0.0)
    prior, data = (
        p.prior(TIMES, {p.old: Waves(0.3)}),
        sf.Observations([0.5], [[0.3]], 0.1, times=[0.1]),
    )
    with pytest.raises(sf.InputError, match=r"readings need times"):
        sf.condition(prior, sf.Observations([0.5], [0.0], 0.1))
    with pytest.raises(sf.InputError, match=r"very History"):
        sf.condition(sf.condition(prior, data).response, data)
    with pytest.raises(sf.InputError, match=r"InTime"):
        sf.condition(prior, data, discrepancy=Waves(1.0), discrepancy_varies=True)
    with pytest.raises(sf.InputError, match=r"Free"):
        p.prior(TIMES, {p.old: Waves(sf.Free())}).at(POINTS)
