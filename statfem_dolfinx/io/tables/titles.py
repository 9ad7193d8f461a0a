"""What the title of a column says: its name, its unit, and whether it is an axis or a time."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import product, takewhile
from typing import Any

import numpy as np

_UNIT = re.compile(
    r"\s*\[(.*)\]$|\s*\((.*)\)$|(?:[-_ ]|\s*/\s*|,\s*|\s+in\s+)([kcmuμn]?m|in|ft|px|pixels?)$",
    re.IGNORECASE,
)
# This accepts "x", "x-coordinate" and "pos_x", but not "x-displacement".
_PLACE = r"(?:coord(?:inate)?s?|pos(?:ition)?|loc(?:ation)?)"
_COORDINATE = re.compile(rf"(?:{_PLACE}[-_ .]?)?([xyz])(?:[-_ .]?{_PLACE})?", re.IGNORECASE)
# A capital T is a temperature.
_TIME = re.compile(
    r"(?:t|(?i:(?:(?:elapsed|running|relative|test|total)[-_ ]?)?(?:time(?:[-_ ]?stamp)?|zeit)"
    r"|date(?:[-_ /]*time)?|datum|uhrzeit|temps|tiempo|days?|hours?|seconds|x_value))"
    r"(?i:[-_ /]+(?:[mu]?s|sec|min|h|d|utc))?"
)
_DATE = re.compile(r"date(?:[-_ /]*time)?|datum", re.IGNORECASE)
_REMARK = re.compile(r"(?:comment|remark|note)s?|kommentar|bemerkung(?:en)?", re.IGNORECASE)


def tidy(cell: str) -> str:
    """Return a header's cell without padding, quotes or line breaks."""
    words = unicodedata.normalize("NFKC", cell).replace("\0", "").split()
    title = " ".join(words)
    if len(title) > 1 and title.removeprefix("=")[0] == title[-1] in "\"'":
        return title.removeprefix("=")[1:-1].strip()
    return title


def bare(title: str) -> str:
    """Return a title without its unit."""
    return _UNIT.sub("", title)


def unit(title: str) -> str:
    """Return the unit that a title states, in lower case, or an empty string."""
    match = _UNIT.search(title)
    return match[match.lastindex or 0].strip().lower().replace("μ", "u") if match else ""


def with_units(titles: Sequence[str], units: Sequence[str]) -> list[str]:
    """Return the titles with the cells of a row of units after them, as in "x [mm]"."""
    units = [tidy(cell).strip("[]()-=_ ") for cell in units] + [""] * len(titles)
    return [f"{x} [{u}]" if u and x else x for x, u in zip(titles, units, strict=False)]


def is_time(title: str) -> bool:
    """Return whether a title is that of a column of times or dates."""
    return _TIME.fullmatch(bare(title)) is not None


def is_date(title: str) -> bool:
    """Return whether a title is that of a column of dates, and states no unit to count them in."""
    return _DATE.fullmatch(title) is not None


def is_remark(title: str) -> bool:
    """Return whether a title is that of a column of free comments."""
    return _REMARK.fullmatch(title) is not None


def axes(titles: list[str]) -> list[tuple[str, int]]:
    """Return the axis ("x", "y" or "z") and the column of each title that is a coordinate."""
    matches = ((_COORDINATE.fullmatch(bare(title)), i) for i, title in enumerate(titles))
    return sorted((match[1].lower(), column) for match, column in matches if match)


def matching(keys: Sequence[Any], titles: list[str]) -> list[list[int]]:
    """Return, for each index or name, the columns that it fits best.

    A name may leave out the unit and any blanks. Its case counts only if it tells columns apart.
    """
    found: list[list[int]] = [[] for _ in keys]
    for i, key in enumerate(keys):
        if isinstance(key, int | np.integer) and not isinstance(key, bool):
            found[i] = [int(key) % len(titles)] if -len(titles) <= key < len(titles) else []
    cases: list[Callable[[str], str]] = [str, str.casefold]
    forms: list[Callable[[str], str]] = [str, bare]
    for case, form in product(cases, forms):
        unmatched = [i for i, key in enumerate(keys) if isinstance(key, str) and not found[i]]
        columns = defaultdict(list)
        for column, title in enumerate(titles if unmatched else ()):
            columns[case(form(title)).replace(" ", "")].append(column)
        for i in unmatched:
            found[i] = columns[case(tidy(keys[i])).replace(" ", "")]
    return found


def in_component_order(columns: list[int], titles: list[str]) -> list[int]:
    """Return columns such as uy, ux sorted like the coordinates, and others in the file's order."""
    names = [bare(titles[column]).casefold() for column in columns]
    start = _shared_start(names)
    end = _shared_start([name[start:][::-1] for name in names])
    letters = [name[start : len(name) - end] for name in names]
    if any(sorted(letters) == list(order[: len(names)]) for order in ("xyz", "uvw", "123")):
        return [column for _, column in sorted(zip(letters, columns, strict=True))]
    return columns


def _shared_start(words: list[str]) -> int:
    """Return how many leading letters all the words have in common."""
    return len(list(takewhile(lambda letters: len(set(letters)) == 1, zip(*words, strict=False))))
