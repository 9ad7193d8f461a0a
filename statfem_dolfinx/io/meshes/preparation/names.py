"""A name of its own for each group, where a file uses one name for several."""

from collections import Counter
from typing import NamedTuple

from statfem_dolfinx.io.meshes.preparation.members import GroupMembers


class GroupLabel(NamedTuple):
    """What all ranks know of a group: the attributes of `Group` other than its entities."""

    dim: int
    tags: tuple[int, ...]
    is_interior: bool


def by_name(labels: dict[GroupMembers, GroupLabel], tdim: int) -> dict[str, GroupLabel]:
    """Return the groups by name.

    Of two different groups with one name and dimension, the later takes an alias, and joins the
    earlier if it has none. A name that is used in several dimensions gets the kind of entity.
    """
    named: dict[tuple[str, int], GroupLabel] = {}
    for group, label in labels.items():
        for name in (group.name, *group.aliases):
            if (same := named.get((name, label.dim), label)) == label:
                break
        tags = tuple(sorted({*same.tags, *label.tags}))
        named[name, label.dim] = GroupLabel(label.dim, tags, same.is_interior and label.is_interior)
    kinds = {0: "vertices", 1: "edges", tdim - 1: "facets", tdim: "cells"}
    uses = Counter(name for name, _ in named)
    return {
        name if uses[name] == 1 else f"{name}:{kinds[dim]}": label
        for (name, dim), label in named.items()
    }
