"""A covariance cut down to its leading modes."""

import copy
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.covariances.base import Covariance, checked_covariance
from statfem_dolfinx.covariances.modes.eigenproblem import Eigenproblem, Modes, onto
from statfem_dolfinx.covariances.random_field import independent
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.prediction import Samples
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.tall import Tall
from statfem_dolfinx.parameters import Free, Number, Parameter, checked_count, checked_number
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Source
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.space import Space

_FIRST_COUNT, _MOST_TERMS = 32, 4096
# How far below a share of the variance a sum of eigenvalues may fall by round-off.
_ROUND_OFF = 1e-10


class KarhunenLoeve(Covariance):
    """The covariance Σ λ φ(x) φ(y) of some modes. It comes from `karhunen_loeve`.

    It serves on any space of its mesh. Scalar modes give each component of a vector its own copy.

    Attributes:
        eigenvalues: The λ, from the largest down, with σ² included.
        terms: How many there are.
        left_out: The share of the variance, integrated over the mesh, that is in no term.
    """

    def __init__(self, space: Space, parts: Sequence[Modes], total: float):
        self._space, self._parts, self._total = space, parts, total
        values = np.concatenate([part.values for part in parts])
        self._order = _ranking(values)
        self.eigenvalues, self.terms = np.sort(values)[::-1], len(values)
        self.left_out = max(1 - float(values.sum()) / total, 0.0)
        self._factor: Number | None = None
        self._each: Any = None

    def __repr__(self) -> str:
        return f"KarhunenLoeve({self.terms} terms, {self.left_out:.3g} of the variance left out)"

    @property
    def modes(self) -> Samples:
        """The φ as `Function`s, orthonormal under the nodes' quadrature rule. Collective."""
        space = self._space
        nothing = Affine(space, np.zeros(space.layout.owned), LinearMap(space.layout))
        return Samples(nothing, self._block()[:, self._order])

    def _block(self) -> Array:
        """The modes of each component in turn."""
        parts = enumerate(self._parts)
        return np.hstack([onto(self._space, i, x.space, x.block, "A mode") for i, x in parts])

    def scaled(self, sigma: Number) -> "KarhunenLoeve":
        """These modes with all their standard deviations times a number, or a `Free()`."""
        other = copy.copy(self)
        other._factor, other._each = checked_number(sigma, "sigma", zero=True), None
        return other

    def per_mode(self, sigma: Any = None) -> "KarhunenLoeve":
        """The covariance Σ σ² λ φ(x) φ(y) with a σ for each mode, which is not stationary.

        Args:
            sigma: Numbers or `Free()`s, shape (terms,), or (components, terms) for scalar modes
                on a vector. By default each mode of each component has a `Free()` of its own.
        """
        other = copy.copy(self)
        other._factor, other._each = None, Free if sigma is None else np.array(sigma, dtype=object)
        if sigma is not None and other._each.shape[-1:] != (self.terms,):
            raise InputError(
                f"sigma has shape {other._each.shape}. Give one for each of the {self.terms} modes."
            )
        return other

    def discretise(self, space: Space, name: str) -> LinearMap:
        entries, is_scalar = len(space.scalars), len(self._parts) == 1
        if not is_scalar and entries != len(self._parts):
            raise InputError(
                f"{name} has {entries} component(s), and its modes have {len(self._parts)}. "
                "Call karhunen_loeve on its own space, or on a scalar one."
            )
        scales = None if self._each is None else self._mode_scales(entries * is_scalar, name)
        common = None if self._factor is None else Parameter(f"{name}.sigma", self._factor, "scale")
        ends = np.cumsum([part.block.shape[1] for part in self._parts])
        places = np.split(np.argsort(self._order), ends[:-1])
        total = LinearMap(space.layout)
        for component in range(space.components):
            entry = component // space.parts
            part, numbers = self._parts[entry % len(places)], places[entry % len(places)].tolist()
            block = onto(space, component, part.space, part.block * np.sqrt(part.values), name)
            if scales is None:
                total += self._term(block, space, common)
                continue
            for column, number in enumerate(numbers):
                scale = scales[entry % len(scales)][number]
                total += self._term(block[:, column : column + 1], space, scale)
        return total

    def _term(self, block: Array, space: Space, scale: Parameter | None) -> LinearMap:
        if block.shape[1] == 0:
            return LinearMap(space.layout)
        source = Source(Layout.even(space.comm, block.shape[1]), scale, error=self.left_out)
        return LinearMap.of(source, Tall(block, space.layout, source.layout))

    def _mode_scales(self, copies: int, owner: str) -> list[list[Parameter]]:
        """A row of parameters for each copy of the modes, or one for all."""
        each = self._each
        if each is Free:
            shape = (copies, self.terms) if copies > 1 else (self.terms,)
            each = np.array([Free() for _ in np.ndindex(shape)]).reshape(shape)
        if each.shape[:-1] not in ((), (max(copies, 1),)):
            raise InputError(
                f"{owner}.sigma has shape {each.shape}. Give one row, or one for each component."
            )
        names = (f"{owner}.sigma[{','.join(map(str, i))}]" for i in np.ndindex(each.shape))
        flat = [
            Parameter(name, checked_number(number, name, zero=True), "scale")
            for name, number in zip(names, each.flat, strict=True)
        ]
        return [flat[start : start + self.terms] for start in range(0, len(flat), self.terms)]


@single_threaded
def karhunen_loeve(
    V: fem.FunctionSpace,
    covariance: Covariance,
    *,
    terms: int | None = None,
    variance: float = 0.99,
) -> KarhunenLoeve:
    """A covariance's leading eigenvalues and modes, which serve as a covariance. Collective.

    Args:
        V: A continuous or discontinuous space, on any mesh or surface.
        covariance: A kernel or `Matern`, with every number given.
        terms: How many to keep, over all components.
        variance: Without `terms`, the share of the variance to keep.
    """
    if not isinstance(variance, Real) or not 0 < variance <= 1:
        raise InputError(f"variance is a share, above 0 and up to 1, not {variance!r}.")
    space = Space(V)
    if terms is not None:
        return truncated(space, covariance, None, checked_count(terms, "terms"))
    result = truncated(space, covariance, variance, min(_MOST_TERMS, space.layout.size))
    if result.left_out > 1 - variance + 2 * _ROUND_OFF:
        raise InputError(
            f"{result.terms} terms hold only {1 - result.left_out:.1%} of the variance. Ask for "
            "less, give terms=..., or use the covariance as it is."
        )
    return result


def truncated(
    space: Space, covariance: Covariance, variance: float | None, most: int
) -> KarhunenLoeve:
    """The fewest terms that hold a share of the variance, or else the `most`. Collective."""
    if most > space.layout.size:
        raise InputError(f"The space has {space.layout.size} unknowns, so no more terms than that.")
    deviation = checked_covariance(covariance, "The field").discretise(space, "covariance")
    law = independent([deviation])
    if law.has_free:
        raise InputError(
            "karhunen_loeve needs numbers, not Free(). For an unknown sigma, call .scaled(Free()) "
            "on its result; for an unknown length, use reduced_basis."
        )
    problems = [Eigenproblem(space, i, deviation, law) for i in range(space.components)]
    total = sum(problem.trace for problem in problems)
    if total == 0:
        raise InputError("The covariance is zero, so it has no modes. Give a positive sigma.")
    count = most if variance is None else min(_FIRST_COUNT, most)
    while True:
        parts = [problem.modes(count) for problem in problems]
        values = np.concatenate([part.values for part in parts])
        # Beyond `count` terms, one component may have larger eigenvalues still to find.
        order = _ranking(values)[:count]
        enough = np.cumsum(values[order]) >= ((variance or np.inf) - _ROUND_OFF) * total
        if enough.any() or count == most:
            break
        count = min(2 * count, most)
    kept = order[: enough.argmax() + 1] if enough.any() else order
    owners = np.repeat(np.arange(len(parts)), [len(part.values) for part in parts])
    counts = np.bincount(owners[kept], minlength=len(parts))
    return KarhunenLoeve(
        space, [x.first(n) for x, n in zip(parts, counts.tolist(), strict=True)], total
    )


def _ranking(values: Array) -> np.ndarray:
    """From the largest down. Single precision keeps round-off from ordering equal components."""
    return np.argsort(-(values / values.max()).astype(np.float32), kind="stable")
