"""What a covariance must provide, and the one for Constants."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.linalg.sparse import Sparse
from statfem_dolfinx.parameters import Free, Kind, Number, Parameter, checked_number
from statfem_dolfinx.random.maps import LinearMap
from statfem_dolfinx.spaces.expressions import nodal_values
from statfem_dolfinx.spaces.space import Space


class Covariance(ABC):
    """The covariance of a random function, on whatever space it is given."""

    @abstractmethod
    def discretise(self, space: Space, name: str) -> LinearMap:
        """A field of zero mean on the space, as a map of new `Source`s. Collective.

        Their parameters are called `name.sigma` and so on.
        """


def checked_covariance(covariance: object, name: str) -> Covariance:
    """Refuse anything that cannot describe a random function."""
    if not isinstance(covariance, Covariance):
        raise InputError(
            f"{name} is a function, so it needs a covariance such as Matern(sigma, length), "
            f"not {covariance!r}."
        )
    return covariance


class ComponentArgument(NamedTuple):
    """One component's number, `Free` or UFL expression, with its name."""

    name: str
    value: Any

    @property
    def varies(self) -> bool:
        """Whether it is an expression."""
        return isinstance(self.value, ufl.core.expr.Expr)

    def parameter(self, kind: Kind) -> Parameter:
        """The entry as a hyperparameter."""
        return Parameter(self.name, self.value, kind)

    @property
    def scale(self) -> Parameter | None:
        """For a standard deviation: the source's scale, unless it varies."""
        return None if self.varies else self.parameter("scale")

    def placed(self, part: LinearMap, carrier: Space, space: Space, component: int) -> LinearMap:
        """A map on a carrier as one component of a space, times this σ if it varies. Collective."""
        if self.varies:
            values = nodal_values(self.value, carrier, self.name)
            if space.comm.allreduce((values < 0).any(), op=MPI.LOR):
                raise InputError(f"{self.name} is negative somewhere. Give a standard deviation.")
            part = part.then(Sparse.diagonal_of(values, part.layout))
        embedding = space.embedding(component, carrier)
        return part if embedding is None else part.then(embedding)


class PerComponent:
    """An argument that holds one entry for all components of a value, or one for each."""

    def __init__(self, given: Any, name: str, *, zero: bool = False, varying: bool = False):
        self.name = name
        if isinstance(given, ufl.core.expr.Expr) and len(given.ufl_shape) == 1:
            given = list(given)
        if isinstance(given, np.ndarray):
            given = given.tolist() if given.ndim < 2 else given.ravel().tolist()
        self.is_shared = isinstance(given, str) or not isinstance(given, Sequence)
        self.entries = [
            _checked_scalar(entry, name)
            if varying and isinstance(entry, ufl.core.expr.Expr)
            else checked_number(entry, name, zero=zero)
            for entry in ([given] if self.is_shared else given)
        ]

    def spread(self, space: Space, owner: str) -> list[ComponentArgument]:
        """The entry for each of a space's components; real and imaginary parts share one."""
        name, count = f"{owner}.{self.name}", len(space.scalars)
        if self.is_shared:
            return [ComponentArgument(name, self.entries[0])] * space.components
        if len(self.entries) != count:
            raise InputError(
                f"{name} has {len(self.entries)} entries for {count} component(s). "
                "Give one number, or one for each component."
            )
        return [
            ComponentArgument(f"{name}[{i}]", x)
            for i, x in enumerate(self.entries)
            for _ in range(space.parts)
        ]

    def __repr__(self) -> str:
        shown = [str(e) if isinstance(e, ufl.core.expr.Expr) else repr(e) for e in self.entries]
        return shown[0] if self.is_shared else f"[{', '.join(shown)}]"


def _checked_scalar(expression: ufl.core.expr.Expr, name: str) -> ufl.core.expr.Expr:
    if expression.ufl_shape or ufl.algorithms.extract_arguments(expression):
        raise InputError(f"{name} must be a scalar expression, with no trial or test function.")
    return expression


class Normal:
    """The distribution of an uncertain `Constant`, whose current value is the mean.

    Args:
        std: The standard deviation: one for all components, or one for each. Components are
            independent.
    """

    def __init__(self, std: Number | Sequence[Number]):
        self.std = std
        self.entries = PerComponent(std, "std", zero=True)

    def __repr__(self) -> str:
        return f"Normal({self.entries})"


def log_normal(mean: float, std: float) -> tuple[float, float]:
    """The mean and standard deviation of log E, for a log-normal E with these.

    Write the modulus as `ufl.exp(kappa)`, and give `kappa` the first as its value and the second
    as its `sigma`.
    """
    numbers = (checked_number(mean, "mean"), checked_number(std, "std", zero=True))
    if any(isinstance(x, Free) for x in numbers):
        raise InputError("log_normal needs numbers. Put a Free() in the covariance instead.")
    variance = math.log1p((std / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)
