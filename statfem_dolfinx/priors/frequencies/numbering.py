"""The modes that the user asked for, as cells of a line whose coordinate is the mode's number.

On that line a measured frequency is an ordinary reading at a point, so conditioning, pictures and
files need nothing new.
"""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import default_real_type, fem, mesh

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.spaces.space import Space

type ModeChoice = int | Sequence[int | Sequence[int]]


class Numbering:
    """Groups of modes, each of which stands for its mean frequency. Construction is collective.

    Attributes:
        groups: The indices of each group's modes, from 0, in the order of the space's global rows.
        space: One value for each group, in a cell of length one around its first mode's number.
        highest: The number of the highest mode, from 1.
    """

    def __init__(self, modes: ModeChoice, comm: MPI.Comm):
        by_first = {group[0]: group for group in _checked_groups(modes)}
        self.highest = max(group[-1] for group in by_first.values())
        self.space = Space(
            fem.functionspace(mode_line(np.array(sorted(by_first)), comm), ("DG", 0))
        )
        firsts = np.rint(self.space.layout.gather(self.space.points[:, 0]))
        self.groups = [np.array(by_first[first]) - 1 for first in firsts]

    def means(self, by_mode: Array) -> Array:
        """Average an array over each group, along its last axis of modes."""
        return np.stack([by_mode[..., group].mean(axis=-1) for group in self.groups], axis=-1)


def _checked_groups(modes: Any) -> list[list[int]]:
    entries = range(1, int(modes) + 1) if isinstance(modes, Integral) else modes
    is_list = isinstance(entries, Iterable) and not isinstance(entries, str)
    groups = [list(x) if isinstance(x, Iterable) else [x] for x in entries] if is_list else []
    numbers = [number for group in groups for number in group]
    if (
        not groups
        or not all(groups)
        or not all(isinstance(x, Integral) and int(x) > 0 for x in numbers)
    ):
        raise InputError(
            f"modes is {modes!r}. Give how many of the lowest are wanted, or their numbers from 1 "
            "up, such as [1, 2, 4]."
        )
    if len(set(numbers)) < len(numbers):
        raise InputError(f"modes names a mode twice: {modes!r}. Give each once.")
    return [sorted(map(int, group)) for group in groups]


def mode_line(centres: Array, comm: MPI.Comm) -> mesh.Mesh:
    """Return a mesh with a cell of length one around each of some whole numbers."""
    ends, cells = np.unique(centres[:, None] + [-0.5, 0.5], return_inverse=True)
    own = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(1,), dtype=default_real_type)
    line = mesh.create_mesh(comm, cells.reshape(-1, 2)[own], element, ends[own, None])
    line.name = "mode numbers"
    return line
