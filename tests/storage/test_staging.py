import errno
import os
import signal
import subprocess
import sys

import pytest

import statfem_dolfinx as sf
from statfem_dolfinx.errors import failing_together
from statfem_dolfinx.storage.access import file_errors
from statfem_dolfinx.storage.staging import staged

from support import COMM


def write(path, text, overwrite=False, error=None):
    """The last rank writes, so that rank 0 has to learn of its failure."""
    with (
        staged(COMM, path, overwrite) as scratch,
        failing_together(COMM),
        file_errors("write", path),
    ):
        if COMM.rank == COMM.size - 1:
            scratch.write_text(text)
            if error:
                raise OSError(error, os.strerror(error), str(scratch))


def names_in(folder):
    COMM.barrier()
    return COMM.bcast(sorted(x.name for x in folder.iterdir()))


@pytest.mark.parallel
def test_a_file_is_replaced_only_on_request_and_only_by_a_whole_one(folder):
    write(path := folder / "new" / "a.txt", "first")
    with pytest.raises(sf.InputError, match="overwrite=True"):
        write(path, "second")
    for error, mend in ((errno.ENOSPC, "Free some space"), (errno.EACCES, "your rights")):
        with pytest.raises(sf.InputError, match=rf"Cannot write \S*new/a.txt: .*{mend}"):
            write(path, "sec", overwrite=True, error=error)
    assert path.read_text() == "first" and names_in(path.parent) == ["a.txt"]
    write(path, "third", overwrite=True)
    assert path.read_text() == "third" and names_in(path.parent) == ["a.txt"]


def test_paths_that_cannot_be_written(folder):
    write(folder / "file", "kept")
    if COMM.rank == 0:
        (folder / "link").symlink_to(folder / "unmounted")
    for path, message in [
        (folder, "is a folder"),
        (folder / "link", "exists"),
        (folder / "file" / "below", "Cannot write"),
        (folder / ("long" * 100), "Cannot write"),
        (3, "name of a file"),
        ("a\0b", "name of a file"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            write(path, "new")
    assert names_in(folder) == ["file", "link"]


def test_a_tilde_is_the_home_folder(folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    write("~/a.txt", "at home")
    assert (folder / "a.txt").read_text() == "at home"


@pytest.mark.serial
@pytest.mark.long
def test_a_kill_leaves_the_earlier_file_and_the_next_write_tidies_up(folder):
    write(path := folder / "a.txt", "first")
    code = (
        "import os, sys; from mpi4py import MPI\n"
        "from statfem_dolfinx.storage.staging import staged\n"
        "with staged(MPI.COMM_SELF, sys.argv[1], True) as scratch:\n"
        "    scratch.write_text('sec'); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == -signal.SIGKILL
    assert path.read_text() == "first" and len(names_in(folder)) == 2
    write(path, "third", overwrite=True)
    assert names_in(folder) == ["a.txt"]


@pytest.mark.serial
def test_the_scratch_folder_of_a_living_writer_is_left_alone(folder):
    with staged(COMM, folder / "a.txt", True) as slow:
        slow.write_text("slow")
        write(folder / "a.txt", "quick")
    assert (folder / "a.txt").read_text() == "slow"
