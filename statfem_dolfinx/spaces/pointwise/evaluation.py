"""An expression's values at points of cells, with one-sided limits on their borders."""

from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import default_scalar_type
from ufl.algorithms import extract_arguments, extract_coefficients, extract_type

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array, Indices
from statfem_dolfinx.spaces.assembly import COMPLEX_BUILD
from statfem_dolfinx.spaces.cells import Cells
from statfem_dolfinx.spaces.piola.maps import prepare
from statfem_dolfinx.spaces.pointwise.program import Leaf, Program
from statfem_dolfinx.spaces.pointwise.quadrature import review_fit
from statfem_dolfinx.spaces.pointwise.terminals import Terminals, require_evaluable

# "Just inside" a cell is this share of the way to its centre. It is well above the error of
# coordinates that were stored in single precision, and its square is negligible.
INSIDE = 1e-4
# A divisor counts as zero if it is this much smaller than just inside the cell.
_VANISHING = 1e-3
_POINTS_AT_ONCE = 2**14


class Tabulation(NamedTuple):
    """An expression at points of cells.

    Attributes:
        values: Shape (cells, points, entries, columns). There is a column for each basis function
            of a cell if the expression holds a test function, and else one.
        singular: Where a limit was taken because the expression has no value, (cells, points).
    """

    values: Array
    singular: np.ndarray


class Pointwise:
    """A UFL expression, which may be linear in a test function, for evaluation at points.

    It is compiled when it is first evaluated, which all ranks must do together.

    Args:
        expression: Its Functions and Constants are read at each evaluation.
        cells: The mesh.
        name: What messages call the expression.
    """

    def __init__(self, expression: ufl.core.expr.Expr, cells: Cells, name: str = "The quantity"):
        if any(x != cells.mesh.ufl_domain() for x in ufl.domain.extract_domains(expression)):
            raise InputError(f"{name} lives on another mesh. Interpolate it onto the field's mesh.")
        if expression.ufl_free_indices:
            raise InputError(f"{name} has a free index. Make it a tensor with ufl.as_tensor.")
        if not COMPLEX_BUILD and extract_type(expression, ufl.classes.ComplexValue):
            raise InputError(f"{name} holds a complex number, which needs DOLFINx's complex build.")
        self.expression, self.cells, self.name = expression, cells, name
        self.size = int(np.prod(expression.ufl_shape))

    def at(self, which: Indices, reference: Array, *, from_inside: bool) -> Tabulation:
        """Evaluate the expression.

        Args:
            which: Owned cells, shape (cells,).
            reference: Points of the reference cell, shape (1, points, tdim) if all cells share
                them and (cells, points, tdim) if not.
            from_inside: Whether a point on a cell's border gets the limit from inside that cell.
                A conditional then takes the cell's own side of an interface, and u/r has a value
                at r = 0.

        Returns:
            The values, which are NaN or infinite where the expression is.
        """
        shape = (len(which), reference.shape[1])
        values = np.zeros((*shape, self.size, self._columns), default_scalar_type)
        singular = np.zeros(shape, bool)
        watches = bool(self._watched_steps) and from_inside  # a rank with no points compiles too
        width = max(_POINTS_AT_ONCE // shape[1], 1)
        for start in range(0, len(which), width):
            batch = slice(start, start + width)
            points = reference if len(reference) == 1 else reference[batch]
            singular[batch] = self._fill(values[batch], which[batch], points, watches)
        if not from_inside:
            return Tabulation(values, np.zeros(shape, bool))
        if singular.any():
            points = np.broadcast_to(reference, (*shape, self.cells.tdim))[singular]
            values[singular] = self._limits(which[singular.nonzero()[0]], points[:, None])[:, 0]
        return Tabulation(values, singular)

    def _limits(self, which: Indices, reference: Array) -> Array:
        """Extrapolate linearly to points from two points on the way to their cells' centres."""
        near, far = (
            self.at(which, self._towards_centre(reference, k * INSIDE), from_inside=False).values
            for k in (1, 2)
        )
        with np.errstate(invalid="ignore"):
            return 2 * near - far

    def _fill(self, values: Array, which: Indices, reference: Array, watches: bool) -> np.ndarray:
        """Put one batch into `values`, and return where the expression is singular."""
        program, terminals = self._program, Terminals(self.cells, which, reference)
        inside: dict[int, Array] = {}
        if watches:
            moved = self._towards_centre(reference, INSIDE * self._on_border(reference))
            inside = program.run(self._watched_steps, Terminals(self.cells, which, moved).value, {})
        sides = {step: inside[step] for step in program.comparisons & inside.keys()}
        results = program.run(self._steps, terminals.value, sides)
        singular = np.zeros(values.shape[:2], bool)
        for step in program.divisors & inside.keys():
            singular |= np.abs(results[step]) < _VANISHING * np.abs(inside[step])
        for entry, factors in enumerate(program.entries):
            terms: dict[slice, list[tuple[Array, Array]]] = {}
            for leaf, step in factors.items():
                dofs, table = (
                    (slice(1), np.ones((1, 1, 1))) if leaf is None else terminals.basis(leaf)
                )
                terms.setdefault(dofs, []).append((np.atleast_2d(results[step]), table))
                singular |= ~np.isfinite(results[step])
            for dofs, pairs in terms.items():
                values[:, :, entry, dofs] = _sum_of_products(pairs)
        for test in self._tests:
            terminals.orient(test, values)
        return singular

    def _towards_centre(self, reference: Array, share: float | Array) -> Array:
        return reference + share * (self.cells.vertices.mean(axis=0) - reference)

    def _on_border(self, reference: Array) -> np.ndarray:
        """Return whether each point is on the reference cell's border, with a last axis of one."""
        vertices, kind = self.cells.vertices, self.cells.type
        corners = vertices[[facet[0] for facet in basix.topology(kind)[-2]]]
        normals = basix.cell.facet_outward_normals(kind)
        depths = (corners * normals).sum(axis=1) - reference @ normals.T
        return depths.min(axis=-1, keepdims=True) < INSIDE

    @cached_property
    def _tests(self) -> list[ufl.Argument]:
        return extract_arguments(self.expression)

    @property
    def _columns(self) -> int:
        return next((x.ufl_element().dim for x in self._tests), 1)

    @cached_property
    def _program(self) -> Program:
        functions = extract_coefficients(self.expression)
        for function in functions:
            require_evaluable(Leaf(function, 0, ()), self.name)
            if function.ufl_element().is_quadrature:
                review_fit(function)
        spaces = (x.ufl_function_space() for x in (*functions, *self._tests))
        if any(V.element.needs_dof_transformations for V in spaces):
            prepare(self.cells)
        program = Program(self.expression, self.name)
        for step in program.steps:
            if isinstance(step, Leaf):
                require_evaluable(step, self.name)
        return program

    @cached_property
    def _steps(self) -> list[int]:
        entries = self._program.entries
        return self._program.needed_for(step for factors in entries for step in factors.values())

    @cached_property
    def _watched_steps(self) -> list[int]:
        """The steps up to each comparison and divisor, which are also run just inside the cell."""
        program = self._program

        def is_jacobians(result: int) -> bool:
            steps = (program.steps[i] for i in program.needed_for([result]))
            leaves = (step.terminal for step in steps if isinstance(step, Leaf))
            return all(isinstance(x, ufl.classes.Jacobian) for x in leaves)

        # Every gradient divides by the Jacobian's determinant, which does not vanish.
        watched = (program.comparisons | program.divisors) & set(self._steps)
        return program.needed_for(step for step in watched if not is_jacobians(step))


def _sum_of_products(pairs: list[tuple[Array, Array]]) -> Array:
    """Sum factors, shape (cells, points), times basis functions, (cells, points, functions)."""
    factors, tables = (np.stack(np.broadcast_arrays(*x)) for x in zip(*pairs, strict=True))
    with np.errstate(all="ignore"):
        if tables.shape[1] == 1:  # one product of matrices for each point
            return (factors.T @ tables[:, 0].swapaxes(0, 1)).swapaxes(0, 1)
        return np.einsum("k...,k...n->...n", factors, tables)
