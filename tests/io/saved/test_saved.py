"""The files in fixtures/ stand for those that users have. They must open for good: never replace
one. `python tests/io/saved/test_saved.py`, with tests/ on the path, adds those of a new version."""

import errno
import json
import warnings
import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem

import statfem_dolfinx as sf
from statfem_dolfinx.storage import archive

from support import COMM, assert_close, bar, everywhere, lagrange, square

FIXTURES = Path(__file__).with_name("fixtures")
X = [0.3, 0.9]


def in_order(function):
    values, points = everywhere(function)
    return values[np.lexsort(points.round(9).T)]


def model(comm=COMM):
    b = bar(6, comm)
    b.W = lagrange(b.V.mesh, shape=(2,))
    return b


def results(b):
    """One of each kind, by a function that makes it."""
    kernel = sf.MaternKernel(0.2, sf.Free(bounds=(0.3, 0.6)), 1.5)
    basis = sf.reduced_basis(b.Q, kernel, terms=2, progress=False)
    arguments = {"bcs": b.bcs, "uncertain": {b.kappa: basis.at(0.5), b.force: sf.Normal(0.1)}}
    prior = sf.pde_prior(b.a, b.L, **arguments)
    values = [[0.33, 1.02], [0.31, np.nan], [0.3, 0.99]]
    free = sf.Observations(X, values, sf.Free(), repeated=True, sensor_names=["007", "µ"])
    strain = sf.Observations([0.6], [1.1], 0.05, quantity=lambda u: u.dx(0), name="gauge")
    hierarchical = basis.covariance(1.0, scipy.stats.uniform(0.3, 0.3))
    sampled = sf.pde_prior(
        b.a, b.L, bcs=b.bcs, uncertain={b.kappa: hierarchical, b.force: sf.Normal(0.1)}
    )
    short = {"draws": 10, "chains": 2, "progress": False}
    return {
        "basis": lambda: basis,
        "modes": lambda: sf.karhunen_loeve(b.W, sf.SquaredExponential([1.0, 0.5], 0.4), terms=3),
        "chaos": lambda: sf.chaos_prior(b.a, b.L, **arguments, order=2, progress=False),
        "posterior": lambda: sf.fit(
            prior, [free, strain], rho=1.05, discrepancy=sf.Matern(0.01, 0.5), progress=False
        ),
        "field": lambda: prior.derive(lambda u: u.dx(0), b.Q),
        "chains": lambda: sf.mcmc(prior, free, **short),
        "inversion": lambda **more: sf.invert(
            sampled, sf.Observations(X, values[0], 0.02), **short, **more
        ),
    }


def content(kind, x, b):
    """All that a result of this kind holds, as arrays."""

    def moments(*fields):
        return [in_order(function) for field in fields for function in (field.mean, field.std())]

    if kind == "basis":
        return [
            x.eigenvalues(0.4),
            sf.random_field(b.Q, x.at(0.4)).at(X).cov,
            [x.error, *x.lengths],
        ]
    if kind == "chaos":
        posterior = sf.condition(x, sf.Observations(X, [0.3, 1.0], 0.05))
        fields = (x, posterior.input(b.kappa), posterior.input(b.force))
        return [*moments(*fields), x.at(X).skewness(), [x.error, x.solves, x.covariance_error]]
    if kind == "modes":
        return [x.eigenvalues, sf.random_field(b.W, x).at(X).cov, [x.left_out]]
    if kind == "field":
        return moments(x)
    arrays = [] if kind == "posterior" else [*x.draws.values(), list(x.r_hat.values())]
    if kind != "chains":
        arrays += moments(x.solution, x.input(b.kappa), x.input(b.force))
        arrays += [[x.log_evidence, x.evidence_error, float(x.input(b.force).mean)]]
    if kind == "posterior":
        arrays += [
            *moments(x.response, x.discrepancy),
            [*x.hyperparameters.values(), x.p_value, x.converged],
        ]
        arrays += [array for data in x.observations for array in (data.points, data.values)]
    return arrays


def opened(path, kind, b):
    return sf.load(
        path,
        {"basis": b.Q, "field": b.Q, "modes": b.W}.get(kind, b.V),
        uncertain=[b.kappa, b.force],
    )


KINDS = ["basis", "modes", "chaos", "posterior", "field", "chains", "inversion"]
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


@pytest.fixture(scope="module")
def made():
    return (b := model()), results(b)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_a_result_comes_back_whole_on_another_number_of_ranks(made, folder, kind):
    (b, makers), alone = made, model(MPI.COMM_SELF)
    sf.save(folder / "result.npz", result := makers[kind]())
    loaded = content(kind, opened(folder / "result.npz", kind, alone), alone)
    for ours, theirs in zip(loaded, content(kind, result, b), strict=True):
        assert_close(ours, theirs, 1e-11)
    assert "header.json" in np.load(folder / "result.npz", allow_pickle=False)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parallel
def test_files_of_every_version_still_open(made, kind):
    for version in range(1, archive.VERSION + 1):
        expected = json.loads((FIXTURES / f"v{version}" / "expected.json").read_text())[kind]
        loaded = opened(FIXTURES / f"v{version}" / f"{kind}.npz", kind, made[0])
        for ours, theirs in zip(content(kind, loaded, made[0]), expected, strict=True):
            assert_close(ours, theirs)


def sampled_content(path, b):
    stress = (
        opened(path, "posterior", b).response.derive(lambda u: ufl.exp(b.kappa) * u.dx(0)).at(X)
    )
    return [stress.mean.tolist(), stress.std.tolist()]


def test_samples_of_every_version_still_open(made):
    for folder in (FIXTURES / f"v{version}" for version in range(2, archive.VERSION + 1)):
        expected = json.loads((folder / "expected.json").read_text())["sampled"]
        assert_close(sampled_content(folder / "sampled.npz", made[0]), expected)


@pytest.mark.long
def test_a_checkpoint_of_every_version_still_resumes(made, folder):
    for version in range(1, archive.VERSION + 1):
        if COMM.rank == 0:
            (folder / "run.npz").write_bytes((FIXTURES / f"v{version}/checkpoint.npz").read_bytes())
        resumed = made[1]["inversion"](checkpoint=folder / "run.npz")
        for name, draws in sf.load(FIXTURES / f"v{version}/inversion.npz").draws.items():
            assert_close(resumed.draws[name], draws)


def test_observations_keep_their_meaning_and_need_no_space():
    posterior = sf.load(FIXTURES / "v1/posterior.npz")
    free, strain = posterior.observations
    assert (
        isinstance(free.noise, sf.Free)
        and free.repeated
        and list(free.sensor_names) == ["007", "µ"]
    )
    assert (strain.noise, strain.name, posterior.hyperparameters["rho"]) == (0.05, "gauge", 1.05)
    with pytest.raises(sf.InputError, match="were not saved"):
        sf.condition(sf.random_field(bar().V, sf.Matern(1.0, 0.5)), strain)
    with pytest.raises(sf.InputError, match=r"load\(path, V\)"):
        _ = posterior.response


@pytest.mark.parametrize("element", [("DG", 1, (2,)), ("Lagrange", 3)])
def test_nodes_at_one_place_are_told_apart_and_large_tables_go_in_pieces(
    folder, element, monkeypatch
):
    monkeypatch.setattr(archive, "_PIECE_ENTRIES", 200)
    V, W = (fem.functionspace(square(3, comm), element) for comm in (COMM, MPI.COMM_SELF))
    rough = sf.random_field(V, sf.WhiteNoise(1.0)).sample(1, seed=0)[0]
    sf.save(folder / "field.npz", field := sf.random_field(V, sf.WhiteNoise(1.0), rough))
    again = sf.random_field(W, sf.WhiteNoise(1.0), sf.load(folder / "field.npz", W).mean)
    points = np.random.default_rng(0).uniform(size=(30, 2))
    assert_close(again.at(points).mean, field.at(points).mean)


@pytest.mark.parallel
def test_a_full_disk_or_a_taken_name_leaves_the_earlier_file_whole(made, folder, monkeypatch):
    path, basis, write = folder / "basis.npz", made[1]["basis"](), archive._write
    sf.save(path, basis)
    before = path.read_bytes()
    with pytest.raises(sf.InputError, match="overwrite=True"):
        sf.save(path, basis)

    def fills_up(file, name, content):
        write(file, name, content)
        if "values" in name:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(archive, "_write", fills_up)
    with pytest.raises(sf.InputError, match="No space left"):
        sf.save(path, basis, overwrite=True)
    COMM.barrier()
    assert path.read_bytes() == before and list(folder.iterdir()) == [path]


def test_damaged_newer_and_foreign_files_and_wrong_spaces_are_refused(made, folder):
    b, good = made[0], FIXTURES / "v1/basis.npz"
    whole = good.read_bytes()
    if COMM.rank == 0:
        (folder / "short").write_bytes(whole[: len(whole) // 2])
        (folder / "empty").write_bytes(b"")
        at = whole.index(b"values.npy") + 180
        (folder / "flipped").write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        np.savez(folder / "foreign.npz", x=[1])
        with zipfile.ZipFile(folder / "newer", "w") as file:
            file.writestr("header.json", json.dumps({"format": "statfem-dolfinx", "version": 99}))
    COMM.barrier()
    for name in ("short", "empty", "flipped", "foreign.npz"):
        with pytest.raises(sf.InputError, match="cut short, damaged"):
            sf.load(folder / name, b.Q)
    for message, call in {
        "version 99": lambda: sf.load(folder / "newer"),
        "No such file": lambda: sf.load(
            folder / ("missing" if COMM.rank == COMM.size - 1 else good)
        ),
        "another space": lambda: sf.load(good, bar(5).V),
        r"from \[0.0\] to \[1.0\]": lambda: sf.load(good, bar(6, length=1e3).Q),
        "pass their space": lambda: sf.load(good),
        "as its checkpoint": lambda: sf.load(FIXTURES / "v1/checkpoint.npz"),
        "in that order": lambda: sf.load(
            FIXTURES / "v1/chaos.npz", b.V, uncertain=[b.force, b.kappa]
        ),
        "Cannot save a str": lambda: sf.save(b, "swapped.npz"),
    }.items():
        with pytest.raises(sf.InputError, match=message):
            call()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    target, makers, expected = FIXTURES / f"v{archive.VERSION}", results(b := model()), {}
    target.mkdir()
    for kind, make in makers.items():
        result = make(checkpoint=target / "checkpoint.npz") if kind == "inversion" else make()
        sf.save(target / f"{kind}.npz", result)
        expected[kind] = [np.asarray(x, dtype=float).tolist() for x in content(kind, result, b)]
    sf.save(target / "sampled.npz", makers["posterior"](), samples=8)
    expected["sampled"] = sampled_content(target / "sampled.npz", b)
    (target / "expected.json").write_text(json.dumps(expected))
