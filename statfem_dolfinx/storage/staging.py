"""Writing files without losing earlier ones.

New files are written into a scratch folder beside their target, flushed to the disk and then
renamed. A rename within one file system is atomic, so the target is always either the whole old
file or the whole new one.
"""

import os
import shutil
import socket
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.storage.access import checked_path, file_errors


@contextmanager
def staged(comm: MPI.Comm, path: str | os.PathLike, overwrite: bool) -> Iterator[Path]:
    """Give a scratch path to write to, and move it to `path` when the block ends. Collective.

    Other files that the block writes beside the scratch path move too. If the block raises, nothing
    moves. It must raise on all ranks or on none.

    Args:
        comm: The ranks, any of which may write.
        path: The target, as rank 0 names it. Missing folders are made.
        overwrite: Whether existing files may be replaced.

    Yields:
        A path with the target's name in an empty folder, the same on every rank.
    """
    scratch = None
    with failing_together(comm), file_errors("write", path):
        target = checked_path(path)
        if comm.rank == 0:
            _require_free(target, overwrite)
            scratch = _new_scratch_folder(target) / target.name
    scratch = comm.bcast(scratch)
    try:
        yield scratch
        comm.barrier()
        with failing_together(comm), file_errors("write", path):
            if comm.rank == 0:
                _move_into_place(scratch.parent, target, overwrite)
    except BaseException:
        if comm.rank == 0:
            shutil.rmtree(scratch.parent, ignore_errors=True)
        raise


def _require_free(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")


def _new_scratch_folder(target: Path) -> Path:
    """Make a scratch folder, and remove those that killed writers of this target left behind."""
    target.parent.mkdir(parents=True, exist_ok=True)
    # A process number means something on one machine only, so the name stands for that too.
    tag = zlib.crc32(os.fsencode(f"{socket.gethostname()}/{target.name}"))
    prefix = f".writing-{tag:08x}-"
    for folder in target.parent.glob(f"{prefix}*"):
        process = folder.name.removeprefix(prefix).partition("-")[0]
        if process.isdecimal() and not psutil.pid_exists(int(process)):
            shutil.rmtree(folder, ignore_errors=True)
    return Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=target.parent))


def _move_into_place(folder: Path, target: Path, overwrite: bool) -> None:
    # The target moves last, because it is the file that refers to the others.
    files = sorted(folder.iterdir(), key=lambda file: file.name == target.name)
    for file in files:
        _require_free(target.parent / file.name, overwrite)
        _flush(file)  # or a power cut could leave the renamed file empty
    for file in files:
        file.replace(target.parent / file.name)
    shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):  # not every file system can flush a folder
        _flush(target.parent)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
