"""The reader for each ending of a file's name."""

from pathlib import Path

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import Malformed
from statfem_dolfinx.io.meshes.formats.abaqus.read import read_abaqus
from statfem_dolfinx.io.meshes.formats.exodus import read_exodus
from statfem_dolfinx.io.meshes.formats.gmsh.read import read_gmsh
from statfem_dolfinx.io.meshes.formats.med import read_med
from statfem_dolfinx.io.meshes.formats.nastran.read import read_nastran
from statfem_dolfinx.io.meshes.formats.off_obj import read_obj, read_off
from statfem_dolfinx.io.meshes.formats.stl_ply import read_ply, read_stl
from statfem_dolfinx.io.meshes.formats.vtk.read import read_vtk
from statfem_dolfinx.io.meshes.formats.xdmf.read import read_xdmf
from statfem_dolfinx.io.meshes.raw import RawMesh

_WITH_GROUPS = {
    ".msh": read_gmsh,
    ".inp": read_abaqus,
    **dict.fromkeys((".bdf", ".nas", ".dat", ".fem"), read_nastran),
    **dict.fromkeys((".med", ".rmed", ".mmed"), read_med),
    **dict.fromkeys((".exo", ".e", ".ex2", ".exii", ".g", ".gen"), read_exodus),
    ".off": read_off,
    ".obj": read_obj,
}
_WITH_ARRAYS = {
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
    **dict.fromkeys((".vtu", ".pvtu", ".vtp", ".vts", ".vtr", ".vti", ".vtk"), read_vtk),
    ".stl": read_stl,
    ".ply": read_ply,
}


def parse(path: Path, tag_array: str | None, notes: Notes) -> RawMesh:
    """Return what the file holds, or raise an `InputError` that says why it cannot be read."""
    ending = path.suffix.lower()
    if not path.stat().st_size:
        raise InputError(f"{path} is empty. Export the mesh again.")
    if ending not in _WITH_GROUPS | _WITH_ARRAYS:
        raise InputError(
            f"{path} does not end in any of {', '.join([*_WITH_GROUPS, *_WITH_ARRAYS])}. Mesh a "
            "geometry with Gmsh first, or convert a mesh with: meshio convert IN OUT.vtu"
        )
    if tag_array is not None and ending in _WITH_GROUPS:
        raise InputError(f"{path} has groups instead of arrays. Leave tag_array= out.")
    path.open("rb").close()  # so that a folder or a forbidden file is not reported as damaged
    try:
        with np.errstate(all="ignore"):  # numbers that are not finite are refused later
            if ending in _WITH_GROUPS:
                mesh = _WITH_GROUPS[ending](path, notes)
            else:
                mesh = _WITH_ARRAYS[ending](path, notes, tag_array)
        if mesh.points.ndim != 2 or not 1 <= mesh.points.shape[1] <= 3:
            raise Malformed("its nodes do not have one to three coordinates")
        if mesh.points.dtype.kind not in "iuf":
            raise Malformed("its coordinates are not real numbers")
    except (InputError, ImportError):
        raise
    except Exception as error:  # h5py, SciPy and NumPy raise errors of any class on damaged data
        if isinstance(error, OSError) and error.filename:
            raise
        cause = error if isinstance(error, Malformed) else f"it is damaged or cut short ({error})"
        raise InputError(f"Cannot read {path}: {cause}. Export the mesh again.") from None
    mesh.source = str(path)
    return mesh
