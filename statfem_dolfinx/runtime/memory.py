"""How much memory a rank may plan for: its node's memory, divided among the ranks there."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from mpi4py import MPI

import psutil

# Where launchers state the number of ranks on this node: MPICH and Intel MPI, Open MPI, MVAPICH,
# and HPE's PALS.
_LOCAL_SIZES = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)


def memory_per_rank(comm: MPI.Comm) -> float:
    """Find the memory that every rank of a communicator can count on. Collective.

    Ranks outside `comm` that share a node get their share too. They may never call this function,
    so their number comes from the launcher's environment, with no message on `COMM_WORLD`.

    Returns:
        The share of the rank that has the least, in bytes. It is the same on every rank.
    """
    nodes = comm.allgather(MPI.Get_processor_name())
    inside = nodes.count(nodes[comm.rank])
    most = inside + MPI.COMM_WORLD.size - comm.size
    sharing = inside if most == inside else max(inside, min(_ranks_on_node(), most))
    return comm.allreduce(_own_node_memory() / sharing, op=MPI.MIN)


def _ranks_on_node() -> int:
    """The launcher's count of ranks on this node, or one for each core if it gives none."""
    for name in _LOCAL_SIZES:
        if (count := os.environ.get(name, "")).isdecimal():
            return int(count)
    # Slurm comes last, because under mpiexec it counts only the launcher's daemons.
    # It writes 4, 4 and 3 tasks on three nodes as "4(x2),3".
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    with suppress(KeyError, ValueError, IndexError):
        return counts[int(os.environ["SLURM_NODEID"])]
    return os.cpu_count() or 1


@cache
def _own_node_memory() -> int:
    return node_memory(Path("/"))


def node_memory(root: Path) -> int:
    """Find the memory that this process shares with the other ranks on its node.

    Args:
        root: The folder that holds `proc` and `sys`.

    Returns:
        The physical memory in bytes, or the lowest limit of a control group if that is less.
    """
    lowest = psutil.virtual_memory().total
    for file in _limit_files(root):
        with suppress(OSError, ValueError):  # a group with no limit has no file, or says "max"
            lowest = min(lowest, int(file.read_text()))
    return lowest


def _limit_files(root: Path) -> Iterator[Path]:
    """The files that can limit this process's memory, in control groups of version 1 and 2.

    Slurm and systemd set the limit on a group some levels above the process's own, and a container
    sees its own group as the top one. So every level counts.
    """
    groups: dict[str, str] = {}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    # Version 2 has one hierarchy, whose list of controllers is empty.
    for controller, names in (
        ("", ("memory.max", "memory.high")),
        ("memory", ("memory.limit_in_bytes",)),
    ):
        own = PurePosixPath(groups.get(controller, "").lstrip("/"))
        for level in (own, *own.parents):
            yield from (root / "sys/fs/cgroup" / controller / level / name for name in names)
