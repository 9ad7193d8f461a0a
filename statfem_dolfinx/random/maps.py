"""Linear maps from sources to fields, as sums of sparse products and PDE solves.

For A u = M f with a random load f, the deviation of u is the map A⁻¹ M. Its transpose Mᵀ A⁻ᵀ takes
one adjoint solve. A strain or a sensor multiplies a further sparse matrix onto the map.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import vstack

from statfem_dolfinx.linalg.blocks import compose
from statfem_dolfinx.linalg.factors.factor import Factor
from statfem_dolfinx.linalg.layout import Array, Layout, largest, summed
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.random.sources import Blocks, Variable

_CACHED_ENTRIES = 2**18
_NARROW = 4


class Term(NamedTuple):
    """One term of a map: weight · matrix · operand, where no matrix means the identity."""

    weight: float
    matrix: Sparse | None
    operand: "Variable | Solved"


@dataclass(frozen=True)
class LinearMap:
    """A sum of terms, whose rows are shared as `layout` says. Products are collective."""

    layout: Layout
    terms: tuple[Term, ...] = ()

    @classmethod
    def of(cls, operand: "Variable | Solved", matrix: Sparse | None = None) -> "LinearMap":
        """Return the map that is `matrix` times one operand."""
        return cls(operand.layout if matrix is None else matrix.rows, (Term(1.0, matrix, operand),))

    def __add__(self, other: "LinearMap") -> "LinearMap":
        return LinearMap(self.layout, self.terms + other.terms)

    def __rmul__(self, factor: float) -> "LinearMap":
        return LinearMap(self.layout, tuple(Term(factor * w, m, x) for w, m, x in self.terms))

    def then(self, matrix: Sparse) -> "LinearMap":
        """Return this map followed by a matrix."""
        terms = tuple(Term(w, compose(matrix, m), x) for w, m, x in self.terms)
        return LinearMap(matrix.rows, terms)

    def renamed(self, names: Mapping[Variable, Variable]) -> "LinearMap":
        """Return the same map of other variables. It must hold no solve."""
        terms = tuple(Term(w, m, names[x]) for w, m, x in self.terms if isinstance(x, Variable))
        assert len(terms) == len(self.terms)
        return LinearMap(self.layout, terms)

    def as_matrix(self) -> Sparse | None:
        """Return a map of one variable as a matrix, or `None` if it holds a solve."""
        if any(isinstance(term.operand, Solved) for term in self.terms):
            return None
        return self._summed(self.terms)

    def matrix_for(self, operand: "Variable | Solved") -> Sparse:
        """Return the sum of the terms that have this operand, as a matrix."""
        own = [term for term in self.terms if term.operand is operand]
        return self._summed(own) if own else Sparse.zero(self.layout, operand.layout)

    def _summed(self, terms: Sequence[Term]) -> Sparse:
        def identity() -> Sparse:
            return Sparse.diagonal_of(np.ones(self.layout.owned), self.layout)

        if len(terms) == 1 and terms[0].weight == 1:
            return terms[0].matrix or identity()
        return Sparse.sum([(weight, matrix or identity()) for weight, matrix, _ in terms])

    def operands(self) -> Iterator["Variable | Solved"]:
        """Yield every variable and solve that the map uses, at any depth."""
        for term in self.terms:
            yield term.operand
            if isinstance(term.operand, Solved):
                yield from term.operand.load.operands()

    def forward(self, values: Blocks, columns: int) -> Array:
        """Apply the map to blocks of this many columns. Variables left out count as zero."""
        total = np.zeros((self.layout.owned, columns), order="F")
        for weight, matrix, block in self._applied(values, columns):
            # A stress has many times more rows than its operand, so its products are kept narrow.
            is_tall = self.layout.size > 8 * _CACHED_ENTRIES // max(columns, 1) and _is_tall(matrix)
            step = _NARROW if is_tall else max(columns, 1)
            for some in (slice(start, start + step) for start in range(0, columns, step)):
                part = block[:, some] if matrix is None else matrix @ block[:, some]
                total[:, some] += part if weight == 1 else weight * part
        return total

    def _applied(
        self, values: Blocks, columns: int
    ) -> Iterator[tuple[float, Sparse | None, Array]]:
        """Yield each term that is not zero, with the value of its operand."""
        for weight, matrix, operand in self.terms:
            if isinstance(operand, Solved) and any(x in values for x in operand.load.operands()):
                yield weight, matrix, operand.factor.solve(operand.load.forward(values, columns))
            elif isinstance(operand, Variable) and operand in values:
                yield weight, matrix, values[operand]

    def squares(self, values: Blocks, columns: int) -> Array:
        """Return the sum of squares of each row of `forward`, in shape (owned,).

        A stress has many times more rows than its operands. They are taken a few at a time, so
        that their block stays in the processor's cache and is never stored.
        """
        if not all(_is_tall(term.matrix) for term in self.terms):
            block = self.forward(values, columns)
            return np.einsum("ij,ij->i", block, block)
        factors = []
        for weight, matrix, block in self._applied(values, columns):
            assert matrix is not None
            local, block = matrix.local_factors(block)
            factors.append((local, np.multiply(weight, block, order="C")))
        squares, step = np.zeros(self.layout.owned), _CACHED_ENTRIES // max(columns, 1) + 1
        for start in range(0, len(squares) if factors else 0, step):
            rows = slice(start, start + step)
            block, *others = (local[rows] @ operand for local, operand in factors)
            for other in others:
                block += other
            squares[rows] = np.einsum("ij,ij->i", block, block)
        return squares

    def columns_of(self, variable: Variable) -> Array:
        """Return the matrix from a short variable to the map's few rows, on every rank."""
        layout = variable.layout
        units: Blocks = {variable: layout.unit_columns(slice(None))}
        return self.layout.gather(self.forward(units, layout.size))

    def adjoint(self, block: Array) -> Blocks:
        """Apply the transposed map to a block, which gives adjoint vectors on each variable."""
        adjoints: Blocks = {}
        for weight, matrix, operand in self.terms:
            adjoint = block if matrix is None else matrix.T @ block
            adjoint = adjoint if weight == 1 else weight * adjoint
            if isinstance(operand, Solved):
                adjoints = added(adjoints, operand.load.adjoint(operand.transposed(adjoint)))
            else:
                adjoints = added(adjoints, {operand: adjoint})
        return adjoints


@dataclass(frozen=True, eq=False)
class Solved:
    """The solution of a factorised system whose right-hand side is the map `load`."""

    factor: Factor
    load: LinearMap
    _gains: dict[Variable, float] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        """How the ranks share the solution's rows."""
        return self.factor.layout

    def transposed(self, block: Array) -> Array:
        """Solve the transposed system. Sensors of other experiments give zeros, and no work."""
        used = summed(self.layout.comm, block.any(axis=0).astype(float)) > 0
        if used.all():
            return self.factor.solve(block, transpose=True)
        solutions = np.zeros(block.shape, order="F")
        if used.any():
            solutions[:, used] = self.factor.solve(block[:, used], transpose=True)
        return solutions

    def gain(self, variable: Variable) -> float:
        """Return the solution's rough size when the variable's entries are of order one."""
        if variable not in self._gains:
            # A smooth input alone can vanish, as in a divergence; a rough one is mostly smoothed.
            trial = RandomStream(0, range(2)).normal(variable.layout.indices)
            trial[:, 0] = 1.0
            solution = self.factor.solve(self.load.forward({variable: trial}, 2))
            self._gains[variable] = largest(self.layout.comm, solution)
        return self._gains[variable]


def _is_tall(matrix: Sparse | None) -> bool:
    return type(matrix) is Sparse and matrix.rows.size > 2 * matrix.columns.size


def stacked(upper: LinearMap, lower: LinearMap) -> LinearMap:
    """Return one map with the rows of two, and one term for each operand. Collective.

    Rows stay on their ranks: each rank has its rows of `upper`, and then its rows of `lower`.
    """
    layout = Layout(upper.layout.comm, upper.layout.owned + lower.layout.owned)
    terms = []
    for operand in dict.fromkeys(term.operand for term in (*upper.terms, *lower.terms)):
        rows = vstack([part.matrix_for(operand).csr for part in (upper, lower)], format="csr")
        terms.append(Term(1.0, Sparse(rows, layout, operand.layout), operand))
    return LinearMap(layout, tuple(terms))


def unit_blocks(variables: Sequence[Variable]) -> Blocks:
    """Return the identity matrix of a few entries, with its rows dealt to variables in turn."""
    ends = np.cumsum([x.layout.size for x in variables])
    parts = zip(variables, np.split(np.eye(ends[-1]), ends[:-1]), strict=True)
    return {x: rows[x.layout.mine] for x, rows in parts}


def added(first: Blocks, second: Blocks, weight: float = 1.0) -> Blocks:
    """Return first + weight · second."""
    total = dict(first)
    for variable, block in second.items():
        block = block if weight == 1 else weight * block
        total[variable] = total[variable] + block if variable in total else block
    return total
