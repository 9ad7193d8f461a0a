"""Progress bars, whose steps are also the places where an interrupt stops all ranks together."""

import os
import signal
import stat
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import psutil
from tqdm import tqdm

# The signals that mean "stop", with the handler that each has unless the user set another.
# MPICH passes Ctrl-C on to the ranks as SIGINT, and Open MPI as SIGTERM.
_INTERRUPTS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}
_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun", "prte")


class Progress:
    """The handle on a running progress bar, as `progress_bar` gives it."""

    def __init__(self, comm: MPI.Comm, bar: tqdm):
        self._comm, self._bar, self._is_interrupted = comm, bar, False

    def update(self, steps: int = 1, note: str | None = None) -> None:
        """Advance the bar, and show a note beside it. Collective.

        Raises:
            KeyboardInterrupt: On every rank, if any rank was interrupted since the last update.
        """
        if note is not None:
            self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(steps)
        if self._comm.allreduce(self._is_interrupted, op=MPI.LOR):
            raise KeyboardInterrupt

    def interrupt(self, *_: object) -> None:
        """Handle a signal by stopping at the next update, or at once if it is the second.

        A rank that left between two updates would keep the others waiting for it.
        """
        if self._is_interrupted:
            raise KeyboardInterrupt
        self._is_interrupted = True


@contextmanager
def progress_bar(comm: MPI.Comm, label: str, total: int, shown: bool) -> Iterator[Progress]:
    """Show a bar on rank 0 for the length of a `with` block. Collective.

    The bar is drawn only in a terminal or a notebook, never into a log, and it is erased when the
    work is done. Interrupts wait for the next update whether it is drawn or not.

    Args:
        comm: The ranks that do the work.
        label: The text in front of the bar.
        total: The number of steps.
        shown: Whether the user wants a bar.

    Yields:
        The handle whose `update` all ranks call after each step.
    """
    hidden = not (shown and comm.rank == 0 and _is_watched())
    with tqdm(desc=label, total=total, disable=hidden, leave=False, miniters=0) as bar:
        progress = Progress(comm, bar)
        with _interrupts_go_to(progress.interrupt, comm):
            yield progress
            progress.update(0)


@contextmanager
def _interrupts_go_to(handler: Callable[..., None], comm: MPI.Comm) -> Iterator[None]:
    """Take over the interrupts that the user does not handle, if there are ranks to wait for."""
    defers = comm.size > 1 and threading.current_thread() is threading.main_thread()
    taken = [x for x, default in _INTERRUPTS.items() if defers and signal.getsignal(x) is default]
    try:
        for number in taken:
            signal.signal(number, handler)
        yield
    finally:
        for number in taken:
            signal.signal(number, _INTERRUPTS[number])


def _is_watched() -> bool:
    """Whether standard error ends up in a terminal or a notebook."""
    if sys.stderr is None:
        return False
    # A notebook has imported IPython already, and only its shell has a kernel.
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or sys.stderr.isatty() or _launcher_has_terminal()


def _launcher_has_terminal() -> bool:
    """Whether standard error is a pipe to an `mpiexec` that itself writes to a terminal.

    A rank never has the terminal itself. Only Linux lets us look, and only on the launcher's node.
    """
    with suppress(OSError, ValueError, psutil.Error):
        if stat.S_ISFIFO(os.fstat(sys.stderr.fileno()).st_mode):
            for parent in psutil.Process().parents():
                if parent.name().partition(".")[0] in _LAUNCHERS:
                    target = Path(f"/proc/{parent.pid}/fd/2").readlink()
                    return str(target).startswith(("/dev/pts/", "/dev/tty"))
    return False
