"""Choosing the reader for a file by its content: instruments give text any ending, even .xls."""

from dataclasses import replace
from pathlib import Path

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.formats.comsol import read_comsol_sections
from statfem_dolfinx.io.tables.formats.decoding import decode
from statfem_dolfinx.io.tables.formats.matrices import (
    FileMatrix,
    matrix_of,
    read_matrix,
    read_stacked_matrices,
)
from statfem_dolfinx.io.tables.formats.tecplot import read_tecplot
from statfem_dolfinx.io.tables.formats.text import read_text
from statfem_dolfinx.io.tables.formats.workbook import read_sheet, read_workbook
from statfem_dolfinx.io.tables.grid import MOST_BYTES, Grid, require_small
from statfem_dolfinx.io.tables.request import Request

_ZIP = b"PK\3\4"


def read_table_file(path: Path, notes: Notes, request: Request) -> Grid:
    """Return the table in a file of any supported format."""
    data, source = _content(path, request), str(path)
    if data.startswith(_ZIP):
        return read_workbook(path, data, request)
    text, is_guess = decode(path, data, request.encoding)
    grid = None
    if request.lines is None:  # whoever gives lines means a plain table on them
        grid = (
            read_tecplot(source, text, request, notes)
            or read_comsol_sections(source, text)
            or read_stacked_matrices(source, text, request)
        )
    return replace(grid or read_text(source, text, request, notes), is_encoding_guessed=is_guess)


def read_matrix_file(path: Path, notes: Notes, request: Request) -> FileMatrix:
    """Return the one matrix in a text file or a workbook."""
    data = _content(path, request)
    if data.startswith(_ZIP):
        source, cells, first = read_sheet(path, data, request)
        return matrix_of(source, dict(enumerate(cells.tolist(), first)), None, request)
    return read_matrix(str(path), decode(path, data, request.encoding)[0], request)


def _content(path: Path, request: Request) -> bytes:
    """Return a file's bytes, unless it is too large or of a kind that cannot be read."""
    require_small(path, size=path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)  # a pipe has no size beforehand
    require_small(path, size=len(data))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old xls workbook or has a password. Save it as xlsx or CSV."
        )
    if data.startswith(b"#!TDV"):
        raise InputError(f"{path} is a binary Tecplot file. Export it as ASCII.")
    if request.sheet is not None and not data.startswith(_ZIP):
        raise InputError(f"{path} is text, which has no sheets. Leave sheet= out.")
    return data
