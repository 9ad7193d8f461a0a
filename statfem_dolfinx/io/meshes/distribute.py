"""From arrays on rank 0 to a DOLFINx mesh with tags."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import default_real_type, graph, io
from dolfinx import mesh as dmesh

from statfem_dolfinx.io.meshes.data import Group, GroupsByName, MeshData
from statfem_dolfinx.io.meshes.preparation.serial import SerialMesh
from statfem_dolfinx.linalg.layout import Indices

_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def distribute(comm: MPI.Comm, whole: SerialMesh | None, ghost_mode: dmesh.GhostMode) -> MeshData:
    """Return the mesh that rank 0 holds as `whole`, partitioned among all ranks. Collective."""
    outline: SerialMesh = comm.bcast(whole and whole.emptied())
    own = whole or outline
    cells, tdim = own.cells, own.cells.dim
    element = basix.ufl.element(
        "Lagrange", cells.shape, cells.degree,
        basix.LagrangeVariant.equispaced, shape=own.points.shape[1:], dtype=default_real_type,
    )  # fmt: skip
    partitioner = dmesh.create_cell_partitioner(ghost_mode, own.links) if comm.size > 1 else None
    mesh = dmesh.create_mesh(comm, cells.nodes, element, own.points, partitioner, own.links)
    tags = {dim: _tags(mesh, dim, *tagged) for dim, tagged in own.tagged.items()}
    groups = GroupsByName()
    for name, (dim, values, is_interior) in own.labels.items():
        entities = tags[dim].indices[np.isin(tags[dim].values, values)]
        groups[name] = Group(dim, values, entities, is_interior)
    for dim, found in tags.items():
        used = {value for label in own.labels.values() if label.dim == dim for value in label.tags}
        if -1 in used:
            spare = min(set(range(len(used))) - used)
            swapped = np.where(found.values == -1, spare, found.values)
            groups.retagged[dim] = (spare, dmesh.meshtags(mesh, dim, found.indices, swapped))
    by_name = {name: tags.get(tdim - below) for below, name in enumerate(_NAMES)}
    return MeshData(mesh, physical_groups=groups, **by_name)


def _tags(mesh: dmesh.Mesh, dim: int, corners: Indices, values: Indices) -> dmesh.MeshTags:
    """Return the tags of the entities that rank 0 gives by their corners. Collective."""
    tdim = mesh.topology.dim
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(dim, tdim)
    # DOLFINx wants all of a curved entity's nodes, but reads only the corners, which come first.
    width = len(mesh.geometry.cmaps[0].create_dof_layout().entity_closure_dofs(dim, 0))
    nodes = np.pad(corners, ((0, 0), (0, width - corners.shape[1])))
    entities, local = io.distribute_entity_data(mesh, dim, nodes, values.astype(np.int32))
    tags = dmesh.meshtags_from_entities(mesh, dim, graph.adjacencylist(entities), local)
    tags.name = _NAMES[tdim - dim]
    return tags
