"""The linear systems of Newton's method and of samples, whose matrices share one pattern.

A step δ equals a given `gap` in the prescribed rows, and solves K δ = load in the free ones. It
is found with the scaled matrix D K D, where the diagonal D is that of a reference operator.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.factors.batch import Batch
from statfem_dolfinx.linalg.factors.constrained import Border, ConstrainedFactor, Constraints
from statfem_dolfinx.linalg.factors.factor import Analysis, Factor
from statfem_dolfinx.linalg.factors.scaled_inverse import ScaledInverse, is_symmetric
from statfem_dolfinx.linalg.layout import Array, Halo, largest
from statfem_dolfinx.linalg.solver import Settings, SingularMatrix
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.pde.blocks.assemblers import Compiled
from statfem_dolfinx.pde.equation import Equation, real_or_nan
from statfem_dolfinx.spaces.space import Space


def inverted(equation: Equation, form: Compiled) -> tuple[Sparse, ScaledInverse]:
    """Return the matrix of a form, and its inverse on the free rows and off the null space."""
    matrix = equation.matrix(form)
    return matrix, inverse_of(equation, matrix)


def inverse_of(equation: Equation, matrix: Sparse) -> ScaledInverse:
    """Return the inverse that `inverted` does, for a matrix that is assembled already."""
    space, null = equation.space, equation.null_space
    require_finite(space, matrix.csr.data)
    options = equation.toolchain.petsc_options
    settings = Settings("general", "statfem_pde_", options, space.block_size, space.cells.tdim)
    if not settings.is_direct:
        # Multigrid needs the modes that cost no energy; for a displacement, rotations too.
        rotations = [space.rotations() / space.cells.diameter] if space.is_displacement else []
        settings = replace(settings, near_kernel=np.hstack([space.constants(), *rotations]))
    border = None if null is None else (null.vectors, null.loads, null.weights)
    return ScaledInverse(matrix, equation.dirichlet.free, settings, border)


def require_finite(space: Space, values: Array) -> None:
    """Refuse what was assembled on any rank if it is NaN or infinite."""
    if largest(space.comm, ~np.isfinite(values)):
        raise InputError(
            "The forms, their derivatives or the boundary values are NaN or infinite. Each "
            "coefficient's current value is its mean, and a nonlinear problem starts from the "
            "values of its unknown: check that they are all set."
        )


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
        self._assemble = equation.assembler.reassembly(equation.iteration_form)

    def _assembled(self) -> Sparse:
        (pointers, indices, values), dofs = self._assemble(), self._equation.space.dofs
        csr = csr_array((values, indices, pointers), (dofs.owned, dofs.size), copy=True)
        return self._equation.in_real_rows(Sparse(csr, dofs, dofs))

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
        self._scaling, self._constraints = first.scaling, first.constraints
        self._analysis = Analysis()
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
            scaled, border = matrix.scaled(scaling, scaling), self._constraints
            free = self._equation.dirichlet.free * (1.0 if border is None else border.unpinned)
            factor = Factor(
                scaled.decoupled(free), self._settings, self._analysis, many_columns=False
            )
            factor = factor if border is None else ConstrainedFactor(scaled, factor, border)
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
        settings, layout = reference.factor.settings, equation.space.layout
        self._scaling, self._constraints = reference.scaling, reference.constraints
        if equation.is_nonlinear or not self._sample_is_symmetric(reference.scaling):
            settings = replace(settings, structure="general")
        pointers, indices, _ = self._assemble()
        unpinned = 1.0 if self._constraints is None else self._constraints.unpinned
        self._batch = Batch(layout, pointers, indices, unpinned * reference.scaling, settings)
        self._pattern, self._halo = (indices, pointers), Halo(layout, indices)
        local = (np.ones(len(indices)), self._halo.places, pointers)
        self._local = csr_array(local, (layout.owned, self._halo.size))
        self._is_definite = settings.structure != "general" and reference.factor.is_definite
        self.width, self.lost_definiteness = self._batch.width, False

    def _sample_is_symmetric(self, scaling: Array) -> bool:
        """Judge by a sample, since a term that breaks the symmetry may vanish at the mean."""
        stream, equation = RandomStream(0, range(1)), self._equation
        blocks = [
            x.value.values({s: stream.normal(s.layout.indices) for s in x.variables}, 1)
            for x in equation.inputs
        ]
        equation.move_to(equation.realisations(blocks, 1)[0])
        return is_symmetric(self._assembled().scaled(scaling, scaling))

    def system(self, load: Array, gap: Array) -> StepSystem:
        self._local.data = entries = real_or_nan(self._assemble()[2])
        given = np.concatenate([gap, *self._halo.exchange(gap)])
        return StepSystem(entries, load - self._local @ given, gap)

    def solve(self, systems: Sequence[StepSystem]) -> Array:
        entries, loads, gaps = zip(*systems, strict=True)
        if self._constraints is None:
            steps = self._batch.solve(entries, np.column_stack(loads)[:, :, None])[:, :, 0]
        else:
            steps = self._constrained(entries, loads, self._constraints)
        self.lost_definiteness |= self._is_definite and bool(self._batch.negative_pivots.any())
        return np.column_stack(gaps) + steps

    def _constrained(
        self, entries: Sequence[Array], loads: Sequence[Array], constraints: Constraints
    ) -> Array:
        """Solve with the pinned matrices, for the loads and the borders at once."""
        layout, scaling = self._equation.space.layout, self._scaling
        # The batch scales its loads and solutions itself, and the borders work on scaled ones.
        inverse = np.divide(1.0, scaling, out=np.zeros_like(scaling), where=scaling > 0)[:, None]
        borders, columns = [], []
        for values, load in zip(entries, loads, strict=True):
            csr = csr_array((values, *self._pattern), (layout.owned, layout.size), copy=True)
            borders.append(
                Border(Sparse(csr, layout, layout).scaled(scaling, scaling), constraints)
            )
            columns.append(np.column_stack([load, inverse * borders[-1].columns]))
        solved = self._batch.solve(entries, np.stack(columns, axis=1))
        steps = np.full(solved.shape[:2], np.nan)
        for index, (border, load) in enumerate(zip(borders, loads, strict=True)):
            own = inverse * solved[:, index]
            with suppress(SingularMatrix):
                border.eliminate(own[:, 1:])
                steps[:, index] = border.completed((scaling * load)[:, None], own[:, :1])[:, 0]
        return scaling[:, None] * steps
