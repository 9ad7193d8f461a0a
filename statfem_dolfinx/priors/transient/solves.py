"""The equation of one step, solved and linearised. Everything is collective.

A factorisation or a derivative is kept until one of the coefficients that it holds changes.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from statfem_dolfinx.fields.transient.evolution import Change
from statfem_dolfinx.fields.transient.parts import terminals
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.pde.equation import Equation, Realisation
from statfem_dolfinx.pde.inputs import Coefficient, Input, array_of
from statfem_dolfinx.pde.linearisation import Linearisation
from statfem_dolfinx.runtime import Last

SOLUTION = "solution"
"""Among coefficients, this stands for the step's unknown."""


class Versions:
    """Counts the changes of each coefficient. The state and the solution change at every step."""

    def __init__(self) -> None:
        self._counter, self._known = count(), dict[Any, tuple[Any, int]]()

    def note(self, key: Any, *arrays: Any) -> bool:
        """Say whether a coefficient is given by other objects than before, or by none."""
        last = self._known.get(key, ((), -1))[0]
        if arrays and len(last) == len(arrays) and all(map(lambda x, y: x is y, last, arrays)):
            return False
        self._known[key] = arrays, next(self._counter)
        return True

    def __call__(self, keys: Collection[Any]) -> Hashable:
        return tuple(self._known[key][1] for key in keys)


class StepEquation(Equation):
    """An equation whose Dirichlet values are given from outside, as `prescribed`."""

    prescribed: Array | None = None

    def realisations(self, blocks: Sequence[Array], count: int) -> list[Realisation]:
        if (prescribed := self.prescribed) is None:
            return super().realisations(blocks, count)
        entries = [x.entries(block) for x, block in zip(self.inputs, blocks, strict=True)]
        return [Realisation([x[:, i] for x in entries], prescribed) for i in range(count)]


class Solves:
    """Solves a step's equation, whose inputs are the uncertain and the carried coefficients.

    Attributes:
        equation: The equation.
        inputs: Its inputs, by the user's objects.
        certain: Its other coefficients.
        prescribing: The inputs that Dirichlet conditions hold.
        dependence: For each input, and for `SOLUTION`, what the residual's derivative by it holds.
    """

    def __init__(self, equation: StepEquation, versions: Versions):
        self.equation, self._versions = equation, versions
        self.inputs = {x.coefficient: x for x in equation.inputs}
        self.certain = [x for x in equation.copies if x not in self.inputs]
        self.prescribing = [x.coefficient for x in equation.dirichlet.derivatives]
        (residual,), (unknown,) = equation.residual.values(), equation.unknowns
        copies: dict[Any, Any] = {SOLUTION: unknown, **equation.copies}
        self.dependence: dict[Any, list[Any]] = {}
        for key in (SOLUTION, *self.inputs):
            function, form = copies[key], residual
            if isinstance(function, fem.Constant):  # UFL cannot differentiate by a Constant
                function = ufl.Coefficient(self.inputs[key].value.space.V)
                form = ufl.replace(residual, {copies[key]: function})
            found = terminals(expand_derivatives(ufl.derivative(form, function)))
            held = (x for x, copy in copies.items() if (function if x is key else copy) in found)
            self.dependence[key] = list(held)
        self._operator = Last[Linearisation]()
        self._derivatives = {key: Last[Sparse | Array | None]() for key in self.inputs}
        self._loads = WeakKeyDictionary[Change, Last[tuple[Array | None, Array | None]]]()

    def solution(
        self,
        values: Mapping[Coefficient, Array],
        rows: Mapping[Coefficient, Array],
        prescribed: Array,
        start: Array | None,
    ) -> Array:
        """Return the owned rows of the solution, and leave the equation there.

        Args:
            values: The local values of those of `certain` that have changed, and perhaps of others.
            rows: The owned rows of each input.
            prescribed: The Dirichlet values, with zeros in the free rows.
            start: Where Newton's method starts, if not at the values of the user's unknown.
        """
        equation = self.equation
        for key in (x for x in self.certain if x in values):
            array_of(copy := equation.copies[key])[:] = values[key]
            if isinstance(copy, fem.Function):
                copy.x.scatter_forward()
        equation.prescribed, inputs, made = prescribed, [rows[x] for x in self.inputs], []

        def factorised() -> Linearisation:
            made.append(Linearisation(equation, inputs, start))
            return made[0]

        version = self._versions(self.dependence[SOLUTION])
        self._linearisation = linearisation = self._operator.get(version, factorised)
        realisation, solution = equation.realisation(inputs), linearisation.solution
        if not made:
            equation.move_to(
                realisation, np.zeros(len(prescribed)) if equation.is_nonlinear else None
            )
            solution = linearisation.solve(equation.load()[:, None], prescribed[:, None])[:, 0]
        equation.move_to(realisation, solution)
        return solution

    def version(self, key: Any) -> Hashable:
        """Return what stays equal while the solution's derivative by an input does."""
        return self._versions([*self.dependence[SOLUTION], *self.dependence.get(key, ())])

    def _derivative(self, given: Input) -> Sparse | Array | None:
        find = self.equation.constant_derivative if given.is_constant else None
        version = self._versions(self.dependence[given.coefficient])
        return self._derivatives[given.coefficient].get(
            version, partial(find or self.equation.function_derivative, given)
        )

    def _effect(self, key: Any, rows: Array) -> tuple[Array | None, Array | None]:
        """Return what changes of an input do to the residual and to the Dirichlet values."""
        given = self.inputs[key]
        derivative, copier = self._derivative(given), self.equation.dirichlet.derivatives.get(given)
        own = given.entries(rows).real if given.is_constant else rows
        residual = None if derivative is None else derivative @ own
        return residual, None if copier is None else copier @ rows

    def changes(self, states: Mapping[Any, Array], changes: Sequence[Change], width: int) -> Array:
        """Return the first-order change of the solution, shape (owned rows, width).

        Args:
            states: Changes of the carried Functions, each with all columns.
            changes: Changes of the other inputs.
            width: The number of columns.
        """
        effects = [(slice(None), self._effect(x, states[x])) for x in self.inputs if x in states]
        for change in (x for x in changes if x.key in self.inputs):
            version = self._versions(self.dependence[change.key])
            last = self._loads.setdefault(change, Last())
            effects.append(
                (change.columns, last.get(version, partial(self._effect, change.key, change.rows)))
            )
        space, linearisation = self.equation.space, self._linearisation
        loads, prescribed = np.zeros((space.layout.owned, width), order="F"), []
        for columns, (residual, values) in effects:
            if residual is not None:
                loads[:, columns] -= residual
            if values is not None:
                loads[:, columns] -= linearisation.matrix @ values
                prescribed.append((columns, values))
        solutions = linearisation.operator.solve(loads)
        for columns, values in prescribed:
            solutions[:, columns] += values
        return solutions

    def prescribed(self, known: Array, deviations: Mapping[Any, Array]) -> Array:
        """Return some Dirichlet values plus those of changes to the inputs that prescribe them."""
        for given, copier in self.equation.dirichlet.derivatives.items():
            if given.coefficient in deviations:
                known = known + (copier @ deviations[given.coefficient][:, None])[:, 0]
        return known
