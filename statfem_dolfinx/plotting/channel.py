"""The real scalars into which a result is taken apart for drawing."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.storage.vtk.nodal import Nodal
from statfem_dolfinx.storage.vtk.results import Displayed


class Channel(NamedTuple):
    """One entry of a result's value, or the real or the imaginary part of it.

    Attributes:
        part: The key in `Displayed.means` of the function that holds it.
        column: Its column in that function's values.
        entry: Its number, counted row by row and through all parts of a mixed space.
        label: Its name, such as "xy", which is empty for a real scalar.
        is_imaginary: Whether it is the imaginary part.
    """

    part: tuple[int, ...]
    column: int
    entry: int
    label: str
    is_imaginary: bool

    def real_numbers(self, values: Array) -> Array:
        """Return the real or the imaginary part of any numbers, whichever this channel is."""
        return values.imag if self.is_imaginary else values.real

    def function_in(self, parts: Mapping[tuple[int, ...], Nodal]) -> Nodal:
        """Return this channel of a mean or a standard deviation, as a real scalar function."""
        whole = parts[self.part]
        column = self.real_numbers(whole.coefficients[:, [self.column]])
        return replace(whole, coefficients=column, shape=())


def channels_of(result: Displayed, component: int | str | None) -> list[Channel]:
    """Return a result's channels on its mesh, or those of the entry with this number or name."""
    entries = [(part, *pair) for part, names in result.entries.items() for pair in enumerate(names)]
    chosen = [
        (entry, part, column, name)
        for entry, (part, column, name) in enumerate(entries)
        if component is None
        or (isinstance(component, str | Integral) and component in (entry, name))
    ]
    if not chosen:
        named = (name for *_, name in entries if result.is_named or name.isalpha())
        names = ", ".join(dict.fromkeys(map(repr, named)))
        raise InputError(
            f"component must be from 0 to {len(entries) - 1}{names and f' or one of {names}'}, "
            f"not {component!r}."
        )
    return [
        Channel(
            part, column, entry, label_of(name, kind, part, result.is_named), kind == "imaginary"
        )
        for entry, part, column, name in chosen
        if part in result.means
        for kind in (("real", "imaginary") if result.is_complex else ("",))
    ]


def label_of(
    component: str, kind: str = "", part: tuple[int, ...] = (), is_named: bool = False
) -> str:
    """Describe a component by its name, "real" or "imaginary", and its part of a mixed space.

    If the user has named it, that name needs no further words.
    """
    words = (
        f"part {'.'.join(map(str, part))}" if part and not is_named else "",
        f"component {component}" if component[:1].isdigit() and not is_named else component,
        kind,
    )
    return ", ".join(filter(None, words))
