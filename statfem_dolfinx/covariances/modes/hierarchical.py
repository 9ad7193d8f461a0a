"""Fields in a reduced basis, whose σ and length are given, free, or random.

With the basis functions as the columns of B, the field is σ B R(ℓ) ξ. Here ξ is standard normal,
and R(ℓ) is the symmetric root of the reduced covariance at the length ℓ, cut to its leading terms.
A hierarchical field draws σ and ℓ anew for each sample (Latz, Eisenberger and Ullmann, Fast
sampling of parameterised Gaussian random fields, section 4).
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.special import ndtr

from statfem_dolfinx.covariances.arguments import shown
from statfem_dolfinx.covariances.base import Covariance
from statfem_dolfinx.covariances.modes.eigenproblem import onto
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.spectral.eigen import is_apart, settled
from statfem_dolfinx.linalg.tall import Tall
from statfem_dolfinx.parameters import Free, Parameter, Values, checked_number
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.random.sources import Finite, Source
from statfem_dolfinx.spaces.space import Space

_QUADRATURE_POINTS = 48
# How far a length may overstep its range by round-off.
_SLACK = 1e-12


class ReducedOperator:
    """The covariance in the basis, as a Chebyshev series in log(length). It never communicates.

    Attributes:
        lengths: The shortest and the longest length.
        terms: The number of Karhunen-Loève terms.
        matrices: The series' coefficients, shape (coefficients, size, size).
        traces: The coefficients of the series for the full covariance's trace.
        size: The number of basis functions.
    """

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
        """Return the full covariance's variance at a length, integrated over the mesh."""
        return float(self._series(self.traces, length))

    def eigenpairs(self, length: float, first: int = 0) -> tuple[Array, Array]:
        """Solve the reduced eigenproblem at a length.

        Args:
            length: The length.
            first: From this mode on, signs and the bases of repeated eigenvalues are fixed so
                that they do not depend on round-off.

        Returns:
            The eigenvalues, shape (terms,), and the modes in the basis, shape (size, terms).
        """
        values, axes = np.linalg.eigh(self._series(self.matrices, length))
        values, axes, keys = values[::-1], axes[:, ::-1], np.arange(self.size, dtype=np.uint64)
        first = int(np.flatnonzero(is_apart(values)[: first + 1])[-1])
        rest = settled(MPI.COMM_SELF, values[first:], axes[:, first:], keys, self.terms - first)
        return np.maximum(values[: self.terms], 0.0), np.hstack([axes[:, :first], rest])

    def root(self, length: float) -> Array:
        """Return the covariance's symmetric root, which is continuous where eigenvalues cross."""
        # It depends on the modes' signs and bases only where a repeated eigenvalue is cut.
        values, axes = self.eigenpairs(length, self.terms - 1)
        return (axes * np.sqrt(values)) @ axes.T

    @cached_property
    def left_out(self) -> float:
        """The share of the variance beyond the terms, at the shortest length."""
        shortest = self.lengths[0]
        return max(1 - float(self.eigenpairs(shortest)[0].sum()) / self.trace(shortest), 0.0)


class BasisArrays(NamedTuple):
    """What a `ReducedBasis` holds.

    Attributes:
        space: The scalar space of the basis functions.
        block: Their values, shape (owned nodes, size).
        operator: The covariance in the basis.
        error: The largest relative error that was found in an eigenvalue.
    """

    space: Space
    block: Array
    operator: ReducedOperator
    error: float


class ReducedCovariance(Covariance):
    """A covariance in a reduced basis. It comes from `ReducedBasis.covariance`.

    Attributes:
        sigma: A number, a `Free()` or a frozen `scipy.stats` distribution.
        length: The same for the length.
    """

    __slots__ = ("_basis", "length", "sigma")

    def __init__(self, basis: BasisArrays, sigma: Any, length: Any):
        self._basis, self.sigma, self.length = basis, sigma, length
        self._checked()

    def __repr__(self) -> str:
        sigma, length = (_shown(number) for number in (self.sigma, self.length))
        return f"ReducedCovariance({sigma}, {length}, {self._basis.operator.terms} terms)"

    def _checked(self) -> tuple[Any, Any]:
        """Check σ and the length as they are now, and return them."""
        sigma, length = _checked(self.sigma, "sigma"), _checked(self.length, "length")
        if isinstance(length, Free):
            self._basis.operator.require(*(x for x in length.limits if 0 < x < math.inf))
        else:
            self._basis.operator.require(*(length.support() if _is_random(length) else [length]))
        return sigma, length

    def discretise(self, space: Space, name: str) -> LinearMap:
        basis, total, (sigma, length) = self._basis, LinearMap(space.layout), self._checked()
        for component in range(space.components):
            owner = name if space.components == 1 else f"{name}[{component}]"
            layout = Layout.even(space.comm, basis.operator.size)
            source = _ReducedSource(layout, basis.operator, name, owner, sigma, length)
            block = onto(space, component, basis.space, basis.block, name)
            total += LinearMap.of(source, Tall(block, space.layout, layout))
        return total


def _shown(number: Any) -> str:
    if not hasattr(number, "dist"):
        return shown(number)
    keywords = (f"{name}={shown(value)}" for name, value in number.kwds.items())
    return f"{number.dist.name}({', '.join((*map(shown, number.args), *keywords))})"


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
    """One component's coordinates in the basis. Each component draws its own σ and length."""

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
    """The vector σ R(ℓ) ξ. The germ gives whichever of σ and ℓ are random, and then ξ."""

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
        """A root of the covariance, averaged over the distributions of σ and the length."""
        factor = math.sqrt(self._priors[0].moment(2)) if self._has_sigma else 1.0
        if self._length is not None:
            return factor * self._given_root[self.layout.mine]
        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
        roots = (self._operator.root(x) for x in self._priors[-1].ppf((nodes + 1) / 2))
        mean = sum(weight / 2 * root @ root for weight, root in zip(weights, roots, strict=True))
        squares, axes = np.linalg.eigh(mean)
        return factor * (axes * np.sqrt(np.maximum(squares, 0.0)))[self.layout.mine] @ axes.T
