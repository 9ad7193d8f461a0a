"""A DOLFINx mesh with its named tags, from a file."""

import os
from pathlib import Path

from mpi4py import MPI

from dolfinx.mesh import GhostMode

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.io.inputs import Notes, read_on_root, require_scale
from statfem_dolfinx.io.meshes.data import MeshData
from statfem_dolfinx.io.meshes.distribute import distribute
from statfem_dolfinx.io.meshes.formats.endings import parse
from statfem_dolfinx.io.meshes.preparation.serial import SerialMesh, serial_mesh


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
    """Read a mesh and its named groups from a file. Collective.

    The formats are Gmsh, Abaqus, Nastran, MED, Exodus, XDMF, VTK (XML and legacy), OFF, OBJ, STL
    and PLY. The cells are the file's elements of the highest dimension, straight or curved. Mixed
    cells, prisms, pyramids and polygons are split into triangles or tetrahedra, with a warning.

    Args:
        path: The file, whose ending gives its format. Rank 0 reads it.
        comm: The ranks that share the mesh.
        gdim: The number of coordinates. By default z, then y, is dropped if it is zero throughout.
        scale: A factor on the coordinates, such as 1e-3 from mm to m.
        merge_nodes: Whether nodes at one place become one, or stay apart as across a crack. By
            default there is a warning, and they stay apart unless the file was written in pieces.
        tag_array: In XDMF, VTK and PLY, the name of the array on the cells that holds their tags.
            By default it is the only array of integers.
        ghost_mode: Which cells of other ranks each rank also holds, as in DOLFINx.

    Returns:
        The mesh, its tags and their names. `.measure(name)` integrates over a named group.

    Example:
        >>> import pathlib, tempfile
        >>> import statfem_dolfinx as sf
        >>> lines = ["*Node", "1, 0, 0", "2, 1, 0", "3, 0, 1"]
        >>> lines += ["*Element, type=CPS3, elset=plate", "1, 1, 2, 3", "*Nset, nset=fixed", "1, 3"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "part.inp").write_text("\\n".join(lines))
        ...     part = sf.read_mesh(f"{folder}/part.inp")
        >>> part
        MeshData(1 cells of type triangle in 2D, groups=['plate', 'fixed'])
        >>> part.measure("fixed").integral_type()
        'exterior_facet'
    """
    with failing_together(comm):
        require_scale(scale, "scale")
        if gdim not in (None, 1, 2, 3):
            raise InputError(f"gdim must be 1, 2 or 3, not {gdim!r}.")
        if merge_nodes not in (None, True, False):
            raise InputError(f"merge_nodes must be True, False or None, not {merge_nodes!r}.")
        if not isinstance(tag_array, str | None):
            raise InputError(f"tag_array must be the name of an array, not {tag_array!r}.")
        if not isinstance(ghost_mode, GhostMode):
            raise InputError("ghost_mode must be a dolfinx.mesh.GhostMode, such as GhostMode.none.")

    def reader(file: Path, notes: Notes) -> SerialMesh:
        return serial_mesh(parse(file, tag_array, notes), gdim, scale, merge_nodes, notes)

    return distribute(comm, read_on_root(comm, path, reader), ghost_mode)
