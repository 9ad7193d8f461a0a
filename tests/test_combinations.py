"""Features break in pairs, so this draws combinations of them, and checks every output and
diagnostic against one dense NumPy model. A new feature adds a choice to `CHOICES`."""

from dataclasses import dataclass, replace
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

from support import Grid, assert_close, dense_posterior, everywhere, lagrange, poisson, square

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
    "dof": [None, 4.0, 1.5],
    "bias": [None, "offsets", "field"],
    "missing": [False, True],
    "sensor": ["value", "gradient", "direction", "two sets"],
    "route": ["sensor", "sparse"],
    "update": [None, "replace", "keep"],
    "batches": [1, 2, 3],
    "tolerance": [None, 0.0, 0.05],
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
    bias: np.ndarray

    @property
    def stds(self):
        """The noise of each value."""
        shape = (len(self.values), SENSORS, len(self.H) // SENSORS)
        return np.broadcast_to(self.noise, shape).reshape(self.values.shape)

    def with_stds(self, stds, shift=0.0):
        return replace(self, values=self.values + shift, noise=stds.reshape(len(stds), SENSORS, -1))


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
    bias = {
        None: np.zeros((SENSORS, SENSORS)),
        "offsets": 0.15**2 * np.eye(SENSORS),
        "field": value @ GRID.matern(0.15, 0.6, 1) @ value.T,
    }[case.bias]
    if case.sensor == "two sets":
        bias[:3, 3:] = bias[3:, :3] = 0.0
    return Batch(points, H, values, noise, np.kron(bias, np.eye(len(H) // SENSORS)))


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
    biases = {"offsets": 0.15, "field": sf.Matern(0.15, 0.6, boundary="neumann")}
    options = {"repeated": True, "bias": biases.get(case.bias)}
    if case.sensor in ("gradient", "direction"):
        options["quantity"] = lambda u: ufl.grad(u) / 5
        options["direction"] = (3.0, 4.0) if case.sensor == "direction" else None
    values, noise = as_sets(case, batch.values), batch.noise

    def one_set(points, values, noise):
        noise = sf.StudentT(noise, case.dof) if case.dof else noise
        return sf.Observations(points, values, noise, **options)

    if case.sensor != "two sets":
        return one_set(batch.points, values, noise)
    noises = np.split(np.broadcast_to(noise, (len(noise), SENSORS, noise.shape[2])), 2, axis=1)
    parts = zip(np.split(batch.points, 2), values, noises, strict=True)
    return [one_set(*part) for part in parts]


def flat(result):
    return (
        np.concatenate([np.ravel(x) for x in result])
        if isinstance(result, list)
        else result.ravel()
    )


def dense_errors(fresh, batch):
    """The reading and the channel of each value that was read, and their errors' covariance."""
    reading, channel = np.nonzero(~np.isnan(batch.values))
    pairs = np.ix_(channel, channel)
    errors = np.diag(batch.stds[reading, channel] ** 2) + batch.bias[pairs]
    return (
        reading,
        channel,
        errors + (batch.H @ fresh @ batch.H.T)[pairs] * (reading == reading[:, None]),
    )


def robust_step(state, response, fresh, T, batch, weights, dof):
    """Check that weights are a fixed point, and condition on the readings that match the t's."""
    weights = np.concatenate(weights, axis=1) if isinstance(weights, list) else weights
    weighted = batch.with_stds(
        batch.stds / np.sqrt(np.nan_to_num(weights, nan=1.0)).reshape(batch.stds.shape)
    )
    *at, errors = dense_errors(fresh, weighted)
    at, seen = tuple(at), batch.H[at[1]]
    G, trend, scale, noise = (
        seen @ response[:, 1:],
        seen @ T,
        batch.stds[at],
        weighted.stds[at] ** 2,
    )
    P = np.linalg.inv(G @ state[1] @ G.T + errors)
    P -= P @ trend @ np.linalg.solve(trend.T @ P @ trend, trend.T @ P)
    pull, precision = P @ (batch.values[at] - seen @ response @ np.r_[1, state[0]]), P.diagonal()
    squares = (noise * pull) ** 2 + noise * (1 - noise * precision)
    np.testing.assert_allclose(noise, (dof * scale**2 + squares) / (dof + 1), rtol=1e-5)

    # Each reading against its prediction from all others, integrated over its own weight.
    miss, variance = pull / precision, np.maximum(1 / precision - noise, 0.0)
    factors = np.exp(np.arange(-40, 5, 0.1))[:, None]
    total = variance + scale**2 / factors
    mass = 0.1 * factors * scipy.stats.gamma.pdf(factors, dof / 2, scale=2 / dof)
    mass = mass * scipy.stats.norm.pdf(miss, 0, np.sqrt(total))
    first, second = (np.average(total**-k, axis=0, weights=mass) for k in (1, 2))
    curvature = np.maximum(first - miss**2 * (second - first**2), 1 / (variance + 5 / precision))
    stds, shift = weighted.stds.copy(), np.zeros(batch.values.shape)
    stds[at], shift[at] = np.sqrt(1 / curvature - variance), miss * (first / curvature - 1)

    expected = dense_step(state, response, fresh, T, weighted)[1]
    gaussian = scipy.stats.norm.pdf(miss, 0, precision**-0.5)
    expected.evidence += np.log(mass.sum(axis=0) / gaussian).sum()
    after, matched = dense_step(state, response, fresh, T, batch.with_stds(stds, shift))
    expected.bias = matched.bias
    return after, expected


def dense_step(state, response, fresh, T, batch):
    """Condition w ~ `state` on readings of `response` (1, w), a fresh d and a flat trend T."""
    (mean, covariance), H = state, batch.H
    reading, channel, errors = dense_errors(fresh, batch)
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
    bias = batch.bias[:, read] @ np.linalg.solve(S, rest)
    return after, SimpleNamespace(
        evidence=evidence, p=p_values, read=read, left_out=(residuals, stds), bias=bias
    )


def check_outputs(posterior, state, response, fresh, expected, batch, case):
    (mean, covariance), width = state, len(response) // NODES
    nodal, spread = (
        response @ np.r_[1, mean],
        response[:, 1:] @ covariance @ response[:, 1:].T + fresh,
    )
    assert posterior.log_evidence == pytest.approx(expected.evidence, rel=1e-8, abs=1e-8)
    np.testing.assert_allclose([posterior.p_value, posterior.scatter_p_value], expected.p, 1e-6)
    at_nodes = posterior.response.at(GRID.points)
    assert_close(at_nodes.mean.ravel(), nodal, 1e-8)
    assert_close(at_nodes.cov, spread, 1e-8)
    std = posterior.response.std(tolerance=case.tolerance)
    values, points = everywhere(std)
    assert_close(
        values.ravel(),
        np.kron(GRID.evaluation(points[:, :2]), np.eye(width)) @ np.sqrt(np.abs(spread.diagonal())),
        case.tolerance or 1e-7,
    )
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
    np.testing.assert_allclose(flat(found.residuals) / stds, residuals / stds, atol=1e-6)
    if not case.dof:
        np.testing.assert_allclose(flat(found.std), stds, rtol=1e-6)
    if case.bias:
        assert_close(flat(posterior.bias().mean), read * expected.bias, 1e-7)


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
        if case.dof:
            state, expected = robust_step(
                state, response, fresh, T, batch, posterior.weights, case.dof
            )
        else:
            state, expected = dense_step(state, response, fresh, T, batch)
        response, T = np.c_[response, T], T[:, :0]
        if number == 0:
            solution = posterior.solution.at(GRID.points)
            assert_close(solution.mean.ravel(), offset + G @ state[0][: len(C)], 1e-8)
            assert_close(solution.cov, G @ state[1][: len(C), : len(C)] @ G.T, 1e-8)
    check_outputs(posterior, state, response, fresh, expected, batch, case)
    if constant is not None:
        k, last = posterior.input(constant), len(C) - 1
        moments = [1 + state[0][last], np.sqrt(state[1][last, last])]
        assert_close([float(k.mean), float(k.std())], moments, 1e-8)


def case(**changes):
    return {name: values[0] for name, values in CHOICES.items()} | changes


COMBINATIONS = st.fixed_dictionaries({k: st.sampled_from(list(x)) for k, x in CHOICES.items()})


@settings(max_examples=8)
@given(COMBINATIONS.map(lambda choices: choices | {"dof": None}))  # reweighting takes many solves
@example(case(discrepancy="varies", readings=3, missing=True, route="sparse", prior="vector"))
@example(case(discrepancy="varies", readings=2, batches=3, trend="linear", rho=1.3, prior="pde"))
@example(case(noise="far apart", sensor="gradient", route="sparse", update="keep", missing=True))
@example(case(noise="far apart", trend="constant", batches=2, sensor="two sets", prior="chaos"))
@example(case(dof=4.0, bias="field", prior="vector", readings=2, missing=True, batches=2))
def test_a_few_combinations(choices):
    check(choices)


@pytest.mark.long
@settings(max_examples=150)
@given(COMBINATIONS)
def test_many_combinations(choices):
    check(choices)
