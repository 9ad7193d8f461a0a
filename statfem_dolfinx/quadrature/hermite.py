"""Orthonormal Hermite polynomials of several standard normal variables.

A polynomial chaos expansion in the variables ξ, which are called its *germ*, is

    u(ξ) = Σ_α c_α Ψ_α(ξ),    Ψ_α(ξ) = Πᵢ He_αᵢ(ξᵢ) / √(αᵢ!),    |α| ≤ order.

These are equations (4) and (5) of Narouie, Wessels, Cirak and Römer, Mechanical state estimation
with a polynomial-chaos-based statistical finite element method. Our polynomials are normalised, so
E[Ψ_α Ψ_β] = δ_αβ and the variance of u is the sum of c_α² over all α but zero.
"""

import math
from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import combinations_with_replacement, product

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.sparse import csr_array
from scipy.special import factorial

from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.linalg.streams import scramble


class Hermite:
    """The polynomials Ψ_α up to a total degree: the constant, each variable, and so on by degree.

    A *term* stands for α by listing its variables with repeats, padded with the number `dimension`.
    So with five variables and order four, He₂(ξ₀) He₁(ξ₃) is (0, 0, 3, 5).

    Attributes:
        size: The number of polynomials.
        terms: Their terms, shape (size, order).
        degrees: Their total degrees, shape (size,).

    Example:
        >>> import numpy as np
        >>> from statfem_dolfinx.quadrature.hermite import Hermite
        >>> Hermite(1, 2)(np.array([[2.0]]))[:, 0].round(3).tolist()  # 1, ξ and (ξ² − 1)/√2
        [1.0, 2.0, 2.121]
    """

    def __init__(self, dimension: int, order: int):
        self.dimension, self.order = dimension, order
        self.terms = np.array(
            [
                (*term, *[dimension] * (order - degree))
                for degree in range(order + 1)
                for term in combinations_with_replacement(range(dimension), degree)
            ]
        )
        self.size, self.degrees = len(self.terms), (self.terms < dimension).sum(axis=1)
        # Each variable's power, at the last of its repeats.
        repeats = (self.terms[:, :, None] == self.terms[:, None, :]).sum(axis=2)
        is_last = np.diff(self.terms, axis=1, append=dimension) > 0
        self._powers = np.where(is_last, repeats, 0)
        # A term is looked up by the sum of its variables' hashes, which ignores their order.
        self._codes = np.append(scramble(np.arange(dimension)), np.uint64(0))
        self._names = self._codes[self.terms].sum(axis=1)
        self._by_name = np.argsort(self._names)

    def find(self, terms: Indices) -> Indices:
        """Look up terms of shape (..., any length), whose variables may come in any order.

        Returns:
            The index of each term in the basis, shape (...).
        """
        names = self._codes[terms].sum(axis=-1, dtype=np.uint64)
        return self._by_name[np.searchsorted(self._names, names, sorter=self._by_name)]

    def __call__(self, germs: Array) -> Array:
        """Evaluate the polynomials at points of shape (dimension, n).

        Returns:
            Their values, shape (size, n).
        """
        padded = np.vstack([germs, np.zeros(germs.shape[1])])
        table = univariate(padded, self.order).transpose(2, 0, 1)
        factors = zip(self._powers.T, self.terms.T, strict=True)
        return reduce(np.multiply, (table[powers, variables] for powers, variables in factors))

    @cached_property
    def uses(self) -> csr_array:
        """The multi-index α of each polynomial, shape (size, dimension)."""
        rows, slots = np.nonzero(self._powers)
        entries = (self._powers[rows, slots], (rows, self.terms[rows, slots]))
        return csr_array(entries, (self.size, self.dimension))

    def derivatives(self, coefficients: Array) -> Array:
        """Differentiate expansions, by ∂Ψ_α/∂ξᵢ = √αᵢ Ψ_(α − eᵢ).

        Args:
            coefficients: One expansion in each row, shape (m, size).

        Returns:
            The coefficients of each partial derivative, shape (m, dimension, lower). They belong to
            the first `lower` polynomials, which are those of a degree below `order`.
        """
        raised, factors = self._raised
        return coefficients[:, raised] * factors

    @cached_property
    def _raised(self) -> tuple[Indices, Array]:
        """For each variable i and each α of lower degree, the index of α + eᵢ, and √(αᵢ + 1)."""
        lower = self.terms[self.degrees < self.order]
        raised = np.repeat(lower[None], self.dimension, axis=0)
        raised[:, :, -1] = np.arange(self.dimension)[:, None]
        powers = (raised == raised[:, :, -1:]).sum(axis=2)
        return self.find(raised), np.sqrt(powers)

    def third_moments(self, coefficients: Array) -> Array:
        """Compute E[u³] exactly, for expansions u with coefficients of shape (m, size).

        Returns:
            The moments about zero, shape (m,).
        """
        moments = np.zeros(len(coefficients))
        for (first, second, third), weights in self._triples():
            rows = max(2**22 // len(weights), 1)
            for start in range(0, len(coefficients), rows):
                c = coefficients[start : start + rows]
                moments[start : start + rows] += (
                    c[:, first] * c[:, second] * c[:, third]
                ) @ weights
        return moments

    def _triples(self) -> Iterator[tuple[list[Indices], Array]]:
        """The triples of polynomials whose product has a nonzero mean, with those means.

        They are (a + b, b + c, c + a) for any multi-indices a, b and c, and the mean is
        √((a + b)! (b + c)! (c + a)!) / (a! b! c!).
        """
        factorials = factorial(self._powers).prod(axis=1)
        for degrees in product(range(self.order + 1), repeat=3):
            if sum(degrees) - min(degrees) <= self.order:
                choices = (np.flatnonzero(self.degrees == degree) for degree in degrees)
                a, b, c = (x.ravel() for x in np.meshgrid(*choices))
                triple = [
                    self.find(np.hstack([self.terms[x], self.terms[y]]))
                    for x, y in ((a, b), (b, c), (c, a))
                ]
                shared = factorials[a] * factorials[b] * factorials[c]
                yield triple, np.sqrt(factorials[triple].prod(axis=0)) / shared


class Expansion:
    """A vector of m polynomials in the germ.

    Attributes:
        basis: The Hermite polynomials.
        coefficients: One row for each entry of the vector, shape (m, basis.size).
    """

    def __init__(self, basis: Hermite, coefficients: Array):
        self.basis, self.coefficients = basis, coefficients
        self._derivatives = basis.derivatives(coefficients)

    def __call__(self, germs: Array) -> Array:
        """Return the values at points of shape (dimension, n), in shape (m, n)."""
        return self.coefficients @ self.basis(germs)

    def with_jacobians(self, germs: Array) -> tuple[Array, Array]:
        """Evaluate the vector and its derivatives at points of shape (dimension, n).

        Returns:
            The values, shape (m, n), and the Jacobian matrices, shape (n, m, dimension).
        """
        table, (*shape, lower) = self.basis(germs), self._derivatives.shape
        jacobians = table[:lower].T @ self._derivatives.reshape(-1, lower).T
        return self.coefficients @ table, jacobians.reshape(-1, *shape)

    def hessians(self, germs: Array, weights: Array) -> Array:
        """Differentiate a weighted sum of the entries twice.

        Args:
            germs: The points, shape (dimension, n).
            weights: The weight of each entry at each point, shape (m, n).

        Returns:
            The Hessian matrices, shape (n, dimension, dimension).
        """
        basis, lower = self.basis, self._derivatives.shape[2]
        first = np.tensordot(weights.T, self._derivatives, 1).reshape(-1, lower)
        second = basis.derivatives(np.pad(first, ((0, 0), (0, basis.size - lower))))
        second = second.reshape(germs.shape[1], basis.dimension, basis.dimension, lower)
        return np.einsum("nijk,kn->nij", second, basis(germs)[:lower])


def univariate(x: Array, order: int) -> Array:
    """Return Heₖ(x) / √(k!) for k from 0 to `order`, in shape (*x.shape, order + 1)."""
    return hermevander(x, order) / np.sqrt([float(math.factorial(n)) for n in range(order + 1)])
