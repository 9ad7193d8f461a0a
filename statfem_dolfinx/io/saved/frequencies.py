"""Natural frequencies in a saved file. Everything is collective.

They are a field on a line of mode numbers, which the user never made. So the file says how to make
it again, and the space that the user passes is that of the mode shapes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.saved.nodes import Spaces, mesh_of, put, take
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.priors.frequencies.numbering import mode_line
from statfem_dolfinx.priors.frequencies.prior import Frequencies
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.space import Space
from statfem_dolfinx.storage.archive import Reader, Writer
from statfem_dolfinx.storage.vtk.results import MODE_LINE


def note_mode_numbers(file: Writer, space: Space) -> None:
    """Note the modes' numbers, if that is what a space is over."""
    if space.mesh.name == MODE_LINE and space.degree == 0 and space.components == 1:
        numbers = np.rint(space.layout.gather(space.points[:, 0]))
        file.facts["mode_numbers"] = sorted(numbers.astype(int).tolist())


def own_space(file: Reader, V: Spaces | None) -> Spaces | None:
    """Return the space of a section's fields: V, or else the line of their mode numbers."""
    if "mode_numbers" not in file.facts or (V is not None and mesh_of(V).name == MODE_LINE):
        return V
    return fem.functionspace(mode_line(np.array(file.facts["mode_numbers"]), file.comm), ("DG", 0))


def put_mode_shapes(file: Writer, frequencies: Frequencies) -> None:
    """Add the shapes of all modes."""
    space = Space(frequencies.mode_shape(1).function_space)
    shapes = map(frequencies.mode_shape, range(1, frequencies.highest_mode + 1))
    put(
        file,
        "mode_shapes",
        space,
        np.column_stack([nodal_values(x, space, "A mode") for x in shapes]),
    )


@dataclass(frozen=True)
class ModeShapes:
    """The `mode_shape` of loaded frequencies. It has no shapes if their space was not given."""

    shapes: tuple[Space, Array] | None

    @classmethod
    def read(cls, file: Reader, V: Spaces | None) -> "ModeShapes":
        """Read what `put_mode_shapes` added."""
        is_given = V is not None and mesh_of(V).name != MODE_LINE
        return cls(take(file, "mode_shapes", V) if is_given else None)

    def __call__(self, number: Any) -> fem.Function:
        if self.shapes is None:
            raise InputError("To have the mode shapes, pass the structure's space: load(path, V).")
        space, block = self.shapes
        if number not in range(1, block.shape[1] + 1):
            raise InputError(f"Give a mode's number from 1 to {block.shape[1]}.")
        return space.function(block[:, int(number) - 1], f"mode {number}")
