import io
import os
import pty
import shutil
import signal
import subprocess
import sys
import termios
from contextlib import redirect_stderr, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest

from statfem_dolfinx.runtime import progress_bar

from support import COMM


class Terminal(io.StringIO):
    def isatty(self):
        return True


def drawn(stream, shown=True):
    with redirect_stderr(stream), progress_bar(COMM, "work", 2, shown) as bar:
        bar.update(note="halfway")
    return stream.getvalue()


@pytest.mark.parallel
def test_rank_0_draws_a_bar_in_a_terminal_and_none_in_a_log():
    assert ("work: " in drawn(Terminal())) == (COMM.rank == 0)
    assert drawn(Terminal(), shown=False) == drawn(io.StringIO()) == ""


@pytest.mark.serial
@pytest.mark.parametrize("shell", [SimpleNamespace(kernel=object()), SimpleNamespace(), None])
def test_a_notebook_gets_a_bar_and_a_script_that_imports_ipython_does_not(shell, monkeypatch):
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    assert ("work: " in drawn(io.StringIO())) == hasattr(shell, "kernel")


@pytest.mark.long
@pytest.mark.serial
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows the launcher's files")
def test_under_mpiexec_the_bar_follows_where_the_launcher_writes():
    code = (
        "from mpi4py import MPI; from statfem_dolfinx.runtime import progress_bar\n"
        "with progress_bar(MPI.COMM_WORLD, 'work', 1, True) as bar: bar.update()"
    )
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpiexec", path=path), "-n", "1", sys.executable, "-c", code]
    assert b"work" not in subprocess.run(command, check=True, capture_output=True).stderr
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run(command, check=True, stderr=terminal)
    os.close(terminal)
    shown = b""
    with os.fdopen(screen, "rb", buffering=0) as file, suppress(OSError):  # an empty one raises
        shown = file.read(4096)
    assert b"work: " in shown


@pytest.mark.parallel
@pytest.mark.skipif(COMM.size == 1, reason="a single rank stops at once")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_one_rank_stops_all_at_the_next_update(number):
    before, steps = signal.getsignal(number), 0
    with pytest.raises(KeyboardInterrupt), progress_bar(COMM, "work", 5, False) as bar:
        for steps in range(5):
            if steps == 2 and COMM.rank == COMM.size - 1:
                signal.raise_signal(number)
            bar.update()
    assert steps == 2 and signal.getsignal(number) is before


def test_a_handler_of_the_users_own_stays_in_charge():
    calls = []
    before = signal.signal(signal.SIGTERM, lambda *_: calls.append("mine"))
    try:
        with progress_bar(COMM, "work", 1, False):
            signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert calls == ["mine", "mine"]
