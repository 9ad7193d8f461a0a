"""What `read_mesh` returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from statfem_dolfinx.errors import InputError


@dataclass(frozen=True, eq=False)
class Group:
    """Named cells, facets, edges or vertices.

    Attributes:
        dim: Their dimension.
        tags: Their values in the mesh's tags: one, unless the group overlaps another.
        entities: Their indices on this rank, sorted, as `locate_dofs_topological` takes them.
        is_interior: Whether they are facets with none on the boundary.
    """

    dim: int
    tags: tuple[int, ...]
    entities: np.ndarray
    is_interior: bool

    @property
    def tag(self) -> int:
        """The one value that marks the group."""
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


class Groups(dict[str, Group]):
    """Groups by name."""

    def __missing__(self, name: str) -> Group:
        raise _NoSuchGroup(f"The mesh has no group {name!r}. Choose among {list(self)}.")


class MeshData(NamedTuple):
    """A mesh and its tags, with the fields of DOLFINx's own `MeshData`.

    Attributes:
        mesh: The mesh.
        cell_tags: `None` if the file tags no cell, as for the other three.
        facet_tags: One dimension below the cells.
        ridge_tags: Two below.
        peak_tags: Three below.
        physical_groups: The groups by name. One without a name goes by its number, as text.
    """

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    ridge_tags: MeshTags | None
    peak_tags: MeshTags | None
    physical_groups: Groups

    def measure(self, name: str, **options: Any) -> ufl.Measure:
        """`dx` over a group of cells, `ds` over facets on the boundary, or `dS` if none is on it.

        The options, such as `metadata`, are those of `ufl.Measure`.
        """
        group, tdim = self.physical_groups[name], self.mesh.topology.dim
        if group.dim < tdim - 1:
            raise InputError(f"{name!r} holds neither cells nor facets. Use its .entities.")
        kind = "dx" if group.dim == tdim else "dS" if group.is_interior else "ds"
        return ufl.Measure(
            kind,
            domain=self.mesh,
            subdomain_id=group.tags if len(group.tags) > 1 else group.tag,
            subdomain_data=self.cell_tags if group.dim == tdim else self.facet_tags,
            **options,
        )
