"""Names for the entries of a vector or a tensor, and their places in a VTK array."""

import numpy as np
from numpy.typing import NDArray


def component_names(shape: tuple[int, ...], gdim: int) -> list[str]:
    """Name the entries of a value, row by row. A scalar's one name is empty.

    Entries get the letters of the coordinates if the shape suits the mesh. Others are numbered,
    because three numbers on a plane mesh may as well be three strains as a displacement.

    Example:
        >>> component_names((2, 2), 2), component_names((3,), 2)
        (['xx', 'xy', 'yx', 'yy'], ['0', '1', '2'])
    """
    return _names(shape, _is_spatial(shape, gdim))


def in_vtk_layout(values: NDArray, shape: tuple[int, ...], gdim: int) -> tuple[NDArray, list[str]]:
    """Pad values of shape (n, entries) with zeros to the sizes that ParaView understands.

    ParaView takes three components for a vector, and nine for a 3 × 3 tensor, row by row. A smaller
    tensor goes into the upper left corner. Larger values stay as they are.

    Returns:
        The values with shape (n, components), and the name of each component.
    """
    padded = (3,) * len(shape) if len(shape) <= 2 and max(shape, default=0) <= 3 else shape
    margins = [(0, new - old) for new, old in zip(padded, shape, strict=True)]
    names = _names(padded, _is_spatial(shape, gdim))
    values = np.pad(values.reshape(len(values), *shape), [(0, 0), *margins])
    return values.reshape(len(values), len(names)), names


def _is_spatial(shape: tuple[int, ...], gdim: int) -> bool:
    # A 3 × 3 tensor on a plane mesh is the stress of plane strain, or its like.
    return set(shape) <= {gdim} or shape == (3, 3)


def _names(shape: tuple[int, ...], is_spatial: bool) -> list[str]:
    if is_spatial:
        return ["".join("xyz"[i] for i in index) for index in np.ndindex(shape)]
    return [",".join(map(str, index)) for index in np.ndindex(shape)]
