"""Errors and warnings, and the means to raise them on every rank."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np


class InputError(ValueError):
    """Bad input. The message names the cause and the mend; it is raised on every rank."""


class Degenerate(InputError):
    """These values of the parameters leave the readings with no density. `fit` avoids them."""


class TooLarge(InputError):
    """The work would not fit in memory."""


class AccuracyWarning(UserWarning):
    """The result stands, but is less accurate or complete than the call suggests."""


class ConflictWarning(UserWarning):
    """The readings are far from anything that the prior allows."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's line."""
    inside = (str(Path(__file__).parent), contextmanager.__code__.co_filename[:-3])
    warnings.warn(message, category, skip_file_prefixes=inside)


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the body raises on any. The body must not communicate."""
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
    """Indices for a message, cut short if there are many."""
    shown = ", ".join(str(index) for index in indices[:most])
    return shown if len(indices) <= most else f"{shown} and {len(indices) - most} more"
