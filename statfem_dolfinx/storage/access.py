"""Paths, and the operating system's refusals as messages that a user can act on."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from statfem_dolfinx.errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_RIGHTS = (errno.EACCES, errno.EPERM, errno.EROFS)


def checked_path(path: object) -> Path:
    """Return the name of a file as a `Path`, with a leading ~ replaced by the home folder."""
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"path must be the name of a file, not {path!r:.60}.")
    # Path.expanduser would fail on a name such as ~draft.csv, where "draft" is no user.
    return Path(os.path.expanduser(name))  # noqa: PTH111


@contextmanager
def file_errors(action: Literal["read", "write"], path: str | os.PathLike) -> Iterator[None]:
    """Turn an `OSError` in the block into an `InputError` that names the file, cause and mend.

    It does not communicate. Put it inside `failing_together`, so that every rank gets the error.
    """
    try:
        yield
    except OSError as error:
        # A read may fail on a file that `path` includes. A write fails on a scratch file, whose
        # name would mean nothing to the user.
        name = error.filename if action == "read" and error.filename else path
        if error.errno in _NO_ROOM:
            mend = "Free some space, or choose another folder."
        elif error.errno in _NO_RIGHTS:
            mend = "Check your rights to the file and its folder."
        else:
            mend = "Check the path."
        raise InputError(f"Cannot {action} {name}: {error.strerror or error}. {mend}") from None
