"""Choosing, among the arrays on a file's cells, the one that holds tags."""

import re
from collections.abc import Mapping

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import Elements, RawGroup, groups_by_tag

# Bookkeeping that programs add by themselves, and colours.
_NO_TAGS = re.compile(r"vtk.*|gmsh:(?!physical).*|red|green|blue|alpha")
# More values than this are numbers of the cells rather than regions.
_MOST_TAGS = 1000


def groups_from_arrays(
    source: object,
    elements: list[Elements],
    arrays: Mapping[str, np.ndarray],
    names: dict[tuple[int, int], str],
    wanted: str | None,
    notes: Notes,
) -> list[RawGroup]:
    """A group for each value of the chosen array, which runs through all the elements."""
    count = sum(len(block.nodes) for block in elements)
    usable = {name: x.ravel() for name, x in arrays.items() if x.size == count and _is_whole(x)}
    if wanted is None:
        likely = [
            name
            for name, tags in usable.items()
            if arrays[name].dtype.kind in "iu"
            and not _NO_TAGS.fullmatch(name)
            and len(np.unique(tags)) <= _MOST_TAGS
        ]
        if len(likely) > 1:
            notes.append(f"No tags were read from {source}. Choose tag_array= among {likely}.")
        if len(likely) != 1:
            return []
        wanted = likely[0]
    elif wanted not in usable:
        raise InputError(
            f"{source} has no array {wanted!r} with a whole number for each cell. Leave tag_array= "
            f"out, or choose among {list(usable)}."
        )
    stops = np.cumsum([len(block.nodes) for block in elements])
    tagged = list(zip(elements, np.split(usable[wanted].astype(int), stops[:-1]), strict=True))
    groups = groups_by_tag(tagged, names)
    return [group for group in groups if group.tag or wanted != "gmsh:physical"]


def _is_whole(array: np.ndarray) -> bool:
    return array.dtype.kind in "iuf" and bool(
        ((array == np.round(array)) & (np.abs(array) < 2.0**31)).all()
    )
