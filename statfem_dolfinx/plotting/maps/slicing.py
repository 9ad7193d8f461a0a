"""The plane in which a solid is cut."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.spaces.cells import Cells

# Seen against these normals, the remaining coordinates grow to the right and upwards.
_NORMALS = {"x": (1, 0, 0), "y": (0, -1, 0), "z": (0, 0, 1)}


class Plane(NamedTuple):
    """A point in a plane, its unit normal, and words for it."""

    point: Array
    normal: Array
    description: str


def checked_direction(direction: Any, message: str) -> Array:
    """Return a unit vector in space, or raise an `InputError` with this message."""
    vector = _checked_vector(direction, message)
    if not vector.any():
        raise InputError(message)
    return vector / np.linalg.norm(vector)


def plane_through(cells: Cells, where: Any) -> Plane:
    """Interpret the argument `slice` of `plot`."""
    if cells.tdim < 3:
        raise InputError("Only a solid can be sliced, and this mesh is none. Leave out slice=...")
    message = (
        "slice must be 'x', 'y' or 'z' for the middle plane across that axis, a pair such as "
        f"('z', 0.5), or a point and a normal. It is {where!r:.60}."
    )
    centre = cells.box.mean(axis=0)
    if isinstance(where, str) and where in _NORMALS:
        where = (where, centre["xyz".index(where)])
    if not isinstance(where, tuple | list | np.ndarray) or len(where) != 2:
        raise InputError(message)
    first, second = where
    if isinstance(first, str) and first in _NORMALS:
        position = [second if name == first else x for name, x in zip("xyz", centre, strict=True)]
        point, normal = _checked_vector(position, message), np.array(_NORMALS[first], dtype=float)
        description = f"{first} = {point['xyz'.index(first)]:g}"
    else:
        point, normal = _checked_vector(first, message), checked_direction(second, message)
        description = "through ({:g}, {:g}, {:g})".format(*point)
    # A plane along the faces of cells, or along the boundary, could be given to the cells on both
    # sides or on neither. So it moves a little: against its normal, unless nothing lies there.
    step = 1e-7 * cells.diameter
    depth = ((point - np.array(list(product(*cells.box.T)))) @ normal).max()
    return Plane(point + (-step if depth > step else step) * normal, normal, description)


def _checked_vector(entries: Any, message: str) -> Array:
    try:
        vector = np.array(entries, dtype=float)
    except (TypeError, ValueError):
        raise InputError(message) from None
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise InputError(message)
    return vector
