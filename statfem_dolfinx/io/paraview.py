"""Files for ParaView."""

import os
from collections.abc import Mapping
from pathlib import Path

from dolfinx import fem
from dolfinx.io import VTKFile

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.spaces.assembly import is_complex
from statfem_dolfinx.storage.staging import staged


def write_paraview(
    path: str | os.PathLike,
    fields: Mapping[str, Field | fem.Function],
    *,
    overwrite: bool = False,
) -> None:
    """Write a .pvd file for ParaView, with one piece for each rank beside it. Collective.

    Args:
        path: The file, ending in .pvd.
        fields: What to write, by name, all on one mesh. A `Field` gives `name_mean` and
            `name_std`. Apart from those that are constant in each cell, all need one element.
        overwrite: Whether earlier files of this name may be replaced.
    """
    if Path(path).suffix != ".pvd":
        raise InputError(f"{path} must end in .pvd, by which ParaView knows the format.")
    if not isinstance(fields, Mapping) or not fields:
        raise InputError("fields must be a dict, such as {'response': posterior.response}.")
    if not all(isinstance(field, Field | fem.Function) for field in fields.values()):
        raise InputError("Each of the fields must be a Field or a Function.")
    spaces = [field.function_space for field in fields.values()]
    if any(V.ufl_element().is_mixed for V in spaces):
        raise InputError("Write the parts of a mixed field one by one: field.sub(i).")
    elements = (V.element.basix_element for V in spaces)
    nodal = {(element.degree, element.discontinuous) for element in elements if element.degree}
    if len(nodal) > 1 or any(V.mesh is not spaces[0].mesh for V in spaces):
        raise InputError("These fields differ in mesh or element. Write each kind to its own file.")
    comm = spaces[0].mesh.comm
    with staged(comm, path, overwrite) as scratch:
        named: dict[str, fem.Function] = {}
        for name, field in fields.items():
            is_field = isinstance(field, Field)
            named |= (
                {f"{name}_mean": field.mean, f"{name}_std": field.std()}
                if is_field
                else {name: field}
            )
        # DOLFINx writes a complex array as two, name_real and name_imag.
        is_real = not is_complex(comm, *named.values())
        functions = []
        for name, given in named.items():
            values = given.x.array.real if is_real else given.x.array
            functions.append(fem.Function(given.function_space, name=name, dtype=values.dtype))
            functions[-1].x.array[:] = values
        with VTKFile(comm, scratch, "w") as file:
            file.write_function(functions)
