"""A singular matrix A, whose solutions are made unique by a few dense constraints:

    [A   B] [x]   [b]
    [Cᵀ  0] [μ] = [0].

The dense rows would spoil an ordering, and multigrid could not take them. So the solver sees A
alone, with as many unknowns *pinned* to zero as there are constraints. The pinned unknowns and the
multipliers μ then follow from a small dense system, their Schur complement. The result does not
depend on which unknowns were pinned.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statfem_dolfinx.linalg.factors.factor import Factor
from statfem_dolfinx.linalg.layout import Array, Indices, Layout, inner, summed
from statfem_dolfinx.linalg.solver import SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse

_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class Constraints:
    """The border of a singular matrix.

    Attributes:
        loads: B, shape (owned rows, k).
        weights: C, in the same shape.
        pins: The local rows that this rank pins, in ascending order.
        layout: How the ranks share the k multipliers. Each is with the pin of its null vector.
    """

    loads: Array
    weights: Array
    pins: Indices
    layout: Layout

    @classmethod
    def of(cls, rows: Layout, vectors: Array, loads: Array, weights: Array) -> "Constraints":
        """Choose a pin for each null vector, given like B and C as a column. Collective."""
        pins = np.sort(_pivots(rows, vectors))
        own = pins[rows.owner(pins) == rows.comm.rank] - rows.start
        layout = Layout(rows.comm, len(own))
        # Each vector of this basis vanishes at the others' pins, so it stays on one of many bodies.
        change = np.linalg.inv(layout.gather(vectors[own]))

        def columns(block: Array) -> Array:
            block = block @ change
            block /= np.sqrt(summed(rows.comm, (block**2).sum(axis=0)))
            return np.where(np.abs(block) > _ROUND_OFF, block, 0.0)

        return cls(columns(loads), columns(weights), own, layout)

    @cached_property
    def units(self) -> Array:
        """The column of the identity for each pin, shape (owned rows, k)."""
        units = np.zeros(self.loads.shape)
        units[self.pins, self.layout.indices] = 1.0
        return units

    @cached_property
    def unpinned(self) -> Array:
        """Zero in the pinned rows and one in the others, shape (owned rows,)."""
        return 1.0 - self.units.sum(axis=1)


def _pivots(rows: Layout, vectors: Array) -> Indices:
    """Return the global pivot rows of Gaussian elimination, which lie far from each other."""
    rest, pivots = vectors.copy(), []
    for column in range(rest.shape[1]):
        own = (0.0, 0, rest.sum(axis=0))
        if rows.owned:
            best = int(np.abs(rest[:, column]).argmax())
            own = (abs(rest[best, column]), rows.start + best, rest[best])
        _, pivot, entries = max(rows.comm.allgather(own), key=lambda x: x[0])
        rest -= np.outer(rest[:, column], entries / entries[column])
        pivots.append(pivot)
    return np.array(pivots)


class Border:
    """What turns solutions with the pinned matrix into constrained ones. All is collective.

    Attributes:
        columns: The columns of the pins and the multipliers, shape (owned rows, 2k). The caller
            solves for them with the pinned matrix, and hands the result to `eliminate`.
    """

    def __init__(self, matrix: Sparse, constraints: Constraints):
        self._constraints, self._rows = constraints, matrix.owned_rows(constraints.pins)
        columns = np.hstack([matrix @ constraints.units, constraints.loads])
        self.columns = constraints.unpinned[:, None] * columns

    def eliminate(self, solved: Array) -> float:
        """Form the Schur complement, and return the logarithm of its determinant's magnitude."""
        constraints, count = self._constraints, self._constraints.layout.size
        self._responses = np.pad(constraints.units, ((0, 0), (0, count))) - solved
        self._schur = self._left_over(self._responses)
        self._schur[:count, count:] += self._at_pins(constraints.loads)
        with np.errstate(invalid="ignore"):
            sign, logdet = np.linalg.slogdet(self._schur)
        if sign == 0:
            raise SingularMatrix
        return float(logdet)

    def completed(self, loads: Array, solved: Array) -> Array:
        """Return x for some columns b, given the pinned matrix's solutions for their other rows."""
        at_pins = self._at_pins(loads)
        right = np.vstack([at_pins, np.zeros_like(at_pins)]) - self._left_over(solved)
        return solved + self._responses @ np.linalg.solve(self._schur, right)

    def _at_pins(self, block: Array) -> Array:
        return self._constraints.layout.gather(block[self._constraints.pins])

    def _left_over(self, block: Array) -> Array:
        """Return the pinned rows of A x and then Cᵀ x, on every rank."""
        layout = self._rows.rows
        weighted = inner(layout.comm, self._constraints.weights, block)
        return np.vstack([layout.gather(self._rows @ block), weighted])


class ConstrainedFactor(Factor):
    """A `Factor` of A whose solves and determinant are those of the bordered system.

    Attributes:
        constraints: The border.
        pinned: The factor of A with the identity in the pinned rows and columns.
    """

    def __init__(self, matrix: Sparse, pinned: Factor, constraints: Constraints):
        super().__init__(matrix, pinned.settings)
        self.pinned, self.constraints = pinned, constraints
        self._borders: dict[bool, tuple[Border, float]] = {}

    def _border(self, transpose: bool) -> tuple[Border, float]:
        if transpose not in self._borders:
            matrix, own = self.matrix, self.constraints
            if transpose:
                matrix = matrix.T if self.settings.structure == "general" else matrix
                own = replace(own, loads=own.weights, weights=own.loads)
            border = Border(matrix, own)
            solved = self.pinned.solve(border.columns, transpose=transpose)
            self._borders[transpose] = border, border.eliminate(solved)
        return self._borders[transpose]

    @property
    def is_definite(self) -> bool:
        return self.pinned.is_definite

    @property
    def logdet(self) -> float:
        return self.pinned.logdet + self._border(False)[1]

    def solve(self, block: Array, *, transpose: bool = False) -> Array:
        solved = self.pinned.solve(self.constraints.unpinned[:, None] * block, transpose=transpose)
        return np.asfortranarray(self._border(transpose)[0].completed(block, solved))
