import time
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

# Every rank must try the same examples, however long each takes.
settings.register_profile(
    "ranks", derandomize=True, database=None, deadline=None, max_examples=20,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("ranks")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if MPI.COMM_WORLD.rank > 0:
        config.pluginmanager.get_plugin("terminalreporter")._tw.write = lambda *_, **__: None


def pytest_runtest_logreport(report):
    """The other ranks would wait for one that failed, so show its error and end them all."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(
            f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longrepr}",
            flush=True,
        )
        time.sleep(1)  # for mpiexec to pass the output on
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture(scope="session", autouse=True)
def _one_thread_a_rank():
    """The dense answers would otherwise fight the other ranks for the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    return Path(MPI.COMM_WORLD.bcast(str(tmp_path)))
