"""A covariance for each block of a field, or for each part of a mixed element."""

from collections.abc import Sequence
from typing import Any

from statfem_dolfinx.covariances.base import Covariance, checked_covariance
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.spaces.space import Space
from statfem_dolfinx.spaces.subspaces import addressed


class ByBlock(Covariance):
    """Independent fields in some blocks, and zero in those whose entry is `None`."""

    __slots__ = ("entries",)

    def __init__(self, entries: Sequence[Covariance | None]):
        self.entries = tuple(entries)

    def __repr__(self) -> str:
        return repr(list(self.entries))

    def discretise(self, space: Space, name: str) -> LinearMap:
        total = LinearMap(space.layout)
        for index, part in addressed(space, self.entries, name):
            covariance = checked_covariance(self.entries[index], f"{name}[{index}]")
            total += covariance.discretise(part.space, f"{name}[{index}]").then(part.restriction.T)
        return total


def checked_discrepancy(given: Any) -> Covariance:
    """Return a covariance as it is, and a list with one or `None` for each block as one."""
    if not isinstance(given, list | tuple):
        return checked_covariance(given, "The discrepancy")
    if all(entry is None for entry in given):
        raise InputError(
            "The discrepancy has a covariance for no block. Give one, or leave it out."
        )
    return ByBlock(given)
