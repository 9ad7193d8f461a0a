"""Writing files without losing earlier ones."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from statfem_dolfinx.errors import InputError, failing_together


@contextmanager
def staged(comm: MPI.Comm, path: str | os.PathLike, overwrite: bool) -> Iterator[Path]:
    """A scratch path to write to; it and any files beside it then move to `path`. Collective.

    A kill or a full disk during the writing leaves earlier files whole.
    """
    target, scratch = Path(path), None
    with failing_together(comm):
        if comm.rank == 0:
            _require_free(target, overwrite)
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=target.parent))
            except OSError as error:
                raise InputError(
                    f"Cannot write {target}: {error}. Choose another folder."
                ) from None
    scratch = comm.bcast(scratch)
    try:
        yield scratch / target.name
        comm.barrier()
        with failing_together(comm):
            if comm.rank == 0:
                # The named file last: it is the one that points to the others.
                written = sorted(scratch.iterdir(), key=lambda file: file.name == target.name)
                for file in written:
                    _require_free(target.parent / file.name, overwrite)
                    with file.open("rb") as content:  # or a power cut could leave it empty
                        os.fsync(content.fileno())
                for file in written:
                    file.replace(target.parent / file.name)
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)


def _require_free(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
