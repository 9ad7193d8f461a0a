"""Laws and maps that differ only by factors, written as fixed ones times a number for each.

Between the components of a group, a source changes only by its scale σ, and a map only by ρ. So
what some sources give any map of component k is Σᵢ cₖᵢ Bᵢ z, where neither the maps Bᵢ nor the law
of z depend on k. Each cᵢ with its Bᵢ is a *strand*.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free, Parameter
from statfem_dolfinx.random.laws import Law, Product, Single
from statfem_dolfinx.random.maps import LinearMap, Term
from statfem_dolfinx.random.sources import Variable

type Maps = Mapping[Variable, LinearMap]
"""Some maps, each under the name of the variable that stands for its result."""


class Strand(NamedTuple):
    """A factor for each component, shape (components,), and the maps that it multiplies."""

    factors: Array
    maps: dict[Variable, LinearMap]


class Bundle(NamedTuple):
    """Independent parts of a law whose scales change alike.

    Attributes:
        law: Their law, with any free scale set to one.
        scales: That scale in each component.
        key: What identifies them in the other groups, or `None` if their shape differs there.
    """

    law: Law
    scales: Array
    key: Hashable | None


class _Unit(Single):
    """The law of a source at scale one, which shares the factorisations of another scale."""

    def __init__(self, part: Single):
        super().__init__(part.source, {})
        self.distribution = part.distribution

    @property
    def scale(self) -> float:
        return 1.0


def bundles(laws: Sequence[Product]) -> list[Bundle] | None:
    """Split the law of each component alike, or return `None` if more than scales differ."""
    found: dict[Hashable, list[Bundle]] = {}
    for versions in zip(*(law.parts for law in laws), strict=True):
        part = versions[0]
        if isinstance(part, Single) and _any_free(part.source.parameters):
            # Each gets hold of the distribution now, while its source still has that at hand.
            singles = [x for x in versions if isinstance(x, Single) and x.distribution]
            key = None if _any_free(part.source.shape) else part.source
            own = Bundle(_Unit(part), np.array([x.scale for x in singles]), key)
        elif all(x is part or isinstance(x, Single) for x in versions):
            own = Bundle(
                part, np.ones(len(laws)), part.source if isinstance(part, Single) else part
            )
        else:
            return None
        found.setdefault((own.scales.tobytes(), own.key is None), []).append(own)
    return [
        Bundle(
            Product(x.law for x in some), some[0].scales, some[0].key and tuple(x.key for x in some)
        )
        for some in found.values()
    ]


def _any_free(parameters: Sequence[Parameter]) -> bool:
    return any(isinstance(parameter.number, Free) for parameter in parameters)


def differ_by_weights(maps: Sequence[Maps]) -> bool:
    """Say whether the maps of all components have the same terms, but for their weights."""
    first, *others = ([[term[1:] for term in x.terms] for x in own.values()] for own in maps)
    return all(other == first for other in others)


def strands(maps: Sequence[Maps], variables: Sequence[Variable], scales: Array) -> list[Strand]:
    """Return the strands of the terms that use some variables, whose scales are given."""
    found: list[Strand] = []
    for name, reference in maps[0].items():
        for place, (_, matrix, operand) in enumerate(reference.terms):
            alone = LinearMap(reference.layout, (Term(1.0, matrix, operand),))
            factors = scales * [own[name].terms[place].weight for own in maps]
            if set(variables).isdisjoint(alone.operands()) or not factors.any():
                continue
            peak = np.abs(factors).argmax()
            for strand in found:
                ratio = factors[peak] / (strand.factors[peak] or np.inf)
                if np.allclose(ratio * strand.factors, factors, rtol=1e-14, atol=0):
                    break
            else:
                found.append(strand := Strand(factors, {}))
                ratio = 1.0
            strand.maps[name] = (
                strand.maps.get(name, LinearMap(alone.layout)) + float(ratio) * alone
            )
    return found
