"""COMSOL's text exports, which start with settings such as "% Dimension: 2".

The spreadsheet format is a table whose last comment holds the titles. The sectionwise format lists
the coordinates, the elements and each expression in turn. The grid format lists the values along
each axis, and then each expression with x running fastest.
"""

import math
import re
from itertools import dropwhile, takewhile

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.formats.lines import Header, HeadRow
from statfem_dolfinx.io.tables.grid import TEXT, Conventions, Grid, require_small
from statfem_dolfinx.io.tables.numbers import looks_missing, starts_as_number
from statfem_dolfinx.io.tables.titles import tidy

_VERSION = re.compile(r"(?m)^\"?% Version\W+COMSOL")
_SETTING = re.compile(
    r"% (?:Model|Version|Date|Dimension|Nodes|Expressions|Description|Length unit|Table)(?::|$)"
)
# A title that overflows its column has a single blank after it. The next one is recognised as an
# expression with an optional unit, followed by "@" and the values of the parameters.
_BEFORE_TITLE = re.compile(r"\s{2,}|\s(?=[^\s(@]\S*(?: \(\S*\))? @)")
_SECTION = re.compile(r"(?m)^% (Coordinates|Grid|Elements|Data)\b(.*)\n((?:%.*\n(?=[^%]))?)")


def comsol_header(rows: list[HeadRow], delimiter: str | None) -> Header | None:
    """Return the header of the spreadsheet format, or `None` if the rows are not in it."""
    comments = list(takewhile(lambda row: row.cells[0].startswith("%"), rows))
    settings = "\n".join(row.text or " ".join(row.cells) for row in comments)
    if not _VERSION.search(settings) or len(comments) == len(rows):
        return None
    first, last = rows[len(comments)], comments[-1]
    cells = list(dropwhile(lambda cell: not cell, reversed(first.cells)))[::-1]
    if len(cells) < 2 or not all(starts_as_number(x) or looks_missing(x) for x in cells if x):
        return None
    if any(x.rstrip(",;") != x or " " in x for x in cells):  # another delimiter is the right one
        return None
    dimension = min(_stated(settings, "Dimension") or 0, 3, len(cells) - 1)
    titles = [""] * len(cells)
    if not _SETTING.match(last.text if delimiter == " " else last.cells[0]):
        ways = last.as_headers
        if delimiter == " ":
            ways = [_BEFORE_TITLE.split(last.text.lstrip("% ")), *ways]
        ways = [[tidy(x.removeprefix("%")) for x in way if x] for way in ways]
        known = ways[0][:dimension]
        numbered = known + [f"column {i}" for i in range(len(known), len(cells))]
        titles = next((way for way in ways if len(way) == len(cells)), numbered)
    return Header(titles, last.last_line, delimiter, Conventions(".", tuple(range(dimension))))


def check_node_count(grid: Grid, head: str, notes: Notes) -> None:
    """Warn if a COMSOL table has fewer rows than its settings state, as when it is cut short."""
    nodes = _stated(head, "Nodes") if _VERSION.search(head) else None
    if nodes and len(grid.lines) < nodes:
        notes.append(
            f"{grid.source} states {nodes} nodes but has {len(grid.lines)} rows. If it was cut "
            "short, export it again."
        )


def read_comsol_sections(source: str, text: str) -> Grid | None:
    """Return the table of the sectionwise or the grid format, or `None` for any other text."""
    start = _SECTION.search(text, 0, 10_000)
    if not start or start[1] not in ("Coordinates", "Grid") or not _VERSION.search(text[:10_000]):
        return None
    marks = list(_SECTION.finditer(text))
    ends = [mark.start() for mark in marks[1:]] + [len(text)]
    bodies = [text[mark.end() : end] for mark, end in zip(marks, ends, strict=True)]
    rows = [_cells(line) for line in bodies[0].split("\n") if line.strip()]
    damaged = InputError(f"{source} is a damaged or incomplete COMSOL export. Export it again.")
    if start[1] == "Grid" and 1 <= len(rows) <= 3:
        require_small(source, cells=math.prod(map(len, rows)) * len(marks))
        indices = np.indices([len(row) for row in rows[::-1]]).reshape(len(rows), -1)[::-1]
        columns = [np.array(row, TEXT)[i] for row, i in zip(rows, indices, strict=True)]
    elif set(map(len, rows)) in ({1}, {2}, {3}):
        columns = list(np.array(rows, TEXT).T)
    else:
        raise damaged
    titles = list("xyz"[: len(columns)])
    for mark, body in zip(marks, bodies, strict=True):
        if mark[1] == "Data":
            title = mark[3].lstrip("% ") or re.sub(r"^\s*\((.*)\)\s*$", r"\1", mark[2])
            titles.append(tidy(title) or f"column {len(titles)}")
            columns.append(np.array(_cells(body), TEXT))
    if len(set(map(len, columns))) > 1 or not len(columns[0]):
        raise damaged
    points = 1 + np.arange(len(columns[0]))
    conventions = Conventions(".", row_word="point")
    return Grid(source, titles, np.column_stack(columns), points, conventions=conventions)


def _cells(text: str) -> list[str]:
    return re.findall(r"[^\s,;]+", text)


def _stated(settings: str, key: str) -> int | None:
    """Return the whole number that a setting has, if it is there."""
    match = re.search(rf"(?m)^\"?% {key}\W+?(\d{{1,12}})\b", settings)
    return int(match[1]) if match else None
