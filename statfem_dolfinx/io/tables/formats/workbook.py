"""Reading the cells of an xlsx workbook, with the calamine library.

calamine holds a sheet as a full rectangle, so one stray cell far from the table would cost
gigabytes. The sheet's XML is therefore searched for the cells that hold something before calamine
sees it. The size that a sheet declares is of no use: it may be absent, and it counts formatting.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables.formats.header import find_header
from statfem_dolfinx.io.tables.formats.lines import HEAD_LINES, HeadRow
from statfem_dolfinx.io.tables.formats.rows import without_comments
from statfem_dolfinx.io.tables.grid import MOST_CELLS, Grid, as_text, require_small
from statfem_dolfinx.io.tables.numbers import looks_numeric
from statfem_dolfinx.io.tables.request import Request

_CELL = rb"<(?:\w+:)?c(?=[\s>])"
_HAS_CONTENT = rb"[^>]*+(?<!/)>(?!\s*</)"
_FILLED_CELL = re.compile(_CELL + rb"""(?:[^>]*?\sr\s*=\s*["']([^"'>]*))?""" + _HAS_CONTENT)
_ROW = re.compile(rb"""<(?:\w+:)?row(?=[\s>])(?:[^>]*?\sr\s*=\s*["'](\d{1,12}))?""")
_NEVER_CALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
# A rectangle of up to this many cells is quick to build, however empty it is.
_SMALL_RECTANGLE = 2_000_000


class Sheet(NamedTuple):
    """The rectangle of a sheet's filled cells.

    Attributes:
        source: What messages call the sheet.
        cells: The cells as text, of shape (rows, columns).
        first_line: The number of the rectangle's first row, counted from 1.
    """

    source: str
    cells: np.ndarray
    first_line: int


def read_workbook(path: Path, data: bytes, request: Request) -> Grid:
    """Return the cells below the header of one sheet."""
    source, cells, first = read_sheet(path, data, request)
    # A table need not start in column A; indices count from its own first column.
    cells = cells[:, (cells != "").any(axis=0).argmax() :]
    head = [HeadRow(n, n, row, [row]) for n, row in enumerate(cells[:HEAD_LINES].tolist(), first)]
    header = find_header(source, {None: head}, request)
    lines = first + np.arange(len(cells))
    grid = Grid(source, header.titles, cells, lines, conventions=header.conventions)
    is_data = (lines > header.last_line) & (cells != "").any(axis=1)
    return without_comments(grid.keeping(is_data), request)


def read_sheet(path: Path, data: bytes, request: Request) -> Sheet:
    """Return the sheet that `request` names, or the only one with numbers, within its `lines`."""
    with _refusing_damage(path), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{path} is an archive, but no xlsx workbook. Save it as xlsx or CSV.")
        require_small(f"{path}, unpacked,", size=sum(x.file_size for x in archive.infolist()))
        members = _sheet_members(archive)
        name = _sheet_name(path, archive, members, request.sheet)
        source, (first, last) = f"{path}, sheet {name!r}", request.line_range
        xml = _down_to(archive.read(members[name]), last)
        if b"</f>" in xml and (formula := _NEVER_CALCULATED.search(xml)):
            raise InputError(
                f"{source}, cell {formula[1].decode()}: the formula has no stored result. Open the "
                "workbook in a spreadsheet program and save it."
            )
        _require_compact(source, xml, request)
        rows, start = _rows(archive, members, name, xml)
    rows = rows[max(first - start, 0) :]
    objects = np.array(rows if rows and rows[0] else [[""]], dtype=object)
    return Sheet(source, as_text(objects, request.decimal), max(first, start))


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    """Turn the many errors of zipfile, ElementTree and calamine into an `InputError`."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust code is no Exception
        raise InputError(
            f"{path} is a damaged or incomplete workbook ({error}). Save it again as xlsx or CSV."
        ) from None


def _sheet_members(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the archive's member that holds each sheet, by the sheet's name."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    # Members are matched whatever their case, as spreadsheet programs do.
    names = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
    members = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        target = "xl/" + targets[link].lstrip("/").removeprefix("xl/")
        members[sheet.attrib["name"]] = names[target.lower()]
    return members


def _sheet_name(
    path: Path, archive: zipfile.ZipFile, members: dict[str, str], wanted: str | int | None
) -> str:
    """Return the name of the sheet to read."""

    def has_numbers(name: str) -> bool:
        xml = _down_to(archive.read(members[name]), HEAD_LINES)
        if _extent(xml)[1] > MOST_CELLS // 5:
            return True
        rows, _ = _rows(archive, members, name, xml)
        return any(sum(looks_numeric(str(cell).strip()) for cell in row) >= 2 for row in rows)

    names = list(members)
    if wanted is None:
        if len(names) > 1:
            names = list(filter(has_numbers, names)) or names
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


def _down_to(xml: bytes, last: int | None) -> bytes:
    """Return a sheet's XML without the rows below the row `last`."""
    number = 0
    for row in _ROW.finditer(xml) if last is not None else ():
        number = int(row[1] or number + 1)
        if last is not None and number > last:
            return xml[: row.start()] + xml[xml.rindex(b"</", 0, xml.rindex(b"sheetData>")) :]
    return xml


def _extent(xml: bytes) -> tuple[int, int, np.ndarray]:
    """Return the number of filled cells, the area of the rectangle around them, and their rows."""
    references = _FILLED_CELL.findall(xml)
    if not references:
        return 0, 0, np.zeros(1, int)
    if max(map(len, references)) > 12:
        raise ValueError("a cell's address is too long")
    addresses = np.array(references)
    addresses = addresses[addresses != b""]
    letters = np.strings.rstrip(addresses, b"0123456789")
    rows = np.strings.lstrip(addresses, bytes(range(65, 123))).astype(int)
    columns = [
        sum((letter - 64) * 26**i for i, letter in enumerate(name.upper()[::-1]))
        for name in set(letters.tolist())
    ]
    if len(addresses) < len(references):  # a cell without an address follows the one before it
        parts = _ROW.split(xml)
        numbers = [int(number) for number in parts[1::2] if number]
        rows = np.array([*rows, 1, max(numbers, default=0) + len(parts) // 2 - len(numbers)])
        columns += [1, max(columns, default=0) + max(len(re.findall(_CELL, x)) for x in parts[::2])]
    return len(references), (int(np.ptp(rows)) + 1) * (max(columns) - min(columns) + 1), rows


def _require_compact(source: str, xml: bytes, request: Request) -> None:
    """Refuse a sheet that is too large, or whose few cells are spread over a huge rectangle."""
    filled, area, rows = _extent(xml)
    require_small(source, cells=filled)
    if area > min(MOST_CELLS, max(_SMALL_RECTANGLE, 100 * filled)):
        rows = np.unique(rows)
        gaps = np.diff(rows, append=rows[-1])
        advice = "Delete the stray cells, or save the table as CSV."
        if gaps.max() > 1000 and (end := rows[gaps.argmax()]) >= request.line_range[0]:
            advice = (
                f"Delete the stray cells from row {rows[gaps.argmax() + 1]} on, or pass "
                f"{request.ending_above(end + 1)}."
            )
        raise InputError(
            f"{source} spreads {filled:,} filled cells over a range of {area:,} cells or more. "
            + advice
        )


def _rows(
    archive: zipfile.ZipFile, members: dict[str, str], name: str, xml: bytes
) -> tuple[list[list], int]:
    """Return the rows of the sheet `name` with this XML, and the number of the first from 1."""
    from python_calamine import CalamineWorkbook

    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as lean:
        # #DIV/0! and its like become text, since calamine would give them as empty cells.
        lean.writestr(members[name], xml.replace(b' t="e"', b' t="str"'))
        for member in set(archive.namelist()) - set(members.values()):
            # calamine reserves memory for as many strings as this attribute claims.
            lean.writestr(member, archive.read(member).replace(b" uniqueCount=", b" claimed=", 1))
    copy.seek(0)
    sheet = CalamineWorkbook.from_filelike(copy).get_sheet_by_name(name)
    return sheet.to_python(), (sheet.start or (0, 0))[0] + 1
