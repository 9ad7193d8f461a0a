"""PETSc options that hold for one call only.

PETSc keeps all options in one database for the whole process, so an option that is set and
left there would also govern every later solver with the same prefix.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401  (MPI must start before PETSc)

from petsc4py import PETSc


@contextmanager
def temporary_options(
    prefix: str, defaults: Mapping[str, Any], given: Mapping[str, Any]
) -> Iterator[None]:
    """Add options to PETSc's database, and restore it when the `with` block ends.

    Args:
        prefix: The options prefix of the solver. The names below come without it.
        defaults: Our own choices. Each gives way to an entry that the database already has,
            such as one from the command line.
        given: The user's options for this call, which override both.
    """
    database = PETSc.Options(prefix)
    before = {x: database.getString(x) for x in (*defaults, *given) if database.hasName(x)}
    added = {name: value for name, value in defaults.items() if name not in before} | dict(given)
    try:
        for name, value in added.items():
            database[name] = value
        yield
    finally:
        for name in added:
            del database[name]
        for name in added.keys() & before.keys():
            database[name] = before[name] or None  # a flag has no value
