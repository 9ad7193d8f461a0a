"""The real scalars into which a function is taken apart for drawing."""

from typing import NamedTuple

from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.spaces.assembly import is_complex


class Channel(NamedTuple):
    """One entry of values of this width, and which part of it: "", "real" or "imaginary"."""

    entry: int
    width: int
    part: str

    @property
    def label(self) -> str:
        """Its name, which is empty for a real scalar."""
        return f"{f'[{self.entry}]' * (self.width > 1)} {self.part}".strip()

    def part_of(self, values: Array) -> Array:
        """Its part of any numbers."""
        return values.imag if self.part == "imaginary" else values.real

    def of(self, values: Array) -> Array:
        """It, from values whose entries are adjacent."""
        return self.part_of(values[self.entry :: self.width])


def channels_of(drawable: Field | fem.Function, component: int | None) -> list[Channel]:
    """All the channels, or those of one entry. Collective."""
    V = drawable.function_space
    if V.ufl_element().is_mixed:
        raise InputError("Draw the parts of a mixed field one by one: field.sub(i).")
    width = V.dofmap.index_map_bs
    if component is not None and component not in range(width):
        raise InputError(f"component must be from 0 to {width - 1}, not {component!r}.")
    if isinstance(drawable, Field):
        two_parts = drawable.discrete.value.space.parts == 2
    else:
        two_parts = is_complex(V.mesh.comm, drawable)
    entries = range(width) if component is None else [component]
    parts = ("real", "imaginary") if two_parts else ("",)
    return [Channel(entry, width, part) for entry in entries for part in parts]
