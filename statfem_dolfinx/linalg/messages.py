"""mpi4py's collective calls on Python objects, for objects of any size.

Before version 4, MPI counts bytes in 32 bits, so on Open MPI `comm.bcast`, `comm.allgather` and
`comm.alltoall` fail once a rank sends or receives 2 GiB in all. `mpi4py.util.pkl5` has no such
limit, but takes several messages between each pair of ranks. So these functions make the plain
call, in which a rank with too much to send sends a marker instead. Every rank sees the marker, and
all of them repeat the call with `pkl5`. Use them for whatever grows with the mesh or the columns.
"""

import pickle
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

# Half of MPI's limit, which leaves room for pickle's own bytes.
_MOST_BYTES = 2**30


class _Oversized:
    """The class itself is the marker: pickle sends a class by name, so it keeps its identity."""


def bcast[T](comm: MPI.Comm, message: T | None, root: int = 0) -> T:
    """Send one rank's object to all ranks. The other ranks' arguments are ignored. Collective.

    Returns:
        The root's object. On the root, its arrays may share memory with those given.
    """
    fits = comm.rank != root or _size(message) <= _MOST_BYTES
    received = comm.bcast(message if fits else _Oversized, root)
    return pkl5.Intracomm(comm).bcast(message, root) if received is _Oversized else received


def allgather[T](comm: MPI.Comm, message: T) -> list[T]:
    """Send each rank's object to all ranks. Collective.

    Returns:
        The objects in the order of the ranks.
    """
    received = comm.allgather(message if _fit(comm, [message]) else _Oversized)
    return pkl5.Intracomm(comm).allgather(message) if _has_marker(received) else received


def alltoall[T](comm: MPI.Comm, messages: Sequence[T]) -> list[T]:
    """Send `messages[i]` to rank i. Collective.

    Returns:
        The object that each rank sent to this one, in the order of the ranks.
    """
    received = comm.alltoall(messages if _fit(comm, messages) else [_Oversized] * comm.size)
    return pkl5.Intracomm(comm).alltoall(messages) if _has_marker(received) else received


def _fit(comm: MPI.Comm, messages: Sequence[Any]) -> bool:
    """Whether a rank could receive the largest of these from every rank at once."""
    return max(map(_size, messages)) * comm.size <= _MOST_BYTES


def _has_marker(received: list[Any]) -> bool:
    return any(message is _Oversized for message in received)


def _size(message: Any) -> int:
    """About the length of an object's pickle in bytes, found without copying its arrays."""
    if message is None:
        return 0
    if isinstance(message, np.ndarray) and not message.dtype.hasobject:
        return message.nbytes
    if isinstance(message, list | tuple) and len(message) < 100:
        return sum(map(_size, message))
    buffers: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(message, protocol=5, buffer_callback=buffers.append)
    return len(rest) + sum(buffer.raw().nbytes for buffer in buffers)
