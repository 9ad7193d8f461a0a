"""The user's problem, solved in full for many values of its uncertain coefficients."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments

from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.fields.forward_model import ForwardModel
from statfem_dolfinx.linalg.layout import Array, chunks, summed
from statfem_dolfinx.pde.compiled import CompiledProblem
from statfem_dolfinx.pde.declaration import Input
from statfem_dolfinx.pde.dirichlet import holding
from statfem_dolfinx.pde.equation import Equation
from statfem_dolfinx.random.sources import Blocks

type Functional = Callable[[Any], ufl.Form]


class Ensemble(ForwardModel):
    """A problem as it is now, whatever happens to its coefficients later. All is collective."""

    def __init__(
        self, equation: Equation, inputs: Sequence[Input], options: Mapping[str, Any] | None
    ):
        self._equation, self._inputs, self._options = equation, inputs, options
        self._frozen = [(array, array.copy()) for array in equation.arrays()]
        self._has_warned = False

    @contextmanager
    def _as_declared(self) -> Iterator[None]:
        with ExitStack() as stack:
            for array, values in self._frozen:
                stack.enter_context(holding(array, values))
            yield

    @cached_property
    def _solver(self) -> CompiledProblem:
        return CompiledProblem(self._equation, self._inputs, self._options)

    def values(self, sources: Blocks, count: int) -> Array:
        return self.evaluate(sources, count, [])[0]

    def compiled(self, functionals: Mapping[str, Functional]) -> list[fem.Form]:
        """The user's functionals of the solution, ready for `evaluate`."""
        with self._as_declared():
            u = self._solver.u
        forms = {name: x(u) if callable(x) else None for name, x in functionals.items()}
        for name, form in forms.items():
            if not isinstance(form, ufl.Form) or extract_arguments(form):
                raise InputError(
                    f"The quantity {name!r} must map the solution to an integral, as "
                    "lambda u: u * ufl.dx does."
                )
        return [fem.form(x, entity_maps=self._equation.entity_maps) for x in forms.values()]

    def evaluate(self, sources: Blocks, count: int, forms: list[fem.Form]) -> tuple[Array, Array]:
        """A block of solutions, and each form's value for each on every rank."""
        space = self._equation.space
        solutions = np.empty((space.layout.owned, count), order="F")
        integrals = np.zeros((len(forms), count))
        with self._as_declared():
            solver = self._solver
            for columns in chunks(count, 8 * space.layout.size, space.comm):
                part = {source: block[:, columns] for source, block in sources.items()}
                width = columns.stop - columns.start
                values = [x.array_values(x.value.values(part, width)) for x in self._inputs]
                solutions[:, columns] = solver.solve(values, width)
                for index in range(width if forms else 0):
                    solver.take(values, index, solutions[:, columns.start + index])
                    integrals[:, columns.start + index] = [
                        fem.assemble_scalar(x).real for x in forms
                    ]
        if solver.lost_definiteness and not self._has_warned:
            self._has_warned = True
            warn(
                "The operator is positive definite at the mean but not for some samples, as when "
                "a modulus turns negative. Write it as exp(field); log_normal gives the numbers."
            )
        return solutions, summed(space.comm, integrals)

    def solved(self, sources: Blocks, count: int, forms: list[fem.Form]) -> tuple[Array, Array]:
        """`evaluate`, for methods that cannot do without a sample."""
        results = self.evaluate(sources, count, forms)
        is_finite = all(np.isfinite(x).all() for x in results)
        if not self._equation.space.comm.allreduce(is_finite, op=MPI.LAND):
            raise InputError(
                "For some values of the uncertain coefficients the problem is singular or NaN, or "
                "Newton's method fails. Narrow their distributions, or keep them valid with exp()."
            )
        return results
