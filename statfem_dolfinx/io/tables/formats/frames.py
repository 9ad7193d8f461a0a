"""Reading the cells of a pandas DataFrame. pandas is never imported here, so it stays optional."""

import sys
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.tables.grid import Conventions, Grid, as_text, require_small
from statfem_dolfinx.io.tables.request import Request
from statfem_dolfinx.io.tables.titles import tidy, with_units

_TIMES = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "time")


def is_frame(given: Any) -> bool:
    """Return whether an object is a DataFrame. Whoever has one has imported pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.DataFrame)


def frame_bytes(frame: Any) -> bytes:
    """Return bytes that are equal for equal DataFrames, to compare them between ranks."""
    rows = sys.modules["pandas"].util.hash_pandas_object(frame)
    return repr(list(frame.columns)).encode() + rows.to_numpy().tobytes()


def read_frame(frame: Any, request: Request) -> Grid:
    """Return a DataFrame's cells.

    The index follows the columns, so that a column's number is the one that `iloc` takes. An index
    without a name is left out, unless it holds text, which gives the sensors' names, or the
    timestamps that `times=True` looks for.
    """
    source = "the DataFrame"
    require_small(source, cells=frame.size)
    if frame.empty:
        raise InputError("The DataFrame has no readings: it is empty. Check how it was made.")
    first, last = request.line_range
    frame = frame.iloc[first - 1 : last]
    titles = [_title(label) for label in frame.columns]
    if list(frame.columns) == list(range(len(titles))) and not request.position_names:
        titles = [""] * len(titles)  # pandas numbers the columns of a table without a header
    columns = [frame.iloc[:, i] for i in range(len(titles))]
    for level, name in enumerate(frame.index.names):
        labels = frame.index.get_level_values(level)
        if name is None and labels.inferred_type == "string":
            name = "name"
        if name is None and request.times is True and labels.inferred_type in _TIMES:
            name = "time"
        if name is not None and _title(name) not in titles:
            titles.append(_title(name))
            columns.append(labels)
    cells = np.column_stack([_cells(column, request.decimal) for column in columns])
    auxiliary = tuple(range(frame.shape[1], len(titles)))
    conventions = Conventions(auxiliary=auxiliary, row_word="row")
    grid = Grid(source, titles, cells, first + np.arange(len(cells)), conventions=conventions)
    # An empty row is no sensor, but in a logger's table it is still a time.
    return grid.keeping((cells != "").any(axis=1) | request.is_logger)


def _title(label: Any) -> str:
    """Return a column's title. Further levels of a MultiIndex are taken as its units."""
    levels = [tidy(str(x)) for x in (label if isinstance(label, tuple) else [label])]
    title, *units = ["" if x.startswith("Unnamed: ") else x for x in levels] or [""]
    return with_units([title], [" ".join(units)])[0]


def _cells(column: Any, decimal: str | None) -> np.ndarray:
    """Return a Series or an Index as text, with an empty cell for each kind of missing value."""
    cells = as_text(column.to_numpy(dtype=None if column.dtype.kind == "f" else object), decimal)
    cells[np.asarray(column.isna())] = ""
    return cells
