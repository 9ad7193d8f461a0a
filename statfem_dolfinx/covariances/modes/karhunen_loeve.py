"""A covariance cut down to its leading modes: Σ λ φ(x) φ(y), where ∫ c(x, y) φ(y) dy = λ φ(x).

See Latz, Eisenberger and Ullmann, Fast sampling of parameterised Gaussian random fields, section
2.3 and equation 2.8.
"""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.covariances.base import Covariance, checked_covariance
from statfem_dolfinx.covariances.modes.eigenproblem import eigenproblems
from statfem_dolfinx.covariances.modes.expansion import ModeExpansion, ranking
from statfem_dolfinx.covariances.modes.factors import FreeForEach
from statfem_dolfinx.covariances.random_field import independent
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.samples import Samples
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Number, checked_count, checked_number
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.runtime import single_threaded
from statfem_dolfinx.spaces.space import Space

_FIRST_COUNT, _MOST_TERMS = 32, 4096
# How far below a share of the variance a sum of eigenvalues may fall by round-off.
_ROUND_OFF = 1e-10


class KarhunenLoeve(Covariance):
    """The covariance Σ λ φ(x) φ(y) of some modes. It comes from `karhunen_loeve`.

    It serves on any space of its mesh. Scalar modes give each component of a vector its own copy.
    It never changes: `scaled` and `per_mode` return new ones, and their factors multiply.
    """

    __slots__ = ("discrete",)

    def __init__(self, discrete: ModeExpansion):
        self.discrete = discrete

    def __repr__(self) -> str:
        factors = self.discrete.factors
        scaling = ", scaled" * (factors.numbers is not None) + ", with Free factors" * bool(
            factors.free
        )
        left_out = f"{self.left_out:.3g} of the variance left out"
        return f"KarhunenLoeve({self.terms} terms, {left_out}{scaling})"

    @property
    def eigenvalues(self) -> Array:
        """A copy of the λ, with σ² included, from the largest down. The shape is (terms,).

        `scaled` and `per_mode` multiply them by the squares of their numbers, where a `Free`
        counts as one, and keep their order. Numbers for each component give a row for each.
        """
        return np.sort(self.discrete.values)[::-1] * self.discrete.factors.known**2

    @property
    def terms(self) -> int:
        """The number of modes."""
        return len(self.discrete.values)

    @property
    def left_out(self) -> float:
        """The share of the original variance, integrated over the mesh, that is in no term."""
        return self.discrete.left_out

    @property
    def modes(self) -> Samples:
        """The φ as `Function`s, orthonormal under the nodes' quadrature rule. Collective."""
        space = self.discrete.space
        nothing = Affine(space, np.zeros(space.layout.owned), LinearMap(space.layout))
        return Samples(nothing, self.discrete.block()[:, ranking(self.discrete.values)])

    def scaled(self, sigma: Number) -> "KarhunenLoeve":
        """Multiply the standard deviations of all modes by a number or a `Free()`.

        Returns:
            A new expansion with the same modes.
        """
        return self._times(checked_number(sigma, "sigma", zero=True))

    def per_mode(self, sigma: Any = None) -> "KarhunenLoeve":
        """Give each mode a factor σ of its own. The covariance Σ σ² λ φ(x) φ(y) is not stationary.

        Args:
            sigma: Numbers or `Free()`s, shape (terms,), or (components, terms) for scalar modes
                on a vector. By default each mode of each component has a `Free()` of its own.

        Returns:
            A new expansion with the same modes.
        """
        if sigma is None:
            return self._times(FreeForEach(self.terms))
        shape = np.array(sigma, dtype=object).shape
        if shape[-1:] != (self.terms,) or len(shape) > 2:
            raise InputError(
                f"sigma has shape {shape}. Give one for each of the {self.terms} modes."
            )
        return self._times(sigma)

    def _times(self, factor: Any) -> "KarhunenLoeve":
        return KarhunenLoeve(replace(self.discrete, factors=self.discrete.factors.times(factor)))

    def discretise(self, space: Space, name: str) -> LinearMap:
        return self.discrete.field_on(space, name)


@single_threaded
def karhunen_loeve(
    V: fem.FunctionSpace,
    covariance: Covariance,
    *,
    terms: int | None = None,
    variance: float = 0.99,
) -> KarhunenLoeve:
    """Find a covariance's leading eigenvalues and modes. Collective.

    Args:
        V: A continuous or discontinuous space, on any mesh or surface. For a Raviart-Thomas space
            or its like, the modes are on the Lagrange space of its degree.
        covariance: Any covariance, with every number given.
        terms: How many to keep, over all components.
        variance: Without `terms`, the share of the variance to keep.

    Returns:
        The expansion, which serves as a covariance itself.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> import statfem_dolfinx as sf
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 50), ("Lagrange", 1))
        >>> modes = sf.karhunen_loeve(V, sf.MaternKernel(1.0, 1.0, nu=0.5), terms=3)
        >>> modes.eigenvalues.round(3)
        array([0.739, 0.138, 0.045])
        >>> modes.scaled(2.0).per_mode([1.0, 1.0, 0.0]).eigenvalues.round(2)
        array([2.96, 0.55, 0.  ])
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
    """Keep the fewest terms that hold a share of the variance, or else the `most`. Collective."""
    if space.is_mapped:  # the modes are interpolated into it when a field is made
        space = space.sibling(("Lagrange", max(space.degree, 1), space.shape))
        most = most if variance is None else min(most, space.layout.size)
    if most > space.layout.size:
        raise InputError(f"The space has {space.layout.size} unknowns, so no more terms than that.")
    deviation = checked_covariance(covariance, "The field").discretise(space, "covariance")
    law = independent([deviation])
    if law.has_free:
        raise InputError(
            "karhunen_loeve needs numbers, not Free(). For an unknown sigma, call .scaled(Free()) "
            "on its result; for an unknown length, use reduced_basis."
        )
    problems = eigenproblems(space, deviation, law)
    total = sum(problem.trace for problem in problems)
    if total == 0:
        raise InputError("The covariance is zero, so it has no modes. Give a positive sigma.")
    count = most if variance is None else min(_FIRST_COUNT, most)
    while True:
        parts = [problem.modes(count) for problem in problems]
        values = np.concatenate([part.values for part in parts])
        # Beyond `count` terms, one component may have larger eigenvalues still to find.
        order = ranking(values)[:count]
        enough = np.cumsum(values[order]) >= ((variance or np.inf) - _ROUND_OFF) * total
        if enough.any() or count == most:
            break
        count = min(2 * count, most)
    kept = order[: enough.argmax() + 1] if enough.any() else order
    owners = np.repeat(np.arange(len(parts)), [len(part.values) for part in parts])
    counts = np.bincount(owners[kept], minlength=len(parts))
    parts = [part.first(n) for part, n in zip(parts, counts.tolist(), strict=True)]
    return KarhunenLoeve(ModeExpansion(space, parts, total))
