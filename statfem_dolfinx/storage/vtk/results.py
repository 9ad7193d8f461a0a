"""What a user may hand over to be written or drawn, behind one interface."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import islice
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.storage.vtk.components import ComponentNames, component_names, given_names
from statfem_dolfinx.storage.vtk.nodal import Nodal, parts_of

MODE_LINE = "mode numbers"
"""The name of the mesh that natural frequencies are a field on."""

type Part = tuple[int, ...]
"""The indices that `sub` would take to reach a part of a mixed or blocked result."""


class Uncertain(Protocol):
    """A function with error bars: a `Field`, or a `SavedField` from `load`."""

    @property
    def function_space(self) -> fem.FunctionSpace: ...

    @property
    def mean(self) -> fem.Function: ...

    def std(self) -> fem.Function: ...


type Displayable = Uncertain | fem.Function


def is_displayable(thing: object) -> bool:
    """Return whether a thing is a `Function` or is `Uncertain`, without computing its mean."""
    has_space = isinstance(getattr(thing, "function_space", None), fem.FunctionSpace)
    return has_space and (isinstance(thing, fem.Function) or hasattr(thing, "std"))


class Displayed:
    """What a result has on one mesh, as it is written or drawn. All is collective.

    Attributes:
        name: The user's name for the result.
        time: The time that it belongs to, or `None`.
        sources: The result under the key (), or else its blocks on this mesh.
        mesh: The mesh.
        is_uncertain: Whether it has a standard deviation.
        is_chance: Whether it is a probability from `exceedance`.
        is_complex: Whether its values have an imaginary part.
        means: The parts of its mean, or of the `Function` itself.
        entries: The names of the entries of every part of the result, on any mesh.
        is_named: Whether the user chose those names.
    """

    def __init__(self, sources: Mapping[Part, Any], name: str = "", time: float | None = None):
        self.sources, self.name, self.time = sources, name, time
        first = next(iter(sources.values()))
        self.mesh, self.is_uncertain = (
            first.function_space.mesh,
            not isinstance(first, fem.Function),
        )
        self.is_chance = getattr(first, "name", "") == "exceedance"
        self.means = _all_parts((part, _mean_of(x)) for part, x in sources.items())
        if space := _space_of(first):
            self.is_complex = space.parts == 2
        else:
            parts = [*self.means.values(), *(self.stds.values() if self.is_uncertain else ())]
            is_complex = any(np.iscomplex(part.coefficients).any() for part in parts)
            self.is_complex = self.mesh.comm.allreduce(is_complex, op=MPI.LOR)
        gdim, self.is_named = self.mesh.geometry.dim, False
        self.entries = {part: component_names(x.shape, gdim) for part, x in self.means.items()}

    @cached_property
    def stds(self) -> dict[Part, Nodal]:
        """The parts of the standard deviation. That of an imaginary part is the imaginary part."""
        return _all_parts((part, x.std()) for part, x in self.sources.items())

    @property
    def title(self) -> str:
        """The name, with any time."""
        when = "" if self.time is None else f"t = {self.time:.6g}"
        return ", ".join(filter(None, (self.name, when)))


def displayed(
    fields: Mapping[str, Displayable],
    names: ComponentNames | None = None,
    times: Mapping[str, float] | None = None,
) -> list[Displayed]:
    """Return the user's fields, each followed by any blocks that it has on submeshes. Collective.

    Args:
        fields: The results by name.
        names: The user's `component_names`.
        times: The time of each result that has one.
    """
    results = {
        str(name): [Displayed(x, str(name), (times or {}).get(name)) for x in _by_mesh(field)]
        for name, field in fields.items()
    }
    if len(results) < len(fields):
        raise InputError(f"Two of the fields {list(fields)} have the same name. Rename one.")
    entries = {
        name: dict(sorted(pair for x in pieces for pair in x.entries.items()))
        for name, pieces in results.items()
    }
    counts = {name: sum(map(len, parts.values())) for name, parts in entries.items()}
    chosen = given_names(names, counts)
    for name, given in chosen.items():
        left = iter(given)
        entries[name] = {part: list(islice(left, len(x))) for part, x in entries[name].items()}
    for name, pieces in results.items():
        for piece in pieces:
            piece.entries, piece.is_named = entries[name], name in chosen
    return [piece for pieces in results.values() for piece in pieces]


def _space_of(source: Any) -> Any:
    """Return the rows of a `Field` or a `SavedField`, and `None` for anything else."""
    return getattr(getattr(source, "discrete", source), "space", None)


def _by_mesh(source: Any) -> list[dict[Part, Any]]:
    """Return a result whole, or its blocks mesh by mesh, starting with its own mesh."""
    if (space := _space_of(source)) is not None:
        # A plain Function moves with its mesh, but a result holds only where it was computed.
        space.cells.require_unmoved()
    if hasattr(source, "discrete") and source.function_space.ufl_element().is_quadrature:
        source = source.derive(lambda u: u)  # the polynomial through each cell's values
    if not getattr(space, "outer", None):
        return [{(): source}]
    groups: dict[int, dict[Part, Any]] = {id(source.function_space.mesh): {}}
    for index in range(len(space.blocks)):
        block = source.sub(index)
        groups.setdefault(id(block.function_space.mesh), {})[index,] = block
    return list(groups.values())


def _mean_of(source: Any) -> fem.Function:
    if discrete := getattr(source, "discrete", None):
        # The user may have edited the Function that `Field.mean` returned.
        return discrete.value.function(discrete.mean, "mean")
    return source if isinstance(source, fem.Function) else source.mean


def _all_parts(functions: Iterable[tuple[Part, fem.Function]]) -> dict[Part, Nodal]:
    return {(*part, *rest): x for part, whole in functions for rest, x in parts_of(whole).items()}
