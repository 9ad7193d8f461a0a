"""A problem's prior before its load is known, and the coarse equations that tell of that load.

On the fine space K u = f. The load gets a prior f ~ N(0, α² Σ), so u ~ N(0, α² K⁻¹ Σ K⁻ᵀ). The
coarse space's Galerkin equations Φᵀ K u = Φᵀ f are then exact readings of u, where the columns of Φ
are the coarse basis functions. See (19) and (22) of Poot, Kerfriden, Rocha and van der Meer, "A
Bayesian approach to modeling finite element discretization error".
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from statfem_dolfinx.covariances.base import Covariance, checked_covariance
from statfem_dolfinx.covariances.random_field import independent
from statfem_dolfinx.covariances.white_noise import WhiteNoise
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.fields.discrete import DiscreteField
from statfem_dolfinx.fields.field import Field
from statfem_dolfinx.linalg.factors.scaled_inverse import ScaledInverse
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.mesh_error.nested import interpolation, prolongation
from statfem_dolfinx.pde.equation import Equation
from statfem_dolfinx.pde.forms import Toolchain, solution_space
from statfem_dolfinx.pde.inputs import Inputs
from statfem_dolfinx.pde.linearisation import Linearisation
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.spaces.assembly import EntityMaps, mass_matrix
from statfem_dolfinx.spaces.blocked import BlockedSpace
from statfem_dolfinx.spaces.identity import node_keys
from statfem_dolfinx.spaces.space import Space


class CoarseEquations:
    """Φᵀ K u = Φᵀ f, over the free rows of both spaces. Everything is collective.

    The arguments are those of `discretisation_error`.

    Attributes:
        fine: The problem, solved on the fine space.
        coarse: The coarse space.
        prolongation: Φ.
        points: Where each equation's coarse node lies, shape (equations, 3), on every rank.
        matrix: Φᵀ K, with the equations in an order that does not depend on the partition.
        values: Φᵀ f less the Dirichlet values' share, shape (equations,), on every rank.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        entity_maps: EntityMaps,
        coarse_space: fem.FunctionSpace,
        load: Covariance | None,
        uncertain: Mapping[Any, Any],
        weak: Sequence[Any],
    ):
        space = solution_space(a, L, bcs)
        if isinstance(space, BlockedSpace):
            raise InputError("discretisation_error takes no blocks. Write them on a mixed element.")
        if isinstance(L, fem.Function) or space.parts == 2:
            raise InputError("discretisation_error is for real linear problems. Pass a and L.")
        self.coarse = Space(coarse_space, space.cells)
        self.prolongation = prolongation(self.coarse, space)
        inputs = Inputs.declared(uncertain, space)
        equation = Equation(a, L, bcs, space, inputs, Toolchain(entity_maps))
        _check_declaration(equation, weak)
        self.fine = fine = Linearisation(equation, inputs.means)

        free, layout = equation.dirichlet.free, self.coarse.layout
        self._coarse_free = (abs(self.prolongation).T @ (1 - free)[:, None])[:, 0] == 0
        keys = layout.gather(node_keys(self.coarse))
        rows = np.flatnonzero(layout.gather(self._coarse_free))
        if len(rows) == 0:
            raise InputError("The Dirichlet conditions fix every coarse unknown. Refine its mesh.")
        rows = rows[np.argsort(keys[rows])]
        self.points = layout.gather(self.coarse.points)[rows]
        pick = Sparse.selection(rows[Layout.even(space.comm, len(rows)).mine], layout)
        self._test = pick @ self.prolongation.T
        self.matrix = (self._test @ fine.matrix).scaled(right=free)

        self._load, self._fixed = _load_at(equation, inputs.means)
        lifted = self._load[:, None] - fine.matrix @ self._fixed[:, None]
        self.values = self._test.rows.gather(self._test @ lifted)[:, 0]
        self._inputs = {
            key: replace(value, offset=0 * value.offset) if any(key is x for x in weak) else value
            for key, value in inputs.by_coefficient.items()
        }
        self._mean = self._prior_mean(equation)
        self._unit = _unit_load(space, load)
        solution, self._declared_load = fine.first_order()
        self._declared_change = solution.map

    def _prior_mean(self, equation: Equation) -> Array:
        """Return the solution for the Dirichlet values and the declared loads, less weak ones."""
        load, fixed = np.zeros_like(self._load), self._fixed
        if self._inputs:
            means = [value.offset for value in self._inputs.values()]
            load, fixed = _load_at(equation, means)
            load -= _load_at(equation, [0 * mean for mean in means])[0]
        return self.fine.solve(load[:, None], fixed[:, None])[:, 0]

    def prior(self, alpha: float, *, load_alone: bool = False) -> tuple[Field, LinearMap]:
        """Build the fine solution's prior.

        Args:
            alpha: The factor on the standard deviation of the unknown load.
            load_alone: Whether to leave out the spread of the declared coefficients.

        Returns:
            The prior, and the random part of the equations' left-hand sides. That is Φᵀ times the
            random load, so it needs no solve.
        """
        load = alpha * self._unit
        deviation = self.fine.driven_by(load)
        if not load_alone:
            deviation, load = deviation + self._declared_change, load + self._declared_load
        value, inputs = (
            Affine(self.fine.space, self._mean, deviation),
            {} if load_alone else self._inputs,
        )
        return Field(DiscreteField(value, independent([deviation]), inputs)), load.then(self._test)

    @cached_property
    def coarse_solution(self) -> Array:
        """The ordinary finite element solution in the coarse space, shape (its owned rows,)."""
        fine, coarse, free = self.fine, self.coarse, self._coarse_free.astype(float)
        fixed = (1 - free[:, None]) * (interpolation(fine.space, coarse) @ self._fixed[:, None])
        matrix = self.prolongation.T @ (fine.matrix @ self.prolongation)
        settings = Settings("general", "statfem_coarse_", {}, coarse.block_size, coarse.cells.tdim)
        load = self.prolongation.T @ self._load[:, None] - matrix @ fixed
        return (fixed + ScaledInverse(matrix, free, settings).solve(load))[:, 0]


def _check_declaration(equation: Equation, weak: Any) -> None:
    if equation.operator_inputs:
        raise InputError(
            f"{equation.operator_inputs[0].name} is in the operator. discretisation_error takes "
            "uncertain loads and Dirichlet values; declare a material in the coarse prior, and "
            "use added_to."
        )
    keys = equation.inputs.by_coefficient
    if not isinstance(weak, list | tuple) or not all(any(x is y for y in keys) for x in weak):
        raise InputError("weak must be a list of keys of uncertain: they need a variance.")


def _load_at(equation: Equation, values: Sequence[Array]) -> tuple[Array, Array]:
    """Return the load vector and the Dirichlet values when the inputs have these owned rows."""
    realisation = equation.realisation(values)
    equation.move_to(realisation)
    return equation.load(), realisation.prescribed


def _unit_load(space: Space, covariance: Covariance | None) -> LinearMap:
    """Return the random load vector for α = 1."""
    covariance = WhiteNoise(1.0) if covariance is None else checked_covariance(covariance, "load")
    if isinstance(covariance, WhiteNoise):
        return covariance.load(space, "load")
    return covariance.discretise(space, "load").then(mass_matrix(space))
