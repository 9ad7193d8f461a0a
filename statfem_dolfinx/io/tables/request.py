"""The arguments of `read_observations`, checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.inputs import require_scale

type Column = str | int
type Columns = Column | Sequence[Column]
type Condition = Callable[[np.ndarray], np.ndarray] | str | float | Sequence[str | float]
type Where = Mapping[Any, Condition]


def is_list(given: Any) -> bool:
    return isinstance(given, list | tuple | range) or np.ndim(given) > 0


def as_list(given: Any) -> list[Any]:
    return list(given) if is_list(given) else [given]


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user asked for; `None` leaves a choice to the reader."""

    noise: Any
    coordinates: Columns | None
    values: Columns | Sequence[Columns] | None
    sensor_names: Column | None
    where: Where | None
    missing: str | float | Sequence[str | float]
    repeated: bool | str
    reading: Column | None
    coordinate_scale: float
    value_scale: float
    sheet: str | int | None
    lines: tuple[int, int | None] | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    comments: str | None

    def __post_init__(self) -> None:
        require_scale(self.coordinate_scale, "coordinate_scale")
        require_scale(self.value_scale, "value_scale")
        if self.repeated not in (False, "long", "wide"):
            raise InputError(
                "repeated must be 'long' (a row for each reading of a sensor) or 'wide' (a column "
                f"for each reading), not {self.repeated!r}."
            )
        if self.reading is not None and self.repeated != "long":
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
            case [int(first), int() | None as last] if 1 <= first <= (last or first) and last != 0:
                pass
            case _:
                raise InputError(
                    "lines must be the table's first and last line from 1, such as (5, 104), or "
                    "(5, None) to read to the end."
                )

    @property
    def line_range(self) -> tuple[int, int | None]:
        return self.lines or (1, None)

    @property
    def comment_marks(self) -> tuple[str, ...]:
        return tuple("#%" if self.comments is None else self.comments)

    @property
    def noise_columns(self) -> list[str]:
        """The headers that `noise` holds, if it is not given as numbers."""
        given = list(self.noise) if isinstance(self.noise, list | tuple) else [self.noise]
        headers = [x for x in given if isinstance(x, str)]
        if 0 < len(headers) < len(given):
            raise InputError("noise mixes headers and numbers. Give only the one or the other.")
        return headers
