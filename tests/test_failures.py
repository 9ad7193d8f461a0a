"""Whole programs under mpiexec, which must end on every rank."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

pytestmark = [pytest.mark.serial, pytest.mark.long]

SET_UP = """
from mpi4py import MPI
import itertools, os, sys, numpy as np, statfem_dolfinx as sf
from dolfinx import fem, mesh
comm = MPI.COMM_WORLD
V = fem.functionspace(mesh.create_unit_square(comm, 20, 20), ("Lagrange", 1))
points = np.random.default_rng(0).uniform(size=(30, 2))
data = sf.Observations(points, np.sin(5 * points[:, 0]), sf.Free())
"""


def launched(code, folder):
    (folder / "script.py").write_text(SET_UP + textwrap.dedent(code))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpiexec", path=path), "-n", "2", sys.executable, "script.py"]
    return subprocess.Popen(command, cwd=folder, text=True, stdout=subprocess.PIPE)


def test_a_failure_on_one_rank_reaches_all_with_its_message(tmp_path):
    code = """
    calls = 0
    def kernel(x, y):
        global calls
        calls += 1
        if comm.rank == 1 and calls > 3:
            raise ZeroDivisionError("my kernel broke")
        return np.exp(-np.abs(x - y).sum(axis=-1))
    for call in (
        lambda: sf.karhunen_loeve(V, sf.Kernel(kernel), terms=5),
        lambda: sf.fit(sf.random_field(V, sf.Kernel(kernel, sf.Free(), sf.Free())), data),
        lambda: sf.read_observations("missing.csv", noise=1.0),
        lambda: sf.read_mesh("missing.msh"),
    ):
        calls = 0
        try:
            call()
        except Exception as error:
            sys.stdout.write(f"{error}\\n")
    """
    output = launched(code, tmp_path).communicate(timeout=120)[0]
    assert [output.count(x) for x in ("my kernel broke", "missing.csv", "missing.msh")] == [4, 2, 2]


@pytest.mark.parametrize(
    ("target", "number"),
    [("mpiexec", signal.SIGINT), ("one rank", signal.SIGINT), ("one rank", signal.SIGTERM)],
)
def test_ctrl_c_during_a_fit_stops_all_ranks_at_one_place(tmp_path, target, number):
    code = """
    def kernel(x, y):
        if comm.rank == 1 and next(calls) == 40:
            print(os.getpid(), flush=True)
        return np.exp(-np.abs(x - y).sum(axis=-1))
    calls = itertools.count()
    try:
        sf.mcmc(sf.random_field(V, sf.Kernel(kernel, sf.Free(), sf.Free())), data, draws=10**5)
    except KeyboardInterrupt:
        sys.stdout.write(f"stopped on {comm.allreduce(1)}\\n")
    """
    process = launched(code, tmp_path)
    rank = int(process.stdout.readline())
    os.kill(process.pid if target == "mpiexec" else rank, number)
    assert process.communicate(timeout=120)[0].count("stopped on 2") == 2
