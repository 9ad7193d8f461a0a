"""Files for ParaView.

A .pvd file refers to a .pvtu file for each time and mesh, and that to a .vtu piece from each rank.
The last two have a number in their names, which each write chooses anew. So no piece in use is ever
replaced: renaming the .pvd file switches from the whole old result to the whole new one.
"""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.runtime import progress_bar
from statfem_dolfinx.storage.access import checked_path, file_errors
from statfem_dolfinx.storage.staging import staged
from statfem_dolfinx.storage.vtk import xml
from statfem_dolfinx.storage.vtk.components import ComponentNames, in_vtk_layout
from statfem_dolfinx.storage.vtk.grid import VtkGrid
from statfem_dolfinx.storage.vtk.nodal import Nodal
from statfem_dolfinx.storage.vtk.results import Displayed
from statfem_dolfinx.storage.vtk.timeline import Showable, Timeline, is_showable, spaces_of

# XML cannot hold these characters, even escaped, or its readers turn them into spaces.
_UNWRITABLE = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def write_paraview(
    path: str | os.PathLike,
    fields: Mapping[str, Showable],
    *,
    times: ArrayLike | None = None,
    component_names: ComponentNames | None = None,
    overwrite: bool = False,
) -> None:
    """Write a .pvd file for ParaView, with one piece for each rank beside it. Collective.

    Vectors of up to three entries are padded with zeros to 3, and tensors to 3 × 3, with named
    components. The parts of a mixed field become `name_0`, `name_1` and so on. If anything is
    complex, each array is written as `name_real` and `name_imag`. Blocks on a submesh are a second
    part of the file.

    Args:
        path: The file, ending in .pvd.
        fields: What to write, by name, on one mesh and any elements. A `Function` gives one array.
            A `Field`, or one that was loaded, gives `name_mean` and `name_std`. A history, or a
            list with a result for each of `times`, makes the file a time series.
        times: The increasing times to write, of shape (times,). By default, a history's steps.
        component_names: A name for each component, such as `["xx", "yy", "xy"]` for three strains
            in a vector, or a dict of such lists by field.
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
    comm = _mesh_of(fields).comm
    with failing_together(comm):
        target, timeline = checked_path(path), Timeline(fields, times)
        if target.suffix != ".pvd":
            raise InputError(f"{path} must end in .pvd, by which ParaView knows the format.")
        for name in (target.name, *map(str, fields)):
            if not name or _UNWRITABLE.search(name):
                raise InputError(f"The name {name!r} is empty or has a control character.")
    with (
        staged(comm, target, overwrite) as scratch,
        progress_bar(comm, "writing", len(timeline), len(timeline) > 1) as progress,
    ):
        with failing_together(comm), file_errors("write", path):
            earlier = _companions_of(target) if comm.rank == 0 else []
            # An earlier file may refer to pieces that are gone. They must not come back changed.
            taken = [*target.parent.iterdir(), *earlier] if comm.rank == 0 else []
        names, indices = _unused_names(target.stem, comm.size, {x.name for x in taken}), []
        for step, time in enumerate([0] if timeline.times is None else timeline.times.tolist()):
            for part, (grid, arrays) in enumerate(_grids(timeline.at(step, component_names))):
                index, *pieces = comm.bcast(next(names))
                with failing_together(comm), file_errors("write", path):
                    xml.write_piece(scratch.with_name(pieces[comm.rank]), grid, arrays)
                    if comm.rank == 0:
                        xml.write_index(scratch.with_name(index), grid, arrays, pieces)
                indices.append((time, part, index))
            progress.update()
        with failing_together(comm), file_errors("write", path):
            if comm.rank == 0:
                xml.write_collection(scratch, indices)
    for file in earlier:
        with suppress(OSError):  # the new result is whole, and nothing refers to this file
            file.unlink()
    comm.barrier()


def _mesh_of(fields: Mapping[str, Showable]) -> Mesh:
    if not isinstance(fields, Mapping) or not fields:
        raise InputError("fields must be a dict, such as {'response': posterior.response}.")
    for name, field in fields.items():
        if not is_showable(field):
            raise InputError(
                f"{name!r} must be a Field or a Function, or a history or a list of them, not "
                f"{type(field).__name__}."
            )
    mesh, *others = (V.mesh for field in fields.values() for V in spaces_of(field))
    if any(other is not mesh for other in others):
        raise InputError("These fields differ in their mesh. Write each mesh's to its own file.")
    return mesh


def _grids(results: list[Displayed]) -> Iterator[tuple[VtkGrid, list[xml.DataArray]]]:
    """Yield a grid and its arrays for the main mesh, and then for each submesh. Collective."""
    is_complex = any(result.is_complex for result in results)
    endings = {"_real": "real", "_imag": "imag"} if is_complex else {"": "real"}
    for mesh in {id(result.mesh): result.mesh for result in results}.values():
        functions: dict[str, tuple[Nodal, list[str] | None]] = {}
        for name, function, entries in _named_parts(x for x in results if x.mesh is mesh):
            for ending, part in endings.items():
                if (full := name + ending) in functions:
                    raise InputError(f"Two arrays would be called {full!r}. Rename a field.")
                real = replace(function, coefficients=getattr(function.coefficients, part))
                functions[full] = real, entries
        grid, gdim = VtkGrid(mesh, (x for x, _ in functions.values())), mesh.geometry.dim
        arrays = [
            xml.DataArray(name, *in_vtk_layout(grid.values(x), x.shape, gdim, given), x.degree == 0)
            for name, (x, given) in functions.items()
        ]
        yield grid, arrays


def _named_parts(results: Iterable[Displayed]) -> Iterator[tuple[str, Nodal, list[str] | None]]:
    """Yield the name of each array, its function, and the user's names for its components."""
    for result in results:
        for part, mean in result.means.items():
            stem = "_".join(map(str, (result.name, *part)))
            entries = result.entries[part] if result.is_named else None
            if result.is_uncertain:
                yield f"{stem}_mean", mean, entries
                yield f"{stem}_std", result.stds[part], entries
            else:
                yield stem, mean, entries


def _unused_names(stem: str, ranks: int, taken: set[str]) -> Iterator[list[str]]:
    """Yield names for a .pvtu file and then for each piece, of which none is taken."""
    stems = [stem, *(f"{stem}_p{rank}_" for rank in range(ranks))]
    endings = [".pvtu", *[".vtu"] * ranks]
    choices = ([f"{a}{n:06}{b}" for a, b in zip(stems, endings, strict=True)] for n in count())
    return filter(taken.isdisjoint, choices)


def _companions_of(target: Path) -> list[Path]:
    """Return the files that an earlier write to this target put beside it.

    Those of another name are not its own: the target may be a copy of another result's .pvd file.
    """
    own = re.compile(re.escape(target.stem) + r"(\d{6,}\.pvtu|_p\d+_\d{6,}\.vtu)")

    def referred_by(file: Path) -> list[Path]:
        return [target.with_name(name) for name in xml.references_of(file) if own.fullmatch(name)]

    indices = referred_by(target)
    return [*indices, *(piece for index in indices for piece in referred_by(index))]
