"""Reading the sensors' names from a column."""

import re
import unicodedata

import numpy as np

from statfem_dolfinx.io.inputs import Notes
from statfem_dolfinx.io.tables.grid import TEXT, Grid


def read_names(grid: Grid, column: int, notes: Notes) -> np.ndarray:
    """Return a column's cells as they are written, so that 007 keeps its zeros.

    Line breaks become blanks. The result has shape (rows,).
    """
    text = "\n".join(np.strings.replace(grid.cells[:, column], "\n", " ").tolist())
    text = unicodedata.normalize("NFC", text.replace("\0", ""))
    if grid.is_encoding_guessed and (foreign := re.search(r"[^\0-\x7f]", text)):
        # Western words have few accents in a row; other scripts come out as nothing else.
        garbled = re.search(r"[^\0-\x7f]{3}|\ufffd|[ÂÃ][^\0-\x7f]", text)
        row = text.count("\n", 0, (garbled or foreign).start())
        doubt = grid.error(
            row,
            f"the file is not UTF-8, and the Western code page gives {grid.cell(row, column)}. "
            "Pass the file's encoding=, such as 'cp1252', 'cp1251' or 'gbk'.",
        )
        if garbled:
            raise doubt
        notes.append(str(doubt))
    if '="' in text:  # as write_table guards a name from spreadsheets
        text = re.sub(r'(?m)^="(.*)"$', lambda name: name[1].replace('""', '"'), text)
    return np.array(text.split("\n"), TEXT)
