"""Tecplot's ASCII format, in which flow and image-correlation programs export their fields.

A VARIABLES record names the columns, and each ZONE record is followed by its numbers, with line
breaks anywhere. They come point by point or, in block packing, variable by variable. A finite
element zone ends with its connectivity, which is not needed here.
"""

import math
import re

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.grid import TEXT, Conventions, Grid, require_small
from statfem_dolfinx.io.tables.request import Request
from statfem_dolfinx.io.tables.titles import tidy

_START = re.compile(r"(?:\s|#.*\n)*+(?:TITLE|FILETYPE|VARIABLES)\s*=", re.IGNORECASE)
_QUOTED = r'"(?:[^"\\\n]|\\.)*"' + r"|'[^'\n]*'"
_RECORD = r"(?:ZONE|TEXT|GEOMETRY|CUSTOMLABELS|(?:DATASET|VAR)AUXDATA)\b|(?:TITLE|FILETYPE)\s*="
_NUMBER = r"[-+]?(?:\.?\d|nan\b|inf)"
_WORD = re.compile(rf"[\s,]*+({_QUOTED}|=|[^\s,=]+)")
_SETTING = re.compile(
    rf"[\s,]*+(?:AUXDATA\s+)?([A-Z][\w.]*)\s*=\s*({_QUOTED}|\([^)]*\)|[^\s,]+)", re.I
)
_NEXT_RECORD = re.compile(rf"(?im)^[ \t]*(?:{_RECORD})")


def read_tecplot(source: str, text: str, request: Request, notes: Notes) -> Grid | None:
    """Return the points of a Tecplot file as a table, or `None` for any other text.

    If there are several zones, a last column "zone" numbers them from 1. An argument must then
    mention it, since zones may be parts of one field or the same points at several times.
    """
    if not _START.match(text):
        return None
    text = re.sub(r"(?m)^[ \t]*#.*", "", text) if "#" in text else text
    titles, position = _variables(text)
    if not titles:
        return None
    zones: list[list[np.ndarray | None]] = []
    for settings, body in _zones(text, position):
        name = f"{source}, zone {len(zones) + 1}"
        zones.append(_columns(name, settings, body, len(titles), zones))
        require_small(source, cells=len(titles) * len(zones) * _length(zones[-1]))
    kept = [i for i in range(len(titles)) if all(zone[i] is not None for zone in zones)]
    if not zones or not kept:
        raise InputError(f"{source} has no readings at points. Export it again with nodal values.")
    if left_out := [title for i, title in enumerate(titles) if i not in kept]:
        notes.append(f"Left out {left_out} of {source}, which have no values at the points.")
    titles = [titles[i] for i in kept]
    columns = [np.concatenate([x for zone in zones if (x := zone[i]) is not None]) for i in kept]
    is_asked = "zone" in [key.casefold() for key in request.headers]
    if len(zones) > 1 and not is_asked:
        raise InputError(
            f"{source} has {len(zones)} zones. Pass where={{'zone': 1}} to read one, "
            "where={'zone': np.isfinite} to read all as one set of points, or repeated='long', "
            "reading='zone' if they are readings in turn."
        )
    if is_asked and "zone" not in map(str.casefold, titles):
        titles.append("zone")
        columns.append(np.repeat(1 + np.arange(len(zones)), list(map(_length, zones))).astype(TEXT))
    conventions = Conventions(".", auxiliary=(len(kept),), row_word="point")
    points = 1 + np.arange(len(columns[0]))
    return Grid(source, titles, np.column_stack(columns), points, conventions=conventions)


def _variables(text: str) -> tuple[list[str], int]:
    """Return the names in the VARIABLES record, and the position in the text where they end."""
    start = re.compile(rf"{_QUOTED}|\b(VARIABLES)\s*=", re.IGNORECASE)
    position = next((x.end() for x in start.finditer(text, 0, 100_000) if x[1]), 0)
    end = re.compile(rf"{_RECORD}|{_NUMBER}", re.IGNORECASE)
    titles = []
    while position and (word := _WORD.match(text, position)) and not end.match(text, word.start(1)):
        titles.append(tidy(word[1]))
        position = word.end()
    return titles, position


def _zones(text: str, position: int) -> list[tuple[dict[str, str], str]]:
    """Return each zone's settings and the text of its numbers. The first may lack its ZONE."""
    zones: list[tuple[dict[str, str], str]] = []
    while word := _WORD.match(text, position):
        is_zone = word[1].upper() == "ZONE"
        is_bare = not zones and re.match(_NUMBER, word[1], re.IGNORECASE)
        position, settings = word.start(1) if is_bare else word.end(), {}
        while is_zone and (setting := _SETTING.match(text, position)):
            settings[setting[1].upper()] = setting[2].strip("\"'").upper()
            position = setting.end()
        if is_zone or is_bare or word[1].upper() == "GEOMETRY":
            following = _NEXT_RECORD.search(text, position)
            end = following.start() if following else len(text)
            zones += [(settings, text[position:end])] if is_zone or is_bare else []
            position = end
        elif setting := _SETTING.match(text, word.start(1)):
            position = setting.end()
    return zones


def _columns(
    name: str, settings: dict[str, str], body: str, width: int,
    earlier: list[list[np.ndarray | None]],
) -> list[np.ndarray | None]:  # fmt: skip
    """Return each variable's cells in one zone, or `None` if it has no values at the points."""

    def count(*keys: str) -> int | None:
        given = next((settings[key] for key in keys if key in settings), None)
        if given is not None and not re.fullmatch(r"[0-9]{1,12}", given):
            raise InputError(f"{name}: {keys[0]} is {given!r}, which is no count. Correct it.")
        return None if given is None else int(given)

    cells = _expanded(name, body).replace(",", " ").split()
    packing = settings.get("DATAPACKING") or settings.get("F") or ""
    is_mesh = packing.startswith("FE") or settings.get("ZONETYPE", "").startswith("FE")
    sides = [] if is_mesh else [n for key in "IJK" if (n := count(key)) is not None]
    points = count("NODES", "N", "I") if is_mesh else math.prod(sides) if sides else None
    elements = count("ELEMENTS", "E", "J") if is_mesh else math.prod(max(n - 1, 1) for n in sides)

    columns: list[np.ndarray | None] = [None] * width
    absent = set(_listed(settings.get("PASSIVEVARLIST", ""), width))
    for listed, zone in re.findall(
        r"(\[.*?\])(?:\s*=\s*(\d{1,9}))?", settings.get("VARSHARELIST", "")
    ):
        if not 0 < int(zone or len(earlier)) <= len(earlier):
            raise InputError(f"{name} shares variables with no earlier zone. Export it again.")
        for i in _listed(listed, width):
            columns[i] = earlier[int(zone or len(earlier)) - 1][i]
            absent.add(i)
    location = settings.get("VARLOCATION", "")
    centred = _listed("".join(re.findall(r"(\[[^]]*\])\s*=\s*CELL", location)), width)
    if "[" not in location:
        centred = [i for i, x in enumerate(re.findall("NODAL|CELL", location)) if x == "CELL"]
    stored = [i for i in range(width) if i not in absent]
    points = len(cells) // max(len(stored), 1) if points is None else points
    sizes = [(elements or 0) if i in centred else points for i in stored]
    is_shared_well = all(x is None or len(x) == points for x in columns)
    if len(cells) < sum(sizes) or (len(cells) > sum(sizes) and not is_mesh) or not is_shared_well:
        raise InputError(
            f"{name} has {len(cells)} numbers where {points} points of {len(stored)} variables "
            f"need {sum(sizes)}. It is cut short or its header is wrong, so export it again."
        )
    is_block = "BLOCK" in packing or bool(centred)
    first_line = body.strip(" \t\n,").partition("\n")[0].replace(",", " ").split()
    if not is_block and "POINT" not in packing and len(first_line) != len(stored):
        # The default has changed between versions of Tecplot.
        raise InputError(
            f"{name} does not say how its numbers are packed. Add DATAPACKING=POINT or "
            "DATAPACKING=BLOCK to its ZONE line."
        )
    numbers, start = np.array(cells[: sum(sizes)], TEXT), 0
    for k, (i, size) in enumerate(zip(stored, sizes, strict=True)):
        if i not in centred:
            columns[i] = numbers[start : start + size] if is_block else numbers[k :: len(stored)]
        start += size
    return columns


def _expanded(name: str, body: str) -> str:
    """Return the text with each repetition such as 3*0.5 written out."""
    if "*" not in body:
        return body
    repetition = re.compile(r"(?<![^\s,])([0-9]{1,12})\*([^\s,]{1,40})")
    require_small(name, size=sum(int(n) * (len(x) + 8) for n, x in repetition.findall(body)))
    return repetition.sub(lambda x: f"{x[2]} " * int(x[1]), body)


def _listed(text: str, width: int) -> list[int]:
    """Return the indices from 0 of the variables in a list such as [1-3, 5]."""
    ranges = [(int(a), int(b or a)) for a, b in re.findall(r"(\d{1,9})(?:\s*-\s*(\d{1,9}))?", text)]
    return [i for i in range(width) if any(a <= i + 1 <= b for a, b in ranges)]


def _length(zone: list[np.ndarray | None]) -> int:
    return next((len(column) for column in zone if column is not None), 0)
