"""Markov sources and the PDEs that they drive, as one sparse symmetric system.

For a source s with the precision Q and a solve A u = M s, the system is

    [[Q, 0, −Mᵀ], [0, 0, Aᵀ], [−M, A, 0]]

in s, u and a multiplier. The middle block of its inverse is A⁻¹ M Q⁻¹ Mᵀ A⁻ᵀ, the covariance of u
in Koh and Cirak, Stochastic PDE representation of random fields for large-scale Gaussian process
regression and statistical finite element analysis, equation 71.
"""

import copy
import math

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.linalg.blocks import (
    BlockSystem,
    Combination,
    Numbering,
    Unknown,
    constraint_rows,
    times,
)
from statfem_dolfinx.linalg.factors.constrained import ConstrainedFactor
from statfem_dolfinx.linalg.factors.factor import Factor
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.selected.inverse import inverse_diagonal
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.random.maps import LinearMap, Solved
from statfem_dolfinx.random.sources import Markov, Variable


class MarkovSystem(BlockSystem):
    """A system K such that a map, expressed as E times the unknowns, has covariance E K⁻¹ Eᵀ."""

    def __init__(self, comm: MPI.Comm):
        super().__init__(comm)
        self.sources: dict[Variable, Combination] = {}
        self._scales: dict[Variable, float] = {}
        self._distributions: list[Markov] = []
        self.solutions: dict[Solved, Combination] = {}

    def copy(self) -> "MarkovSystem":
        """Return a system that can grow without changing this one."""
        other = copy.copy(self)
        other.unknowns, other.blocks = list(self.unknowns), list(self.blocks)
        other.solutions = dict(self.solutions)
        return other

    def add_source(self, source: Variable, distribution: Markov, scale: float) -> None:
        """Add a source's unknowns. Variables that were never added count as zero."""
        self._distributions.append(distribution)
        self._scales[source] = scale
        self.sources[source] = times(scale, None, distribution.express(self))

    def express(self, output: LinearMap) -> Combination:
        """Return a map in terms of the unknowns. A solve that is new adds unknowns of its own."""
        combination: Combination = []
        for weight, matrix, operand in output.terms:
            if isinstance(operand, Solved):
                combination += times(weight, matrix, self._solution(operand))
            else:
                combination += times(weight, matrix, self.sources.get(operand, []))
        return combination

    def _solution(self, solved: Solved) -> Combination:
        if solved not in self.solutions:
            self.solutions[solved] = []
            inputs = [x for x in self._scales if x in set(solved.load.operands())]
            size = math.hypot(*(self._scales[x] * solved.gain(x) for x in inputs))
            if size > 0:
                solution, multiplier = self._equations(solved.factor)
                self.add(multiplier, times(-1 / size, None, self.express(solved.load)))
                self.solutions[solved] = [(size, None, solution)]
        return self.solutions[solved]

    def _equations(self, factor: Factor) -> tuple[Unknown, Unknown]:
        """Add A u and its transpose, and return the unknowns for u and its multiplier."""
        late = constraint_rows(factor.matrix)
        solution, multiplier = (self.unknown(factor.layout, late) for _ in range(2))
        self.add(multiplier, [(1.0, factor.matrix, solution)])
        if isinstance(factor, ConstrainedFactor):
            border, few = factor.constraints, factor.constraints.layout
            for row, block in ((multiplier, border.loads), (solution, border.weights)):
                columns = Sparse.from_block(block, factor.layout, few)
                self.add(row, [(1.0, columns, self.unknown(few))])
        return solution, multiplier

    @property
    def logdet(self) -> float:
        """The log |det| of the sources' and solves' equations, which are block triangular."""
        solves = (solved.factor.logdet for solved, used in self.solutions.items() if used)
        return sum(distribution.logdet for distribution in self._distributions) + 2 * sum(solves)

    def variance(self, output: LinearMap) -> Array:
        """Return the variance of each owned row of a map, by selected inversion."""
        combination = self.express(output)
        if not combination:
            return np.zeros(output.layout.owned)
        numbering = Numbering(self.comm, self.unknowns)
        probes = numbering.matrix_of(combination, output.layout)
        return inverse_diagonal(numbering.assemble(self), numbering, probes)
