"""The dense algebra of selected inversion, one front at a time.

A front is a matrix [[F11, F12], [F21, F22]] on the rows that are eliminated together and on their
*border*: the later rows that they touch. With X = F11⁻¹ F12 and Z the inverse's block on the
border, the inverse's block on the whole front is [[F11⁻¹ + X Z Xᵀ, −X Z], [−Z Xᵀ, Z]].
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
    """The Schur complement that a front passes up, and whom to answer on the way down."""

    host: int
    name: int
    border: Indices
    schur: Array


class Probes(NamedTuple):
    """Sparse rows p, padded to one width, with room for each pᵀ K⁻¹ p."""

    places: Indices
    weights: Array
    values: Array


@dataclass(slots=True)
class Front:
    """An eliminated front, with what the way down needs of it."""

    places: Indices
    inverse: Array
    coupling: Array
    children: list[tuple[int, int, Indices]]
    probes: Probes

    def complete(self, outer: Array) -> list[tuple[int, int, Array]]:
        """Given Z, answer the probes and return the Z of each child, with its host and name."""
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
        return [(host, name, _take(block, rows)) for host, name, rows in self.children]


@dataclass(slots=True)
class Leaf:
    """A front with no children. Only its probes need the inverse, so it keeps far less."""

    reduced: Array  # the probes, with the pivots eliminated
    values: Array

    def complete(self, outer: Array) -> list[tuple[int, int, Array]]:
        """Given Z, finish the probes' answers."""
        self.values += ((self.reduced @ outer) * self.reduced).sum(axis=1)
        return []


def eliminate(
    rows: range, entries: tuple[Indices, Indices, Array], probes: Probes, updates: list[Update]
) -> tuple[Front | Leaf, Indices, Array]:
    """Eliminate some rows, given their part of the upper triangle and their children's updates.

    Returns:
        The front, its border, and the Schur complement on the border.
    """
    i, j, values = entries
    pivots = len(rows)
    touched = np.concatenate([j, probes.places.ravel(), *(update.border for update in updates)])
    touched = touched[touched >= rows.stop]
    touched.sort()
    distinct = np.ones(len(touched), dtype=bool)
    np.not_equal(touched[1:], touched[:-1], out=distinct[1:])
    places = np.concatenate([np.arange(rows.start, rows.stop), touched[distinct]])

    dense = np.zeros((len(places), len(places)))
    i, j = i - rows.start, places.searchsorted(j)
    dense[i, j] = dense[j, i] = values
    children: list[tuple[int, int, Indices]] = []
    for host, name, border, schur in updates:
        children.append((host, name, places.searchsorted(border)))
        _add_at(dense, children[-1][2], schur)

    inverse, upper = _invert(dense[:pivots, :pivots]), dense[:pivots, pivots:]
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
    return Leaf(spread[:, pivots:] - inner @ coupling, probes.values), places[pivots:], schur


def _invert(block: Array) -> Array:
    factors, pivots, status = lapack.dgetrf(block.T)
    if status > 0:
        raise SingularMatrix("A pivot block of the selected inversion is singular.")
    return lapack.dgetri(factors, pivots, lwork=64 * len(block), overwrite_lu=True)[0].T


def _runs(indices: Indices) -> list[tuple[slice, slice]]:
    """Cut indices into consecutive runs: where each lies in the array, and what it holds.

    A border is a few stretches of separators, and slices copy far quicker than pairs of indices.
    """
    cuts = [0, *((indices[1:] - indices[:-1] != 1).nonzero()[0] + 1).tolist(), len(indices)]
    firsts = indices[cuts[:-1]].tolist()
    return [
        (slice(a, b), slice(x, x + b - a)) for (a, b), x in zip(pairwise(cuts), firsts, strict=True)
    ]


def _add_at(dense: Array, indices: Indices, block: Array) -> None:
    if len(indices) < _SLICED_SIZE:
        dense.ravel()[(indices[:, None] * len(dense) + indices).ravel()] += block.ravel()
        return
    runs = _runs(indices)
    rows = runs if 30 * len(runs) < len(indices) else [(slice(None), indices)]
    for from_rows, to_rows in rows:
        for from_columns, to_columns in runs:
            dense[to_rows, to_columns] += block[from_rows, from_columns]


def _take(dense: Array, indices: Indices) -> Array:
    return dense.take(indices, axis=0).take(indices, axis=1)
