"""What a file holds before any check: points, elements and groups."""

from dataclasses import dataclass, field

import numpy as np

from statfem_dolfinx.io.meshes.elements import ABSENT, Elements, Malformed
from statfem_dolfinx.linalg.layout import Array, Indices


@dataclass
class RawGroup:
    """Elements that share a name or a number.

    Attributes:
        name: Its name, or `None` if it has only a number.
        tag: Its number, or `None` if it has only a name.
        members: The elements, which may be of several dimensions.
        is_node_set: Whether the members are nodes that stand for the facets that they cover.
        aliases: Names to try in turn if an earlier group of its dimension has its name. Without
            any, the two groups become one.
    """

    name: str | None
    tag: int | None
    members: list[Elements]
    is_node_set: bool = False
    aliases: tuple[str, ...] = ()

    @classmethod
    def of_nodes(cls, name: str, nodes: Indices) -> "RawGroup":
        """Return the node set with these indices of points."""
        return cls(name, None, [Elements("point", nodes.reshape(-1, 1))], True, (f"{name}:nodes",))


@dataclass
class RawMesh:
    """The content of a mesh file.

    Attributes:
        points: Coordinates, of shape (nodes, 1 to 3).
        elements: Blocks of any dimension, which index the points.
        groups: The named or numbered groups.
        is_in_pieces: Whether it was written in pieces, each with a copy of the nodes they share.
        source: The file's name, for messages.
    """

    points: Array
    elements: list[Elements]
    groups: list[RawGroup] = field(default_factory=list)
    is_in_pieces: bool = False
    source: str = ""


def groups_by_tag(
    tagged: list[tuple[Elements, Indices]], names: dict[tuple[int, int], str]
) -> list[RawGroup]:
    """Return a group for each dimension and tag.

    Args:
        tagged: Blocks, each with one tag for each of its elements.
        names: The names that the file gives, by dimension and tag.
    """
    groups: dict[tuple[int, int], RawGroup] = {}
    for elements, tags in tagged:
        if len(tags) != len(elements.nodes):
            raise Malformed(f"it has {len(tags)} tags for {len(elements.nodes)} elements")
        order = np.argsort(tags, kind="stable")
        distinct, starts = np.unique(tags[order], return_index=True)
        for tag, rows in zip(distinct.tolist(), np.split(order, starts[1:]), strict=False):
            key = (elements.dim, int(tag))
            group = groups.setdefault(key, RawGroup(names.get(key), int(tag), []))
            group.members.append(elements[rows])
    return [groups[key] for key in sorted(groups)]


class FileNumbers:
    """The numbers that a file gives its nodes or elements, which may have gaps and any order."""

    def __init__(self, numbers: Indices, noun: str):
        self._order, self._noun = np.argsort(numbers), noun
        self._sorted = numbers[self._order]
        if len(twice := self._sorted[1:][np.diff(self._sorted) == 0]):
            raise Malformed(f"{noun} {twice[0]} is defined twice")

    def find(self, numbers: Indices) -> Indices:
        """Return each number's position in the file, or `ABSENT` if it is not defined."""
        if not len(self._sorted):
            return np.full(numbers.shape, ABSENT)
        places = np.searchsorted(self._sorted, numbers).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[places] == numbers, self._order[places], ABSENT)

    def positions(self, numbers: Indices, optional: int | None = None) -> Indices:
        """Return each number's position in the file, and refuse one that is not defined.

        From the column `optional` on, a 0 stands for a mid-side node that is left out.
        """
        found = self.find(numbers)
        is_undefined = found == ABSENT
        if optional is not None:
            is_undefined[:, optional:] &= numbers[:, optional:] != 0
        if is_undefined.any():
            raise Malformed(f"{self._noun} {numbers[is_undefined][0]} is used but not defined")
        return found

    def between(self, first: int, last: int, step: int = 1) -> Indices:
        """Return the defined numbers in a range, which may be far longer than the file."""
        inside = self._sorted[slice(*np.searchsorted(self._sorted, [first, last + 1]))]
        return inside[(inside - first) % step == 0]
