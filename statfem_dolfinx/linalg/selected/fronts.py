"""The dense algebra of selected inversion, one front at a time.

A front is a matrix [[F11, F12], [F21, F22]] on the rows that are eliminated together, its *pivots*,
and on their *border*: the later rows that they touch. Elimination passes the Schur complement
F22 − F21 X up the tree, where X = F11⁻¹ F12. On the way down, the inverse's block Z on the border
is known, and its block on the whole front is

    [[F11⁻¹ + X Z Xᵀ, −X Z], [−Z Xᵀ, Z]]

(Lin, Yang, Meza, Lu, Ying and E, SelInv: an algorithm for selected inversion of a sparse symmetric
matrix). Rows are named by their *places* in the elimination order.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.linalg.solver import SingularMatrix

# From this size on, copying a block run by run beats indexing its rows.
_SLICED_SIZE = 130


class Update(NamedTuple):
    """The Schur complement that a front passes up, and the address for its Z on the way down.

    Attributes:
        host: The rank that holds the front.
        name: The front's first place.
        border: The places of its border, shape (b,).
        schur: The Schur complement, shape (b, b), or (terms, b, b) for a power series.
    """

    host: int
    name: int
    border: Indices
    schur: Array


class Probes(NamedTuple):
    """Sparse rows p for which pᵀ K⁻¹ p is wanted, padded with zero weights to one width.

    Attributes:
        places: The columns of their entries, shape (probes, width).
        weights: The entries, in the same shape.
        values: The array that the results are written to, shape (probes,).
    """

    places: Indices
    weights: Array
    values: Array


@dataclass(slots=True)
class Front:
    """An eliminated front, with what the sweep down needs of it.

    Attributes:
        places: Its pivots and then its border, in ascending order.
        inverse: F11⁻¹, shape (pivots, pivots).
        coupling: X, shape (pivots, border).
        children: The host and the name of each child, and where its border is in `places`.
        probes: The probes whose first entry is at one of the pivots.
    """

    places: Indices
    inverse: Array
    coupling: Array
    children: list[tuple[int, int, Indices]]
    probes: Probes

    def complete(self, outer: Array) -> list[tuple[int, int, Array]]:
        """Write the probes' values, given Z as `outer`, of shape (border, border).

        Returns:
            The host, the name and the Z of each child.
        """
        pivots = len(self.inverse)
        block = np.empty((len(self.places), len(self.places)))
        mixed = self.coupling @ outer
        np.add(self.inverse, mixed @ self.coupling.T, out=block[:pivots, :pivots])
        np.negative(mixed, out=block[:pivots, pivots:])
        block[pivots:, :pivots] = block[:pivots, pivots:].T
        block[pivots:, pivots:] = outer
        places, weights, values = self.probes
        inside = self.places.searchsorted(places)
        entries = block[inside[:, :, None], inside[:, None, :]]
        values[:] = (weights[:, :, None] * entries * weights[:, None, :]).sum(axis=(1, 2))
        return [(host, name, take(block, rows)) for host, name, rows in self.children]


@dataclass(slots=True)
class LeafFront:
    """A front with no children. Only its probes need the inverse, so it keeps far less.

    For a probe (p₁, p₂) on the pivots and the border, the result is p₁ᵀ F11⁻¹ p₁ + qᵀ Z q, where
    q = p₂ − Xᵀ p₁.

    Attributes:
        reduced: The rows q, shape (probes, border).
        values: The results, which hold the first term until `complete` is called.
    """

    reduced: Array  # the probes, with the pivots eliminated
    values: Array

    def complete(self, outer: Array) -> list[tuple[int, int, Array]]:
        """Finish the probes' values, given Z as `outer`, of shape (border, border).

        Returns:
            An empty list, as there are no children.
        """
        self.values += ((self.reduced @ outer) * self.reduced).sum(axis=1)
        return []


def eliminate(
    rows: range, entries: tuple[Indices, Indices, Array], probes: Probes, updates: list[Update]
) -> tuple[Front | LeafFront, Indices, Array]:
    """Assemble a front and eliminate its pivots.

    Args:
        rows: The places of the pivots.
        entries: The rows, columns and values of the matrix's upper triangle in those rows.
        probes: The probes whose first entry is in those rows.
        updates: The Schur complements of the front's children.

    Returns:
        The front, the places of its border in shape (b,), and its Schur complement in shape (b, b).
    """
    i, j, values = entries
    pivots = len(rows)
    places = places_of(rows, [j, probes.places.ravel(), *(update.border for update in updates)])

    dense = np.zeros((len(places), len(places)))
    i, j = i - rows.start, places.searchsorted(j)
    dense[i, j] = dense[j, i] = values
    children: list[tuple[int, int, Indices]] = []
    for host, name, border, schur in updates:
        children.append((host, name, places.searchsorted(border)))
        add_at(dense, children[-1][2], schur)

    inverse, upper = invert(dense[:pivots, :pivots]), dense[:pivots, pivots:]
    coupling = inverse @ upper
    schur = upper.T @ coupling
    np.subtract(dense[pivots:, pivots:], schur, out=schur)
    if children or len(probes.values) > pivots:
        return Front(places, inverse, coupling, children, probes), places[pivots:], schur

    spread = np.zeros((len(probes.values), len(places)))
    # Backwards, so that a row's first entry overwrites the padding that points at it.
    columns = places.searchsorted(probes.places[:, ::-1])
    spread[np.arange(len(spread))[:, None], columns] = probes.weights[:, ::-1]
    inner = spread[:, :pivots]
    probes.values[:] = ((inner @ inverse) * inner).sum(axis=1)
    return LeafFront(spread[:, pivots:] - inner @ coupling, probes.values), places[pivots:], schur


def places_of(rows: range, touched: list[Indices]) -> Indices:
    """Return a front's pivots, followed by the later places among those that it touches."""
    later = np.concatenate(touched)
    later = later[later >= rows.stop]
    later.sort()
    distinct = np.ones(len(later), dtype=bool)
    np.not_equal(later[1:], later[:-1], out=distinct[1:])
    return np.concatenate([np.arange(rows.start, rows.stop), later[distinct]])


def invert(block: Array) -> Array:
    """Return the inverse of a pivot block."""
    factors, pivots, status = lapack.dgetrf(block.T)
    if status > 0:
        raise SingularMatrix("A pivot block of the selected inversion is singular.")
    return lapack.dgetri(factors, pivots, lwork=64 * len(block), overwrite_lu=True)[0].T


def _runs(indices: Indices) -> list[tuple[slice, slice]]:
    """Cut indices into consecutive runs, each as its slice of `indices` and the slice it equals.

    A border is a few stretches of separators, and slices copy far quicker than pairs of indices.
    """
    cuts = [0, *((indices[1:] - indices[:-1] != 1).nonzero()[0] + 1).tolist(), len(indices)]
    firsts = indices[cuts[:-1]].tolist()
    return [
        (slice(a, b), slice(x, x + b - a)) for (a, b), x in zip(pairwise(cuts), firsts, strict=True)
    ]


def add_at(dense: Array, indices: Indices, block: Array) -> None:
    """Add a square block to the rows and columns `indices` of a matrix, in place."""
    if len(indices) < _SLICED_SIZE:
        dense.ravel()[(indices[:, None] * len(dense) + indices).ravel()] += block.ravel()
        return
    runs = _runs(indices)
    rows = runs if 30 * len(runs) < len(indices) else [(slice(None), indices)]
    for from_rows, to_rows in rows:
        for from_columns, to_columns in runs:
            dense[to_rows, to_columns] += block[from_rows, from_columns]


def take(dense: Array, indices: Indices) -> Array:
    """Return the rows and columns `indices` of a matrix, or of each matrix in a stack."""
    return dense.take(indices, axis=-2).take(indices, axis=-1)
