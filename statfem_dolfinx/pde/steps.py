"""The linear systems of Newton's method and of samples, whose matrices share one pattern.

A step δ equals a given `gap` in the prescribed rows, and solves K δ = load in the free ones. It
is found with the scaled matrix D K D, where the diagonal D is that of a reference operator.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from statfem_dolfinx.linalg.factors.batch import Batch
from statfem_dolfinx.linalg.factors.factor import Analysis, Factor
from statfem_dolfinx.linalg.factors.scaled_inverse import ScaledInverse, is_symmetric
from statfem_dolfinx.linalg.layout import Array, largest
from statfem_dolfinx.linalg.solver import SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.pde.equation import Equation, real_or_nan


class StepSystem(NamedTuple):
    """One assembled system: the matrix, the load less K times the gap, and the gap."""

    matrix: Sparse | Array
    load: Array
    gap: Array


class StepSolver(ABC):
    """Assembles and solves the systems of one equation. Everything is collective.

    Attributes:
        width: How many systems it solves at once.
    """

    width = 1

    def __init__(self, equation: Equation):
        self._equation = equation
        # In parallel, the matrices of earlier solvers are freed only when all ranks ask.
        PETSc.garbage_cleanup(equation.space.comm)
        self._mat = petsc.create_matrix(equation.iteration_form)

    def _assemble(self) -> None:
        self._mat.zeroEntries()
        petsc.assemble_matrix(self._mat, self._equation.iteration_form)
        self._mat.assemble()

    def _assembled(self) -> Sparse:
        self._assemble()
        return self._equation.as_sparse(self._mat)

    @abstractmethod
    def system(self, load: Array, gap: Array) -> StepSystem:
        """Assemble the system at the point that the equation was last moved to."""

    @abstractmethod
    def solve(self, systems: Sequence[StepSystem]) -> Array:
        """Return a column for each of up to `width` systems; it is NaN if there is no solution."""


class OneAtATime(StepSolver):
    """For a single solution: all ranks share each factorisation, and the ordering is reused.

    Args:
        equation: The equation.
        first: The inverse of the first system's matrix, which also gives the scaling.
    """

    def __init__(self, equation: Equation, first: ScaledInverse):
        super().__init__(equation)
        self._scaling, self._analysis = first.scaling, Analysis()
        self._settings = replace(first.factor.settings, structure="general")
        self._ready: Factor | None = first.factor

    def system(self, load: Array, gap: Array) -> StepSystem:
        matrix = self._assembled()
        if largest(matrix.rows.comm, gap):  # after a full step there is none
            load = load - (matrix @ gap[:, None])[:, 0]
        return StepSystem(matrix, load, gap)

    def solve(self, systems: Sequence[StepSystem]) -> Array:
        ((matrix, load, gap),) = systems
        assert isinstance(matrix, Sparse)
        scaling, failure = self._scaling, np.full((len(load), 1), np.nan)
        if largest(matrix.rows.comm, ~np.isfinite(matrix.csr.data)):
            return failure
        factor, self._ready = self._ready, None
        if factor is None:
            scaled = matrix.scaled(scaling, scaling).decoupled(self._equation.dirichlet.free)
            factor = Factor(scaled, self._settings, self._analysis, many_columns=False)
        try:
            return gap[:, None] + scaling[:, None] * factor.solve((scaling * load)[:, None])
        except SingularMatrix:
            return failure


class SideBySide(StepSolver):
    """For samples of a real problem: all ranks assemble each, and each group of ranks solves one.

    So the mesh is never copied.

    Args:
        equation: The equation.
        reference: The inverse of the operator at the inputs' means.

    Attributes:
        lost_definiteness: Whether the reference is positive definite and some sample was not.
    """

    def __init__(self, equation: Equation, reference: ScaledInverse):
        super().__init__(equation)
        self._vectors, settings = self._mat.createVecs(), reference.factor.settings
        if equation.is_nonlinear:
            self._assemble()  # only an assembled matrix tells its pattern
        if equation.is_nonlinear or not self._sample_is_symmetric(reference.scaling):
            settings = replace(settings, structure="general")
        pointers, indices, _ = self._mat.getValuesCSR()
        self._batch = Batch(equation.space.layout, pointers, indices, reference.scaling, settings)
        self._is_definite = settings.structure != "general" and reference.factor.is_definite
        self.width, self.lost_definiteness = self._batch.width, False

    def _sample_is_symmetric(self, scaling: Array) -> bool:
        """Judge by a sample, since a term that breaks the symmetry may vanish at the mean."""
        stream, equation = RandomStream(0, range(1)), self._equation
        blocks = [
            x.value.values({s: stream.normal(s.layout.indices) for s in x.sources}, 1)
            for x in equation.inputs
        ]
        equation.move_to(equation.realisations(blocks, 1)[0])
        return is_symmetric(self._assembled().scaled(scaling, scaling))

    def system(self, load: Array, gap: Array) -> StepSystem:
        self._assemble()
        given, product = self._vectors
        given.array[:] = gap
        self._mat.mult(given, product)
        entries = real_or_nan(self._mat.getValuesCSR()[2])
        return StepSystem(entries, load - product.array_r.real, gap)

    def solve(self, systems: Sequence[StepSystem]) -> Array:
        entries, loads, gaps = zip(*systems, strict=True)
        steps = self._batch.solve(entries, np.column_stack(loads))
        self.lost_definiteness |= self._is_definite and bool(self._batch.negative_pivots.any())
        return np.column_stack(gaps) + steps
