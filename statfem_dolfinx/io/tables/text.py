"""The cells of a delimited text file."""

import csv
import io
import re
from itertools import chain, islice
from pathlib import Path

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables.decoding import decode
from statfem_dolfinx.io.tables.grid import TEXT, Grid, require_small
from statfem_dolfinx.io.tables.header import HEAD_LINES, Header, Row, find_header
from statfem_dolfinx.io.tables.request import Request
from statfem_dolfinx.io.tables.rows import BLANKS, data_rows

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "blanks"}
# Few enough to spare the garbage collector.
_ROWS_AT_ONCE = 5000
# Among blanks, a unit belongs to the word before it.
_WORD_AND_UNIT = re.compile(r'"[^"]*"|[^ \t"\[(]+ ?(?:\[[^]]*\]|\([^)]*\))(?=[ \t]|$)|[^ \t]+')


def read_text(path: Path, data: bytes, request: Request) -> Grid:
    """Split the file below its header."""
    text, is_guess = decode(path, data, request.encoding)
    first, last = request.line_range
    if last is not None:
        text = "\n".join(text.split("\n", last)[:last])
    head = text.split("\n", first - 1 + HEAD_LINES)[first - 1 : first - 1 + HEAD_LINES]
    stated = re.match(r'"?sep=([^"\n])"?[ ,;\t]*\n', text, re.IGNORECASE)
    known = request.delimiter or (stated and stated[1])
    splits: dict[str | None, list[Row]] = {
        delimiter: _head_rows(head, first, delimiter, request)
        for delimiter in ([known] if known else _DELIMITERS)
    }
    header = find_header(str(path), splits, request)
    text = "".join(text.split("\n", header.last_line)[header.last_line :])
    cells, lines = _body(str(path), text, header, request)
    return Grid(str(path), header.titles, cells, lines, header.delimiter, is_guess)


def _head_rows(head: list[str], first: int, delimiter: str, request: Request) -> list[Row]:
    rows, start = [], 0
    while start < len(head):
        # A quoted header may hold line breaks, but a title's stray quote must not swallow rows.
        stop = start + 1
        if re.search(rf'(?:^|{re.escape(delimiter)})"[^"]*$', head[start]):
            for end in range(start + 2, min(start + 20, len(head)) + 1):
                if _is_one_row("\n".join(head[start:end]), delimiter):
                    stop = end
                    break
        line = " ".join(head[start:stop])[: csv.field_size_limit() - 1].strip(" ")
        forms = [line]
        if line.startswith(request.comment_marks):
            unmarked = line.lstrip("".join(request.comment_marks))
            if not unmarked.startswith(delimiter) or delimiter in " \t":
                forms.insert(0, unmarked.lstrip())
        headers = [cells for form in forms for cells in _header_cells(form, delimiter)]
        rows.append(Row(first + start, first + stop - 1, _split(line, delimiter), headers))
        start = stop
    return rows


def _is_one_row(text: str, delimiter: str) -> bool:
    try:
        return len(list(csv.reader(io.StringIO(text), delimiter=delimiter, strict=True))) == 1
    except csv.Error:
        return False


def _without_stray_quotes(line: str, delimiter: str) -> str:
    return line if _is_one_row(line, delimiter) else line.replace('"', "")


def _split(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([_plain(line, delimiter)], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip(BLANKS) for cell in next(reader)] or [""]


def _header_cells(line: str, delimiter: str) -> list[list[str]]:
    if delimiter != " ":
        return [_split(line, delimiter)]
    return [_WORD_AND_UNIT.findall(line), re.split(r" {2,}|\s*\t\s*", line.strip())]


def _plain(text: str, delimiter: str) -> str:
    """Text without the padding that the csv module would take for cells or for bad quoting."""
    if delimiter == " ":
        text = text.replace("\t", " ").rstrip(" ")
        return re.sub(r"(?<! ) +\n", "\n", text) if " \n" in text else text
    if '" ' in text:
        return re.sub(rf'" +(?={re.escape(delimiter)}|\n|$)', '"', text)
    return text


def _body(
    source: str, text: str, header: Header, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """The cells of the rows that hold data, and their lines."""
    delimiter, width = header.delimiter or ",", len(header.titles)
    require_small(source, cells=text.count("\n") * width)
    if '"' in text and request.comment_marks:
        marked = rf"(?m)^ *[{re.escape(''.join(request.comment_marks))}].*"
        text = re.sub(marked, lambda line: _without_stray_quotes(line[0], delimiter), text)
    stream = io.TextIOWrapper(io.BytesIO(_plain(text, delimiter).encode()), "utf-8", newline="\n")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=True)
    parts: list[tuple[np.ndarray, np.ndarray]] = [(np.empty((0, width), TEXT), np.empty(0, int))]
    while True:
        done = reader.line_num
        rows: list[list[str]] = []
        try:
            rows.extend(islice(reader, _ROWS_AT_ONCE))
        except csv.Error:
            line = header.last_line + done + len(rows) + "".join(chain(*rows)).count("\n") + 1
            raise InputError(
                f"{source}, line {line}: a quote is not closed, or text follows it. Correct it."
            ) from None
        if not rows:
            return np.concatenate([x for x, _ in parts]), np.concatenate([x for _, x in parts])
        counts = np.fromiter(map(len, rows), int, len(rows))
        flat = np.array(list(map(str.strip, chain.from_iterable(rows))), TEXT)
        lines = header.last_line + done + 1 + np.arange(len(rows))
        if reader.line_num - done > len(rows):
            lines = _lines_past_breaks(source, flat, counts, lines, delimiter, width)
        between = _DELIMITERS.get(delimiter, repr(delimiter))
        parts.append(data_rows(source, flat, counts, lines, width, between, request))


def _lines_past_breaks(
    source: str, flat: np.ndarray, counts: np.ndarray, lines: np.ndarray, delimiter: str, width: int
) -> np.ndarray:
    """The rows' lines when some cells hold line breaks."""
    breaks, row = np.strings.count(flat, "\n"), np.repeat(np.arange(len(counts)), counts)
    extra = np.bincount(row, breaks, len(counts)).astype(int)
    lines = lines + np.cumsum(extra) - extra
    swallowed = (breaks > 0) & (np.strings.count(flat, delimiter) >= width - 1)
    if swallowed.any():
        raise InputError(
            f"{source}, line {lines[row[swallowed.argmax()]]}: a quote opens here and takes in "
            "the rows below. Close it or delete it."
        )
    return lines
