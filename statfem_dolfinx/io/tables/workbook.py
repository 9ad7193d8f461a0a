"""The cells of an xlsx workbook."""

import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables.grid import TEXT, Grid, require_small
from statfem_dolfinx.io.tables.header import HEAD_LINES, Row, find_header
from statfem_dolfinx.io.tables.numbers import looks_numeric
from statfem_dolfinx.io.tables.request import Request

_EXTENT = re.compile(rb'<dimension ref="(?:[A-Z]+\d+:)?([A-Z]+)(\d+)"')
_NEVER_CALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)


def read_workbook(path: Path, data: bytes, request: Request) -> Grid:
    """The cells below the header of one sheet."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        workbook = CalamineWorkbook.from_filelike(_with_errors_as_text(path, data))
        name = _sheet_name(path, workbook, request.sheet)
        rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except InputError:
        raise
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        ValueError,
    ) as error:
        raise InputError(
            f"{path} is a damaged or incomplete workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    source, (first, last) = f"{path}, sheet {name!r}", request.line_range
    cells = _as_text(rows[first - 1 : last], request.decimal)
    # A table need not start in column A; indices count from its own first column.
    cells = cells[:, (cells != "").any(axis=0).argmax() :]
    head = [Row(n, n, row, [row]) for n, row in enumerate(cells[:HEAD_LINES].tolist(), first)]
    header = find_header(source, {None: head}, request)
    lines = first + np.arange(len(cells))
    is_data = (lines > header.last_line) & (cells != "").any(axis=1)
    return Grid(source, header.titles, cells, lines).keeping(is_data)


def _with_errors_as_text(path: Path, data: bytes) -> io.BytesIO:
    """A copy in which #DIV/0! and its like are text: calamine would give them as empty cells."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as original, zipfile.ZipFile(copy, "w") as archive:
        if "xl/workbook.xml" not in original.namelist():
            raise InputError(f"{path} is an archive, but no xlsx workbook. Save it as xlsx or CSV.")
        require_small(f"{path}, unpacked,", size=sum(x.file_size for x in original.infolist()))
        for member in original.namelist():
            content = original.read(member)
            if member.startswith("xl/worksheets/"):
                _check_sheet(path, content)
                content = content.replace(b' t="e"', b' t="str"')
            archive.writestr(member, content)
    copy.seek(0)
    return copy


def _check_sheet(path: Path, xml: bytes) -> None:
    if extent := _EXTENT.search(xml, 0, 4096):
        columns = sum((letter - 64) * 26**i for i, letter in enumerate(extent[1][::-1]))
        require_small(path, cells=columns * int(extent[2]))
    if b"</f>" in xml and (formula := _NEVER_CALCULATED.search(xml)):
        raise InputError(
            f"{path}, cell {formula[1].decode()}: the formula has no stored result. Open the "
            "workbook in a spreadsheet program and save it."
        )


def _sheet_name(path: Path, workbook: Any, wanted: str | int | None) -> str:
    names: list[str] = workbook.sheet_names
    if wanted is None:
        if len(names) > 1:
            names = [x for x in names if _has_numbers(workbook.get_sheet_by_name(x))] or names
        if len(names) == 1:
            return names[0]
        raise InputError(
            f"{path} has several sheets that could be meant. Choose sheet= among {names}."
        )
    if isinstance(wanted, int) and -len(names) <= wanted < len(names):
        return names[wanted]
    if isinstance(wanted, str) and wanted in names:
        return wanted
    raise InputError(f"{path} has no sheet {wanted!r}. Choose sheet= among {names}.")


def _has_numbers(sheet: Any) -> bool:
    """Whether a sheet could be a table of readings, rather than notes."""
    rows = sheet.to_python(nrows=HEAD_LINES)
    return any(sum(looks_numeric(str(cell).strip()) for cell in row) >= 2 for row in rows)


def _as_text(rows: list[list[Any]], decimal: str | None) -> np.ndarray:
    """Cells as a text file would hold them, since numbers may be stored as text among others."""
    objects = np.array(rows if rows and rows[0] else [[""]], dtype=object)
    is_number = np.fromiter(map(float.__instancecheck__, objects.flat), bool).reshape(objects.shape)
    cells = np.strings.strip(objects.astype(TEXT))
    whole = is_number & np.strings.endswith(cells, ".0")
    cells[whole] = np.strings.replace(cells[whole], ".0", "")
    if decimal == ",":
        cells[is_number] = np.strings.replace(cells[is_number], ".", ",")
    return cells
