"""Entries of a rational function of two sparse definite matrices L and M, by selected inversion.

In partial fractions such a function is a sum of terms (P⁻¹M)ʲ P⁻¹ with P = a L + b M. These are the
coefficients of a power series,

    (P − t M)⁻¹ = Σⱼ tʲ (P⁻¹M)ʲ P⁻¹,

so the formulas of `fronts` give all of them if each matrix is replaced by a series that is cut off
after m terms. That takes m (m + 1)/2 times the work of one inverse, where a block system with m
unknowns at each node takes m³ times. Every P has the same fronts, which are worked out once.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from statfem_dolfinx.linalg.layout import Array, Indices, send
from statfem_dolfinx.linalg.selected.dissection import Dissection, dissect
from statfem_dolfinx.linalg.selected.fronts import Update, add_at, invert, places_of, take
from statfem_dolfinx.linalg.selected.inverse import require_room
from statfem_dolfinx.linalg.selected.sweep import Eliminated, sweep, sweep_bar
from statfem_dolfinx.linalg.sparse import Sparse


class Resolvent(NamedTuple):
    """The matrix Σⱼ weights[j] (P⁻¹M)ʲ P⁻¹, where P = a L + b M is positive definite."""

    a: float
    b: float
    weights: tuple[float, ...]


def selected_entries(
    L: Sparse, M: Sparse, terms: Sequence[Resolvent], pattern: Sparse
) -> tuple[Sparse, Array]:
    """Compute some entries of a sum of resolvents. Collective.

    Args:
        L: A symmetric matrix, whose rows have positions.
        M: Another, with the same layout.
        terms: The resolvents.
        pattern: A symmetric matrix whose entries include those of L and M.

    Returns:
        The sum at the entries of `pattern` on and above the diagonal, all of which are stored. Then
        the owned diagonal of the sum with every weight made positive, which bounds the round-off.

    Raises:
        TooLarge: If the fronts would not fit in memory.
    """
    layout, comm, points = L.rows, L.rows.comm, L.rows.points
    assert points is not None
    nodes, is_wide = np.arange(layout.owned), np.zeros(layout.owned, bool)
    order = dissect(layout, nodes, points, is_wide, *pattern.csr.tocoo().coords)
    require_room(comm, max(len(term.weights) for term in terms) * order.bytes)
    first, second, i, j, of_L, of_M = _upper_triangle(L, M, pattern, order)

    fronts = _SeriesFronts(first, second, first.searchsorted(np.concatenate(order.fronts)).tolist())
    total, sizes, diagonal = np.zeros(len(i)), np.zeros(len(i)), i == j
    products = [len(term.weights) * (len(term.weights) + 1) // 2 for term in terms]
    with sweep_bar(comm, order, sum(products)) as progress:
        for (a, b, weights), work in zip(terms, products, strict=True):
            series = np.zeros((len(weights), len(i)))
            series[0], series[1:2] = a * of_L + b * of_M, -of_M
            sweep(comm, order, partial(fronts.eliminate, series), progress, work)
            total += weights @ series
            sizes[diagonal] += np.abs(weights) @ series[:, diagonal]
    total[total == 0] = np.finfo(float).tiny  # a `Sparse` stores no zeros
    upper = Sparse.from_entries(np.minimum(i, j), np.maximum(i, j), total, layout, layout)
    i, sizes = i[diagonal], sizes[diagonal]
    return upper, Sparse.from_entries(i, i, sizes, layout, layout).diagonal()


def _upper_triangle(L: Sparse, M: Sparse, pattern: Sparse, order: Dissection) -> list[Array]:
    """Send each pair of rows to the rank that eliminates the earlier one, and sort them by it.

    Returns:
        The two places, the two rows, and the entries of L and M, each of shape (pairs,).
    """
    layout, (i, j) = L.rows, pattern.csr.tocoo().coords
    first, second = order.position[i], layout.fetch(order.position, j)
    i, j, first, second = (x[first <= second] for x in (i, j, first, second))
    arrays = [first, second, i + layout.start, j, sampled(L.csr, i, j), sampled(M.csr, i, j)]
    if layout.comm.size > 1:
        arrays = send(layout.comm, order.host(first), *arrays)
    by_first = np.argsort(arrays[0], kind="stable")
    return [x[by_first] for x in arrays]


def sampled(csr: csr_array, i: Indices, j: Indices) -> Array:
    """Return the entries at rows `i` and columns `j`, both of shape (n,), which may be empty."""
    return csr[i, j] if len(i) else np.empty(0)


class _Plan(NamedTuple):
    """A front's places, its entries' rows and columns, and its children as `Front` has them."""

    places: Indices
    i: Indices
    j: Indices
    children: list[tuple[int, int, Indices]]


class _SeriesFronts:
    """Eliminates the fronts of one pattern, given its entries' places and each front's range."""

    def __init__(self, first: Indices, second: Indices, ranges: list[list[int]]):
        self._first, self._second, self._ranges = first, second, ranges
        self._plans: dict[int, _Plan] = {}

    def _plan(self, own: slice, rows: range, updates: list[Update]) -> _Plan:
        places = places_of(rows, [self._second[own], *(update.border for update in updates)])
        i, j = self._first[own] - rows.start, places.searchsorted(self._second[own])
        return _Plan(
            places, i, j, [(x.host, x.name, places.searchsorted(x.border)) for x in updates]
        )

    def eliminate(
        self, series: Array, number: int, rows: range, updates: list[Update]
    ) -> Eliminated:
        """Eliminate a front. Completing it overwrites its part of `series` with the inverse's."""
        own, pivots = slice(*self._ranges[number]), len(rows)
        if number not in self._plans:
            self._plans[number] = self._plan(own, rows, updates)
        places, i, j, children = plan = self._plans[number]

        dense = np.zeros((len(series), len(places), len(places)))
        for matrix, values in zip(dense[:2], series[:2, own], strict=True):
            matrix[i, j] = matrix[j, i] = values
        for (_, _, inside), update in zip(children, updates, strict=True):
            for matrix, schur in zip(dense, update.schur, strict=True):
                add_at(matrix, inside, schur)
        inverse, upper = _inverse(dense[:, :pivots, :pivots]), dense[:, :pivots, pivots:]
        coupling = _product(inverse, upper)
        schur = _product(upper.swapaxes(1, 2), coupling)
        np.subtract(dense[:, pivots:, pivots:], schur, out=schur)
        series[:, own] = 0.0
        if not children:  # its own entries are all that a leaf needs to keep of F11⁻¹
            series[:, own] = inverse[:, i, np.minimum(j, pivots - 1)] * (j < pivots)
        front = _SeriesFront(plan, inverse if children else 0.0, coupling, series[:, own])
        return front, places[pivots:], schur


class _SeriesFront(NamedTuple):
    """A `Front` whose matrices are power series along their first axis."""

    plan: _Plan
    inverse: Array | float
    coupling: Array
    results: Array

    def complete(self, outer: Array) -> list[tuple[int, int, Array]]:
        (places, i, j, children), (terms, pivots, border) = self.plan, self.coupling.shape
        outer = outer.reshape(terms, border, border)
        mixed = _product(self.coupling, outer)
        block = np.empty((terms, len(places) if children else pivots, len(places)))
        inner = _product(mixed, self.coupling.swapaxes(1, 2))
        np.add(self.inverse, inner, out=block[:, :pivots, :pivots])
        np.negative(mixed, out=block[:, :pivots, pivots:])
        self.results[:] += block.reshape(terms, -1).take(i * len(places) + j, axis=1)
        if children:
            block[:, pivots:, :pivots] = block[:, :pivots, pivots:].swapaxes(1, 2)
            block[:, pivots:, pivots:] = outer
        return [(host, name, take(block, rows)) for host, name, rows in children]


def _product(left: Array, right: Array) -> Array:
    """Multiply two power series of matrices."""
    product = left[0] @ right
    for power in range(1, len(left)):
        product[power:] += left[power] @ right[:-power]
    return product


def _inverse(series: Array) -> Array:
    """Invert a power series of matrices."""
    inverse = np.empty(series.shape)
    inverse[0] = invert(series[0])
    for power in range(1, len(series)):
        rest = (series[1 : power + 1] @ inverse[power - 1 :: -1]).sum(axis=0)
        inverse[power] = -inverse[0] @ rest
    return inverse
