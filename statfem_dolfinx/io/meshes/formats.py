"""The reader for each ending of a file's name."""

from pathlib import Path
from xml.etree.ElementTree import ParseError

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.abaqus import read_abaqus
from statfem_dolfinx.io.meshes.elements import Malformed, RawMesh
from statfem_dolfinx.io.meshes.gmsh import read_gmsh
from statfem_dolfinx.io.meshes.surfaces import read_obj, read_off
from statfem_dolfinx.io.meshes.through_meshio import read_through_meshio
from statfem_dolfinx.io.meshes.xdmf import read_xdmf

_WITH_GROUPS = {".msh": read_gmsh, ".inp": read_abaqus, ".off": read_off, ".obj": read_obj}
_WITH_ARRAYS = {
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".vtu": read_through_meshio,
    ".stl": read_through_meshio,
    ".ply": read_through_meshio,
}


def parse(path: Path, tag_array: str | None, notes: Notes) -> RawMesh:
    """What the file holds."""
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
    try:
        if ending in _WITH_GROUPS:
            mesh = _WITH_GROUPS[ending](path, notes)
        else:
            mesh = _WITH_ARRAYS[ending](path, notes, tag_array)
    except InputError:
        raise
    except (ValueError, LookupError, ArithmeticError, ParseError) as error:
        cause = error if isinstance(error, Malformed) else f"it is damaged or cut short ({error})"
        raise InputError(f"Cannot read {path}: {cause}. Export the mesh again.") from None
    mesh.source = str(path)
    return mesh
