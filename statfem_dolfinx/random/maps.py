"""Linear maps from sources to fields: sums of sparse products and PDE solves."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from statfem_dolfinx.linalg.blocks import compose
from statfem_dolfinx.linalg.factor import Factor
from statfem_dolfinx.linalg.layout import Array, Layout, largest
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.sources import Blocks, Variable


class Term(NamedTuple):
    """weight · matrix · operand, where no matrix means the identity."""

    weight: float
    matrix: Sparse | None
    operand: "Variable | Solved"


@dataclass(frozen=True)
class LinearMap:
    """A sum of terms. Products are collective."""

    layout: Layout
    terms: tuple[Term, ...] = ()

    @classmethod
    def of(cls, operand: "Variable | Solved", matrix: Sparse | None = None) -> "LinearMap":
        """The map that is `matrix` times one operand."""
        return cls(operand.layout if matrix is None else matrix.rows, (Term(1.0, matrix, operand),))

    def __add__(self, other: "LinearMap") -> "LinearMap":
        return LinearMap(self.layout, self.terms + other.terms)

    def __rmul__(self, factor: float) -> "LinearMap":
        return LinearMap(self.layout, tuple(Term(factor * w, m, x) for w, m, x in self.terms))

    def then(self, matrix: Sparse) -> "LinearMap":
        """This map followed by a matrix."""
        terms = tuple(Term(w, compose(matrix, m), x) for w, m, x in self.terms)
        return LinearMap(matrix.rows, terms)

    def renamed(self, names: Mapping[Variable, Variable]) -> "LinearMap":
        """The same map of other variables. It must hold no solve."""
        terms = tuple(Term(w, m, names[x]) for w, m, x in self.terms if isinstance(x, Variable))
        assert len(terms) == len(self.terms)
        return LinearMap(self.layout, terms)

    def as_matrix(self) -> Sparse | None:
        """A map of one variable as a matrix, or `None` if it holds a solve."""
        if any(isinstance(term.operand, Solved) for term in self.terms):
            return None
        identity = Sparse.diagonal_of(np.ones(self.layout.owned), self.layout)
        return Sparse.sum([(weight, matrix or identity) for weight, matrix, _ in self.terms])

    def matrix_for(self, variable: Variable) -> Sparse:
        """The matrix of the terms whose operand is this variable."""
        own = LinearMap(self.layout, tuple(x for x in self.terms if x.operand is variable))
        matrix = own.as_matrix() if own.terms else None
        return matrix or Sparse.zero(self.layout, variable.layout)

    def operands(self) -> Iterator["Variable | Solved"]:
        """Every variable and solve that the map uses, at any depth."""
        for term in self.terms:
            yield term.operand
            if isinstance(term.operand, Solved):
                yield from term.operand.load.operands()

    def forward(self, values: Blocks, columns: int) -> Array:
        """The map applied to blocks of this many columns."""
        total = np.zeros((self.layout.owned, columns), order="F")
        for weight, matrix, operand in self.terms:
            if isinstance(operand, Solved) and any(x in values for x in operand.load.operands()):
                block = operand.factor.solve(operand.load.forward(values, columns))
            elif isinstance(operand, Variable) and operand in values:
                block = values[operand]
            else:
                continue
            block = block if matrix is None else matrix @ block
            total += block if weight == 1 else weight * block
        return total

    def columns_of(self, variable: Variable) -> Array:
        """The matrix from a short variable to a few rows, on every rank."""
        layout = variable.layout
        units: Blocks = {variable: layout.unit_columns(slice(None))}
        return self.layout.gather(self.forward(units, layout.size))

    def adjoint(self, block: Array) -> Blocks:
        """The transposed map applied to a block."""
        loads: Blocks = {}
        for weight, matrix, operand in self.terms:
            load = block if weight == 1 else weight * block
            load = load if matrix is None else matrix.T @ load
            if isinstance(operand, Solved):
                loads = added(
                    loads, operand.load.adjoint(operand.factor.solve(load, transpose=True))
                )
            else:
                loads = added(loads, {operand: load})
        return loads


@dataclass(frozen=True, eq=False)
class Solved:
    """The solution of a linear system whose right-hand side is a map."""

    factor: Factor
    load: LinearMap
    _gains: dict[Variable, float] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        """The solution's rows."""
        return self.factor.layout

    def gain(self, variable: Variable) -> float:
        """The solution's rough size when the variable's entries are of order one. Collective."""
        if variable not in self._gains:
            # A smooth input alone can vanish, as in a divergence; a rough one is mostly smoothed.
            trial = RandomStream(0, range(2)).normal(variable.layout.indices)
            trial[:, 0] = 1.0
            solution = self.factor.solve(self.load.forward({variable: trial}, 2))
            self._gains[variable] = largest(self.layout.comm, solution)
        return self._gains[variable]


def added(first: Blocks, second: Blocks, weight: float = 1.0) -> Blocks:
    """first + weight · second."""
    total = dict(first)
    for variable, block in second.items():
        block = block if weight == 1 else weight * block
        total[variable] = total[variable] + block if variable in total else block
    return total
