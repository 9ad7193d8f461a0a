"""Features break in pairs, so this draws combinations of them, and checks every output and
diagnostic against one dense NumPy model. A new feature adds a choice to `CHOICES`."""

from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import ufl
from hypothesis import example, given, settings
from hypothesis import strategies as st

import statfem_dolfinx as sf

from support import Grid, assert_close, dense_posterior, lagrange, poisson, square

CELLS, SENSORS = 4, 6
GRID = Grid(CELLS)
NODES = len(GRID.points)
CHOICES = {
    "prior": ["matern", "kernel", "vector", "pde", "chaos"],
    "trend": [None, "constant", "linear"],
    "rho": [1.0, 1.3, -0.7],
    "discrepancy": [None, "shared", "varies"],
    "readings": [1, 2, 3],
    "noise": ["one", "each sensor", "each value", "far apart"],
    "missing": [False, True],
    "sensor": ["value", "gradient", "direction", "two sets"],
    "route": ["sensor", "sparse"],
    "update": [None, "replace", "keep"],
    "batches": [1, 2, 3],
    "seed": range(100),
}


@cache
def prior_of(kind):
    """A prior, and its nodal values as mean + G z. If it has a Constant, that is the last of z."""
    V, matern = lagrange(square(CELLS)), GRID.matern(1, 0.5, 1)
    covariance, unit, ones = sf.Matern(1.0, 0.5, boundary="neumann"), np.eye(NODES), np.ones(NODES)
    if kind == "matern":
        return sf.random_field(V, covariance, 1.0), ones, unit, matern, None
    if kind == "kernel":
        squares = ((GRID.points - GRID.points[:, None]) ** 2).sum(axis=2)
        field = sf.random_field(V, sf.SquaredExponential(1.0, 0.3), 1.0)
        return field, ones, unit, np.exp(-squares / 0.18), None
    if kind == "vector":
        covariance = sf.Matern([1.0, 2.0], 0.5, boundary="neumann")
        field = sf.random_field(lagrange(V.mesh, shape=(2,)), covariance, (1.0, -1.0))
        return (
            field,
            np.kron(ones, [1, -1]),
            np.eye(2 * NODES),
            np.kron(matern, np.diag([1, 4])),
            None,
        )
    p, solve = poisson(V, 10.0), GRID.inverse(GRID.stiffness) @ GRID.mass
    mean = 10 * solve.sum(axis=1)
    if kind == "chaos":  # the solution is linear in this Constant, so its expansion is exact
        a, L = ufl.inner(ufl.grad(p.u), ufl.grad(p.v)) * ufl.dx, ufl.inner(p.k * p.f, p.v) * ufl.dx
        field = sf.chaos_prior(a, L, bcs=p.bcs, uncertain={p.k: sf.Normal(0.5)}, order=2)
        return field, mean, mean[:, None], np.array([[0.25]]), p.k
    uncertain = {p.f: sf.Matern(10.0, 0.5, boundary="neumann"), p.k: sf.Normal(0.2)}
    field = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain=uncertain)
    return field, mean, np.c_[solve, -mean], scipy.linalg.block_diag(100 * matern, 0.04), p.k


@dataclass
class Batch:
    """Readings of shape (readings, channels), with the dense operator of their sensors."""

    points: np.ndarray
    H: np.ndarray
    values: np.ndarray
    noise: np.ndarray


def draw_batch(case, width, rng):
    points = rng.uniform(0.05, 0.95, (SENSORS, 2))
    value, step = GRID.evaluation(points), 1e-7
    # Within a cell the basis is linear, so these are its derivatives.
    slopes = [(GRID.evaluation(points + step * x) - value) / step for x in np.eye(2)]
    gradient = np.round(np.stack(slopes, axis=1) / CELLS) * CELLS / 5
    H = np.einsum("sn,cd->scnd", value, np.eye(width))
    if case.sensor == "gradient":
        H = np.einsum("sxn,cd->scxnd", gradient, np.eye(width))
    if case.sensor == "direction":
        H = np.einsum("sxn,x,d->snd", gradient, [0.6, 0.8], [0.6, 0.8] if width == 2 else [1.0])
    H = H.reshape(-1, NODES * width)
    values = draw_values(case, len(H), rng)
    noise = {
        "one": np.full((1, 1, 1), 0.2),
        "each sensor": rng.uniform(0.1, 0.3, (1, SENSORS, 1)),
        "each value": rng.uniform(0.1, 0.3, (case.readings, SENSORS, len(H) // SENSORS)),
        "far apart": np.array([0.2, 0.02, 0.2, 0.2, 0.2, 1e7])[None, :, None],
    }[case.noise]
    return Batch(points, H, values, noise)


def draw_values(case, channels, rng):
    values = rng.normal(0.5, 0.5, channels) + rng.normal(0, 0.2, (case.readings, channels))
    # The first four sensors are always read, so that they fix the trend.
    later = values[:, 4 * channels // SENSORS :]
    later[rng.random(later.shape) < 0.4 * case.missing] = np.nan
    return values


def as_sets(case, table):
    """A table of shape (readings, channels) in the shapes of the case's sets."""
    table = table.reshape(len(table), SENSORS, -1)
    return [table[:, :3], table[:, 3:]] if case.sensor == "two sets" else table


def observations(case, batch):
    options = {"repeated": True}
    if case.sensor in ("gradient", "direction"):
        options["quantity"] = lambda u: ufl.grad(u) / 5
        options["direction"] = (3.0, 4.0) if case.sensor == "direction" else None
    values, noise = as_sets(case, batch.values), batch.noise
    if case.sensor != "two sets":
        return sf.Observations(batch.points, values, noise, **options)
    noises = np.split(np.broadcast_to(noise, (len(noise), SENSORS, noise.shape[2])), 2, axis=1)
    parts = zip(np.split(batch.points, 2), values, noises, strict=True)
    return [sf.Observations(*part, **options) for part in parts]


def flat(result):
    return (
        np.concatenate([np.ravel(x) for x in result])
        if isinstance(result, list)
        else result.ravel()
    )


def dense_step(state, response, fresh, T, batch):
    """Condition w ~ `state` on readings of `response` (1, w), a fresh d and a flat trend T."""
    (mean, covariance), H = state, batch.H
    reading, channel = np.nonzero(~np.isnan(batch.values))
    noise = np.broadcast_to(batch.noise, (len(batch.values), SENSORS, len(H) // SENSORS))
    errors = np.diag(noise.reshape(batch.values.shape)[reading, channel] ** 2)
    errors += (H @ fresh @ H.T)[np.ix_(channel, channel)] * (reading == reading[:, None])
    y, G = batch.values[reading, channel] - H[channel] @ response[:, 0], H @ response[:, 1:]
    *after, evidence = dense_posterior(mean, covariance, G[channel], y, errors, H[channel] @ T)

    read = np.unique(channel)
    spread = 1.0 * (channel[:, None] == read)
    weighted = np.linalg.solve(errors, spread)
    R = np.linalg.inv(spread.T @ weighted)
    means, G, trend = R @ weighted.T @ y, G[read], H[read] @ T
    scatter = (y - spread @ means) @ np.linalg.solve(errors, y - spread @ means)
    S, r = G @ covariance @ G.T + R, means - G @ mean
    rest = r - trend @ np.linalg.solve(
        trend.T @ np.linalg.solve(S, trend), trend.T @ np.linalg.solve(S, r)
    )
    tests = [(rest @ np.linalg.solve(S, rest), len(r) - T.shape[1]), (scatter, len(y) - len(r))]

    residuals, stds = np.full((2, len(H)), np.nan)
    sensor = read // (len(H) // SENSORS)
    for own in (sensor == x for x in np.unique(sensor)):
        left = dense_posterior(0 * r, S, np.eye(len(r))[~own], r[~own], 0.0, trend[~own])
        pick = np.c_[np.eye(len(r)), trend][own]
        residuals[read[own]] = r[own] - pick @ left[0]
        stds[read[own]] = np.sqrt((pick @ left[1] @ pick.T).diagonal())
    p_values = [scipy.stats.chi2.sf(*test) if test[1] else 1.0 for test in tests]
    return after, SimpleNamespace(
        evidence=evidence, p=p_values, read=read, left_out=(residuals, stds)
    )


def check_outputs(posterior, state, response, fresh, expected, batch, width):
    mean, covariance = state
    nodal, spread = (
        response @ np.r_[1, mean],
        response[:, 1:] @ covariance @ response[:, 1:].T + fresh,
    )
    assert posterior.log_evidence == pytest.approx(expected.evidence, rel=1e-8, abs=1e-8)
    np.testing.assert_allclose([posterior.p_value, posterior.scatter_p_value], expected.p, 1e-6)
    at_nodes = posterior.response.at(GRID.points)
    assert_close(at_nodes.mean.ravel(), nodal, 1e-8)
    assert_close(at_nodes.cov, spread, 1e-8)
    gradient = posterior.response.derive(ufl.grad).at([[0.33, 0.41]])
    slope = np.kron(
        np.diff(GRID.evaluation([[0.33, 0.41], [0.34, 0.41]]), axis=0) * 100, np.eye(width)
    )
    assert_close(gradient.mean[..., 0].ravel(), slope @ nodal, 1e-7)
    assert_close(gradient.std[..., 0].ravel() ** 2, (slope @ spread @ slope.T).diagonal(), 1e-7)

    seen, H = posterior.at_sensors(), batch.H
    read = np.where(np.isin(np.arange(len(H)), expected.read), 1.0, np.nan)
    assert_close(flat(seen.mean), read * (H @ nodal), 1e-7)
    assert_close(flat(seen.std) ** 2, read * (H @ spread @ H.T).diagonal(), 1e-7)
    found, (residuals, stds) = posterior.leave_one_out(), expected.left_out
    np.testing.assert_allclose(flat(found.std), stds, rtol=1e-6)
    np.testing.assert_allclose(flat(found.z), residuals / stds, atol=1e-6)


def check(choices):
    case = SimpleNamespace(**choices)
    prior, offset, G, C, constant = prior_of(case.prior)
    rng, width = np.random.default_rng(case.seed), len(offset) // NODES
    if case.sensor in ("gradient", "direction"):  # these cannot see a constant
        case.trend = None
    if case.noise == "each value":  # which says nothing of new readings
        case.update = None
    varies, batch = case.discrepancy == "varies", draw_batch(case, width, rng)
    posterior = sf.condition(
        prior,
        observations(case, batch),
        discrepancy=case.discrepancy and sf.Matern(0.3, 0.45, boundary="neumann"),
        discrepancy_varies=varies,
        rho=case.rho,
        trend=case.trend,
        method="sensor" if case.prior == "kernel" else case.route,
    )
    if case.update:
        new = draw_values(case, len(batch.H), rng)
        posterior = posterior.update(as_sets(case, new), keep=case.update == "keep")
        batch.values = np.vstack([batch.values, new]) if case.update == "keep" else new

    D = np.kron(GRID.matern(0.3, 0.45, 1), np.eye(width)) * bool(case.discrepancy)
    functions = np.c_[np.ones(NODES), GRID.points][
        :, : {None: 0, "constant": 1, "linear": 3}[case.trend]
    ]
    T, fresh = np.kron(functions, np.eye(width)), varies * D
    state = (np.zeros(len(C) + len(D)), scipy.linalg.block_diag(C, D - fresh))
    response = np.c_[case.rho * offset, case.rho * G, np.eye(len(D))]
    for number in range(case.batches):
        if number:
            batch = draw_batch(case, width, rng)
            posterior = sf.condition(posterior.response, observations(case, batch))
        state, expected = dense_step(state, response, fresh, T, batch)
        response, T = np.c_[response, T], T[:, :0]
        if number == 0:
            solution = posterior.solution.at(GRID.points)
            assert_close(solution.mean.ravel(), offset + G @ state[0][: len(C)], 1e-8)
            assert_close(solution.cov, G @ state[1][: len(C), : len(C)] @ G.T, 1e-8)
    check_outputs(posterior, state, response, fresh, expected, batch, width)
    if constant is not None:
        k, last = posterior.input(constant), len(C) - 1
        moments = [1 + state[0][last], np.sqrt(state[1][last, last])]
        assert_close([float(k.mean), float(k.std())], moments, 1e-8)


def case(**changes):
    return {name: values[0] for name, values in CHOICES.items()} | changes


COMBINATIONS = st.fixed_dictionaries({k: st.sampled_from(list(x)) for k, x in CHOICES.items()})


@pytest.mark.parallel
@settings(max_examples=8)
@given(COMBINATIONS)
@example(case(discrepancy="varies", readings=3, missing=True, route="sparse", prior="vector"))
@example(case(discrepancy="varies", readings=2, batches=3, trend="linear", rho=1.3, prior="pde"))
@example(case(noise="far apart", sensor="gradient", route="sparse", update="keep", missing=True))
@example(case(noise="far apart", trend="constant", batches=2, sensor="two sets", prior="chaos"))
def test_a_few_combinations(choices):
    check(choices)


@pytest.mark.long
@settings(max_examples=150)
@given(COMBINATIONS)
def test_many_combinations(choices):
    check(choices)
