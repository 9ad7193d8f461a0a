"""The machine as the library sees it: threads, memory and the terminal."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from pathlib import Path

from mpi4py import MPI

import psutil
from threadpoolctl import ThreadpoolController
from tqdm import tqdm


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Run with one BLAS thread, and restore the user's setting afterwards.

    Ranks are the parallelism. NumPy, SciPy and PETSc may each bring a pool of their own, and the
    idle threads of one pool spin on the cores that the others, and other ranks, need.
    """

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return wrapper


@cache
def _machine_memory() -> int:
    """Physical memory in bytes, or the container's limit if that is lower."""
    total = psutil.virtual_memory().total
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            total = min(total, int(Path("/sys/fs/cgroup", limit).read_text()))
        except (OSError, ValueError):
            continue
    return total


def memory_per_rank(comm: MPI.Comm) -> float:
    """Bytes that the rank with the least memory can count on. Collective."""
    machines = comm.allgather(MPI.Get_processor_name())
    share = _machine_memory() / machines.count(machines[comm.rank])
    return comm.allreduce(share, op=MPI.MIN)


class Progress:
    """A bar whose `update` is collective, and is where Ctrl-C stops all ranks together."""

    def __init__(self, comm: MPI.Comm, bar: tqdm):
        self._comm, self._bar, self._is_interrupted = comm, bar, False

    def update(self, steps: int = 1, note: str | None = None) -> None:
        """Advance the bar."""
        if note is not None:
            self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(steps)
        if self._comm.allreduce(self._is_interrupted, op=MPI.LOR):
            raise KeyboardInterrupt

    def interrupt(self, *_: object) -> None:
        """Stop at the next update: a rank that left now would keep the others waiting."""
        if self._is_interrupted:
            raise KeyboardInterrupt
        self._is_interrupted = True


@contextmanager
def progress_bar(comm: MPI.Comm, label: str, total: int, shown: bool) -> Iterator[Progress]:
    """A bar on rank 0 that is gone when the work is done, and is sparing in a log file."""
    interval = 0.1 if sys.stderr.isatty() else 5.0
    hidden = not shown or comm.rank > 0
    defers = (
        comm.size > 1
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    with tqdm(
        desc=label, total=total, disable=hidden, leave=False, mininterval=interval, miniters=0
    ) as bar:
        progress = Progress(comm, bar)
        if defers:
            signal.signal(signal.SIGINT, progress.interrupt)
        try:
            yield progress
            progress.update(0)
        finally:
            if defers:
                signal.signal(signal.SIGINT, signal.default_int_handler)


class Last[T]:
    """A cache of one result. It is strong, so that all ranks hit and miss it together."""

    def __init__(self) -> None:
        self._entry: tuple[object, T] | None = None

    def get(self, key: object, build: Callable[[], T]) -> T:
        """The result kept for this key, or a new one."""
        if self._entry is None or self._entry[0] != key:
            self._entry = None  # free the old one first
            self._entry = (key, build())
        return self._entry[1]
