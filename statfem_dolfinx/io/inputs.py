"""Reading a file on one rank, so that all ranks share its errors and warnings."""

import hashlib
import math
import os
from collections.abc import Callable
from numbers import Real
from pathlib import Path

from mpi4py import MPI

from statfem_dolfinx.errors import InputError, failing_together, warn

type Notes = list[str]


def read_on_root[T](
    comm: MPI.Comm, path: str | os.PathLike, reader: Callable[[Path, Notes], T]
) -> T | None:
    """What `reader` returns on rank 0, and `None` elsewhere. Collective.

    What it adds to its list of notes becomes warnings on every rank.
    """
    with failing_together(comm):
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path must be the name of a file, not {path!r:.60}.")
    file, result = Path(path).expanduser(), None
    is_one_path = len(set(comm.allgather(file))) == 1
    notes: Notes = []
    digest = None
    with failing_together(comm):
        try:
            if not is_one_path:
                with file.open("rb") as stream:
                    digest = hashlib.file_digest(stream, "sha256").digest()
            if comm.rank == 0:
                result = reader(file, notes)
        except OSError as error:
            raise InputError(
                f"Cannot read {error.filename or file}: {error.strerror or error}. Check the path."
            ) from None
    if len(set(comm.allgather(digest))) > 1:
        raise InputError(
            "The ranks were given different files. Give all the same, or pass comm=MPI.COMM_SELF."
        )
    for note in comm.bcast(notes):
        warn(note)
    return result


def require_scale(scale: float, name: str) -> None:
    """Refuse what cannot be a factor between two units."""
    if not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
        raise InputError(f"{name} must be a positive number, such as 1e-3 from mm to m.")
