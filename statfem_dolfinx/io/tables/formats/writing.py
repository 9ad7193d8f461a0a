"""Writing columns as CSV that a spreadsheet leaves as it is."""

import csv
import re
from pathlib import Path

import numpy as np

from statfem_dolfinx.errors import InputError

type TitledColumn = tuple[str, np.ndarray]

# A spreadsheet leaves a word alone, unless it is a truth value or could start a date, as MAR1 does.
_TRUTHS = "true|false|wahr|falsch|vrai|faux|verdadero|vero|falso"
_MONTHS = (
    "jan|ene|gen|fe[bv]|ma[rgiy]|mrz|a[pbv]r|ju[nil]|giu|lug|aug|ago|se[pt]|o[ckt]t|nov|d[eií][cz]"
)
_NOT_A_PLAIN_WORD = re.compile(
    rf"^(?!(?!(?:{_TRUTHS})$|(?:{_MONTHS})[a-z]*[ _]?\d)[a-z](?:[a-z0-9_ ]*[a-z0-9_])?$).+",
    re.IGNORECASE | re.MULTILINE,
)
# This is Excel's limit for text in a formula.
_LONGEST_NAME = 255
_ROWS_AT_ONCE = 10_000


def write_csv(path: Path, table: list[TitledColumn], decimal: str, spreadsheet: bool) -> None:
    """Write the rows in batches, so that the text of a large table is never all in memory."""
    titles = [title for title, _ in table]
    if twice := [title for title in titles if titles.count(title) > 1]:
        raise InputError(f"Two columns would be called {twice[0]!r}. Give one another name.")
    with path.open("w", newline="", encoding="utf-8-sig" if spreadsheet else "utf-8") as file:
        writer = csv.writer(file, delimiter=";" if decimal == "," else ",")
        writer.writerow(_cells(np.array(titles), decimal, spreadsheet))
        for start in range(0, len(table[0][1]), _ROWS_AT_ONCE):
            parts = (data[start : start + _ROWS_AT_ONCE] for _, data in table)
            writer.writerows(zip(*(_cells(x, decimal, spreadsheet) for x in parts), strict=True))


def _cells(data: np.ndarray, decimal: str, spreadsheet: bool) -> list[str]:
    """Return a column's cells: numbers with all their digits, and text guarded if need be."""
    if data.dtype.kind not in "UT":
        text = "\n".join(map(repr, data.tolist()))
        return text.replace("nan", "").replace(".", decimal).split("\n")
    if not spreadsheet:
        return data.tolist()
    text = "\n".join(data.tolist())
    is_long = np.strings.str_len(data).max() > _LONGEST_NAME
    if is_long or "\r" in text or text.count("\n") >= len(data):
        raise InputError(
            f"A spreadsheet needs each name on one line of up to {_LONGEST_NAME} characters. "
            "Shorten the names, or pass spreadsheet=False."
        )
    return _NOT_A_PLAIN_WORD.sub(lambda x: '="' + x[0].replace('"', '""') + '"', text).split("\n")
