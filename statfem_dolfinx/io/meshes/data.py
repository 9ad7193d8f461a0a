"""What `read_mesh` returns: a mesh, its tags and its named groups."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from statfem_dolfinx.errors import InputError


@dataclass(frozen=True, eq=False)
class Group:
    """A named set of cells, facets, edges or vertices.

    Attributes:
        dim: The dimension of the entities.
        tags: Their values in the mesh's tags. There is one, unless the group overlaps another.
        entities: Their sorted indices on this rank, as `locate_dofs_topological` takes them.
        is_interior: Whether they are facets of which none is on the boundary.
    """

    dim: int
    tags: tuple[int, ...]
    entities: np.ndarray
    is_interior: bool

    @property
    def tag(self) -> int:
        """The value that marks the group in the mesh's tags, if there is only one."""
        if len(self.tags) > 1:
            raise InputError(
                f"This group overlaps another, so it has the tags {self.tags}. Use its .tags or "
                ".entities, or .measure(name)."
            )
        return self.tags[0]

    def __repr__(self) -> str:
        return f"Group(dim={self.dim}, tags={self.tags})"


class _NoSuchGroup(InputError, KeyError):
    __str__ = InputError.__str__  # a KeyError would put the message in quotes


class GroupsByName(dict[str, Group]):
    """A dictionary of groups, whose error for an unknown name lists the known ones.

    DOLFINx takes the tag −1 to mean everywhere. For each dimension in which that tag occurs,
    `retagged` holds a value to stand for it in measures, and the tags with that value in its place.
    """

    def __init__(self) -> None:
        super().__init__()
        self.retagged: dict[int, tuple[int, MeshTags]] = {}

    def __missing__(self, name: str) -> Group:
        raise _NoSuchGroup(f"The mesh has no group {name!r}. Choose among {list(self)}.")


class MeshData(NamedTuple):
    """A mesh and its tags, with the fields of DOLFINx's own `MeshData`.

    Attributes:
        mesh: The DOLFINx mesh.
        cell_tags: The tags of the cells. Like the next three, it is `None` if the file has none.
        facet_tags: The tags of the entities one dimension below the cells.
        ridge_tags: The tags two dimensions below: edges in 3D, and vertices in 2D.
        peak_tags: The tags three dimensions below: vertices in 3D.
        physical_groups: Each `Group` by name. One without a name goes by its number, as text.
    """

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    ridge_tags: MeshTags | None
    peak_tags: MeshTags | None
    physical_groups: GroupsByName

    def measure(self, name: str, **options: Any) -> ufl.Measure:
        """Make the UFL measure that integrates over a group.

        Args:
            name: A key of `physical_groups`.
            **options: Further arguments of `ufl.Measure`, such as `metadata`.

        Returns:
            `dx` over a group of cells. For facets, `ds` over those on the boundary, or `dS` if
            none is on it.
        """
        group, tdim = self.physical_groups[name], self.mesh.topology.dim
        if group.dim < tdim - 1:
            raise InputError(f"{name!r} holds neither cells nor facets. Use its .entities.")
        kind = "dx" if group.dim == tdim else "dS" if group.is_interior else "ds"
        tags = self.cell_tags if group.dim == tdim else self.facet_tags
        spare, tags = self.physical_groups.retagged.get(group.dim, (-1, tags))
        values = tuple(spare if value == -1 else value for value in group.tags)
        return ufl.Measure(
            kind,
            domain=self.mesh,
            subdomain_id=values if len(values) > 1 else values[0],
            subdomain_data=tags,
            **options,
        )

    def __repr__(self) -> str:
        topology = self.mesh.topology
        return (
            f"MeshData({topology.index_map(topology.dim).size_global} cells of type "
            f"{topology.cell_name()} in {self.mesh.geometry.dim}D, "
            f"groups={list(self.physical_groups)})"
        )
