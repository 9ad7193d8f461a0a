"""Groups, which may overlap, as the single tag for each entity that DOLFINx allows."""

from collections.abc import Sequence

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.preparation.members import GroupMembers
from statfem_dolfinx.io.meshes.preparation.names import GroupLabel, by_name
from statfem_dolfinx.io.meshes.topology import distinct_rows, is_among
from statfem_dolfinx.linalg.layout import Indices


def tag_entities(
    source: str, found: list[GroupMembers], tdim: int, boundary: Indices, notes: Notes
) -> tuple[dict[int, tuple[Indices, Indices]], dict[str, GroupLabel]]:
    """Give a tag to every entity that is in some group.

    Returns:
        By dimension, the corners of the tagged entities and their tags; and the groups by name.
    """
    tagged, labels = {}, {}
    for dim in sorted({x.dim for x in found}, reverse=True):
        groups = [x for x in found if x.dim == dim]
        corners = np.concatenate([x.corners for x in groups])
        first, which = distinct_rows(corners)
        entities = np.split(which, np.cumsum([len(x.corners) for x in groups])[:-1])
        tags = _tags(groups, entities, len(first))
        tagged[dim], is_facet = (corners[first], tags), dim == tdim - 1
        inside = ~is_among(corners[first], boundary) if is_facet else np.zeros(len(first), bool)
        for group, own in zip(groups, entities, strict=True):
            values = tuple(np.unique(tags[own]).tolist())
            labels[group] = GroupLabel(dim, values, bool(inside[own].all()))
    if changed := [x.name for x, y in labels.items() if x.tag is not None and y.tags != (x.tag,)]:
        notes.append(
            f"The groups {changed} of {source} overlap others or share their numbers, and an "
            "entity has only one tag. Their numbers in the file do not mark all of them: use "
            ".measure(name), or the .tags or .entities of .physical_groups[name]."
        )
    return tagged, by_name(labels, tdim)


def _tags(groups: list[GroupMembers], entities: Sequence[Indices], count: int) -> Indices:
    """Return one tag for each combination of groups that occurs, so a group is a union of tags.

    A group's own number goes to the part of it that is in the fewest others. Small groups choose
    first, so that one inside another keeps its number throughout.
    """
    part, depth, parts = np.zeros(count, int), np.zeros(count, int), 1
    for own in entities:
        old, which = np.unique(part[own], return_inverse=True)
        part[own], parts = parts + which, parts + len(old)
        depth[own] += 1
    tag_of: dict[int, int] = {}
    taken: set[int] = set()
    for group, own in sorted(zip(groups, entities, strict=True), key=lambda x: len(x[1])):
        # DOLFINx keeps tags in 32 bits.
        if group.tag is not None and group.tag not in taken and abs(group.tag) < 2**31:
            taken.add(tag_of.setdefault(int(part[own[depth[own].argmin()]]), group.tag))
    distinct, which = np.unique(part, return_inverse=True)
    unclaimed = [x for x in distinct.tolist() if x not in tag_of]
    numbers = {group.tag or 0 for group in groups}
    spare = 1 + max([0, *numbers])
    if spare + len(unclaimed) >= 2**31:
        spare = 1
    free = (x for x in range(spare, 2**31) if x not in numbers)
    tag_of |= zip(unclaimed, free, strict=False)
    return np.array([tag_of[x] for x in distinct.tolist()])[which]
