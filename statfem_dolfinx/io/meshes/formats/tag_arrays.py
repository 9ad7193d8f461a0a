"""Choosing, among the arrays on a file's cells, the one that holds tags."""

import re
from collections.abc import Mapping

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import Elements
from statfem_dolfinx.io.meshes.raw import RawGroup, groups_by_tag
from statfem_dolfinx.linalg.layout import Indices

# Bookkeeping that programs add by themselves, and colours.
_NO_TAGS = re.compile(r"vtk.*|gmsh:(?!physical).*|red|green|blue|alpha")
# An array with more values than this numbers the cells rather than regions.
_MOST_TAGS = 1000
# Old FEniCS gives an entity without a marker the largest value of its unsigned type.
_UNMARKED = (2.0**32 - 1, 2.0**64)


def likely_tags(arrays: Mapping[str, np.ndarray], count: int) -> list[str]:
    """Return the names of the arrays that look like tags for so many elements."""
    return [
        name
        for name, values in arrays.items()
        if values.dtype.kind in "iu"
        and _can_be_tags(values, count)
        and not _NO_TAGS.fullmatch(name)
        and len(np.unique(values)) <= _MOST_TAGS
    ]


def groups_from_arrays(
    source: object,
    elements: list[Elements],
    arrays: Mapping[str, np.ndarray],
    names: dict[tuple[int, int], str],
    wanted: str | None,
    notes: Notes,
    rows: list[Indices] | None = None,
) -> list[RawGroup]:
    """Return a group for each value of one array.

    Args:
        source: The file, for messages.
        elements: The blocks of elements.
        arrays: By name, arrays with a value for each of the file's cells.
        names: The groups' names, by dimension and tag.
        wanted: The array that the user chose, or `None` for the only likely one.
        notes: The warnings for the user, to which this adds.
        rows: For each block, its elements' positions in the arrays. By default they run on.
    """
    if rows is None:
        stops = np.cumsum([len(block.nodes) for block in elements], dtype=int)
        rows = [np.arange(y - len(x.nodes), y) for x, y in zip(elements, stops, strict=True)]
    count = 1 + max((int(x.max(initial=-1)) for x in rows), default=-1)
    if wanted is None:
        if len(likely := likely_tags(arrays, count)) > 1:
            notes.append(f"No tags were read from {source}. Choose tag_array= among {likely}.")
        if len(likely) != 1:
            return []
        wanted = likely[0]
    elif wanted not in arrays or not _can_be_tags(arrays[wanted], count):
        usable = [name for name, values in arrays.items() if _can_be_tags(values, count)]
        raise InputError(
            f"{source} has no array {wanted!r} with a whole number for each cell. Leave tag_array= "
            f"out, or choose among {usable}."
        )
    values = arrays[wanted].ravel().astype(float)
    is_marked = ~np.isin(values, _UNMARKED) & ((values != 0) | (wanted != "gmsh:physical"))
    tagged = [
        (block[is_marked[own]], values[own[is_marked[own]]].astype(int))
        for block, own in zip(elements, rows, strict=True)
    ]
    return groups_by_tag(tagged, names)


def _can_be_tags(array: np.ndarray, count: int) -> bool:
    if array.size != count or array.dtype.kind not in "iuf":
        return False
    values = array.astype(float)
    is_small = (np.abs(values) < 2.0**31) | np.isin(values, _UNMARKED)
    return bool((is_small & (values == np.round(values))).all())
