"""A problem compiled once and solved for many samples, linear or by Newton's method.

All ranks assemble each sample on their own cells, and then each group of ranks solves one. So the
mesh is never copied.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.batch import Batch
from statfem_dolfinx.linalg.layout import Array, summed
from statfem_dolfinx.linalg.scaled_inverse import is_symmetric
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.linalg.streams import RandomStream
from statfem_dolfinx.pde.declaration import Input
from statfem_dolfinx.pde.equation import Equation
from statfem_dolfinx.pde.problem import Problem
from statfem_dolfinx.spaces.assembly import assemble_dofs

_MOST_STEPS = 60
# A Newton step this small, relative to the solution, leaves an error of its square.
_LAST_STEP = 1e-8


class CompiledProblem:
    """Its methods are collective, and leave the user's coefficients changed."""

    def __init__(
        self, equation: Equation, inputs: Sequence[Input], options: Mapping[str, Any] | None
    ):
        self._space = space = equation.space
        if space.parts == 2:
            raise InputError("Sampling is for real problems. For a complex one, use pde_prior.")
        self._inputs, self._is_nonlinear = inputs, equation.is_nonlinear
        problem = Problem(equation, options)
        problem.require_used(inputs)
        self._dirichlet, self._start = problem.dirichlet, problem.solution
        self._scaling, self.lost_definiteness = problem.operator.scaling, False
        self.u = space.function(problem.solution, "solution")
        load = -equation.residual(self.u) if equation.is_nonlinear else equation.L
        jacobian = equation.jacobian(self.u)
        self._load, self._jacobian = (
            fem.form(x, entity_maps=equation.entity_maps) for x in (load, jacobian)
        )
        used = (*jacobian.coefficients(), *jacobian.constants())
        varies = any(x.coefficient is y for x in inputs for y in used) or equation.is_nonlinear
        self._problem = None if varies else problem  # then one factorisation serves all
        if varies:
            PETSc.garbage_cleanup(space.comm)  # in parallel, earlier ones' matrices wait for this
            self._matrix = petsc.create_matrix(self._jacobian)
            self._vectors = self._matrix.createVecs()
            self._batch, self._is_definite = self._new_batch(problem)

    def _new_batch(self, problem: Problem) -> tuple[Batch, bool]:
        layout, settings = self._space.layout, problem.operator.factor.settings
        # A term that breaks the symmetry may vanish at the mean, so judge by a sample.
        stream = RandomStream(0, range(1))
        trial = [
            x.array_values(
                x.value.values({s: stream.normal(s.layout.indices) for s in x.sources}, 1)
            )
            for x in self._inputs
        ]
        self.take(trial, 0, self._start)
        self._assemble_matrix()
        matrix = Sparse.from_petsc(self._matrix, layout, layout).scaled(
            self._scaling, self._scaling
        )
        if self._is_nonlinear or not is_symmetric(matrix):
            settings = replace(settings, structure="general")
        pointers, indices, _ = self._matrix.getValuesCSR()
        is_definite = settings.structure != "general" and problem.operator.factor.is_definite
        return Batch(layout, pointers, indices, self._scaling, settings), is_definite

    def take(self, values: list[Array], index: int, solution: Array | None = None) -> None:
        """Give the coefficients one column of their values, and `u` a solution."""
        for given, block in zip(self._inputs, values, strict=True):
            given.take(block[:, index])
        if solution is not None:
            self.u.x.array[: len(solution)] = solution
            self.u.x.scatter_forward()

    def _assemble_matrix(self) -> None:
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._jacobian)
        self._matrix.assemble()

    def solve(self, values: list[Array], count: int) -> Array:
        """A block of solutions."""
        if self._problem is not None:
            loads, fixed = np.empty((2, len(self._start), count))
            for index in range(count):
                self.take(values, index)
                loads[:, index] = assemble_dofs(self._load, self._space).real
                fixed[:, index] = self._dirichlet.values()
            return self._problem.solve(loads, fixed)
        width, method = self._batch.width, self._newton if self._is_nonlinear else self._linear
        batches = (np.arange(count)[i : i + width] for i in range(0, count, width))
        return np.hstack([method(values, indices) for indices in batches])

    def _linear(self, values: list[Array], indices: Array) -> Array:
        solutions = self._steps(values, indices, np.zeros((len(self._start), len(indices))))[0]
        self.lost_definiteness |= self._is_definite and bool(self._batch.negative_pivots.any())
        return solutions

    def _steps(self, values: list[Array], indices: Array, states: Array) -> tuple[Array, Array]:
        """Newton's step from each state, and three squared sizes there.

        They are of the residual, of the gap to the Dirichlet values, and of that gap's load.
        """
        entries, loads, fixed = [], np.empty(states.shape), np.empty(states.shape)
        (given, lifted), squares = self._vectors, np.empty((3, len(indices)))
        for column, index in enumerate(indices):
            self.take(values, index, states[:, column] if self._is_nonlinear else None)
            self._assemble_matrix()
            entries.append(self._matrix.getValuesCSR()[2].real)
            fixed[:, column] = self._dirichlet.values() - (self._scaling == 0) * states[:, column]
            given.array[:] = fixed[:, column]
            self._matrix.mult(given, lifted)
            load, lift = assemble_dofs(self._load, self._space).real, lifted.array_r.real
            loads[:, column] = load - lift
            parts = (self._scaling * load, fixed[:, column], self._scaling * lift)
            squares[:, column] = [x @ x for x in parts]
        steps = fixed + self._batch.solve(entries, loads)
        return steps, summed(self._space.comm, squares)

    @np.errstate(all="ignore")
    def _newton(self, values: list[Array], indices: Array) -> Array:
        """Newton's method from the mean's solution, halving any step that makes matters worse."""
        states = np.repeat(self._start[:, None], len(indices), axis=1)
        last, residuals = np.zeros(states.shape), np.full(len(indices), np.inf)
        active = np.arange(len(indices))
        weights = np.divide(1, self._scaling**2, out=0 * self._scaling, where=self._scaling > 0)
        for iteration in range(_MOST_STEPS):
            steps, (new, gaps, lifts) = self._steps(values, indices[active], states[:, active])
            if iteration == 0:
                stiffness = np.where(gaps > 0, lifts / gaps, 0.0)
            new += stiffness[active] * gaps
            change, size = summed(
                self._space.comm, np.array([weights @ steps**2, weights @ states[:, active] ** 2])
            )
            is_done = change <= _LAST_STEP**2 * size
            is_worse = ~(is_done | (np.isfinite(change) & (new <= residuals[active])))
            last[:, active] = np.where(is_worse, last[:, active] / 2, steps)
            states[:, active] += np.where(is_worse, -1, 1) * last[:, active]
            residuals[active] = np.where(is_worse, residuals[active], new)
            if len(active := active[~is_done]) == 0:
                break
        states[:, active] = np.nan
        return states
