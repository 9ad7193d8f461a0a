"""The arguments of a covariance: numbers, `Free`s or UFL, for all components or for each."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free, Kind, Parameter, checked_number, real_number
from statfem_dolfinx.spaces.points import real_array
from statfem_dolfinx.spaces.space import Space

# The round-off allowed in a correlation, as after inverting a matrix, and in a share of a variance.
_SLACK, _ROUND_OFF = 1e-8, 1e-13


class ComponentArgument(NamedTuple):
    """One component's number, `Free` or UFL expression, with its name in messages and results."""

    name: str
    value: Any

    @property
    def varies(self) -> bool:
        """Whether the value is an expression, which may vary in space."""
        return isinstance(self.value, ufl.core.expr.Expr)

    def parameter(self, kind: Kind) -> Parameter:
        """Return the number as a hyperparameter of this kind."""
        return Parameter(self.name, self.value, kind)

    @property
    def scale(self) -> Parameter | None:
        """A standard deviation as the scale of a source, or `None` if it varies in space."""
        return None if self.varies else self.parameter("scale")


class PerComponent:
    """A checked argument that holds one entry for all components of a value, or one for each.

    Args:
        given: What the user gave.
        name: The argument's name.
        zero: Whether an entry may be zero.
        signed: Whether an entry that is not `Free` may be any real number.
        varying: Whether an entry may be a UFL expression.
    """

    def __init__(
        self,
        given: Any,
        name: str,
        *,
        zero: bool = False,
        signed: bool = False,
        varying: bool = False,
    ):
        self.name = name
        if isinstance(given, ufl.core.expr.Expr) and len(given.ufl_shape) == 1:
            given = list(given)
        if isinstance(given, np.ndarray):
            given = given.tolist() if given.ndim < 2 else given.ravel().tolist()
        self.is_shared = isinstance(given, str) or not isinstance(given, Sequence)

        def checked(entry: Any) -> Any:
            if varying and isinstance(entry, ufl.core.expr.Expr):
                if entry.ufl_shape or ufl.algorithms.extract_arguments(entry):
                    raise InputError(
                        f"{name} must be a scalar expression, with no trial or test function."
                    )
                if ufl.domain.extract_domains(entry):
                    return entry
                entry = entry(())  # UFL has simplified it to a number
            if signed and not isinstance(entry, Free):
                return real_number(entry, name)
            return checked_number(entry, name, zero=zero)

        self.entries = [checked(entry) for entry in ([given] if self.is_shared else given)]

    def spread(self, space: Space, owner: str) -> list[ComponentArgument]:
        """Return the entry for each of a space's components. Real and imaginary parts share one.

        Args:
            space: The field's space.
            owner: The field's name, which goes in front of the argument's.
        """
        name, count = f"{owner}.{self.name}", len(space.scalars)
        if self.is_shared:
            return [ComponentArgument(name, self.entries[0])] * space.components
        if len(self.entries) != count:
            raise InputError(
                f"{name} has {len(self.entries)} entries for {count} component(s). "
                "Give one number, or one for each component."
            )
        upper: dict[int, Any] = {}
        for scalar, entry in zip(space.scalars, self.entries, strict=True):
            other = upper.setdefault(int(scalar.dofs[0]), entry)
            if scalar.is_mirror and not bool(entry == other):
                raise InputError(
                    f"{name} is not symmetric, but the tensor is. Give the entries below the "
                    "diagonal the same numbers, or the same objects, as those above it."
                )
        return [
            ComponentArgument(f"{name}[{i}]", x)
            for i, x in enumerate(self.entries)
            for _ in range(space.parts)
        ]


def checked_sigma(given: Any) -> PerComponent:
    """Check a standard deviation, which may be zero and may vary in space."""
    return PerComponent(given, "sigma", zero=True, varying=True)


def covariance_root(given: ArrayLike) -> Array:
    """Check a covariance matrix C, and return R with R Rᵀ = C, shape (n, rank).

    Everything is judged on the correlations, since the components may be in different units.
    """
    matrix = np.atleast_2d(real_array(given, "cov"))
    if matrix.shape != (len(matrix),) * 2 or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(
            f"cov must be a square matrix of finite numbers, and has shape {np.shape(given)}. For "
            "independent components, give Normal their standard deviations."
        )
    stds = np.sqrt(np.abs(np.diag(matrix)))
    units = np.where(stds > 0, stds, 1.0)
    correlations = matrix / np.outer(units, units)
    if np.abs(correlations - correlations.T).max() > _SLACK:
        raise InputError("cov is not symmetric. Give the whole matrix, not a triangle or a root.")
    if matrix[stds == 0].any() or np.linalg.eigvalsh(correlations)[0] < -_SLACK:
        raise InputError(
            "cov is not positive semidefinite, so it is no covariance. Its diagonal holds the "
            "variances, and its other entries are std[i] * std[j] * correlation[i, j]."
        )
    # Cholesky's method. Its pivots are chosen coarsely, so that round-off does not reorder them.
    root = np.empty((len(matrix), 0))
    while (left := np.diag(correlations)).max() > _ROUND_OFF:
        pivot = np.argmax(left > 0.37 * left.max())
        column = np.clip(correlations[pivot], -left.max(), left.max()) / np.sqrt(left[pivot])
        root, correlations = np.c_[root, column], correlations - np.outer(column, column)
    return stds[:, None] * root


def copied(given: Any) -> Any:
    """Copy an argument's lists and arrays, so that the user can go on using theirs.

    The entries are kept: a `Free` is known by its identity, and a Function is read when a field
    is made.
    """
    if isinstance(given, np.ndarray):
        return given.copy()
    if isinstance(given, Sequence) and not isinstance(given, str):
        return (tuple if isinstance(given, tuple) else list)(copied(entry) for entry in given)
    return given


def shown(given: Any) -> str:
    """Return an argument as text for a `repr`. It does not communicate."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, list | tuple):
        return f"[{', '.join(map(shown, given))}]"
    if isinstance(given, Real):
        return repr(float(given))
    return str(given) if isinstance(given, ufl.core.expr.Expr) else repr(given)


def typical_value(parameter: Parameter, space: Space) -> float:
    """Return the parameter's number, or for a `Free` one a value that `fit` might well try."""
    if not isinstance(free := parameter.number, Free):
        return free
    default = space.cells.diameter / 3 if parameter.kind == "length" else 1.0
    if free.start is None and free.prior is not None:
        median = float(free.prior.ppf(0.5))
        default = median if median > 0 else default
    return float(np.clip(free.start or default, *free.limits))


def nodal_length_range(space: Space) -> tuple[float, float]:
    """Return the range in which `fit` looks for a length: the node spacing and the mesh's size.

    This is collective.
    """
    cells = space.cells
    radius = cells.comm.allreduce(float(cells.balls[1].sum())) / cells.comm.allreduce(cells.count)
    return radius / max(space.degree, 1), cells.diameter
