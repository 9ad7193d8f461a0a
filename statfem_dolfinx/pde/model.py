"""The forward model of a PDE: its solution for any value of the inputs' random variables."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from statfem_dolfinx.errors import InputError, warn
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.forward_model import ForwardModel
from statfem_dolfinx.linalg.layout import Array, chunks, largest, summed
from statfem_dolfinx.pde.equation import Equation, Realisation
from statfem_dolfinx.pde.inputs import Inputs
from statfem_dolfinx.pde.linearisation import Linearisation
from statfem_dolfinx.pde.nonlinear.newton import Newton
from statfem_dolfinx.pde.steps import SideBySide
from statfem_dolfinx.random.sources import Blocks
from statfem_dolfinx.spaces.blocked import BlockedSpace


class PdeModel(ForwardModel):
    """An equation as a function of its inputs, in full or to first order. All is collective."""

    def __init__(self, equation: Equation):
        self._equation, self._has_warned = equation, False
        self.idle = equation.idle
        blocks = equation.space.blocks if isinstance(equation.space, BlockedSpace) else []
        spaces = (
            equation.space,
            *(x.space for x in blocks),
            *(x.value.space for x in equation.inputs),
        )
        self._meshes = list(dict.fromkeys(space.cells for space in spaces))

    def linearise(self, at: Mapping[Any, Array] | None = None) -> DiscreteField:
        self._require_unmoved()
        inputs, point = self._equation.inputs, dict(at or {})
        if not point:
            linearisation = self._at_means
        else:
            own = completed_point(point, inputs)
            linearisation = Linearisation(self._equation, list(own.values()), point.get(None))
            point |= own | {None: linearisation.solution}
        value, _ = linearisation.first_order()
        return DiscreteField(value, inputs.law, inputs.known, self, linearised_at=point)

    def values(self, sources: Blocks, count: int) -> Array:
        return self._evaluate(sources, count, ())[0]

    def samples(
        self, sources: Blocks, count: int, functionals: Sequence[fem.Form] = ()
    ) -> tuple[Array, Array]:
        """Solve as `values` does, for a method that cannot do without any one sample.

        Args:
            sources: The random variables, each of shape (its owned rows, count).
            count: The number of samples.
            functionals: Integrals from `Equation.functional`.

        Returns:
            The solutions, shape (owned rows, count), and the values of the functionals, shape
            (functionals, count), which are the same on every rank.

        Raises:
            InputError: If a sample has no solution.
        """
        results = self._evaluate(sources, count, functionals)
        if any(largest(self._equation.space.comm, ~np.isfinite(x)) for x in results):
            raise InputError(
                "For some values of the uncertain coefficients the problem is singular or NaN, or "
                "Newton's method fails. Narrow their distributions, or keep them valid with exp()."
            )
        return results

    def _evaluate(
        self, sources: Blocks, count: int, functionals: Sequence[fem.Form]
    ) -> tuple[Array, Array]:
        equation, space = self._equation, self._equation.space
        if space.parts == 2:
            raise InputError("Sampling is for real problems. For a complex one, use pde_prior.")
        self._require_unmoved()
        solutions = np.empty((space.layout.owned, count), order="F")
        integrals = np.zeros((len(functionals), count))
        for columns in chunks(count, 8 * space.layout.size, space.comm):
            part = {source: block[:, columns] for source, block in sources.items()}
            width = columns.stop - columns.start
            blocks = [x.value.values(part, width) for x in equation.inputs]
            realisations = equation.realisations(blocks, width)
            solutions[:, columns] = self._solve(realisations)
            for index, realisation in enumerate(realisations if functionals else (), columns.start):
                equation.move_to(realisation, solutions[:, index])
                integrals[:, index] = [fem.assemble_scalar(x).real for x in functionals]
        return solutions, summed(space.comm, integrals)

    def _solve(self, realisations: list[Realisation]) -> Array:
        equation, reference = self._equation, self._at_means
        if equation.is_nonlinear:
            return self._newton.roots(realisations, reference.solution)
        if not equation.operator_inputs:  # one factorisation serves all samples
            loads = np.array([self._load(x) for x in realisations]).T
            return reference.solve(loads, np.array([x.prescribed for x in realisations]).T)
        solver, solutions = self._solver, []
        for start in range(0, len(realisations), solver.width):
            batch = realisations[start : start + solver.width]
            solutions.append(
                solver.solve([solver.system(self._load(x), x.prescribed) for x in batch])
            )
        if solver.lost_definiteness and not self._has_warned:
            self._has_warned = True
            warn(
                "The operator is positive definite at the mean but not for some samples, as when "
                "a modulus turns negative. Write it as exp(field); log_normal gives the numbers."
            )
        return np.hstack(solutions)

    def _load(self, realisation: Realisation) -> Array:
        self._equation.move_to(realisation)
        return self._equation.load()

    @cached_property
    def _at_means(self) -> Linearisation:
        return Linearisation(self._equation, self._equation.inputs.means)

    @cached_property
    def _solver(self) -> SideBySide:
        return SideBySide(self._equation, self._at_means.operator)

    @cached_property
    def _newton(self) -> Newton:
        reference = self._at_means
        return Newton(self._equation, self._solver, reference.matrix, reference.operator.scaling)

    def _require_unmoved(self) -> None:
        """Check the coordinates, which the compiled forms still share with the user."""
        for cells in self._meshes:
            cells.require_unmoved()


def completed_point(at: Mapping[Any, Array], inputs: Inputs) -> dict[Any, Array]:
    """Return a copy of each input's given rows, or of its mean, in the inputs' order.

    The rows of the field, and of what a `Field` among the inputs brings along, are left out.
    """
    if not at.keys() <= {None, *inputs.known}:
        raise InputError("A model can be linearised only at values of its own uncertain keys.")
    means = zip(inputs.by_coefficient, inputs.means, strict=True)
    return {key: np.array(at.get(key, mean), dtype=float) for key, mean in means}
