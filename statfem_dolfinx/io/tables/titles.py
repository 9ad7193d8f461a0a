"""What a column's header says."""

import re
import unicodedata
from itertools import takewhile
from typing import Any

import numpy as np

_UNIT = re.compile(
    r"\s*\[(.*)\]$|\s*\((.*)\)$|(?:[-_ ]|\s*/\s*|,\s*|\s+in\s+)([kcmuμn]?m|in|ft|px)$",
    re.IGNORECASE,
)
# "x", "x-coordinate" and "pos_x", but not "x-displacement".
_PLACE = r"(?:coord(?:inate)?s?|pos(?:ition)?|loc(?:ation)?)"
_COORDINATE = re.compile(rf"(?:{_PLACE}[-_ .]?)?([xyz])(?:[-_ .]?{_PLACE})?", re.IGNORECASE)


def tidy(cell: str) -> str:
    """A header without padding, quotes or line breaks."""
    words = unicodedata.normalize("NFKC", cell).replace("\0", "").split()
    title = " ".join(words)
    if len(title) > 1 and title.removeprefix("=")[0] == title[-1] in "\"'":
        return title.removeprefix("=")[1:-1].strip()
    return title


def bare(title: str) -> str:
    """A header without its unit."""
    return _UNIT.sub("", title)


def unit(title: str) -> str:
    """The unit that a header states, or nothing."""
    match = _UNIT.search(title)
    return match[match.lastindex or 0].strip().lower().replace("μ", "u") if match else ""


def axes(titles: list[str]) -> list[tuple[str, int]]:
    """The axis and column of each header that is a coordinate, sorted."""
    matches = ((_COORDINATE.fullmatch(bare(title)), i) for i, title in enumerate(titles))
    return sorted((match[1].lower(), column) for match, column in matches if match)


def matching(key: Any, titles: list[str]) -> list[int]:
    """The columns that an index or a name fits best; case counts only if it has to."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return [int(key) % len(titles)] if -len(titles) <= key < len(titles) else []
    if not isinstance(key, str):
        return []
    for case in (str, str.casefold):
        for form in (str, bare):
            wanted = case(tidy(key)).replace(" ", "")
            found = [i for i, x in enumerate(titles) if case(form(x)).replace(" ", "") == wanted]
            if found:
                return found
    return []


def in_component_order(columns: list[int], titles: list[str]) -> list[int]:
    """Columns such as uy, ux sorted like the coordinates. Any others keep the file's order."""
    names = [bare(titles[column]).casefold() for column in columns]
    start = _shared_start(names)
    end = _shared_start([name[start:][::-1] for name in names])
    letters = [name[start : len(name) - end] for name in names]
    if any(sorted(letters) == list(order[: len(names)]) for order in ("xyz", "uvw", "123")):
        return [column for _, column in sorted(zip(letters, columns, strict=True))]
    return columns


def _shared_start(words: list[str]) -> int:
    """How many letters all the words start with."""
    return len(list(takewhile(lambda letters: len(set(letters)) == 1, zip(*words, strict=False))))
