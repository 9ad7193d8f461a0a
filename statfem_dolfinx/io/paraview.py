"""Files for ParaView.

A .pvd file refers to a .pvtu file, and that to a .vtu piece from each rank. The last two have a
number in their names, which each write chooses anew. So no piece in use is ever replaced: renaming
the .pvd file switches from the whole old result to the whole new one, whatever their ranks.
"""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from dolfinx.mesh import Mesh

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.storage.access import checked_path, file_errors
from statfem_dolfinx.storage.staging import staged
from statfem_dolfinx.storage.vtk import xml
from statfem_dolfinx.storage.vtk.components import in_vtk_layout
from statfem_dolfinx.storage.vtk.grid import VtkGrid
from statfem_dolfinx.storage.vtk.nodal import Nodal
from statfem_dolfinx.storage.vtk.results import Displayable, Displayed, is_displayable

# XML cannot hold these characters, even escaped, or its readers turn them into spaces.
_UNWRITABLE = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def write_paraview(
    path: str | os.PathLike,
    fields: Mapping[str, Displayable],
    *,
    overwrite: bool = False,
) -> None:
    """Write a .pvd file for ParaView, with one piece for each rank beside it. Collective.

    Vectors of up to three entries are padded with zeros to 3, and tensors to 3 × 3, with named
    components. The parts of a mixed field become `name_0`, `name_1` and so on. If anything is
    complex, each array is written as `name_real` and `name_imag`.

    Args:
        path: The file, ending in .pvd.
        fields: What to write, by name, on one mesh and any elements. A `Function` gives one array.
            A `Field`, or one that was loaded, gives `name_mean` and `name_std`.
        overwrite: Whether an earlier result of this name may be replaced.

    Example:
        >>> import tempfile
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> import pyvista
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), ("Lagrange", 1))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sf.write_paraview(f"{folder}/a.pvd", {"u": sf.random_field(V, sf.Matern(1.0, 0.5))})
        ...     pyvista.read(f"{folder}/a.pvd")[0].array_names
        ['u_mean', 'u_std']
    """
    mesh = _mesh_of(fields)
    comm = mesh.comm
    with failing_together(comm):
        target = checked_path(path)
        if target.suffix != ".pvd":
            raise InputError(f"{path} must end in .pvd, by which ParaView knows the format.")
        for name in (target.name, *map(str, fields)):
            if not name or _UNWRITABLE.search(name):
                raise InputError(f"The name {name!r} is empty or has a control character.")
    with staged(comm, target, overwrite) as scratch:
        functions = _real_functions(fields)
        grid = VtkGrid(mesh, functions.values())
        arrays = [
            xml.DataArray(
                name, *in_vtk_layout(grid.values(x), x.shape, mesh.geometry.dim), x.degree == 0
            )
            for name, x in functions.items()
        ]
        with failing_together(comm), file_errors("write", path):
            earlier = _companions_of(target) if comm.rank == 0 else []
            names = _unused_names(target, comm.size) if comm.rank == 0 else None
        index, *pieces = comm.bcast(names)
        with failing_together(comm), file_errors("write", path):
            xml.write_piece(scratch.with_name(pieces[comm.rank]), grid, arrays)
            if comm.rank == 0:
                xml.write_index(scratch.with_name(index), grid, arrays, pieces)
                xml.write_collection(scratch, index)
    for file in earlier:
        with suppress(OSError):  # the new result is whole, and nothing refers to this file
            file.unlink()
    comm.barrier()


def _mesh_of(fields: Mapping[str, Displayable]) -> Mesh:
    if not isinstance(fields, Mapping) or not fields:
        raise InputError("fields must be a dict, such as {'response': posterior.response}.")
    for name, field in fields.items():
        if not is_displayable(field):
            raise InputError(f"{name!r} must be a Field or a Function, not {type(field).__name__}.")
    mesh, *others = (field.function_space.mesh for field in fields.values())
    if any(other is not mesh for other in others):
        raise InputError("These fields differ in their mesh. Write each mesh's to its own file.")
    return mesh


def _real_functions(fields: Mapping[str, Displayable]) -> dict[str, Nodal]:
    """Return what is to be written, by the name of its array. Collective."""
    results = {name: Displayed(field) for name, field in fields.items()}
    is_complex = any(result.is_complex for result in results.values())
    endings = {"_real": "real", "_imag": "imag"} if is_complex else {"": "real"}
    functions = {}
    for name, function in _named_parts(results):
        for ending, part in endings.items():
            if (full := name + ending) in functions:
                raise InputError(f"Two arrays would be called {full!r}. Rename one of the fields.")
            functions[full] = replace(function, coefficients=getattr(function.coefficients, part))
    return functions


def _named_parts(results: Mapping[str, Displayed]) -> Iterator[tuple[str, Nodal]]:
    for name, result in results.items():
        for indices, mean in result.means.items():
            stem = "_".join(map(str, (name, *indices)))
            if result.is_uncertain:
                yield from ((f"{stem}_mean", mean), (f"{stem}_std", result.stds[indices]))
            else:
                yield stem, mean


def _unused_names(target: Path, ranks: int) -> list[str]:
    """Return names for the .pvtu file and then for each piece, which no file has yet."""
    # An earlier file may refer to pieces that are gone. They must not come back with new content.
    taken = {file.name for file in (*target.parent.iterdir(), *_companions_of(target))}
    stems = [target.stem, *(f"{target.stem}_p{rank}_" for rank in range(ranks))]
    endings = [".pvtu", *[".vtu"] * ranks]
    choices = ([f"{a}{n:06}{b}" for a, b in zip(stems, endings, strict=True)] for n in count())
    return next(names for names in choices if taken.isdisjoint(names))


def _companions_of(target: Path) -> list[Path]:
    """Return the files that an earlier write to this target put beside it.

    Those of another name are not its own: the target may be a copy of another result's .pvd file.
    """
    own = re.compile(re.escape(target.stem) + r"(\d{6}\.pvtu|_p\d+_\d{6}\.vtu)")

    def referred_by(file: Path) -> list[Path]:
        return [target.with_name(name) for name in xml.references_of(file) if own.fullmatch(name)]

    indices = referred_by(target)
    return [*indices, *(piece for index in indices for piece in referred_by(index))]
