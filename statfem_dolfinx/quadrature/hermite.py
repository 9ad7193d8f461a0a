"""Orthonormal Hermite polynomials of several standard normal numbers. Nothing here communicates."""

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
    """All products up to a total degree: the constant, each variable, and so on by degree.

    A term lists its variables with repeats, so that ξ₀²ξ₃ is (0, 0, 3), padded with `dimension`.

    Attributes:
        terms: Shape (size, order).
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
        # Names that add up when terms multiply, by which a term is found.
        self._codes = np.append(scramble(np.arange(dimension)), np.uint64(0))
        self._names = self._codes[self.terms].sum(axis=1)
        self._by_name = np.argsort(self._names)

    def find(self, terms: Indices) -> Indices:
        """The index of each term, whose variables are on the last axis in any order."""
        names = self._codes[terms].sum(axis=-1, dtype=np.uint64)
        return self._by_name[np.searchsorted(self._names, names, sorter=self._by_name)]

    def __call__(self, germs: Array) -> Array:
        """The polynomials at columns of variables, shape (size, columns)."""
        padded = np.vstack([germs, np.zeros(germs.shape[1])])
        table = univariate(padded, self.order).transpose(2, 0, 1)
        factors = zip(self._powers.T, self.terms.T, strict=True)
        return reduce(np.multiply, (table[powers, variables] for powers, variables in factors))

    @cached_property
    def uses(self) -> csr_array:
        """Each variable's power in each term, shape (size, dimension)."""
        rows, slots = np.nonzero(self._powers)
        entries = (self._powers[rows, slots], (rows, self.terms[rows, slots]))
        return csr_array(entries, (self.size, self.dimension))

    def derivatives(self, coefficients: Array) -> Array:
        """For expansions in rows, their derivatives' in the terms of lower degree.

        The shape is (expansions, dimension, those terms).
        """
        raised, factors = self._raised
        return coefficients[:, raised] * factors

    @cached_property
    def _raised(self) -> tuple[Indices, Array]:
        """Each term of lower degree times each variable, and the root of that variable's power."""
        lower = self.terms[self.degrees < self.order]
        raised = np.repeat(lower[None], self.dimension, axis=0)
        raised[:, :, -1] = np.arange(self.dimension)[:, None]
        powers = (raised == raised[:, :, -1:]).sum(axis=2)
        return self.find(raised), np.sqrt(powers)

    def third_moments(self, coefficients: Array) -> Array:
        """E[u³] for expansions u in rows."""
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
        """The triples of terms whose product has a mean: (ab, bc, ca) for any terms a, b, c."""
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
    """A vector of polynomials, with a row of coefficients for each."""

    def __init__(self, basis: Hermite, coefficients: Array):
        self.basis, self.coefficients = basis, coefficients
        self._derivatives = basis.derivatives(coefficients)

    def __call__(self, germs: Array) -> Array:
        return self.coefficients @ self.basis(germs)

    def with_jacobians(self, germs: Array) -> tuple[Array, Array]:
        """Its values, and its derivatives in shape (germs, entries, variables)."""
        table, (*shape, lower) = self.basis(germs), self._derivatives.shape
        slopes = table[:lower].T @ self._derivatives.reshape(-1, lower).T
        return self.coefficients @ table, slopes.reshape(-1, *shape)

    def hessians(self, germs: Array, weights: Array) -> Array:
        """Those of its entries' sum under each germ's weights: (germs, variables, variables)."""
        basis, lower = self.basis, self._derivatives.shape[2]
        first = np.tensordot(weights.T, self._derivatives, 1).reshape(-1, lower)
        second = basis.derivatives(np.pad(first, ((0, 0), (0, basis.size - lower))))
        second = second.reshape(germs.shape[1], basis.dimension, basis.dimension, lower)
        return np.einsum("nijk,kn->nij", second, basis(germs)[:lower])


def univariate(x: Array, order: int) -> Array:
    """The polynomials of one variable, along a new last axis."""
    return hermevander(x, order) / np.sqrt([float(math.factorial(n)) for n in range(order + 1)])
