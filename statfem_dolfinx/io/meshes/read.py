"""A DOLFINx mesh with its named tags, from a file."""

import os
from pathlib import Path

from mpi4py import MPI

from dolfinx.mesh import GhostMode

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.io.inputs import Notes, read_on_root, require_scale
from statfem_dolfinx.io.meshes.data import MeshData
from statfem_dolfinx.io.meshes.distribute import distribute
from statfem_dolfinx.io.meshes.formats import parse
from statfem_dolfinx.io.meshes.serial import SerialMesh, serial_mesh


def read_mesh(
    path: str | os.PathLike,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    gdim: int | None = None,
    scale: float = 1.0,
    merge_nodes: bool | None = None,
    tag_array: str | None = None,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> MeshData:
    """Read a Gmsh, XDMF, VTU, Abaqus, OFF, OBJ, STL or PLY file. Collective.

    The cells are the file's elements of the highest dimension. They must be of one type: lines,
    triangles, quadrilaterals, tetrahedra or hexahedra, straight or curved.

    Args:
        path: The file, whose ending gives its format. Rank 0 reads it.
        comm: The ranks that share the mesh.
        gdim: The number of coordinates. By default z, then y, is dropped if it is zero throughout.
        scale: A factor on the coordinates, such as 1e-3 from mm to m.
        merge_nodes: Whether nodes at one place become one, or stay apart as across a crack. By
            default they stay apart, with a warning.
        tag_array: In XDMF, VTU and PLY, the array on the cells that holds their tags. By default,
            the only one of whole numbers.
        ghost_mode: As in DOLFINx.

    Returns:
        The mesh, its tags and their names. `.measure(name)` integrates over a named group.
    """
    with failing_together(comm):
        require_scale(scale, "scale")
        if gdim not in (None, 1, 2, 3):
            raise InputError(f"gdim must be 1, 2 or 3, not {gdim!r}.")
        if not isinstance(ghost_mode, GhostMode):
            raise InputError("ghost_mode must be a dolfinx.mesh.GhostMode, such as GhostMode.none.")

    def reader(file: Path, notes: Notes) -> SerialMesh:
        return serial_mesh(parse(file, tag_array, notes), gdim, scale, merge_nodes, notes)

    return distribute(comm, read_on_root(comm, path, reader), ghost_mode)
