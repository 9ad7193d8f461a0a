"""Names for the entries of a vector or a tensor, and their places in a VTK array."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from statfem_dolfinx.errors import InputError

type ComponentNames = Sequence[str] | Mapping[str, Sequence[str]]
"""The user's names for the entries of all vectors and tensors, or for those of some by name."""


def given_names(given: ComponentNames | None, entries: Mapping[str, int]) -> dict[str, list[str]]:
    """Check the argument `component_names`.

    Args:
        given: The argument.
        entries: How many entries the value of each result has, by the result's name.

    Returns:
        The names of the entries, for each result that has been given some.
    """
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        several = [key for key, count in entries.items() if count > 1]
        given = dict.fromkeys(several or entries, given)
    for key, names in given.items():
        if key not in entries:
            raise InputError(f"component_names has {key!r}, which is not among {list(entries)}.")
        are_words = np.ndim(names) == 1 and all(
            isinstance(name, str) and name.strip() and name.isprintable() for name in names
        )
        if not are_words or not len(names) == len(set(names)) == entries[key]:
            raise InputError(
                f"{key or 'The result'!r} has {entries[key]} component(s), so component_names "
                f"needs as many different names, not {names!r:.80}. A dict gives each its own."
            )
    return {key: list(map(str, names)) for key, names in given.items()}


def component_names(shape: tuple[int, ...], gdim: int) -> list[str]:
    """Name the entries of a value, row by row. A scalar's one name is empty.

    Entries get the letters of the coordinates if the shape suits the mesh. Others are numbered,
    because three numbers on a plane mesh may as well be three strains as a displacement.

    Example:
        >>> component_names((2, 2), 2), component_names((3,), 2)
        (['xx', 'xy', 'yx', 'yy'], ['0', '1', '2'])
    """
    return _names(shape, _is_spatial(shape, gdim))


def in_vtk_layout(
    values: NDArray, shape: tuple[int, ...], gdim: int, given: Sequence[str] | None = None
) -> tuple[NDArray, list[str]]:
    """Pad values of shape (n, entries) with zeros to the sizes that ParaView understands.

    ParaView takes three components for a vector, and nine for a 3 × 3 tensor, row by row. A smaller
    tensor goes into the upper left corner. Larger values stay as they are. Any `given` names of the
    entries replace the usual ones.

    Returns:
        The values with shape (n, components), and the name of each component.
    """
    padded = (3,) * len(shape) if len(shape) <= 2 and max(shape, default=0) <= 3 else shape
    margins = [(0, new - old) for new, old in zip(padded, shape, strict=True)]
    names = _names(padded, _is_spatial(shape, gdim))
    if given is not None:
        own = dict(zip(np.ndindex(shape), given, strict=True))
        names = [own.get(index, f"zero {i}") for i, index in enumerate(np.ndindex(padded))]
    values = np.pad(values.reshape(len(values), *shape), [(0, 0), *margins])
    return values.reshape(len(values), len(names)), names


def _is_spatial(shape: tuple[int, ...], gdim: int) -> bool:
    # A 3 × 3 tensor on a plane mesh is the stress of plane strain, or its like.
    return set(shape) <= {gdim} or shape == (3, 3)


def _names(shape: tuple[int, ...], is_spatial: bool) -> list[str]:
    if is_spatial:
        return ["".join("xyz"[i] for i in index) for index in np.ndindex(shape)]
    return [",".join(map(str, index)) for index in np.ndindex(shape)]
