"""The kinds of file that came with version 3. As in test_saved.py, never replace a fixture.

Run as a script, with tests/ on the path, this adds those of a new version.
"""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import statfem_dolfinx as sf
from statfem_dolfinx.storage import archive

from support import assert_close, bar, constant, everywhere, square

FIXTURES, X = Path(__file__).with_name("fixtures"), np.array([0.25, 0.5, 0.75, 1.0])
KINDS = [
    "experiments", "quantiles", "blocks", "frequencies", "history", "history posterior",
    "history experiments", "filter", "function",
]  # fmt: skip


def in_order(function):
    values, points = everywhere(function)
    return values[np.lexsort(points.round(9).T)]


@pytest.fixture(scope="module")
def model():
    return made()


def made(comm=MPI.COMM_WORLD):
    b, domain = bar(4, comm), square(2, comm)
    b.blocks = [fem.functionspace(domain, element) for element in (("RT", 1), ("DG", 0))]
    b.old, b.source = fem.Function(b.V), constant(domain, 1.0)
    return b


def loop(b):
    u, v = ufl.TrialFunction(b.V), ufl.TestFunction(b.V)
    a, L = b.a + ufl.inner(u, v) * ufl.dx, b.L + ufl.inner(b.old, v) * ufl.dx
    options = {
        "state": {b.old: lambda u: u},
        "uncertain": {b.force: sf.InTime(sf.Normal(0.2), 2.0)},
    }
    return sf.transient_prior(a, L, bcs=b.bcs, times=[0, 1, 2], **options)


def twin(b):
    return sf.Filter(loop(b), sf.Observations(X[-1:], [np.nan], 0.05))


def results(b):
    """The result of each kind, and the options with which it is saved."""
    uncertain = {b.force: sf.Normal(0.2)}
    prior = sf.pde_prior(b.a, b.L, bcs=b.bcs, uncertain=uncertain)
    robust = sf.Observations(X, [0.27, 0.9, 0.8, 1.09], sf.StudentT(0.02), bias=0.01)
    data = {"robust": robust, "free": sf.Observations(X, [0.3, 0.5, 0.84, 1.1], sf.Free())}
    logged = sf.Observations(X[-1:], [[0.8], [1.1]], 0.05, times=[1, 2])
    W = ufl.MixedFunctionSpace(*b.blocks)
    (q, p), (w, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    darcy = (ufl.inner(q, w) - ufl.inner(p, ufl.div(w)) + ufl.inner(ufl.div(q), r)) * ufl.dx
    mass = ufl.inner(ufl.TrialFunction(b.V), ufl.TestFunction(b.V)) * ufl.dx
    (live := twin(b)).update(1.0, [0.8])
    joint = sf.infer(dict.fromkeys(data, prior), data, trend="constant")
    inflow = ufl.inner(b.source, r) * ufl.dx
    return {
        "experiments": (joint, {"samples": 4}),
        "quantiles": (prior.derive(ufl.exp, b.V, samples=100), {}),
        "blocks": (
            sf.pde_prior(darcy, inflow, uncertain={b.source: sf.Normal(0.1)}),
            {"samples": 2},
        ),
        "frequencies": (
            sf.frequency_prior(b.force * b.a, mass, modes=2, bcs=b.bcs, uncertain=uncertain),
            {},
        ),
        "history": (loop(b), {"times": [0.5]}),
        "history posterior": (sf.condition(loop(b), logged), {"times": [1.0]}),
        "history experiments": (sf.condition({"a": loop(b)}, {"a": logged}), {"times": [2.0]}),
        "filter": (live, {}),
        "function": (prior.exceedance(0.5), {}),
    }


def content(kind, x, b):
    """Some of each part of a result, which the original and the loaded one must agree on."""
    match kind:
        case "experiments":
            own = x["robust"]
            return [
                in_order(x["free"].response.quantile(0.01)), float(x.input(b.force).quantile(0.99)),
                x.intervals["free.noise"], own.weights, own.outliers, own.bias(), own.trend().std,
                own.at_sensors(), x.log_evidence,
            ]  # fmt: skip
        case "function":
            return [in_order(x), x.probability_error, x.name == "exceedance"]
        case "quantiles":
            return [in_order(x.quantile(0.05))]
        case "blocks":
            return [x.at([[0.3, 0.1], [0.6, 0.9]]).mean, in_order(x.sub(1).std())]
        case "frequencies":
            return [in_order(x.std()), abs(in_order(x.mode_shape(2)))]
        case "history":
            return [in_order(x.at_time(0.5).mean), in_order(x.at_time(0.5).std())]
        case "history posterior":
            force = float(x.input(b.force).at_time(1.0).mean)
            return [
                in_order(x.filtered.at_time(1.0).std()),
                force,
                x.innovations,
                x.at_sensors().std,
            ]
        case "history experiments":
            return [in_order(x["a"].response.at_time(2.0).mean), x.log_evidence]
    x.update(2.0, [1.1])
    return [x.response.at(X).mean, x.response.at(X).std]


def path_of(kind, version):
    return FIXTURES / f"v{version}" / f"{kind.replace(' ', '_')}.npz"


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_every_version_still_open(model, kind):
    for version in range(3, archive.VERSION + 1):
        path = path_of(kind, version)
        if kind == "filter":
            loaded = sf.load(path, into=twin(model))
        else:
            loaded = sf.load(
                path, model.blocks if kind == "blocks" else model.V, uncertain=[model.force]
            )
        expected = json.loads(path.with_name("newer.json").read_text())[kind]
        for found, kept in zip(content(kind, loaded, model), expected, strict=True):
            assert_close(found, kept)


def test_an_older_file_says_what_it_lacks():
    posterior = sf.load(FIXTURES / "v2/posterior.npz", bar(6).V)
    assert posterior.intervals == {} and not len(posterior.outliers)
    for call in (posterior.at_sensors, posterior.trend, posterior.bias, lambda: sf.plot(posterior)):
        with pytest.raises(sf.InputError, match="older than version 3"):
            call()
    with pytest.raises(sf.InputError, match="does not say how the field is distributed"):
        posterior.response.quantile(0.5)


if __name__ == "__main__":
    b, expected = made(), {}
    for kind, (result, options) in results(b).items():
        sf.save(path := path_of(kind, archive.VERSION), result, **options)
        expected[kind] = [np.asarray(x, dtype=float).tolist() for x in content(kind, result, b)]
    path.with_name("newer.json").write_text(json.dumps(expected))
