"""The shifted matrices L + pM of a fractional order, factorised in turn or all at once.

In 3D their factors together take more memory than the PDE's. A fit and its error bars go through
them only once, so at first they share one solver, which orders their common pattern once and holds
one factor at a time. Groups of ranks then each take some of the poles. If they turn out to be
needed again and again, each gets a solver of its own.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.errors import failing_together
from statfem_dolfinx.linalg.factors.cost import Cost
from statfem_dolfinx.linalg.factors.factor import Analysis, Factor, group_count_for
from statfem_dolfinx.linalg.groups import RankGroups
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.spectral.rational import PartialFractions

# Factors that together take fewer bytes than this are kept from the start.
_SMALL_BYTES = 5e7
# Ordering and factorising every matrix costs about as much as this many passes with one solver.
_PASSES_IN_TURN = 3


class Pole(NamedTuple):
    """The term residue · P⁻¹, where P = (L + shift · M)/(1 + shift) has a diagonal near one."""

    residue: float
    shift: float
    factor: Factor


class Poles:
    """The poles of a rational function of M⁻¹L. Iterating over them and solving is collective.

    Args:
        L: The SPDE's matrix.
        M: Its mass matrix.
        fractions: The function.
        settings: How to solve.
        analyses: The orderings to reuse from earlier lengths.

    Attributes:
        are_large: Whether their factors take much memory, so that a pass is worth avoiding.
    """

    def __init__(
        self,
        L: Sparse,
        M: Sparse,
        fractions: PartialFractions,
        settings: Settings,
        analyses: defaultdict[str | int, Analysis],
    ):
        self._L, self._M, self._settings, self._analyses = L, M, settings, analyses
        self._terms = list(zip(fractions.residues, fractions.shifts, strict=True))
        size = len(self) * Cost(L.rows.size, 1, settings.dimension).bytes
        self.are_large = settings.is_direct and size > _SMALL_BYTES
        self._passes_in_turn = _PASSES_IN_TURN * self.are_large

    def __len__(self) -> int:
        return len(self._terms)

    def __iter__(self) -> Iterator[Pole]:
        """Go through the poles once. A pole's factor may be dropped when the next is used."""
        if not self._passes_in_turn:
            return iter(self.kept)
        self._passes_in_turn -= 1
        return (self._pole(self._L, self._M, *term, "poles") for term in self._terms)

    def summed(self, loads: Array) -> Array:
        """Return the sum of all terms times a block of shape (owned, k), in one pass."""
        layout = self._L.rows
        count = group_count_for(layout, self._settings) if self._passes_in_turn else 1
        if not 1 < count <= len(self):
            return _sum(self, loads)
        self._passes_in_turn -= 1
        groups = RankGroups(layout, count)
        L, M, loads = groups.copy(self._L), groups.copy(self._M), groups.joined(loads)
        with failing_together(layout.comm):
            own = self._terms[groups.index :: count]
            total = _sum((self._pole(L, M, *term, "poles") for term in own), loads)
        return np.sum(groups.from_each(total), axis=0)

    @cached_property
    def kept(self) -> list[Pole]:
        """The poles, each with a solver of its own that factorises when it is first used."""
        self._passes_in_turn = 0
        return [self._pole(self._L, self._M, *term, i) for i, term in enumerate(self._terms)]

    def _pole(self, L: Sparse, M: Sparse, residue: float, shift: float, series: str | int) -> Pole:
        shifted = Sparse.sum([(1 / (1 + shift), L), (shift / (1 + shift), M)])
        factor = Factor(shifted, self._settings, self._analyses[series])
        return Pole(residue / (1 + shift), shift, factor)


def _sum(poles: Iterable[Pole], loads: Array) -> Array:
    total = np.zeros(loads.shape, order="F")
    for residue, _, factor in poles:
        total += residue * factor.solve(loads)
    return total
