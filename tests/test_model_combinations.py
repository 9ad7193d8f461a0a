"""Every kind of model, through every call, to every output.

Each prior has tests of its own. Here its moments at a few points are taken as given, and the rest
is dense NumPy, with brute-force quadrature over a free noise. A new kind of model joins `KINDS`.
"""

import tempfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import scipy.special
import scipy.stats
import ufl
from dolfinx import fem, mesh
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import statfem_dolfinx as sf

import saddle_points
from support import COMM, assert_close, constant, dense_posterior, lagrange, poisson, square

LOAD = sf.Matern(1.0, 0.6)
SENSORS, PROBES = 6, 3


def enclosed_flow():
    p = saddle_points.channel("lists", 3, closed=True)
    uncertain = {p.f: LOAD, p.U: sf.Normal(0.01)}
    return sf.pde_prior(*p.forms, bcs=p.bcs, uncertain=uncertain, nullspace=[None, "constant"]).sub(
        0
    )


def multiplier():
    p = saddle_points.held_by_multiplier(4)
    return sf.pde_prior(*p.forms, **p.options), [p.V, p.Q]


def floating():
    p = saddle_points.insulated(3)
    return sf.pde_prior(*p.singular, uncertain={p.f: LOAD}, nullspace="constant")


def flux():
    parts = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    W = fem.functionspace(square(3), basix.ufl.mixed_element(parts))
    (q, p), (r, v), f = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(lagrange(W.mesh))
    a = (ufl.inner(q, r) - ufl.inner(p, ufl.div(r)) + ufl.inner(ufl.div(q), v)) * ufl.dx
    return sf.pde_prior(a, ufl.inner(f, v) * ufl.dx, uncertain={f: LOAD}).sub(0)


def correlated():
    p = poisson(lagrange(square(3)))
    level, tilt = constant(p.V.mesh, 1.0), constant(p.V.mesh, 0.0)
    L = p.L + ufl.inner(level + tilt * ufl.SpatialCoordinate(p.V.mesh)[0], p.v) * ufl.dx
    uncertain = {(level, tilt): sf.Normal(cov=[[1.0, -0.6], [-0.6, 2.0]]), p.f: LOAD}
    return sf.pde_prior(p.a, L, bcs=p.bcs, uncertain=uncertain)


def few_constants():
    p = poisson(lagrange(square(3)))
    level, tilt = constant(p.V.mesh, 1.0), constant(p.V.mesh, 0.0)
    L = ufl.inner(level + tilt * ufl.SpatialCoordinate(p.V.mesh)[0], p.v) * ufl.dx
    return sf.pde_prior(p.a, L, bcs=p.bcs, uncertain={level: sf.Normal(1.0), tilt: sf.Normal(2.0)})


def chained():
    p = poisson(lagrange(square(3)))
    first = sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.f: LOAD})
    heat = fem.Function(p.V)
    return sf.pde_prior(p.a, ufl.inner(heat, p.v) * ufl.dx, bcs=p.bcs, uncertain={heat: first})


def solid():
    p = poisson(lagrange(mesh.create_unit_cube(COMM, 3, 3, 3)))
    return sf.pde_prior(p.a, p.L, bcs=p.bcs, uncertain={p.f: LOAD})


def time_step():
    p = poisson(lagrange(square(3)))
    old = fem.Function(p.V)
    a, L = p.a + ufl.inner(p.u, p.v) * ufl.dx, p.L + ufl.inner(old, p.v) * ufl.dx
    loop = {"times": [0, 1, 2], "state": {old: lambda u: u}, "bcs": p.bcs}
    return sf.transient_prior(a, L, uncertain={p.f: sf.InTime(LOAD, 2.0)}, **loop).at_time(2)


KINDS = [enclosed_flow, multiplier, floating, flux, correlated, few_constants, chained, solid]
KINDS += [time_step]
CHOICES = {
    "kind": KINDS,
    "call": ["condition", "fit", "infer"],
    "experiments": [1, 2],
    "discrepancy": [False, True],
    "bias": [False, True],
    "heavy_tails": [False, True],
    "route": ["sensor", "sparse"],
    "seed": range(100),
}


@cache
def model_of(kind):
    """A prior and a discrepancy, with their moments at the sensors and then at the probes."""
    made = kind()  # with the spaces that `load` needs, if one is not enough
    prior, spaces = made if isinstance(made, tuple) else (made, made.function_space)
    V = prior.function_space
    points = np.random.default_rng(0).uniform(0.1, 0.9, (SENSORS + PROBES, V.mesh.geometry.dim))
    there = prior.at(points)
    size = float(there.std.mean())
    discrepancy = sf.Matern(size / 2, 0.6)
    D = sf.random_field(V, discrepancy).at(points).cov
    return SimpleNamespace(
        prior=prior,
        spaces=spaces,
        points=points,
        there=there,
        size=size,
        discrepancy=discrepancy,
        D=D,
    )


def dense_states(case, model, values, noises):
    """For each noise, the first experiment's mean and covariance, and the log evidence."""
    mean, count = model.there.mean.ravel(), model.there.mean.size
    rows = np.arange(count) // (count // len(model.points))
    read, owner = rows < SENSORS, rows % case.experiments
    D = model.D * case.discrepancy
    # The readings of each experiment share its own discrepancy, and the probes are of the first.
    owner[~read] = 0
    C = model.there.cov + D * (owner == owner[:, None])
    for noise in noises:
        errors = (noise**2 + case.bias * (model.size / 5) ** 2) * np.eye(read.sum())
        m, P, evidence = dense_posterior(mean, C, np.eye(count)[read], values.ravel(), errors)
        yield m[~read], P.diagonal()[~read], evidence


def posterior_of(case, model, values, noise):
    # So many degrees of freedom take StudentT's whole path to the Gaussian answer.
    noise = sf.StudentT(noise, dof=1e9) if case.heavy_tails else noise
    bias, step = model.size / 5 if case.bias else None, case.experiments
    data = [
        sf.Observations(model.points[:SENSORS][i::step], values[i::step], noise, bias=bias)
        for i in range(step)
    ]
    arguments = (model.prior, data[0])
    if step == 2:
        arguments = (dict.fromkeys("ab", model.prior), dict(zip("ab", data, strict=True)))
    options = {"discrepancy": model.discrepancy if case.discrepancy else None}
    # A step of a history has a covariance of low rank, which the sparse route has no use for.
    options["method"] = "sensor" if case.kind is time_step else case.route
    return getattr(sf, case.call)(*arguments, **options)


def check(choices):
    case = SimpleNamespace(**choices)
    model, rng = model_of(case.kind), np.random.default_rng(case.seed)
    truth = model.prior.sample(seed=case.seed).at(model.points[:SENSORS])[0].real
    values = rng.normal(truth, model.size / 4)
    belief = scipy.stats.lognorm(0.3, scale=model.size / 4)
    noise = model.size / 4 if case.call == "condition" else sf.Free(prior=belief)
    joint = posterior_of(case, model, values, noise)
    post = joint["a"] if case.experiments == 2 else joint

    nodes, shares = np.polynomial.hermite_e.hermegauss(30 if case.call == "infer" else 1)
    noises = np.exp(0.3 * nodes) * belief.median()
    if case.call == "fit":
        noises = [post.hyperparameters["noise"]]
    means, variances, logs = map(
        np.array, zip(*dense_states(case, model, values, noises), strict=True)
    )
    logs += np.log(shares / shares.sum())
    weights = scipy.special.softmax(logs)
    mean = weights @ means
    std = np.sqrt(weights @ (variances + (means - mean) ** 2))
    # The accuracy that the manual states for infer's quadrature on each route.
    tolerance = {"sensor": 0.01, "sparse": 0.05}[post.method] if case.call == "infer" else 1e-6
    evidence = scipy.special.logsumexp(logs)
    assert joint.log_evidence == pytest.approx(evidence, abs=3 * tolerance)

    probes = model.points[SENSORS:]
    found = post.response.at(probes)
    assert (np.abs(found.mean.ravel() - mean) < tolerance * std).all()
    np.testing.assert_allclose(found.std.ravel(), std, rtol=tolerance)
    limit = mean + std
    chance = weights @ scipy.stats.norm.sf(limit, means, np.sqrt(variances))
    assert_close(found.exceedance(limit.reshape(found.mean.shape)).ravel(), chance, 2 * tolerance)
    check_outputs(joint, post, model.spaces, probes, mean, std)


def check_outputs(joint, post, spaces, probes, mean, std):
    response = post.response
    squares = response.derive(lambda u: ufl.inner(u, u), samples=400).at(probes)
    expected = (mean**2 + std**2).reshape(len(probes), -1).sum(axis=1)
    assert (np.abs(squares.mean - expected) < 5 * squares.std / 400**0.5).all()
    with tempfile.TemporaryDirectory() as own:
        folder = Path(COMM.bcast(own))
        sf.write_paraview(folder / "response.pvd", {"response": response})
        sf.save(folder / "posterior.npz", joint)
        loaded = sf.load(folder / "posterior.npz", spaces)
        COMM.barrier()
    saved = (loaded if joint is post else loaded["a"]).response
    for mine, theirs in ((response.mean, saved.mean), (response.std(), saved.std())):
        scale = max(COMM.allgather(np.abs(mine.x.array).max(initial=0.0)))
        np.testing.assert_allclose(theirs.x.array, mine.x.array, rtol=0, atol=1e-10 * scale)
    assert loaded.log_evidence == pytest.approx(joint.log_evidence)


def case(**changes):
    return {name: values[0] for name, values in CHOICES.items()} | changes


@pytest.mark.parallel
def test_all_features_at_once():
    everything = dict.fromkeys(("discrepancy", "bias", "heavy_tails"), True)
    check(case(kind=floating, call="infer", experiments=2, **everything))


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
@settings(max_examples=3, phases=[Phase.explicit, Phase.generate])  # shrinking would take minutes
@given(choices=st.fixed_dictionaries({k: st.sampled_from(list(x)) for k, x in CHOICES.items()}))
@example(choices=case(call="infer", discrepancy=True, bias=True, route="sparse", experiments=2))
@example(choices=case(call="infer", discrepancy=True))
def test_many_combinations(kind, choices):
    check(choices | {"kind": kind})
