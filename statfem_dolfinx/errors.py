"""The library's errors and warnings, and the means to raise an error on every rank."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np


class InputError(ValueError):
    """Bad input. The message names the cause and the mend, and the error is raised on every rank.

    It is a `ValueError`.
    """


class Degenerate(InputError):
    """At these hyperparameters the readings' covariance is singular, so `fit` avoids them."""


class TooLarge(InputError):
    """The work would not fit in memory."""


class AccuracyWarning(UserWarning):
    """The result stands, but is less accurate or complete than the call suggests."""


class ConflictWarning(UserWarning):
    """The readings are far from anything that the prior allows."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's line, not at a line of the library."""
    wrappers = (module.__file__ or "" for module in (contextlib, functools))
    inside = (str(Path(__file__).parent), *(name.removesuffix(".py") for name in wrappers))
    warnings.warn(message, category, skip_file_prefixes=inside)


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the body of a `with` block raises on any. Collective.

    Otherwise the ranks that did not fail would wait for ever in their next collective call. The
    body itself must not communicate.

    Raises:
        Exception: A rank that failed raises its own exception. The others raise an `InputError` if
            the first rank to fail did, and otherwise a `RuntimeError`, with that rank's message.
    """
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    report = None if failure is None else (isinstance(failure, InputError), str(failure))
    reports = comm.allgather(report)
    try:
        if failure is not None:
            raise failure
    finally:
        failure = None  # a cycle through the traceback would keep PETSc objects alive
    for rank, report in enumerate(reports):
        if report is not None:
            is_input, message = report
            raise InputError(message) if is_input else RuntimeError(f"On rank {rank}: {message}")


def listing(indices: Sequence[int] | np.ndarray, most: int = 10) -> str:
    """Write indices for a message.

    Returns:
        The first `most` of them, and how many are left out.

    Example:
        >>> from statfem_dolfinx.errors import listing
        >>> listing([3, 5, 8, 13], most=2)
        '3, 5 and 2 more'
    """
    shown = ", ".join(str(index) for index in indices[:most])
    return shown if len(indices) <= most else f"{shown} and {len(indices) - most} more"
