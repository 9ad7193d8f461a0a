"""Fields in a reduced basis, whose σ and length are given, free, or random."""

import math
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.special import ndtr

from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.covariances.modes.eigenproblem import onto
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.eigen import is_apart, settled
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.tall import Tall
from statfem_dolfinx.parameters import Free, Parameter, Values, checked_number
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Finite, Source
from statfem_dolfinx.spaces.space import Space

_QUADRATURE_POINTS = 48
# How far a length may overstep its range by round-off.
_SLACK = 1e-12


class ReducedOperator:
    """The covariance in the basis, as a Chebyshev series in log(length). It never communicates."""

    def __init__(self, lengths: tuple[float, float], terms: int, matrices: Array, traces: Array):
        self.lengths, self.terms, self.matrices, self.traces = lengths, terms, matrices, traces
        self.size = matrices.shape[1]

    def require(self, *lengths: float) -> None:
        """Refuse lengths outside the range."""
        low, high = self.lengths
        for length in lengths:
            if not low * (1 - _SLACK) <= length <= high * (1 + _SLACK):
                raise InputError(
                    f"The length reaches {length:g}, outside the basis's range, {low:g} to "
                    f"{high:g}. Keep it within that, or build the basis with wider bounds."
                )

    def _series(self, coefficients: Array, length: float) -> Array:
        self.require(length)
        low, high = self.lengths
        x = min(max(2 * math.log(length / low) / math.log(high / low) - 1, -1.0), 1.0)
        return np.tensordot(np.cos(math.acos(x) * np.arange(len(coefficients))), coefficients, 1)

    def trace(self, length: float) -> float:
        """The whole variance, integrated over the mesh."""
        return float(self._series(self.traces, length))

    def eigenpairs(self, length: float, first: int = 0) -> tuple[Array, Array]:
        """The leading eigenvalues, and the modes' coordinates as columns, settled from one on."""
        values, axes = np.linalg.eigh(self._series(self.matrices, length))
        values, axes, keys = values[::-1], axes[:, ::-1], np.arange(self.size, dtype=np.uint64)
        first = int(np.flatnonzero(is_apart(values)[: first + 1])[-1])
        rest = settled(MPI.COMM_SELF, values[first:], axes[:, first:], keys, self.terms - first)
        return np.maximum(values[: self.terms], 0.0), np.hstack([axes[:, :first], rest])

    def root(self, length: float) -> Array:
        """The covariance's symmetric root, which stays continuous where eigenvalues cross."""
        # It depends on the modes' signs and bases only where a repeated eigenvalue is cut.
        values, axes = self.eigenpairs(length, self.terms - 1)
        return (axes * np.sqrt(values)) @ axes.T

    @cached_property
    def left_out(self) -> float:
        """The share of the variance beyond the terms, at the shortest length."""
        shortest = self.lengths[0]
        return max(1 - float(self.eigenpairs(shortest)[0].sum()) / self.trace(shortest), 0.0)


class Reduced(Covariance):
    """What `ReducedBasis.covariance` returns."""

    def __init__(
        self, space: Space, block: Array, operator: ReducedOperator, sigma: Any, length: Any
    ):
        self._space, self._block, self._operator = space, block, operator
        self._sigma, self._length = _checked(sigma, "sigma"), _checked(length, "length")
        if isinstance(self._length, Free):
            operator.require(*(x for x in self._length.limits if 0 < x < math.inf))
        else:
            operator.require(*(self._length.support() if _is_random(length) else [self._length]))

    def discretise(self, space: Space, name: str) -> LinearMap:
        total = LinearMap(space.layout)
        for component in range(space.components):
            owner = name if space.components == 1 else f"{name}[{component}]"
            layout = Layout.even(space.comm, self._operator.size)
            source = _ReducedSource(layout, self._operator, name, owner, self._sigma, self._length)
            block = onto(space, component, self._space, self._block, name)
            total += LinearMap.of(source, Tall(block, space.layout, layout))
        return total


def _is_random(number: Any) -> bool:
    return hasattr(number, "ppf")


def _checked(number: Any, name: str) -> Any:
    if not _is_random(number):
        return checked_number(number, name)
    try:
        is_valid = number.support()[0] >= 0 and math.isfinite(number.moment(2))
    except TypeError:
        is_valid = False
    if not is_valid:
        raise InputError(
            f"{name}'s distribution must be frozen, positive and of finite variance, such as "
            "scipy.stats.loguniform(0.1, 1.0)."
        )
    return number


class _ReducedSource(Source):
    is_sparse = False

    def __init__(
        self,
        layout: Layout,
        operator: ReducedOperator,
        name: str,
        component: str,
        sigma: Any,
        length: Any,
    ):
        scale = None if _is_random(sigma) else Parameter(f"{name}.sigma", sigma, "scale")
        shape = () if _is_random(length) else (Parameter(f"{name}.length", length, "length"),)
        super().__init__(layout, scale, shape)
        self._operator = operator
        given = {f"{component}.sigma": sigma, f"{component}.length": length}
        self._priors = {key: prior for key, prior in given.items() if _is_random(prior)}

    def distribution(self, values: Values) -> Finite:
        length = self.shape[0].value(values) if self.shape else None
        return _Hierarchical(self.layout, self._operator, self._priors, length)

    def length_range(self, values: Values) -> tuple[float, float]:
        return self._operator.lengths[0] / 3, self._operator.lengths[1]

    def length_limits(self) -> tuple[float, float]:
        return self._operator.lengths


class _Hierarchical(Finite):
    """σ · root(length) · ξ, where the germ gives ξ and whichever of σ and the length is random."""

    def __init__(
        self,
        layout: Layout,
        operator: ReducedOperator,
        priors: dict[str, Any],
        length: float | None,
    ):
        super().__init__(layout, operator.left_out)
        self._operator, self._length, self._priors = operator, length, list(priors.values())
        self.hyperparameters, self.is_gaussian = tuple(priors), not priors
        self._has_sigma = len(priors) > (length is None)

    def hyperparameter_values(self, normals: Array) -> Array:
        shares = np.clip(ndtr(normals), 1e-300, 1 - 1e-16)
        values = [prior.ppf(x) for prior, x in zip(self._priors, shares, strict=True)]
        return np.reshape(values, normals.shape)

    @cached_property
    def _given_root(self) -> Array:
        assert self._length is not None
        return self._operator.root(self._length)

    def root_given(self, values: Array) -> Array:
        root = self._operator.root(values[-1]) if self._length is None else self._given_root
        return values[0] * root if self._has_sigma else root

    @cached_property
    def root(self) -> Array:
        factor = math.sqrt(self._priors[0].moment(2)) if self._has_sigma else 1.0
        if self._length is not None:
            return factor * self._given_root[self.layout.mine]
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
        roots = (self._operator.root(x) for x in self._priors[-1].ppf((nodes + 1) / 2))
        mean = sum(weight / 2 * root @ root for weight, root in zip(weights, roots, strict=True))
        squares, axes = np.linalg.eigh(mean)
        return factor * (axes * np.sqrt(np.maximum(squares, 0.0)))[self.layout.mine] @ axes.T
