"""Named groups as one tag for each entity."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import Elements, RawGroup, RawMesh
from statfem_dolfinx.io.meshes.topology import corners_of, is_among, is_entity, keys
from statfem_dolfinx.linalg.layout import Indices


class Label(NamedTuple):
    """A group as all ranks know it."""

    dim: int
    tags: tuple[int, ...]
    is_interior: bool


@dataclass(eq=False)
class _Members:
    name: str
    tag: int | None
    dim: int
    corners: Indices


def tag_entities(
    raw: RawMesh, index: Indices, cells: Elements, boundary: Indices, notes: Notes
) -> tuple[dict[int, tuple[Indices, Indices]], dict[str, Label]]:
    """By dimension, the corners of the tagged entities and their tags; and the groups by name.

    `index` takes the file's nodes to those of the cells.
    """
    found = [x for group in raw.groups for x in _members(group, index, cells, boundary, raw)]
    tagged, labels = {}, {}
    for dim in sorted({x.dim for x in found}, reverse=True):
        groups = _on_mesh(raw.source, [x for x in found if x.dim == dim], cells, notes)
        if not groups:
            continue
        corners = np.concatenate([x.corners for x in groups])
        _, first, which = np.unique(keys(corners)[0], return_index=True, return_inverse=True)
        entities = np.split(which, np.cumsum([len(x.corners) for x in groups])[:-1])
        tags = _tags(groups, entities, len(first))
        tagged[dim], is_facet = (corners[first], tags), dim == cells.dim - 1
        inside = ~is_among(corners[first], boundary) if is_facet else np.zeros(len(first), bool)
        for group, own in zip(groups, entities, strict=True):
            labels[group] = Label(
                dim, tuple(np.unique(tags[own]).tolist()), bool(inside[own].all())
            )
    if changed := [x.name for x, y in labels.items() if x.tag is not None and y.tags != (x.tag,)]:
        notes.append(
            f"The groups {changed} of {raw.source} overlap others, and an entity has only one tag. "
            "Their numbers in the file do not mark all of them: use .measure(name), or the .tags "
            "or .entities of .physical_groups[name]."
        )
    return tagged, _named(labels, cells.dim)


def _members(
    group: RawGroup, index: Indices, cells: Elements, boundary: Indices, raw: RawMesh
) -> list[_Members]:
    """The group's entities of each dimension."""
    name = group.name or str(group.tag)
    if group.is_node_set:
        return _node_set(name, _nodes(group), index, cells, boundary, raw)
    found = []
    for dim in {block.dim for block in group.members}:
        width = corners_of(cells.shape, cells.nodes[:0], dim).shape[1]
        blocks = [index[x.corners] for x in group.members if x.dim == dim]
        # A triangle among hexahedra is in no cell, like a node of -1.
        blocks = [x if x.shape[1] == width else np.full((len(x), width), -1) for x in blocks]
        found.append(_Members(name, group.tag, dim, np.concatenate(blocks)))
    return found


def _nodes(group: RawGroup) -> Indices:
    return np.unique(np.concatenate([block.nodes.ravel() for block in group.members]))


def _node_set(
    name: str, nodes: Indices, index: Indices, cells: Elements, boundary: Indices, raw: RawMesh
) -> list[_Members]:
    """The boundary facets that the nodes make up, or else the vertices among them."""
    for other in raw.groups:
        is_twin = other.name == name and not other.is_node_set
        if is_twin and np.array_equal(_nodes(other), nodes):
            return []  # Abaqus/CAE writes a set of elements together with that of its nodes
    nodes = index[nodes]
    if (nodes < 0).all():  # a reference point
        return []
    vertices = nodes[np.isin(nodes, cells.corners)]
    facets = boundary[np.isin(boundary, vertices).all(axis=1)]
    if len(facets) and np.isin(vertices, facets).all():
        return [_Members(name, None, cells.dim - 1, facets)]
    return [_Members(name, None, 0, (vertices if len(vertices) else nodes)[:, None])]


def _on_mesh(source: str, groups: list[_Members], cells: Elements, notes: Notes) -> list[_Members]:
    corners = np.concatenate([x.corners for x in groups])
    known = is_entity(cells.shape, cells.corners, groups[0].dim, corners)
    parts = np.split(known, np.cumsum([len(x.corners) for x in groups])[:-1])
    for group, keep in zip(groups, parts, strict=True):
        if not keep.all():
            notes.append(
                f"{(~keep).sum()} of the {len(keep)} members of group {group.name!r} in {source} "
                "are no part of any cell, and are left out."
            )
            group.corners = group.corners[keep]
    return [group for group in groups if len(group.corners)]


def _tags(groups: list[_Members], entities: Sequence[Indices], count: int) -> Indices:
    """One tag for each set of groups that some entity is in, so that each group is a union of tags.

    A group's own number goes to the part of it that is in the fewest others; small groups choose
    first, so that one inside another keeps its number throughout.
    """
    part, depth, parts = np.zeros(count, int), np.zeros(count, int), 1
    for own in entities:
        old, which = np.unique(part[own], return_inverse=True)
        part[own], parts = parts + which, parts + len(old)
        depth[own] += 1
    spare = 1 + max((group.tag or 0 for group in groups), default=0)
    tag_of: dict[int, int] = {}
    for group, own in sorted(zip(groups, entities, strict=True), key=lambda x: len(x[1])):
        if group.tag is not None:
            tag_of.setdefault(int(part[own[depth[own].argmin()]]), group.tag)
    distinct, which = np.unique(part, return_inverse=True)
    unclaimed = [x for x in distinct.tolist() if x not in tag_of]
    tag_of |= {x: spare + i for i, x in enumerate(unclaimed)}
    return np.array([tag_of[x] for x in distinct.tolist()])[which]


def _named(labels: dict[_Members, Label], tdim: int) -> dict[str, Label]:
    """A name that groups of several dimensions share gets the kind of entity after it."""
    kinds = {0: "vertices", 1: "edges", tdim - 1: "facets", tdim: "cells"}
    uses = Counter(name for name, _ in {(group.name, group.dim) for group in labels})
    named: dict[str, Label] = {}
    for group, label in labels.items():
        name = group.name if uses[group.name] == 1 else f"{group.name}:{kinds[group.dim]}"
        if same := named.get(name):
            tags = tuple(sorted({*same.tags, *label.tags}))
            label = Label(label.dim, tags, same.is_interior and label.is_interior)
        named[name] = label
    return named
