"""A problem's prior before its load is known, and the coarse equations that tell of that load."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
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
from statfem_dolfinx.linalg.layout import Array, Layout
from statfem_dolfinx.linalg.scaled_inverse import ScaledInverse
from statfem_dolfinx.linalg.solver import Settings
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.mesh_error.nested import interpolation, prolongation
from statfem_dolfinx.pde.declaration import Input, declared_inputs
from statfem_dolfinx.pde.dirichlet import holding
from statfem_dolfinx.pde.equation import Equation
from statfem_dolfinx.pde.problem import Problem
from statfem_dolfinx.random.affine import Affine
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.spaces.assembly import EntityMaps, assemble_vector, mass_matrix
from statfem_dolfinx.spaces.identity import node_keys
from statfem_dolfinx.spaces.space import Space


class CoarseEquations:
    """Φᵀ K u = Φᵀ f, over the free rows of both spaces. Everything is collective.

    Attributes:
        fine: The problem on the fine space.
        points: Where each equation's coarse node lies, on every rank.
        matrix: Φᵀ K, with the equations in an order that does not depend on the partition.
        values: Φᵀ f less the Dirichlet values' share, on every rank.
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
        equation = Equation(a, L, bcs, entity_maps)
        space = equation.space
        if equation.is_nonlinear or space.parts == 2:
            raise InputError("discretisation_error is for real linear problems. Pass a and L.")
        self.coarse = Space(coarse_space, space.cells)
        self.prolongation = prolongation(self.coarse, space)
        self._inputs = _checked_inputs(equation, uncertain, weak)
        self.fine = fine = Problem(equation, None)
        fine.require_used(self._inputs)

        free, layout = fine.dirichlet.free, self.coarse.layout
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

        self._load = assemble_vector(equation.L, space, equation.entity_maps)
        self._fixed = fine.dirichlet.values()
        self.values = self._tested(self._load - (fine.matrix @ self._fixed[:, None])[:, 0])
        self._mean = self._prior_mean(equation, weak)
        self._unit = _unit_load(space, load)
        self._declared = [fine.sensitivity(x) for x in self._inputs]
        self._weak = [any(x.coefficient is y for y in weak) for x in self._inputs]

    def _tested(self, load: Array) -> Array:
        return self._test.rows.gather(self._test @ load[:, None])[:, 0]

    def _prior_mean(self, equation: Equation, weak: Sequence[Any]) -> Array:
        """The solution for the Dirichlet values and the declared loads alone, less weak ones."""

        def without(coefficients: Sequence[Any]) -> tuple[Array, Array]:
            with ExitStack() as stack:
                for x in coefficients:
                    array = x.value if isinstance(x, fem.Constant) else x.x.array
                    stack.enter_context(holding(array, np.zeros(())))
                load = assemble_vector(equation.L, equation.space, equation.entity_maps)
                return load, self.fine.dirichlet.values()

        load, fixed = np.zeros_like(self._load), self._fixed
        if self._inputs:
            load, fixed = without(weak)
            load -= without([x.coefficient for x in self._inputs])[0]
        return self.fine.solve(load[:, None], fixed[:, None])[:, 0]

    def prior(self, alpha: float, *, load_alone: bool = False) -> tuple[Field, LinearMap]:
        """The solution's prior, and the map to the equations, which needs no solve."""
        load = alpha * self._unit
        deviation, observed = self.fine.driven_by(load), load.then(self._test)
        linked = {}
        for x, (change, force), is_weak in zip(
            self._inputs, self._declared, self._weak, strict=True
        ):
            if not load_alone:
                deviation, observed = deviation + change, observed + force.then(self._test)
                linked[x.coefficient] = replace(x.value, offset=x.value.offset * (not is_weak))
        value = Affine(self.fine.space, self._mean, deviation)
        return Field(DiscreteField(value, independent([deviation]), linked)), observed

    @cached_property
    def coarse_solution(self) -> Array:
        """Galerkin's solution in the coarse space, at its owned rows."""
        fine, coarse, free = self.fine, self.coarse, self._coarse_free.astype(float)
        fixed = (1 - free[:, None]) * (interpolation(fine.space, coarse) @ self._fixed[:, None])
        matrix = self.prolongation.T @ (fine.matrix @ self.prolongation)
        settings = Settings("general", "statfem_coarse_", {}, coarse.block_size, coarse.cells.tdim)
        load = self.prolongation.T @ self._load[:, None] - matrix @ fixed
        return (fixed + ScaledInverse(matrix, free, settings).solve(load))[:, 0]


def _checked_inputs(equation: Equation, uncertain: Mapping[Any, Any], weak: Any) -> list[Input]:
    inputs = declared_inputs(uncertain, equation.space)
    for x in inputs:
        if any(x.coefficient is y for y in (*equation.a.coefficients(), *equation.a.constants())):
            raise InputError(
                f"{x.name} is in the operator. discretisation_error takes uncertain loads and "
                "Dirichlet values; declare a material in the coarse prior, and use added_to."
            )
    if not isinstance(weak, list | tuple) or not all(any(x is y for y in uncertain) for x in weak):
        raise InputError("weak must be a list of keys of uncertain: they need a variance.")
    return inputs


def _unit_load(space: Space, covariance: Covariance | None) -> LinearMap:
    """The load vector for α = 1."""
    covariance = WhiteNoise(1.0) if covariance is None else checked_covariance(covariance, "load")
    if isinstance(covariance, WhiteNoise):
        return covariance.load(space, "load")
    return covariance.discretise(space, "load").then(mass_matrix(space))
