"""Running VTK on a file, and making a `RawMesh` of what it finds."""

import codecs
import importlib.util
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.meshes.elements import Malformed
from statfem_dolfinx.io.meshes.formats.scanning import plain_text
from statfem_dolfinx.io.meshes.formats.tag_arrays import groups_from_arrays
from statfem_dolfinx.io.meshes.formats.vtk.cells import vtk_elements
from statfem_dolfinx.io.meshes.raw import RawMesh

# VTK counts as stuck after so many seconds, and one more for every 100 kB of the file.
_PATIENCE = 120
# The bits of vtkGhostType that mark a copy of another piece's cell, and a hidden cell.
_GHOST = 1 | 32


def read_vtk(path: Path, notes: Notes, tag_array: str | None) -> RawMesh:
    """Return the file's cells, with groups from an array on them."""
    if importlib.util.find_spec("vtkmodules") is None:
        raise InputError(f"Reading {path} needs VTK. Install it with: pip install vtk")
    data = path.read_bytes()
    is_in_pieces = len(re.findall(rb"<Piece\s", data.partition(b"<AppendedData")[0])) > 1
    with tempfile.TemporaryDirectory() as folder:
        readable = path
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF8 + b"#")):
            readable = Path(folder, path.name)
            readable.write_bytes(re.sub(rb"(?i)utf-16", b"UTF-8", plain_text(path), count=1))
        del data
        found = _run_worker(readable, Path(folder, "found.npz"))
    if not found:
        return RawMesh(np.empty((0, 3)), [])
    points, elements, rows = vtk_elements(found)
    arrays = {x.removeprefix("array "): found[x] for x in found if x.startswith("array ")}
    if "vtkGhostType" in arrays:
        is_own = arrays["vtkGhostType"].astype(int) & _GHOST == 0
        elements = [block[is_own[own]] for block, own in zip(elements, rows, strict=True)]
        rows = [own[is_own[own]] for own in rows]
    # Number the cells that are left anew, so that the arrays have one value for each of them.
    kept = np.unique(np.concatenate([np.empty(0, int), *rows]))
    arrays = {name: x[kept] for name, x in arrays.items() if len(x) == len(found["types"])}
    rows = [np.searchsorted(kept, own) for own in rows]
    groups = groups_from_arrays(path, elements, arrays, {}, tag_array, notes, rows)
    return RawMesh(points, elements, groups, is_in_pieces)


def _run_worker(path: Path, result: Path) -> dict[str, np.ndarray]:
    """Return the arrays that the worker saves, or refuse the file if VTK reports an error."""
    script, kind = Path(__file__).with_name("worker.py"), path.suffix[1:].upper()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    try:
        done = subprocess.run(
            [sys.executable, "-P", script, path.absolute(), result],
            stdin=subprocess.DEVNULL, capture_output=True, env=environment,
            timeout=None if kind == "PVTU" else _PATIENCE + path.stat().st_size / 1e5,
        )  # fmt: skip
    except subprocess.TimeoutExpired:
        raise Malformed("VTK does not come to the end of it") from None
    report = done.stderr.decode(errors="replace")
    # The legacy reader calls some of its errors warnings.
    errors = re.findall(r"(?:ERR\||ERROR:|WARN\|(?=.*(?:Error|Unexpected|Cannot)))\s*(.*)", report)
    if errors or done.returncode:
        cause = errors[0] if errors else (report.strip() or "VTK crashed on it").split("\n")[-1]
        cause = re.sub(r"^vtk\w+ \(\w+\): |\x1b\[\d*m", "", cause).strip(" .")
        raise Malformed(f"it is no valid {kind} ({cause:.200})")
    with np.load(result) as saved:
        return dict(saved)
