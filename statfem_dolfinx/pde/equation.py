"""The discrete equations R(u, θ) = 0 for a solution u and uncertain inputs θ.

A nonlinear problem gives the residual R itself. For a linear one it is a(u, v) − L(v). Everything
that is assembled from the user's forms is assembled here, and each form is compiled once.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from statfem_dolfinx.compat import share_values
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.pde.dirichlet import Dirichlet
from statfem_dolfinx.pde.forms import Toolchain, check_jacobian
from statfem_dolfinx.pde.inputs import Coefficient, Input, Inputs, array_of
from statfem_dolfinx.spaces.assembly import as_real, assemble_dofs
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

    Attributes:
        u: The Function that stands for the solution in the forms.
        start: The values of a nonlinear problem's unknown, or zeros; shape (owned rows,).
        form: The compiled L of a linear problem, or R of a nonlinear one.
        jacobian: The compiled ∂R/∂u.
        iteration_form: The compiled `J` if there is one, and otherwise `jacobian`.
        operator_inputs: The inputs that ∂R/∂u holds.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | fem.Function,
        bcs: Sequence[fem.DirichletBC],
        space: Space,
        inputs: Inputs,
        toolchain: Toolchain,
        J: ufl.Form | None = None,
    ):
        if J is not None:
            check_jacobian(J, L)
        self.space, self.inputs, self.toolchain = space, inputs, toolchain
        self.is_nonlinear = isinstance(L, fem.Function)
        self.dirichlet = Dirichlet(bcs, space, inputs)
        # Conjugating the equations keeps a complex symmetric matrix symmetric in real rows.
        self._signs = np.resize([1.0, -1.0][: space.parts], space.layout.owned)
        unknowns = [L] if self.is_nonlinear else []
        if any(share_values(x.coefficient, u) for x in inputs for u in unknowns):
            raise InputError("The unknown cannot be a key of uncertain. Declare what drives it.")
        self._copies: dict[Coefficient, Coefficient] = {}
        forms = [x for x in (a, L, J) if isinstance(x, ufl.Form)]
        forms = self._detached(forms, [*inputs.by_coefficient, *unknowns])
        self._input_copies = {x: self._copies[x.coefficient] for x in inputs}
        # In a functional, the user's unknown is a Function like any other.
        self.u = self._copies.pop(L) if self.is_nonlinear else fem.Function(space.V)
        self.start = split(self.u.x.array[: space.dofs.owned], space.parts)
        if self.is_nonlinear:
            form = self._residual = forms[0]
            jacobian = ufl.derivative(form, self.u)
        else:
            jacobian, form = forms
            self._residual = ufl.action(jacobian, self.u) - form
        self._in_forms = self._inputs_in(self._residual)
        self.operator_inputs = self._inputs_in(jacobian)
        self._require_used()
        self.form, self.jacobian = toolchain.compile(form), toolchain.compile(jacobian)
        self.iteration_form = self.jacobian if J is None else toolchain.compile(forms[1])
        self._derivatives: dict[Input, tuple[fem.Form | None, Any]] = {}

    def _detached(self, forms: list[ufl.Form], parents: list[Coefficient]) -> list[ufl.Form]:
        """Return forms of copies alone, in which a view into a parent has become its component."""
        forms = [without_views(form, parents) for form in forms]
        used = {*parents, *(x for form in forms for x in _used(form))}
        # Copies in the originals' order keep the forms' signatures, and so their compiled code.
        for x in sorted(used - self._copies.keys(), key=lambda x: x.count()):
            self._copies[x] = _copy_of(x)
        return [ufl.replace(form, self._copies) for form in forms]

    def _inputs_in(self, form: ufl.Form) -> list[Input]:
        used = set(_used(form))
        return [x for x, copy in self._input_copies.items() if copy in used]

    def _require_used(self) -> None:
        for x in self.inputs:
            if x not in self._in_forms and x not in self.dirichlet.derivatives:
                raise InputError(
                    f"The uncertain coefficient {x.name} is in neither a, L nor a Dirichlet "
                    "condition. Use the very object that the forms were written with, or leave "
                    "it out."
                )

    def _derivative(self, given: Input) -> tuple[fem.Form | None, Any]:
        """Return ∂R/∂θ for an input, or `None` if it vanishes, and the direction in that form."""
        if given not in self._in_forms or given in self._derivatives:
            return self._derivatives.get(given, (None, None))
        copy = self._input_copies[given]
        if given.is_constant:
            # UFL cannot differentiate by a Constant, but it can by a variable added to one.
            mesh = self.space.mesh
            direction = fem.Constant(mesh, np.zeros(copy.ufl_shape, dtype=default_scalar_type))
            step = ufl.variable(fem.Constant(mesh, default_scalar_type(0)))
            form = ufl.diff(ufl.replace(self._residual, {copy: copy + step * direction}), step)
        else:
            direction = ufl.TrialFunction(copy.function_space)
            form = ufl.derivative(self._residual, copy, direction)
        form = expand_derivatives(form)
        self._derivatives[given] = None if form.empty() else self.toolchain.compile(form), direction
        return self._derivatives[given]

    def functional(self, name: str, quantity: Callable[[Any], ufl.Form]) -> fem.Form:
        """Compile an integral of the solution, which may also hold uncertain coefficients.

        Returns:
            A form whose value follows `move_to`.
        """
        form = quantity(self.u) if callable(quantity) else None
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError(
                f"The quantity {name!r} must map the solution to an integral, as "
                "lambda u: u * ufl.dx does."
            )
        self._copies[self.u] = self.u  # it is our own already
        (form,) = self._detached([form], [*self.inputs.by_coefficient, self.u])
        return self.toolchain.compile(form)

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
            _assign(self.u, joined(solution, self.space.parts))

    def load(self, scale: float = 0.0) -> Array:
        """Return the right-hand side of a step: L if the problem is linear, and otherwise −R.

        Args:
            scale: As for `real_or_nan`. A residual needs one, since it tends to zero.

        Returns:
            Shape (owned rows,), with no boundary conditions.
        """
        rows = self._vector(self.form, scale)
        return -rows if self.is_nonlinear else rows

    def _vector(self, form: fem.Form, scale: float = 0.0) -> Array:
        values = assemble_dofs(form, self.space)
        if self.space.parts == 1:
            return real_or_nan(values, scale)
        return self._signs * split(values, 2)

    def matrix(self, form: fem.Form, columns: Space | None = None) -> Sparse:
        """Return the matrix of a bilinear form, with no boundary conditions."""
        mat = petsc.assemble_matrix(form)
        mat.assemble()
        matrix = self.as_sparse(mat, columns)
        mat.destroy()
        return matrix

    def as_sparse(self, mat: PETSc.Mat, columns: Space | None = None) -> Sparse:
        """Return a copy of an assembled matrix, with real rows that match those of `load`."""
        rows, columns = self.space, columns or self.space
        matrix = Sparse.from_petsc(mat, rows.dofs, columns.dofs)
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
        block = np.zeros((self.space.layout.owned, len(given.components)))
        if form is not None:
            for column, unit in zip(block.T, np.eye(len(given.components)), strict=True):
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


def _used(form: ufl.Form) -> list[Coefficient]:
    return [*form.coefficients(), *form.constants()]


def _copy_of(coefficient: Coefficient) -> Coefficient:
    if isinstance(coefficient, fem.Constant):
        return fem.Constant(coefficient.ufl_domain(), np.array(coefficient.value))
    return coefficient.copy()


def _assign(coefficient: Coefficient, entries: Array) -> None:
    array_of(coefficient)[: len(entries)] = entries
    if isinstance(coefficient, fem.Function):
        coefficient.x.scatter_forward()
