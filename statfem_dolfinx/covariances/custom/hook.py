"""Calling the method that a user's subclass of `Covariance` overrides. All of it is collective."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl.corealg.traversal import unique_pre_traversal

from statfem_dolfinx.covariances.arguments import ComponentArgument, PerComponent, typical_value
from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.linalg.layout import Array
from statfem_dolfinx.parameters import Free, Values
from statfem_dolfinx.spaces.space import Space


def checked_hook_number(given: Any, name: str) -> PerComponent:
    """Check one of the numbers of a user's covariance. Lengths and `Free`s are positive."""
    number = PerComponent(given, name, signed=not _is_length(name))
    for free in (entry for entry in number.entries if isinstance(entry, Free)):
        if free.bounds is not None and free.bounds[0] is not None and free.bounds[0] < 0:
            raise InputError(
                f"fit tries only positive values of {name}, so its bounds cannot be negative. "
                "Shift it in your own formula."
            )
    return number


def _is_length(name: str) -> bool:
    return "length" in name.lower()


class Hook:
    """The user's method on one space, as a function of the hyperparameters.

    Args:
        method: The bound method, `precision` or `functions`.
        space: The space that it is given.
        numbers: Its keyword arguments, by their names.

    Attributes:
        label: The method's name in messages.
        parameters: The numbers as hyperparameters.
        typical: Their values, with a typical one in the place of each `Free`.
    """

    def __init__(self, method: Any, space: Space, numbers: dict[str, ComponentArgument]):
        self._method, self.space, self._names = method, space, tuple(numbers)
        self.label = getattr(method, "__qualname__", repr(method)).rpartition("<locals>.")[2]
        try:
            inspect.signature(method).bind(space.V, **numbers)
        except TypeError as error:
            raise InputError(
                f"{self.label} must take the arguments ({', '.join(('self', 'V', *numbers))}): the "
                f"space, and the keywords that super().__init__ was given ({error})."
            ) from None
        self.parameters = tuple(
            number.parameter("length" if _is_length(name) else "stretch")
            for name, number in numbers.items()
        )
        self.typical = tuple(typical_value(parameter, space) for parameter in self.parameters)

    @property
    def has_free(self) -> bool:
        """Whether any of the numbers is `Free`."""
        return any(isinstance(parameter.number, Free) for parameter in self.parameters)

    def numbers(self, values: Values) -> tuple[float, ...]:
        """Return the numbers, with these values for the free ones."""
        return tuple(float(parameter.value(values)) for parameter in self.parameters)

    def __call__(self, numbers: Sequence[float]) -> Any:
        """Return what the method gives for these numbers."""
        self.space.cells.require_unmoved()
        with failing_together(self.space.comm):
            answer = self._method(self.space.V, **dict(zip(self._names, numbers, strict=True)))
        return answer

    def require_same(self, before: Array, evaluate: Callable[[Sequence[float]], Array]) -> None:
        """Refuse to go on if the method's answer for the typical numbers has changed.

        The method can read anything, so its inputs cannot be copied when the field is made.

        Args:
            before: This rank's part of the answer at that time.
            evaluate: Gives the same array for any numbers.
        """
        now, size = evaluate(self.typical), np.abs(before).max(initial=0.0)
        same = now.shape == before.shape and np.allclose(now, before, rtol=0, atol=1e-12 * size)
        if not self.space.comm.allreduce(same, op=MPI.LAND):
            raise InputError(
                f"{self.label} gives another answer than when the field was made, so something "
                "that it reads has changed. Restore that, or make the field again."
            )

    def with_constants[T](self, written: T) -> T:
        """Replace the floats in a form or an expression by Constants, if any number is `Free`.

        Floats are compiled into the code, so each step of `fit` would wait for the C compiler.
        Small whole numbers stay, since they may be exponents.
        """
        if not self.has_free:
            return written
        parts = (
            [x.integrand() for x in written.integrals()]
            if isinstance(written, ufl.Form)
            else [written]
        )
        literals = dict.fromkeys(
            node
            for part in parts
            for node in unique_pre_traversal(part)
            if isinstance(node, ufl.constantvalue.FloatValue) and float(node) not in range(-16, 17)
        )
        mesh = self.space.mesh
        constants = {
            x: ufl.real(fem.Constant(mesh, default_scalar_type(float(x)))) for x in literals
        }
        return ufl.replace(written, constants)
