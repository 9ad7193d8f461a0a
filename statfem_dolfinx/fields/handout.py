"""A result that is handed to the user as a `Function`, which they are free to edit."""

import copy

import numpy as np
from dolfinx import fem

from statfem_dolfinx.random.affine import UniformFunction


class Handout:
    """Gives out one `Function` for as long as nobody edits it, and after that a new one.

    Nothing here communicates. Making a `Function` does, but copying one does not.
    """

    def __init__(self, function: fem.Function):
        self._original, self._current = _copy_of(function), function

    def function(self) -> fem.Function:
        """Return a `Function` with the original values."""
        pairs = zip(_numbers(self._current), _numbers(self._original), strict=True)
        if not all(np.array_equal(*pair) for pair in pairs):
            self._current = _copy_of(self._original)
        return self._current


def _numbers(function: fem.Function) -> list[np.ndarray]:
    return [function.x.array, *([function.value] if isinstance(function, UniformFunction) else [])]


def _copy_of(function: fem.Function) -> fem.Function:
    twin = type(function)(function.function_space, function.copy().x, name=function.name)
    if isinstance(function, UniformFunction):
        twin.value = copy.copy(function.value)
    return twin
