"""Reading a file on one rank, so that all ranks share its errors and warnings."""

import hashlib
import math
import os
from collections.abc import Callable
from numbers import Real
from pathlib import Path

from mpi4py import MPI

from statfem_dolfinx.errors import InputError, failing_together, warn
from statfem_dolfinx.storage.access import checked_path, file_errors

type Notes = list[str]
"""Warnings that a reader collects on rank 0, to be issued on every rank."""


def read_on_root[T](
    comm: MPI.Comm, path: str | os.PathLike, reader: Callable[[Path, Notes], T]
) -> T | None:
    """Run a reader on rank 0, and share its errors and warnings with all ranks. Collective.

    Args:
        comm: The ranks.
        path: The file. Ranks may give different paths if the files have the same content.
        reader: It is called with the path and a list, to which it adds its warnings.

    Returns:
        What the reader returns on rank 0, and `None` on the others.
    """
    with failing_together(comm):
        file = checked_path(path)
    is_one_path = len(set(comm.allgather(file))) == 1
    notes: Notes = []
    digest = result = None
    with failing_together(comm), file_errors("read", file):
        if not is_one_path:
            with file.open("rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").digest()
        if comm.rank == 0:
            result = reader(file, notes)
    if len(set(comm.allgather(digest))) > 1:
        raise InputError(
            "The ranks were given different files. Give all the same, or pass comm=MPI.COMM_SELF."
        )
    for note in comm.bcast(notes):
        warn(note)
    return result


def require_scale(scale: float, name: str) -> None:
    """Raise an `InputError` unless the argument `name` is a positive factor between two units."""
    if not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
        raise InputError(f"{name} must be a positive number, such as 1e-3 from mm to m.")
