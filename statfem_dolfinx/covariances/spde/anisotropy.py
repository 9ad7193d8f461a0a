"""The matrix H in the Matérn operator κ² − div(H grad): checking it, and turning it into UFL."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from statfem_dolfinx.covariances.spde.coefficients import fixed_coefficient
from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free, Parameter, Values, checked_number
from statfem_dolfinx.spaces.space import Space


class Anisotropy:
    """A copy of H, checked. Construction is collective.

    Args:
        given: `None`, a UFL matrix, or numbers of which those on the diagonal may be `Free`.
        space: The scalar space on which the SPDE is solved.
        owner: The field's name.

    Attributes:
        parameters: The free entries.
        is_identity: Whether no H was given.
        varies: Whether H is an expression.
    """

    def __init__(self, given: Any, space: Space, owner: str):
        self._space, self._name = space, f"{owner}.anisotropy"
        self._varying, self._numbers = None, None
        self.parameters: tuple[Parameter, ...] = ()
        self.is_identity, self.varies = given is None, False
        if given is None:
            return
        if not isinstance(given, ufl.core.expr.Expr):
            given = np.array(given, dtype=object)
            if given.ndim == 2 and any(isinstance(x, ufl.core.expr.Expr) for x in given.flat):
                given = ufl.as_matrix(given.tolist())
        if isinstance(given, ufl.core.expr.Expr) and not ufl.domain.extract_domains(given):
            numbers = [given((), component=index) for index in np.ndindex(given.ufl_shape)]
            given = np.array(numbers, dtype=object).reshape(given.ufl_shape)
        gdim = space.cells.gdim
        shape = given.shape if isinstance(given, np.ndarray) else given.ufl_shape
        if shape != (gdim, gdim):
            raise InputError(
                f"{self._name} has shape {shape}. Give a {gdim} by {gdim} matrix: it acts on "
                "the mesh's coordinates."
            )
        if not isinstance(given, np.ndarray):
            self._varying, values = fixed_coefficient(given, space, self._name)
            self.varies = True
            self._check(values)
            return
        self.parameters = tuple(
            Parameter(f"{self._name}[{i}]", checked_number(entry, self._name), "stretch")
            for i, entry in enumerate(given.diagonal())
            if isinstance(entry, Free)
        )
        self._free = [i for i, entry in enumerate(given.diagonal()) if isinstance(entry, Free)]
        given[self._free, self._free] = 0.0
        try:
            self._numbers = given.astype(float)
        except (TypeError, ValueError):
            raise InputError(
                f"{self._name} must hold numbers; only its diagonal may be Free."
            ) from None

    def at(self, values: Values) -> ufl.core.expr.Expr | None:
        """Return H as UFL for these free entries, or `None` for the identity. Collective."""
        if self._numbers is None:
            return self._varying
        matrix = self._numbers.copy()
        matrix[self._free, self._free] = [parameter.value(values) for parameter in self.parameters]
        self._check(matrix[None])
        return fem.Constant(self._space.mesh, matrix.astype(default_scalar_type))

    def _check(self, matrices: Array) -> None:
        size = np.abs(matrices).max(axis=(1, 2), keepdims=True, initial=0.0)
        valid = (
            np.isfinite(matrices).all()
            and (np.abs(matrices - matrices.transpose(0, 2, 1)) <= 1e-10 * size).all()
            and (np.linalg.eigvalsh(matrices) > 0).all()
        )
        if not self._space.comm.allreduce(bool(valid), op=MPI.LAND):
            raise InputError(
                f"{self._name} must be symmetric and positive definite everywhere. For lengths "
                "stretched by a and b along the columns of a rotation R, use R diag(a², b²) Rᵀ."
            )
