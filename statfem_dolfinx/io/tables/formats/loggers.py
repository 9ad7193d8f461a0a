"""The exports of data loggers and test machines that state their own structure.

- Campbell Scientific's TOA5 has four header rows: the station, the titles, the units, and how each
  column was processed.
- A LabVIEW measurement file has blocks of settings, and then titles that start with X_Value. It may
  repeat a block and the titles before each further segment of readings.
- MTS's 793 software repeats its titles and units likewise, each time that its buffer is written.
"""

import re
from dataclasses import replace

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.formats.lines import Header, HeadRow
from statfem_dolfinx.io.tables.grid import Conventions, Grid, as_text
from statfem_dolfinx.io.tables.numbers import starts_as_number
from statfem_dolfinx.io.tables.titles import tidy, with_units

_LABVIEW = "LabVIEW Measurement"
# This matches a run of lines of which none starts with a reading.
_NO_READINGS = re.compile(r"(?im)(?:^(?![\t, ]*[-+]?(?:[.,]?\d|nan\b|inf\b)).*\n)+")


def toa5_header(rows: list[HeadRow], delimiter: str | None) -> Header | None:
    """Return the header of a TOA5 file, or `None` if the rows are not those of one."""
    if rows[0].cells[0] not in ("TOA5", "TOACI1") or len(rows) < 2 or len(rows[1].cells) < 2:
        return None
    titles, last = [tidy(cell) for cell in rows[1].cells], rows[1]
    auxiliary = [i for i, x in enumerate(titles) if x in ("TIMESTAMP", "TMSTAMP", "RECORD")]
    for row in rows[2:4]:
        if starts_as_number(row.cells[0]):
            break
        if row.line == rows[1].last_line + 1:
            titles = with_units(titles, ["" if x in ("TS", "RN") else x for x in row.cells])
        last = row
    return Header(titles, last.last_line, delimiter, Conventions(".", auxiliary=tuple(auxiliary)))


def labview_header(rows: list[HeadRow], delimiter: str | None) -> Header | None:
    """Return the header of a LabVIEW measurement file, or `None` if the rows are not of one."""
    row = next((x for x in rows if x.cells[0] == "X_Value" and len(x.cells) > 1), None)
    if row is None or rows[0].cells[0] != _LABVIEW:
        return None
    titles = [tidy(cell) for cell in row.cells]
    # Each channel may have an X column of its own. They are numbered to keep their titles apart.
    further = [i for i, title in enumerate(titles) if i and title == "X_Value"]
    for number, column in enumerate(further, 2):
        titles[column] = f"X_Value {number}"
    is_comma = any(x.cells[:2] == ["Decimal_Separator", ","] for x in rows)
    conventions = Conventions("," if is_comma else None, auxiliary=tuple(further))
    return Header(titles, row.last_line, delimiter, conventions)


def without_repeated_headers(head: str, body: str) -> str:
    """Blank out the headers between the segments of a LabVIEW or MTS file.

    Args:
        head: The text down to the end of the first header.
        body: The text below it.

    Returns:
        The body with as many lines as before. A segment with other titles or units keeps its
        header, and is refused when the rows are read.
    """
    if not head.startswith((_LABVIEW, "MTS793")):
        return body
    last = head.rstrip().split("\n")[-1 if head.startswith(_LABVIEW) else -2 :]
    titles = "\n".join(last)

    def blanked(run: re.Match) -> str:
        return "\n" * run[0].count("\n") if run[0].rstrip().endswith(titles) else run[0]

    return _NO_READINGS.sub(blanked, body)


def with_labview_axis(grid: Grid, head: str, decimal: str | None, notes: Notes) -> Grid:
    """Complete the grid of a LabVIEW file from its settings, and return any other as it is.

    The X column may be left empty, and is then X0 + i Delta_X. Channels without samples are set
    aside, so that they do not become components.
    """
    if not head.startswith(_LABVIEW) or grid.titles[0] != "X_Value" or not len(grid.lines):
        return grid
    cells, further = grid.cells, grid.conventions.auxiliary
    is_empty = (cells == "").all(axis=0)
    steps = [
        set(re.findall(rf"[^{re.escape(grid.delimiter or ',')}\s]+", line[1]))
        for key in ("X0", "Delta_X")
        if (line := re.search(rf"(?m)^{key}\b(.*)", head))
    ]
    is_one_segment = grid.lines[-1] - grid.lines[0] + 1 == len(cells)
    if is_empty[0] and is_one_segment and list(map(len, steps)) == [1, 1]:
        texts = [step.pop().replace(",", ".") for step in steps]
        if all(re.fullmatch(r"[-+]?\d{1,20}(?:\.\d*)?(?:[eE][-+]?\d\d?)?", x) for x in texts):
            x = float(texts[0]) + float(texts[1]) * np.arange(len(cells))
            has_commas = np.strings.count(cells[:100, 1:-1], ",").any()
            mark = decimal or grid.conventions.decimal or ("," if has_commas else ".")
            cells[:, 0] = as_text(x, mark)
    if any(((cells[:, i] != cells[:, 0]) & (cells[:, i] != "")).any() for i in further):
        notes.append(
            f"The channels of {grid.source} have X values of their own, which differ. Read each "
            f"channel with the X column to its left, among {grid.choices}."
        )
    auxiliary = (*further, *np.flatnonzero(is_empty).tolist())
    return replace(grid, conventions=replace(grid.conventions, auxiliary=auxiliary))
