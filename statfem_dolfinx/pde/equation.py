"""The discrete equations R(u, θ) = 0 for a solution u and uncertain inputs θ.

A nonlinear problem gives the residual R itself. For a linear one it is a(u, v) − L(v). Everything
that is assembled from the user's forms is assembled here, and each form is compiled once.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms import expand_derivatives

from statfem_dolfinx.compat import is_view, share_values
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.pde.blocks.assemblers import Compiled, assembler_for
from statfem_dolfinx.pde.blocks.conditions import BlockDirichlet
from statfem_dolfinx.pde.dirichlet import Condition, Dirichlet
from statfem_dolfinx.pde.forms import Toolchain
from statfem_dolfinx.pde.inputs import Coefficient, Input, Inputs, array_of
from statfem_dolfinx.pde.null_space import NullFunctions, NullSpace, declares_none
from statfem_dolfinx.pde.problem import Forms, Load, Pieces, Problem
from statfem_dolfinx.spaces.assembly import as_real
from statfem_dolfinx.spaces.blocked import BlockedSpace
from statfem_dolfinx.spaces.space import Space, joined, split
from statfem_dolfinx.spaces.views import without_views


class Realisation(NamedTuple):
    """One value of all inputs.

    Attributes:
        entries: For each input, a Function's owned degrees of freedom or a Constant's components.
        prescribed: The Dirichlet values, shape (owned rows,), with zeros in the free rows.
    """

    entries: list[Array]
    prescribed: Array


class Equation:
    """A private copy of the user's problem, which later changes to their objects do not reach.

    `move_to` sets the inputs and the solution, and the other methods assemble there. Construction
    and all methods are collective.

    Args:
        a: A bilinear form, or a residual.
        L: A linear form, or the residual's unknown.
        bcs: Dirichlet conditions.
        space: What `solution_space` returned for these three.
        inputs: The uncertain coefficients.
        toolchain: How to compile and solve.
        J: For a nonlinear problem, a form that Newton's method uses in place of ∂R/∂u.
        nullspace: As for `pde_prior`.

    Attributes:
        unknowns: The Function that stands for each block of the solution in the forms.
        copies: The private copy of each of the user's other Functions and Constants.
        residual: R in those copies, as UFL, by block.
        start: The values of a nonlinear problem's unknown, or zeros; shape (owned rows,).
        form: The compiled L of a linear problem, or R of a nonlinear one.
        jacobian: The compiled ∂R/∂u.
        iteration_form: The compiled `J` if there is one, and otherwise `jacobian`.
        operator_inputs: The inputs that ∂R/∂u holds.
        idle: The names of the uncertain Constants that only sensors and quantities can hold.
        null_space: The operator's null space, if it has one.
    """

    def __init__(
        self,
        a: Forms,
        L: Load,
        bcs: Sequence[Condition],
        space: Space,
        inputs: Inputs,
        toolchain: Toolchain,
        J: Forms | None = None,
        nullspace: NullFunctions = None,
    ):
        problem = Problem.of(a, L, J)
        self.space, self.inputs, self.toolchain = space, inputs, toolchain
        self.is_nonlinear, self.assembler = bool(problem.unknowns), assembler_for(space, toolchain)
        self.dirichlet = (
            BlockDirichlet(bcs, space, inputs)
            if isinstance(space, BlockedSpace)
            else Dirichlet(bcs, space, inputs)
        )
        # Conjugating the equations keeps a complex symmetric matrix symmetric in real rows.
        self._signs = np.resize([1.0, -1.0][: space.parts], space.layout.owned)
        if any(share_values(x.coefficient, u) for x in inputs for u in problem.unknowns):
            raise InputError("The unknown cannot be a key of uncertain. Declare what drives it.")
        self.copies: dict[Coefficient, Coefficient] = {}
        parents = [*inputs.by_coefficient, *problem.unknowns]
        matrix, vector = self._detached([problem.matrix, problem.vector], parents)
        self._input_copies = {x: self.copies[x.coefficient] for x in inputs}
        # In a functional, the user's unknown is a Function like any other.
        self.unknowns = [self.copies.pop(u) for u in problem.unknowns]
        if self.is_nonlinear:
            self.residual, jacobian = vector, _jacobian(vector, self.unknowns)
        else:
            self.unknowns = [fem.Function(V) for V in problem.spaces]
            self.residual, jacobian = _residual(matrix, vector, self.unknowns), matrix
        self._in_forms = self._inputs_in(self.residual)
        self.operator_inputs = self._inputs_in(jacobian)
        self.idle = self._idle_constants()
        self.null_space = None if declares_none(nullspace) else self._null_space(nullspace)
        self.start = split(self.assembler.joined(self.unknowns), space.parts)
        self.form, self.jacobian = self.assembler.compile(vector), self.assembler.compile(jacobian)
        self.iteration_form = self.jacobian if J is None else self.assembler.compile(matrix)
        self._derivatives: dict[Input, tuple[Compiled | None, Any]] = {}
        self._whole: fem.Function | None = None

    def _detached(self, forms: list[Pieces], parents: list[Coefficient]) -> list[Pieces]:
        """Return forms of copies alone, in which a view into a parent has become its component."""
        forms = [{key: without_views(x, parents) for key, x in form.items()} for form in forms]
        used = {*parents, *(x for form in forms for x in _used(form))}
        # Copies in the originals' order keep the forms' signatures, and so their compiled code.
        for x in sorted(used - self.copies.keys(), key=lambda x: x.count()):
            is_uncertain_view = is_view(x) and x in self.inputs.by_coefficient
            self.copies[x] = x.collapse() if is_uncertain_view else _copy_of(x)
        return [{key: ufl.replace(x, self.copies) for key, x in form.items()} for form in forms]

    def _inputs_in(self, form: Pieces) -> list[Input]:
        used = set(_used(form))
        return [x for x, copy in self._input_copies.items() if copy in used]

    def _idle_constants(self) -> dict[Coefficient, str]:
        """Name the Constants that the equations do not hold, and refuse any such Function."""
        unused = [x for x in self.inputs if x not in (*self._in_forms, *self.dirichlet.derivatives)]
        for x in unused:
            if not x.is_constant:
                raise InputError(
                    f"The uncertain coefficient {x.name} is in neither a, L nor a Dirichlet "
                    "condition. Use the very object that the forms were written with, or leave "
                    "it out."
                )
        return {x.coefficient: x.name for x in unused}

    def _null_space(self, given: NullFunctions) -> NullSpace:
        null_space = NullSpace(given, self.space, self.dirichlet.free, self._signs)
        varying = [np.diff(x.csr.indptr) for x in self.dirichlet.derivatives.values()]
        null_space.require_apart_from([self.realisation(self.inputs.means).prescribed, *varying])
        return null_space

    def _derivative(self, given: Input) -> tuple[Compiled | None, Any]:
        """Return ∂R/∂θ for an input, or `None` if it vanishes, and the direction in that form."""
        if given not in self._in_forms or given in self._derivatives:
            return self._derivatives.get(given, (None, None))
        copy, residual = self._input_copies[given], self.residual.items()
        if given.is_constant:
            # UFL cannot differentiate by a Constant, but it can by a variable added to one.
            mesh = self.space.mesh
            direction = fem.Constant(mesh, np.zeros(copy.ufl_shape, dtype=default_scalar_type))
            step = ufl.variable(fem.Constant(mesh, default_scalar_type(0)))
            moved = {copy: copy + step * direction}
            form = {key: ufl.diff(ufl.replace(x, moved), step) for key, x in residual}
        else:
            direction = ufl.TrialFunction(copy.function_space)
            form = {key: ufl.derivative(x, copy, direction) for key, x in residual}
        form = {key: y for key, x in form.items() if not (y := expand_derivatives(x)).empty()}
        self._derivatives[given] = self.assembler.compile(form) if form else None, direction
        return self._derivatives[given]

    def functional(self, name: str, quantity: Callable[[Any], ufl.Form]) -> fem.Form:
        """Compile an integral of the solution, which may also hold uncertain coefficients.

        Returns:
            A form whose value follows `move_to`.
        """
        u = self._whole = fem.Function(self.space.V) if self._whole is None else self._whole
        form = quantity(u) if callable(quantity) else None
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError(
                f"The quantity {name!r} must map the solution to an integral, as "
                "lambda u: u * ufl.dx does."
            )
        self.copies[u] = u  # it is our own already
        (detached,) = self._detached([{(): form}], [*self.inputs.by_coefficient, u])
        return self.toolchain.compile(detached[()])

    def realisations(self, blocks: Sequence[Array], count: int) -> list[Realisation]:
        """Split values of the inputs into arguments for `move_to`.

        Args:
            blocks: For each input, shape (its owned rows, count).
            count: The number of columns.

        Returns:
            One realisation for each column.
        """
        entries = [x.entries(block) for x, block in zip(self.inputs, blocks, strict=True)]
        prescribed = self.dirichlet.values(blocks, count)
        return [Realisation([x[:, i] for x in entries], prescribed[:, i]) for i in range(count)]

    def realisation(self, values: Sequence[Array]) -> Realisation:
        """Return the realisation in which each input has the given owned rows."""
        return self.realisations([rows[:, None] for rows in values], 1)[0]

    def move_to(self, realisation: Realisation, solution: Array | None = None) -> None:
        """Set the inputs, and the solution's owned rows if they are given."""
        for copy, entries in zip(self._input_copies.values(), realisation.entries, strict=True):
            _assign(copy, entries)
        if solution is not None:
            dofs = joined(solution, self.space.parts)
            for unknown, own in zip(self.unknowns, self.assembler.split(dofs), strict=True):
                _assign(unknown, own)
            if self._whole is not None:
                _assign(self._whole, dofs[: self.space.main.dofs.owned])

    def load(self, scale: float = 0.0) -> Array:
        """Return the right-hand side of a step: L if the problem is linear, and otherwise −R.

        Args:
            scale: As for `real_or_nan`. A residual needs one, since it tends to zero.

        Returns:
            Shape (owned rows,), with no boundary conditions. A residual has lost its part along
            the null space, so that it is zero at the solution.
        """
        rows = self._vector(self.form, scale)
        if not self.is_nonlinear:
            return rows
        return -rows if self.null_space is None else -self.null_space.balanced(rows)

    def _vector(self, form: Compiled, scale: float = 0.0) -> Array:
        values = self.assembler.vector(form)
        if self.space.parts == 1:
            return real_or_nan(values, scale)
        return self._signs * split(values, 2)

    def matrix(self, form: Compiled, columns: Space | None = None) -> Sparse:
        """Return the matrix of a bilinear form, with no boundary conditions."""
        return self.in_real_rows(self.assembler.matrix(form, columns or self.space), columns)

    def in_real_rows(self, matrix: Sparse, columns: Space | None = None) -> Sparse:
        """Convert a newly assembled matrix to real rows that match those of `load`."""
        rows, columns = self.space, columns or self.space
        if rows.parts == 1:
            matrix.csr.data = real_or_nan(matrix.csr.data)
        matrix = as_real(matrix, rows.layout, columns.layout)
        return matrix if rows.parts == 1 else matrix.scaled(left=self._signs)

    def function_derivative(self, given: Input) -> Sparse | None:
        """Return the matrix ∂R/∂θ for an uncertain Function, or `None` if it vanishes."""
        form, _ = self._derivative(given)
        return None if form is None else self.matrix(form, given.value.space)

    def constant_derivative(self, given: Input) -> Array:
        """Return ∂R/∂θ for an uncertain Constant, shape (owned rows, its components)."""
        form, direction = self._derivative(given)
        block = np.zeros((self.space.layout.owned, len(given.value.space.scalars)))
        if form is not None:
            for column, unit in zip(block.T, np.eye(block.shape[1]), strict=True):
                _assign(direction, unit)
                column[:] = self._vector(form)
        return block


def real_or_nan(values: Array, scale: float = 0.0) -> Array:
    """Return the assembled entries of a real problem as real numbers.

    The logarithm of a negative number is NaN on the real build of PETSc but complex on the other.
    Here it becomes NaN on both. An imaginary part that is round-off beside the largest entry or
    `scale` is dropped: even the square of a negative number leaves one.
    """
    if not np.iscomplexobj(values):
        return values
    round_off = 1e-10 * np.abs(values.real).max(initial=scale)
    return np.where(np.abs(values.imag) <= round_off, values.real, np.nan)


def _jacobian(residual: Pieces, unknowns: list[fem.Function]) -> Pieces:
    pairs = ((i, j, form, u) for (i,), form in residual.items() for j, u in enumerate(unknowns))
    return {(i, j): ufl.derivative(form, u) for i, j, form, u in pairs}


def _residual(a: Pieces, L: Pieces, unknowns: list[fem.Function]) -> Pieces:
    terms = [(key[:1], ufl.action(form, unknowns[key[1]])) for key, form in a.items()]
    terms += [(row, -form) for row, form in L.items()]
    return {row: sum(form for own, form in terms if own == row) for row in dict(terms)}


def _used(form: Pieces) -> list[Coefficient]:
    return [x for piece in form.values() for x in (*piece.coefficients(), *piece.constants())]


def _copy_of(coefficient: Coefficient) -> Coefficient:
    if isinstance(coefficient, fem.Constant):
        return fem.Constant(coefficient.ufl_domain(), np.array(coefficient.value))
    return coefficient.copy()


def _assign(coefficient: Coefficient, entries: Array) -> None:
    array_of(coefficient)[: len(entries)] = entries
    if isinstance(coefficient, fem.Function):
        coefficient.x.scatter_forward()
