from mpi4py import MPI

import psutil
import pytest

from statfem_dolfinx.runtime import memory, memory_per_rank

from support import COMM

V2, V1 = "sys/fs/cgroup", "sys/fs/cgroup/memory"
UNLIMITED = 2**63 - 4096


@pytest.mark.serial
@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        (
            "0::/slurm/job/step/task",
            {
                f"{V2}/slurm/memory.max": 9000,
                f"{V2}/slurm/job/memory.max": 5000,
                f"{V2}/slurm/job/step/task/memory.max": "max",
                f"{V2}/slurm/other_job/memory.max": 1000,
            },
        ),
        ("0::/user.slice/a:b.scope", {f"{V2}/user.slice/a:b.scope/memory.high": 5000}),
        (
            "5:cpu,cpuacct:/other\n4:hugetlb,memory:/slurm/job/step\n0::/",
            {
                f"{V1}/memory.limit_in_bytes": UNLIMITED,
                f"{V1}/slurm/job/memory.limit_in_bytes": 5000,
                f"{V1}/slurm/job/step/memory.limit_in_bytes": UNLIMITED,
                f"{V1}/other/memory.limit_in_bytes": 1000,
            },
        ),
        ("0::/", {f"{V2}/memory.max": 5000}),
        ("4:memory:/docker/not_mounted", {f"{V1}/memory.limit_in_bytes": 5000}),
    ],
    ids=["Slurm v2", "systemd", "Slurm v1", "container v2", "container v1"],
)
def test_the_lowest_limit_of_the_groups_around_the_process_counts(groups, limits, tmp_path):
    for name, content in {"proc/self/cgroup": groups, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert memory.node_memory(tmp_path) == 5000


@pytest.mark.serial
def test_without_control_groups_the_physical_memory_counts(tmp_path):
    assert memory.node_memory(tmp_path) == psutil.virtual_memory().total


@pytest.mark.serial
@pytest.mark.parametrize(
    ("environment", "ranks"),
    [
        ({"MPI_LOCALNRANKS": "5"}, 5),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "6", "SLURM_STEP_TASKS_PER_NODE": "1(x2)"}, 6),
        ({"SLURM_STEP_TASKS_PER_NODE": "12(x2),7"}, 12),
        ({"SLURM_STEP_TASKS_PER_NODE": "12,7(x3)"}, 7),
        ({"SLURM_STEP_TASKS_PER_NODE": "12"}, 64),
        ({}, 64),
    ],
)
def test_the_ranks_on_a_node_are_read_from_the_launcher(environment, ranks, monkeypatch):
    monkeypatch.setattr(memory.os, "environ", {"SLURM_NODEID": "1", **environment})
    monkeypatch.setattr(memory.os, "cpu_count", lambda: 64)
    assert memory._ranks_on_node() == ranks


@pytest.mark.parallel
def test_a_rank_that_works_alone_leaves_the_others_their_share(monkeypatch):
    monkeypatch.setattr(memory, "_own_node_memory", lambda: 6e9)
    assert memory_per_rank(COMM) == 6e9 / COMM.size
    if COMM.rank == 0:  # the others make no call
        assert memory_per_rank(MPI.COMM_SELF) == 6e9 / COMM.size
