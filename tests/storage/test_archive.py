import json
import zipfile

import numpy as np
import pytest

import statfem_dolfinx as sf
from statfem_dolfinx.storage.archive import reading, writing

from support import COMM, ROOT, bar, lagrange

FIXTURES = ROOT / "tests/io/saved/fixtures/v1"
MISSING = object()


def with_header_entry(source, target, keys, value):
    """Copy a saved file, with one entry of its header changed or removed."""
    COMM.barrier()
    if COMM.rank == 0:
        with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
            parent = header = json.loads(old.read("header.json"))
            for key in keys[:-1]:
                parent = parent[key]
            if value is MISSING:
                del parent[keys[-1]]
            else:
                parent[keys[-1]] = value
            for name in old.namelist():
                new.writestr(name, json.dumps(header) if name == "header.json" else old.read(name))
    COMM.barrier()
    return target


def entries_of(value, keys=()):
    children = value.items() if isinstance(value, dict) else ()
    for key, child in enumerate(value) if isinstance(value, list) else children:
        yield (*keys, key)
        yield from entries_of(child, (*keys, key))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("keys", "value"),
    [
        (["version"], None),
        (["version"], "1"),
        (["version"], 0),
        (["version"], True),
        (["kind"], ["field"]),
        (["facts"], []),
        (["facts"], {}),
        (["pieces"], {}),
        (["pieces", "field"], "1"),
        (["facts", "uniform"], MISSING),
        (["facts", "uniform"], "false"),
        (["facts", "fields", "field", "covariance_error"], None),
        (["facts", "tables", "field", "box"], [[0, 0]]),
        (["facts", "tables", "field", "columns"], -2),
    ],
)
def test_a_damaged_header_is_refused(folder, keys, value):
    path = with_header_entry(FIXTURES / "field.npz", folder / "a.npz", keys, value)
    with pytest.raises(sf.InputError, match="damaged"):
        sf.load(path, bar(6).Q)


@pytest.mark.long
@pytest.mark.serial
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["basis", "chains", "chaos", "inversion", "modes", "posterior"])
def test_no_change_of_a_header_ends_in_another_error(folder, kind):
    b, source, refused = bar(6), FIXTURES / f"{kind}.npz", 0
    V = {"basis": b.Q, "modes": lagrange(b.V.mesh, 1, (2,))}.get(kind, b.V)
    sf.load(source, V)
    with zipfile.ZipFile(source) as file:
        entries = list(entries_of(json.loads(file.read("header.json"))))
    for keys in entries:
        for value in (MISSING, None, [[]]):
            try:
                sf.load(with_header_entry(source, folder / "a.npz", keys, value), V)
            except sf.InputError:
                refused += 1
    assert refused > 2 * len(entries)


@pytest.mark.parallel
def test_a_table_comes_back_in_the_order_of_the_ranks_also_if_one_has_no_rows(folder):
    with writing(COMM, folder / "a.npz", "test", overwrite=False) as file:
        file.facts["answer"], file.arrays["eye"] = 42, np.eye(2)
        file.tables["t"] = {"rank": np.full((2 * (COMM.rank != 1), 3), COMM.rank)}
    with reading(COMM, folder / "a.npz") as file:
        rows = np.concatenate([rank for (rank,) in file.pieces("t", "rank")])
    assert (file.kind, file.facts) == ("test", {"answer": 42})
    assert np.array_equal(file.arrays["eye"], np.eye(2))
    assert rows[:, 2].tolist() == [rank for rank in range(COMM.size) if rank != 1 for _ in "ab"]


@pytest.mark.serial
def test_flipped_bytes_are_refused_or_harmless(folder):
    whole, random = (FIXTURES / "chains.npz").read_bytes(), np.random.default_rng(0)
    with reading(COMM, FIXTURES / "chains.npz") as good:
        refused = 0
    for at in random.choice(len(whole), 300, replace=False):
        (folder / "a").write_bytes(whole[:at] + bytes([whole[at] ^ 0x81]) + whole[at + 1 :])
        try:
            with reading(COMM, folder / "a") as file:
                assert np.array_equal(file.arrays["draws"], good.arrays["draws"])
        except sf.InputError:
            refused += 1
    assert refused > 200
