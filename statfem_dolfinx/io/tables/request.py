"""The arguments of `read_observations`, checked before any file is opened."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import require_scale

type ColumnKey = str | int
type ColumnKeys = ColumnKey | Sequence[ColumnKey]
type RowCondition = Callable[[np.ndarray], np.ndarray] | str | float | Sequence[str | float]
type Where = Mapping[Any, RowCondition]

NUMBER_FORMATS = ("number", "excel", "unix")


def is_list(given: Any) -> bool:
    """Return whether an argument holds several entries. A string is one entry."""
    return isinstance(given, list | tuple | range) or np.ndim(given) > 0


def as_list(given: Any) -> list[Any]:
    """Return the entries of an argument that may be one entry or several."""
    return list(given) if is_list(given) else [given]


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user asked for. `None` leaves a choice to the reader.

    The attributes are the arguments of `read_observations`, except for these two.

    Attributes:
        has_positions: Whether `positions` was given, so that the table needs no coordinates.
        position_names: The sensors' names in `positions`, which help to find a logger's header.
    """

    noise: Any = None
    coordinates: ColumnKeys | None = None
    values: ColumnKeys | Sequence[ColumnKeys] | None = None
    sensor_names: ColumnKey | None = None
    where: Where | None = None
    missing: str | float | Sequence[str | float] = ()
    repeated: bool | str = False
    reading: ColumnKey | None = None
    times: Any = None
    time_format: str | None = None
    time_zone: Any = None
    time_origin: Any = None
    time_scale: float = 1.0
    coordinate_scale: float = 1.0
    value_scale: float = 1.0
    sheet: str | int | None = None
    lines: tuple[int, int | None] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    comments: str | None = None
    has_positions: bool = False
    position_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_scale(self.coordinate_scale, "coordinate_scale")
        require_scale(self.value_scale, "value_scale")
        if self.repeated not in (False, "long", "wide"):
            raise InputError(
                "repeated must be 'long' (a row for each reading of a sensor) or 'wide' (a column "
                f"for each reading), not {self.repeated!r}. With positions=, leave it out."
            )
        self._check_times()
        if self.reading is not None and self.repeated != "long" and not self.is_logger:
            raise InputError("reading= is for a table in long form. Pass repeated='long' with it.")
        if not isinstance(self.where, Mapping | None):
            raise InputError("where must be a dict by column, such as {'sigma': lambda s: s >= 0}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and (
            not isinstance(self.delimiter, str)
            or len(self.delimiter) != 1
            or self.delimiter in '"\r\n'
        ):
            raise InputError("delimiter must be one character, such as ';', or ' ' for blanks.")
        if not isinstance(self.comments, str | None):
            raise InputError("comments must be the characters that start a comment, such as '#'.")
        if not all(isinstance(x, str | int | float | np.number) for x in as_list(self.missing)):
            raise InputError("missing must be a list of numbers and words, such as [-9999, '-'].")
        match self.lines:
            case None:
                pass
            case [int(first), None] if 1 <= first < 2**62:
                pass
            case [int(first), int(last)] if 1 <= first <= last < 2**62:
                pass
            case _:
                raise InputError(
                    "lines must be the table's first and last line from 1, such as (5, 104), or "
                    "(5, None) to read to the end."
                )

    def _check_times(self) -> None:
        require_scale(self.time_scale, "time_scale")
        if self.times is None:
            options = (self.time_format, self.time_zone, self.time_origin)
            if self.time_scale != 1 or any(option is not None for option in options):
                raise InputError("Say which column holds the times too: pass times=.")
            return
        if self.times is not True and not self.time_keys and np.ndim(self.times) != 1:
            raise InputError(
                "times must be a column, the columns of a date and a time, True to find them, or "
                f"an array with a time for each row, not {self.times!r:.60}."
            )
        if self.reading is not None or self.repeated == "wide":
            raise InputError(
                "With times=, each row is read at its time. Leave out reading= and repeated=."
            )
        form = self.time_format
        if form not in (None, "dmy", "mdy", "ymd", *NUMBER_FORMATS) and not (
            isinstance(form, str) and "%" in form
        ):
            raise InputError(
                "time_format must be 'dmy', 'mdy', 'ymd', 'excel', 'unix', 'number' or a pattern "
                f"such as '%d/%m/%Y %H:%M', not {form!r}."
            )

    @property
    def time_keys(self) -> list[ColumnKey]:
        """The one or two columns that `times` names, and none if it is anything else."""
        keys = list(self.times) if isinstance(self.times, list | tuple) else [self.times]
        are_keys = all(isinstance(x, str | int | np.integer) and type(x) is not bool for x in keys)
        return keys if are_keys and len(keys) <= 2 else []

    @property
    def is_long(self) -> bool:
        """Whether a sensor has a row for each reading."""
        return self.repeated == "long" or (self.times is not None and not self.is_logger)

    @property
    def is_logger(self) -> bool:
        """Whether the table has a column for each sensor and a row for each time."""
        return self.has_positions and self.sensor_names is None and not self.repeated

    @property
    def line_range(self) -> tuple[int, int | None]:
        """The first and the last line to read, counted from 1."""
        return self.lines or (1, None)

    @property
    def comment_marks(self) -> tuple[str, ...]:
        """The characters that start a comment line."""
        return tuple("#%" if self.comments is None else self.comments)

    @property
    def noise_columns(self) -> list[str]:
        """The headers that `noise` holds, if it is not given as numbers."""
        given = list(self.noise) if isinstance(self.noise, list | tuple) else [self.noise]
        headers = [x for x in given if isinstance(x, str)]
        if 0 < len(headers) < len(given):
            raise InputError("noise mixes headers and numbers. Give only the one or the other.")
        return headers

    @property
    def coordinate_headers(self) -> list[str]:
        """The coordinates that were given by header, not by index."""
        return [key for key in as_list(self.coordinates) if isinstance(key, str)]

    @property
    def headers(self) -> list[str]:
        """Every header that an argument mentions, starting with those of the coordinates."""
        values = [key for keys in as_list(self.values) for key in as_list(keys)]
        keys = [*values, *self.noise_columns, self.sensor_names, self.reading, *(self.where or ())]
        keys += self.time_keys
        return self.coordinate_headers + [key for key in keys if isinstance(key, str)]

    def ending_above(self, line: int) -> str:
        """Return the argument that stops the table above a line, as advice for a message."""
        return f"lines=({self.line_range[0]}, {line - 1})"

    def starting_at(self, line: int) -> str:
        """Return the argument that starts the table on a line, as advice for a message."""
        return f"lines=({line}, {self.line_range[1]})"
